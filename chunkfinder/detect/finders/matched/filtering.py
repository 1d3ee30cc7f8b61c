"""Kernels that apply the templates to a part of the cube, and pick out the peaks.

After smoothing on the sky, each spectrum is replaced by its running total, so that a boxcar of any
width costs one subtraction. The S/N of the boxcar that starts at z is

    (totals[z + width] - totals[z]) * by_start[z] * by_pixel[y, x]

The loops run along a whole channel, or a strip of its pixels. A row is so short that most of its
time would go on starting and ending the vector instructions. Indices are unsigned, as a test for
negative ones would rule those instructions out.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from chunkfinder.detect.finders.matched.peaks import Indices
from chunkfinder.engine.jit import inner, kernel
from chunkfinder.engine.vectors import LANES, less, load, lowest_bit, prefetch, repeated, store
from chunkfinder.store.rows import memcpy
from chunkfinder.volumes.volume import Voxels

_STRIP = 512  # pixels that stay in the cache through several passes
_GROUP = 4 * LANES  # pixels that stay in the processor's registers
_STANDS_OUT = 4.0  # times the rest of a spectrum's spread
_WINSOR = 2.0  # a spectrum's spread counts no value as more than this many sigma
_WINSORISED_VARIANCE = 0.9205  # of a Gaussian, at that limit


def smooth_sky(values: Voxels, taps: Voxels, step: int = 1, spare: int = 0) -> Voxels:
    """Return each channel smoothed along y and x, at every `step`th pixel. Outside is zero.

    The result has `spare` more channels, of no set value, at its end.
    """
    nz, ny, nx = values.shape
    out = np.empty((nz + spare, -(-ny // step), -(-nx // step)), np.float32)
    _smooth_sky(np.ascontiguousarray(values, np.float32), taps, step, out)
    return out


@kernel
def _smooth_sky(values: Voxels, taps: Voxels, step: int, out: Voxels) -> None:
    # A channel is laid out with zeros all round, and with its rows dealt into `step` piles. Each
    # tap then reads one stretch of memory.
    (nz, ny, nx), reach = values.shape, len(taps) // 2
    pitch = nx + reach
    size, pile = out.shape[1] * pitch, (out.shape[1] + 2 * reach // step + 1) * pitch
    dealt, summed = np.zeros(step * pile + _GROUP, np.float32), np.zeros(size + _GROUP, np.float32)
    along_y = np.zeros(summed.size + 2 * reach, np.float32)
    starts = np.zeros((2, len(taps)), np.int64)
    for tap in range(len(taps)):
        starts[0, tap], starts[1, tap] = tap % step * pile + tap // step * pitch, tap
    for z in range(nz):
        for y in range(ny):
            row, first = values[z, y], (y + reach) % step * pile + (y + reach) // step * pitch
            memcpy(np.int64(dealt.ctypes.data) + 4 * first, np.int64(row.ctypes.data), 4 * nx)
        _add_taps(dealt, starts[0], taps, size, along_y[reach:])
        _add_taps(along_y, starts[1], taps, size, summed)
        for j in range(out.shape[1]):
            row, first = out[z, j], j * pitch
            if step == 1:
                memcpy(np.int64(row.ctypes.data), np.int64(summed.ctypes.data) + 4 * first, 4 * nx)
            else:
                for i in range(row.size):
                    row[i] = summed[np.uint64(first + i * step)]


@inner
def _add_taps(source: Voxels, starts: Indices, taps: Voxels, size: int, out: Voxels) -> None:
    """Write the weighted sum of stretches of `source`, rounding their `size` up to a group."""
    for first in range(0, size, _GROUP):
        a = b = c = d = repeated(np.float32(0))
        for tap in range(len(taps)):
            weight, at = repeated(taps[tap]), first + starts[tap]
            a, b = a + weight * load(source, at), b + weight * load(source, at + LANES)
            at += 2 * LANES
            c, d = c + weight * load(source, at), d + weight * load(source, at + LANES)
        store(out, first, a)
        store(out, first + LANES, b)
        store(out, first + 2 * LANES, c)
        store(out, first + 3 * LANES, d)


@kernel
def rescale(values: Voxels, offsets: Voxels, by_pixel: Voxels) -> None:
    """Multiply by an image, then subtract a level from each channel. Blanks become zero."""
    planes, scales = values.reshape(len(values), -1), by_pixel.reshape(-1)
    for z in range(len(planes)):
        plane, offset = planes[z], offsets[z]
        for i in range(plane.size):
            value = plane[i] * scales[i]
            plane[i] = value - offset if abs(value) > 0 else np.float32(0)


@kernel
def accumulate(values: Voxels, weights: Voxels, shoulder: Voxels) -> None:
    """Replace spectra by the running totals of their weighted, softened values, from zero.

    `values` has one channel more than `weights`, to hold the last total.
    """
    nz, reach, planes = len(weights), len(shoulder) // 2, values.reshape(len(values), -1)
    # The weighted channels that are still needed, as the totals overwrite them.
    recent = np.zeros((len(shoulder) + 1, planes.shape[1]), np.float32)
    for ahead in range(nz + reach + 1):
        if ahead < nz:
            source, copy, weight = planes[ahead], recent[ahead % len(recent)], weights[ahead]
            for i in range(copy.size):
                copy[i] = weight * source[i]
        if ahead == 0:
            for i in range(planes.shape[1]):
                planes[0, i] = 0
        z = ahead - reach - 1
        if z < 0:
            continue
        total = planes[z + 1]
        for first in range(0, total.size, 4 * _STRIP):
            low, high = np.uint64(first), np.uint64(min(first + 4 * _STRIP, total.size))
            earliest, before = max(z - reach, 0), planes[z]
            weight, copy = shoulder[earliest - z + reach], recent[earliest % len(recent)]
            for i in range(low, high):
                total[i] = before[i] + weight * copy[i]
            for near in range(earliest + 1, min(z + reach + 1, nz)):
                weight, copy = shoulder[near - z + reach], recent[near % len(recent)]
                for i in range(low, high):
                    total[i] += weight * copy[i]


@kernel
def sample_boxcars(
    totals: Voxels, width: int, stride: int, by_start: Voxels, by_pixel: Voxels, out: Voxels
) -> None:
    """Fill `out` with the S/N of every `stride`th boxcar."""
    planes, scales = totals.reshape(len(totals), -1), by_pixel.reshape(-1)
    for k in range(len(out)):
        z = k * stride
        high, low, scale, snr = planes[z + width], planes[z], by_start[z], out[k].reshape(-1)
        for i in range(snr.size):
            snr[i] = (high[i] - low[i]) * scale * scales[i]


@kernel
def spectrum_variances(snr: Voxels, skip: int, out: Voxels) -> None:
    """Find the robust variance of each spectrum, away from what may be galaxies.

    The samples within `skip` of its strongest feature are left out, and so are those within half
    as many of the next, if that stands out from the rest. `snr` is overwritten.
    """
    planes, zero = snr.reshape(len(snr), -1), np.float32(0)
    rows = np.zeros((6, _STRIP), np.float32)
    strongest, place, sums, counts = rows[0], rows[1], rows[2], rows[3]
    cut_sums, cut_counts = rows[4], rows[5]
    for first in range(0, out.size, _STRIP):
        variance = out.reshape(-1)[first : first + _STRIP]
        for reach in (np.float32(skip), np.float32(skip // 2)):
            for x in range(variance.size):
                strongest[x] = place[x] = cut_sums[x] = cut_counts[x] = zero
                variance[x] = np.inf
            for z in range(len(planes)):
                row = planes[z][first : first + _STRIP]
                for x in range(row.size):
                    size, most, at = abs(row[x]), strongest[x], place[x]
                    place[x], strongest[x] = np.float32(z) if size > most else at, max(most, size)
            for z in range(len(planes)):
                row = planes[z][first : first + _STRIP]
                for x in range(row.size):
                    value = row[x]
                    cut = zero if abs(np.float32(z) - place[x]) > reach else value
                    cut_sums[x] += cut * cut
                    cut_counts[x] += np.float32(cut != zero)
                    row[x] = value - cut
        for _ in range(4):
            for x in range(variance.size):
                sums[x] = counts[x] = zero
            for z in range(len(planes)):
                row = planes[z][first : first + _STRIP]
                for x in range(row.size):
                    value = row[x]
                    sums[x] += min(value * value, np.float32(_WINSOR**2) * variance[x])
                    counts[x] += np.float32(value != zero)
            for x in range(variance.size):
                variance[x] = sums[x] / (max(counts[x], 1) * _WINSORISED_VARIANCE)
        for x in range(variance.size):
            if strongest[x] ** 2 < _STANDS_OUT**2 * variance[x]:
                total = variance[x] * counts[x] + cut_sums[x]
                variance[x] = total / (counts[x] + cut_counts[x])


@kernel
def find_peaks(
    totals: Voxels,
    widths: NDArray[np.int64],
    by_start: Voxels,
    by_pixel: Voxels,
    floor: np.float32,
    out: Voxels,
) -> int:
    """List the local extremes beyond `floor`, and count them; -1 if they do not fit.

    `by_start` and `by_pixel` have an entry for each width. A row of `out` is the boxcar's start,
    y and x to a fraction of a pixel, the width, and the S/N there.
    """
    count, nx = 0, totals.shape[2]
    planes, images = totals.reshape(len(totals), -1), by_pixel.reshape(len(by_pixel), -1)
    # A group's spectra are copied side by side, to stay in the cache while every width goes by.
    spectra = np.zeros((len(totals), _GROUP), np.float32)
    scales = np.zeros((len(widths), _GROUP), np.float32)
    least, minus = repeated(floor), repeated(np.float32(-1))
    for first in range(0, planes.shape[1], _GROUP):
        _copy_group(planes, first, spectra)
        _copy_group(images, first, scales)
        for n in range(len(widths)):
            width = widths[n]
            for z in range(len(totals) - width):
                scale, hits = repeated(by_start[n, z]), 0
                for lane in range(0, _GROUP, LANES):
                    at = z * _GROUP + lane
                    boxcars = load(spectra, at + width * _GROUP) + minus * load(spectra, at)
                    snrs = boxcars * scale * load(scales, n * _GROUP + lane)
                    hits |= less(least, abs(snrs)) << lane
                while hits:
                    i, hits = lowest_bit(hits), hits & (hits - 1)
                    if count == len(out):
                        return -1
                    snr = (spectra[z + width, i] - spectra[z, i]) * by_start[n, z] * scales[n, i]
                    found, (y, x) = out[count], divmod(first + i, nx)
                    found[0], found[1], found[2], found[3], found[4] = z, y, x, width, snr
                    count += _refine(totals, width, by_start[n], by_pixel[n], z, y, x, found)
    return count


@inner
def _copy_group(planes: Voxels, first: int, out: Voxels) -> None:
    """Copy a group of pixels from each plane, with zeros for any beyond its end."""
    size = planes.shape[1]
    for z in range(len(planes)):
        if first + _GROUP <= size:
            for lane in range(0, _GROUP, LANES):
                store(out, z * _GROUP + lane, load(planes, z * size + first + lane))
                prefetch(planes, z * size + first + lane + _GROUP)
        else:
            for i in range(_GROUP):
                out[z, i] = planes[z, first + i] if first + i < size else np.float32(0)


@inner
def _refine(
    totals: Voxels,
    width: int,
    by_start: Voxels,
    by_pixel: Voxels,
    z: int,
    y: int,
    x: int,
    found: Voxels,
) -> bool:
    """Say whether this is a peak. If so, move it to the top of a parabola along y and along x."""
    starts, ny, nx = totals.shape[0] - width, totals.shape[1], totals.shape[2]
    sign, peak = (1.0 if found[4] > 0 else -1.0), abs(found[4])

    def at(k: int, j: int, i: int) -> float:
        boxcar = totals[k + width, j, i] - totals[k, j, i]
        return float(sign * (boxcar * by_start[k] * by_pixel[j, i]))

    for j in range(max(y - 1, 0), min(y + 2, ny)):
        for i in range(max(x - 1, 0), min(x + 2, nx)):
            if at(z, j, i) > peak:
                return False
    reach = width // 4 + 1
    for k in range(max(z - reach, 0), min(z + reach + 1, starts)):
        if at(k, y, x) > peak or (k < z and at(k, y, x) == peak):
            return False
    for axis in range(1, 3):
        dy, dx = 2 - axis, axis - 1
        if y - dy >= 0 and x - dx >= 0 and y + dy < ny and x + dx < nx:
            before, after = at(z, y - dy, x - dx), at(z, y + dy, x + dx)
            if before * after > 0 and before + after < 2 * peak:
                shift = (after - before) / (2 * (2 * peak - before - after))
                found[axis] += shift
                found[4] += sign * shift * (after - before) / 4
    # A wide boxcar that spans two separate lines has nothing in its middle.
    part = width // 4
    if part >= 2:
        first = z + (width - part) // 2
        middle = (totals[first + part, y, x] - totals[first, y, x]) * by_start[z] * by_pixel[y, x]
        share = part / width
        return bool(sign * middle + 2 * np.sqrt(share) > 0.25 * share * peak)
    return True
