"""The à trous wavelet reconstruction of arrays in memory (Whiting 2012, MNRAS 421, 3242).

An array is smoothed again and again, with the filter's taps twice as far apart each time. The
differences between one smoothing and the next are the wavelet coefficients; those that stand out
of the noise, with the last smoothing, make the reconstruction. The residual is then treated in the
same way until its spread settles.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from chunkfinder.engine.jit import inner, kernel
from chunkfinder.statistics.quantiles import MADFM_PER_SIGMA
from chunkfinder.statistics.selection import Floats, median

# Weights at -2, -1, 0, 1 and 2 times the spacing.
TAPS = {
    "b3spline": (1 / 16, 4 / 16, 6 / 16, 4 / 16, 1 / 16),
    "triangle": (0.0, 1 / 4, 2 / 4, 1 / 4, 0.0),
    "haar": (0.0, 0.0, 1 / 2, 1 / 2, 0.0),
}

# An array has diverged once its residual's spread is this many times its own, or the first pass's.
DIVERGED = 1000.0


def count_scales(filter_name: str, sides: tuple[int, ...]) -> int:
    """The number of scales for an array with these sides. Two dimensions get one fewer."""
    scales = (min(sides) - 1).bit_length() - 1
    return scales - (filter_name == "b3spline") - (len(sides) == 2)


def shortest_side(filter_name: str, dimensions: int) -> int:
    """The shortest side for which `count_scales` gives one."""
    return (2 << ((filter_name == "b3spline") + (dimensions == 2))) + 1


def noise_factors(filter_name: str, dimensions: int, scales: int) -> NDArray[np.float64]:
    """The standard deviation of each scale's coefficients, for white noise of unit deviation.

    That is the norm of the difference between two successive smoothings of an impulse. The filter
    is separable, so the products that make up the norm are powers of the one-dimensional ones.
    """
    factors = np.empty(scales)
    response = np.ones(1)
    for scale in range(scales):
        spacing = 2**scale
        smoother = np.zeros(response.size + 4 * spacing)
        for tap, weight in enumerate(TAPS[filter_name]):
            smoother[tap * spacing : tap * spacing + response.size] += weight * response
        cross = np.sum(response * smoother[2 * spacing : -2 * spacing])
        squares = np.sum(response**2) ** dimensions + np.sum(smoother**2) ** dimensions
        factors[scale] = np.sqrt(squares - 2 * cross**dimensions)
        response = smoother
    return factors


@dataclass(frozen=True)
class WaveletParameters:
    """Everything that decides a reconstruction, given the array.

    `cuts` has an entry for each scale: how far above their middle its coefficients must be, in
    units of the array's spread. It is infinite for a scale that is left out.
    """

    taps: tuple[float, ...]
    cuts: tuple[float, ...]
    robust: bool
    convergence: float
    max_iterations: int


def scale_cuts(
    filter_name: str, sides: tuple[int, ...], snr: float, first: int, last: int | None
) -> tuple[float, ...]:
    """Return the cuts that keep scales `first` to `last`, counted from 1, above `snr`."""
    factors = noise_factors(filter_name, len(sides), count_scales(filter_name, sides))
    return tuple(
        snr * float(factor) if first <= scale <= (last or scale) else np.inf
        for scale, factor in enumerate(factors, 1)
    )


def reconstruct(items: Floats, parameters: WaveletParameters) -> int:
    """Replace each of the contiguous `items` (item, z, y, x) by its reconstruction.

    Blanks stay blank, and axes of length 1 are not filtered. An item has under 2**31 voxels.
    Returns the number of items that did not converge.
    """
    count, nz, ny, nx = items.shape
    return _reconstruct_items(
        items.reshape(count, -1),
        np.array([nx, ny, nz]),
        np.array(parameters.taps, np.float32),
        np.array(parameters.cuts, np.float64),
        parameters.robust,
        float(parameters.convergence),
        parameters.max_iterations,
        *(np.empty(size, np.float32) for size in _work_sizes((nz, ny, nx))),
    )


def workspace(sides: tuple[int, ...]) -> int:
    """Bytes that `reconstruct` needs beside items with these sides."""
    return np.float32().itemsize * sum(_work_sizes(sides))


def _work_sizes(sides: tuple[int, ...]) -> list[int]:
    """The kernel's work arrays: four of an item's size, and a row mirrored at both ends."""
    return [math.prod(sides)] * 4 + [3 * sides[-1]]


def smooth_along(values: Floats, axis: int, spacing: int, taps: tuple[float, ...]) -> Floats:
    """One axis of one scale's smoothing, mirrored at the ends. `values` has no blanks."""
    out = np.empty_like(values)
    length = values.shape[axis]
    stride = math.prod(values.shape[axis + 1 :])
    weights = np.array(taps, np.float32)
    line = np.empty(3 * length, np.float32)
    _smooth_axis(values.reshape(-1), out.reshape(-1), length, stride, spacing, weights, line)
    return out


@kernel
def _reconstruct_items(
    items: Floats,
    sides: NDArray[np.int64],
    taps: Floats,
    cuts: NDArray[np.float64],
    robust: bool,
    convergence: float,
    max_iterations: int,
    smooth: Floats,
    first: Floats,
    second: Floats,
    result: Floats,
    line: Floats,
) -> int:
    zero, blank = np.float32(0), np.float32(np.nan)
    size = result.size
    unconverged = 0
    for item in range(items.shape[0]):
        data = items[item]
        count = np.int64(0)  # a literal here would have numba compile every callee twice
        for i in range(size):
            count += data[i] == data[i]
            result[i] = zero
        if count == 0:
            continue
        sigma = _spread(data, count, robust, first)

        spread, start, converged = 0.0, sigma, False
        for iteration in range(max_iterations):
            for i in range(size):
                residual = data[i] - result[i]
                smooth[i] = residual if data[i] == data[i] else zero

            for scale in range(cuts.size):
                source, stride = smooth, int(np.int64(1))
                for axis in range(3):
                    if sides[axis] > 1:
                        _smooth_axis(source, first, sides[axis], stride, 1 << scale, taps, line)
                        source, first, second = first, second, first
                    stride *= sides[axis]
                for i in range(size):
                    smoother, valid = second[i], data[i] == data[i]
                    coefficient = smooth[i] - smoother
                    first[i] = coefficient if valid else blank
                    smooth[i] = smoother if valid else zero
                if cuts[scale] < np.inf:
                    middle = median(first, count) if robust else _mean(first, count)
                    threshold = np.float32(middle + cuts[scale] * sigma)
                    for i in range(size):
                        coefficient = first[i]
                        result[i] += coefficient if abs(coefficient) > threshold else zero

            for i in range(size):
                result[i] += smooth[i]
                smooth[i] = data[i] - result[i]
            previous, spread = spread, _spread(smooth, count, robust, first)
            start = max(start, spread) if iteration == 0 else start
            if not spread < np.inf or spread > DIVERGED * start > 0:
                break
            converged = iteration > 0 and abs(spread - previous) <= convergence * spread
            if converged:
                break
        unconverged += not converged

        for i in range(size):
            value = result[i]
            data[i] = value if (data[i] == data[i]) & (abs(value) < np.inf) else blank
    return unconverged


@inner
def _mean(values: Floats, count: np.int64) -> float:
    total = 0.0
    for i in range(values.size):
        total += values[i] if values[i] == values[i] else 0.0
    return float(total / count)


@inner
def _spread(values: Floats, count: np.int64, robust: bool, work: Floats) -> float:
    if robust:
        middle = np.float32(median(values, count))
        for i in range(values.size):
            work[i] = abs(values[i] - middle)
        return median(work, count) / MADFM_PER_SIGMA
    mean, total = _mean(values, count), 0.0
    for i in range(values.size):
        deviation = values[i] - mean
        total += deviation * deviation if values[i] == values[i] else 0.0
    return float(np.sqrt(total / count))


@kernel
def _smooth_axis(
    source: Floats, out: Floats, length: int, stride: int, spacing: int, taps: Floats, line: Floats
) -> None:
    """Filter a flat array along the axis that has this length and stride.

    Twice the spacing is at most `length - 1`, so one reflection reaches every tap. Indices are
    unsigned because numba's test for negative ones would keep the loops from vectorising.
    """
    w0, w1, w2, w3, w4 = taps[0], taps[1], taps[2], taps[3], taps[4]
    reach, last = 2 * spacing, length - 1
    for start in range(0, source.size, length * stride):
        if stride == 1:
            # Along the rows themselves, a mirrored copy makes each tap a contiguous run.
            for i in range(length):
                line[np.uint64(reach + i)] = source[np.uint64(start + i)]
            for i in range(reach):
                line[i] = source[np.uint64(start + reach - i)]
            for i in range(reach):
                line[np.uint64(reach + length + i)] = source[np.uint64(start + last - 1 - i)]
            values, runs, run = line, 1, length
        else:
            values, runs, run = source, length, stride

        for at in range(runs):
            if stride == 1:
                a, b, c, d, e = 0, spacing, reach, reach + spacing, 2 * reach
            else:
                a = start + stride * abs(at - reach)
                b = start + stride * abs(at - spacing)
                c = start + stride * at
                d = start + stride * (last - abs(last - at - spacing))
                e = start + stride * (last - abs(last - at - reach))
            to = start + stride * at
            for i in range(run):
                out[np.uint64(to + i)] = (
                    w0 * values[np.uint64(a + i)]
                    + w1 * values[np.uint64(b + i)]
                    + w2 * values[np.uint64(c + i)]
                    + w3 * values[np.uint64(d + i)]
                    + w4 * values[np.uint64(e + i)]
                )
