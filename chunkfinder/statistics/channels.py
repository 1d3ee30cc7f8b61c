"""One number for each channel, from planes that may be too large to hold."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from functools import partial

import numpy as np

from chunkfinder.engine.blocks import WHOLE_PLANES, Box, Grid, Shape
from chunkfinder.engine.engine import Engine
from chunkfinder.statistics.noise import Doubles, list_workspace
from chunkfinder.store.shards import CHUNK
from chunkfinder.volumes.volume import Volume, Voxels, voxel_bytes

# Takes a function that yields a plane in strips, the last first, and the plane's size.
Estimator = Callable[[Callable[[], Iterable[Voxels]], int], float]

_STRIP = 1 << 21


def reads_in_strips(shape: Shape) -> bool:
    """Whether channels of this shape are read one at a time, in strips and more than once."""
    return shape[1] * shape[2] > _STRIP


def measure_channels(volume: Volume, estimator: Estimator, engine: Engine, name: str) -> Doubles:
    """Return `estimator`'s value, such as the noise, for each channel; `name` is the stage's."""
    return engine.remember(name, partial(_measure_channels, volume, estimator, name, engine))


def _measure_channels(volume: Volume, estimator: Estimator, name: str, engine: Engine) -> Doubles:
    nz, ny, nx = volume.shape
    strips = reads_in_strips(volume.shape)
    rows = _strip_rows(nx) if strips else ny

    def need(block: Shape) -> int:
        reading = volume.need((1, rows, nx) if strips else block)
        return reading + voxel_bytes((1, rows, nx)) + list_workspace(rows * nx, ny * nx)

    stage = engine.budget.stage(
        name,
        volume.shape,
        need,
        whole=WHOLE_PLANES,
        align=volume.align,
        reads=volume.voxels_read,
        passes=1 + strips,
        scratch_bytes=16 * nz,
    )
    found = engine.map(stage, partial(_measure_slabs, volume, estimator))
    return np.concatenate(found or [np.full(nz, np.nan)])


def _strip_rows(width: int) -> int:
    rows = max(_STRIP // width, 1)
    return rows - rows % CHUNK[1] or rows


def _measure_slabs(volume: Volume, estimator: Estimator, slabs: Grid) -> Doubles:
    _, ny, nx = volume.shape

    def strips(z: int) -> Iterator[Voxels]:
        plane = Grid(Box((z, 0, 0), (z + 1, ny, nx)), (1, _strip_rows(nx), nx))
        return map(volume.read, reversed(list(plane)))

    def measure(slab: Box) -> list[float]:
        if reads_in_strips(volume.shape):
            channels = range(slab.start[0], slab.stop[0])
            return [estimator(partial(strips, z), ny * nx) for z in channels]
        return [estimator(partial(iter, [plane]), ny * nx) for plane in volume.read(slab)]

    return np.concatenate([measure(slab) for slab in slabs])
