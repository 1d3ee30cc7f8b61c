"""Order statistics from a histogram whose cells are ranges of values, or single values.

Each function either brackets its answer or names the cells that must be split into single values
to pin it down. Deviations are rounded to float32, as numpy rounds them.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from chunkfinder.cube.counts import Counts, to_keys, to_values

Values = NDArray[np.float32]
Bins = NDArray[np.int64]


class Cells(NamedTuple):
    """Occupied cells in ascending order, each with its least and greatest possible value."""

    low: Values
    high: Values
    voxels: NDArray[np.int64]

    @staticmethod
    def of(counts: Counts) -> Cells:
        return Cells(counts.lowest, counts.highest, counts.voxels)

    def bins(self, which: NDArray[np.bool_] | NDArray[np.int64]) -> Bins:
        """The coarse bins that these cells lie in."""
        return (to_keys(self.low[which]) >> 16).astype(np.int64)

    def split(self, bins: Bins, fine: NDArray[np.int64]) -> Cells:
        """Replace whole bins by their single values; `fine` has a row of counts for each bin."""
        row, column = np.nonzero(fine)
        values = to_values((bins[row] << 16) + column)
        kept = ~np.isin(to_keys(self.low) >> 16, bins)
        low = np.concatenate([self.low[kept], values])
        order = np.argsort(to_keys(low), kind="stable")
        high = np.concatenate([self.high[kept], values])
        voxels = np.concatenate([self.voxels[kept], fine[row, column]])
        return Cells(low[order], high[order], voxels[order])


class Bracket(NamedTuple):
    """Bounds on a statistic, and the bins that leave it open, those that matter most first."""

    low: float
    high: float
    open_bins: Bins


def bracket_median(cells: Cells) -> Bracket:
    central = _central(cells.voxels)
    wide = central[cells.low[central] != cells.high[central]]
    return Bracket(_mean(cells.low[central]), _mean(cells.high[central]), cells.bins(wide))


def bracket_deviation(cells: Cells, median: Bracket) -> Bracket:
    """Bracket the median of |value - median|."""
    with np.errstate(over="ignore"):
        below = cells.low - np.float32(median.high)
        above = cells.high - np.float32(median.low)
    least = np.maximum(np.maximum(below, -above), 0)
    most = np.maximum(np.abs(below), np.abs(above))
    lower, upper = _central_values(least, cells.voxels), _central_values(most, cells.voxels)
    # The two central values are bracketed apart, as a gap between them may hold many cells.
    straddles = ((most[:, None] >= lower) & (least[:, None] <= upper)).any(axis=1)
    wide = np.flatnonzero(straddles & (least != most) & (cells.low != cells.high))
    widest_first = wide[np.argsort(cells.low[wide] - cells.high[wide], kind="stable")]
    return Bracket(_mean(lower), _mean(upper), cells.bins(widest_first))


def _central(voxels: NDArray[np.int64]) -> NDArray[np.int64]:
    """The cells that hold the two central voxels, which are one voxel if the count is odd."""
    ends = np.cumsum(voxels)
    return np.searchsorted(ends, [(ends[-1] - 1) // 2, ends[-1] // 2], side="right")


def _central_values(values: Values, voxels: NDArray[np.int64]) -> Values:
    order = np.argsort(values, kind="stable")
    return values[order[_central(voxels[order])]]


def _mean(pair: Values) -> float:
    with np.errstate(over="ignore"):
        return float(pair[0] if pair[0] == pair[1] else pair.mean())
