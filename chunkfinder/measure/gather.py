"""Runs a measurement on sources of any size.

A measurement is a recipe: a function that asks a `Gather` to take steps, and finishes their
results into columns. A step reads a patch of boxes and returns a `Partial`, whose form says how
the results for the parts of one source combine.

A source that fits a tile is measured whole by a worker, which runs the recipe itself. For a wider
one the driver runs the recipe, and each step becomes a round of tasks, one for each tile.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from chunkfinder.cube.volume import Volume, voxel_bytes
from chunkfinder.detect.run_index import READ_BYTES, RunIndex
from chunkfinder.detect.scans import Indices, offsets_of, ranges
from chunkfinder.engine.blocks import Shape
from chunkfinder.engine.budget import Budget, Stage
from chunkfinder.engine.engine import Engine
from chunkfinder.engine.records import fingerprint
from chunkfinder.measure import patch as patches
from chunkfinder.measure.patch import (
    Boxes,
    Labels,
    Layout,
    Patch,
    Reals,
    batches,
    cell_numbers,
    held_bytes,
)
from chunkfinder.measure.results import Columns

_BLOCK_VOXELS = 1 << 22
# Each task has a fixed cost, which sparse sources must share.
_TASK_VOXELS = 1 << 26


class Partial(NamedTuple):
    """What a step found in each box."""

    sums: Reals  # (n, k), added
    maxima: Reals  # (n, k), of which the largest is kept
    peaks: Reals  # (n, k, 2), a value and its place; the largest value at the first place is kept
    lengths: Indices  # the channels of each box's spectra
    spectra: Reals  # (channels of all boxes, k), added

    @staticmethod
    def empty(
        lengths: Indices | int, sums: int = 0, maxima: int = 0, peaks: int = 0, spectra: int = 0
    ) -> Partial:
        """Start with this many of each kind, for boxes with these lengths or for so many boxes."""
        if isinstance(lengths, int):
            lengths = np.zeros(lengths, np.int64)
        count = len(lengths)
        return Partial(
            np.zeros((count, sums)),
            np.full((count, maxima), -np.inf),
            np.full((count, peaks, 2), -np.inf),
            lengths,
            np.zeros((int(lengths.sum()), spectra)),
        )

    @property
    def offsets(self) -> Indices:
        return offsets_of(self.lengths)

    def absorb(self, rows: Indices, part: Partial) -> None:
        """Combine the results for parts of the sources in these rows, which are all different."""
        self.sums[rows] += part.sums
        self.maxima[rows] = np.maximum(self.maxima[rows], part.maxima)
        old, new = self.peaks[rows], part.peaks
        tied = (new[..., 0] == old[..., 0]) & (new[..., 1] < old[..., 1])
        self.peaks[rows] = np.where(((new[..., 0] > old[..., 0]) | tied)[..., None], new, old)
        self.spectra[ranges(self.offsets[rows], part.lengths)] += part.spectra


class Step(NamedTuple):
    """A reading of the boxes. Both functions take a row of given numbers for each box."""

    name: str
    start: Callable[[Boxes, Reals], Partial]  # the empty result
    fill: Callable[[Patch, Reals, Partial], None]


class Gather(ABC):
    """Takes steps for some whole sources."""

    def __init__(self, boxes: Boxes, index: RunIndex, layout: Layout) -> None:
        self.boxes, self.index, self.layout = boxes, index, layout

    @abstractmethod
    def take(self, step: Step, given: Reals, rows: Indices | None = None) -> Partial:
        """The step's result for these rows of `boxes`, or for all."""


Recipe = Callable[[Gather], Columns]


def _take(step: Step, patch: Patch, given: Reals) -> Partial:
    result = step.start(patch.boxes, given)
    step.fill(patch, given, result)
    return result


class _InTask(Gather):
    def __init__(self, boxes: Boxes, index: RunIndex, layout: Layout) -> None:
        super().__init__(boxes, index, layout)
        self._patch = Patch(boxes, index, layout)

    def take(self, step: Step, given: Reals, rows: Indices | None = None) -> Partial:
        if rows is None:
            return _take(step, self._patch, given)
        return _take(step, Patch(self.boxes.select(rows), self.index, self.layout), given)


class _ByTile(Gather):
    def __init__(
        self, boxes: Boxes, index: RunIndex, layout: Layout, stage: Stage, engine: Engine, key: str
    ) -> None:
        super().__init__(boxes, index, layout)
        self._stage, self._engine, self._key = stage, engine, key

    def take(self, step: Step, given: Reals, rows: Indices | None = None) -> Partial:
        boxes = self.boxes if rows is None else self.boxes.select(rows)
        total = step.start(boxes, given)
        parts, owner = boxes.tiled()
        sizes = 200 + 8 * (total.sums.shape[1] + total.spectra.shape[1] * total.lengths[owner])
        tile = (self.layout.shape[0], patches.TILE, patches.TILE)
        tiles = cell_numbers(parts.start, tile, self.layout.shape)
        held = np.maximum(held_bytes(parts.areas, total.lengths[owner]), sizes)
        tasks = list(batches(held, self.layout.allowance, tiles))
        stage = replace(self._stage, name=f"{self._stage.name} wide sources: {step.name}")
        task = partial(_take_in_tile, step, self.index, self.layout)
        # Results must be added in the order of the tiles, so the driver keeps a round of them.
        task_sizes = np.array([sizes[chosen].sum() for chosen in tasks])
        for numbers in batches(task_sizes, _round_bytes(self._engine.budget)):
            items = [(parts.select(tasks[n]), given[owner[tasks[n]]]) for n in numbers]
            key = fingerprint(self._key, step.name, items)
            results = self._engine.map(stage, task, items=items, key=key, kind=Partial)
            for number, result in zip(numbers, results, strict=True):
                total.absorb(owner[tasks[number]], result)
        return total


def _take_in_tile(
    step: Step, index: RunIndex, layout: Layout, item: tuple[Boxes, Reals]
) -> Partial:
    return _take(step, Patch(item[0], index, layout), item[1])


def _measure_in_task(recipe: Recipe, index: RunIndex, layout: Layout, boxes: Boxes) -> Columns:
    return recipe(_InTask(boxes, index, layout))


def _round_bytes(budget: Budget) -> int:
    return min(budget.usable // 16, 1 << 28)


def plan_gather(
    name: str, volumes: Sequence[Volume], halo: Shape, budget: Budget, held: int = 0
) -> Stage:
    """Plan a stage whose steps hold a slab of each of these volumes, and one of the mask."""
    shape = volumes[0].shape

    def need(block: Shape) -> int:
        layout = Layout(shape, block, halo)
        read = layout.largest_read
        slabs = sum(volume.need(read) for volume in volumes) + voxel_bytes(read) + READ_BYTES
        # One allowance for the task's sources, one for a step on some of them, and one for the
        # driver's share when they are wide.
        return slabs + 3 * layout.allowance

    held += _round_bytes(budget)
    return budget.stage(
        name, shape, need, voxels=_BLOCK_VOXELS, task_voxels=_TASK_VOXELS, held=held
    )


def run_recipe(
    recipe: Recipe,
    boxes: Boxes,
    index: RunIndex,
    halo: Shape,
    stage: Stage,
    engine: Engine,
    key: str,
    channels: Indices,
) -> Columns:
    """Return the recipe's columns for every source. `boxes` must not be empty.

    `key` is a fingerprint of the recipe and what it reads; `channels` is the length of the
    spectra that it keeps for each source.
    """
    layout = Layout(index.shape, stage.grid.block, halo)
    key = fingerprint(key, index.key, boxes.sign, patches.TILE)
    columns: Columns = {}

    def store(rows: Indices | Labels, found: Columns) -> None:
        for name, values in found.items():
            if name not in columns:
                columns[name] = np.empty((boxes.size, *values.shape[1:]), values.dtype)
            columns[name][rows] = values

    narrow = boxes.fit_a_tile()
    items = _tasks(boxes.select(np.flatnonzero(narrow)), channels[narrow], stage, layout)
    if items:
        task = partial(_measure_in_task, recipe, index, layout)
        engine.run(stage, task, lambda n, found: store(items[n].label, found), items=items, key=key)

    wide = np.flatnonzero(~narrow)
    tiles = boxes.areas[wide] // patches.TILE**2 + 4
    for rows in batches(held_bytes(0, channels[wide]) + 200 * tiles, layout.allowance):
        chosen = boxes.select(wide[rows])
        store(wide[rows], recipe(_ByTile(chosen, index, layout, stage, engine, key)))
    return columns


def _tasks(boxes: Boxes, channels: Indices, stage: Stage, layout: Layout) -> list[Boxes]:
    """Share out neighbouring boxes, as many to a task as its allowance holds."""
    task = cell_numbers(boxes.start, stage.tasks.block, layout.shape)
    block = cell_numbers(boxes.start, layout.block, layout.shape)
    order = np.argsort(task * math.prod(stage.grid.counts) + block, kind="stable")
    sizes = held_bytes(boxes.areas, channels)[order]
    return [boxes.select(order[rows]) for rows in batches(sizes, layout.allowance, task[order])]
