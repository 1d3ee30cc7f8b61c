"""The few lines that end a run."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from chunkfinder.cli.display import plural
from chunkfinder.measure.flags import Flag, flag_names
from chunkfinder.measure.known.forced import in_field
from chunkfinder.output.views.axes import spectral_axis
from chunkfinder.output.views.captions import integrated_as_shown

if TYPE_CHECKING:
    from chunkfinder.cube.cube import Cube
    from chunkfinder.measure.results import Columns
    from chunkfinder.output.findings import Findings
    from chunkfinder.pipeline import Run

_BRIGHTEST = 5
_MOST_FILES = 24
_WIDTH = 96


def describe_cube(cube: Cube) -> str:
    """The name, size and unit of the searched region, in one line."""
    nz, ny, nx = cube.voxels.shape
    unit = f", in {cube.unit}" if cube.unit else ""
    return f"{cube.name}: {nx} x {ny} pixels, {plural(nz, 'channel')}{unit}"


def summarise_run(result: Run) -> str:
    """What was found, the brightest of it, and where the results are."""
    findings = result.findings
    count = len(findings.measured.columns["id"])
    lines = [describe_cube(findings.cube)]
    if findings.detection.box is not None:
        lines.append(f"Threshold {findings.statistics.threshold:.4g} sigma of the sliding box.")
    elif findings.statistics.snr_threshold is not None:
        least, false = findings.statistics.snr_threshold, findings.statistics.expected_false
        lines.append(f"Matched S/N {least:.2f} or more; expect {false:,.1f} false detections.")
    elif math.isfinite(findings.statistics.threshold):
        statistics = findings.statistics
        lines.append(f"Noise {statistics.spread:.4g}, threshold {statistics.threshold:.4g}.")
    if count:
        more = f" The {_BRIGHTEST} brightest:" if count > _BRIGHTEST else ""
        lines += [f"Found {plural(count, 'source')}.{more}", "", *_brightest(findings)]
    else:
        lines.append("Found no sources.")
    if findings.measured.known:
        lines += ["", _known(findings.measured.known, findings.cube)]
    for advice in findings.advice:
        lines += ["", *textwrap.wrap(advice, _WIDTH, break_on_hyphens=False)]
    directory = findings.settings.output.directory
    names = [
        str(p.relative_to(directory) if p.is_relative_to(directory) else p) for p in result.files
    ]
    if len(names) > _MOST_FILES:
        names[_MOST_FILES:] = [f"and {len(names) - _MOST_FILES} more"]
    return "\n".join([*lines, "", f"Results are in {directory}:", f"  {', '.join(names)}"])


def _brightest(findings: Findings) -> list[str]:
    """A table in the units that the report shows, with velocities where the header has them."""
    cube, columns, units = findings.cube, findings.measured.columns, findings.measured.units
    order = np.argsort(-np.abs(columns["flux_total"]), kind="stable")[:_BRIGHTEST]
    table: list[list[str]] = []

    def add(
        name: str, form: str, title: str = "", unit: str | None = None, scale: float = 1
    ) -> None:
        values = columns[name][order] if scale == 1 else columns[name][order] * scale
        unit = units[name] if unit is None else unit
        table.append([title or name, unit, *(format(value, form) for value in values)])

    add("id", "d")
    add("name", "s")
    add("x", ".1f")
    add("y", ".1f")
    axis = spectral_axis(cube)
    if cube.shape[0] > 1:
        add("z", ".1f")
    if cube.shape[0] > 1 and cube.coordinates.has_spectral:
        decimals = max(1 - math.floor(math.log10(np.nanmin(axis.widths) or 1)), 0)
        add("spectral", f".{decimals}f", axis.name.split()[-1].lower(), axis.unit, axis.scale)
    if "velocity_optical" in columns and axis.unit != "km/s":
        add("velocity_optical", ".1f", "cz")
    scale, unit = integrated_as_shown(units["flux_integrated"], axis)
    add("n_voxels", ",d", "voxels")
    add("flux_integrated", ".4g", "flux", unit, scale)
    add("snr_peak" if findings.statistics.snr_threshold is None else "snr_matched", ".1f")
    doubts = columns["flags"][order] & (Flag.FLUX_OUTSIDE | Flag.PIECE)
    if doubts.any():
        table.append(["doubts", "", *(",".join(flag_names(flags)) for flags in doubts)])
    return aligned(list(zip(*table, strict=True)), left=1)


def _known(known: Columns, cube: Cube) -> str:
    inside = int((in_field(known["x"], known["y"], cube) & ~np.isinf(known["z"])).sum())
    listed, matched = plural(len(known["id"]), "known object"), np.count_nonzero(known["id"])
    return f"Of {listed}, the cube covers {inside:,} and the catalogue has {matched:,}."


def aligned(rows: Sequence[Sequence[str]], left: int | None = None) -> list[str]:
    """Rows as lines of right-aligned columns, but for the column numbered `left`."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    sides = ["<" if number == left else ">" for number in range(len(widths))]
    return ["".join(map("  {:{}{}}".format, row, sides, widths)).rstrip() for row in rows]
