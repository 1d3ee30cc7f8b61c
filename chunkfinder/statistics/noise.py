"""SoFiA's noise estimators, for a list of values that may be too long to hold.

The noise is taken about zero. A list is visited from its end; `mad` and `gauss` leave out its
first value, and a one-sided `mad` stops once it has as many matches as half the list.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from chunkfinder.engine.jit import kernel
from chunkfinder.statistics.histogram import FineTally, Histogram, bracket_median, central_values
from chunkfinder.statistics.selection import median
from chunkfinder.volumes.counts import TALLY_BYTES, Tally

Statistic = Literal["mad", "std", "gauss"]
FluxRange = Literal["negative", "positive", "full"]
Floats = NDArray[np.float32]
Doubles = NDArray[np.float64]
BinCounts = NDArray[np.int64]

MAD_TO_STD = 1.482602218505602
_BINS = 101
_HELD = 1 << 21  # a longer list is counted, not held, to find its median
RANGES = {"negative": (-np.inf, 0.0), "positive": (0.0, np.inf), "full": (-np.inf, np.inf)}


def list_noise(
    pieces: Callable[[], Iterable[Floats]],
    length: int,
    statistic: Statistic,
    flux_range: FluxRange,
    *,
    holds_first: bool = True,
    extremes: tuple[float, float] | None = None,
) -> float:
    """The noise of a list of `length` values, blanks included; NaN if it has none to go by.

    `pieces()` yields the list in parts, the last part first, and may be called up to three times.
    For a sample of a longer list, say whether it `holds_first` value, and give that list's
    `extremes`.
    """

    def visited(kept: FluxRange, most: int) -> Iterator[Floats]:
        left = length - (holds_first and statistic != "std")
        for piece in pieces():
            matches = np.empty(piece.size, np.float32)
            count = _visit(piece.ravel()[max(piece.size - left, 0) :], *RANGES[kept], matches)
            yield matches[: min(count, most)]
            left, most = left - piece.size, most - count
            if most <= 0:
                return

    if statistic == "mad":
        most = length if flux_range == "full" else length // 2
        return MAD_TO_STD * _median_magnitude(
            lambda: visited(flux_range, most), length, upper=False
        )
    if statistic == "std":
        # The running total crosses the parts, so how the list is cut changes no bit.
        total, count = 0.0, 0
        for part in visited(flux_range, length):
            total, count = _add_squares(part, total), count + part.size
        return float(np.sqrt(total / count)) if count else np.nan

    def histogram(low: Doubles, high: Doubles, counts: BinCounts) -> None:
        for part in visited("full", length):
            _count_bins(part[None], low, high, counts)

    lowest, highest = extremes or joint_extremes(pieces())
    return float(_fit_gaussian(histogram, np.array([lowest]), np.array([highest]), flux_range)[0])


def list_workspace(piece: int, length: int) -> int:
    """Bytes that `list_noise` or `list_spread` needs beside a part of `piece` values."""
    matches_and_magnitudes = 8 * piece
    whole_list, piece_and_tallies = 4 * length, 4 * piece + 2 * TALLY_BYTES
    return matches_and_magnitudes + (whole_list if length <= _HELD else piece_and_tallies)


def joint_extremes(pieces: Iterable[Floats]) -> tuple[float, float]:
    """The least and the greatest value of all `pieces`; NaN if all are blank."""
    ends = np.array([[np.fmin.reduce(p, axis=None), np.fmax.reduce(p, axis=None)] for p in pieces])
    return float(np.fmin.reduce(ends[:, 0])), float(np.fmax.reduce(ends[:, 1]))


def list_spread(pieces: Callable[[], Iterable[Floats]], length: int) -> float:
    """The noise of a list, from the upper median of its non-blank |values|; NaN if it has none."""
    if length <= _HELD:
        parts = [piece.ravel() for piece in pieces()]
        whole = parts[0] if len(parts) == 1 else np.concatenate(parts)
        return spread_of(whole, np.empty_like(whole))
    return MAD_TO_STD * _median_magnitude(pieces, length, upper=True)


@kernel
def spread_of(values: Floats, magnitudes: Floats) -> float:
    """`list_spread` for a list in memory. `magnitudes` is workspace of the same size."""
    count = np.int32(0)
    for i in range(values.size):
        magnitudes[i] = abs(values[i])
        count = np.int32(count + (values[i] == values[i]))
    # An odd count asks for the value of rank count // 2 alone, not a mean of two.
    return MAD_TO_STD * median(magnitudes, np.int64(count | 1)) if count else np.nan


def gaussian_widths(rows: Floats, flux_range: FluxRange) -> Doubles:
    """The `gauss` noise of the non-blank values in each row. Alters the rows."""
    lowest, highest = (end.reduce(rows, axis=1).astype(np.float64) for end in (np.fmin, np.fmax))
    rows[np.arange(len(rows)), (rows == rows).argmax(axis=1)] = np.nan
    return _fit_gaussian(partial(_count_bins, rows), lowest, highest, flux_range)


def _median_magnitude(parts: Callable[[], Iterable[Floats]], most: int, upper: bool) -> float:
    """The exact median of |v| over at most `most` values; `upper` takes no mean of two."""
    if most <= _HELD and not upper:
        held, count = np.empty(most, np.float32), 0
        for part in parts():
            np.abs(part, out=held[count : count + part.size])
            count += part.size
        if not count:
            return np.nan
        held[:count].partition(count // 2)
        above = float(held[count // 2])
        return above if count % 2 else (float(held[: count // 2].max()) + above) / 2

    coarse = Tally()
    for part in parts():
        coarse.add_voxels(np.abs(part))
    histogram = Histogram.of(coarse.counts())
    if not histogram.voxels.size:
        return np.nan
    bins = np.unique(bracket_median(histogram).open_bins)
    fine = FineTally(bins, most)
    for part in parts():
        fine.add_voxels(np.abs(part))
    below, above = central_values(histogram.split(bins, fine.counts())).tolist()
    return float(above if upper else (below + above) / 2)


def _fit_gaussian(
    histogram: Callable[[Doubles, Doubles, BinCounts], None],
    lowest: Doubles,
    highest: Doubles,
    flux_range: FluxRange,
) -> Doubles:
    """The width of a Gaussian about zero fitted to each list's histogram; NaN if none fits."""
    if flux_range == "full":
        high = np.minimum(np.abs(lowest), np.abs(highest))
        low = np.where((lowest < 0) & (highest > 0), -high, np.nan)
    elif flux_range == "negative":
        low, high = np.where(lowest < 0, lowest, np.nan), np.zeros_like(lowest)
    else:
        low, high = np.zeros_like(highest), np.where(highest > 0, highest, np.nan)

    def mean(values: Doubles, weights: BinCounts | NDArray[np.bool_]) -> Doubles:
        means: Doubles = (values * weights).sum(axis=1) / weights.sum(axis=1)
        return means[:, None]

    bins = np.arange(_BINS, dtype=np.float64)
    with np.errstate(divide="ignore", invalid="ignore"):
        counts = np.zeros((len(low), _BINS), np.int64)
        histogram(low, high, counts)
        narrowing = 5 / _BINS * np.sqrt(mean((bins - mean(bins, counts)) ** 2, counts))[:, 0]
        low, high = low * narrowing, high * narrowing
        counts.fill(0)
        histogram(low, high, counts)
        used = (counts > 0) & (bins > 0) & (bins < _BINS - 1)
        x = (bins + ((_BINS - 1) * low / (high - low))[:, None]) ** 2
        y = np.log(np.maximum(counts, 1))
        x, y = x - mean(x, used), y - mean(y, used)
        slope = (mean(x * y, used) / mean(x * x, used))[:, 0]
        width: Doubles = (high - low) / ((_BINS - 1) * np.sqrt(-2 * slope))
    return np.where(slope < 0, width, np.nan)


@kernel
def _visit(values: Floats, low: float, high: float, matches: Floats) -> int:
    """Copy the values between `low` and `high` to `matches`, the last first, and count them."""
    count = np.uint64(0)
    for i in range(values.size - 1, -1, -1):
        # Half of all noise matches, so a branch here would be guessed wrongly.
        value = values[np.uint64(i)]
        matches[count] = value
        count += np.uint64((value > low) & (value < high))
    return int(np.int64(count))


@kernel
def _add_squares(values: Floats, total: float) -> float:
    for value in values:
        total += np.float64(value) * np.float64(value)
    return total


@kernel
def _count_bins(rows: Floats, low: Doubles, high: Doubles, bins: BinCounts) -> None:
    """Add the values of each row to its histogram from `low` to `high`."""
    for n in range(len(rows)):
        if high[n] > low[n]:
            slope = (_BINS - 1) / (high[n] - low[n])
            for i in range(rows.shape[1]):
                if low[n] <= rows[n, i] <= high[n]:
                    bins[n, int(slope * (rows[n, i] - low[n]) + 0.5)] += 1
