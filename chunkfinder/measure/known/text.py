"""Cuts a plain-text list of objects into columns, though names and angles may hold spaces."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from chunkfinder.config.sections.values import NUMBER
from chunkfinder.errors import InputError, warn
from chunkfinder.measure.known.angles import DECIMAL, SEXAGESIMAL, degrees_of
from chunkfinder.measure.known.headings import BRACKETED, Roles, roles_of

MISSING = ("", "-", "--", "---", "...", "nan", "null", "none", "n/a", "#n/a", "na", "~", "?")

_LONGEST_LINE = 100_000
_NUMBER = re.compile(NUMBER)
# A spreadsheet's #N/A is a missing value, and the # in "Knot #2" is part of a name.
_COMMENT = re.compile(r'^#(?!N/A)|\s#(?:\s|$)(?=[^"]*$)')
_WORD = re.compile(r'"[^"]*"(?=\s|$)|\S+')
_UNIT_AFTER_A_SPACE = re.compile(r"\s+(?=[(\[])")
_DECIMAL_COMMA = re.compile(r"[-+]?[\d: ]+,\d+(?:[eE][-+]?\d+)?")
_UNITS = re.compile(r"[(\[]?(?:deg(?:rees)?|rad|h|hours?|k?m ?/?s(?:-1)?|[hd][:a-z]*s)[)\]]?")
_LIKE_A_POSITION = re.compile(r"\d[.:]\d+[\s,;|]+[-+]?\d+[.:]\d|(?:\d[\s,;|]+[-+]?\d.*){3}")
_TOTAL = re.compile(r'\W*(?:total|sum|mean|average)s?:?"?(?:[,;|\t]| +[-+\d])', re.IGNORECASE)
_UNNAMED = ("name", "ra", "dec", "redshift or velocity")


class Listing(NamedTuple):
    """The cells of a list that have a role, as text."""

    headings: list[str]
    roles: Roles
    columns: dict[int, list[str]]
    lines: list[int]
    has_heading: bool


def read_listing(path: Path, text: str, most: int) -> Listing:
    """Read at most `most` objects. Without a heading, a line is [name] ra dec [number] [name]."""
    headings, roles = list(_UNNAMED), None
    separator: str | None = None
    rows: list[list[str]] = []
    lines: list[int] = []
    titles: list[tuple[int, str]] = []
    for number, line in enumerate(text.split("\n"), 1):
        if len(line) > _LONGEST_LINE or len(rows) > most:
            raise InputError(
                f"{path} has more than {most:,} objects, or a line of more than "
                f"{_LONGEST_LINE:,} characters. Keep the objects near the cube."
            )
        content, *comment = _COMMENT.split(line.strip(" "), maxsplit=1)
        if not rows and (found := _heading(content if content.strip() else "".join(comment))):
            if content.strip() or roles is None:
                headings, roles, separator = found
            continue
        if not re.search(r"\w", content):
            continue
        if roles and not rows and _take_units(_cut(content, separator), headings):
            continue
        if _TOTAL.match(content):
            raise InputError(f"{path}, line {number}: this is a row of totals. Remove it.")
        if cells := _row(content, headings, roles, separator):
            rows.append([cells[n] if n < len(cells) else "" for n in _used(roles)])
            lines.append(number)
        elif rows or roles or _LIKE_A_POSITION.search(content):
            raise _unreadable(path, number, line, roles is not None)
        else:
            titles.append((number, line))
    if titles and not rows and not roles:
        raise _unreadable(path, *titles[0], False)
    if titles:
        warn(f"{path}: the text up to line {titles[-1][0]} is taken as a title, and skipped.")
    columns = {n: [row[place] for row in rows] for place, n in enumerate(_used(roles))}
    return Listing(headings, roles or Roles(1, 2, 0, 3, None, "icrs"), columns, lines, bool(roles))


def _used(roles: Roles | None) -> list[int]:
    return [n for n in roles[:5] if isinstance(n, int)] if roles else list(range(len(_UNNAMED)))


def _heading(line: str) -> tuple[list[str], Roles, str | None] | None:
    for separator in ("\t", ";", "|", ",", None):
        if separator is None or separator in line:
            cells = _cut(line if separator else _UNIT_AFTER_A_SPACE.sub("", line), separator)
            roles = roles_of(cells)
            # A sentence such as "the RA and Dec of ..." is no heading.
            is_prose = not separator and {"and", "of", "the", "in"} & set(map(str.lower, cells))
            if roles and not is_prose and not any(map(_NUMBER.fullmatch, cells)):
                return cells, roles, separator
    return None


def _take_units(cells: list[str], headings: list[str]) -> bool:
    """If a line gives the columns' units, add them to the headings."""
    if not any(map(_UNITS.fullmatch, cells)) or any(re.match(r"[-+.]?\d", cell) for cell in cells):
        return False
    if len(cells) == len(headings):
        headings[:] = [f"{a}({b.strip('()[]')})" for a, b in zip(headings, cells, strict=True)]
    return True


def _cut(line: str, separator: str | None) -> list[str]:
    if separator is None:
        cells = [w[1:-1] if w[0] == w[-1] == '"' else w for w in _WORD.findall(line)]
    else:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    cells = [cell.strip() for cell in cells]
    if separator == ",":
        return cells
    return [cell.replace(",", ".") if _is_decimal_comma(cell) else cell for cell in cells]


def _is_decimal_comma(cell: str) -> bool:
    return "," in cell and _DECIMAL_COMMA.fullmatch(cell) is not None


def _row(
    line: str, headings: list[str], roles: Roles | None, separator: str | None
) -> list[str] | None:
    """The cells of a line, under the headings. None if it cannot be read in one sure way."""
    if roles is None:
        with_commas = [word for word in line.split() if "," in word]
        are_decimal = len(with_commas) > 1 and all(map(_is_decimal_comma, with_commas))
        marks: list[str | None] = [mark for mark in "\t;|" if mark in line]
        if not marks:
            marks = [None, ","] if are_decimal else ["," if with_commas else None]
        for mark in marks:
            # A cell may hold both angles, or half a name, so the words decide.
            if cells := _unnamed_row([word for cell in _cut(line, mark) for word in cell.split()]):
                return cells
        return None
    if separator and separator in line:
        cells = _cut(line, separator)
        is_short = len(cells) <= max(roles.longitude, roles.latitude)
        return None if is_short or any(cells[len(headings) :]) else cells
    return _spaced_row(_cut(line, None), headings, roles)


def _unnamed_row(words: list[str]) -> list[str] | None:
    for start, first, second, stop in _positions(words, hours=True, latitude_first=False):
        before, after = words[:start], words[stop:]
        if before and first.isdigit() and second[0].isdigit() and _is_fraction("".join(after[:1])):
            return None  # more likely the end of a name, and a latitude that is off the sky
        number = after.pop(0) if after and _is_value(after[0]) else ""
        if not before and not number and len(after) > 2 and _is_value(after[-1]):
            number = after.pop() if _is_value(after[-2]) else ""
        # Further numbers could be anything, a position's own minutes and seconds among them.
        if (after and (before or _is_value(after[0]))) or any(map(_is_fraction, before[:1])):
            return None
        return [" ".join(before or after), first, second, number]
    return None


def _spaced_row(words: list[str], headings: list[str], roles: Roles) -> list[str] | None:
    """The name takes the words that are over, and the last columns may be left out."""
    low, high = sorted((roles.longitude, roles.latitude))
    if high - low > 1:
        return words if len(words) == len(headings) else None
    name, following = -1 if roles.name is None else roles.name, len(headings) - high - 1
    places = _positions(words, roles.frame != "galactic", roles.latitude < low + 1, headings)
    fitting = [
        (start, first, second, stop)
        for start, first, second, stop in places
        if (start == low or (0 <= name < low and start >= low - 1))
        and (len(words) - stop <= following or name > high)
    ]
    if not fitting:
        return None
    # Of readings that are equally likely, one that fills every column is the best.
    alike = [f for f in fitting if _likelihood(*f[1:3]) == _likelihood(*fitting[0][1:3])]
    start, first, second, stop = next(
        (f for f in alike if len(words) - f[3] == following), alike[0]
    )
    # If some of the later cells are missing, there is no telling which.
    if 0 < len(words) - stop < following and any(high < (n or 0) for n in roles[2:5]):
        return None
    cells = [*words[:start], first, second, *words[stop:]]
    over = start - low if name < low else max(len(cells) - len(headings), 0)
    if name >= 0:
        cells[name : name + over + 1] = [" ".join(cells[name : name + over + 1])]
    return cells


def _positions(
    words: list[str], hours: bool, latitude_first: bool, headings: list[str] | None = None
) -> list[tuple[int, str, str, int]]:
    """Each run of words that could be a position, likeliest first, between its start and stop."""

    def readings() -> Iterator[tuple[int, str, str, int]]:
        for start in range(len(words) - 1):
            if not re.match(r"[-+]?\.?\d", words[start]):
                continue
            for a, b in ((1, 1), (3, 3), (3, 2)):
                middle, stop = start + a, start + a + b
                first, second = " ".join(words[start:middle]), " ".join(words[middle:stop])
                longitude, latitude = (second, first) if latitude_first else (first, second)
                # Numbers that fill the columns as they stand are not minutes and seconds.
                is_full = a > 1 and headings is not None and len(words) == len(headings)
                is_place = 0 <= degrees_of(longitude, hours) <= 360
                is_place = is_place and abs(degrees_of(latitude, False)) <= 90
                if is_place and stop <= len(words) and not is_full:
                    yield start, first, second, stop

    found = sorted(readings(), key=lambda reading: -_likelihood(*reading[1:3]))
    if len(found) > 1:
        # "A 150 30.5 0.004" is A with a redshift, or A 150 near the equator without one.
        start, _, second, stop = found[0]
        is_redshift = stop == len(words) and second.startswith("0.") and stop - start == 2
        if is_redshift and any(other[0] == start - 1 for other in found):
            return [other for other in found if other[0] == start - 1 and start == 1]
    return found


def _likelihood(first: str, second: str) -> int:
    """A number in a name is seldom a fraction, and never sexagesimal or signed."""
    if SEXAGESIMAL.fullmatch(first) and SEXAGESIMAL.fullmatch(second):
        return 12 + 2 * (second[0] in "+-") + (second.count(" ") != 1)
    if bool(DECIMAL.fullmatch(first)) != bool(DECIMAL.fullmatch(second)):
        return 0
    if "." in first and "." in second:
        return 10
    return 1 + 2 * ("." in first) + ("." in second) + 4 * (second[0] in "+-")


def _is_value(word: str) -> bool:
    return bool(_NUMBER.fullmatch(word)) or word.lower() in MISSING


def _is_fraction(word: str) -> bool:
    return "." in word and bool(_NUMBER.fullmatch(word))


def _unreadable(path: Path, number: int, line: str, has_heading: bool) -> InputError:
    way_out = "Give a name, RA and Dec, and perhaps a redshift or a velocity; for more columns, "
    way_out += "add a heading that names them."
    if has_heading:
        way_out = "Give it a position, and a value (or -) under every heading."
    return InputError(f"{path}, line {number}: {line.strip()[:80]!r} cannot be read. {way_out}")


def unit_of(heading: str) -> str:
    """Return the unit that a heading gives in brackets, or else nothing."""
    units = [text.strip() for text in BRACKETED.findall(heading)]
    return next((text for text in units if _UNITS.fullmatch(text.lower())), "")
