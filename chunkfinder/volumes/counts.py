"""The coarse histogram of float32 voxels, which a store keeps beside them.

A float's bits map to a 32-bit key with the same order. The top 16 bits are its bin. Within a bin
values are evenly spaced, so integer sums of the low 16 bits give the mean and the standard
deviation exactly, in whatever order the blocks are added.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from chunkfinder.engine.jit import inner, kernel

BINS = 1 << 16
TALLY_BYTES = 8 << 20
# The bins outside these hold infinities and NaNs.
_FIRST_BIN, _END_BIN = 0x0080, 0xFF80
# A count shares a word with the sum of the low bits, and has 24 bits of it.
_COUNT_SHIFT = 40
_MOST_VOXELS = (1 << 24) - 1
_LOW, _HIGH = (0, 1) if np.little_endian else (1, 0)  # where a float's halves lie
_SMALLEST_EXPONENT = 149  # every float32 is a whole multiple of 2**-149


def counts_bytes(voxels: int) -> int:
    """Return the most that the saved Counts of so many voxels can take."""
    bin_number, sums = 2, 4 * 8
    return (bin_number + sums) * min(voxels, BINS)


def to_keys(values: NDArray[np.float32]) -> NDArray[np.uint32]:
    """Return integers that sort as these floats do. `to_values` is the inverse."""
    bits = values.view(np.uint32)
    return np.where(bits >> 31, ~bits, bits | np.uint32(1 << 31))


def to_values(keys: NDArray[np.integer]) -> NDArray[np.float32]:
    words = keys.astype(np.uint32)
    return np.where(words >> 31, words & np.uint32((1 << 31) - 1), ~words).view(np.float32)


def bit_prefixes(bins: NDArray[np.integer]) -> NDArray[np.int64]:
    """The top 16 bits of the floats in these bins."""
    wide = bins.astype(np.int64)
    return np.where(wide >= 0x8000, wide - 0x8000, 0xFFFF - wide)


class Counts(NamedTuple):
    """The occupied bins, ascending, and four integers for each.

    The rows of `sums` are the number of voxels, the sum of their low 16 bits, and the sum of
    the squares of those in two parts: a multiple of 2**32, and the rest.
    """

    bins: NDArray[np.uint16]
    sums: NDArray[np.int64]

    @property
    def voxels(self) -> NDArray[np.int64]:
        """The number of voxels in each bin."""
        return np.asarray(self.sums[0])

    @property
    def total(self) -> int:
        return int(self.voxels.sum())

    @property
    def lowest(self) -> NDArray[np.float32]:
        """The least value that each bin can hold."""
        return to_values(self.bins.astype(np.int64) << 16)

    @property
    def highest(self) -> NDArray[np.float32]:
        return to_values((self.bins.astype(np.int64) << 16) + 0xFFFF)

    @property
    def zeros(self) -> int:
        """The number of voxels that are zero, or within 1e-40 of it."""
        return int(self.voxels[(self.bins == 0x7FFF) | (self.bins == 0x8000)].sum())

    def moments(self) -> tuple[float, float]:
        """The mean and the standard deviation, from exact sums."""
        n = self.total
        if not n:
            return math.nan, math.nan
        first = second = 0
        for prefix, count, low, high_squares, low_squares in zip(
            bit_prefixes(self.bins).tolist(), *self.sums.tolist(), strict=True
        ):
            exponent = (prefix >> 7) & 0xFF
            base = ((prefix & 0x7F) | (0x80 if exponent else 0)) << 16
            shift = max(exponent - 1, 0)
            first += (-1 if prefix >> 15 else 1) * (count * base + low) << shift
            squares = (high_squares << 32) + low_squares
            second += (count * base * base + 2 * base * low + squares) << (2 * shift)
        unit = n << _SMALLEST_EXPONENT
        return first / unit, math.sqrt((n * second - first * first) / (unit * unit))


class Tally:
    """Adds up Counts from blocks of voxels, or from other Counts."""

    def __init__(self) -> None:
        self._sums = np.zeros((4, BINS), np.int64)
        self._packed = np.zeros((BINS, 2), np.uint64)
        self._unflushed = 0

    def add_voxels(self, voxels: NDArray[np.float32]) -> None:
        bits = np.ascontiguousarray(voxels).reshape(-1).view(np.uint32)
        for start in range(0, bits.size, _MOST_VOXELS):
            piece = bits[start : start + _MOST_VOXELS]
            if self._unflushed + piece.size > _MOST_VOXELS:
                self._flush()
            _count(piece, self._packed)
            self._unflushed += piece.size

    def add(self, counts: Counts) -> None:
        self._sums[:, counts.bins] += counts.sums

    def counts(self) -> Counts:
        self._flush()
        bins = _FIRST_BIN + np.flatnonzero(self._sums[0, _FIRST_BIN:_END_BIN])
        return Counts(bins.astype(np.uint16), np.ascontiguousarray(self._sums[:, bins]))

    def _flush(self) -> None:
        if not self._unflushed:
            return
        prefixes = np.flatnonzero(self._packed[:, 0])
        first, squares = self._packed[prefixes].T
        parts = first >> _COUNT_SHIFT, first % (1 << _COUNT_SHIFT), *np.divmod(squares, 1 << 32)
        bins = np.where(prefixes >= 0x8000, 0xFFFF - prefixes, prefixes + 0x8000)
        self._sums[:, bins] += np.array(parts, np.int64)
        self._packed[prefixes] = 0
        self._unflushed = 0


@kernel
def _count(bits: NDArray[np.uint32], packed: NDArray[np.uint64]) -> None:
    # Loading the halves apart, two voxels at a time, saves a quarter of the time.
    halves = bits.view(np.uint16)
    for i in range(bits.size // 2):
        _add(packed, halves[4 * i + _HIGH], halves[4 * i + _LOW])
        _add(packed, halves[4 * i + 2 + _HIGH], halves[4 * i + 2 + _LOW])
    if bits.size % 2:
        _add(packed, halves[_HIGH - 2], halves[_LOW - 2])


@inner
def _add(packed: NDArray[np.uint64], prefix: np.uint16, low: np.uint16) -> None:
    packed[prefix, 0] += np.uint64(low) + np.uint64(1 << _COUNT_SHIFT)
    packed[prefix, 1] += np.uint64(low) * np.uint64(low)
