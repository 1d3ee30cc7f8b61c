"""The noise, median or mean in many windows of a block.

A window's list is its non-blank values in C order, and the noise estimators are those of
`statistics.noise`. Values are never packed together: those that do not count become NaN, which
keeps every pass over a window vectorised.
"""

from typing import Literal

import numpy as np
from numpy.typing import NDArray

from chunkfinder.engine.jit import inner, kernel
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
    for n in range(len(windows)):
        window = buffer[: _copy_window(values, windows, n, buffer)]
        at = 0
        while mad and at < window.size:
            # The estimator never visits the list's first value.
            at += 1
            if window[at - 1] == window[at - 1]:
                window[at - 1] = np.inf
                break
        valid, kept = _keep_between(window, low, high, mad)
        if valid < FEWEST_VALUES:
            continue
        # It visits from the end, so matches beyond half the list are the first ones.
        most = valid // 2 if low == 0 or high == 0 else valid
        while kept > most:
            kept -= window[at] == window[at]
            window[at] = np.nan
            at += 1
        if kept:
            out[n] = median(window, np.int64(kept))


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
