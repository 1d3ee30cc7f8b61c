"""Computing a Volume once, into a zarr store in scratch or into memory."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from chunkfinder.engine.blocks import Box, Grid, Shape, reduced, triple
from chunkfinder.engine.checkpoint import records
from chunkfinder.engine.checkpoint.keys import key_of
from chunkfinder.engine.engine import Engine
from chunkfinder.engine.plan.budget import BLOCK_VOXELS, Budget, Stage
from chunkfinder.errors import InputError
from chunkfinder.store.format import StoredVolume, open_store, seal, unseal
from chunkfinder.store.shards import CHUNK, ShardedArray, choose_chunk
from chunkfinder.volumes.counts import TALLY_BYTES, Counts, Tally, counts_bytes
from chunkfinder.volumes.volume import ArrayVolume, Volume, Voxels, voxel_bytes

_STORE = "voxels.zarr"
_SHARD_VOXELS = 1 << 23
FILL_BYTES = 2 << 20  # to write a shard: a buffer of chunks, and the shard's index


def fits_in_memory(shape: Shape, copies: float, budget: Budget) -> bool:
    """Whether the driver can hold this many float32 cubes where its tasks can see them."""
    return budget.shared and copies * voxel_bytes(shape) <= budget.for_driver


def keep(
    volume: Volume,
    engine: Engine,
    name: str,
    *,
    in_memory: bool = False,
    voxels: int = BLOCK_VOXELS,
    cube: dict[str, Any] | None = None,
) -> Volume:
    """Compute a Volume once, and return the same voxels under the same key, with their counts.

    A store is resumed shard by shard and reused by later runs. `voxels` is the size of the largest
    block, and `cube` the description that lets the store serve as an input.
    """
    if in_memory:
        return _keep_in_memory(volume, name, voxels, engine)
    stage = storing_stage(volume, engine.budget, name, voxels)
    if (kept := find_kept(volume.key, volume.shape, engine, name)) is not None:
        return kept
    folder = engine.scratch.folder(name, volume.key)
    # Shards of two layouts must not mix, so go on with the earlier blocks or start afresh.
    try:
        earlier = replace(engine.budget, block=records.load(folder / "block"))
        stage = storing_stage(volume, earlier, name, voxels)
    except (records.Damaged, InputError):
        engine.scratch.free(folder)
        engine.scratch.folder(name, volume.key)
        engine.on_disk(records.save, folder / "block", stage.grid.block)

    array = _layout(folder / _STORE, stage, "float32", volume.key)
    journal = (len(stage.tasks) + 1) * counts_bytes(math.prod(stage.tasks.block))
    engine.on_disk(unseal, array.path)
    counts = engine.add_up(
        replace(stage, scratch_bytes=array.most_bytes + journal, files=len(stage.tasks) + 4),
        partial(_write_shard, volume, array),
        Tally,
        kind=Counts,
        valid=lambda batch: array.has_shard(batch.box),
        folder=folder,
    )
    engine.on_disk(seal, array, volume, counts, cube or {})
    return StoredVolume(array, volume.shape, volume.key, counts)


def find_kept(key: str, shape: Shape, engine: Engine, name: str) -> Volume | None:
    """Return what `keep` stored for the Volume with this key, if it is there and whole."""
    try:
        stored = open_store(engine.scratch.folder(name, key) / _STORE)
    except InputError:
        return None
    return StoredVolume(stored.array, shape, key, stored.counts())


def fill_array(
    compute: Callable[[Box], NDArray[Any]],
    shape: Shape,
    dtype: str,
    stage: Stage,
    engine: Engine,
    step: Shape = (1, 1, 1),
) -> ShardedArray:
    """Store an array that `compute` gives box by box, going on from an earlier run's shards.

    `stage` is planned over the cube, and the array has one element to every `step` of its voxels.
    """
    key = key_of(fill_array, compute, shape, dtype)
    stage = replace(stage, grid=Grid(Box.of(shape), reduced(stage.grid.block, step)))
    array = _layout(engine.folder(stage.name, key, stage.grid, stage.most_tasks), stage, dtype, key)
    engine.map(
        replace(stage, scratch_bytes=array.most_bytes, files=len(stage.tasks) + 1),
        partial(_fill_shard, compute, array),
        valid=lambda batch, size: records.has_size(array.file_of(batch.box), size),
        folder=array.path,
    )
    return array


def release(kept: Volume, engine: Engine) -> None:
    """Free the scratch space of what `keep` returned."""
    if isinstance(kept, StoredVolume):
        engine.scratch.free(kept.array.path.parent)


def storing_stage(
    volume: Volume, budget: Budget, name: str, voxels: int = BLOCK_VOXELS, held: int = 0
) -> Stage:
    """Return the blocks in which `keep` computes a Volume, or refuse if none fits."""
    return budget.stage(
        name,
        volume.shape,
        lambda block: volume.need(block) + TALLY_BYTES,
        whole=volume.whole,
        align=triple(
            n * max(round(usual / n), 1) for n, usual in zip(volume.align, CHUNK, strict=True)
        ),
        voxels=voxels,
        task_voxels=_SHARD_VOXELS,
        held=held,
        reads=volume.voxels_read,
        enlarge=True,
    )


def _layout(path: Path, stage: Stage, dtype: str, key: str) -> ShardedArray:
    """One shard for each task, and whole chunks in each block."""
    shape = stage.grid.box.shape
    chunk = choose_chunk(shape, stage.grid.block)
    chunks = reduced(triple(map(min, stage.tasks.block, shape)), chunk)
    shard = triple(n * length for n, length in zip(chunks, chunk, strict=True))
    return ShardedArray(path, shape, shard, chunk, dtype, key)


def _write_shard(volume: Volume, array: ShardedArray, batch: Grid) -> Counts:
    tally = Tally()

    def compute(box: Box) -> Voxels:
        voxels = volume.read(box)
        tally.add_voxels(voxels)
        return voxels

    _fill_shard(compute, array, batch)
    return tally.counts()


def _fill_shard(compute: Callable[[Box], NDArray[Any]], array: ShardedArray, batch: Grid) -> int:
    return array.write_shard(batch.box, ((box, compute(box)) for box in batch))


def _keep_in_memory(volume: Volume, name: str, voxels: int, engine: Engine) -> Volume:
    stage = storing_stage(volume, engine.budget, name, voxels, voxel_bytes(volume.shape))
    array = np.empty(volume.shape, np.float32)
    known, tally = volume.counts(), Tally()
    task = partial(_fill, volume, array, known is None)
    engine.run(stage, task, lambda _, counts: tally.add(counts), checkpoint=False)
    return ArrayVolume(array, volume.key, known or tally.counts())


def _fill(volume: Volume, array: Voxels, counting: bool, batch: Grid) -> Counts:
    tally = Tally()
    for box in batch:
        array[box.slices] = voxels = volume.read(box)
        if counting:
            tally.add_voxels(voxels)
        del voxels
    return tally.counts()
