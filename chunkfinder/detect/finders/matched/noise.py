"""The noise of a part of the cube: over the sky, over the band, and along single spectra.

Noise has both signs, and a source only one. So the two signs are measured apart, each by its mean
size, and pooled only as far as they agree: however bright a source is, it does not raise its own
noise. Emission and absorption are treated alike, so the opposite sign is a fair test of the result.

Blanks are zeros here, and belong to neither sign.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from chunkfinder.engine.jit import inner, kernel
from chunkfinder.engine.vectors import LANES
from chunkfinder.volumes.volume import Voxels

Levels = NDArray[np.float64]

CLIP = 4.0  # no value counts as more than this many sigma
_SIGMA_PER_MEAN_SIZE = math.sqrt(math.pi / 2)
_ERROR = 0.76  # of a sigma from the mean size of n independent values, times the root of n
_SIGNIFICANT = 3.5  # errors
_BOTH_SIGNIFICANT = 2.0  # errors, in each sign at once
_ROUGH = 0.18  # a square with a larger error than this is too small to correct anything
# A level is trusted once it rests on this many independent values, as it is then good to 1%.
ENOUGH_SAMPLES = 6000
_MOST_NEIGHBOURS = 200  # channels on each side


def channel_noise(values: Voxels, per_pixel: float) -> tuple[Levels, Levels]:
    """Return each channel's noise, and the fractional error of that; NaN where it has no value.

    Each value is `per_pixel` of an independent one.
    """
    sigma, error = np.empty(len(values)), np.empty(len(values))
    _channel_noise(values, per_pixel, sigma, error)
    return sigma, error


def running_median(levels: Levels, reach: int) -> Levels:
    """Return the median of the channels within `reach` of each. Blank channels are passed over."""
    valid, medians = np.flatnonzero(levels > 0), np.full(len(levels), np.nan)
    if valid.size:
        reach = min(reach, valid.size - 1)
        padded = np.pad(levels[valid], reach, "reflect")
        medians[valid] = np.median(sliding_window_view(padded, 2 * reach + 1), axis=1)
    return medians


def steadied(sigma: Levels, error: Levels) -> Levels:
    """Return each channel's noise as the median of its neighbours', unless it clearly differs."""
    samples = (_ERROR / error.min()) ** 2
    steady = running_median(sigma, min(int(ENOUGH_SAMPLES / samples), _MOST_NEIGHBOURS))
    return np.where(_differs(sigma, steady, error), sigma, steady)


def _differs(sigma: Levels, expected: Levels, error: Levels) -> NDArray[np.bool_]:
    return np.asarray((np.abs(np.log(sigma / expected)) > _SIGNIFICANT * error) & (error < 0.25))


def with_interference(expected: Levels, sigma: Levels, error: Levels) -> Levels:
    """Return each channel's noise after smoothing, given how it varied before.

    Stripes and other interference survive smoothing better than noise does, so they stand out.
    """
    ratios = sigma / expected
    if not np.isfinite(ratios).any():
        return ratios
    usual = expected * np.nanmedian(ratios)
    return np.where(np.log(sigma / usual) > _SIGNIFICANT * error, sigma, usual)


def sky_noise(values: Voxels, channels: Levels, per_value: float, beam: float) -> Levels:
    """Return the noise at each pixel, as a multiple of that in `channels`; NaN where blank.

    It is measured in a square around the pixel that holds enough values. Where a smaller square
    clearly differs, as at the rim of a primary beam, that one is taken instead.
    """
    scales = np.nan_to_num(1 / channels, posinf=0).astype(np.float32)
    depth = max(int(np.count_nonzero(scales)), 1)
    widest = float(max(math.sqrt(ENOUGH_SAMPLES / (depth * per_value)) / 2, 2 * beam))
    halvings = range(int(math.log2(widest / 0.3)) + 1)  # down to single pixels
    sigma, sums = np.full(values.shape[1:], np.inf), np.empty((4, *values.shape[1:]))
    for _ in range(2):
        sides = np.zeros(sums.shape, np.float32)
        limits = np.nan_to_num(CLIP * sigma, posinf=np.inf).astype(np.float32)
        _sum_by_pixel(values, scales, limits, sides)
        sigma[:] = 1
        _box_sums(sides, sigma, round(widest), sums)
        _correct(sigma, sums, per_value, False)
        np.nan_to_num(sigma, copy=False, nan=1)
        for n in halvings:
            _box_sums(sides, sigma, round(widest / 2**n), sums)
            _correct(sigma, sums, per_value, True)
    return np.where(sides[1] + sides[3] > 0, sigma, np.nan)


@inner
def _sigma_of(
    above: float, positives: float, below: float, negatives: float, per_value: float
) -> tuple[float, float]:
    """Return the noise and its fractional error, from the sum and the number of each sign."""
    count = positives + negatives
    error = _ERROR / math.sqrt(max(per_value * count, 1e-6))
    size = (above + below) / count
    # Where one sign has all but gone, the few values left of it are only the tips of the noise.
    if min(positives, negatives) >= 0.1 * count:
        size = np.fmin(size, np.fmin(above / positives, below / negatives) * (1 + 4 * error))
    return _SIGMA_PER_MEAN_SIZE * size, error


@kernel
def _correct(sigma: Levels, sums: Levels, per_value: float, only_if_clear: bool) -> None:
    """Multiply each pixel's noise by the noise that is left in its `_box_sums`."""
    for y in range(sigma.shape[0]):
        for x in range(sigma.shape[1]):
            above, positives = sums[0, y, x], sums[1, y, x]
            below, negatives = sums[2, y, x], sums[3, y, x]
            left, error = _sigma_of(above, positives, below, negatives, per_value)
            # To be raised, the noise must be high in both signs.
            higher = np.minimum(above / positives, below / negatives) * _SIGMA_PER_MEAN_SIZE
            clear = higher > 1 + _BOTH_SIGNIFICANT * error or left < 1 - 1.5 * _SIGNIFICANT * error
            if not only_if_clear or (clear and error < _ROUGH):
                sigma[y, x] *= left


@kernel
def _box_sums(sides: Voxels, sigma: Levels, reach: int, out: Levels) -> None:
    """Add up `_sum_by_pixel`, in units of `sigma`, over the square within `reach` of each pixel."""
    ny, nx = sigma.shape
    down, across = np.zeros((ny + 1, nx)), np.zeros(nx + 1)
    for side in range(4):
        for y in range(ny):
            for x in range(nx):
                down[y + 1, x] = down[y, x] + sides[side, y, x] / (1.0 if side % 2 else sigma[y, x])
        for y in range(ny):
            high, low = down[min(y + reach + 1, ny)], down[max(y - reach, 0)]
            for x in range(nx):
                across[x + 1] = across[x] + (high[x] - low[x])
            for x in range(nx):
                out[side, y, x] = across[min(x + reach + 1, nx)] - across[max(x - reach, 0)]


@kernel
def _channel_noise(values: Voxels, per_pixel: float, sigma: Levels, error: Levels) -> None:
    nx, zero = values.shape[2], np.float32(0)
    columns = np.zeros((2, -(-nx // LANES) * LANES), np.float32)
    for z in range(len(values)):
        plane, positives, negatives = values[z].reshape(-1), np.int32(0), np.int32(0)
        for i in range(plane.size):
            positives = np.int32(positives + (plane[i] > zero))
            negatives = np.int32(negatives + (plane[i] < zero))
        sigma[z] = np.inf
        for _ in range(2):
            limit = np.float32(CLIP * sigma[z]) if sigma[z] > 0 else zero
            above, below = _sum_sizes(plane, nx, limit, columns[0], columns[1])
            sigma[z], error[z] = _sigma_of(
                above, float(positives), below, float(negatives), per_pixel
            )


@inner
def _sum_sizes(
    plane: Voxels, nx: int, limit: np.float32, above: Voxels, below: Voxels
) -> tuple[float, float]:
    """Return the summed size of the positive values, and of the negative, each cut to `limit`."""
    zero, pitch = np.float32(0), np.uint64(nx)
    for x in range(above.size):
        above[x] = below[x] = zero
    # Four rows at a time, and on into the next to fill a vector. Those columns are not used.
    first = 0
    while first + 3 * nx + above.size <= plane.size:
        for x in range(np.uint64(above.size)):
            up, down = above[x], below[x]
            for row in range(np.uint64(4)):
                value = plane[np.uint64(first) + row * pitch + x]
                size = min(abs(value), limit)
                up += size if value > zero else zero
                down += size if value < zero else zero
            above[x], below[x] = up, down
        first += 4 * nx
    for start in range(first, plane.size, nx):
        for x in range(pitch):
            value = plane[np.uint64(start) + x]
            size = min(abs(value), limit)
            above[x] += size if value > zero else zero
            below[x] += size if value < zero else zero
    positive = negative = 0.0
    for x in range(nx):
        positive, negative = positive + above[x], negative + below[x]
    return positive, negative


@kernel
def _sum_by_pixel(values: Voxels, scales: Voxels, limits: Voxels, sides: Voxels) -> None:
    planes, sums, zero = values.reshape(len(values), -1), sides.reshape(4, -1), np.float32(0)
    above, positives, below, negatives = sums[0], sums[1], sums[2], sums[3]
    limit = limits.reshape(-1)
    for z in range(len(planes)):
        plane, scale = planes[z], scales[z]
        for i in range(plane.size if scale else 0):
            value = plane[i]
            size = min(abs(value) * scale, limit[i])
            above[i] += size if value > zero else zero
            below[i] += size if value < zero else zero
            positives[i] += np.float32(value > zero)
            negatives[i] += np.float32(value < zero)
