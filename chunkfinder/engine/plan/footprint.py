"""The boxes that a stage reads, in a form that can be counted without listing them."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

from chunkfinder.engine.blocks import Axes, Box, Grid, Shape

Spans = list[tuple[int, int]]  # along one axis, the start and stop of each


class Footprint(NamedTuple):
    """A box for every choice of one span along each axis. Unlike a grid's, they may overlap."""

    z: Spans
    y: Spans
    x: Spans

    @staticmethod
    def of(grid: Grid) -> Footprint:
        axes = zip(*grid.box, grid.block, strict=True)
        return Footprint(
            *([(n, min(n + step, b)) for n in range(a, b, step)] for a, b, step in axes)
        )

    @staticmethod
    def tiling(shape: Shape, block: Shape) -> Footprint:
        """The blocks of a whole cube."""
        return Footprint.of(Grid(Box.of(shape), block))

    @property
    def size(self) -> int:
        """The voxels of all the boxes, counted as often as they are covered."""
        return math.prod(sum(stop - start for start, stop in spans) for spans in self)

    def padded(self, halo: Shape, cube: Shape) -> Footprint:
        """Each box with a halo on every face, cut to the cube."""
        return self._moved(lambda axis, a, b: (a - halo[axis], b + halo[axis]), cube)

    def spanning(self, axes: Axes, cube: Shape) -> Footprint:
        """Each box stretched across the whole cube along the chosen axes."""
        return self._moved(lambda axis, a, b: (0, cube[axis]) if axes[axis] else (a, b), cube)

    def shifted(self, offset: Shape, cube: Shape) -> Footprint:
        """Each box moved, and cut to the cube."""
        return self._moved(lambda axis, a, b: (a + offset[axis], b + offset[axis]), cube)

    def unbinned(self, binning: Shape, cube: Shape) -> Footprint:
        """The voxels of the cube that lie in each box of its bins."""
        return self._moved(lambda axis, a, b: (a * binning[axis], b * binning[axis]), cube)

    def in_chunks(self, chunk: Shape, cube: Shape) -> Footprint:
        """Each box widened to the chunks that it touches."""
        return self._moved(lambda axis, a, b: (a - a % chunk[axis], b + -b % chunk[axis]), cube)

    def _moved(self, move: Callable[[int, int, int], tuple[int, int]], cube: Shape) -> Footprint:
        def along(axis: int) -> Spans:
            moved = (move(axis, *span) for span in self[axis])
            return [(max(a, 0), min(b, cube[axis])) for a, b in moved if b > 0 and a < cube[axis]]

        return self._replace(z=along(0), y=along(1), x=along(2))


class ExactFootprint(Footprint):
    """Counts the voxels that tasks ask for, without the rest of the chunks that hold them."""

    def in_chunks(self, chunk: Shape, cube: Shape) -> Footprint:
        return self
