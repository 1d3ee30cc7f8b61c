"""Trimming of blank borders, so that a filter meets the edge of the data, not of the file."""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from chunkfinder.cube.counts import Counts
from chunkfinder.cube.volume import Derived, Volume, Voxels, voxel_bytes
from chunkfinder.engine.blocks import Box, Grid, Shape, triple
from chunkfinder.engine.budget import Budget, Stage
from chunkfinder.engine.engine import Engine

_Bounds = tuple[int, int, int, int]  # y0, x0, y1, x1, ends excluded


class Cropped(Derived):
    """A box of a Volume."""

    def __init__(self, source: Volume, box: Box) -> None:
        super().__init__(source, "crop", box)
        self.shape, self.start = box.shape, box.start

    def read(self, box: Box) -> Voxels:
        return self.source.read(box.shifted(self.start))


class Embedded(Derived):
    """A Volume put back at `box` in a blank cube of this shape."""

    def __init__(self, source: Volume, box: Box, shape: Shape) -> None:
        super().__init__(source, "embed", box, shape)
        self.shape, self.box = shape, box

    def read(self, box: Box) -> Voxels:
        values = np.full(box.shape, np.nan, np.float32)
        inside = box.overlap(self.box)
        if inside.size:
            back = triple(-n for n in self.box.start)
            values[inside.slices_in(box)] = self.source.read(inside.shifted(back))
        return values

    def need(self, block: Shape) -> int:
        return voxel_bytes(block) + self.source.need(triple(map(min, block, self.source.shape)))

    def counts(self) -> Counts | None:
        return self.source.counts()


def occupied_box(volume: Volume, engine: Engine) -> Box:
    """All channels of the least sky box with every non-blank voxel; the cube, if it has none."""
    stage = plan_trim(volume, engine.budget)
    task = partial(_bounds_in, volume)
    found = engine.remember(
        stage.name, volume.key, lambda: _join(engine.map(stage, task, key=volume.key))
    )
    if found is None:
        return Box.of(volume.shape)
    y0, x0, y1, x1 = found
    return Box((0, y0, x0), (volume.shape[0], y1, x1))


def plan_trim(volume: Volume, budget: Budget) -> Stage:
    """The stage of `occupied_box`."""
    return budget.stage(
        "trim",
        volume.shape,
        lambda block: volume.need(block) + math.prod(block) + 16 * block[1] * block[2],
        whole=volume.whole,
        align=volume.align,
    )


def _bounds_in(volume: Volume, batch: Grid) -> _Bounds | None:
    found: list[_Bounds | None] = []
    for box in batch:
        occupied = np.logical_not(np.isnan(volume.read(box)).all(axis=0))
        if occupied.any():
            y = box.start[1] + np.flatnonzero(occupied.any(axis=1))
            x = box.start[2] + np.flatnonzero(occupied.any(axis=0))
            found = [_join([*found, (int(y[0]), int(x[0]), int(y[-1]) + 1, int(x[-1]) + 1)])]
    return _join(found)


def _join(parts: list[_Bounds | None]) -> _Bounds | None:
    if not any(parts):
        return None
    y0, x0, y1, x1 = zip(*filter(None, parts), strict=True)
    return min(y0), min(x0), max(y1), max(x1)
