"""The stores of a reconstruction in scratch, written a plane at a time in the order of a walk."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from chunkfinder.engine.blocks import Box, Grid, Shape
from chunkfinder.engine.engine import Engine
from chunkfinder.engine.plan.budget import Stage
from chunkfinder.filters.wavelet_planes import Unshuffled
from chunkfinder.store.format import StoredVolume, seal, unseal
from chunkfinder.store.shards import ShardedArray
from chunkfinder.volumes.counts import Tally
from chunkfinder.volumes.volume import Volume, Voxels

_SHARD_VOXELS = 1 << 23
_CHUNK: Shape = (1, 16, 512)
_STORE = "voxels.zarr"  # where `find_kept` looks


class Stored(NamedTuple):
    """What a store in scratch is kept under, and the `spacing` of its planes' walk, if any."""

    name: str
    key: str
    spacing: int | None = None

    def folder(self, engine: Engine) -> Path:
        return engine.scratch.folder(self.name, self.key)

    def in_order(self, voxels: Volume) -> Volume:
        """Return the cube, given the voxels of this store."""
        return voxels if self.spacing is None else Unshuffled(voxels, self.spacing)


def store_for(stored: Stored, stage: Stage, engine: Engine) -> ShardedArray:
    """Return a store in which each task has whole shards, small enough for a quick index."""
    _, ny, nx = shape = stage.grid.box.shape
    depth = math.gcd(stage.grid.block[0], 1 << (_SHARD_VOXELS // (2 * ny * nx)).bit_length())
    down, across = math.ceil(ny / _CHUNK[1]), math.ceil(nx / _CHUNK[2])
    chunk = 1, math.ceil(ny / down), math.ceil(nx / across)
    shard = depth, down * chunk[1], across * chunk[2]
    return ShardedArray(stored.folder(engine) / _STORE, shape, shard, chunk, "float32", stored.key)


def opened(array: ShardedArray, stored: Stored) -> Volume:
    """Return the cube in a store that has been filled."""
    return stored.in_order(StoredVolume(array, array.shape, stored.key))


@contextlib.contextmanager
def filling(
    array: ShardedArray | None, stage: Stage, engine: Engine
) -> Iterator[tuple[Stage, Callable[[Grid], bool]]]:
    """Give a stage that fills a store, if any, and the test of a task's shards; then seal it."""
    if array is None:
        yield stage, lambda _: True
        return
    engine.on_disk(unseal, array.path)
    size, files = stage.scratch_bytes + array.most_bytes, len(array.shards) + 4
    yield (
        replace(stage, scratch_bytes=size, files=files),
        lambda batch: all(map(array.has_shard, Grid(batch.box, array.shard))),
    )
    voxels = StoredVolume(array, array.shape, str(array.key))
    engine.on_disk(seal, array, voxels, Tally().counts(), {})


def write_planes(array: ShardedArray, box: Box, planes: Iterator[Voxels]) -> None:
    """Write the shards of a task's box, from its planes in turn."""
    for shard in Grid(box, array.shard):
        boxes = Grid(shard, (1, *array.shard[1:]))
        array.write_shard(shard, ((plane, next(planes)[None]) for plane in boxes))
