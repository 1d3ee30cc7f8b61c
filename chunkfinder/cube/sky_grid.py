"""The size and shape of pixels on the sky, which a projection changes from place to place."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from chunkfinder.cube.coordinates import Coordinates, Floats
from chunkfinder.engine.blocks import Shape
from chunkfinder.errors import warn

# Departures below this are left out. In SIN and TAN that is within half a degree of the centre.
_NEGLIGIBLE = 1e-4
_WORTH_SAYING = 0.01
_STEP = 0.25  # pixels
_AT_A_TIME = 1 << 12  # wcslib's workspace is many times the size of the positions
_PROBES = 17  # along each side of the region
_SQUARE = np.eye(2)


@dataclass(frozen=True)
class SkyGrid:
    """Compares pixels of the region with the nominal one, a square of side `pixel_size`.

    Without `coordinates`, every pixel is the nominal one.
    """

    coordinates: Coordinates | None = None

    def stretches(self, x: ArrayLike, y: ArrayLike) -> Floats:
        """Matrices (n, 2, 2) from offsets in x and y to true ones, in nominal pixels.

        The second true axis points along +y. A place off the sky gets the unit matrix.
        """
        xs, ys = (np.ravel(values) for values in np.broadcast_arrays(x, y))
        found = np.tile(_SQUARE, (xs.size, 1, 1))
        for first in range(0, xs.size, _AT_A_TIME):
            if self.coordinates is not None:
                rows = slice(first, first + _AT_A_TIME)
                found[rows] = _stretches(self.coordinates, xs[rows], ys[rows])
        return found

    def areas(self, x: ArrayLike, y: ArrayLike) -> Floats:
        """The solid angle of the pixels at these places, in nominal pixels."""
        stretches = self.stretches(x, y)
        return stretches[:, 0, 0] * stretches[:, 1, 1]

    def ellipses(
        self, x: Floats, y: Floats, major: Floats, minor: Floats, angle: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """Ellipses in pixels as they lie on the sky. Angles are degrees anticlockwise from +y."""
        if self.coordinates is None:
            return major, minor, angle
        stretches, turn = self.stretches(x, y), np.radians(angle)
        sin, cos = np.sin(turn), np.cos(turn)
        axes = np.moveaxis(
            np.array([[-major * sin, minor * cos], [major * cos, minor * sin]]), 2, 0
        )
        true = stretches @ axes
        (xx, xy), (_, yy) = np.moveaxis(true @ true.transpose(0, 2, 1), 0, 2)
        longest = np.sqrt((xx + yy + np.hypot(xx - yy, 2 * xy)) / 2)
        shortest = major * minor * stretches[:, 0, 0] * stretches[:, 1, 1] / longest
        direction = (90 + np.degrees(np.arctan2(2 * xy, xx - yy)) / 2) % 180
        square = (stretches == _SQUARE).all(axis=(1, 2))
        return (
            np.where(square, major, longest),
            np.where(square, minor, shortest),
            np.where(square, angle, direction),
        )


def read_grid(coordinates: Coordinates, shape: Shape, scale: str | None, per_beam: bool) -> SkyGrid:
    """The grid that `input.pixel_scale` asks for, with a warning where the choice matters."""
    if not coordinates.has_sky:
        return SkyGrid()
    grid = SkyGrid(coordinates)
    y, x = np.meshgrid(*(np.linspace(0, length - 1, _PROBES) for length in shape[1:]))
    stretches = grid.stretches(x, y)
    areas = stretches[:, 0, 0] * stretches[:, 1, 1]
    worst = areas[np.argmax(np.abs(areas - 1))]
    departure = max(abs(worst - 1), np.abs(stretches - _SQUARE).max())
    projection = str(coordinates.sky_cards["CTYPE1"])[5:8]
    if scale == "nominal" and departure > _WORTH_SAYING:
        warn(
            f"On the sky, pixels differ in size or shape from the header's steps by up to "
            f"{departure:.0%}. As in Duchamp and SoFiA, fluxes and sizes do not allow for that. "
            "Set input.pixel_scale to local to have them do so."
        )
    # Only an interferometer's beam is the same in pixels across an orthographic image.
    is_open = scale is None and per_beam and projection in ("SIN", "NCP")
    if is_open and abs(worst - 1) > _WORTH_SAYING:
        warn(
            f"Pixels of this {projection} grid cover up to {worst:.3g} times the sky that its "
            "steps give, and fluxes take the beam to be the same on the sky everywhere "
            "(input.pixel_scale: local). If the cube is as an imager restored it, with one beam "
            "in pixels, set that to nominal."
        )
    return SkyGrid() if scale == "nominal" or not departure else grid


def _directions(coordinates: Coordinates, x: Floats, y: Floats) -> Floats:
    longitude, latitude = np.radians(coordinates.sky(x, y))
    across = np.cos(latitude)
    return np.stack([across * np.cos(longitude), across * np.sin(longitude), np.sin(latitude)], 1)


def _stretches(coordinates: Coordinates, x: Floats, y: Floats) -> Floats:
    """From differences of unit vectors, which have no trouble at the poles or at longitude 0."""
    centre, sides = _directions(coordinates, x, y), []
    for dx, dy in _STEP * _SQUARE:
        ahead = _directions(coordinates, x + dx, y + dy) - centre
        behind = centre - _directions(coordinates, x - dx, y - dy)
        one_sided = np.where(np.isnan(ahead), behind, ahead)  # at the rim of the sky
        side = np.where(np.isnan(ahead + behind), one_sided, (ahead + behind) / 2)
        sides.append(np.degrees(side) / (_STEP * coordinates.pixel_size))
    found = np.zeros((len(x), 2, 2))
    with np.errstate(all="ignore"):
        found[:, 1, 1] = height = np.linalg.norm(sides[1], axis=1)
        found[:, 0, 0] = np.linalg.norm(np.cross(sides[0], sides[1]), axis=1) / height
        found[:, 1, 0] = (sides[0] * sides[1]).sum(axis=1) / height
    found[~(np.abs(found - _SQUARE).max(axis=(1, 2)) > _NEGLIGIBLE)] = _SQUARE
    return found
