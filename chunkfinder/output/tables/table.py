"""A table as the writers see it, and the one loop that turns its rows into text."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from chunkfinder.output.tables import characters
from chunkfinder.output.tables.characters import Characters

SLICE_ROWS = 4000  # under 20 MiB of workspace for the widest catalogue


@dataclass(frozen=True)
class Field:
    """One column. `take` gives its values for a slice of rows, so none need be copied whole."""

    name: str
    take: Callable[[slice], NDArray[Any]]
    unit: str = ""
    ucd: str = ""
    description: str = ""
    decimals: int | None = None  # of floats; None is full precision
    identifier: str = ""  # its ID in a VOTable, if that is not to follow from its name

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.take(slice(0, 0)).dtype


@dataclass(frozen=True)
class Table:
    """Columns that are fetched a slice of rows at a time, so that none is whole in memory."""

    fields: Sequence[Field]
    size: int

    def slices(self) -> Iterator[slice]:
        for start in range(0, self.size, SLICE_ROWS):
            yield slice(start, min(start + SLICE_ROWS, self.size))


@dataclass(frozen=True)
class Dialect:
    """How a format spells a row."""

    separator: str
    start: str = ""
    end: str = "\n"
    missing: str = "nan"
    infinity: str = "inf"
    quote: Callable[[NDArray[np.str_]], NDArray[np.str_]] = np.asarray

    def cells(self, values: NDArray[Any], decimals: int | None) -> Characters:
        if values.dtype.kind == "U":
            return characters.text(self.quote(values))
        if values.dtype.kind in "iu":
            return characters.integers(values)
        if decimals is None:
            return characters.general(values, self.missing, self.infinity)
        return characters.fixed(values, decimals, self.missing, self.infinity)


def write_rows(file: BinaryIO, table: Table, dialect: Dialect, widths: Sequence[int] = ()) -> None:
    """Write every row. With `widths`, the cells of each field are right-aligned."""
    for rows in table.slices():
        count = rows.stop - rows.start
        parts = []
        for n, field in enumerate(table.fields):
            column = dialect.cells(field.take(rows), field.decimals)
            parts.append(characters.literal(dialect.separator if n else dialect.start, count))
            parts.append(characters.right_aligned(column, widths[n]) if widths else column)
        file.write(characters.join([*parts, characters.literal(dialect.end, count)]))


def write_aligned(
    file: BinaryIO, table: Table, dialect: Dialect, titles: Sequence[Sequence[str]], rule: bool
) -> None:
    """Write the table for reading by eye, under comment lines that each give a title per field."""
    widths = [
        max(_widest(table, field, dialect), *(len(line[n].encode()) for line in titles))
        for n, field in enumerate(table.fields)
    ]
    widths[0] += 2
    lines = [
        "#" + dialect.separator.join(map(str.rjust, map(one_line, line), widths))[1:]
        for line in titles
    ]
    ruler = ["# " + "-" * (len(lines[0]) - 2)] if rule else []
    file.write(encode_lines([*ruler, *lines, *ruler]))
    write_rows(file, table, dialect, widths)


def replace_all(values: NDArray[np.str_], swaps: dict[str, str]) -> NDArray[np.str_]:
    """Replace characters in every string, in the order given."""
    for old, new in swaps.items():
        if (np.ascontiguousarray(values).view(np.uint32) == ord(old)).any():
            values = np.strings.replace(values, old, new)
    return values


def quoted(values: NDArray[np.str_]) -> NDArray[np.str_]:
    """Each string between double quotes, with its own doubled."""
    return np.strings.add(np.strings.add('"', replace_all(values, {'"': '""'})), '"')


def one_line(text: str) -> str:
    """Text that cannot break out of a comment line: unprintable characters become escapes."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def encode_lines(lines: Sequence[str]) -> bytes:
    return "".join(line + "\n" for line in lines).encode()


def _widest(table: Table, field: Field, dialect: Dialect) -> int:
    widest = 0
    for rows in table.slices():
        values = field.take(rows)
        by_size = values.dtype.kind in "iu" or field.decimals is not None
        if by_size and np.isfinite(values).all():
            values = np.array([values.min(), values.max()])
        widest = max(widest, int(characters.lengths(dialect.cells(values, field.decimals)).max()))
    return widest
