"""The physical columns, from those measured before and the header."""

from __future__ import annotations

import math

import numpy as np

from chunkfinder.config.sections.output import Cosmology
from chunkfinder.cube.cube import Cube
from chunkfinder.cube.summing import summing_of
from chunkfinder.cube.units import parse_unit
from chunkfinder.measure.columns import PHYSICAL, Column, Needs, is_image
from chunkfinder.measure.cutouts import Reals
from chunkfinder.measure.doubts.surroundings import beam_area
from chunkfinder.measure.physical import doppler
from chunkfinder.measure.physical.distances import luminosity_distance
from chunkfinder.measure.physical.errors import position_errors, width_errors
from chunkfinder.measure.physical.sky import sky_columns
from chunkfinder.measure.results import Columns
from chunkfinder.prepare.prepared import Prepared

HI_FREQUENCY = 1_420_405_751.768  # Hz
# Solar masses of optically thin HI that give 1 Jy Hz at 1 Mpc (Meyer et al. 2017, PASA 34, 52).
HI_MASS = 49.7

_HI_TOLERANCE = 1e-3  # headers round the rest frequency, some to 1420 MHz
_AT_A_TIME = 1 << 15  # rows, so that the workspace does not grow with the catalogue
_FLUX_ERRORS = ("flux_total_error", "flux_integrated_error")
# What the measurements leave for this module alone.
_INTERMEDIATE = ("mask_variances", "covariance", "line_peak")


def physical_columns(cube: Cube, prepared: Prepared) -> tuple[Column, ...]:
    """Return the physical columns that the header and the kind of search allow."""
    world, is_line = cube.coordinates, not is_image(cube)
    is_hi = abs((world.rest_frequency or 0) / HI_FREQUENCY - 1) < _HI_TOLERANCE
    is_hi = is_hi and is_line and world.has_spectral
    allowed = {
        Needs.NOTHING: True,
        Needs.SKY: world.has_sky,
        Needs.BEAM: world.has_sky and cube.beam is not None,
        Needs.CHANNELS: is_line,
        Needs.AXIS: is_line and world.has_spectral,
        Needs.FREQUENCY: is_line and doppler.has_frequency(cube),
        Needs.REDSHIFT: is_line and doppler.has_redshift(cube),
        Needs.HI: is_hi,
        Needs.HI_FLUX: is_hi and not prepared.negated and _janskys(cube, np.ones(1)) is not None,
        Needs.CONTINUUM: is_line and world.has_spectral and prepared.continuum is not None,
    }
    return tuple(column for column in PHYSICAL if allowed.get(column.needs))


def add_physical(
    columns: Columns, wanted: tuple[Column, ...], cube: Cube, cosmology: Cosmology
) -> None:
    """Add the wanted columns that are not there yet. Positions must be in the region's pixels."""
    count = len(columns["x"])
    added = {column.name: np.empty(count) for column in wanted if column.name not in columns}
    for first in range(0, count, _AT_A_TIME):
        rows = slice(first, first + _AT_A_TIME)
        some = {name: values[rows] for name, values in columns.items()}
        if cube.beam is None and not cube.per_beam:  # nothing says that pixels share their noise
            some |= {f"{name}_beam": some[name] for name in _FLUX_ERRORS}
        with np.errstate(divide="ignore", invalid="ignore"):
            some["snr_integrated"] = np.abs(some["flux_integrated"])
            some["snr_integrated"] /= some["flux_integrated_error_beam"]
            errors = position_errors(some, beam_area(cube) / (2 * math.pi))
            some |= {f"{axis}_error": error for axis, error in errors.items()}
            some |= sky_columns(some, cube) | _along_the_spectrum(some, cube)
            if "distance" in added:
                some["distance"] = luminosity_distance(some["redshift"], cosmology)
            if "hi_mass" in added:
                scale = mass_per_flux(cube, some["z"] * 1.0, some["distance"])
                some["hi_mass"] = scale * some["flux_integrated"]
                some["hi_mass_error"] = scale * some["flux_integrated_error_beam"]
        for name, values in added.items():
            values[rows] = np.where(np.isfinite(some[name]), some[name], np.nan)
    for name in _INTERMEDIATE:
        del columns[name]
    columns |= added


def _along_the_spectrum(columns: Columns, cube: Cube) -> Columns:
    if is_image(cube):
        return {}
    z = columns["z"].astype(np.float64)
    step, speed = _spectral_step(cube, z), doppler.rest_velocity_step(cube, z)
    redshift = doppler.redshift(cube, z)
    found = {
        "spectral_error": columns["z_error"] * step,
        "frequency": doppler.frequency(cube, z),
        "redshift": redshift,
        "velocity_optical": doppler.LIGHT_KMS * redshift,
        "velocity_optical_error": columns["z_error"] * speed * (1 + redshift),
    }
    for name, error in width_errors(columns, step).items():
        found[f"{name}_error"], found[f"{name}_rest_error"] = error * step, error * speed
        found[f"{name}_rest"] = columns[name] / step * speed
    return found


def _spectral_step(cube: Cube, z: Reals) -> Reals:
    return np.abs(cube.coordinates.spectral(z + 0.5) - cube.coordinates.spectral(z - 0.5))


def mass_per_flux(cube: Cube, z: Reals, distance: Reals) -> Reals:
    """Return the solar masses of HI for one unit of integrated flux in these channels."""
    frequency = doppler.frequency(cube, z)
    hertz = frequency * doppler.rest_velocity_step(cube, z) / doppler.LIGHT_KMS
    janskys = _janskys(cube, frequency)
    per_jansky = HI_MASS * distance**2 * hertz / _spectral_step(cube, z)
    per_jansky /= cube.coordinates.line_scale
    return per_jansky * (np.nan if janskys is None else janskys)


def _janskys(cube: Cube, frequency: Reals) -> Reals | float | None:
    """The flux density in Jy of one unit of a sum over pixels, as `summing_of` takes it."""
    from astropy import units

    unit = parse_unit(summing_of(cube).unit) if cube.unit else None
    if unit is None:
        return None
    pixel = math.radians(cube.coordinates.pixel_size) ** 2 * units.sr
    wholes = [unit, unit * pixel] if cube.coordinates.has_sky else [unit]
    for whole in map(units.Unit, wholes):
        if whole.is_equivalent(units.Jy):
            return float(whole.to(units.Jy))
    if unit.is_equivalent(units.K) and cube.coordinates.has_sky:
        # The Rayleigh-Jeans law, as the square of the frequency.
        at_one_hertz = unit.to(units.Jy, 1, units.brightness_temperature(1 * units.Hz, pixel))
        return float(at_one_hertz) * frequency**2
    return None
