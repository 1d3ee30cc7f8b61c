"""A FITS binary table, written a slice of rows at a time."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from astropy.io import fits
from numpy.typing import NDArray

from chunkfinder.cube.header import header_text
from chunkfinder.output.tables.table import Field, Table

_RECORD = 2880
_FORMATS = {"int32": "J", "int64": "K", "float32": "E", "float64": "D"}


def write_fits_table(table: Table, path: Path, cards: Mapping[str, str | float]) -> None:
    """Write an empty primary HDU and the table, with `cards` in the table's header."""
    row = np.dtype([(field.name, _stored_type(table, field)) for field in table.fields])
    header = table_header(row.itemsize, table.size, len(table.fields))
    for n, field in enumerate(table.fields, 1):
        stored = row[field.name]
        header[f"TTYPE{n}"] = field.name
        header[f"TFORM{n}"] = f"{stored.itemsize}A" if stored.kind == "S" else _FORMATS[stored.name]
        notes = {"TUNIT": field.unit, "TUCD": field.ucd, "TCOMM": field.description}
        header.update({f"{key}{n}": header_text(text) for key, text in notes.items() if text})
    header.update({k: header_text(v) if isinstance(v, str) else v for k, v in cards.items()})
    with path.open("wb") as file:
        start_extension(file, header)
        for rows in table.slices():
            records = np.empty(rows.stop - rows.start, row)
            for field in table.fields:
                values = field.take(rows)
                records[field.name] = _ascii(values) if values.dtype.kind == "U" else values
            file.write(records.view(np.uint8).data)
        end_extension(file)


def table_header(row_bytes: int, rows: int, fields: int, heap_bytes: int = 0) -> fits.Header:
    """The cards that every binary table begins with."""
    cards = {"XTENSION": "BINTABLE", "BITPIX": 8, "NAXIS": 2, "NAXIS1": row_bytes, "NAXIS2": rows}
    return fits.Header(cards | {"PCOUNT": heap_bytes, "GCOUNT": 1, "TFIELDS": fields})


def start_extension(file: BinaryIO, header: fits.Header) -> None:
    """Write an empty primary HDU, then an extension's header."""
    if any(len(card.image) > 80 for card in header.cards):
        header["LONGSTRN"] = "OGIP 1.0"
    primary = fits.Header({"SIMPLE": True, "BITPIX": 8, "NAXIS": 0, "EXTEND": True})
    file.write((primary.tostring() + header.tostring()).encode("ascii"))


def end_extension(file: BinaryIO) -> None:
    file.write(bytes(-file.tell() % _RECORD))


def _stored_type(table: Table, field: Field) -> np.dtype[Any]:
    if field.dtype.kind != "U":
        return field.dtype.newbyteorder(">")
    widths = (_ascii(field.take(rows)).itemsize for rows in table.slices())
    return np.dtype(f"S{max(widths, default=1)}")


def _ascii(values: NDArray[np.str_]) -> NDArray[np.bytes_]:
    """FITS tables hold only ASCII."""
    if np.ascontiguousarray(values).view(np.uint32).max() < 128:
        return values.astype(np.bytes_)
    return np.strings.encode(values, "ascii", "backslashreplace")
