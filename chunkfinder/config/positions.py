"""Lists of sky positions, for flag.positions and reliability.positions."""

import csv
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from chunkfinder.config.sections.values import NUMBER
from chunkfinder.config.text import read_text
from chunkfinder.errors import InputError, warn

MAX_POSITIONS_BYTES = 64 << 20

_NUMBER = re.compile(NUMBER)
_SUFFIX = r"(?:_?j2000|_?icrs|_?deg(?:_cont)?|jd)*"
_LONGITUDE = re.compile(rf"(?:col_|_)?(?:ra|l|lon|long|glon|longitude){_SUFFIX}")
_LATITUDE = re.compile(rf"(?:col_|_)?(?:dec|de|b|lat|glat|latitude){_SUFFIX}")
_UNIT = re.compile(r"\s*[(\[]deg(?:rees)?[)\]]|°")
_DECIMAL_COMMAS = re.compile(r"[-+]?\d+,\d+\s+[-+]?\d+,\d+")
# A spreadsheet's #N/A or #VALUE! is a missing value, not a comment.
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?])")
_TOTAL = re.compile(r"(?:total|sum|mean|average)s?:?", re.IGNORECASE)


class _Heading(NamedTuple):
    longitude: int
    latitude: int
    width: int
    in_comment: bool


def read_positions(path: Path) -> NDArray[np.float64]:
    """Longitudes and latitudes in degrees, as an array of shape (n, 2).

    Each line holds one position, its values parted by spaces, tabs, commas or semicolons, and
    ``#`` starts a comment. The first two columns are read, unless a heading above them names
    others (ra and dec, l and b, lon and lat).
    """
    heading: _Heading | None = None
    values: list[float] = []
    titles: list[tuple[int, str]] = []
    for number, line in enumerate(read_text(path, MAX_POSITIONS_BYTES).split("\n"), 1):
        content, *comment = _COMMENT.split(line, maxsplit=1)
        cells = _cells(content)
        if not values and (found := _heading(cells or _cells("".join(comment)), not cells)):
            heading = found
            continue
        if not any(cells):
            continue
        # A comment may be a sentence about the columns, so it counts only if it fits them.
        if not values and heading and heading.in_comment and heading.width != len(cells):
            heading = None
        position = _position(cells, heading)
        if position is None:
            # Under a heading, only a row of units or dashes may be skipped.
            if values or (re.search(r"\d", content) if heading else not _is_title(cells)):
                raise _unreadable(path, number, line)
            titles.append((number, line))
            continue
        if abs(position[0]) > 360 or abs(position[1]) > 90:
            raise InputError(
                f"{path}, line {number}: ({position[0]:g}, {position[1]:g}) is not on the sky. "
                "Give the longitude, then the latitude, in degrees."
            )
        if not values and heading is None and sum(map(_is_number, cells)) > 2:
            warn(
                f"{path} has more than two columns of numbers; the first two are taken as "
                "longitude and latitude. A heading that names ra and dec would choose others."
            )
        values += position
    if titles and not values:
        raise _unreadable(path, *titles[0])
    if titles:
        warn(f"{path}: the text up to line {titles[-1][0]} is taken as a title, and skipped.")
    if not values:
        warn(f"{path} holds no positions.")
    return np.array(values, dtype=np.float64).reshape(-1, 2)


def _cells(content: str) -> list[str]:
    content = _UNIT.sub("", content).strip()
    if ";" in content or "\t" in content:
        cells = re.split(";" if ";" in content else r"\s*\t\s*", content)
    elif "," in content and not _DECIMAL_COMMAS.fullmatch(content):
        cells = next(csv.reader([content[:10_000]], skipinitialspace=True))
    else:
        cells = content.split()
    cells = [cell.strip(" \"',") for cell in cells]
    return [cell if "." in cell else cell.replace(",", ".") for cell in cells]


def _is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def _is_title(cells: list[str]) -> bool:
    """Whether a line above the first position is words, rather than a position gone wrong."""
    return not re.match(r"[-+.#\d]", cells[0]) and not re.search(r"\d[.:]\d", " ".join(cells))


def _heading(cells: list[str], in_comment: bool) -> _Heading | None:
    longitude, latitude = (
        next((n for n, cell in enumerate(cells) if name.fullmatch(cell.lower())), None)
        for name in (_LONGITUDE, _LATITUDE)
    )
    if longitude is None or latitude is None or any(map(_is_number, cells)):
        return None
    return _Heading(longitude, latitude, len(cells), in_comment)


def _position(cells: list[str], heading: _Heading | None) -> tuple[float, float] | None:
    columns = heading[:2] if heading else (0, 1)
    # A missing cell, or a name with a space in it, would shift the columns after it.
    shifted = heading and max(columns) > 1 and len(cells) != heading.width
    if len(cells) < 2 or shifted or _TOTAL.fullmatch(cells[0]):
        return None
    longitude, latitude = (cells[n] for n in columns)
    # "03 35 12.1 -24 56 00" must not pass for longitude 3, latitude 35.
    unnamed = sum(map(_is_number, cells)) - (heading.width if heading else 2)
    sexagesimal = unnamed > 1 and "." not in longitude + latitude
    if sexagesimal or not (_is_number(longitude) and _is_number(latitude)):
        return None
    return float(longitude), float(latitude)


def _unreadable(path: Path, number: int, line: str) -> InputError:
    return InputError(
        f"{path}, line {number}: {line.strip()[:80]!r} is not a position. Give a longitude and a "
        "latitude in decimal degrees: as the first two columns, or with a value under every "
        "heading, ra and dec among them."
    )
