"""VOTable 1.4, with the rows as TABLEDATA."""

from __future__ import annotations

import re
from collections.abc import Sequence
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from chunkfinder.output.tables.table import (
    Dialect,
    Field,
    Table,
    encode_lines,
    one_line,
    replace_all,
    write_rows,
)

if TYPE_CHECKING:
    from chunkfinder.cube.coordinates import Coordinates

_NAMESPACE = "http://www.ivoa.net/xml/VOTable/v1.3"
_DATATYPES = {"int32": "int", "int64": "long", "float32": "float", "float64": "double"}
_SKY_UCD = re.compile(r"pos\.(eq|galactic|supergalactic|ecliptic)\.")


class Parameter(NamedTuple):
    name: str
    value: str | float
    ucd: str = "meta.note"
    unit: str = ""


def write_votable(
    table: Table, path: Path, name: str, parameters: Sequence[Parameter], coordinates: Coordinates
) -> None:
    """Write the table, with each parameter as a PARAM and the sky frame as a COOSYS."""
    system = _coordinate_system(coordinates)
    lines = [
        '<?xml version="1.0" encoding="UTF-8"?>',
        f'<VOTABLE version="1.4" xmlns="{_NAMESPACE}">',
        "<RESOURCE>",
        *([f"<COOSYS{_attributes(ID='sky', **system)}/>"] if system else []),
        *(_parameter(parameter) for parameter in parameters),
        f"<TABLE{_attributes(name=name, nrows=str(table.size))}>",
        *(_field(table, field, bool(system)) for field in table.fields),
        "<DATA><TABLEDATA>",
    ]
    dialect = Dialect("</TD><TD>", "<TR><TD>", "</TD></TR>\n", "NaN", "+Inf", _escaped)
    with path.open("wb") as file:
        file.write(encode_lines(lines))
        write_rows(file, table, dialect)
        file.write(b"</TABLEDATA></DATA>\n</TABLE>\n</RESOURCE>\n</VOTABLE>\n")


def vo_unit(unit: str) -> str:
    """A FITS unit in the VOUnits syntax, which has . for a product and ** for a power."""
    scale, rest = re.split(r"(?=[A-Za-z]|$)", unit, maxsplit=1)
    rest = re.sub(r"(?<=[A-Za-z])(-?\d+)", r"**\1", rest)
    return (scale + re.sub(r"(?<=[\w)])\s+(?=[\w(])", ".", rest)).replace(" ", "")


def _escaped(values: NDArray[np.str_]) -> NDArray[np.str_]:
    return replace_all(values, {"&": "&amp;", "<": "&lt;", ">": "&gt;"})


def _attributes(**values: str) -> str:
    return "".join(f' {key}="{escape(one_line(text))}"' for key, text in values.items() if text)


def _text_type(is_ascii: bool) -> dict[str, str]:
    return {"datatype": "char" if is_ascii else "unicodeChar", "arraysize": "*"}


def _identifier(name: str) -> str:
    """An XML ID, for a name that cannot serve as its own."""
    safe = re.sub(r"[^\w.-]", "_", name)
    return safe if safe != name else ""


def _parameter(parameter: Parameter) -> str:
    name, value, ucd, unit = parameter
    kind = _text_type(value.isascii()) if isinstance(value, str) else {"datatype": "double"}
    text = value if isinstance(value, str) else repr(float(value)).replace("nan", "NaN")
    named = _attributes(name=name, ID=_identifier(name), **kind, ucd=ucd, unit=unit)
    return f'<PARAM{named} value="{escape(one_line(text))}"/>'


def _field(table: Table, field: Field, has_system: bool) -> str:
    if field.dtype.kind == "U":
        pieces = (np.ascontiguousarray(field.take(rows)) for rows in table.slices())
        kind = _text_type(all(piece.view(np.uint32).max() < 128 for piece in pieces))
    else:
        kind = {"datatype": _DATATYPES[field.dtype.name]}
    attributes = _attributes(
        name=field.name,
        ID=field.identifier or _identifier(field.name),
        **kind,
        unit=field.unit,
        ucd=field.ucd,
        ref="sky" if has_system and _SKY_UCD.match(field.ucd) else "",
    )
    description = escape(field.description, quote=False)
    inside = f"<DESCRIPTION>{description}</DESCRIPTION>" if description else ""
    return f"<FIELD{attributes}>{inside}</FIELD>"


def _coordinate_system(coordinates: Coordinates) -> dict[str, str]:
    """The attributes of COOSYS; none for a frame that VOTable has no name for."""
    if not coordinates.has_sky:
        return {}
    frame, equinox = coordinates.frame.upper(), coordinates.equinox
    if coordinates.lon_name in ("GLON", "SLON"):
        return {"system": "galactic" if coordinates.lon_name == "GLON" else "supergalactic"}
    plane = {"RA": "eq", "ELON": "ecl"}.get(coordinates.lon_name)
    if plane == "eq" and frame == "ICRS":
        return {"system": "ICRS"}
    if plane and frame.startswith("FK4"):
        return {"system": f"{plane}_FK4", "equinox": f"B{equinox or 1950:g}"}
    if plane and frame == "FK5":
        return {"system": f"{plane}_FK5", "equinox": f"J{equinox or 2000:g}"}
    return {}
