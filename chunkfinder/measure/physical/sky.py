"""Sizes and directions on the sky. An offset is a complex number of arcseconds, north + i east."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from chunkfinder.cube.beam import FWHM_PER_SIGMA
from chunkfinder.cube.cube import Cube
from chunkfinder.measure.cutouts import Reals
from chunkfinder.measure.results import Columns

Offsets = NDArray[np.complex128]

_ARCSEC = 3600.0


def pixel_steps(cube: Cube, x: Reals, y: Reals) -> tuple[Offsets, Offsets]:
    """Return the offsets that one pixel along x, and one along y, make at these positions."""
    meridian, parallel = np.radians(cube.coordinates.sky(x, y))

    def offset(dx: float, dy: float) -> Offsets:
        longitude, latitude = np.radians(cube.coordinates.sky(x + dx, y + dy))
        across, turn = np.cos(latitude), longitude - meridian
        north = np.sin(latitude) * np.cos(parallel) - across * np.sin(parallel) * np.cos(turn)
        return np.asarray((north + 1j * across * np.sin(turn)) * math.degrees(_ARCSEC))

    # Steps this short are straight, and still far above the rounding of a position.
    return offset(1 / 64, 0) * 64, offset(0, 1 / 64) * 64


def sky_columns(columns: Columns, cube: Cube) -> Columns:
    """Return the errors of longitude and latitude and, if there is a beam, the size without it."""
    if not cube.coordinates.has_sky:
        return {}
    along_x, along_y = pixel_steps(cube, columns["x"] * 1.0, columns["y"] * 1.0)
    by_x, by_y = along_x * columns["x_error"], along_y * columns["y_error"]
    found = {
        "longitude_error": np.hypot(by_x.imag, by_y.imag),
        "latitude_error": np.hypot(by_x.real, by_y.real),
    }
    if cube.beam is None:
        return found
    # An ellipse is the sum of its squared axes, and their difference turned by twice its angle.
    # Convolution adds both.
    yy, xx, xy = columns["covariance"].T.astype(np.float64) * FWHM_PER_SIGMA**2
    size = xx * abs(along_x) ** 2 + yy * abs(along_y) ** 2
    size += 2 * xy * (along_x * along_y.conj()).real
    shape = xx * along_x**2 + yy * along_y**2 + 2 * xy * along_x * along_y
    channels = np.clip(np.rint(columns["z"]), 0, cube.shape[0] - 1).astype(np.int64)
    major, minor, angle = (cube.beam.ellipses[channels] * [_ARCSEC, _ARCSEC, math.pi / 180]).T
    size -= major**2 + minor**2
    shape -= (major**2 - minor**2) * np.exp(2j * angle)
    found["major_deconvolved"] = np.sqrt(np.maximum(size + abs(shape), 0) / 2)
    found["minor_deconvolved"] = np.sqrt(np.maximum(size - abs(shape), 0) / 2)
    resolved = found["major_deconvolved"] > 0
    found["angle_deconvolved"] = np.where(resolved, np.angle(shape, deg=True) / 2 % 180, np.nan)
    return found
