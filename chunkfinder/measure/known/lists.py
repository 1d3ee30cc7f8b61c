"""Reads a list of known objects from any table that astropy knows, or from plain text."""

from __future__ import annotations

import re
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from chunkfinder.config.sections.values import NUMBER
from chunkfinder.config.text import read_text
from chunkfinder.cube.coordinates import Floats
from chunkfinder.cube.units import conversion
from chunkfinder.errors import InputError, warn
from chunkfinder.measure.known.angles import Frame, converted, degrees_of
from chunkfinder.measure.known.headings import Roles, roles_of
from chunkfinder.measure.known.text import MISSING, read_listing, unit_of
from chunkfinder.measure.physical.doppler import LIGHT_KMS

if TYPE_CHECKING:
    from astropy.table import Table

MOST_OBJECTS, MOST_BYTES, LONGEST_NAME = 250_000, 64 << 20, 100
HIGHEST_REDSHIFT = 15.0

# How each of astropy's formats begins.
_FORMATS = {
    "fits": rb"SIMPLE  =|\x1f\x8b",
    "hdf5": rb"\x89HDF",
    "parquet": rb"PAR1",
    "votable": rb"(?s).{0,2000}<VOTABLE",
    "ascii.html": rb"(?is)\W*<(?:!doctype html|html|table)",
    "ascii.ecsv": rb"\W*# %ECSV",
    "ascii.ipac": rb"(?:\\.*\n|\s*\n)*\|.*\|\s*\n\|[ |-]*(?:char|int|long|double|float|real)",
    "ascii.cds": rb"(?s).*Byte-by-byte Description",
    "ascii.latex": rb"(?s).*\\begin\{tabular",
}
_NO_REDSHIFT = (-99.0, -999.0, -9999.0, -99999.0)  # as catalogues mark one
_NUMBER = re.compile(NUMBER)
_THOUSANDS = re.compile(r"[1-9]\d?\.\d{3}")


class KnownObjects(NamedTuple):
    """The rows of a list, with positions in degrees."""

    names: NDArray[np.str_]
    longitude: Floats
    latitude: Floats
    redshift: Floats  # NaN where there is none


class _Columns(NamedTuple):
    """A list of either kind, before its cells are read."""

    roles: Roles
    cells: dict[int, Any]  # numbers or text
    headings: list[str]
    units: list[str]
    place: Callable[[int], str]  # of a row, for messages
    frame: Frame


def read_known(path: Path, frame: Frame) -> KnownObjects:
    """Return the objects of a list, with their positions in `frame`."""
    table = read_table(path, MOST_BYTES)
    found = _from_text(path) if table is None else _from_table(path, table)
    longitude, latitude = _angles(found, True), _angles(found, False)
    if not len(longitude):
        warn(f"{path} holds no objects.")
    longitude, latitude = converted(longitude, latitude, found.frame, frame, path)
    return KnownObjects(_names(found), longitude % 360, latitude, _redshifts(found, path))


def read_table(path: Path, most_bytes: float = np.inf) -> Table | None:
    """Return the table in a file of one of astropy's formats, or None if it is in none of them."""
    try:
        with path.open("rb") as file:
            start, size = file.read(1 << 14), path.stat().st_size
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check the path.") from None
    if size > most_bytes:
        raise InputError(
            f"{path} is larger than {most_bytes / 2**20:g} MiB. Keep the objects near the cube."
        )
    start = start.replace(b"\0", b"").lstrip(b"\xff\xfe")  # for UTF-16
    kind = next((kind for kind, pattern in _FORMATS.items() if re.match(pattern, start)), None)
    if kind is None:
        return None
    from astropy.table import Table

    source: Any = path
    if kind.startswith("ascii"):
        source = read_text(path, size).split("\n")
    options = {"use_names_over_ids": True} if kind == "votable" else {}
    try:
        with warnings.catch_warnings(action="ignore"):
            return Table.read(source, format=kind, **options)
    except Exception as error:  # each of astropy's readers has its own
        reason = " ".join(str(error).split())[:200]
        raise InputError(
            f"{path} cannot be read as a table ({kind}: {reason}). Save it again, as ECSV or FITS."
        ) from None


def frame_of(table: Table) -> Frame:
    """Return the frame that a catalogue of ours records; it has no name if there is none."""
    meta = {str(key).lower(): value for key, value in table.meta.items()}
    name, equinox = str(meta.get("frame", meta.get("radesys", ""))).lower(), meta.get("equinox")
    return Frame(name, float(equinox) if isinstance(equinox, int | float) else None)


def _from_text(path: Path) -> _Columns:
    listing = read_listing(path, read_text(path, MOST_BYTES), MOST_OBJECTS)
    roles, headings = listing.roles, listing.headings
    if not listing.has_heading:
        sizes = [abs(float(cell)) for cell in listing.columns[3] if _NUMBER.fullmatch(cell)]
        is_velocity = any(size > HIGHEST_REDSHIFT for size in sizes)
        roles = roles._replace(redshift=None, velocity=3) if is_velocity else roles
        if sizes:
            meaning = "a velocity in km/s" if is_velocity else "a redshift"
            warn(f"{path} has no heading, so the number after each position is taken as {meaning}.")
    units = [unit_of(heading) for heading in headings]

    def place(row: int) -> str:
        return f"{path}, line {listing.lines[row]}"

    return _Columns(roles, listing.columns, headings, units, place, _frame(roles))


def _from_table(path: Path, table: Table) -> _Columns:
    from astropy.coordinates import SkyCoord
    from astropy.table import Column

    if len(table) > MOST_OBJECTS:
        raise InputError(f"{path} has over {MOST_OBJECTS:,} objects. Keep those near the cube.")
    for column in table.itercols():
        if isinstance(column, SkyCoord):
            table = table[[name for name in table.colnames if isinstance(table[name], Column)]]
            table.add_columns([column.icrs.ra, column.icrs.dec], [0, 0], ["ra_icrs", "dec_icrs"])
            table.meta.clear()
            break
    if (roles := roles_of(table.colnames)) is None:
        raise InputError(
            f"{path} has no position among its columns ({', '.join(table.colnames)[:200]}). "
            "Name two of them ra and dec, or glon and glat."
        )
    cells = {}
    for number in (n for n in roles[:5] if isinstance(n, int)):
        column = table.columns[number]
        if column.ndim > 1:
            raise InputError(f"{path}: {table.colnames[number]} must hold one value in each row.")
        values, missing = np.asarray(getattr(column, "value", column)), np.ma.getmaskarray(column)
        if values.dtype.kind in "iuf" and number != roles.name:
            cells[number] = np.where(missing, np.nan, values.astype(np.float64))
        else:
            texts = (v.decode(errors="replace") if isinstance(v, bytes) else str(v) for v in values)
            cells[number] = np.where(missing, "", [text.strip() for text in texts]).tolist()
    units = [str(column.info.unit or "").strip('"') for column in table.itercols()]
    units = [unit or unit_of(name) for unit, name in zip(units, table.colnames, strict=True)]
    frame, recorded = _frame(roles), frame_of(table)
    if not roles.frame or (roles.frame == "icrs" and recorded.name.startswith("fk")):
        frame = recorded
    return _Columns(roles, cells, table.colnames, units, lambda n: f"{path}, row {n + 1}", frame)


def _frame(roles: Roles) -> Frame:
    return Frame(roles.frame, 1950.0 if roles.frame == "fk4" else None)


def _angles(found: _Columns, is_longitude: bool) -> Floats:
    number = found.roles.longitude if is_longitude else found.roles.latitude
    cells, unit = found.cells[number], found.units[number].lower()
    scale = 15.0 if unit in ("h", "hour", "hours", "hourangle") else 1.0
    if scale == 1 and unit and not re.fullmatch("[hd][:a-z]*s", unit):
        scale = conversion(unit, "deg", f"{found.place(0)}, {found.headings[number]}")
    if isinstance(cells, np.ndarray):
        angles = cells * scale
    else:
        hours = is_longitude and found.roles.frame in ("icrs", "fk4")
        angles = np.array([degrees_of(cell, hours, scale) for cell in cells], np.float64)
    for row in np.flatnonzero(~(np.abs(angles) <= (360 if is_longitude else 90)))[:1]:
        raise InputError(
            f"{found.place(row)}: {found.headings[number]} is {str(cells[row])[:40]!r}, which is "
            "not on the sky. Give degrees, or a sexagesimal angle such as 03:19:41.1."
        )
    return np.asarray(angles)


def _names(found: _Columns) -> NDArray[np.str_]:
    count, number = len(found.cells[found.roles.longitude]), found.roles.name
    names = [""] * count if number is None else found.cells[number]
    for row, name in enumerate(names):
        if len(name) > LONGEST_NAME:
            raise InputError(f"{found.place(row)}: shorten the name to {LONGEST_NAME} characters.")
        printable = (
            name if name.isprintable() else "".join(c if c.isprintable() else " " for c in name)
        )
        names[row] = printable or f"Known {row + 1}"
    return np.array(names, np.str_)


def _redshifts(found: _Columns, path: Path) -> Floats:
    """From the redshift, or else from the velocity, which is an optical one."""
    redshift = np.full(len(found.cells[found.roles.longitude]), np.nan)
    for number in (found.roles.velocity, found.roles.redshift):
        if number is None or not len(redshift):
            continue
        values, heading = _numbers(found, number), found.headings[number]
        values[np.isin(values, _NO_REDSHIFT[number == found.roles.velocity :])] = np.nan
        if number == found.roles.velocity:
            unit = found.units[number] or "km/s"
            values *= conversion(unit, "km/s", f"{path}, {heading}") / LIGHT_KMS
        for row in np.flatnonzero((values <= -0.1) | (values > HIGHEST_REDSHIFT))[:1]:
            raise InputError(
                f"{found.place(row)}: {heading} is {found.cells[number][row]}, a redshift of "
                f"{values[row]:.4g}. Leave an unknown one empty, and give a velocity in km/s."
            )
        redshift = np.where(np.isnan(values), redshift, values)
    return redshift


def _numbers(found: _Columns, number: int) -> Floats:
    cells, heading = found.cells[number], found.headings[number]
    if isinstance(cells, np.ndarray):
        return cells
    values = np.full(len(cells), np.nan)
    for row, cell in enumerate(cells):
        if _NUMBER.fullmatch(cell):
            values[row] = float(cell)
        elif cell.lower() not in MISSING:
            raise InputError(
                f"{found.place(row)}: {heading} is {cell[:40]!r}. Give a plain number, or -."
            )
    # 1,577 and 1.577 both reach here as 1.577, which as a velocity may well mean 1577.
    fractions = [row for row, cell in enumerate(cells) if "." in cell]
    doubtful = bool(fractions) and all(_THOUSANDS.fullmatch(cells[row]) for row in fractions)
    if doubtful and number == found.roles.velocity:
        raise InputError(
            f"{found.place(fractions[0])}: {heading} may have a mark between its thousands. "
            "Write velocities without one, and not with exactly three decimals."
        )
    return values
