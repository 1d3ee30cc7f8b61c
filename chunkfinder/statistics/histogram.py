"""Order statistics from a histogram whose entries are ranges of values, or single values.

Each function either brackets its answer or names the bins that must be split into single values
to pin it down. Deviations are rounded to float32, as numpy rounds them.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros
from numpy.typing import NDArray

from chunkfinder.engine.jit import kernel
from chunkfinder.volumes.counts import BINS, Counts, bit_prefixes, to_keys, to_values

Values = NDArray[np.float32]
Bins = NDArray[np.int64]

_GROUP, _PIECE = 1 << 12, 1 << 16  # voxels that are compared at once, and picked from at once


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
        self._limits = limits_of(_three_spans(bins))
        self._fine = np.zeros((len(bins), BINS), np.int32 if most_voxels < 1 << 31 else np.int64)

    def add_voxels(self, voxels: Values) -> None:
        _count_low_bits(voxels.reshape(-1), self._limits, self._rows, self._fine)

    def counts(self) -> NDArray[np.integer]:
        """Return a row of counts for each bin, in ascending order of value. Call this once."""
        negative = self._bins < BINS // 2  # the low bits of negative floats run the other way
        self._fine[negative] = self._fine[negative, ::-1]
        return self._fine


def narrowed(counts: NDArray[np.integer]) -> NDArray[np.integer]:
    """Return counts in the smallest type that holds them."""
    return counts.astype(np.min_scalar_type(counts.max(initial=0)))


def limits_of(spans: Bins) -> Values:
    """Return the least and the greatest value of each span: a row of its first and its last bin."""
    keys = ((spans << 16) + (0, 0xFFFF)).reshape(-1)
    return to_values(np.clip(keys, *to_keys(np.array([-np.inf, np.inf], np.float32))))


def _three_spans(bins: Bins) -> Bins:
    """Return three spans that hold these bins, and as few others as may be."""
    ordered = np.sort(np.resize(bins, len(bins) + 3))  # repeats, as there may be fewer than three
    cuts = np.sort(np.argsort(np.diff(ordered))[-2:])
    return np.column_stack([ordered[[0, *(cuts + 1)]], ordered[[*cuts, -1]]])


@kernel
def _count_low_bits(
    values: Values, limits: Values, rows: NDArray[np.int8], fine: NDArray[np.integer]
) -> None:
    # With the few that may count picked out first, many misses of the cache are served at once.
    picked = np.empty(min(values.size, _PIECE), np.float32)
    bits = picked.view(np.uint32)
    for start in range(0, values.size, _PIECE):
        for i in range(pick(values[start : start + _PIECE], limits, picked)):
            word = np.uint64(bits[i])
            row = rows[word >> np.uint64(16)]
            if row >= 0:
                fine[np.uint64(row), word & np.uint64(0xFFFF)] += 1


@kernel
def pick(values: Values, limits: Values, picked: Values) -> int:
    """Copy the values within three `limits_of` bins, and count them; -1 if they may not fit.

    A few in a hundred pass, so a branch for each value would often be guessed wrongly. They are
    compared as vectors instead, and found as the bits of a word.
    """
    a, b, c, d, e, f = limits[0], limits[1], limits[2], limits[3], limits[4], limits[5]
    passed = np.zeros(_GROUP, np.uint8)
    words, count = passed.view(np.uint64), np.uint64(0)
    for start in range(0, values.size, _GROUP):
        group = values[start : start + _GROUP]
        if count + np.uint64(group.size) > picked.size:
            return -1
        for at in range(group.size):
            v = group[at]
            passed[at] = ((v >= a) & (v <= b)) | ((v >= c) & (v <= d)) | ((v >= e) & (v <= f))
        passed[group.size :] = 0
        for n in range(_GROUP // 64):
            # Bit j of byte i stands for value 8 j + i of these 64.
            bits = np.uint64(0)
            for j in range(8):
                bits |= words[8 * n + j] << np.uint64(j)
            while bits:
                bit = np.uint64(trailing_zeros(bits))
                place = (bit >> np.uint64(3)) + (bit & np.uint64(7)) * np.uint64(8)
                picked[count] = group[np.uint64(64 * n) + place]
                count += np.uint64(1)
                bits &= bits - np.uint64(1)
    return int(np.int64(count))
