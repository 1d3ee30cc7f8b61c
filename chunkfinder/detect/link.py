"""Linking runs into objects, row against row, with union-find.

This is Lutz's (1980) one-pass linking of each row to the one before, widened to every row and
channel within reach. Two pointers sweep the sorted runs once for each offset, so the cost is
linear in the runs, and objects are never compared in pairs.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from chunkfinder.detect.reach import Reach, halo_of
from chunkfinder.detect.scans import LENGTH, Indices, Runs, X, Y, Z
from chunkfinder.engine.blocks import Shape
from chunkfinder.engine.jit import inner, kernel


@dataclass(frozen=True)
class Linker:
    """`close` links any two marked voxels of a cube; `pieces` links only seeds."""

    shape: Shape
    close: Reach
    pieces: Reach

    @cached_property
    def halo(self) -> Shape:
        return halo_of(self.close, self.pieces)

    @property
    def splits_runs(self) -> bool:
        """Whether neighbours along x may lie in different objects, so that runs are one voxel."""
        return bool(self.close[0, 0] < 1)

    def positions(self, runs: Runs) -> Indices:
        """Each run's first voxel, numbered with a margin so that no link wraps round a row."""
        rows, columns = self._padded
        positions = runs[:, Z].astype(np.int64)
        positions *= rows
        positions += runs[:, Y]
        positions *= columns
        positions += runs[:, X]
        return positions

    def link(self, runs: Runs, seeds: NDArray[np.bool_], parents: Indices | None = None) -> Indices:
        """For each of the sorted runs, the index of the first run of its object.

        `parents`, if given, is such an array for the links known already, and is updated.
        """
        everything = np.arange(len(runs))
        parents = everything.copy() if parents is None else parents
        first = self.positions(runs)
        last = first + runs[:, LENGTH]
        last -= 1
        _sweep(first, last, everything, self._close_steps, parents)
        if len(self._piece_steps):
            members = np.flatnonzero(seeds)
            _sweep(first[members], last[members], members, self._piece_steps, parents)
        return parents

    @property
    def _padded(self) -> tuple[int, int]:
        return self.shape[Y] + self.halo[Y], self.shape[X] + self.halo[X]

    @cached_property
    def _close_steps(self) -> Indices:
        return self._steps(self.close)

    @cached_property
    def _piece_steps(self) -> Indices:
        steps, close = self._steps(self.pieces), self._close_steps
        known = dict(close[np.isin(close[:, 0], steps[:, 0])].tolist())
        return steps[[known.get(shift, -1) < width for shift, width in steps.tolist()]]

    def _steps(self, reach: Reach) -> Indices:
        """For each earlier row within reach, how far back it lies and the reach along x there."""
        rows, columns = self._padded
        dz, dy = np.ogrid[: reach.shape[0], 1 - reach.shape[1] : reach.shape[1]]
        shifts, widths = (dz * rows + dy) * columns, reach[dz, np.abs(dy)]
        used = (widths >= 0) & ((dz > 0) | (dy >= 0))
        return np.column_stack([shifts[used], widths[used]]).astype(np.int64)


@kernel
def _sweep(
    first: Indices, last: Indices, members: Indices, steps: Indices, parents: Indices
) -> None:
    objects = 0
    for i in range(len(parents)):
        objects += parents[i] == i
    for step in range(len(steps)):
        if objects <= 1:  # as soon happens with a reach as large as the cube
            break
        shift, width = steps[step, 0], steps[step, 1]
        start = j = 0
        for i in range(len(first)):
            low, high = first[i] - shift - width, last[i] - shift + width
            while last[start] < low:
                start += 1
            # The runs that the last one reached are joined already, so one of them will do.
            j = max(start, j - 1)
            while j < i and first[j] <= high:
                a, b = _root(parents, members[i]), _root(parents, members[j])
                parents[max(a, b)] = min(a, b)
                objects -= a != b
                j += 1
    # A parent always comes before its child, so one pass leaves each pointing at its root.
    for i in range(len(parents)):
        parents[i] = parents[parents[i]]


@inner
def _root(parents: Indices, i: int) -> int:
    while parents[i] != i:
        parents[i] = parents[parents[i]]
        i = parents[i]
    return i
