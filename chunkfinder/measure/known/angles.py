"""Angles as people write them, and the frames that they are in."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np

from chunkfinder.config.sections.values import NUMBER
from chunkfinder.cube.coordinates import Floats
from chunkfinder.errors import InputError

_MINUTE, _SECOND = "m'\u2032\u2019", 's"\u2033'
_SIXTIETHS = r"([0-5]?\d(?:\.\d*)?|60(?:\.0*)?)"
SEXAGESIMAL = re.compile(
    rf"([-+]?) ?(\d{{1,3}}) ?([:hd° ]) ?{_SIXTIETHS}"
    rf"(?: ?[:{_MINUTE} ] ?{_SIXTIETHS}(?:[{_SECOND}]|'')?|[{_MINUTE}])?"
)
DECIMAL = re.compile(rf"({NUMBER}) ?(°|deg|d)?")


class Frame(NamedTuple):
    """As `Coordinates` gives them."""

    name: str
    equinox: float | None = None

    @property
    def is_j2000(self) -> bool:
        """ICRS and FK5 at J2000 differ by 0.03 arcsec, which is taken as nothing."""
        return self.name == "icrs" or (self.name == "fk5" and self.equinox in (None, 2000))


def degrees_of(text: str, hours: bool, unit: float = 1.0) -> float:
    """Return a written angle in degrees, or NaN if it is not one.

    If `hours`, a sexagesimal one is in hours unless it says otherwise. A plain number is in
    `unit`, itself in degrees.
    """
    if found := DECIMAL.fullmatch(text):
        return float(found[1]) * (1.0 if found[2] else unit)
    if not (found := SEXAGESIMAL.fullmatch(" ".join(text.split()))):
        return np.nan
    sign, whole, mark, minutes, seconds = found.groups()
    if seconds and "." in minutes:
        return np.nan
    value = int(whole) + float(minutes) / 60 + float(seconds or 0) / 3600
    scale = 15 if mark == "h" or (hours and mark not in "d°") else 1
    return (-value if sign == "-" else value) * scale


def converted(
    longitude: Floats, latitude: Floats, given: Frame, wanted: Frame, subject: object
) -> tuple[Floats, Floats]:
    """Return positions in another frame. `subject` is what to blame if there is no way to it."""
    if given == wanted or not given.name or (given.is_j2000 and wanted.is_j2000):
        return longitude, latitude
    from astropy import coordinates  # slow to import

    def built(frame: Frame) -> object:
        name = "barycentricmeanecliptic" if frame.name == "ecliptic" else frame.name
        kind = coordinates.frame_transform_graph.lookup_name(name)
        if kind is None:
            raise InputError(
                f"{subject}: its {given.name} positions cannot be turned into "
                f"{wanted.name or 'those of the cube'}. Give them in the cube's own frame, "
                "under the headings longitude and latitude."
            )
        if frame.equinox and "equinox" in kind.frame_attributes:
            return kind(equinox=f"{'B' if name.startswith('fk4') else 'J'}{frame.equinox}")
        return kind()

    places = coordinates.SkyCoord(longitude, latitude, unit="deg", frame=built(given))
    moved = places.transform_to(built(wanted), merge_attributes=False).spherical
    return moved.lon.deg, moved.lat.deg
