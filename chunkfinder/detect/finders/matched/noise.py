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

from chunkfinder.engine.jit import kernel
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


def relative_error(samples: float | Levels) -> Levels:
    """Return the fractional error of a noise that is measured from so many independent values."""
    return np.asarray(_ERROR / np.sqrt(np.maximum(samples, 1e-6)))


def sigma_of(sides: NDArray[np.floating], per_value: float) -> tuple[Levels, Levels]:
    """Return the noise and its fractional error; NaN where there is no value.

    `sides` holds the sum and the number of the positive values, then the same of the negative
    ones, along its first axis. Each value is `per_value` of an independent one.
    """
    above, positives, below, negatives = sides.astype(np.float64)
    error = relative_error(per_value * (positives + negatives))
    with np.errstate(divide="ignore", invalid="ignore"):
        pooled = (above + below) / (positives + negatives)
        quieter = np.fmin(above / positives, below / negatives)
    # Where one sign has all but gone, the few values left of it are only the tips of the noise.
    quieter[np.minimum(positives, negatives) < 0.1 * (positives + negatives)] = np.nan
    return _SIGMA_PER_MEAN_SIZE * np.fmin(pooled, quieter * (1 + 4 * error)), error


def channel_noise(values: Voxels, per_pixel: float) -> tuple[Levels, Levels]:
    """Return each channel's noise, and the fractional error of that."""
    sigma, sides = np.full(len(values), np.inf), np.empty((4, len(values)))
    for _ in range(2):
        limits = np.nan_to_num(CLIP * sigma, posinf=np.inf).astype(np.float32)
        _sum_by_channel(values, limits, np.empty((4, values.shape[2]), np.float32), sides)
        sigma, error = sigma_of(sides, per_pixel)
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
    sigma = np.full(values.shape[1:], np.inf)
    for _ in range(2):
        sides = np.zeros((4, *sigma.shape), np.float32)
        limits = np.nan_to_num(CLIP * sigma, posinf=np.inf).astype(np.float32)
        _sum_by_pixel(values, scales, limits, sides)
        sigma = np.nan_to_num(sigma_of(_box_sums(sides, round(widest)), per_value)[0], nan=1)
        for n in halvings:
            flat = _box_sums(
                sides / np.array([sigma, np.ones_like(sigma)] * 2), round(widest / 2**n)
            )
            left, error = sigma_of(flat, per_value)
            # To be raised, the noise must be high in both signs.
            higher = np.minimum(flat[0] / flat[1], flat[2] / flat[3]) * _SIGMA_PER_MEAN_SIZE
            clear = (higher > 1 + _BOTH_SIGNIFICANT * error) | (
                left < 1 - 1.5 * _SIGNIFICANT * error
            )
            sigma *= np.where(clear & (error < _ROUGH), left, 1)
    return np.where(sides[1] + sides[3] > 0, sigma, np.nan)


def _box_sums(images: NDArray[np.floating], reach: int) -> Levels:
    """Return the sum over the square within `reach` of each pixel, in each of some images."""
    sums = np.asarray(images, np.float64)
    for axis in (1, 2):
        totals, places = np.insert(sums.cumsum(axis), 0, 0, axis), np.arange(sums.shape[axis])
        stops, starts = np.minimum(places + reach + 1, len(places)), np.maximum(places - reach, 0)
        sums = totals.take(stops, axis) - totals.take(starts, axis)
    return sums


@kernel
def _sum_by_channel(values: Voxels, limits: Voxels, columns: Voxels, sides: Levels) -> None:
    zero = np.float32(0)
    above, positives, below, negatives = columns[0], columns[1], columns[2], columns[3]
    for z in range(values.shape[0]):
        limit = limits[z]
        for x in range(values.shape[2]):
            above[x] = positives[x] = below[x] = negatives[x] = zero
        for y in range(values.shape[1]):
            row = values[z, y]
            for x in range(row.size):
                size = min(abs(row[x]), limit)
                above[x] += size if row[x] > zero else zero
                below[x] += size if row[x] < zero else zero
            for x in range(row.size):
                positives[x] += np.float32(row[x] > zero)
                negatives[x] += np.float32(row[x] < zero)
        for side in range(4):
            total = 0.0
            for x in range(values.shape[2]):
                total += columns[side, x]
            sides[side, z] = total


@kernel
def _sum_by_pixel(values: Voxels, scales: Voxels, limits: Voxels, sides: Voxels) -> None:
    zero = np.float32(0)
    for z in range(values.shape[0]):
        scale = scales[z]
        for y in range(values.shape[1] if scale else 0):
            row, limit, above, below = values[z, y], limits[y], sides[0, y], sides[2, y]
            for x in range(row.size):
                size = min(abs(row[x]) * scale, limit[x])
                above[x] += size if row[x] > zero else zero
                below[x] += size if row[x] < zero else zero
            positives, negatives = sides[1, y], sides[3, y]
            for x in range(row.size):
                positives[x] += np.float32(row[x] > zero)
                negatives[x] += np.float32(row[x] < zero)
