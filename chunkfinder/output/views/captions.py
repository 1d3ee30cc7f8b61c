"""The words beside a source's plots, and the summary of a search."""

from __future__ import annotations

import math

import numpy as np

from chunkfinder.measure.names import (
    sexagesimal_decimals,
    sexagesimal_latitude,
    sexagesimal_longitude,
)
from chunkfinder.output.findings import Findings
from chunkfinder.output.views.axes import SpectralAxis
from chunkfinder.output.views.gather import levels

_TIMES = " \N{MULTIPLICATION SIGN} "
_ANGLES = ((1.0, "\N{DEGREE SIGN}"), (1 / 60, "\N{PRIME}"), (1 / 3600, "\N{DOUBLE PRIME}"))


def angle_unit(degrees: float) -> tuple[float, str]:
    """The size in degrees, and the sign, of the unit in which to give an angle."""
    return next((unit for unit in _ANGLES if degrees >= 2 * unit[0]), _ANGLES[-1])


def search_facts(findings: Findings) -> dict[str, str]:
    """Return the facts about the search that head the report, by label."""
    cube, statistics, settings = findings.cube, findings.statistics, findings.settings
    unit, lines = levels(findings)
    facts = {
        "Sources": f"{findings.measured.sources.size:,}",
        "Searched": _TIMES.join(map(str, cube.shape[::-1])),
        "Filter": settings.filter.method.replace("_", " ") if settings.filter else "none",
    }
    if math.isfinite(statistics.spread):
        facts["Noise"] = f"{statistics.spread:.3g} {unit}"
    for name, level in lines.items():
        facts[name] = f"{level:.3g} {unit}"
    if statistics.snr_threshold is not None:
        facts["Least matched S/N"] = f"{statistics.snr_threshold:.2f}"
        facts["Expected false"] = f"{statistics.expected_false:,.1f}"
    if cube.beam is not None and math.isfinite(cube.beam.major):
        size, sign = angle_unit(cube.beam.major)
        facts["Beam"] = _TIMES.join(
            f"{a / size:.3g}{sign}" for a in (cube.beam.major, cube.beam.minor)
        )
    return facts


def integrated_as_shown(unit: str, axis: SpectralAxis) -> tuple[float, str]:
    """The factor to, and the unit of, an integrated flux beside a moment 0 in km/s."""
    if axis.moment_unit == "km/s" and "m/s" in unit and "km/s" not in unit:
        return 1e-3, unit.replace("m/s", "km/s")
    return 1.0, unit


def source_facts(findings: Findings, row: int, axis: SpectralAxis) -> dict[str, str]:
    """Return the facts shown beside one source, by label."""
    cube, measured = findings.cube, findings.measured
    value = {name: column[row] for name, column in measured.columns.items()}
    facts = {"Position": _position(findings, row)}
    scale, unit = integrated_as_shown(measured.units["flux_integrated"], axis)
    flux, error = value["flux_integrated"] * scale, value["flux_integrated_error_beam"] * scale
    if cube.shape[0] > 1:
        decimals = max(1 - math.floor(math.log10(np.nanmin(axis.widths) or 1)), 0)
        facts[axis.name] = f"{value['spectral'] * axis.scale:.{decimals}f} {axis.unit}"
        facts["w50"] = f"{value['w50'] * axis.scale:.{decimals}f} {axis.unit}"
    facts["Flux"] = f"{_with_error(flux, error)} {unit}"
    facts["Peak"] = f"{value['flux_peak']:.3g} {cube.unit}"
    if math.isfinite(value["snr_peak"]):
        facts["Peak S/N"] = f"{value['snr_peak']:.1f}"
    if math.isfinite(value.get("snr_matched", math.nan)):  # an older catalogue has none
        facts["Matched S/N"] = f"{value['snr_matched']:.1f}"
    return {name: text.strip() for name, text in facts.items()}


def _position(findings: Findings, row: int) -> str:
    coordinates, columns = findings.cube.coordinates, findings.measured.columns
    longitude, latitude = (columns[name][row : row + 1] for name in ("longitude", "latitude"))
    if not np.isfinite(longitude[0]):
        return f"x {columns['x'][row]:.1f}, y {columns['y'][row]:.1f}"
    if coordinates.lon_name != "RA":
        return f"{longitude[0]:.4f}\N{DEGREE SIGN} {latitude[0]:+.4f}\N{DEGREE SIGN}"
    decimals = sexagesimal_decimals(coordinates.pixel_size)
    hours = sexagesimal_longitude(longitude, "RA", decimals)[0]
    return f"{hours} {sexagesimal_latitude(latitude, decimals)[0]}"


def _with_error(value: float, error: float) -> str:
    """Both to the second figure of the error."""
    if not (math.isfinite(value) and 0 < error < math.inf):
        return f"{float(f'{value:.4g}'):g}"
    decimals = 1 - math.floor(math.log10(error))
    if abs(decimals) > 6:
        return f"{value:.4g} \N{PLUS-MINUS SIGN} {error:.2g}"
    texts = (f"{round(number, decimals):.{max(decimals, 0)}f}" for number in (value, error))
    return " \N{PLUS-MINUS SIGN} ".join(texts)
