"""Adds to each source the voxels of the steps that it takes."""

from __future__ import annotations

import math
from functools import partial
from pathlib import Path

import numpy as np

from chunkfinder.detect.run_index import READ_BYTES, RunIndex
from chunkfinder.detect.scans import LENGTH, Runs, Sources, X, Y, Z, no_runs, offsets_of
from chunkfinder.detect.search import detection_scratch
from chunkfinder.engine.blocks import Box, Grid, Shape, triple, with_halo
from chunkfinder.engine.checkpoint import records
from chunkfinder.engine.engine import Engine
from chunkfinder.errors import InputError
from chunkfinder.measure.cutouts import Labels
from chunkfinder.measure.screening.dilation.direction import Direction
from chunkfinder.measure.screening.dilation.steps import claimed_runs
from chunkfinder.volumes.volume import Volume, voxel_bytes

_RUN_BYTES = 20  # with its label
_JOINING_BYTES = 80  # the driver's peak for each run, old or new
_TASK_SHARE = 8  # one task may find this fraction of all the runs that fit

Labelled = tuple[Runs, Labels]


def extend(
    sources: Sources,
    index: RunIndex,
    steps: Labels,
    volume: Volume,
    direction: Direction,
    engine: Engine,
) -> Sources:
    """Return the sources, in the same order, after each has taken so many steps."""
    shape, budget = volume.shape, engine.budget
    most = min(budget.usable * 4 // 5 // _JOINING_BYTES, math.prod(shape))
    most_in_task = min(budget.usable // (_TASK_SHARE * _JOINING_BYTES), most)

    def need(block: Shape) -> int:
        read = with_halo(block, direction.reach, shape)
        mask, runs_and_copy = voxel_bytes(read) + READ_BYTES, 2 * _RUN_BYTES * most_in_task
        return volume.need(read) + mask + steps.nbytes + runs_and_copy

    stage = budget.stage(
        f"{direction.name}: extend",
        shape,
        need,
        align=volume.align,
        voxels=1 << 22,
        held=_RUN_BYTES * most,
        scratch_bytes=detection_scratch(shape, budget),
    )
    path = engine.folder("dilation", steps) / "steps"
    engine.on_disk(records.save, path, steps)
    pieces, count = [(sources.runs, sources.labels())], len(sources.runs)

    def take(_: int, found: Labelled) -> None:
        nonlocal count
        pieces.append(found)
        count += len(found[1])
        _check_room(count, most)

    task = partial(_new_runs, index, volume, direction, path, _Room(most_in_task))
    engine.run(stage, task, take, items=None if steps.any() else [])
    engine.scratch.free(path.parent)
    return _joined(pieces, sources.size) if count > len(sources.runs) else sources


class _Room:
    """How many runs a task may find."""

    key = ""  # it can stop a run, but changes no result

    def __init__(self, runs: int) -> None:
        self.runs = runs


def _check_room(runs: int, most: int) -> None:
    if runs > most:
        raise InputError(
            "The dilated sources do not fit in memory. Raise dilate.threshold, lower "
            "dilate.steps_xy and dilate.steps_z, or raise compute.memory."
        )


def _new_runs(
    index: RunIndex, volume: Volume, direction: Direction, path: Path, room: _Room, blocks: Grid
) -> Labelled:
    steps = records.load(path)
    pieces, total = [(no_runs(), np.empty(0, np.int32))], 0
    for block in blocks:
        box = _within_reach(block, index, steps, direction.reach)
        if not box.size:
            continue
        read = box.padded(direction.reach, volume.shape)
        values, mask = volume.read(read), index.paint(read)
        direction.claim(mask, values, steps)
        values, mask = values[box.slices_in(read)], mask[box.slices_in(read)]
        count = claimed_runs(mask, values, *pieces[0])
        _check_room(total := total + count, room.runs)
        runs, labels = np.empty((count, 4), np.int32), np.empty(count, np.int32)
        claimed_runs(mask, values, runs, labels)
        runs[:, :LENGTH] += np.array(box.start, np.int32)
        pieces.append((runs, labels))
        del values, mask
    return np.concatenate([p[0] for p in pieces]), np.concatenate([p[1] for p in pieces])


def _within_reach(block: Box, index: RunIndex, steps: Labels, reach: Shape) -> Box:
    """The part of a block that the sources which take a step can reach. It may be empty."""
    corners = []
    for runs, labels in index.pieces(block.padded(reach)):
        if len(runs := runs[steps[labels] > 0]):
            last = runs[:, Z].max(), runs[:, Y].max(), (runs[:, X] + runs[:, LENGTH]).max() - 1
            corners += [runs[:, :LENGTH].min(axis=0), np.array(last)]
    if not corners:
        return Box(block.start, block.start)
    around = Box(triple(np.min(corners, axis=0)), triple(np.max(corners, axis=0) + 1))
    return around.padded(reach).overlap(block)


def _joined(pieces: list[Labelled], count: int) -> Sources:
    """Sort runs into sources, and join those that touch. Empties the list, to free its memory."""
    runs, labels = np.concatenate([p[0] for p in pieces]), np.concatenate([p[1] for p in pieces])
    pieces.clear()
    order = np.lexsort((runs[:, X], runs[:, Y], runs[:, Z], labels))
    runs, labels = np.take(runs, order, axis=0), labels[order]
    del order
    begins = np.ones(len(runs), bool)
    begins[1:] = runs[1:, X] != runs[:-1, X] + runs[:-1, LENGTH]
    for column in (labels, runs[:, Z], runs[:, Y]):
        begins[1:] |= column[1:] != column[:-1]
    first = np.flatnonzero(begins)
    joined = np.take(runs, first, axis=0)
    joined[:, LENGTH] = np.add.reduceat(runs[:, LENGTH], first, dtype=np.int32)
    return Sources(joined, offsets_of(np.bincount(labels[first], minlength=count)))
