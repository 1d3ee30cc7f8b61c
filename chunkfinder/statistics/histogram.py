"""Order statistics from a histogram whose entries are ranges of values, or single values.

Each function either brackets its answer or names the bins that must be split into single values
to pin it down. Deviations are rounded to float32, as numpy rounds them.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from chunkfinder.engine.jit import kernel
from chunkfinder.volumes.counts import BINS, Counts, bit_prefixes, to_keys, to_values

Values = NDArray[np.float32]
Bins = NDArray[np.int64]


class Histogram(NamedTuple):
    """Occupied entries in ascending order, each with its least and greatest possible value."""

    low: Values
    high: Values
    voxels: NDArray[np.int64]

    @staticmethod
    def of(counts: Counts) -> Histogram:
        return Histogram(counts.lowest, counts.highest, counts.voxels)

    def bins(self, which: NDArray[np.bool_] | NDArray[np.int64]) -> Bins:
        """The coarse bins that these entries lie in."""
        return (to_keys(self.low[which]) >> 16).astype(np.int64)

    def split(self, bins: Bins, fine: NDArray[np.integer]) -> Histogram:
        """Replace whole bins by their single values; `fine` has a row of counts for each bin."""
        row, column = np.nonzero(fine)
        values = to_values((bins[row] << 16) + column)
        kept = ~np.isin(to_keys(self.low) >> 16, bins)
        low = np.concatenate([self.low[kept], values])
        order = np.argsort(to_keys(low), kind="stable")
        high = np.concatenate([self.high[kept], values])
        voxels = np.concatenate([self.voxels[kept], fine[row, column].astype(np.int64)])
        return Histogram(low[order], high[order], voxels[order])


class Bracket(NamedTuple):
    """Bounds on a statistic, and the bins that leave it open, those that matter most first."""

    low: float
    high: float
    open_bins: Bins


def bracket_median(histogram: Histogram) -> Bracket:
    """Bracket the median between the bounds of the entries that hold the central voxels."""
    central = _central(histogram.voxels)
    wide = central[histogram.low[central] != histogram.high[central]]
    return Bracket(
        _mean(histogram.low[central]), _mean(histogram.high[central]), histogram.bins(wide)
    )


def bracket_deviation(histogram: Histogram, median: Bracket) -> Bracket:
    """Bracket the median of |value - median|."""
    with np.errstate(over="ignore"):
        below = histogram.low - np.float32(median.high)
        above = histogram.high - np.float32(median.low)
    least = np.maximum(np.maximum(below, -above), 0)
    most = np.maximum(np.abs(below), np.abs(above))
    lower, upper = _central_values(least, histogram.voxels), _central_values(most, histogram.voxels)
    # The two central values are bracketed apart, as a gap between them may hold many entries.
    straddles = ((most[:, None] >= lower) & (least[:, None] <= upper)).any(axis=1)
    wide = np.flatnonzero(straddles & (least != most) & (histogram.low != histogram.high))
    widest_first = wide[np.argsort(histogram.low[wide] - histogram.high[wide], kind="stable")]
    return Bracket(_mean(lower), _mean(upper), histogram.bins(widest_first))


def _central(voxels: NDArray[np.int64]) -> NDArray[np.int64]:
    """The entries that hold the two central voxels, which are one voxel if the count is odd."""
    ends = np.cumsum(voxels)
    return np.searchsorted(ends, [(ends[-1] - 1) // 2, ends[-1] // 2], side="right")


def _central_values(values: Values, voxels: NDArray[np.int64]) -> Values:
    order = np.argsort(values, kind="stable")
    return values[order[_central(voxels[order])]]


def _mean(pair: Values) -> float:
    with np.errstate(over="ignore"):
        return float(pair[0] if pair[0] == pair[1] else pair.mean())


def central_values(histogram: Histogram) -> Values:
    """Return the two central voxels, once `bracket_median` leaves no bin open."""
    return histogram.low[_central(histogram.voxels)]


class FineTally:
    """Counts each single value within some coarse bins, for `Histogram.split`."""

    def __init__(self, bins: Bins, most_voxels: int) -> None:
        self._bins, self._rows = bins, np.full(BINS, -1, np.int8)
        self._rows[bit_prefixes(bins)] = np.arange(len(bins))
        self._fine = np.zeros((len(bins), BINS), np.int32 if most_voxels < 1 << 31 else np.int64)

    def add_voxels(self, voxels: Values) -> None:
        _count_low_bits(voxels.reshape(-1).view(np.uint32), self._rows, self._fine)

    def counts(self) -> NDArray[np.integer]:
        """Return a row of counts for each bin, in ascending order of value. Call this once."""
        negative = self._bins < BINS // 2  # the low bits of negative floats run the other way
        self._fine[negative] = self._fine[negative, ::-1]
        return self._fine


def narrowed(counts: NDArray[np.integer]) -> NDArray[np.integer]:
    """Return counts in the smallest type that holds them."""
    return counts.astype(np.min_scalar_type(counts.max(initial=0)))


@kernel
def _count_low_bits(
    bits: NDArray[np.uint32], rows: NDArray[np.int8], fine: NDArray[np.integer]
) -> None:
    for i in range(bits.size):
        word = np.uint64(bits[i])
        row = rows[word >> np.uint64(16)]
        if row >= 0:
            fine[np.uint64(row), word & np.uint64(0xFFFF)] += 1
