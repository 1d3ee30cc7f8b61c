"""Sums of unit Gaussian kernels over many points, with a bound on their error.

A Gaussian is the convolution of two narrower ones, and the trapezoid rule gives that integral
almost exactly. So, in up to three dimensions, the points are spread over a grid with one of the
two, and the sum is read off with the other, at a cost linear in the points. A tree takes the
outliers that the grid does not hold, and all the points in more dimensions.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from chunkfinder.detect.scans import Indices
from chunkfinder.engine.blocks import triple
from chunkfinder.engine.jit import kernel
from chunkfinder.measure.cutouts import Reals
from chunkfinder.measure.screening.tree import Tree

GRID_DIMENSIONS = 3
GRID_BYTES = 1 << 25
_SPACING, _WINDOW = 0.64, 16
# The error of the trapezoid rule as a share of the sum, and that of the window for each point.
_RELATIVE_ERROR = 2.01 * GRID_DIMENSIONS * math.exp(-0.5 * (math.pi / _SPACING) ** 2)
_POINT_ERROR = 3 * GRID_DIMENSIONS * math.exp(-((_SPACING * _WINDOW / 2) ** 2))
_TAILS = (0.0, 1e-4, 1e-3, 0.01, 0.03, 0.1, 0.3, 0.5)  # shares of the points left off each face
_FEW = 128  # sums at so few places cost less than sorting the points into a tree


class _Grid(NamedTuple):
    values: Reals  # always of three axes; any that are unused come first, with a length of 1
    corner: Reals
    outliers: Tree | None


class Density:
    """The sum of exp(-d² / 2) over some points (n, dimensions), of which there is at least one."""

    def __init__(self, points: Reals) -> None:
        self._points = points

    def sums(self, at: Reals, tolerance: float) -> tuple[Reals, Reals]:
        """The sums at some places, and bounds on their errors.

        `tolerance` is the relative error to aim for, though the grid's is fixed; 0 is exact.
        """
        if len(at) <= _FEW:
            return Tree.of(self._points, leaf=len(self._points)).sums(at, 0.0)
        if not tolerance or self._points.shape[1] > GRID_DIMENSIONS:
            return self._tree.sums(at, tolerance)
        values, corner, outliers = self._grid
        sums = _visit(values, corner, at, spread=False)
        errors = _RELATIVE_ERROR * sums + _POINT_ERROR * len(self._points)
        if outliers is not None:
            more, more_errors = outliers.sums(at, tolerance)
            sums, errors = sums + more, errors + more_errors
        return sums, errors

    @cached_property
    def _tree(self) -> Tree:
        return Tree.of(self._points)

    @cached_property
    def _grid(self) -> _Grid:
        points = self._points
        for tail in _TAILS:
            low, high = np.quantile(points, [tail, 1 - tail], axis=0)
            shape = np.ceil((high - low) / _SPACING) + _WINDOW + 1
            if 8 * shape.prod() <= GRID_BYTES:
                break
        inside = ((points >= low) & (points <= high)).all(axis=1)
        values = np.zeros([1] * (GRID_DIMENSIONS - len(shape)) + [int(n) for n in shape])
        corner = low - _SPACING * _WINDOW / 2
        _visit(values, corner, points[inside], spread=True)
        return _Grid(values, corner, None if inside.all() else Tree.of(points[~inside]))


def _visit(values: Reals, corner: Reals, points: Reals, spread: bool) -> Reals:
    """Add the points to the grid, or else read the sums at them."""
    cells = np.zeros((len(points), GRID_DIMENSIONS))
    cells[:, -len(corner) :] = (points - corner) / _SPACING
    last = np.maximum(np.array(values.shape) - _WINDOW, 0)
    firsts = np.clip(np.floor(cells) + 1 - _WINDOW // 2, 0, last).astype(np.int64)
    # Neighbours share most of their windows, which then stay in the processor's cache.
    order = np.argsort(np.ravel_multi_index(tuple(firsts.T), values.shape), kind="stable")
    sums, weights = np.zeros(len(points)), np.zeros((GRID_DIMENSIONS + 1, _WINDOW))
    shape = triple(values.shape)
    _visit_windows(values.reshape(-1), *shape, cells, firsts, order, spread, weights, sums)
    return np.asarray(sums * (_SPACING * math.sqrt(2 / math.pi)) ** len(corner))


@kernel
def _visit_windows(
    values: Reals,
    depth: int,
    height: int,
    width: int,
    cells: Reals,
    firsts: Indices,
    order: Indices,
    spread: bool,
    weights: Reals,
    sums: Reals,
) -> None:
    """The last row of `weights` is workspace."""
    for i in order:
        for k in range(_WINDOW):
            for axis in range(3):
                distance = _SPACING * (firsts[i, axis] + k - cells[i, axis])
                weights[axis, k] = math.exp(-distance * distance)
            weights[3, k] = 0.0
        for z in range(_WINDOW if depth > 1 else 1):
            for y in range(_WINDOW if height > 1 else 1):
                weight = weights[0, z] * weights[1, y]
                # Unsigned, so that the loops below have no test for wrapping, and vectorise.
                row = np.uint64(((firsts[i, 0] + z) * height + firsts[i, 1] + y) * width)
                row += np.uint64(firsts[i, 2])
                if spread:
                    for x in range(_WINDOW):
                        values[row + np.uint64(x)] += weight * weights[2, x]
                else:
                    for x in range(_WINDOW):
                        weights[3, x] += weight * values[row + np.uint64(x)]
        for x in range(_WINDOW):
            sums[i] += weights[3, x] * weights[2, x]
