"""One number for each channel, from planes that may be too large to hold."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from chunkfinder.engine.blocks import WHOLE_PLANES, Box, Grid, Shape
from chunkfinder.engine.engine import Engine
from chunkfinder.engine.plan.budget import CACHED_VOXELS
from chunkfinder.engine.plan.footprint import Footprint
from chunkfinder.statistics.noise import Doubles, list_workspace
from chunkfinder.store.shards import CHUNK
from chunkfinder.volumes.volume import Volume, Voxels, voxel_bytes

# Takes a function that yields a plane in strips, the last first, and the plane's size.
Estimator = Callable[[Callable[[], Iterable[Voxels]], int], float]

_STRIP = 1 << 21
_DEPTHS = 1, 2, 4, 8


def reads_in_strips(shape: Shape) -> bool:
    """Whether channels of this shape are measured in strips, and may be read one at a time."""
    return shape[1] * shape[2] > _STRIP


def measure_channels(volume: Volume, estimator: Estimator, engine: Engine, name: str) -> Doubles:
    """Return `estimator`'s value, such as the noise, for each channel; `name` is the stage's."""
    return engine.remember(name, partial(_measure_channels, volume, estimator, name, engine))


def _measure_channels(volume: Volume, estimator: Estimator, name: str, engine: Engine) -> Doubles:
    (nz, ny, nx), budget = volume.shape, engine.budget
    rows = _strip_rows(volume.shape)
    estimating = voxel_bytes((1, rows, nx)) + list_workspace(rows * nx, ny * nx)
    held, passes = True, 1
    if reads_in_strips(volume.shape):
        # A store's chunks are several channels deep, so to hold those planes saves many reads.
        depth = min(_DEPTHS, key=lambda n: _reading(volume, n))
        room = budget.share(budget.usable, -(-budget.workers // 2))
        held = volume.need((depth, ny, nx)) + estimating <= room
        budget, passes = replace(budget, block=(depth if held else 1, ny, nx)), 1 if held else 2
    stage = budget.stage(
        name,
        volume.shape,
        lambda block: volume.need(block if held else (1, rows, nx)) + estimating,
        whole=WHOLE_PLANES,
        align=volume.align,
        voxels=CACHED_VOXELS,
        reads=volume.voxels_read,
        passes=passes,
        scratch_bytes=16 * nz,
    )
    found = engine.map(stage, partial(_measure_slabs, volume, estimator, held))
    return np.concatenate(found or [np.full(nz, np.nan)])


def _reading(volume: Volume, depth: int) -> float:
    """The stored voxels that a pass reads, in slabs of so many channels."""
    return volume.voxels_read(Footprint.tiling(volume.shape, (depth, *volume.shape[1:])))


def _strip_rows(shape: Shape) -> int:
    rows = max(_STRIP // shape[2], 1)
    return (rows - rows % CHUNK[1] or rows) if reads_in_strips(shape) else shape[1]


def _measure_slabs(volume: Volume, estimator: Estimator, held: bool, slabs: Grid) -> Doubles:
    _, ny, nx = volume.shape
    strips = list(Grid(Box.of((1, ny, nx)), (1, _strip_rows(volume.shape), nx)))[::-1]

    def read_strips(z: int) -> Iterator[Voxels]:
        return (volume.read(strip.shifted((z, 0, 0))) for strip in strips)

    def cut_strips(plane: Voxels) -> Iterator[Voxels]:
        return (plane[strip.slices[1]] for strip in strips)

    def measure(slab: Box) -> list[float]:
        if held:
            return [estimator(partial(cut_strips, plane), ny * nx) for plane in volume.read(slab)]
        channels = range(slab.start[0], slab.stop[0])
        return [estimator(partial(read_strips, z), ny * nx) for z in channels]

    return np.concatenate([measure(slab) for slab in slabs])
