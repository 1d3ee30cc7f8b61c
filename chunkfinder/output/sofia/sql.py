"""SoFiA's catalogue as SQL, in MySQL's dialect."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from chunkfinder.config.settings import SofiaOutputSettings
from chunkfinder.output.catalogue import CREATOR
from chunkfinder.output.findings import Findings
from chunkfinder.output.sofia.catalogue import sofia_table
from chunkfinder.output.tables import characters
from chunkfinder.output.tables.table import Dialect, Field, Table, encode_lines, replace_all

_TABLE = "`SoFiA-Catalogue`"
_NAME_LENGTH = 255


def write_sql(findings: Findings, path: Path, options: SofiaOutputSettings) -> None:
    """Write statements that create the table, if it is absent, and insert every source."""
    table = sofia_table(findings, options)
    lines = [
        "-- Source catalogue, in the layout of SoFiA",
        f"-- Creator: {CREATOR}",
        "",
        "/*!50503 SET NAMES utf8mb4 */;",  # only MySQL and MariaDB run this
        f"CREATE TABLE IF NOT EXISTS {_TABLE} (",
        *(f"\t`{field.name}` {_column_type(table, field)}," for field in table.fields),
        "\tPRIMARY KEY (`id`)",
        ");",
    ]
    names = ", ".join(f"`{field.name}`" for field in table.fields)
    dialect = Dialect(", ", missing="NULL", quote=_literals)
    with path.open("wb") as file:
        file.write(encode_lines(lines))
        # A server refuses a statement of more than a few megabytes, so each slice has its own.
        for rows in table.slices():
            parts, count = [], rows.stop - rows.start
            for number, field in enumerate(table.fields):
                values = field.take(rows)
                if values.dtype.kind == "f":
                    values = np.where(np.isfinite(values), values, np.nan)
                parts.append(characters.literal(dialect.separator if number else ",\n(", count))
                parts.append(dialect.cells(values, None))
            text = characters.join([*parts, characters.literal(")", count)]).removeprefix(b",")
            file.write(f"\nINSERT INTO {_TABLE} ({names}) VALUES".encode() + text + b";\n")


def _column_type(table: Table, field: Field) -> str:
    slices = (field.take(rows) for rows in table.slices())
    if field.dtype.kind == "U":
        longest = max((int(np.strings.str_len(names).max()) for names in slices), default=0)
        return f"VARCHAR({max(longest, _NAME_LENGTH)}) NOT NULL"
    if field.dtype.kind == "f":
        known = all(np.isfinite(values).all() for values in slices)
        return "DOUBLE PRECISION NOT NULL" if known else "DOUBLE PRECISION"
    fits = all(values.max() <= np.iinfo(np.int32).max for values in slices)
    return "INTEGER NOT NULL" if fits else "BIGINT NOT NULL"


def _literals(values: NDArray[np.str_]) -> NDArray[np.str_]:
    escaped = replace_all(values, {"\\": "\\\\", "'": "''"})
    return np.strings.add(np.strings.add("'", escaped), "'")
