"""The catalogue in each of our formats, with names, units and descriptions from the registry."""

from __future__ import annotations

import dataclasses
import json
from collections.abc import Iterator, Mapping
from pathlib import Path

from chunkfinder._version import __version__
from chunkfinder.measure.columns import COLUMNS, column_ucd
from chunkfinder.measure.flags import DESCRIPTIONS
from chunkfinder.output.findings import Findings
from chunkfinder.output.tables import delimited, fits_table, votable
from chunkfinder.output.tables.table import Field, Table

CREATOR = f"chunkfinder {__version__}"


def catalogue_field(findings: Findings, name: str) -> Field:
    """Return one column, with its unit and description."""
    measured = findings.measured
    return Field(
        name,
        measured.columns[name].__getitem__,
        measured.units.get(name, ""),
        column_ucd(name, findings.cube),
        COLUMNS[name].description,
    )


def catalogue_table(findings: Findings) -> Table:
    fields = [catalogue_field(findings, name) for name in findings.measured.columns]
    return Table(fields, findings.measured.sources.size)


def write_ecsv(findings: Findings, path: Path) -> None:
    flags = {str(flag.name).lower(): flag.value for flag in DESCRIPTIONS}
    delimited.write_ecsv(
        catalogue_table(findings), path, table_context(findings) | {"flags": flags}
    )


def write_csv(findings: Findings, path: Path) -> None:
    delimited.write_csv(catalogue_table(findings), path)


def write_fits_table(findings: Findings, path: Path) -> None:
    """Write the catalogue as a FITS binary table."""
    context, coordinates = table_context(findings), findings.cube.coordinates
    cards = {"EXTNAME": "SOURCES", "CREATOR": CREATOR, "CUBE": context["cube"]}
    if coordinates.has_sky and coordinates.frame.upper() in ("ICRS", "FK5", "FK4"):
        cards["RADESYS"] = coordinates.frame.upper()
    cards |= {key.upper(): context[key] for key in ("equinox", "specsys") if key in context}
    fits_table.write_fits_table(catalogue_table(findings), path, cards)


def write_votable(findings: Findings, path: Path) -> None:
    """Write the catalogue as a VOTable, with the settings as its parameters."""
    table = catalogue_table(findings)
    fields = [dataclasses.replace(f, unit=votable.vo_unit(f.unit)) for f in table.fields]
    settings = findings.settings.model_dump(mode="json", exclude={"compute"})
    parameters = [
        votable.Parameter(name, value)
        for name, value in (*table_context(findings).items(), *flattened(settings))
    ]
    votable.write_votable(
        Table(fields, table.size), path, "sources", parameters, findings.cube.coordinates
    )


def flattened(settings: Mapping[str, object], prefix: str = "") -> Iterator[tuple[str, str]]:
    """Each setting as the key and value that `--set` takes."""
    for key, value in settings.items():
        if isinstance(value, Mapping):
            yield from flattened(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value if isinstance(value, str) else json.dumps(value)


def table_context(findings: Findings) -> dict[str, str | float]:
    """What is needed to interpret the coordinate columns."""
    coordinates = findings.cube.coordinates
    context: dict[str, str | float | None] = {"creator": CREATOR, "cube": findings.cube.name}
    if coordinates.has_sky:
        context |= {"frame": coordinates.frame, "equinox": coordinates.equinox}
    if coordinates.has_spectral:
        context |= {"spectral_type": coordinates.spectral_type, "specsys": coordinates.specsys}
        context["rest_frequency"] = coordinates.rest_frequency
    return {key: value for key, value in context.items() if value}
