"""Kernels on whole spectra: their robust noise, and the fit to their continuum."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from chunkfinder.engine.jit import kernel
from chunkfinder.engine.vectors import LANES, transpose
from chunkfinder.statistics.noise import Doubles, Floats, spread_of

_BATCH = 1 << 17  # voxels turned into contiguous spectra at a time


def spectrum_spreads(values: Floats) -> Floats:
    """Each spectrum's noise, from the upper median of its |values|, with shape (1, y, x)."""
    out = np.empty(values[0].size, np.float32)
    for pixels, spectra in _batches(values):
        _spreads(spectra, out[pixels])
    return out.reshape(1, *values.shape[1:])


def continuum_fits(
    values: Floats, order: int, threshold: float, shift: int, padding: int
) -> Doubles:
    """Each spectrum's continuum in channel 0, and its slope, with shape (2, y, x).

    Lines are where channels `shift` to either side differ by more than `threshold` times the
    noise of that difference. Both numbers are 0 if too few channels are left to fit.
    """
    out = np.zeros((2, values[0].size))
    work, usable = np.empty((2, len(values)), np.float32), np.empty(len(values), np.bool_)
    for pixels, spectra in _batches(values):
        levels, slopes = out[:, pixels]
        _fit(spectra, order, threshold, shift, padding, work[0], work[1], usable, levels, slopes)
    return out.reshape(2, *values.shape[1:])


@kernel
def subtract_lines(values: Floats, first: int, fits: Doubles) -> None:
    """Subtract `continuum_fits` in place, from a block that begins in channel `first`."""
    for z in range(values.shape[0]):
        for y in range(values.shape[1]):
            for x in range(values.shape[2]):
                value = np.float32(values[z, y, x] - (fits[0, y, x] + fits[1, y, x] * (first + z)))
                values[z, y, x] = value if abs(value) < np.inf else np.float32(np.nan)


def spectra_workspace(channels: int) -> int:
    """Bytes that measuring spectra needs beside its argument and its result."""
    two_batches = 2 * 4 * max(_BATCH, LANES * channels)
    work_spectra_and_mask = (2 * 4 + 1) * channels
    return two_batches + work_spectra_and_mask


def _batches(values: Floats) -> Iterator[tuple[slice, Floats]]:
    columns = np.ascontiguousarray(values).reshape(len(values), -1)
    step = max(_BATCH // len(values) // LANES, 1) * LANES
    for first in range(0, columns.shape[1], step):
        pixels = slice(first, first + step)
        spectra = np.empty((min(step, columns.shape[1] - first), len(values)), np.float32)
        _copy_spectra(columns, first, spectra)
        yield pixels, spectra


@kernel
def _copy_spectra(columns: Floats, first: int, spectra: Floats) -> None:
    """Copy columns, from number `first` on, to the rows of `spectra`."""
    (count, channels), pixels = spectra.shape, columns.shape[1]
    for z in range(0, channels, LANES):
        for n in range(0, count, LANES):
            if z + LANES <= channels and n + LANES <= count:
                transpose(
                    columns, z * pixels + first + n, pixels, spectra, n * channels + z, channels
                )
                continue
            for k in range(z, min(z + LANES, channels)):
                for i in range(n, min(n + LANES, count)):
                    spectra[i, k] = columns[k, first + i]


@kernel
def _spreads(spectra: Floats, out: Floats) -> None:
    magnitudes = np.empty(spectra.shape[1], np.float32)
    for n in range(len(spectra)):
        out[n] = spread_of(spectra[n], magnitudes)


@kernel
def _fit(
    spectra: Floats,
    order: int,
    threshold: float,
    shift: int,
    padding: int,
    difference: Floats,
    magnitudes: Floats,
    usable: NDArray[np.bool_],
    levels: Doubles,
    slopes: Doubles,
) -> None:
    channels = spectra.shape[1]
    for n in range(len(spectra)):
        for z in range(channels):
            difference[z], usable[z] = np.nan, spectra[n, z] == spectra[n, z]
        for z in range(channels - 2 * shift):
            below, above = spectra[n, z], spectra[n, np.uint64(z + 2 * shift)]
            difference[np.uint64(z + shift)] = below - above
        limit = threshold * spread_of(difference, magnitudes)
        for z in range(channels):
            if abs(difference[z]) > limit:
                for near in range(max(z - padding, 0), min(z + padding + 1, channels)):
                    usable[np.uint64(near)] = False

        count = sum_z = sum_zz = np.int64(0)
        sum_v = sum_zv = 0.0
        for z in range(channels):
            weight, value = np.int64(usable[z]), np.float64(spectra[n, z] if usable[z] else 0)
            count, sum_z, sum_zz = count + weight, sum_z + weight * z, sum_zz + weight * z * z
            sum_v, sum_zv = sum_v + value, sum_zv + z * value
        if count > order:
            centre = sum_z / count
            if order:
                slopes[n] = (sum_zv - centre * sum_v) / (sum_zz - centre * sum_z)
            levels[n] = sum_v / count - slopes[n] * centre
