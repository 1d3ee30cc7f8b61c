"""Fluxes at given places: the apertures, and what is measured in their spectra."""

from __future__ import annotations

import math
import warnings
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from chunkfinder.config.sections.output import KnownSettings
from chunkfinder.cube.beam import FWHM_PER_SIGMA
from chunkfinder.cube.cube import Cube
from chunkfinder.detect.scans import LENGTH, Sources, X, Y, offsets_of, ranges
from chunkfinder.errors import InputError
from chunkfinder.measure.cutouts import Reals, batches
from chunkfinder.measure.physical.sky import pixel_steps
from chunkfinder.statistics.noise import MAD_TO_STD

FEWEST_FREE = 20  # line-free channels, for a spectrum to give its own level and noise

_ARCSEC = 3600.0
_NO_BEAM = 2.0  # pixels, in place of its FWHM
_FREE_CHANNELS = 100  # on each side of the line, or as many as the line has
_MOST_PIXELS, _MOST_COVER, _ANY_FIELD = 1 << 25, 4, 1 << 18  # as summing them allows for
_PIXELS_AT_A_TIME = 1 << 17
_CLIP = 4.0  # standard deviations, beyond which a channel holds some other line
_WINGS = 3  # channels on each side that are cut with it


class Lines(NamedTuple):
    """What was measured in each spectrum, in its unit and that of the channels' widths."""

    flux: Reals
    noise: Reals  # of one channel; NaN with too few that are line-free
    gain: Reals  # from that to the error of the flux, if channels are independent
    lagged: Reals  # sums, over all the spectra, of products 0, 1 and 2 channels apart; their number


def default_radius(cube: Cube) -> float:
    """Return the beam's major FWHM, in arcseconds."""
    return _ARCSEC * (cube.beam.major if cube.beam else _NO_BEAM * cube.coordinates.pixel_size)


def in_field(x: Reals, y: Reals, cube: Cube) -> NDArray[np.bool_]:
    _, rows, columns = cube.shape
    return np.asarray((x > -0.5) & (x < columns - 0.5) & (y > -0.5) & (y < rows - 0.5))


def check_apertures(count: int, cube: Cube, settings: KnownSettings) -> None:
    """Refuse more or wider apertures than the memory plan allows for."""
    field = math.prod(cube.shape[1:])
    pixels = count * min(math.pi * _radius(cube, settings) ** 2 + 1, field)
    if pixels > (most := min(_MOST_COVER * field + _ANY_FIELD, _MOST_PIXELS)):
        raise InputError(
            f"The apertures of the {count:,} objects of {settings.path} in the field have "
            f"{pixels:,.0f} pixels, and the limit is {most:,}. Make known.aperture smaller, or "
            "split the list."
        )


def circles(x: Reals, y: Reals, cube: Cube, settings: KnownSettings) -> Sources:
    """Return the pixels within the aperture of each position, and always the nearest one."""
    radius, (_, rows, columns) = _radius(cube, settings), cube.shape
    near_x, near_y = np.rint(x), np.rint(y)
    first = np.minimum(np.ceil(y - radius), near_y).clip(0).astype(np.int64)
    last = np.maximum(np.floor(y + radius), near_y).clip(None, rows - 1).astype(np.int64)
    owner, row = np.repeat(np.arange(len(x)), last - first + 1), ranges(first, last - first + 1)
    with np.errstate(invalid="ignore"):
        half = np.sqrt(radius**2 - (row - y[owner]) ** 2)
    nearest = np.where(row == near_y[owner], near_x[owner], np.nan)
    low = np.fmin(np.ceil(x[owner] - half), nearest).clip(0)
    high = np.fmax(np.floor(x[owner] + half), nearest).clip(None, columns - 1)
    kept = low <= high
    runs = np.column_stack([0 * row, row, low, high - low + 1])[kept].astype(np.int32)
    return Sources(runs, offsets_of(np.bincount(owner[kept], minlength=len(x))))


def enclosed_shares(apertures: Sources, x: Reals, y: Reals, z: Reals, cube: Cube) -> Reals:
    """Return the share of a point source's flux that each aperture holds; 1 without a beam."""
    shares = np.ones(len(x))
    if cube.beam is None:
        return shares
    channels = np.rint(np.where(np.isfinite(z), z, cube.beam.typical()))
    channels = channels.clip(0, cube.shape[0] - 1).astype(np.int64)
    major, minor, angle = cube.beam.ellipses[channels].T
    along_x, along_y = (step * np.exp(-1j * np.radians(angle)) for step in pixel_steps(cube, x, y))
    counts = apertures.voxel_counts()
    for rows in batches(counts, _PIXELS_AT_A_TIME):
        runs, owner = apertures.select(rows).runs, np.repeat(rows, counts[rows])
        dx = ranges(runs[:, X], runs[:, LENGTH]) - x[owner]
        dy = np.repeat(runs[:, Y], runs[:, LENGTH]) - y[owner]
        offsets = (dx * along_x[owner] + dy * along_y[owner]) * FWHM_PER_SIGMA / _ARCSEC
        beam = np.exp(
            -((offsets.real / major[owner]) ** 2 + (offsets.imag / minor[owner]) ** 2) / 2
        )
        shares[rows] = np.bincount(owner - rows[0], beam) / cube.beam.areas[channels[rows]]
    return shares * cube.beam.grid.areas(x, y)


def measure_lines(spectra: Reals, centres: Reals, spans: Reals, widths: Reals) -> Lines:
    """Sum each spectrum, less the median beside the line, over `spans` channels about its centre.

    `spectra` is (n, channels), with NaN for blanks. With no centre there is no flux, and the
    noise is that of the whole spectrum. `widths` are those of the channels.
    """
    distance = np.abs(np.arange(spectra.shape[1]) - centres[:, None]) - spans[:, None] / 2
    shares = np.nan_to_num((0.5 - distance).clip(0, 1))  # a channel at either end counts in part
    shares = np.where(np.isnan(spectra), 0, np.minimum(shares, spans[:, None]))
    is_free = (shares == 0) & ~(distance > np.maximum(spans, _FREE_CHANNELS)[:, None])
    level, noise, scaled = _line_free(np.where(is_free, spectra, np.nan))
    count = np.isfinite(scaled).sum(axis=1)
    scaled = np.pad(np.nan_to_num(scaled), ((0, 0), (0, 2)))
    lagged = [(scaled * np.roll(scaled, lag, axis=1)).sum() for lag in range(3)]

    weights, typical, anywhere = shares * widths, np.median(widths), np.isnan(centres)
    flux = np.nansum((spectra - level[:, None]) * weights, axis=1)
    flux[weights.sum(axis=1) == 0] = np.nan
    total = np.where(anywhere, spans * typical, weights.sum(axis=1))
    squares = np.where(anywhere, spans * typical**2, (weights**2).sum(axis=1))
    # The median's own error, which is pi / 2 times that of a mean in variance, adds to the sum's.
    squares += np.where(count > 0, math.pi / 2 * total**2 / np.maximum(count, 1), 0)
    gain = np.sqrt(np.where(total > 0, squares, np.nan))
    return Lines(flux, noise, gain, np.array([*lagged, count.sum()]))


def _line_free(spectra: Reals) -> tuple[Reals, Reals, Reals]:
    """Each spectrum's median and noise, and the rest in units of that, once other lines are cut."""
    with warnings.catch_warnings(action="ignore"):
        for is_last in (False, False, True):
            spectra[np.isfinite(spectra).sum(axis=1) < FEWEST_FREE] = np.nan
            level = np.nanmedian(spectra, axis=1, keepdims=True)
            noise = MAD_TO_STD * np.nanmedian(np.abs(spectra - level), axis=1, keepdims=True)
            if not is_last:
                lines = np.pad(np.abs(spectra - level) > _CLIP * noise, ((0, 0), (_WINGS, _WINGS)))
                spectra[sliding_window_view(lines, 2 * _WINGS + 1, axis=1).any(axis=2)] = np.nan
        scaled = (spectra - level) / np.where(noise > 0, noise, np.nan)
    return np.nan_to_num(level[:, 0]), noise[:, 0], scaled


def correlation_factor(lagged: Reals) -> float:
    """Return how much the error of a long sum is raised by noise that channels share."""
    squares, next_to, next_but_one, count = lagged
    if not squares or next_to / squares < 3 / math.sqrt(count):
        return 1.0
    return math.sqrt(1 + 2 * (next_to + max(next_but_one, 0)) / squares)


def _radius(cube: Cube, settings: KnownSettings) -> float:
    arcseconds = default_radius(cube) if settings.aperture is None else settings.aperture
    return arcseconds / _ARCSEC / cube.coordinates.pixel_size
