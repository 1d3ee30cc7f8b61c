"""Lists of sky positions, for flag.positions and reliability.positions."""

import csv
import re
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from chunkfinder.config.text import read_text
from chunkfinder.config.values import NUMBER
from chunkfinder.errors import InputError, warn

MAX_POSITIONS_BYTES = 64 << 20

_NUMBER = re.compile(NUMBER)
_SUFFIX = r"(?:_?j2000|_?icrs|_?deg(?:_cont)?|jd)*"
_LONGITUDE = re.compile(rf"(?:col_|_)?(?:ra|l|lon|long|glon|longitude){_SUFFIX}")
_LATITUDE = re.compile(rf"(?:col_|_)?(?:dec|de|b|lat|glat|latitude){_SUFFIX}")
_UNIT = re.compile(r"\s*[(\[]deg(?:rees)?[)\]]|°")
_DECIMAL_COMMAS = re.compile(r"[-+]?\d+,\d+\s+[-+]?\d+,\d+")


def read_positions(path: Path) -> NDArray[np.float64]:
    """Longitudes and latitudes in degrees, as an array of shape (n, 2).

    Each line holds one position, its values parted by spaces, tabs, commas or semicolons, and
    ``#`` starts a comment. The first two columns are read, unless a heading above them names
    others (ra and dec, l and b, lon and lat).
    """
    columns: tuple[int, int] | None = None
    width = 0
    values: list[float] = []
    title = None
    for number, line in enumerate(read_text(path, MAX_POSITIONS_BYTES).split("\n"), 1):
        content, _, comment = line.partition("#")
        cells = _cells(content)
        if not values and (named := _named_columns(cells or _cells(comment))):
            # A comment may be a sentence about the columns, so it counts only if it fits them.
            columns, width = named, 0 if cells else len(_cells(comment))
            continue
        if not any(cells):
            continue
        if width and not values and width != len(cells):
            columns = None
        position = _position(cells, columns)
        if position is None:
            if not values and not re.match(r"[-+.\d]", cells[0]) and _is_title(cells):
                title = title or (number, line)
                continue
            raise _unreadable(path, number, line)
        if abs(position[0]) > 360 or abs(position[1]) > 90:
            raise InputError(
                f"{path}, line {number}: ({position[0]:g}, {position[1]:g}) is not on the sky. "
                "Give the longitude, then the latitude, in degrees."
            )
        if not values and columns is None and sum(map(_is_number, cells)) > 2:
            warn(
                f"{path} has more than two columns of numbers; the first two are taken as "
                "longitude and latitude. A heading that names ra and dec would choose others."
            )
        values += position
    if not values and title:
        raise _unreadable(path, *title)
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
    return sum(map(_is_number, cells)) < 2 and not any(re.search(r"\d:\d\d:", c) for c in cells)


def _named_columns(cells: list[str]) -> tuple[int, int] | None:
    longitude, latitude = (
        next((n for n, cell in enumerate(cells) if name.fullmatch(cell.lower())), None)
        for name in (_LONGITUDE, _LATITUDE)
    )
    if longitude is None or latitude is None or any(map(_is_number, cells)):
        return None
    return longitude, latitude


def _position(cells: list[str], columns: tuple[int, int] | None) -> tuple[float, float] | None:
    first, second = columns or (0, 1)
    if len(cells) <= max(first, second) or not all(map(_is_number, (cells[first], cells[second]))):
        return None
    # "03 35 12.1 -24 56 00" must not pass for longitude 3, latitude 35.
    whole = "." not in cells[first] + cells[second]
    if whole and columns != (first, second) and sum(map(_is_number, cells)) > 3:
        return None
    return float(cells[first]), float(cells[second])


def _unreadable(path: Path, number: int, line: str) -> InputError:
    return InputError(
        f"{path}, line {number}: {line.strip()[:80]!r} is not a position. Give a longitude and a "
        "latitude in decimal degrees, as the first two columns or under the headings ra and dec."
    )
