"""Duchamp's results file, header file, log and VOTable."""

from __future__ import annotations

import dataclasses
from pathlib import Path
from typing import BinaryIO

import numpy as np
from numpy.typing import NDArray

from chunkfinder.config.settings import DuchampOutputSettings, GaussianSettings, HanningSettings
from chunkfinder.cube.coordinates import Coordinates
from chunkfinder.output.catalogue import CREATOR, flattened
from chunkfinder.output.duchamp.table import duchamp_table
from chunkfinder.output.findings import Findings
from chunkfinder.output.tables import votable
from chunkfinder.output.tables.table import (
    Dialect,
    Field,
    Table,
    encode_lines,
    one_line,
    write_aligned,
)
from chunkfinder.statistics.quantiles import MADFM_PER_SIGMA

_RULE = "-" * 20
_VOTABLE_NAMES = {
    "F_int": "Integrated_Flux",
    "eF_int": "Integrated_Flux_Error",
    "F_tot": "Total_Flux",
    "eF_tot": "Total_Flux_Error",
    "F_peak": "Peak_Flux",
    **{f"{axis}_cent": f"{axis}_Centroid" for axis in "XYZ"},
}


def write_results(findings: Findings, path: Path, options: DuchampOutputSettings) -> None:
    """The table, under the header unless that has a file of its own."""
    with path.open("wb") as file:
        if "header" not in options.files:
            file.write(_header(findings, options))
        _write_table(file, duchamp_table(findings, options, sexagesimal=True))


def write_header(findings: Findings, path: Path, options: DuchampOutputSettings) -> None:
    path.write_bytes(_header(findings, options))


def write_log(findings: Findings, path: Path, options: DuchampOutputSettings) -> None:
    """The header, the warnings, the table, and then the voxels of each object as runs along x."""
    sources, (z0, y0, x0) = findings.measured.sources, findings.cube.origin
    z, y, x, length = sources.runs.T

    def numbers(rows: slice) -> NDArray[np.intp]:
        return np.searchsorted(sources.offsets, np.arange(rows.start, rows.stop), side="right")

    runs = [
        Field("ObjID", numbers),
        Field("Z", lambda rows: z[rows] + z0),
        Field("Y", lambda rows: y[rows] + y0),
        Field("X1", lambda rows: x[rows] + x0),
        Field("X2", lambda rows: x[rows] + length[rows] + (x0 - 1)),
    ]
    with path.open("wb") as file:
        file.write(_header(findings, options))
        file.write(_comments([f"Warning: {warning}" for warning in findings.warnings]))
        _write_table(file, duchamp_table(findings, options, sexagesimal=True))
        file.write(_comments(["", "The voxels of each object, from X1 to X2 inclusive:"]))
        _write_table(file, Table(runs, len(z)))


def write_votable(findings: Findings, path: Path, options: DuchampOutputSettings) -> None:
    """Write the VOTable with Duchamp's columns."""
    table = duchamp_table(findings, options, sexagesimal=False)
    fields = [
        dataclasses.replace(
            f,
            name=_VOTABLE_NAMES.get(f.name, f.name),
            unit=votable.vo_unit(f.unit),
            identifier=_votable_id(f.name, findings.cube.coordinates),
        )
        for f in table.fields
    ]
    statistics, unit = findings.statistics, votable.vo_unit(findings.cube.unit)
    unit = "" if findings.detection.box else unit
    parameters = [
        *(votable.Parameter(name, value) for name, value in _parameters(findings, options)),
        votable.Parameter("thresholdActual", statistics.threshold, "", unit),
        votable.Parameter("noiseMeanActual", statistics.middle, "", unit),
        votable.Parameter("noiseSpreadActual", statistics.spread, "", unit),
    ]
    votable.write_votable(
        Table(fields, table.size), path, "Detections", parameters, findings.cube.coordinates
    )


def _votable_id(name: str, coordinates: Coordinates) -> str:
    """astropy names a VOTable's columns by these, so scripts depend on them."""
    lon, lat, spectral = coordinates.lon_name, coordinates.lat_name, coordinates.spectral_type
    irregular = {
        "ObjID": "objnum",
        "Nvoxel": "nvox",
        "Nchan": "nch",
        "Nspatpix": "spsize",
        "S/Nmax": "snrmax",
        lon: "rajd",
        lat: "decjd",
        spectral: "vel",
        f"w_{lon}": "wra",
        f"w_{lat}": "wdec",
        f"w_{spectral}": "wvel",
    }
    return "col_" + irregular.get(name, name.replace("_", "").lower())


def _write_table(file: BinaryIO, table: Table) -> None:
    titles = [[field.name for field in table.fields]]
    if any(field.unit for field in table.fields):
        titles.append([f"[{field.unit}]" if field.unit else "" for field in table.fields])
    write_aligned(file, table, Dialect(" ", missing=""), titles, rule=True)


def _parameters(findings: Findings, options: DuchampOutputSettings) -> list[tuple[str, str]]:
    """The parameter file's own lines, then the settings in force, which `--set` may change."""
    settings = findings.settings.model_dump(
        mode="json", exclude={"compute", "output"}, exclude_none=True
    )
    return [*options.parameters.items(), *flattened(settings)]


def _header(findings: Findings, options: DuchampOutputSettings) -> bytes:
    parameters = [
        f"{f'[{name}]':.>40}  =  {value}" for name, value in _parameters(findings, options)
    ]
    return _comments(
        [
            f"Results of {CREATOR}, in the layout of the Duchamp source finder",
            "",
            "---- Parameters ----",
            *parameters,
            _RULE,
            "Summary of statistics:",
            *_statistics(findings),
            _RULE,
            f"Total number of detections = {findings.measured.sources.size}",
            _RULE,
        ]
    )


def _statistics(findings: Findings) -> list[str]:
    s, box = findings.statistics, findings.detection.box
    unit = "sigma of the sliding box" if box else findings.cube.unit
    smoothed = isinstance(findings.settings.filter, HanningSettings | GaussianSettings)
    where = " in smoothed cube." if smoothed else ""
    threshold = f"Detection threshold = {s.threshold:g} {unit}{where}"
    growth = []
    if s.growth_threshold is not None:
        growth = [f"Detections grown down to threshold of {s.growth_threshold:g} {unit}"]
    if box or findings.settings.threshold.flux is not None:
        return [threshold, *growth]
    return [
        threshold,
        f"Noise level = {s.middle:g}, Noise spread = {s.spread:g}{where}",
        *growth,
        "Full stats:",
        f" Mean   = {s.mean:g}    Std.Dev. = {s.std:g}",
        f" Median = {s.median:g}    MADFM    = {s.madfm:g} "
        f"(= {s.madfm / MADFM_PER_SIGMA:g} as std.dev.)",
    ]


def _comments(lines: list[str]) -> bytes:
    return encode_lines([f"# {one_line(line)}" for line in lines])
