"""ECSV and CSV."""

import json
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from chunkfinder.output.tables.table import Dialect, Table, encode_lines, quoted, write_rows

# A spreadsheet runs a cell that begins with one of these as a formula.
_FORMULA_STARTS = list("=+-@\t\r")


def write_ecsv(table: Table, path: Path, meta: Mapping[str, object]) -> None:
    """Write astropy's Enhanced CSV, version 1.0. Its header is YAML, of which JSON is a part."""
    lines = ["%ECSV 1.0", "---", "datatype:"]
    for field in table.fields:
        datatype = "string" if field.dtype.kind == "U" else field.dtype.name
        entry = {"name": field.name, "unit": field.unit, "datatype": datatype}
        entry["description"] = field.description
        given = {key: value for key, value in entry.items() if value}
        lines.append("- " + json.dumps(given | ({"meta": {"ucd": field.ucd}} if field.ucd else {})))
    lines.append("meta: " + json.dumps(meta))
    names = " ".join(field.name for field in table.fields)
    with path.open("wb") as file:
        file.write(encode_lines([*("# " + line for line in lines), names]))
        write_rows(file, table, Dialect(" ", quote=quoted))


def write_csv(table: Table, path: Path) -> None:
    """Write plain CSV under one line of names. NaN is an empty cell."""
    with path.open("wb") as file:
        file.write(encode_lines([",".join(field.name for field in table.fields)]))
        write_rows(file, table, Dialect(",", missing="", quote=_inert))


def _inert(values: NDArray[np.str_]) -> NDArray[np.str_]:
    formula = np.isin(np.strings.lstrip(values, " ").astype("U1"), _FORMULA_STARTS)
    return quoted(np.strings.add(np.where(formula, "'", ""), values))
