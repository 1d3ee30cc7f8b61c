"""What the columns of a list of objects mean, judged by their names."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import NamedTuple

_EPOCH = r"(?:j?2000|b?1950|icrs)?"
_ANGLE = rf"{_EPOCH}(?:deg(?:rees)?(?:cont)?|[jb]?d|hms|dms|sex)?{_EPOCH}"
_FRAME = r"(?:hel|helio|heliocentric|bary|lsrk?|sys|opt|optical|50)*"
# For each role, the names that it goes by, with the surest first. They are matched in lower case,
# and without anything but letters and digits.
_NAMES = {
    "name": (
        r"name|objectname|objname|sourcename|mainid|designation", r"object|source|target|galaxy",
        r".*name", r"(?:obj|object|source|src)?id",
    ),
    "ra": (rf"(?:ra|rightascension|alpha){_ANGLE}",),
    "dec": (rf"(?:dec?|decl|declination|delta){_ANGLE}",),
    "l": (rf"(?:glon|gal(?:actic)?l(?:on(?:g|gitude)?)?){_ANGLE}", rf"l{_ANGLE}"),
    "b": (rf"(?:glat|gal(?:actic)?b|gal(?:actic)?lat(?:itude)?){_ANGLE}", rf"b{_ANGLE}"),
    "longitude": (rf"lon(?:g|gitude)?{_ANGLE}",),
    "latitude": (rf"lat(?:itude)?{_ANGLE}",),
    "redshift": (r"redshift(?:z)?", rf"z{_FRAME}(?:sp|spec|best|obs)?"),
    "velocity": (rf"(?:velocity|vel|cz|v|vr|h?rv|radialvelocity|vrad){_FRAME}(?:kms1?)?",),
}  # fmt: skip
_PATTERNS = {role: [re.compile(name) for name in names] for role, names in _NAMES.items()}
_PAIRS = (("ra", "dec"), ("l", "b"), ("longitude", "latitude"))
BRACKETED = re.compile(r"\s*[(\[]([^)\]]*)[)\]]")


class Roles(NamedTuple):
    """The number of the column that has each role."""

    longitude: int
    latitude: int
    name: int | None
    redshift: int | None
    velocity: int | None
    frame: str  # icrs, fk4 or galactic; empty for longitude and latitude, which do not say


def roles_of(headings: Sequence[str]) -> Roles | None:
    """Return the roles of the columns, or None if no two of them are a position."""
    plain = [re.sub(r"[^a-z0-9]", "", BRACKETED.sub("", text).lower()) for text in headings]
    plain = [text.removeprefix("col") for text in plain]

    def find(role: str) -> int | None:
        fitting = (n for p in _PATTERNS[role] for n, text in enumerate(plain) if p.fullmatch(text))
        return next(fitting, None)

    redshift, velocity = find("redshift"), find("velocity")
    if redshift is not None and plain[redshift] == "z" and {"x", "y"} <= set(plain):
        redshift = None  # a source finder's channel
    if velocity is not None and plain[velocity] == "v" and {"b", "r", "i"} & set(plain):
        velocity = velocity if "l" in plain else None  # a magnitude, among others
    for pair in _PAIRS:
        longitude, latitude = map(find, pair)
        if longitude is not None and latitude is not None:
            frame = {"ra": "icrs", "l": "galactic"}.get(pair[0], "")
            frame = "fk4" if frame == "icrs" and "1950" in headings[longitude] else frame
            return Roles(longitude, latitude, find("name"), redshift, velocity, frame)
    return None
