"""The noise, median or mean in many windows of a block.

A window's list is its non-blank values in C order, and the noise estimators are those of
`statistics.noise`. Values are never packed together: those that do not count become NaN, which
keeps every pass over a window vectorised.
"""

from typing import Literal

import numpy as np
from numpy.typing import NDArray

from chunkfinder.engine.jit import inner, kernel
from chunkfinder.engine.vectors import (
    LANES,
    at_most,
    count_bits,
    less,
    load,
    lowest_bit,
    prefetch,
    repeated,
)
from chunkfinder.statistics.noise import (
    MAD_TO_STD,
    RANGES,
    Doubles,
    Floats,
    FluxRange,
    Statistic,
    gaussian_widths,
)
from chunkfinder.statistics.selection import median

WindowStatistic = Statistic | Literal["median", "mean"]
Windows = NDArray[np.int64]

FEWEST_VALUES = 10
_BATCH = 1 << 18  # values whose Gaussians are fitted together
_FIT = 1 << 11  # the workspace of one fit, in float32 values
_LANES = 32
# Neighbouring windows seldom differ by more than this share, unless they are small.
_NEAR, _WORTH_GUESSING = 0.05, 1 << 13


def window_statistic(
    values: Floats, windows: Windows, statistic: WindowStatistic, flux_range: FluxRange
) -> Doubles:
    """The statistic in each window, or NaN where it has fewer than `FEWEST_VALUES`.

    A row of `windows` is z0, z1, y0, y1, x0, x1, ends excluded.
    """
    size = int((windows[:, 1::2] - windows[:, ::2]).prod(axis=1).max())
    out = np.full(len(windows), np.nan)
    low, high = np.array(RANGES[flux_range], np.float32)
    if statistic == "gauss":
        step = max(_BATCH // (size + _FIT), 1)
        for first in range(0, len(windows), step):
            batch = windows[first : first + step]
            rows = np.full((len(batch), size), np.nan, np.float32)
            _copy_windows(values, batch, rows)
            enough = np.count_nonzero(rows == rows, axis=1) >= FEWEST_VALUES
            out[first : first + step] = np.where(enough, gaussian_widths(rows, flux_range), np.nan)
        return out
    buffer = np.empty(size + _LANES, np.float32)
    if statistic in ("mad", "median"):
        _medians(values, windows, low, high, statistic == "mad", buffer, out)
        return MAD_TO_STD * out if statistic == "mad" else out
    _means(values, windows, low, high, statistic == "std", buffer, np.empty(_LANES), out)
    return np.sqrt(out) if statistic == "std" else out


def window_workspace(window_voxels: int) -> int:
    """Bytes that `window_statistic` needs beside its arguments and its result."""
    values_and_masks = 8  # bytes for each value of a batch
    return values_and_masks * max(window_voxels + _FIT, _BATCH)


@inner
def _copy_window(values: Floats, windows: Windows, n: int, buffer: Floats) -> int:
    at, first = np.uint64(0), np.uint64(windows[n, 4])
    width = np.uint64(windows[n, 5]) - first
    for z in range(windows[n, 0], windows[n, 1]):
        for y in range(windows[n, 2], windows[n, 3]):
            for x in range(width):
                buffer[at + x] = values[np.uint64(z), np.uint64(y), first + x]
            at += width
    return int(np.int64(at))


@inner
def _keep_between(
    window: Floats, low: np.float32, high: np.float32, magnitudes: bool
) -> tuple[int, int]:
    """Blank the values out of range. Count the non-blank values before and after."""
    valid = kept = np.int32(0)
    for i in range(window.size):
        value = window[i]
        inside = (value > low) & (value < high)
        valid, kept = np.int32(valid + (value == value)), np.int32(kept + inside)
        window[i] = (abs(value) if magnitudes else value) if inside else np.float32(np.nan)
    return int(valid), int(kept)


@kernel
def _copy_windows(values: Floats, windows: Windows, rows: Floats) -> None:
    for n in range(len(windows)):
        _copy_window(values, windows, n, rows[n])


@kernel
def _medians(
    values: Floats,
    windows: Windows,
    low: np.float32,
    high: np.float32,
    mad: bool,
    buffer: Floats,
    out: Doubles,
) -> None:
    expected = np.nan
    for n in range(len(windows)):
        if mad and expected > 0:
            out[n] = _magnitude_near(values, windows[n], low, high, expected, buffer)
        if out[n] != out[n]:
            size = _copy_window(values, windows, n, buffer)
            out[n] = _median_of(buffer[:size], low, high, mad)
        expected = out[n]


@inner
def _median_of(window: Floats, low: np.float32, high: np.float32, mad: bool) -> float:
    at = 0
    while mad and at < window.size:
        # The estimator never visits the list's first value.
        at += 1
        if window[at - 1] == window[at - 1]:
            window[at - 1] = np.inf
            break
    valid, kept = _keep_between(window, low, high, mad)
    if valid < FEWEST_VALUES:
        return np.nan
    while kept > _most_visited(valid, low, high):
        kept -= window[at] == window[at]
        window[at] = np.nan
        at += 1
    return median(window, np.int64(kept)) if kept else np.nan


@inner
def _most_visited(valid: int, low: np.float32, high: np.float32) -> int:
    """The estimator visits a list from its end, so the matches beyond this are the first ones."""
    return valid // 2 if low == 0 or high == 0 else valid


@inner
def _magnitude_near(
    values: Floats, window: Windows, low: np.float32, high: np.float32, guess: float, near: Floats
) -> float:
    """`_median_of` magnitudes in one pass, with no copy; NaN unless it lies close to `guess`."""
    z0, z1, y0, y1, x0, x1 = window[0], window[1], window[2], window[3], window[4], window[5]
    _, ny, nx = values.shape
    size = (z1 - z0) * (y1 - y0) * (x1 - x0)
    if size < _WORTH_GUESSING or ((z1 - 1) * ny + y1 - 1) * nx + x1 + 4 * LANES > values.size:
        return np.nan
    least, most = np.float32(guess * (1 - _NEAR)), np.float32(guess * (1 + _NEAR))
    lows, highs, leasts, mosts = repeated(low), repeated(high), repeated(least), repeated(most)
    flat, valid, kept, below, count = values.reshape(-1), 0, 0, 0, 0
    for z in range(z0, z1):
        for y in range(y0, y1):
            end = (z * ny + y) * nx + x1
            for first in range(end - x1 + x0, end, 4 * LANES):
                numbers = inside = small = close = 0
                for lane in range(0, 4 * LANES, LANES):
                    prefetch(values, first + ny * nx + lane)
                    vector = load(values, first + lane)
                    numbers |= at_most(vector, vector) << lane
                    inside |= (less(lows, vector) & less(vector, highs)) << lane
                    small |= less(abs(vector), leasts) << lane
                    close |= at_most(abs(vector), mosts) << lane
                wanted = (1 << end - first) - 1 if end - first < 4 * LANES else -1
                inside &= wanted
                valid, kept = valid + count_bits(numbers & wanted), kept + count_bits(inside)
                below, close = below + count_bits(inside & small), inside & close & ~small
                while close:
                    near[np.uint64(count)] = abs(flat[np.uint64(first + lowest_bit(close))])
                    count, close = count + 1, close & (close - 1)
    if valid < FEWEST_VALUES:
        return np.nan
    # Take back the list's first value, and then the matches that the estimator does not reach.
    limit, skipped, started, z, y, x = _most_visited(valid, low, high), 0, False, z0, y0, x0
    while kept > limit or not started:
        value = values[z, y, x]
        started |= value == value
        if low < value < high:
            kept, below = kept - 1, below - (abs(value) < least)
            skipped += least <= abs(value) <= most
        x += 1
        if x == x1:
            x, y, z = (x0, y + 1, z) if y + 1 < y1 else (x0, y0, z + 1)
    if not below < kept // 2 < below + count - skipped:
        return np.nan
    # `median` goes by its count alone, so this asks for the same rank among the close values.
    return median(near[skipped:count], np.int64(kept - 2 * below))


@kernel
def _means(
    values: Floats,
    windows: Windows,
    low: np.float32,
    high: np.float32,
    squared: bool,
    buffer: Floats,
    sums: Doubles,
    out: Doubles,
) -> None:
    for n in range(len(windows)):
        size = _copy_window(values, windows, n, buffer)
        valid, kept = _keep_between(buffer[:size], low, high, False)
        for lane in range(_LANES):
            sums[lane], buffer[size + lane] = 0, 0
        for start in range(0, size, _LANES):
            for lane in range(sums.size):
                value = np.float64(buffer[np.uint64(start + lane)])
                sums[lane] += (value * value if squared else value) if value == value else 0.0
        total = 0.0
        for lane in range(_LANES):
            total += sums[lane]
        if valid >= FEWEST_VALUES and kept:
            out[n] = total / kept
