"""Standard WCS keywords for the sky and the spectral axis, from whatever a header has.

The two are kept apart, each numbered from 1, so that a fault in one does not spoil the other and
nothing else in the header (dates, above all) can reach wcslib.
"""

from __future__ import annotations

import math
import re
from collections.abc import Mapping

from chunkfinder.cube.axes import axis_type
from chunkfinder.cube.header import Cards, number, number_or_none, text_of
from chunkfinder.cube.units import conversion
from chunkfinder.errors import InputError, warn

SPECTRAL_UNITS = {
    "FREQ": "Hz",
    "ENER": "J",
    "WAVN": "m-1",
    "WAVE": "m",
    "AWAV": "m",
    "VRAD": "m/s",
    "VOPT": "m/s",
    "VELO": "m/s",
    "ZOPT": "",
    "BETA": "",
}
_CONVENTIONS = {"radio": "VRAD", "optical": "VOPT", "relativistic": "VELO"}
_SYNONYMS = {"FREQUENCY": "FREQ", "WAVELENGTH": "WAVE", "WAVELEN": "WAVE", "LAMBDA": "WAVE"}
_LOOSE_VELOCITIES = ("VELOCITY", "VEL", "VLSR", "VHEL")
# AIPS numbers the frames in VELREF in this order, from 1.
_FRAMES = ("LSRK", "BARYCENT", "TOPOCENT", "LSRD", "GEOCENTR", "SOURCE", "GALACTOC")
_SUFFIX_FRAMES = {"LSR": "LSRK", "LSRK": "LSRK", "LSRD": "LSRD", "OBS": "TOPOCENT"}
_SUFFIX_FRAMES |= {"HEL": "BARYCENT", "BAR": "BARYCENT", "TOP": "TOPOCENT"}
_ALL_FRAMES = (*_FRAMES, "HELIOCEN", "LOCALGRP", "CMBDIPOL")
_SKY_SYSTEMS = ("ICRS", "FK5", "FK4", "FK4-NO-E", "GAPPT")
_SIP = re.compile(r"(A|B|AP|BP)_(ORDER|\d_\d)")
_PER_AXIS = re.compile(r"(CTYPE|CUNIT|CRVAL|CRPIX|CDELT|PV|PC)(\d)(?:_(\d+))?")


def sky_cards(cards: Cards, x: int, y: int) -> Cards:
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
    sky |= {"CDELT1": first, "CDELT2": second}
    if b or c:
        sky |= {"PC1_1": a / first, "PC1_2": b / first, "PC2_1": c / second, "PC2_2": d / second}
    sky |= {key: number(cards, key) for key in ("LONPOLE", "LATPOLE") if key in cards}
    if text_of(sky, "CTYPE1").endswith("-SIP"):
        if axes != (1, 2):
            raise InputError("SIP distortion needs the sky on the first two axes")
        terms = {key: number(cards, key) for key in cards if _SIP.fullmatch(key)}
        sky |= {key: int(min(v, 9)) if "ORDER" in key else v for key, v in terms.items()}
    if text_of(sky, "CTYPE1").startswith(("RA", "ELON", "HLON")):
        sky |= _reference_system(cards)
    return sky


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


def rest_frequency(cards: Cards) -> float | None:
    """The rest frequency in Hz, from any keyword that gives it or the rest wavelength."""
    for keyword in ("RESTFRQ", "RESTFREQ", "FREQ0"):
        if (value := number_or_none(cards, keyword) or 0) > 0:
            return value
    wavelength = number_or_none(cards, "RESTWAV") or 0
    return 299_792_458 / wavelength if wavelength > 1e-30 else None


def spectral_cards(cards: Cards, z: int, convention: str | None) -> Cards:
    """The spectral WCS as axis 1, in SI units. Empty if the axis is of no physical type."""
    old = z + 1
    kind, frame = _spectral_type(cards, z, convention)
    if kind[:4] not in SPECTRAL_UNITS:
        return {}
    if kind.endswith("-TAB"):
        raise InputError(f"CTYPE{old} is a look-up table; regrid the cube to even channels")
    unit = SPECTRAL_UNITS[kind[:4]]
    given = text_of(cards, f"CUNIT{old}")
    scale = conversion(given or unit, unit, f"CUNIT{old}")
    pc, cd, cdelt = f"PC{old}_{old}", f"CD{old}_{old}", f"CDELT{old}"
    if cd in cards and not (pc in cards and cdelt in cards):
        step = number(cards, cd)
    else:
        step = number(cards, cdelt, 1.0 if pc in cards else None) * number(cards, pc, 1.0)
    value = number(cards, f"CRVAL{old}", 0.0)
    if not 1e-100 < abs(step) < 1e100 or abs(value) > 1e100:
        raise InputError(f"{cdelt} or CRVAL{old} is zero or absurd; correct the header")
    if not given and {"m/s": abs(step) < 25, "Hz": abs(value) < 1e6, "m": value > 30}.get(unit):
        warn(
            f"CUNIT{old} is missing, so the spectral axis is read in {unit}, as FITS lays down: it "
            f"has {value:g} in steps of {step:g}. If that is wrong, add CUNIT{old} to the header."
        )
    spectral: Cards = {"CTYPE1": kind, "CUNIT1": unit, "CRPIX1": number(cards, f"CRPIX{old}", 0.0)}
    spectral |= {"CRVAL1": value * scale, "CDELT1": step * scale}
    return spectral | ({"SPECSYS": frame} if frame in _ALL_FRAMES else {})


def _spectral_type(cards: Cards, z: int, convention: str | None) -> tuple[str, str]:
    """The standard CTYPE and SPECSYS. AIPS types are read as wcslib's spcfix reads them."""
    written = axis_type(cards, z)
    name, _, suffix = written.partition("-")
    name = _SYNONYMS.get(name, name)
    is_algorithm = bool(re.fullmatch(r"[FWAV]2[FWAV]|LOG|TAB|GRI|GRA", suffix))
    radio, code = divmod(int(number_or_none(cards, "VELREF") or 0), 256)
    # GIPSY puts the convention before the frame: FREQ-OHEL.
    frame = _SUFFIX_FRAMES.get(suffix) or _SUFFIX_FRAMES.get(suffix[1:], "")
    has_code = 1 <= code <= len(_FRAMES)
    frame = text_of(cards, "SPECSYS").upper() or (_FRAMES[code - 1] if has_code else frame)
    kind = f"{name}-{suffix}" if is_algorithm else name
    if name in _LOOSE_VELOCITIES or (name == "VELO" and not is_algorithm):
        if convention is not None:
            return _CONVENTIONS[convention], frame
        if has_code or (radio and written != "VELO"):
            return ("VRAD" if radio else "VOPT"), frame
        if written == "VELO":
            return kind, frame
        assumed = "optical" if name == "VELO" else "radio"
        warn(
            f"CTYPE{z + 1} is {written} with no VELREF, which leaves the velocity convention open; "
            f"{assumed} is assumed. Set input.velocity_convention to choose."
        )
        return _CONVENTIONS[assumed], frame
    if name == "FELO":
        kind = "VOPT-F2W"
    if convention is not None and _CONVENTIONS[convention] != kind[:4]:
        warn(
            f"input.velocity_convention has no effect, as CTYPE{z + 1} is {written!r}. "
            f"To convert the axis, set input.spectral_type to {_CONVENTIONS[convention]}."
        )
    return (kind if len(name) == 4 else ""), frame


def plain_cards(cards: Cards, axis: int | None) -> Cards:
    """Any other axis, or a missing one, as a linear axis 1."""
    old = 0 if axis is None else axis + 1
    plain: Cards = {"CTYPE1": text_of(cards, f"CTYPE{old}")}
    for keyword, default in (("CRPIX", 0.0), ("CRVAL", 0.0), ("CDELT", 1.0)):
        plain[f"{keyword}1"] = number_or_none(cards, f"{keyword}{old}") or default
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
        found = re.fullmatch(r"(C[A-Z]{4}|NAXIS|PV|PC|CD)(\d)(?:_(\d+))?", keyword)
        if found is None:
            result[keyword] = value
        elif found[2] in numbers:
            second = found[3] if found[1] == "PV" else numbers.get(found[3])
            if second is not None or found[3] is None:
                result[f"{found[1]}{numbers[found[2]]}" + (f"_{second}" if second else "")] = value
    return result
