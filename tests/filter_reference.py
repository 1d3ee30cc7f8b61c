"""Duchamp's filters written plainly, in float64, as answers for the tests."""

import numpy as np
from scipy import ndimage

from chunkfinder.engine.blocks import Box, Grid
from chunkfinder.volumes.volume import ArrayVolume

FILTERS = {"b3spline": [1, 4, 6, 4, 1], "triangle": [1, 2, 1], "haar": [0, 1, 1]}


def noisy_cube(shape, seed=0, blanks=True):
    """Unit noise with a bright box, and a few blanks."""
    random = np.random.default_rng(seed)
    data = random.standard_normal(shape, dtype=np.float32)
    data[tuple(slice(n // 3, n // 3 + 3) for n in shape)] += 8
    if blanks:
        data[random.random(shape) < 0.03] = np.nan
    return data


def voxels_of(volume, block=None):
    """All of a Volume, read a block at a time."""
    values = np.empty(volume.shape, np.float32)
    for box in Grid(Box.of(volume.shape), block or volume.shape):
        values[box.slices] = volume.read(box)
    return values


def volume_of(data):
    return ArrayVolume(np.asarray(data, np.float32))


def same_bits(first, second):
    return np.array_equal(*(np.nan_to_num(a, nan=np.inf).view(np.uint32) for a in (first, second)))


def smooth_scale(values, kernel, scale, mode="mirror"):
    weights = np.zeros((len(FILTERS[kernel]) - 1) * 2**scale + 1)
    weights[:: 2**scale] = FILTERS[kernel]
    for axis in range(values.ndim):
        values = ndimage.correlate1d(values, weights / weights.sum(), axis, mode=mode)
    return values


def impulse_factors(kernel, dimensions, scales):
    smooth = np.pad(np.ones([1] * dimensions), 2 ** (scales + 1))
    factors = []
    for scale in range(scales):
        smoother = smooth_scale(smooth, kernel, scale, "constant")
        factors.append(np.sqrt(np.sum((smooth - smoother) ** 2)))
        smooth = smoother
    return factors


def count_scales(shape, kernel):
    return int(np.log2(min(shape) - 1)) - (kernel == "b3spline") - (len(shape) == 2)


def reconstruct(data, kernel="b3spline", snr=4, first=1, last=99, robust=True, passes=1000):
    """One array, of any number of dimensions."""
    good = ~np.isnan(data)
    if not good.any():
        return data
    data = np.where(good, data, 0).astype(float)
    middle = np.median if robust else np.mean

    def spread(values):
        values = values[good]
        return np.median(abs(values - np.median(values))) / 0.6744888 if robust else values.std()

    factors = impulse_factors(kernel, data.ndim, count_scales(data.shape, kernel))
    sigma, result, spreads = spread(data), np.zeros(data.shape), []
    for _ in range(passes):
        smooth = data - result
        for scale, factor in enumerate(factors):
            smoother = smooth_scale(smooth, kernel, scale) * good
            wavelet, smooth = smooth - smoother, smoother
            if first <= scale + 1 <= last:
                result += wavelet * (abs(wavelet) > middle(wavelet[good]) + snr * sigma * factor)
        result += smooth
        spreads.append(spread(data - result))
        if len(spreads) > 1 and abs(spreads[-1] - spreads[-2]) <= 0.005 * spreads[-1]:
            break
    return np.where(good, result, np.nan)


def reconstruct_cube(data, dimensions, **options):
    if dimensions == 1:
        return np.apply_along_axis(reconstruct, 0, data, **options)
    if dimensions == 2:
        return np.array([reconstruct(plane, **options) for plane in data])
    return reconstruct(data, **options)
