"""Kernels that apply the templates to a part of the cube, and pick out the peaks.

After smoothing on the sky, each spectrum is replaced by its running total, so that a boxcar of any
width costs one subtraction. The S/N of the boxcar that starts at z is

    (totals[z + width] - totals[z]) * by_start[z] * by_pixel[y, x]
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from chunkfinder.engine.jit import inner, kernel
from chunkfinder.volumes.volume import Voxels

_STRIP = 384  # pixels whose spectra stay in the cache while every width goes by
_STANDS_OUT = 4.0  # times the rest of a spectrum's spread
_WINSOR = 2.0  # a spectrum's spread counts no value as more than this many sigma
_WINSORISED_VARIANCE = 0.9205  # of a Gaussian, at that limit


def smooth_sky(values: Voxels, taps: Voxels, step: int = 1, spare: int = 0) -> Voxels:
    """Return each channel smoothed along y and x, at every `step`th pixel. Outside is zero.

    The result has `spare` more channels, of no set value, at its end.
    """
    nz, ny, nx = values.shape
    out = np.empty((nz + spare, -(-ny // step), -(-nx // step)), np.float32)
    _smooth_sky(values, taps, step, np.zeros((2, nx + len(taps)), np.float32), out)
    return out


@kernel
def _smooth_sky(values: Voxels, taps: Voxels, step: int, rows: Voxels, out: Voxels) -> None:
    nz, ny, nx = values.shape
    reach = len(taps) // 2
    middle, summed = rows[0, reach : reach + nx], rows[1, :nx]
    for z in range(nz):
        for j in range(out.shape[1]):
            for x in range(nx):
                middle[x] = summed[x] = 0
            for y in range(max(j * step - reach, 0), min(j * step + reach + 1, ny)):
                weight, row = taps[y - j * step + reach], values[z, y]
                for x in range(nx):
                    middle[x] += weight * row[x]
            for tap in range(len(taps)):
                weight, row = taps[tap], rows[0, tap:]
                for x in range(nx):
                    summed[x] += weight * row[x]
            row = out[z, j]
            for i in range(row.size):
                row[i] = summed[np.uint64(i * step)]


@kernel
def rescale(values: Voxels, offsets: Voxels, by_pixel: Voxels) -> None:
    """Multiply by an image, then subtract a level from each channel. Blanks become zero."""
    for z in range(values.shape[0]):
        offset = offsets[z]
        for y in range(values.shape[1]):
            row, scales = values[z, y], by_pixel[y]
            for x in range(row.size):
                value = row[x] * scales[x]
                row[x] = value - offset if abs(value) > 0 else np.float32(0)


@kernel
def accumulate(values: Voxels, weights: Voxels, shoulder: Voxels, slab: Voxels) -> None:
    """Replace spectra by the running totals of their weighted, softened values, from zero.

    `values` has one channel more than `weights`, to hold the last total.
    """
    nz, reach = len(weights), len(shoulder) // 2
    for y in range(values.shape[1]):
        for z in range(nz):
            source, copy, weight = values[z, y], slab[z], weights[z]
            for x in range(copy.size):
                copy[x] = weight * source[x]
        total = slab[nz]
        for x in range(total.size):
            total[x] = values[0, y, x] = 0
        for z in range(nz):
            for near in range(max(z - reach, 0), min(z + reach + 1, nz)):
                weight, row = shoulder[near - z + reach], slab[near]
                for x in range(total.size):
                    total[x] += weight * row[x]
            row = values[z + 1, y]
            for x in range(total.size):
                row[x] = total[x]


@kernel
def sample_boxcars(
    totals: Voxels, width: int, stride: int, by_start: Voxels, by_pixel: Voxels, out: Voxels
) -> None:
    """Fill `out` with the S/N of every `stride`th boxcar."""
    for k in range(out.shape[0]):
        z = k * stride
        scale = by_start[z]
        for y in range(out.shape[1]):
            high, low, scales, row = totals[z + width, y], totals[z, y], by_pixel[y], out[k, y]
            for x in range(row.size):
                row[x] = (high[x] - low[x]) * scale * scales[x]


@kernel
def spectrum_variances(snr: Voxels, skip: int, rows: Voxels, out: Voxels) -> None:
    """Find the robust variance of each spectrum, away from what may be galaxies.

    The samples within `skip` of its strongest feature are left out, and so are those within half
    as many of the next, if that stands out from the rest. `snr` is overwritten.
    """
    strongest, place, sums, counts = rows[0], rows[1], rows[2], rows[3]
    cut_sums, cut_counts = rows[4], rows[5]
    zero = np.float32(0)
    for y in range(snr.shape[1]):
        variance = out[y]
        for reach in (np.float32(skip), np.float32(skip // 2)):
            for x in range(variance.size):
                strongest[x] = place[x] = cut_sums[x] = cut_counts[x] = zero
                variance[x] = np.inf
            for z in range(snr.shape[0]):
                row = snr[z, y]
                for x in range(row.size):
                    place[x] = np.float32(z) if abs(row[x]) > strongest[x] else place[x]
                    strongest[x] = max(strongest[x], abs(row[x]))
            for z in range(snr.shape[0]):
                row = snr[z, y]
                for x in range(row.size):
                    cut = zero if abs(np.float32(z) - place[x]) > reach else row[x]
                    cut_sums[x] += cut * cut
                    cut_counts[x] += np.float32(cut != zero)
                    row[x] -= cut
        for _ in range(4):
            for x in range(variance.size):
                sums[x] = counts[x] = zero
            for z in range(snr.shape[0]):
                row = snr[z, y]
                for x in range(row.size):
                    sums[x] += min(row[x] * row[x], np.float32(_WINSOR**2) * variance[x])
                    counts[x] += np.float32(row[x] != zero)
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
    for first in range(0, planes.shape[1], _STRIP):
        origin, size = np.uint64(first), np.uint64(min(_STRIP, planes.shape[1] - first))
        for n in range(len(widths)):
            width = widths[n]
            for z in range(len(totals) - width):
                scale, hits = by_start[n, z], np.int32(0)
                for i in range(origin, origin + size):
                    snr = (planes[z + width, i] - planes[z, i]) * scale * images[n, i]
                    hits = np.int32(hits + (abs(snr) > floor))
                for i in range(origin, origin + size if hits else origin):
                    snr = (planes[z + width, i] - planes[z, i]) * scale * images[n, i]
                    if abs(snr) <= floor:
                        continue
                    if count == len(out):
                        return -1
                    found, (y, x) = out[count], divmod(np.int64(i), nx)
                    found[0], found[1], found[2], found[3], found[4] = z, y, x, width, snr
                    count += _refine(totals, width, by_start[n], by_pixel[n], z, y, x, found)
    return count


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
