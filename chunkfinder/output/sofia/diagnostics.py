"""SoFiA's files about the run: its log, what was flagged, and the candidates of each sign."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from chunkfinder.config.settings import SofiaOutputSettings
from chunkfinder.engine.blocks import Box, Grid
from chunkfinder.engine.engine import Engine
from chunkfinder.output.catalogue import CREATOR
from chunkfinder.output.findings import Findings
from chunkfinder.output.sofia.catalogue import sofia_unit
from chunkfinder.output.tables import votable
from chunkfinder.output.tables.table import (
    Dialect,
    Field,
    Table,
    encode_lines,
    one_line,
    write_rows,
)

_STRIP_PIXELS = 1 << 18
_MOST_VECTOR_MARKS = 10_000
# SoFiA's name, and the UCD.
_CANDIDATE_COLUMNS = {
    "id": "meta.id",
    **{axis: f"pos.cartesian.{axis}" for axis in "xyz"},
    **{f"n{axis}": f"pos.cartesian.{axis};arith.diff" for axis in "xyz"},
    "rel": "stat.probability",
    "log_f_peak": "phot.flux.density;stat.max",
    "log_f_sum": "phot.flux",
    "log_f_mean": "phot.flux;stat.mean",
    "fill": "stat.filling",
    "std": "phot.flux.density;stat.stdev",
    "skew": "stat.param",
    "kurt": "stat.param",
}


def write_log(findings: Findings, path: Path, engine: Engine, options: SofiaOutputSettings) -> None:
    """Write the parameters, the stages so far, the warnings and the number of sources."""
    lines = [CREATOR, f"Cube: {findings.cube.name}", "", "Parameters:"]
    lines += [f"  {name} = {value}" for name, value in options.parameters.items()]
    lines += ["", "Stages:", *(f"  {t.name}: {t.seconds:.1f} s" for t in engine.timings), ""]
    lines += [f"WARNING: {warning}" for warning in findings.warnings]
    lines.append(f"Sources: {findings.measured.sources.size}")
    engine.on_disk(path.write_bytes, encode_lines([one_line(line) for line in lines]))


def write_flag_log(findings: Findings, path: Path, options: SofiaOutputSettings) -> None:
    """List the channels and pixels that automatic flagging blanked, if there are any."""
    outliers, cube = findings.prepared.outliers, findings.cube
    if outliers is None:
        return
    z0, y0, x0 = cube.origin if options.offset else (0, 0, 0)
    place = "the full cube" if options.offset else "the searched region"
    notes = ["Auto-flagging log file", f"Creator: {CREATOR}", "", "  C z    a channel"]
    notes += ["  P x y  a pixel", f"Positions are 0-based in {place}."]
    with path.open("wb") as file:
        heading = file.write(encode_lines([f"# {note}".rstrip() for note in notes]))

        def write(code: str, *columns: NDArray[Any]) -> None:
            table = Table([Field("", values.__getitem__) for values in columns], len(columns[0]))
            write_rows(file, table, Dialect(" ", f"{code} "))

        write("C", np.flatnonzero(outliers.channels) + z0)
        if outliers.image is not None:
            width = cube.shape[2]
            for strip in Grid(Box.of(outliers.image.shape), (1, _STRIP_PIXELS // width + 1, width)):
                y, x = np.nonzero(outliers.image.read(strip)[0] > np.float64(outliers.limit))
                write("P", x + x0, y + strip.start[1] + y0)
        empty = file.tell() == heading
    if empty:
        path.unlink()


def write_candidates(findings: Findings, path: Path, names: dict[str, str]) -> None:
    """Write a VOTable of the candidates of each sign beside `path`, as `names` has neg and pos."""
    found = findings.screened.candidates
    for sign, name in names.items():
        rows = np.flatnonzero(found["negative"] == (sign == "neg")) if found else np.empty(0, int)
        rows = rows[np.argsort(found["id"][rows])] if found else rows
        table = Table(_candidate_fields(found, rows, sign), len(rows))
        creator = votable.Parameter("Creator", CREATOR, "meta.id;meta.software")
        coordinates = findings.cube.coordinates
        votable.write_votable(table, path.with_name(name), "Candidates", [creator], coordinates)


def _candidate_fields(found: dict[str, NDArray[Any]], rows: NDArray[Any], sign: str) -> list[Field]:
    def field(name: str, ucd: str) -> Field:
        values = found.get(name, np.empty(0, np.int64 if name == "id" else np.float64))
        return Field(name, lambda part: values[rows[part]], "pix" * ("cartesian" in ucd), ucd)

    fields = [field(*column) for column in _CANDIDATE_COLUMNS.items()]
    ids = fields[0].take
    names = Field(
        "name", lambda part: np.strings.add(f"{sign}_", ids(part).astype(str)), ucd="meta.id"
    )
    return [names, *fields]


def write_diagnostic_plot(findings: Findings, path: Path) -> None:
    """Plot each source's flux against its channel, where interference stands out as a column."""
    from matplotlib.figure import Figure

    from chunkfinder.output.plots import style

    columns, cube = findings.measured.columns, findings.cube
    flux, unit = columns["flux_total"], sofia_unit(cube.unit)
    with style.house_style():
        figure = Figure((7, 3.5), layout="constrained")
        axes = figure.add_subplot(
            title=f"Sources in {cube.name}: {len(flux)}",
            xlabel="Channel",
            ylabel=f"Summed flux ({unit})" if unit else "Summed flux",
            xlim=(cube.origin[0] - 0.5, cube.origin[0] + cube.shape[0] - 0.5),
        )
        for label, colour, chosen in (
            ("Positive", style.BLUE, flux > 0),
            ("Negative", style.RED, flux < 0),
        ):
            if chosen.any():
                many = len(flux) > _MOST_VECTOR_MARKS
                marks = columns["z"][chosen], np.abs(flux[chosen])
                axes.semilogy(*marks, "o", color=colour, ms=3, mew=0, label=label, rasterized=many)
        if (flux < 0).any():
            axes.legend()
        figure.savefig(path, format="eps")
