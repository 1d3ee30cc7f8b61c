"""SoFiA's noise estimators, for one long list of values or for many windows of a block.

The noise is taken about zero. A list is visited from its end; `mad` and `gauss` leave out its
first value, and a one-sided `mad` stops once it has as many matches as half the list.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import cache, partial
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from chunkfinder.engine.jit import kernel

Statistic = Literal["mad", "std", "gauss"]
FluxRange = Literal["negative", "positive", "full"]
Floats = NDArray[np.float32]
Doubles = NDArray[np.float64]
Counts = NDArray[np.int64]

MAD_TO_STD = 1.482602218505602
_BINS = 101
_BATCH = 1 << 17  # values gathered at a time: they are partitioned while still in the cache
_HELD = 1 << 21  # a longer list is counted, not held, to find its median
_BOUNDS = {"negative": (-np.inf, 0.0), "positive": (0.0, np.inf), "full": (-np.inf, np.inf)}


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
            part = piece.reshape(1, 1, -1)
            window = np.array([[0, 1, 0, 1, max(piece.size - left, 0), piece.size]])
            left -= piece.size
            rows, matches, _ = _gathered(part, window, kept, skip_first=False)
            yield rows[0, : min(matches[0], most)]
            most -= matches[0]
            if most <= 0:
                return

    if statistic == "mad":
        most = length if flux_range == "full" else length // 2
        return MAD_TO_STD * _median_magnitude(
            lambda: visited(flux_range, most), length, upper=False
        )
    if statistic == "std":
        # The running total crosses the parts, so how the list is cut changes no bit.
        total, count = np.zeros(1), 0
        for part in visited(flux_range, length):
            _add_powers(part[None], np.array([part.size]), True, total)
            count += part.size
        return float(np.sqrt(total[0] / count)) if count else np.nan

    def histogram(low: Doubles, high: Doubles, counts: Counts) -> None:
        for part in visited("full", length):
            _count_bins(part[None], np.array([part.size]), low, high, counts)

    lowest, highest = extremes or joint_extremes(pieces())
    return float(_fit_gaussian(histogram, np.array([lowest]), np.array([highest]), flux_range)[0])


def list_workspace(piece: int, length: int) -> int:
    """Bytes that `list_noise` or `list_spread` needs beside a part of `piece` values."""
    return 8 * piece + 4 * length if length <= _HELD else 24 * piece + (2 << 20)


def joint_extremes(pieces: Iterable[Floats]) -> tuple[float, float]:
    """The least and the greatest value of all `pieces`; NaN if all are blank."""
    ends = np.array([[np.fmin.reduce(p, axis=None), np.fmax.reduce(p, axis=None)] for p in pieces])
    return float(np.fmin.reduce(ends[:, 0])), float(np.fmax.reduce(ends[:, 1]))


def window_statistic(
    values: Floats,
    windows: Counts,
    statistic: Statistic | Literal["median", "mean"],
    flux_range: FluxRange,
    fewest: int,
) -> Doubles:
    """The noise, median or mean of the non-blank values in each window of a 3D array.

    A row of `windows` is z0, z1, y0, y1, x0, x1, ends excluded. A window with under `fewest`
    values gives NaN.
    """
    result = np.empty(len(windows))
    step = max(_BATCH // _largest(windows), 1)
    for first in range(0, len(windows), step):
        rows, counts, valid = _gathered(
            values,
            windows[first : first + step],
            "full" if statistic == "gauss" else flux_range,
            skip_first=statistic == "mad",
        )
        if statistic == "mad":
            if flux_range != "full":
                counts = np.minimum(counts, valid // 2)
            rows = rows[:, : max(counts.max(), 1)]
            found = MAD_TO_STD * _medians(np.abs(rows, out=rows), counts)
        elif statistic == "median":
            found = _medians(rows, counts)
        elif statistic == "gauss":
            found = _fit_rows(rows, counts, flux_range)
        else:
            totals = np.zeros(len(rows))
            _add_powers(rows, counts, statistic == "std", totals)
            means = totals / np.where(counts > 0, counts, np.nan)
            found = np.sqrt(means) if statistic == "std" else means
        result[first : first + step] = np.where(valid >= fewest, found, np.nan)
    return result


def window_workspace(window_voxels: int) -> int:
    """Bytes that `window_statistic` needs beside its arguments and its result."""
    batch = max(_BATCH // window_voxels, 1)
    return batch * (10 * window_voxels + 64 * _BINS)


def robust_spread(rows: Floats) -> Doubles:
    """K times the upper median of |v| over the non-blank values of each row; NaN if none."""
    magnitudes = np.abs(rows, order="C")
    # Blanks sort last, and sorting short rows takes less time than gathering them.
    magnitudes.sort(axis=1)
    counts = rows.shape[1] - np.count_nonzero(np.isnan(magnitudes), axis=1)
    spread: Doubles = MAD_TO_STD * magnitudes[np.arange(len(rows)), counts // 2].astype(np.float64)
    return spread


def list_spread(pieces: Callable[[], Iterable[Floats]], length: int) -> float:
    """`robust_spread` of one long list, which `pieces()` yields in parts."""
    return MAD_TO_STD * _median_magnitude(lambda: (p[p == p] for p in pieces()), length, upper=True)


def _largest(windows: Counts) -> int:
    return int((windows[:, 1::2] - windows[:, ::2]).prod(axis=1).max())


def _gathered(
    values: Floats, windows: Counts, flux_range: FluxRange, skip_first: bool
) -> tuple[Floats, Counts, Counts]:
    """Each window's matches as a row, in visiting order; their number; the non-blank count."""
    rows = np.empty((len(windows), _largest(windows) + 1), np.float32)
    matches, valid = np.empty((2, len(windows)), np.int64)
    low, high = np.array(_BOUNDS[flux_range], np.float32)
    _gather(values, windows, low, high, skip_first, rows, matches, valid)
    return rows, matches, valid


def _medians(rows: Floats, counts: Counts) -> Doubles:
    """The median of the first `counts` values of each row. Reorders the rows."""
    rows = rows[:, : max(counts.max(), 1)]
    middle = rows.shape[1] // 2
    # Padded so that all medians fall in one column, the rows take one vectorised partition.
    column = np.arange(rows.shape[1])[counts.min() :]
    split = (counts + middle - counts // 2)[:, None]
    padding = np.where(column < split, np.float32(-np.inf), np.float32(np.inf))
    np.copyto(rows[:, counts.min() :], padding, where=column >= counts[:, None])
    rows.partition(middle, axis=1)
    upper = rows[:, middle].astype(np.float64)
    lower = np.where(counts % 2, upper, rows[:, :middle].max(axis=1, initial=-np.inf))
    return (np.where(counts > 0, lower, np.nan) + upper) / 2


def _median_magnitude(parts: Callable[[], Iterable[Floats]], most: int, upper: bool) -> float:
    """The exact median of |v| over at most `most` values; `upper` takes no mean of two."""
    if most <= _HELD:
        held, count = np.empty(most, np.float32), 0
        for part in parts():
            np.abs(part, out=held[count : count + part.size])
            count += part.size
        if not count:
            return np.nan
        held[:count].partition(count // 2)
        above = float(held[count // 2])
        return above if upper or count % 2 else (float(held[: count // 2].max()) + above) / 2

    # Magnitudes sort as their bit patterns do: count the high half-words, then the low ones.
    @cache
    def running_counts(high: int | None) -> Counts:
        counts = np.zeros(1 << 16, np.int64)
        for part in parts():
            bits = np.abs(part).view(np.uint32)
            halves = bits >> 16 if high is None else bits[bits >> 16 == high] & 0xFFFF
            counts += np.bincount(halves, minlength=1 << 16)
        return counts.cumsum(out=counts)

    def ranked(rank: int) -> float:
        high = int(np.searchsorted(running_counts(None), rank, "right"))
        rank -= running_counts(None)[high - 1] if high else 0
        low = int(np.searchsorted(running_counts(high), rank, "right"))
        return float(np.uint32(high << 16 | low).view(np.float32))

    count = int(running_counts(None)[-1])
    return (ranked((count - (not upper)) // 2) + ranked(count // 2)) / 2 if count else np.nan


def _fit_rows(rows: Floats, counts: Counts, flux_range: FluxRange) -> Doubles:
    rows[np.arange(rows.shape[1]) >= counts[:, None]] = np.nan
    lowest, highest = (end.reduce(rows, axis=1).astype(np.float64) for end in (np.fmin, np.fmax))
    return _fit_gaussian(partial(_count_bins, rows, counts - 1), lowest, highest, flux_range)


def _fit_gaussian(
    histogram: Callable[[Doubles, Doubles, Counts], None],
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

    def mean(values: Doubles, weights: Counts | NDArray[np.bool_]) -> Doubles:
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
def _gather(
    values: Floats,
    windows: Counts,
    low: np.float32,
    high: np.float32,
    skip_first: bool,
    rows: Floats,
    matches: Counts,
    valid: Counts,
) -> None:
    """Copy each window's values between `low` and `high` to a row, from its last voxel back."""
    for n in range(len(windows)):
        kept = blank = np.uint64(0)
        width, end = np.uint64(windows[n, 5] - windows[n, 4]), np.uint64(windows[n, 5] - 1)
        for z in range(windows[n, 1] - 1, windows[n, 0] - 1, -1):
            for y in range(windows[n, 3] - 1, windows[n, 2] - 1, -1):
                for x in range(width):
                    # Half of all noise matches, so a branch here would be guessed wrongly.
                    value = values[z, y, end - x]
                    rows[n, kept] = value
                    kept += np.uint64((value > low) & (value < high))
                    blank += np.uint64(value != value)
        area = (windows[n, 1] - windows[n, 0]) * (windows[n, 3] - windows[n, 2])
        matches[n], valid[n] = kept, area * np.int64(width) - np.int64(blank)
        if skip_first and kept:
            z, y, first = windows[n, 0], windows[n, 2], windows[n, 4]
            while values[z, y, first] != values[z, y, first]:
                first += 1
                if first == windows[n, 5]:
                    y, first = y + 1, windows[n, 4]
                if y == windows[n, 3]:
                    z, y = z + 1, windows[n, 2]
            matches[n] -= low < values[z, y, first] < high


@kernel
def _add_powers(rows: Floats, counts: Counts, squared: bool, totals: Doubles) -> None:
    """Add to each total the first `counts` values of its row, or their squares, in order."""
    for n in range(len(rows)):
        total = totals[n]
        for i in range(counts[n]):
            value = np.float64(rows[n, i])
            total += value * value if squared else value
        totals[n] = total


@kernel
def _count_bins(rows: Floats, counts: Counts, low: Doubles, high: Doubles, bins: Counts) -> None:
    """Add the first `counts` values of each row to its histogram from `low` to `high`."""
    for n in range(len(rows)):
        if high[n] > low[n]:
            slope = (_BINS - 1) / (high[n] - low[n])
            for i in range(counts[n]):
                if low[n] <= rows[n, i] <= high[n]:
                    bins[n, int(slope * (rows[n, i] - low[n]) + 0.5)] += 1
