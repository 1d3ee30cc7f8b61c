"""Standard WCS keywords for the spectral axis, from whatever a header has."""

from __future__ import annotations

import math
import re

from chunkfinder.cube.axes import axis_type, is_off_sky
from chunkfinder.cube.header import Cards, number, number_or_none, text_of
from chunkfinder.cube.units import conversion, parse_unit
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
# Types that leave it to the unit to say what the axis is.
_NONCOMMITTAL = ("", "LINEAR", "SPECTRUM", "SPECTRAL")
_TYPES_OF_UNITS = {"m": "WAVE", "Hz": "FREQ", "m/s": "VELOCITY", "m-1": "WAVN", "J": "ENER"}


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
    if cards.get("DC-FLAG") == 1 and kind in ("WAVE", "AWAV") and abs(value) < 30:
        # IRAF's mark for coordinates that are logarithms.
        spectral["CTYPE1"], value, step = f"{kind}-LOG", 10**value, 10**value * step * math.log(10)
    spectral |= {"CRVAL1": value * scale, "CDELT1": step * scale}
    if kind.endswith(("-GRI", "-GRA")):
        terms = (term for term in range(7) if f"PV{old}_{term}" in cards)
        spectral |= {f"PV1_{term}": number(cards, f"PV{old}_{term}") for term in terms}
    return spectral | ({"SPECSYS": frame} if frame in _ALL_FRAMES else {})


def _type_of_unit(cards: Cards, z: int) -> str:
    """The type that CUNIT implies. In a header without any types, none is guessed."""
    written = text_of(cards, f"CUNIT{z + 1}")
    unit = parse_unit(written)
    if unit is None or not any(axis_type(cards, axis) for axis in range(9)):
        return ""
    kind = next((kind for si, kind in _TYPES_OF_UNITS.items() if unit.is_equivalent(si)), "")
    if kind == "WAVE":
        warn(
            f"CTYPE{z + 1} is {axis_type(cards, z)!r} in {written}, which is read as wavelength in "
            "vacuum. If it is in air, and input.spectral_type is to convert it, make it AWAV."
        )
    return kind


def _spectral_type(cards: Cards, z: int, convention: str | None) -> tuple[str, str]:
    """The standard CTYPE and SPECSYS. AIPS types are read as wcslib's spcfix reads them."""
    written = axis_type(cards, z)
    name, _, suffix = written.partition("-")
    name = _SYNONYMS.get(name, name)
    if name not in (*SPECTRAL_UNITS, *_LOOSE_VELOCITIES, "FELO"):
        name = _type_of_unit(cards, z) if name in _NONCOMMITTAL or is_off_sky(name) else ""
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
