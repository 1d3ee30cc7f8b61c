"""Runs a measurement on sources of any size.

A measurement is a function that asks a `Reducer` for reductions, and finishes their results into
columns. A reduction reads the cutouts of some sources and returns a `Partial`, whose form says how
the results for the parts of one source combine.

A source that fits a tile is measured whole by a worker, which runs that function. For a wider one
the driver runs it, and each reduction becomes a round of tasks, one for each tile.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from chunkfinder.detect.run_index import READ_BYTES, RunIndex
from chunkfinder.detect.scans import Indices, offsets_of, ranges
from chunkfinder.detect.search import detection_scratch
from chunkfinder.engine.blocks import Shape
from chunkfinder.engine.engine import Engine
from chunkfinder.engine.plan.budget import Budget, Stage
from chunkfinder.measure.cutouts import (
    TILE,
    Boxes,
    Cutouts,
    Labels,
    Layout,
    Reals,
    batches,
    cell_numbers,
    held_bytes,
)
from chunkfinder.measure.results import Columns
from chunkfinder.volumes.sweep import cell_shape, long_rows
from chunkfinder.volumes.volume import Volume, voxel_bytes

_BLOCK_VOXELS = 1 << 22
# Each task has a fixed cost, which sparse sources must share.
_TASK_VOXELS = 1 << 26
_CROWDED = 2  # frames over each voxel
_PART_BYTES = 200  # for the part of a source in one tile, beside its sums and spectra
_MOST_ROUND_BYTES = 1 << 28  # of the results of tiles that the driver holds at once


class Partial(NamedTuple):
    """What a reduction found in each box."""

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


class Reduction(NamedTuple):
    """A reading of the boxes. Both functions take a row of given numbers for each box."""

    name: str
    start: Callable[[Boxes, Reals], Partial]  # the empty result
    fill: Callable[[Cutouts, Reals, Partial], None]


class Reducer(ABC):
    """Runs reductions over some whole sources."""

    def __init__(self, boxes: Boxes, index: RunIndex, layout: Layout) -> None:
        self.boxes, self.index, self.layout = boxes, index, layout

    @abstractmethod
    def take(self, reduction: Reduction, given: Reals, rows: Indices | None = None) -> Partial:
        """The reduction's result for these rows of `boxes`, or for all."""


Measurement = Callable[[Reducer], Columns]


class Holding(NamedTuple):
    """What a task reads once, for all the reductions of the sources that a block has room for."""

    volumes: tuple[Volume, ...]
    margins: Callable[[Indices], Indices] | None = None  # from the boxes' extents; or the halo


def _take(reduction: Reduction, cutouts: Cutouts, given: Reals) -> Partial:
    result = reduction.start(cutouts.boxes, given)
    reduction.fill(cutouts, given, result)
    return result


class _InTask(Reducer):
    def __init__(self, cutouts: Cutouts) -> None:
        super().__init__(cutouts.boxes, cutouts.index, cutouts.layout)
        self._cutouts = cutouts

    def take(self, reduction: Reduction, given: Reals, rows: Indices | None = None) -> Partial:
        cutouts = self._cutouts if rows is None else self._cutouts.select(rows)
        return _take(reduction, cutouts, given)


class _ByTile(Reducer):
    def __init__(
        self, boxes: Boxes, index: RunIndex, layout: Layout, stage: Stage, engine: Engine
    ) -> None:
        super().__init__(boxes, index, layout)
        self._stage, self._engine = stage, engine

    def take(self, reduction: Reduction, given: Reals, rows: Indices | None = None) -> Partial:
        boxes = self.boxes if rows is None else self.boxes.select(rows)
        total = reduction.start(boxes, given)
        parts, owner = boxes.tiled()
        numbers_kept = total.sums.shape[1] + total.spectra.shape[1] * total.lengths[owner]
        sizes = _PART_BYTES + total.sums.itemsize * numbers_kept
        tile = (self.layout.shape[0], TILE, TILE)
        tiles = cell_numbers(parts.start, tile, self.layout.shape)
        held = np.maximum(held_bytes(parts.areas, total.lengths[owner]), sizes)
        tasks = list(batches(held, self.layout.allowance, tiles))
        stage = replace(self._stage, name=f"{self._stage.name} wide sources: {reduction.name}")
        task = partial(_take_in_tile, reduction, self.index, self.layout)
        # Results must be added in the order of the tiles, so the driver keeps a round of them.
        task_sizes = np.array([sizes[chosen].sum() for chosen in tasks])
        for numbers in batches(task_sizes, _round_bytes(self._engine.budget)):
            items = [(parts.select(tasks[n]), given[owner[tasks[n]]]) for n in numbers]
            results = self._engine.map(stage, task, items=items, kind=Partial)
            for number, result in zip(numbers, results, strict=True):
                total.absorb(owner[tasks[number]], result)
        return total


def _take_in_tile(
    reduction: Reduction, index: RunIndex, layout: Layout, item: tuple[Boxes, Reals]
) -> Partial:
    return _take(reduction, Cutouts(item[0], index, layout), item[1])


def _measure_in_task(
    measurement: Measurement, index: RunIndex, layout: Layout, holding: Holding | None, boxes: Boxes
) -> Columns:
    if holding is None:
        return measurement(_InTask(Cutouts(boxes, index, layout)))
    margins = holding.margins(boxes.extents) if holding.margins else np.array(layout.halo)
    start = np.maximum(boxes.start - margins, 0)
    stop = np.minimum(boxes.stop + margins, layout.shape)
    sizes, room = (stop - start).prod(axis=1), math.prod(layout.block)
    around = int((stop.max(axis=0) - start.min(axis=0)).prod())
    # A crowd is held as one frame or else read by slabs, since its own frames would overlap.
    is_one = around <= room or _CROWDED * around < sizes.sum()
    found = []
    for rows in [np.arange(boxes.size)] if is_one else batches(sizes, room):
        cutouts = Cutouts(boxes.select(rows), index, layout)
        if min(around, sizes[rows].sum()) <= room:
            cutouts.hold(start[rows], stop[rows], holding.volumes)
        found.append(measurement(_InTask(cutouts)))
    return {name: np.concatenate([some[name] for some in found]) for name in found[0]}


def _round_bytes(budget: Budget) -> int:
    return min(budget.usable // 16, _MOST_ROUND_BYTES)


def measuring_stage(
    name: str, volumes: Sequence[Volume], halo: Shape, budget: Budget, held: int = 0
) -> Stage:
    """Plan a stage whose reductions hold a slab and a pack of these volumes and of the mask."""
    shape = volumes[0].shape

    def need(block: Shape) -> int:
        layout = Layout(shape, block, halo)
        read = layout.largest_read
        slabs = sum(volume.need(read) for volume in volumes) + voxel_bytes(read) + READ_BYTES
        packs = (len(volumes) + 1) * voxel_bytes(block)
        packs += max(volume.need(cell_shape(volume, block)) for volume in volumes)
        sources = one_reduction = drivers_share_of_wide_sources = layout.allowance
        return slabs + packs + sources + one_reduction + drivers_share_of_wide_sources

    held += _round_bytes(budget)
    return budget.stage(
        name,
        shape,
        need,
        align=(1, 1, long_rows(volumes[0])),
        voxels=_BLOCK_VOXELS,
        task_voxels=_TASK_VOXELS,
        held=held,
        scratch_bytes=detection_scratch(shape, budget),
    )


def run_measurement(
    measurement: Measurement,
    boxes: Boxes,
    index: RunIndex,
    halo: Shape,
    stage: Stage,
    engine: Engine,
    channels: Indices,
    holding: Holding | None = None,
) -> Columns:
    """Return the measurement's columns for every source; none, if there is no source.

    Parameters
    ----------
    halo
        Voxels to read around each box, in z, y and x.
    channels
        The length of the spectra that the measurement keeps for each source.
    holding
        For a measurement that reads through `Cutouts.frames`.
    """
    layout = Layout(index.shape, stage.grid.block, halo)
    columns: Columns = {}

    def store(rows: Indices | Labels, found: Columns) -> None:
        for name, values in found.items():
            if name not in columns:
                columns[name] = np.empty((boxes.size, *values.shape[1:]), values.dtype)
            columns[name][rows] = values

    narrow = boxes.fit_a_tile()
    items = _tasks(boxes.select(np.flatnonzero(narrow)), channels[narrow], stage, layout)
    task = partial(_measure_in_task, measurement, index, layout, holding)
    engine.run(stage, task, lambda n, found: store(items[n].label, found), items=items)

    wide = np.flatnonzero(~narrow)
    tiles = boxes.areas[wide] // TILE**2 + 4
    for rows in batches(held_bytes(0, channels[wide]) + _PART_BYTES * tiles, layout.allowance):
        chosen = boxes.select(wide[rows])
        store(wide[rows], measurement(_ByTile(chosen, index, layout, stage, engine)))
    return columns


def _tasks(boxes: Boxes, channels: Indices, stage: Stage, layout: Layout) -> list[Boxes]:
    """Share out neighbouring boxes, as many to a task as its allowance holds."""
    task = cell_numbers(boxes.start, stage.tasks.block, layout.shape)
    block = cell_numbers(boxes.start, layout.block, layout.shape)
    order = np.argsort(task * math.prod(stage.grid.counts) + block, kind="stable")
    sizes = held_bytes(boxes.areas, channels)[order]
    return [boxes.select(order[rows]) for rows in batches(sizes, layout.allowance, task[order])]
