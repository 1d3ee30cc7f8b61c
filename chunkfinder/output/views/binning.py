"""Maps whose cells are squares of sky pixels, so that their size does not grow with the cube."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from chunkfinder.detect.scans import LENGTH, Sources, X, Y, Z
from chunkfinder.engine.blocks import Box
from chunkfinder.output.footprints import labelled_pieces

Plane = NDArray[np.float64]
MapSlices = tuple[slice, slice]


class Frame(NamedTuple):
    """The sky pixels of a box, in cells counted from the region's first pixel."""

    box: Box
    binning: int

    @staticmethod
    def around(box: Box, most_cells: int) -> Frame:
        return Frame(box, -(-max(box.shape[1:]) // most_cells))

    @property
    def corner(self) -> tuple[int, int]:
        """The y and x of the first cell."""
        return self.box.start[1] // self.binning, self.box.start[2] // self.binning

    @property
    def shape(self) -> tuple[int, int]:
        rows, columns = self.cells_of(self.box)
        return rows.stop, columns.stop

    @property
    def extent(self) -> tuple[float, float, float, float]:
        """The left, right, bottom and top edges of the cells, in pixels."""
        (y, x), (ny, nx), size = self.corner, self.shape, self.binning
        return x * size - 0.5, (x + nx) * size - 0.5, y * size - 0.5, (y + ny) * size - 0.5

    def cells_of(self, box: Box) -> MapSlices:
        rows, columns = (
            slice(box.start[axis] // self.binning - n, -(-box.stop[axis] // self.binning) - n)
            for axis, n in zip((1, 2), self.corner, strict=True)
        )
        return rows, columns

    def add_up(self, plane: NDArray[Any], box: Box) -> Plane:
        """Sum a plane that holds `box` into the cells that `cells_of` gives."""
        for axis in (0, 1):
            plane = np.add.reduceat(plane, self._cuts(box, axis + 1), axis=axis, dtype=np.float64)
        return plane

    def pixel_counts(self) -> Plane:
        """The number of pixels in each cell. Those on the edges may have fewer."""
        rows, columns = (
            np.diff(self._cuts(self.box, axis), append=self.box.shape[axis]) for axis in (1, 2)
        )
        return np.outer(rows, columns).astype(np.float64)

    def _cuts(self, box: Box, axis: int) -> NDArray[np.int64]:
        cuts = np.arange(-(box.start[axis] % self.binning), box.shape[axis], self.binning)
        return np.maximum(cuts, 0)


def spread_voxels(sources: Sources, frame: Frame, values: Plane, widths: Plane) -> Plane:
    """Sum, in each cell, its source's value times its channel's width for every voxel.

    No voxel is read. Each run steps a row up where it starts and down where it stops, and a
    running sum along the row fills in between. The frame must hold all the sources.
    """
    (ny, nx), (y0, x0), size = frame.shape, frame.corner, frame.binning
    steps = np.zeros(ny * (nx + 2))
    for runs, labels in labelled_pieces(sources):
        weights = values[labels] * widths[runs[:, Z]]
        row = (runs[:, Y].astype(np.int64) // size - y0) * (nx + 2) - x0
        for x, weight in ((runs[:, X], weights), (runs[:, X] + runs[:, LENGTH], -weights)):
            cell, before = np.divmod(x, size)
            np.add.at(steps, row + cell, weight * (size - before))
            np.add.at(steps, row + cell + 1, weight * before)
    return np.cumsum(steps.reshape(ny, nx + 2), axis=1)[:, :nx]
