"""Frequency, redshift and rest-frame velocity from any kind of spectral axis."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from chunkfinder.cube.coordinates import Floats
from chunkfinder.cube.cube import Cube

LIGHT = 299_792_458.0  # m/s
LIGHT_KMS = LIGHT / 1000

_PLANCK = 6.626_070_15e-34  # J s
# The kinds of axis that give a redshift by themselves. The others give a frequency.
_RELATIVE = ("ZOPT", "VOPT", "VRAD", "VELO", "BETA")


def has_frequency(cube: Cube) -> bool:
    world = cube.coordinates
    relative = world.spectral_type in _RELATIVE
    return world.has_spectral and (bool(world.rest_frequency) or not relative)


def has_redshift(cube: Cube) -> bool:
    world = cube.coordinates
    return world.has_spectral and (bool(world.rest_frequency) or world.spectral_type in _RELATIVE)


def frequency(cube: Cube, z: ArrayLike) -> Floats:
    """Return the frequency in Hz at channels of the region; NaN if the header cannot give it."""
    world = cube.coordinates
    unit = (world.rest_frequency or np.nan) if world.spectral_type in _RELATIVE else 1.0
    return _proportional_to_frequency(cube, z) * unit


def redshift(cube: Cube, z: ArrayLike) -> Floats:
    """Return the redshift at channels of the region, in the header's own frame of rest."""
    world = cube.coordinates
    rest = 1.0 if world.spectral_type in _RELATIVE else world.rest_frequency or np.nan
    return rest / _proportional_to_frequency(cube, z) - 1


def rest_velocity_step(cube: Cube, z: Floats) -> Floats:
    """Return the width of these channels in km/s, as a source seen in them would measure it."""
    ratio = _proportional_to_frequency(cube, z + 0.5) / _proportional_to_frequency(cube, z - 0.5)
    return np.asarray(LIGHT_KMS * np.abs(np.log(ratio)))


def rest_velocity_steps(cube: Cube) -> Floats:
    """Return `rest_velocity_step` for every channel."""
    return rest_velocity_step(cube, np.arange(cube.shape[0], dtype=np.float64))


def _proportional_to_frequency(cube: Cube, z: ArrayLike) -> Floats:
    """In Hz, or for a relative axis as a share of the rest frequency. NaN if not physical."""
    world = cube.coordinates
    kind, value = world.spectral_type, world.spectral(z) / world.spectral_scale
    with np.errstate(divide="ignore", invalid="ignore"):
        if kind in ("VELO", "BETA"):
            beta = value / LIGHT if kind == "VELO" else value
            found = np.sqrt((1 - beta) / (1 + beta))
        elif kind in ("ZOPT", "VOPT"):
            found = 1 / (1 + (value / LIGHT if kind == "VOPT" else value))
        elif kind == "VRAD":
            found = 1 - value / LIGHT
        elif kind in ("WAVE", "AWAV"):
            found = LIGHT / (value * (_refraction(value) if kind == "AWAV" else 1))
        else:
            found = value * {"FREQ": 1.0, "WAVN": LIGHT, "ENER": 1 / _PLANCK}.get(kind, np.nan)
        return np.where((found > 0) & (found < np.inf), found, np.nan)


def _refraction(air_wavelength: Floats) -> Floats:
    """The refractive index of standard air (Edlen 1953), as wcslib takes it."""
    index = np.ones_like(air_wavelength)
    for _ in range(4):
        squared = (index / air_wavelength) ** 2
        index = 1.000064328 + 294.981e8 / (1.46e14 - squared) + 2.554e8 / (0.41e14 - squared)
    return index
