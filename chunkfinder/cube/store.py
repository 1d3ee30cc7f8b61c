"""Computing a Volume once, into a zarr store in scratch or into memory."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from chunkfinder.cube.counts import TALLY_BYTES, Counts, Tally
from chunkfinder.cube.shards import CHUNK, ShardedArray, choose_chunk
from chunkfinder.cube.store_format import StoredVolume, open_store, seal, unseal
from chunkfinder.cube.volume import ArrayVolume, Volume, Voxels, voxel_bytes
from chunkfinder.engine import records
from chunkfinder.engine.blocks import Box, Grid, Shape, triple
from chunkfinder.engine.budget import BLOCK_VOXELS, Budget, Stage
from chunkfinder.engine.engine import Engine
from chunkfinder.errors import InputError

_STORE = "voxels.zarr"
_SHARD_VOXELS = 1 << 23


class _Written(NamedTuple):
    size: int
    counts: Counts


def fits_in_memory(shape: Shape, copies: float, budget: Budget) -> bool:
    """Whether the driver can hold this many float32 cubes where its tasks can see them."""
    return budget.shared and copies * voxel_bytes(shape) <= budget.for_driver


def keep(
    volume: Volume,
    engine: Engine,
    name: str,
    *,
    in_memory: bool = False,
    held: int = 0,
    voxels: int = BLOCK_VOXELS,
    cube: dict[str, Any] | None = None,
) -> Volume:
    """The same voxels under the same key, computed once, with their counts.

    A store is resumed shard by shard and reused by later runs. `held` is what the driver holds
    besides, `voxels` the largest block, and `cube` the description that lets the store serve as
    an input.
    """
    plan = partial(_stage, volume, name=name, in_memory=in_memory, held=held)
    stage = plan(engine.budget, voxels=voxels)
    if in_memory:
        return _keep_in_memory(volume, stage, engine)
    if (kept := find_kept(volume.key, volume.shape, engine, name)) is not None:
        return kept
    folder = engine.scratch.folder(name, volume.key)
    # Shards of two layouts must not mix, so go on with the earlier blocks or start afresh.
    try:
        stage = plan(replace(engine.budget, block=records.load(folder / "block")), voxels=voxels)
    except (records.Damaged, InputError):
        engine.scratch.free(folder)
        records.save(engine.scratch.folder(name, volume.key) / "block", stage.grid.block)
    array = _layout(folder / _STORE, stage)
    array.path.mkdir(exist_ok=True)
    unseal(array.path)
    for unfinished in array.path.glob(".*.part"):
        unfinished.unlink()
    tally = Tally()
    engine.run(
        stage,
        partial(_write_shard, volume, array),
        lambda _, written: tally.add(written.counts),
        key=volume.key,
        kind=_Written,
        valid=lambda batch, written: records.has_size(array.file_of(batch.box), written.size),
    )
    counts = tally.counts()
    seal(array, volume, counts, cube or {})
    return StoredVolume(array, volume.shape, volume.key, counts)


def find_kept(key: str, shape: Shape, engine: Engine, name: str) -> Volume | None:
    """What `keep` stored for the Volume with this key, if it is there and whole."""
    try:
        stored = open_store(engine.scratch.folder(name, key) / _STORE)
    except InputError:
        return None
    return StoredVolume(stored.array, shape, key, stored.counts())


def fill_array(
    compute: Callable[[Box], NDArray[Any]], dtype: str, stage: Stage, engine: Engine, key: str
) -> ShardedArray:
    """Store an array of the stage's shape, which `compute` gives block by block. Resumable."""
    key = records.fingerprint(key, stage.grid, stage.most_tasks)
    array = _layout(engine.scratch.folder(stage.name, key), stage, dtype)
    engine.map(
        stage,
        partial(_fill_shard, compute, array),
        key=key,
        valid=lambda batch, size: records.has_size(array.file_of(batch.box), size),
    )
    return array


def plan_keep(
    volume: Volume,
    budget: Budget,
    name: str,
    *,
    in_memory: bool = False,
    held: int = 0,
    voxels: int = BLOCK_VOXELS,
) -> tuple[list[Stage], Volume]:
    """The stage of `keep`, and a stand-in for its result."""
    stage = _stage(volume, budget, name, in_memory, held, voxels)
    counts = Tally().counts()
    return [stage], StoredVolume(_layout(Path(), stage), volume.shape, "planned", counts)


def release(kept: Volume, engine: Engine) -> None:
    """Free the scratch space of what `keep` returned."""
    if isinstance(kept, StoredVolume):
        engine.scratch.free(kept.array.path.parent)


def _stage(
    volume: Volume, budget: Budget, name: str, in_memory: bool, held: int, voxels: int
) -> Stage:
    stage = budget.stage(
        name,
        volume.shape,
        lambda block: volume.need(block) + TALLY_BYTES,
        whole=volume.whole,
        align=triple(map(max, CHUNK, volume.align)),
        voxels=voxels,
        task_voxels=_SHARD_VOXELS,
        held=held + (voxel_bytes(volume.shape) if in_memory else 0),
    )
    if in_memory:
        return stage
    size = voxel_bytes(_rounded_up(volume.shape, _layout(Path(), stage).chunk))
    return replace(stage, scratch_bytes=size, files=len(stage.tasks) + 4)


def _layout(path: Path, stage: Stage, dtype: str = "float32") -> ShardedArray:
    """One shard for each task, and whole chunks in each block."""
    shape = stage.grid.box.shape
    chunk = choose_chunk(shape, stage.grid.block)
    shard = _rounded_up(triple(map(min, stage.tasks.block, shape)), chunk)
    return ShardedArray(path, shape, shard, chunk, dtype)


def _rounded_up(shape: Shape, chunk: Shape) -> Shape:
    return triple(-(-n // c) * c for n, c in zip(shape, chunk, strict=True))


def _write_shard(volume: Volume, array: ShardedArray, batch: Grid) -> _Written:
    tally = Tally()

    def compute(box: Box) -> Voxels:
        voxels = volume.read(box)
        tally.add_voxels(voxels)
        return voxels

    return _Written(_fill_shard(compute, array, batch), tally.counts())


def _fill_shard(compute: Callable[[Box], NDArray[Any]], array: ShardedArray, batch: Grid) -> int:
    return array.write_shard(batch.box, ((box, compute(box)) for box in batch))


def _keep_in_memory(volume: Volume, stage: Stage, engine: Engine) -> Volume:
    array = np.empty(volume.shape, np.float32)
    known, tally = volume.counts(), Tally()
    task = partial(_fill, volume, array, known is None)
    engine.run(stage, task, lambda _, counts: tally.add(counts))
    return ArrayVolume(array, volume.key, known or tally.counts())


def _fill(volume: Volume, array: Voxels, counting: bool, batch: Grid) -> Counts:
    tally = Tally()
    for box in batch:
        array[box.slices] = voxels = volume.read(box)
        if counting:
            tally.add_voxels(voxels)
        del voxels
    return tally.counts()
