"""SoFiA's smooth-and-clip finder, over the whole cube at once.

Each pair of kernels is a round, as its noise depends on the mask so far. A round smooths every
block to sample the noise, then writes a new mask beside the old. No smoothed cube is stored. The
first round, if it does not smooth, clips the voxels that the cube's statistics saved on their way.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np

from chunkfinder.config.sections.search import (
    SmoothAndClipSettings,
    StatisticsSettings,
    ThresholdSettings,
)
from chunkfinder.config.settings import NoiseSettings, ScaleNoiseSettings
from chunkfinder.cube.cube import Cube
from chunkfinder.detect.finders.clipping import (
    Candidates,
    Clip,
    clip_workspace,
    least_clipped,
    most_candidates,
)
from chunkfinder.detect.finders.finder import Detection, Finder
from chunkfinder.detect.finders.levels import level_of, noise_sample, statistics_of
from chunkfinder.detect.masks import ThresholdMask, Thresholds
from chunkfinder.engine.blocks import Box, Shape, reduced, triple, with_halo
from chunkfinder.engine.checkpoint import records
from chunkfinder.engine.checkpoint.keys import key_of
from chunkfinder.engine.engine import Engine
from chunkfinder.engine.plan.budget import CACHED_VOXELS, Budget, Stage
from chunkfinder.errors import InputError, warn
from chunkfinder.filters.boxcars import Boxcars
from chunkfinder.prepare.grid_map import GridMap
from chunkfinder.prepare.noise_scaling import measure_noise
from chunkfinder.prepare.prepared import Prepared
from chunkfinder.statistics.bright_voxels import BYTES_PER_BRIGHT_VOXEL, BrightVoxelCache
from chunkfinder.statistics.channels import reads_in_strips
from chunkfinder.statistics.quantiles import Distribution, bright_workspace
from chunkfinder.statistics.sampled import sample_held, sample_need, sampled_noise
from chunkfinder.store.format import StoredVolume, open_store, seal
from chunkfinder.store.keep import FILL_BYTES, fill_array, fits_in_memory, keep, release
from chunkfinder.store.shards import CHUNK
from chunkfinder.volumes.arithmetic import Rescaled
from chunkfinder.volumes.counts import Tally
from chunkfinder.volumes.volume import ArrayVolume, Derived, Volume, Voxels, voxel_bytes

_BYTE: Shape = (1, 1, 8)
# With its halo, a block of this size stays below what the C allocator reuses without faulting.
_BLOCK_VOXELS = 1 << 22
# Each block leaves a file of candidates, so a huge cube gets larger ones.
_ENOUGH_BLOCKS = 1 << 15
# Clipping saved candidates is so quick that in smaller tasks the wait for the disk is most of it.
_CLIPPED_A_TASK, _FEWEST_TASKS = 1 << 24, 16
_WORTH_HOLDING = 4  # rounds
_TASK_ROOM = 256 << 20
Size = TypeVar("Size", int, float)


class _Round(NamedTuple):
    """Smooth, if there are `boxcars`, then clip at `level` times the `noise`, or at `level`."""

    name: str
    level: float
    noise: NoiseSettings | None
    boxcars: Boxcars | None = None
    scaling: ScaleNoiseSettings | None = None
    follows_statistics: bool = False  # whose pass was to save its candidates, as `bright`
    bright: BrightVoxelCache | None = None


class _Smoothed(Derived):
    """A Volume smoothed after its masked voxels are set to `replacement`, keeping their signs."""

    def __init__(
        self, source: Volume, boxcars: Boxcars, mask: StoredVolume | None, replacement: float
    ) -> None:
        super().__init__(source)
        self.boxcars, self.mask, self.replacement = boxcars, mask, replacement
        self.halo = boxcars.halo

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
        mask = outer[0] * outer[1] * (outer[2] // 8 + 2)  # a bit a voxel, a spare byte at each end
        smoothing = voxel_bytes(block) + self.boxcars.workspace(block, self.shape)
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


@dataclass(frozen=True)
class SmoothAndClipFinder(Finder):
    """Detects the voxels, of either sign, beyond `threshold.snr` after any of the smoothings."""

    smooths_flagged_channels = True

    method: SmoothAndClipSettings
    threshold: ThresholdSettings
    statistics: StatisticsSettings
    scale_noise: ScaleNoiseSettings | None

    def find(self, prepared: Prepared, cube: Cube, engine: Engine) -> Detection:
        data, noise, rounds = prepared.searched, self.method.noise, self._rounds(cube)
        bookmark = engine.folder("smooth and clip", _clip_all, data, rounds, self.method) / "rounds"
        done, mask = _resume(bookmark, engine)
        hold = len(rounds) - done >= _WORTH_HOLDING and _can_hold(data, engine.budget)
        if hold:  # which spares each round a read
            data = keep(data, engine, "read into memory", in_memory=True, voxels=CACHED_VOXELS)
        with engine.holding(voxel_bytes(data.shape) if hold else 0):
            sample, first = noise_sample(data, cube, self.statistics), rounds[0]
            follows = sample.spans_cube and not (done or first.boxcars or first.noise is None)
            least = partial(least_clipped, first.level) if follows else None
            voxels = Distribution(
                sample, engine, "statistics", guess=True, least_level=least, both_signs=True
            )
            summary, counts = voxels.summarise(), voxels.counts
            rounds[0] = first._replace(follows_statistics=follows, bright=voxels.bright)
            del voxels  # its histogram is large
            mask = _clip_all(data, rounds, done, mask, self.method, bookmark, engine)
            sigma = sampled_noise(data, noise, engine) if self.method.kernels_xy else None
        if sigma is not None and not sigma > 0:
            warn(
                f"The noise of the cube is {sigma}, so smooth_and_clip has no proper threshold. It "
                f"is measured about zero, with filter.noise.flux_range: {noise.flux_range}. "
                "Subtract any continuum, and blank any padding with input.zeros_are_blank."
            )
        found = statistics_of(summary, summary, self.statistics.robust)
        middle, spread = (found.middle, found.spread) if sigma is None else (0.0, sigma)
        return Detection(
            ThresholdMask(mask, Thresholds(0.5), cube.flagged),
            prepared.searched,
            replace(found, threshold=level_of(self.threshold, middle, spread, cube)),
            counts,
            both_signs=True,
            has_voxel_noise=False,
            threshold_name="Threshold, unsmoothed",
        )

    def _rounds(self, cube: Cube) -> list[_Round]:
        method, snr, (nz, ny, nx) = self.method, self.threshold.snr, cube.shape
        assert snr is not None
        fwhms = _that_fit(method.kernels_xy, min(ny, nx), "kernels_xy")
        widths = _that_fit(method.kernels_z, nz, "kernels_z")
        scaling = self.scale_noise if method.rescale else None
        rounds = []
        for fwhm, width in itertools.product(fwhms, widths):
            round_ = _Round(f"kernel {fwhm:g} x {width}", snr, method.noise)
            if fwhm or width:
                round_ = round_._replace(
                    boxcars=Boxcars.approximating(fwhm, width), scaling=scaling
                )
            rounds.append(round_)
        if extra := method.extra_threshold:
            if extra.flux is not None:
                rounds.append(_Round("extra threshold", cube.flux(extra.flux), None))
            elif extra.snr is not None:
                rounds.append(_Round("extra threshold", extra.snr, extra.noise))
        # With no finder only input.mask can give sources, and the mask made here is empty.
        return rounds or [_Round("no kernels", math.inf, None)]


def _clip_all(
    data: Volume,
    rounds: list[_Round],
    done: int,
    mask: StoredVolume | None,
    method: SmoothAndClipSettings,
    bookmark: Path,
    engine: Engine,
) -> StoredVolume:
    """Return the mask after the last round, going on from the `mask` of those that are `done`."""
    for number, round_ in enumerate(rounds[done:], done + 1):
        volume = data
        if round_.boxcars is not None and mask is not None and method.replacement is not None:
            level = method.replacement * sampled_noise(data, method.noise, engine)
            volume = _Smoothed(data, round_.boxcars, mask, level)
        elif round_.boxcars is not None:
            volume = _Smoothed(data, round_.boxcars, None, 0.0)
        earlier, mask = mask, _run_round(volume, round_, mask, engine)
        engine.on_disk(seal, mask.array, mask, Tally().counts(), {})
        engine.on_disk(records.save, bookmark, (number, mask.array.path.name, mask.key))
        if earlier is not None:
            engine.scratch.free(earlier.array.path)
    assert mask is not None
    return mask


def _can_hold(data: Volume, budget: Budget) -> bool:
    """Whether to read the cube into memory: the copy must leave as much again for the tasks."""
    room = budget.less(_TASK_ROOM)
    return not isinstance(data, ArrayVolume) and fits_in_memory(data.shape, 1, room)


def _that_fit(kernels: tuple[Size, ...], length: int, name: str) -> list[Size]:
    fitting = [size for size in kernels if size < length]
    if kernels and not fitting:
        raise InputError(
            f"Every kernel in filter.{name} is as wide as the cube ({length}) or wider. "
            "Give smaller ones; 0 is no smoothing."
        )
    if len(fitting) < len(kernels):
        warn(
            f"The kernels {list(kernels[len(fitting) :])} of filter.{name} are left out, as they "
            f"are no smaller than the cube ({length})."
        )
    return fitting


def _run_round(
    volume: Volume, round_: _Round, earlier: StoredVolume | None, engine: Engine
) -> StoredVolume:
    shape, noise = volume.shape, None
    if round_.scaling is not None:
        if round_.scaling.method == "channel" and reads_in_strips(shape):
            # Channels read one by one would each be smoothed anew from all those in reach.
            volume = keep(volume, engine, f"{round_.name}: smooth")
        noise = measure_noise(volume, round_.scaling, engine, f"{round_.name}: rescale")
    clipped = volume if noise is None else Rescaled(volume, noise)

    loading = bright_workspace(math.prod(shape)) if round_.follows_statistics else 0
    stage = _stage(clipped, round_.name, engine.budget, loading)
    threshold, cache = round_.level, round_.bright
    if round_.noise is not None and round_.follows_statistics:
        threshold *= sampled_noise(clipped, round_.noise, engine)
    elif round_.noise is not None:
        cache = BrightVoxelCache(engine.folder("bright voxels", Clip, clipped), stage.grid, 0.0)
        size = BYTES_PER_BRIGHT_VOXEL * most_candidates(math.prod(stage.grid.block)) + 1024
        sampling = replace(stage, scratch_bytes=size * len(stage.grid), files=len(stage.grid))
        visit = Candidates(cache, round_.level)
        threshold *= sampled_noise(clipped, round_.noise, engine, stage=sampling, visit=visit)

    stage = replace(stage, name=f"{round_.name}: clip")
    if engine.known(cache is not None, planned=round_.noise is not None):
        tasks = max(math.prod(shape) // _CLIPPED_A_TASK, _FEWEST_TASKS)
        stage = replace(stage, passes=0.0, most_tasks=min(stage.most_tasks, tasks))
    clip = Clip(clipped, threshold, earlier, cache)
    bits = fill_array(clip, reduced(shape, _BYTE), "uint8", stage, engine, _BYTE)
    if cache is not None:
        engine.scratch.free(cache.folder)
    if isinstance(noise, GridMap):
        engine.scratch.free(noise.nodes.path)
    elif noise is not None:
        release(volume, engine)
    return StoredVolume(bits, shape, key_of(bits))


def _stage(volume: Volume, name: str, budget: Budget, workspace: int) -> Stage:
    """The blocks that a round both samples and clips. None may split a byte of the mask."""
    shape = volume.shape

    def need(block: Shape) -> int:
        beside = voxel_bytes(block) + clip_workspace(block)
        return max(volume.need(block), beside) + sample_need(block, shape) + FILL_BYTES + workspace

    def plan(budget: Budget) -> Stage:
        align = triple(map(max, CHUNK, volume.align))
        voxels = max(_BLOCK_VOXELS, math.prod(shape) // _ENOUGH_BLOCKS)
        return budget.stage(
            name,
            shape,
            need,
            align=align,
            voxels=voxels,
            held=sample_held(shape),
            reads=volume.voxels_read,
            enlarge=True,
        )

    nz, ny, nx = (stage := plan(budget)).grid.block
    if nx < shape[2] and nx % 8:
        return plan(replace(budget, block=(nz, ny, max(nx - nx % 8, 8))))
    return stage


def _resume(bookmark: Path, engine: Engine) -> tuple[int, StoredVolume | None]:
    """How many rounds an earlier run finished, and their mask, whatever blocks it was made in."""
    try:
        done, folder, mask_key = records.load(bookmark)
        stored = open_store(engine.scratch.folder(*folder.rsplit("-", 1)))
    except (records.Damaged, InputError):
        return 0, None
    return done, StoredVolume(stored.array, stored.shape, mask_key)
