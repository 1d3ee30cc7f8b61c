"""The noise of a whole cube as SoFiA measures it: from about a million evenly spaced voxels.

The sample is every s-th voxel of the cube in C order, counted from its end. Each block hands over
its share with their places in the sample, so the blocks do not show.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from chunkfinder.config.settings import NoiseSettings
from chunkfinder.cube.volume import Volume, Voxels
from chunkfinder.engine.blocks import Box, Grid, Shape
from chunkfinder.engine.budget import Budget, Stage
from chunkfinder.engine.engine import Engine
from chunkfinder.engine.records import fingerprint
from chunkfinder.statistics.noise import joint_extremes, list_noise, list_workspace

_NAME = "sample the noise"
_TARGET = 999_983

Visitor = Callable[[Box, Voxels], None]


class _Share(NamedTuple):
    """One task's part of the sample."""

    places: NDArray[np.int32]
    values: Voxels
    extremes: Voxels


def sampled_noise(
    volume: Volume,
    settings: NoiseSettings,
    engine: Engine,
    *,
    stage: Stage | None = None,
    visit: Visitor | None = None,
) -> float:
    """The noise of `volume` about zero, in its own unit; NaN if it has no voxels to go by.

    A caller with other work on the same voxels gives its own `stage` and a `visit`, which tasks
    call with each block they read. No block is read if the noise is known from earlier.
    """
    key = fingerprint(volume.key, settings)
    planned = stage or plan_sampled_noise(volume, settings, engine.budget)[0]

    def measure() -> float:
        size, stride = math.prod(volume.shape), sample_stride(volume.shape)
        sample = np.empty(size // stride, np.float32)
        extremes = []

        def take(_: int, share: _Share) -> None:
            sample[share.places] = share.values
            extremes.append(share.extremes)

        task = partial(_sample_blocks, volume, settings.statistic == "gauss", visit)
        engine.run(planned, task, take, key=key, kind=_Share)
        return list_noise(
            lambda: [sample],
            sample.size,
            settings.statistic,
            settings.flux_range,
            holds_first=size % stride == 0,
            extremes=joint_extremes(extremes),
        )

    # Kept under one name, whichever stage measured it.
    noise = engine.remember("noise", key, measure)
    engine.scratch.free(engine.scratch.folder(planned.name, key))
    return noise


def plan_sampled_noise(volume: Volume, settings: NoiseSettings, budget: Budget) -> list[Stage]:
    """The stage of `sampled_noise`, which is the same for all `settings`."""
    shape = volume.shape
    return [
        budget.stage(
            _NAME,
            shape,
            lambda block: volume.need(block) + sample_need(block, shape),
            whole=volume.whole,
            align=volume.align,
            held=sample_held(shape),
        )
    ]


def sample_stride(shape: Shape) -> int:
    """The spacing of the sample. A multiple of the row length would sample a single column."""
    stride = max(math.prod(shape) // _TARGET, 1)
    return stride - 1 if stride > 1 and stride % shape[2] == 0 else stride


def sample_need(block: Shape, shape: Shape) -> int:
    """Bytes with which a task samples blocks of this shape. It has an eighth of a cube at most."""
    stride, rows = sample_stride(shape), block[0] * block[1]
    return 40 * rows * (1 + block[2] // stride) + 32 * rows + 2 * (math.prod(shape) // stride)


def sample_held(shape: Shape) -> int:
    """Bytes with which the driver holds the sample and measures it."""
    count = math.prod(shape) // sample_stride(shape)
    return 4 * count + list_workspace(count, count)


def _sample_blocks(volume: Volume, ends: bool, visit: Visitor | None, blocks: Grid) -> _Share:
    shares = [_sample_block(volume, ends, visit, box) for box in blocks]
    places, values, extremes = (np.concatenate(field) for field in zip(*shares, strict=True))
    return _Share(places, values, extremes)


def _sample_block(volume: Volume, ends: bool, visit: Visitor | None, box: Box) -> _Share:
    values = volume.read(box)
    if visit is not None:
        visit(box, values)
    (z0, y0, x0), (z1, y1, x1), (_, ny, nx) = box.start, box.stop, volume.shape
    stride = sample_stride(volume.shape)
    # Counted from the sample's first voxel, each row's start tells which places fall in it.
    starts = ((np.arange(z0, z1)[:, None] * ny + np.arange(y0, y1)) * nx + x0).ravel()
    starts -= math.prod(volume.shape) % stride
    first = -(-starts // stride)
    counts = -(-(starts + x1 - x0) // stride) - first
    rows = np.repeat(np.arange(len(starts)), counts)
    places = np.arange(len(rows)) + (first - counts.cumsum() + counts)[rows]
    chosen = values.reshape(-1, x1 - x0)[rows, places * stride - starts[rows]]
    extremes = np.array(joint_extremes([values]) if ends else (np.nan, np.nan), np.float32)
    return _Share(places.astype(np.int32), chosen, extremes)
