"""The exact median of an array in memory, found by counting.

A wavelet reconstruction takes a median for every scale of every spectrum. Counting the values
below a trial is one vector instruction for 8 or 16 of them, and a few well-aimed trials find the
median, so this is many times faster than partitioning.

Arrays are flat float32. `count` is the number of values that are not NaN, and is below 2**31.
"""

import numpy as np
from numpy.typing import NDArray

from chunkfinder.engine.jit import inner, kernel

Floats = NDArray[np.float32]

_SAMPLES = 16
_AIMED_TRIALS = 12
# Halving reaches neighbouring float32 values from any start in fewer trials than this.
_MOST_TRIALS = 640
_LARGEST = float(np.finfo(np.float32).max)
_SIGN = 0x7FFFFFFF


@kernel
def median(values: Floats, count: np.int64) -> float:
    """The middle value, or the mean of the middle two, rounded to float32."""
    rank = int(count) // 2
    trial, width = _first_guess(values)
    gap = 3.0 * width / int(count)  # the distance between neighbours in rank, near the median
    low, high = -_LARGEST, _LARGEST  # the value at `rank` lies between these, inclusive
    last_trial, last_below = 0.0, -1

    for attempt in range(_MOST_TRIALS):
        bound = np.float32(trial)
        below = _count_below(values, bound)
        if below == rank:
            break
        if below < rank:
            low = float(bound)
        else:
            high = float(bound)
        if below == last_below or attempt >= _AIMED_TRIALS:
            # Equal values can hide the wanted count, so move the bracket onto the data.
            before, after = _neighbours(values, bound)
            if below < rank:
                low = float(after)
            else:
                high = float(before)
            if low >= high:
                bound = np.float32(high)
                below = _count_below(values, bound)
                break

        if last_below >= 0 and abs(below - last_below) >= 4:
            gap = (float(bound) - last_trial) / (below - last_below)
        elif below == last_below:
            gap *= 2.0
        last_trial, last_below = float(bound), below
        trial = last_trial + (rank - below) * gap
        if not low < np.float32(trial) < high or (attempt >= _AIMED_TRIALS and attempt % 2 == 0):
            trial = 0.5 * (low + high)
            if np.float32(trial) <= low:
                trial = high

    before, after = _neighbours(values, bound)
    if count % 2 == 1 or below < rank:
        return float(after)
    return float(np.float32(0.5 * (np.float64(before) + np.float64(after))))


@inner
def _first_guess(values: Floats) -> tuple[float, float]:
    """The mean and the mean absolute deviation of a few evenly spaced values."""
    step = values.size // _SAMPLES + 1
    total, taken = 0.0, 1e-9
    for i in range(step // 2, values.size, step):
        if values[i] == values[i]:
            total += values[i]
            taken += 1.0
    centre = total / taken
    total = 0.0
    for i in range(step // 2, values.size, step):
        if values[i] == values[i]:
            total += abs(values[i] - centre)
    return centre, total / taken


@inner
def _count_below(values: Floats, bound: np.float32) -> int:
    below = np.int32(0)  # 32 bits, so that the counters are as many to a vector as the values
    for i in range(values.size):
        below = np.int32(below + (values[i] < bound))
    return int(below)


@inner
def _neighbours(values: Floats, bound: np.float32) -> tuple[np.float32, np.float32]:
    """The largest value below `bound`, and the smallest that is not.

    The values are compared as ordered integers, whose minimum and maximum vectorise.
    """
    lowest, highest = np.int32(-_SIGN), np.int32(_SIGN)
    before, after = lowest, highest
    for i in range(values.size):
        key = _flip(np.float32(values[i]).view(np.int32))
        before = max(before, key if values[i] < bound else lowest)
        after = min(after, key if values[i] >= bound else highest)
    return np.int32(_flip(before)).view(np.float32), np.int32(_flip(after)).view(np.float32)


@inner
def _flip(bits: np.int32) -> np.int32:
    """Turn the bits of a float32 into an integer that sorts as it does, or back."""
    return np.int32(bits ^ ((bits >> 31) & _SIGN))


@kernel
def clip_outliers(rows: Floats, deviations: float, work: Floats) -> None:
    """Limit each row to this many median absolute deviations about its median, in place."""
    for index in range(rows.shape[0]):
        row = rows[index]
        count = np.int64(0)
        for i in range(row.size):
            count += row[i] == row[i]
        if count == 0:
            continue
        middle = np.float32(median(row, count))
        for i in range(row.size):
            work[i] = abs(row[i] - middle)
        limit = deviations * median(work, count)
        low, high = np.float32(middle - limit), np.float32(middle + limit)
        for i in range(row.size):
            row[i] = low if row[i] < low else high if row[i] > high else row[i]
