"""From sums of voxels to fluxes: what a sum over pixels is worth, and in which unit."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from astropy import units

from chunkfinder.cube.coordinates import Floats
from chunkfinder.cube.cube import Cube
from chunkfinder.cube.sky_grid import SkyGrid
from chunkfinder.cube.units import parse_unit, unit_text


class Summing(NamedTuple):
    """A flux density is the sum over pixels, each times its area in `grid`, over the divisor."""

    unit: str
    divisors: Floats  # for each channel: the nominal pixels in a beam, a steradian and so on, or 1
    grid: SkyGrid


def summing_of(cube: Cube) -> Summing:
    """Return how a cube's unit adds up. Kelvin stays kelvin, as does per beam without a beam."""
    unit, ones = parse_unit(cube.unit), np.ones(cube.shape[0])
    if unit is None:
        return Summing(cube.unit, ones, SkyGrid())
    powers = dict(zip(unit.bases, unit.powers, strict=True))
    if cube.per_beam and cube.beam is not None:
        return Summing(cube.unit.removesuffix("/beam"), cube.beam.areas, cube.beam.grid)
    if powers.get(units.pix) == -1:
        return Summing(unit_text(unit * units.pix), ones, SkyGrid())
    angles = [base**-n for base, n in powers.items() if base.is_equivalent((units.rad, units.sr))]
    patch = math.prod(angles, start=units.dimensionless_unscaled)
    if patch.is_equivalent(units.sr) and cube.coordinates.has_sky and not cube.nominal_pixels:
        pixels = patch.to(units.deg**2) / cube.coordinates.pixel_size**2
        return Summing(unit_text(unit * patch), pixels * ones, cube.grid)
    is_temperature = any(base.is_equivalent(units.K) for base in powers)
    return Summing(cube.unit, ones, cube.grid if cube.per_beam or is_temperature else SkyGrid())


def unit_product(first: str, second: str) -> str:
    """Return the product of two units. "Jy/beam Hz" would be misread, so all divisors go last."""
    (above, *below), (more, *under) = first.split("/"), second.split("/")
    product = f"{above.strip()} {more.strip()}".strip()
    divisors = [part.strip() for part in below + under]
    if len(divisors) > 1:
        return f"{product}/({' '.join(divisors)})"
    return "/".join([product, *divisors])
