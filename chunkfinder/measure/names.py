"""Sexagesimal positions and source names, for all sources at once."""

import math
import string

import numpy as np
from numpy.typing import NDArray

Degrees = NDArray[np.float64]
Text = NDArray[np.str_]


def _digits(numbers: NDArray[np.int64], width: int) -> NDArray[np.uint32]:
    """Code points of zero-padded numbers, a row each. np.strings is ten times slower."""
    points = np.empty((len(numbers), width), np.uint32)
    for place in range(width - 1, -1, -1):
        numbers, digit = np.divmod(numbers, 10)
        points[:, place] = digit + ord("0")
    return points


def _join(known: NDArray[np.bool_], *parts: str | NDArray[np.uint32]) -> Text:
    """Join fixed texts and rows of code points. Rows that are not `known` become empty."""
    blocks = [
        np.tile(np.array([ord(c) for c in part], np.uint32), (len(known), 1))
        if isinstance(part, str)
        else part
        for part in parts
    ]
    points = np.concatenate(blocks, axis=1)
    points[~known] = 0
    return points.view(f"U{points.shape[1]}").reshape(len(known))


def _sign(degrees: Degrees) -> NDArray[np.uint32]:
    return np.where(degrees < 0, ord("-"), ord("+")).astype(np.uint32)[:, None]


def _decimal(ticks: NDArray[np.int64], width: int, decimals: int) -> list[str | NDArray[np.uint32]]:
    """The parts of a number that is counted in units of its last decimal."""
    whole, fraction = np.divmod(ticks, 10**decimals)
    if decimals == 0:
        return [_digits(whole, width)]
    return [_digits(whole, width), ".", _digits(fraction, decimals)]


def _ticks(value: Degrees, decimals: int, carry_early: bool) -> NDArray[np.int64]:
    """Hours or degrees, counted in units of the last decimal of the seconds.

    Seconds are rounded, or truncated when they have no decimals. With `carry_early`, those
    within one such unit of 60 become the next minute, as in Duchamp's catalogues.
    """
    minute = 60 * 10**decimals
    # The nudge keeps a position that is a whole number of seconds from being cut to the one below.
    exact = np.abs(np.nan_to_num(value)) * (60 * minute) + 1e-7
    ticks = np.floor(exact + (0.5 if decimals else 0.0))
    if carry_early:
        minutes, rest = np.divmod(exact, minute)
        ticks = np.where(rest > minute - 1 + 2e-7, (minutes + 1) * minute, ticks)
    return np.asarray(ticks, np.int64)


def _fields(
    degrees: Degrees, kind: str, decimals: int, separator: str, carry_early: bool
) -> list[str | NDArray[np.uint32]]:
    second = 10**decimals
    if kind == "latitude":
        ticks = _ticks(degrees, decimals, carry_early)
    else:
        turn = 24 if kind == "hours" else 360
        ticks = _ticks(np.nan_to_num(degrees) % 360 * (turn / 360), decimals, carry_early)
        ticks %= turn * 3600 * second
    minutes, seconds = np.divmod(ticks, 60 * second)
    units, minutes = np.divmod(minutes, 60)
    return [
        _sign(degrees) if kind == "latitude" else "",
        _digits(units, 3 if kind == "longitude" else 2),
        separator,
        _digits(minutes, 2),
        separator,
        *_decimal(seconds, 2, decimals),
    ]


def sexagesimal_decimals(pixel_degrees: float) -> int:
    """Return the decimals of an arcsecond that a pixel of this size deserves."""
    return max(0, -math.trunc(math.log10(360 * abs(pixel_degrees))))


def sexagesimal_longitude(degrees: Degrees, lon_name: str, decimals: int) -> Text:
    """Return hh:mm:ss.s for "RA" (with one more decimal), else ddd:mm:ss. NaN gives ""."""
    kind, decimals = ("hours", decimals + 1) if lon_name == "RA" else ("longitude", decimals)
    return _join(np.isfinite(degrees), *_fields(degrees, kind, decimals, ":", True))


def sexagesimal_latitude(degrees: Degrees, decimals: int) -> Text:
    """Return +dd:mm:ss with the given decimals. NaN gives ""."""
    return _join(np.isfinite(degrees), *_fields(degrees, "latitude", decimals, ":", True))


def _degree_fields(
    longitude: Degrees, latitude: Degrees, decimals: int
) -> list[str | NDArray[np.uint32]]:
    scale = 10**decimals
    along = np.rint(np.nan_to_num(longitude) * scale).astype(np.int64) % (360 * scale)
    across = np.rint(np.abs(np.nan_to_num(latitude)) * scale).astype(np.int64)
    return [*_decimal(along, 3, decimals), _sign(latitude), *_decimal(across, 2, decimals)]


def _epoch_letter(equinox: float | None) -> str:
    return "B" if equinox is not None and equinox < 2000 else "J"


def position_names(
    longitude: Degrees, latitude: Degrees, lon_name: str, equinox: float | None, lead: str = ""
) -> Text:
    """Return `lead` and then Jhhmmss+ddmmss, Bhhmm+ddmm before equinox 2000, or Glll.lll+bb.bbb.

    Another frame takes its own initial in place of G. A NaN position gives "".
    """
    known = np.isfinite(longitude) & np.isfinite(latitude)
    if lon_name != "RA":
        return _join(known, lead + lon_name[:1], *_degree_fields(longitude, latitude, 3))
    letter = _epoch_letter(equinox)
    fields = 6 if letter == "J" else 4
    hours = _fields(longitude, "hours", 1, "", True)[:fields]
    return _join(known, lead + letter, *hours, *_fields(latitude, "latitude", 0, "", True)[:fields])


def survey_names(
    longitude: Degrees, latitude: Degrees, lon_name: str, equinox: float | None, prefix: str
) -> Text:
    """Return "PREFIX Jhhmmss.ss+ddmmss.s", or decimal degrees outside equatorial frames.

    The prefix WALLABY gives that survey's official form, with truncated seconds.
    """
    known = np.isfinite(longitude) & np.isfinite(latitude)
    lead = f"{prefix} " if prefix else ""
    if lon_name != "RA":
        return _join(known, lead, *_degree_fields(longitude, latitude, 4))
    decimals = (0, 0) if prefix == "WALLABY" else (2, 1)
    return _join(
        known,
        lead + _epoch_letter(equinox),
        *_fields(longitude, "hours", decimals[0], "", False),
        *_fields(latitude, "latitude", decimals[1], "", False),
    )


def numbered_names(count: int, stem: str, min_digits: int = 1) -> Text:
    """Return the stem followed by 1 to `count`, padded with zeros to equal length."""
    numbers = np.arange(1, count + 1, dtype=np.int64)
    width = max(min_digits, len(str(count)))
    return _join(np.ones(count, np.bool_), stem, _digits(numbers, width))


def made_unique(names: Text, channels: Degrees) -> Text:
    """Return the names, with a, b, ... z, aa, ... after shared ones, in the order of `channels`."""
    order = np.lexsort((channels, names))
    ordered = names[order]
    repeats = np.concatenate([[False], ordered[1:] == ordered[:-1], [False]])
    if not repeats.any():
        return names
    shared = repeats[:-1] | repeats[1:]
    places = np.arange(len(names))
    ranks = (places - np.maximum.accumulate(np.where(repeats[:-1], 0, places)) + 1) * shared
    suffixes = np.zeros(len(names), "U1")
    while ranks.any():
        letters = np.where(ranks > 0, (ranks - 1) % 26 + ord("a"), 0).astype(np.uint32)
        suffixes, ranks = np.char.add(letters.view("U1"), suffixes), np.maximum(ranks - 1, 0) // 26
    return np.asarray(np.char.add(names, suffixes[np.argsort(order)]))


def without_letters(names: Text) -> Text:
    """Undo `made_unique`, for a format that fixes the form of a name. Each then ends in a digit."""
    return np.asarray(np.char.rstrip(names, string.ascii_lowercase))
