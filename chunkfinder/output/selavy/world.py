"""The HI catalogue's fixed coordinates, whatever the axes of the cube."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from chunkfinder.cube.coordinates import Coordinates
from chunkfinder.cube.cube import Cube
from chunkfinder.errors import warn
from chunkfinder.output.selavy.sources import Reals

_HI = 1420405751.768  # Hz


@dataclass(frozen=True)
class World:
    """Converts pixels of the searched region. What the header cannot support is NaN."""

    coordinates: Coordinates
    axes: tuple[Coordinates, ...]  # in MHz, and as an optical velocity in km/s; or none

    @staticmethod
    def of(cube: Cube) -> World:
        own = cube.coordinates
        native = replace(own, converted_type="", rest_frequency=own.rest_frequency or _HI)
        axes = tuple(
            replace(
                native,
                converted_type="" if kind == native.spectral_type else kind,
                spectral_scale=scale,
            )
            for kind, scale in (("FREQ", 1e-6), ("VOPT", 1e-3))
            if own.has_spectral
        )
        try:
            for axis in axes:
                axis.spectral(0)
        except ValueError:
            axes = ()
        if not axes:
            warn(f"{cube.name} has no frequencies, so the HI catalogue has none, nor any flux.")
        elif not own.rest_frequency:
            warn(f"{cube.name} has no rest frequency, so the HI catalogue takes that of HI.")
        return World(own, axes)

    @property
    def equatorial(self) -> Coordinates:
        """Coordinates that name the frame of the right ascensions."""
        if self.coordinates.lon_name in ("RA", ""):
            return self.coordinates
        return Coordinates(sky_cards={"CTYPE1": "RA", "RADESYS": "ICRS"})

    def spectral(self, z: Reals) -> Reals:
        """Return a row of frequencies in MHz, and one of velocities in km/s."""
        return np.array([axis.spectral(z) for axis in self.axes] or [z * np.nan] * 2)

    def steps(self, z: Reals) -> Reals:
        """Return the widths of channels, in the same way."""
        return np.abs(self.spectral(z + 0.5) - self.spectral(z - 0.5))

    def sky(self, x: Reals, y: Reals) -> Reals:
        """Return rows of right ascension, declination, Galactic longitude and latitude."""
        from astropy.coordinates import SkyCoord

        own, found = self.coordinates, np.full((4, len(x)), np.nan)
        if not own.frame or own.frame == "ecliptic":
            return found
        epoch = "J" if own.frame == "fk5" else "B"
        dated = own.equinox and own.frame.startswith("fk")
        options = {"equinox": f"{epoch}{own.equinox}"} if dated else {}
        longitude, latitude = own.sky(x, y)
        if own.lon_name == "RA":
            found[:2] = longitude, latitude
        try:
            place = SkyCoord(longitude, latitude, unit="deg", frame=own.frame, **options)
        except ValueError:  # a frame that astropy does not know
            return found
        if own.lon_name != "RA":
            found[:2] = place.icrs.ra.deg, place.icrs.dec.deg
        found[2:] = place.galactic.l.deg, place.galactic.b.deg
        return found
