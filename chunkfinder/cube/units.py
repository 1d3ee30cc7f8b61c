"""Units as headers spell them, turned into ones that astropy reads."""

from __future__ import annotations

import re
import warnings
from functools import lru_cache

from astropy import units

from chunkfinder.errors import InputError

# Spellings that are wrong only in their case or their length. In a header, "MHZ" is never
# millihertz, nor "M/S" metres per siemens.
_WORDS = {
    **{word.lower(): word for word in ("Hz", "kHz", "MHz", "GHz", "THz", "Jy", "uJy", "K", "mK")},
    **{word: word for word in ("m", "km", "cm", "nm", "um", "s", "sr", "beam", "rad", "adu")},
    **{word: word for word in ("arcsec", "arcmin", "pixel", "count", "micron")},
    **dict.fromkeys(("deg", "degree", "degrees"), "deg"),
    # No header means amperes by A.
    **dict.fromkeys(("angstrom", "angstroms", "ang", "aa", "a"), "Angstrom"),
    **dict.fromkeys(("erg", "ergs"), "erg"),
    **dict.fromkeys(("spaxel", "spaxels", "px"), "pixel"),
    **dict.fromkeys(("ster", "sterad", "steradian"), "sr"),
    **dict.fromkeys(("kelvin", "kelvins"), "K"),
    **dict.fromkeys(("jansky", "janskys"), "Jy"),
    **dict.fromkeys(("meter", "meters", "metre", "metres"), "m"),
    "radian": "rad",
    "radians": "rad",
    "microns": "um",
    "counts": "count",
    "sec": "s",
    "arcsecs": "arcsec",
    "bm": "beam",
    "pix": "pixel",
    "pixels": "pixel",
    "mm": "mm",
}
_WHOLE = {
    "ms-1": "m/s",
    "kms-1": "km/s",
    "kms": "km/s",
    "mjy/sr": "MJy/sr",
    "mjy": "mJy",
    "mjy/beam": "mJy/beam",
    "mjy/pixel": "mJy/pixel",
    "mjy/arcsec2": "mJy/arcsec2",
    "flam": "erg/(s cm2 Angstrom)",
    "flam16": "1e-16 erg/(s cm2 Angstrom)",
}
# A temperature scale named after the unit: K(Tmb), K (Ta*), K [T_A*].
_TEMPERATURE_SCALE = re.compile(r"(?<=K)\s*[(\[]\s*T[^)\]]*[)\]]", re.IGNORECASE)
# The scale alone gives no unit, though astropy would read terabits, terayears or teraamperes.
_BARE_SCALE = re.compile(r"\bT[abAB]\b")


def parse_unit(text: str) -> units.UnitBase | None:
    """The unit that a header or a user means, or None if it is not recognised."""
    text = _TEMPERATURE_SCALE.sub("", text.strip())
    if text.isupper() or "s-1" in text or text.lower() == "kms":
        text = _WHOLE.get(text.lower(), text)
    text = re.sub(r"[A-Za-z]+", lambda word: _WORDS.get(word[0].lower(), word[0]), text)
    # AIPS shortens the beam in "JY/B*M/S", which is not per byte.
    text = re.sub(r"(?<=Jy)\s*/\s*[Bb]\b", "/beam", text)
    # In CASA's "Jy/beam.km/s", only the beam divides.
    text = re.sub(r"\s*/\s*beam[\s.*]+(?=[A-Za-z])", " beam-1 ", text)
    if re.search(r"(\*\*|\^)[(+-]*\d{3}", text):  # no real unit has such a power
        return None
    if _BARE_SCALE.search(text):
        return None
    with warnings.catch_warnings(action="ignore"):
        try:
            unit = units.Unit(text)
            usable = isinstance(unit, units.UnitBase) and 1e-100 < unit.scale < 1e100
        except (ValueError, TypeError, ArithmeticError):
            return None
    return unit if usable else None


def unit_text(unit: units.UnitBase) -> str:
    """A unit as radio astronomers write it. It ends in "/beam" if it is per beam."""
    powers = dict(zip(unit.bases, unit.powers, strict=True))
    if powers.get(units.beam) == -1 and len(powers) > 1:
        return f"{unit_text(unit * units.beam)}/beam"
    if unit.scale == 1 and sorted(unit.powers) == [-1, 1]:
        return str(unit.to_string()).replace(" ", "")
    try:
        return str(unit.to_string("fits"))
    except ValueError:
        return str(unit.to_string())


@lru_cache(maxsize=64)
def conversion(source: str, target: str, subject: str) -> float:
    """The factor from one unit to another. `subject` names the setting or keyword to blame."""
    parsed = [parse_unit(source), parse_unit(target)]
    for text, unit in zip((source, target), parsed, strict=True):
        if unit is None:
            raise InputError(f"{subject}: {text!r} is not a known unit; check its spelling")
    try:
        return float(units.Unit(parsed[0]).to(parsed[1]))
    except (units.UnitsError, ArithmeticError):
        source, target = (text or "a plain number" for text in (source, target))
        raise InputError(
            f"{subject}: {source} does not convert to {target}; use units of the same kind"
        ) from None
