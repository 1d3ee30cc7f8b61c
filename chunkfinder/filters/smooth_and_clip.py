"""SoFiA's smooth-and-clip finder, over the whole cube at once.

Each pair of kernels is a round, as its noise depends on the mask so far. A round smooths every
block to sample the noise, then writes a new mask beside the old. No smoothed cube is stored.
"""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np

from chunkfinder.config.search_settings import SmoothAndClipSettings
from chunkfinder.config.settings import NoiseSettings, ScaleNoiseSettings, Settings
from chunkfinder.cube.counts import Tally
from chunkfinder.cube.cube import Cube
from chunkfinder.cube.shards import CHUNK
from chunkfinder.cube.store import fits_in_memory, keep, plan_keep, release
from chunkfinder.cube.store_format import StoredVolume, open_store, seal
from chunkfinder.cube.volume import ArrayVolume, Derived, Volume, Voxels, voxel_bytes
from chunkfinder.engine import records
from chunkfinder.engine.blocks import Box, Shape, triple, with_halo
from chunkfinder.engine.budget import Budget, Stage
from chunkfinder.engine.engine import Engine
from chunkfinder.errors import InputError
from chunkfinder.filters.arithmetic import Rescaled
from chunkfinder.filters.boxcars import Boxcars
from chunkfinder.filters.channels import reads_in_strips
from chunkfinder.filters.clipping import CANDIDATE_BYTES, Candidates, Clip, clip_workspace
from chunkfinder.filters.grid_map import GridMap
from chunkfinder.filters.noise_scaling import measure_noise
from chunkfinder.filters.products import Filtered, Prepared
from chunkfinder.filters.work import FILL_BYTES, Work, reduced
from chunkfinder.statistics.sampled import (
    plan_sampled_noise,
    sample_held,
    sample_need,
    sampled_noise,
)

_BYTE: Shape = (1, 1, 8)
# With its halo, a block of this size stays below what the C allocator reuses without faulting.
_BLOCK_VOXELS = 1 << 22
# Each block leaves a file of candidates, so a huge cube gets larger ones.
_ENOUGH_BLOCKS = 1 << 15
_WORTH_HOLDING = 4  # rounds
_TASK_ROOM = 256 << 20
Size = TypeVar("Size", int, float)


def smooth_and_clip(prepared: Prepared, cube: Cube, settings: Settings, engine: Engine) -> Filtered:
    """Mask the voxels, of either sign, beyond `threshold.snr` after any of the smoothings."""
    return _find(prepared.searched, cube, settings, Work(engine.budget, engine))


def plan_smooth_and_clip(
    prepared: Prepared, cube: Cube, settings: Settings, budget: Budget
) -> tuple[list[Stage], Filtered]:
    """The stages of `smooth_and_clip`, and a stand-in for its result."""
    work = Work(budget)
    filtered = _find(prepared.searched, cube, settings, work)
    # Each round frees the scratch of the one before, so only two masks and one of each other kind
    # of file ever stand together.
    stages, seen = [], Counter[str]()
    for stage in work.stages:
        seen[kind := stage.name.partition(": ")[2]] += bool(stage.scratch_bytes)
        reuses = seen[kind] > (2 if kind == "clip" else 1)
        stages.append(replace(stage, scratch_bytes=0, files=0) if reuses else stage)
    return stages, filtered


class _Round(NamedTuple):
    """Smooth, if there are `boxcars`, then clip at `level` times the `noise`, or at `level`."""

    name: str
    level: float
    noise: NoiseSettings | None
    boxcars: Boxcars | None = None
    scaling: ScaleNoiseSettings | None = None


class _Smoothed(Derived):
    """A Volume smoothed after its masked voxels are set to `replacement`, keeping their signs."""

    def __init__(
        self, source: Volume, boxcars: Boxcars, mask: StoredVolume | None, replacement: float
    ) -> None:
        super().__init__(source, "boxcars", boxcars, mask and (mask.key, replacement))
        self.boxcars, self.mask, self.replacement = boxcars, mask, replacement

    def read(self, box: Box) -> Voxels:
        outer = box.padded(self.boxcars.halo, self.shape)
        if self.mask is None:
            mask = np.empty((0, 0, 0), np.uint8), outer.start
        else:
            packed = Box((*outer.start[:2], outer.start[2] // 8), reduced(outer.stop, _BYTE))
            mask = self.mask.array.read(packed), packed.start
        held = self._held
        voxels = (self.source.read(outer), outer.start) if held is None else (held, (0, 0, 0))
        return self.boxcars.smooth(voxels, mask, self.replacement, box, self.shape)

    def need(self, block: Shape) -> int:
        outer = with_halo(block, self.boxcars.halo, self.shape)
        mask = outer[0] * outer[1] * (outer[2] // 8 + 2)
        smoothing = voxel_bytes(block) + self.boxcars.workspace(outer)
        if self._held is not None:
            return mask + smoothing
        return mask + max(self.source.need(outer), voxel_bytes(outer) + smoothing)

    @property
    def _held(self) -> Voxels | None:
        """The whole cube, if it is in memory and so need not be copied block by block."""
        source = self.source
        return (
            source.array if isinstance(source, ArrayVolume) and source.array.flags.carray else None
        )


def _find(data: Volume, cube: Cube, settings: Settings, work: Work) -> Filtered:
    method = settings.filter
    assert isinstance(method, SmoothAndClipSettings)
    rounds = _rounds(method, cube, settings, work)
    key = records.fingerprint(data.key, rounds, method.replacement)
    done, mask = _resume(key, work)
    sigma, searched = None, data
    if len(rounds) - done >= _WORTH_HOLDING and _can_hold(data, work.budget):
        data, work = _hold(data, work)
    for number, step in enumerate(rounds[done:], done + 1):
        volume = data
        if step.boxcars is not None:
            replaced = None if method.replacement is None else mask
            if replaced is not None and sigma is None:
                sigma = _unsmoothed_noise(data, method.noise, rounds, work)
            level = (method.replacement or 0) * (sigma or 0)
            volume = _Smoothed(data, step.boxcars, replaced, level)
        earlier, mask = mask, _run_round(volume, step, mask, work)
        if work.engine is not None:
            seal(mask.array, mask, Tally().counts(), {})
            records.save(_bookmark(key, work.engine), (number, mask.array.path.name, mask.key))
            if earlier is not None:
                work.engine.scratch.free(earlier.array.path)
    if sigma is None and method.kernels_xy:
        sigma = _unsmoothed_noise(data, method.noise, rounds, work)
    if sigma is not None and not sigma > 0:
        work.warn(
            f"The noise of the cube is {sigma}, so smooth_and_clip has no proper threshold. It is "
            f"measured about zero, with filter.noise.flux_range: {method.noise.flux_range}. "
            "Subtract any continuum, and blank any padding with input.zeros_are_blank."
        )
    return Filtered(searched, mask=mask, noise=sigma)


def _can_hold(data: Volume, budget: Budget) -> bool:
    """Whether to read the cube into memory: the copy must leave as much again for the tasks."""
    room = budget.less(_TASK_ROOM)
    return not isinstance(data, ArrayVolume) and fits_in_memory(data.shape, 1, room)


def _hold(data: Volume, work: Work) -> tuple[Volume, Work]:
    """The cube in memory, which spares each round a read, and the budget that is then left."""
    name, budget = "read into memory", work.budget
    if work.engine is None:
        stages, data = plan_keep(data, budget, name, in_memory=True)
        work.stages += stages
    else:
        data = keep(data, work.engine, name, in_memory=True)
    left = budget.less(voxel_bytes(data.shape))
    return data, replace(work, budget=left)


def _rounds(
    method: SmoothAndClipSettings, cube: Cube, settings: Settings, work: Work
) -> list[_Round]:
    assert settings.threshold.snr is not None
    nz, ny, nx = cube.voxels.shape
    fwhms = _that_fit(method.kernels_xy, min(ny, nx), "kernels_xy", work)
    widths = _that_fit(method.kernels_z, nz, "kernels_z", work)
    scaling = settings.scale_noise if method.rescale else None
    rounds = []
    for fwhm in fwhms:
        for width in widths:
            step = _Round(f"kernel {fwhm:g} x {width}", settings.threshold.snr, method.noise)
            if fwhm or width:
                step = step._replace(boxcars=Boxcars.approximating(fwhm, width), scaling=scaling)
            rounds.append(step)
    if extra := method.extra_threshold:
        if extra.flux is not None:
            rounds.append(_Round("extra threshold", cube.flux(extra.flux), None))
        elif extra.snr is not None:
            rounds.append(_Round("extra threshold", extra.snr, extra.noise))
    # With no finder only input.mask can give sources, and the mask made here is empty.
    return rounds or [_Round("no kernels", math.inf, None)]


def _that_fit(kernels: tuple[Size, ...], length: int, name: str, work: Work) -> list[Size]:
    fitting = [size for size in kernels if size < length]
    if kernels and not fitting:
        raise InputError(
            f"Every kernel in filter.{name} is as wide as the cube ({length}) or wider. "
            "Give smaller ones; 0 is no smoothing."
        )
    if len(fitting) < len(kernels):
        work.warn(
            f"The kernels {list(kernels[len(fitting) :])} of filter.{name} are left out, as they "
            f"are no smaller than the cube ({length})."
        )
    return fitting


def _unsmoothed_noise(
    data: Volume, settings: NoiseSettings, rounds: list[_Round], work: Work
) -> float:
    """The noise of the data. A first round without smoothing has already measured it."""
    if work.engine is not None:
        return sampled_noise(data, settings, work.engine)
    if rounds[0].boxcars is not None:
        work.stages += plan_sampled_noise(data, settings, work.budget)
    return 1.0


def _run_round(
    volume: Volume, step: _Round, earlier: StoredVolume | None, work: Work
) -> StoredVolume:
    engine, shape, noise = work.engine, volume.shape, None
    if step.scaling is not None:
        if step.scaling.method == "channel" and reads_in_strips(shape):
            # Channels read one by one would each be smoothed anew from all those in reach.
            volume = work.keep(volume, f"{step.name}: smooth")
        noise = measure_noise(volume, step.scaling, work, f"{step.name}: rescale")
    clipped = volume if noise is None else Rescaled(volume, noise)

    stage = _stage(clipped, step.name, work.budget)
    threshold, candidates = step.level, None
    if step.noise is not None:
        spill = int(CANDIDATE_BYTES * math.prod(shape))
        sampling = replace(stage, scratch_bytes=spill, files=len(stage.grid))
        if engine is None:
            work.stages.append(sampling)
        else:
            candidates = Candidates(engine.scratch.folder("candidates", clipped.key), step.level)
            visit = candidates.save
            threshold *= sampled_noise(clipped, step.noise, engine, stage=sampling, visit=visit)
        stage = replace(stage, passes=0.0)

    key = records.fingerprint(clipped.key, threshold, earlier and earlier.key)
    clip = Clip(clipped, threshold, earlier.array if earlier else None, candidates)
    stage = replace(stage, name=f"{step.name}: clip")
    bits = work.fill(clip, reduced(shape, _BYTE), "uint8", stage, _BYTE, key)
    if engine is not None:
        if candidates is not None:
            engine.scratch.free(candidates.folder)
        if isinstance(noise, GridMap):
            engine.scratch.free(noise.nodes.path)
        elif noise is not None:
            release(volume, engine)
    return StoredVolume(bits, shape, key)


def _stage(volume: Volume, name: str, budget: Budget) -> Stage:
    """The blocks that a round both samples and clips. None may split a byte of the mask."""
    shape = volume.shape

    def need(block: Shape) -> int:
        beside = voxel_bytes(block) + clip_workspace(block)
        return max(volume.need(block), beside) + sample_need(block, shape) + FILL_BYTES

    def plan(budget: Budget) -> Stage:
        align = triple(map(max, CHUNK, volume.align))
        voxels = max(_BLOCK_VOXELS, math.prod(shape) // _ENOUGH_BLOCKS)
        return budget.stage(name, shape, need, align=align, voxels=voxels, held=sample_held(shape))

    nz, ny, nx = (stage := plan(budget)).grid.block
    if nx < shape[2] and nx % 8:
        return plan(replace(budget, block=(nz, ny, max(nx - nx % 8, 8))))
    return stage


def _bookmark(key: str, engine: Engine) -> Path:
    return engine.scratch.folder("smooth and clip", key) / "rounds"


def _resume(key: str, work: Work) -> tuple[int, StoredVolume | None]:
    """How many rounds an earlier run finished, and their mask, whatever blocks it was made in."""
    if (engine := work.engine) is None:
        return 0, None
    try:
        done, folder, mask_key = records.load(_bookmark(key, engine))
        stored = open_store(engine.scratch.folder(*folder.rsplit("-", 1)))
    except (records.Damaged, InputError):
        return 0, None
    return done, StoredVolume(stored.array, stored.shape, mask_key)
