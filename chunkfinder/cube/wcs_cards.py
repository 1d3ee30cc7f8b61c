"""Standard WCS keywords for the sky, from whatever a header has, and their renumbering.

The sky and the spectral axis are kept apart, each numbered from 1, so that a fault in one does not
spoil the other and nothing else in the header (dates, above all) can reach wcslib.
"""

from __future__ import annotations

import math
import re
from collections.abc import Mapping

import numpy as np

from chunkfinder.cube.axes import axis_type
from chunkfinder.cube.header import Cards, number, number_or_none, text_of
from chunkfinder.cube.units import conversion
from chunkfinder.errors import InputError, warn

_SKY_SYSTEMS = ("ICRS", "FK5", "FK4", "FK4-NO-E", "GAPPT")
_SIP = re.compile(r"(A|B|AP|BP)_(ORDER|\d_\d)")
_PER_AXIS = re.compile(r"(CTYPE|CUNIT|CRVAL|CRPIX|CDELT|PV|PC)(\d)(?:_(\d+))?")


def sky_cards(cards: Cards, x: int, y: int, plate_carree: str | None = None) -> Cards:
    """The celestial WCS with longitude as axis 1, in degrees, as CDELT and PC."""
    axes = (x + 1, y + 1)
    sky: Cards = {}
    matrix = _sky_matrix(cards, axes)
    for new, old in enumerate(axes, 1):
        name, _, projection = axis_type(cards, old - 1).partition("-")
        projection = projection.lstrip("-")
        degrees = conversion(text_of(cards, f"CUNIT{old}") or "deg", "deg", f"CUNIT{old}")
        sky[f"CTYPE{new}"] = f"{name:-<4}-{projection}" if projection else name
        sky[f"CUNIT{new}"] = "deg"
        sky[f"CRPIX{new}"] = number(cards, f"CRPIX{old}", 0.0)
        sky[f"CRVAL{new}"] = number(cards, f"CRVAL{old}", 0.0) * degrees
        matrix[new - 1] = [term * degrees for term in matrix[new - 1]]
        for term in range(100):
            if f"PV{old}_{term}" in cards:
                sky[f"PV{new}_{term}"] = number(cards, f"PV{old}_{term}")
    (a, b), (c, d) = matrix
    if not 1e-30 < abs(a * d - b * c) < 1e6:
        raise InputError("CDELTn or CDi_j give pixels no sensible size; correct the header")
    second = math.copysign(math.hypot(c, d), d or 1)
    first = math.copysign(math.hypot(a, b), (a * d - b * c) * second)
    if is_polynomial := _has_polynomial(sky):
        first = second = 1.0  # wcslib applies it between PC and CDELT, and it takes degrees
        _warn_of_polynomial_in_pixels(cards, axes)
    sky |= {"CDELT1": first, "CDELT2": second}
    if b or c or is_polynomial:
        sky |= {"PC1_1": a / first, "PC1_2": b / first, "PC2_1": c / second, "PC2_2": d / second}
    sky |= {key: number(cards, key) for key in ("LONPOLE", "LATPOLE") if key in cards}
    if text_of(sky, "CTYPE1").endswith("-SIP"):
        if axes != (1, 2):
            raise InputError("SIP distortion needs the sky on the first two axes")
        terms = {key: number(cards, key) for key in cards if _SIP.fullmatch(key)}
        sky |= {key: int(min(v, 9)) if "ORDER" in key else v for key, v in terms.items()}
    if text_of(sky, "CTYPE1").startswith(("RA", "ELON", "HLON")):
        sky |= _reference_system(cards)
    _warn_of_unused_distortion(cards, sky)
    return _centred(_as_meant(sky, axis_type(cards, x), plate_carree), cards, axes)


def _has_polynomial(sky: Cards) -> bool:
    """Whether PVi_m are a distortion: in TPV, or in TAN as SCAMP writes it."""
    projection = text_of(sky, "CTYPE1")[5:]
    is_scamp = any(key.startswith("PV") and int(key[4:]) > 4 for key in sky)
    return projection == "TPV" or (projection == "TAN" and is_scamp)


def _warn_of_polynomial_in_pixels(cards: Cards, axes: tuple[int, int]) -> None:
    has_pc, has_cd = (any(f"{k}{i}_{j}" in cards for i in axes for j in axes) for k in ("PC", "CD"))
    if (has_pc or not has_cd) and any(number(cards, f"CDELT{i}", 1.0) != 1 for i in axes):
        warn(
            "The distortion in PVi_m is applied to degrees, as TPV defines it. That moves "
            "positions from where astropy puts them, which applies it before CDELTn."
        )


def _warn_of_unused_distortion(cards: Cards, sky: Cards) -> None:
    if "A_ORDER" in cards and "A_ORDER" not in sky:
        warn("SIP coefficients are left out, as CTYPEn lacks -SIP. Add that if they do apply.")
    if tables := [key for key in cards if re.fullmatch(r"(CPDIS|CQDIS|D2IMDIS)\d", key)]:
        warn(f"The distortion in {tables[0]} is left out of positions and of the images written.")


def _as_meant(sky: Cards, written: str, plate_carree: str | None) -> Cards:
    """Decide between a projection and a linear grid, which is what wcslib makes of RA--CAR."""
    standard = text_of(sky, "CTYPE1")
    is_short = written != standard and "-" in standard
    if not standard.endswith("-CAR"):
        if is_short:
            warn(
                f"The axis type {written} is read as {standard}. That moves positions from where "
                "programs such as astropy put them, which take it for a linear axis."
            )
        if plate_carree is not None:
            warn(f"input.plate_carree has no effect, as the projection is that of {written}.")
        return sky
    latitude = number(sky, "CRVAL2")
    if is_short and latitude and plate_carree is None:
        warn(
            f"The axis type {written} is not standard. It is read as a grid that is linear in "
            "longitude and latitude, as astropy reads it. If it is the CAR projection about "
            f"latitude {latitude:g}, set input.plate_carree to projected."
        )
    elif plate_carree is None and not latitude and number(sky, "LATPOLE", 90.0) <= 0:
        warn(
            "LATPOLE turns this CAR grid upside down, so that both coordinates run against their "
            "CDELTn. If that is not meant, set input.plate_carree to linear."
        )
    if (plate_carree or ("linear" if is_short else "projected")) == "projected":
        return sky
    # CAR is linear when its reference point is on the equator.
    plain = {key: value for key, value in sky.items() if not key.startswith(("PV", "LONP", "LATP"))}
    return _moved(plain, 0.0, -latitude)


def _centred(sky: Cards, cards: Cards, axes: tuple[int, int]) -> Cards:
    """Bring the reference point of a cylinder within 180 degrees of all pixels, as wcslib needs."""
    turned = sky["CRVAL2"] or sky.get("LONPOLE") or number(sky, "LATPOLE", 90.0) <= 0
    if period(sky) != 360 or turned or any(key.startswith("PV1") for key in sky):
        return sky
    ends = [np.array([0.5, number(cards, f"NAXIS{old}", 1.0) + 0.5]) for old in axes]
    x, y = (edge - number(sky, f"CRPIX{new}") for new, edge in enumerate(ends, 1))
    (a, b), _ = sky_matrix(sky)
    longitudes = a * x + b * y[:, None]
    return sky if np.abs(longitudes).max() <= 180 else _moved(sky, float(longitudes.mean()), 0.0)


def _moved(sky: Cards, longitude: float, latitude: float) -> Cards:
    """A linear grid with its reference point moved by so many degrees."""
    x, y = np.linalg.solve(sky_matrix(sky), [longitude, latitude]).tolist()
    moves = {"CRPIX1": x, "CRPIX2": y, "CRVAL1": longitude, "CRVAL2": latitude}
    return sky | {key: number(sky, key) + move for key, move in moves.items()}


def sky_matrix(sky: Cards) -> list[list[float]]:
    """Degrees in the plane of projection for each pixel, from what `sky_cards` returned."""
    return _sky_matrix(sky, (1, 2))


def period(sky: Cards) -> float | None:
    """The degrees along the plane of projection after which a cylinder repeats; else None."""
    projection = text_of(sky, "CTYPE1")[5:]
    if projection == "CYP":
        return 360 * number(sky, "PV2_2", 1.0)
    return 360 if projection in ("CAR", "CEA", "MER") else None


def _sky_matrix(cards: Cards, axes: tuple[int, int]) -> list[list[float]]:
    """World units per pixel. As in wcslib, PCi_j outranks CDi_j, which outranks CROTA."""
    has_pc, has_cd = (any(f"{k}{i}_{j}" in cards for i in axes for j in axes) for k in ("PC", "CD"))
    has_steps = all(f"CDELT{i}" in cards for i in axes)
    if has_cd and not (has_pc and has_steps):
        return [[number(cards, f"CD{i}_{j}", 0.0) for j in axes] for i in axes]
    first, second = (number(cards, f"CDELT{i}", 1.0 if has_pc else None) for i in axes)
    if has_pc:
        steps = zip(axes, (first, second), strict=True)
        return [[s * number(cards, f"PC{i}_{j}", float(i == j)) for j in axes] for i, s in steps]
    angle = math.radians(number(cards, f"CROTA{axes[1]}", 0.0))
    cos, sin = math.cos(angle), math.sin(angle)
    return [[first * cos, -second * sin], [first * sin, second * cos]]


def _reference_system(cards: Cards) -> Cards:
    """RADESYS and EQUINOX, with the standard's defaults for each other."""
    year = text_of(cards, "EQUINOX") or text_of(cards, "EPOCH")
    equinox = number_or_none({"year": year.upper().lstrip("JB")}, "year")
    if equinox is not None and not 1000 < equinox < 3000:
        equinox = None
    system = (text_of(cards, "RADESYS") or text_of(cards, "RADECSYS")).upper()
    if system not in _SKY_SYSTEMS:
        equinox = equinox or {"J2000": 2000.0, "B1950": 1950.0}.get(system)
        guess = "ICRS" if equinox is None else "FK4" if equinox < 1984 else "FK5"
        if (system or year) and equinox is None:
            warn(f"RADESYS and EQUINOX ({system or year}) are not understood; {guess} is assumed.")
        system = guess
    if not system.startswith("FK"):
        return {"RADESYS": system}
    return {"RADESYS": system, "EQUINOX": equinox or (2000.0 if system == "FK5" else 1950.0)}


def step(cards: Cards, world: int, pixel: int) -> float:
    """The change in one axis's coordinate for each pixel along another, both counted from 1."""
    has_pc, has_cd = (any(f"{k}{world}_{j}" in cards for j in range(1, 10)) for k in ("PC", "CD"))
    if has_cd and not (has_pc and f"CDELT{world}" in cards):
        return number_or_none(cards, f"CD{world}_{pixel}") or 0.0
    term = number_or_none(cards, f"PC{world}_{pixel}")
    scale = number_or_none(cards, f"CDELT{world}") or 1.0
    return scale * (float(world == pixel) if term is None else term)


def plain_cards(cards: Cards, axis: int | None) -> Cards:
    """Any other axis, or a missing one, as a linear axis 1."""
    old = 0 if axis is None else axis + 1
    plain: Cards = {"CTYPE1": text_of(cards, f"CTYPE{old}")}
    if text_of(plain, "CTYPE1").endswith("-TAB"):  # no program could read it without its table
        return {"CTYPE1": "", "CRPIX1": 1.0, "CRVAL1": 0.0, "CDELT1": 1.0}
    for keyword in ("CRPIX", "CRVAL"):
        plain[f"{keyword}1"] = number_or_none(cards, f"{keyword}{old}") or 0.0
    plain["CDELT1"] = step(cards, old, old) or 1.0
    return plain | ({"CUNIT1": unit} if (unit := text_of(cards, f"CUNIT{old}")) else {})


def renumbered(cards: Cards, numbers: Mapping[int, int], shifts: Mapping[int, int]) -> Cards:
    """WCS cards with new axis numbers, for an image that starts `shifts` pixels along."""
    moved: Cards = {}
    for keyword, value in cards.items():
        if found := _PER_AXIS.fullmatch(keyword):
            name, axis, second = found[1], int(found[2]), found[3]
            if name == "CRPIX":
                value = float(value) - shifts[axis]
            tail = f"_{numbers[int(second)] if name == 'PC' else second}" if second else ""
            keyword = f"{name}{numbers[axis]}{tail}"
        moved[keyword] = value
    return moved


def keeping_axes(cards: Cards, kept: list[int]) -> Cards:
    """A header with only these axes (counted from 1), numbered anew."""
    numbers = {str(old): new for new, old in enumerate(kept, 1)}
    result: Cards = {}
    for keyword, value in cards.items():
        found = re.fullmatch(r"(C[A-Z]{4}|NAXIS|PV|PC|CD)(\d)(?:_(\d+))?([A-Z]?)", keyword)
        if found is None:
            result[keyword] = value
        elif found[2] in numbers:
            second = found[3] if found[1] == "PV" else numbers.get(found[3])
            if second is not None or found[3] is None:
                tail = f"_{second}" if second else ""
                result[f"{found[1]}{numbers[found[2]]}{tail}{found[4]}"] = value
    return result
