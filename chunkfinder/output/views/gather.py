"""Chooses what to draw, and gathers it once for the report and the plots alike."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from chunkfinder.config.settings import Settings
from chunkfinder.detect.scans import Indices
from chunkfinder.engine.blocks import Shape
from chunkfinder.engine.budget import Budget, Stage
from chunkfinder.engine.engine import Engine
from chunkfinder.engine.records import fingerprint
from chunkfinder.errors import warn
from chunkfinder.filters.products import Filtered, Prepared
from chunkfinder.output.apertures import data_sign
from chunkfinder.output.findings import Findings
from chunkfinder.output.views.axes import spectral_axis
from chunkfinder.output.views.field import Field, map_field, plan_field
from chunkfinder.output.views.portraits import (
    Portrait,
    draw_portraits,
    is_rescaled,
    plan_portraits,
    portrait_bytes,
)

# For the report alone, these keep the reading far short of another pass over a large cube.
LARGEST_SOURCE = 1 << 28  # voxels in the whole spectra under its box
LARGEST_PLANE = 1 << 24  # pixels


class Views(NamedTuple):
    field: Field
    portraits: list[Portrait]  # the brightest first


class Levels(NamedTuple):
    """The thresholds as they are drawn on a portrait's peak spectrum, less its baseline."""

    unit: str
    lines: dict[str, float]


def plan_views(
    prepared: Prepared, filtered: Filtered, settings: Settings, budget: Budget
) -> list[Stage]:
    volume, thorough = prepared.measured, wants_plots(settings)
    count = min(settings.output.max_plots, _most_portraits(volume.shape, budget))
    portraits = plan_portraits(prepared, filtered, settings, count, budget)
    passes = 1.0 if thorough else portraits.passes
    return [portraits, *plan_field(volume, budget, _reads_plane(volume.shape, thorough), passes)]


def gather_views(findings: Findings, engine: Engine) -> Views:
    """Read the brightest sources. If plots are wanted too, the field map reads every source."""
    measured, prepared, settings = findings.measured, findings.prepared, findings.settings
    shape, thorough = prepared.measured.shape, wants_plots(settings)
    count = min(settings.output.max_plots, measured.sources.size)
    if count > (most := _most_portraits(shape, engine.budget)):
        count = most
        warn(f"compute.memory has room to plot only {most} sources. Raise it to plot more.")
    rows = brightest(findings, count)
    ny, nx = (
        measured.columns[f"{axis}_max"][rows] - measured.columns[f"{axis}_min"][rows] + 1
        for axis in "yx"
    )
    readable = (ny.astype(np.int64) * nx * shape[0] <= LARGEST_SOURCE) | thorough

    def read() -> Views:
        exact = None if thorough else np.sort(rows[readable])
        field = map_field(findings, exact, _reads_plane(shape, thorough), engine)
        return Views(field, draw_portraits(findings, rows, readable, engine))

    cube, volumes = findings.cube, (prepared.measured, prepared.searched, findings.filtered.volume)
    key = fingerprint(
        [volume.key for volume in volumes],
        (measured.index.key, rows, readable, thorough),
        (spectral_axis(cube).widths, cube.flagged, cube.per_beam, cube.beam and cube.beam.areas),
    )
    return engine.remember("views", key, read, Views)


def brightest(findings: Findings, count: int) -> Indices:
    """The rows of the sources of greatest integrated flux, of either sign, the greatest first."""
    flux = np.abs(findings.measured.columns["flux_integrated"])
    return np.argsort(-flux, kind="stable")[:count]


def levels(findings: Findings) -> Levels:
    settings, statistics, unit = findings.settings, findings.statistics, findings.cube.unit
    if is_rescaled(settings):
        unit = "\N{GREEK SMALL LETTER SIGMA}" if settings.scale_noise else "weighted"
    name = "Threshold" if findings.filtered.mask is None else "Threshold, unsmoothed"
    values = {name: statistics.threshold, "Growth threshold": statistics.growth_threshold}
    sign = data_sign(findings)
    lines = {k: sign * v for k, v in values.items() if v is not None and math.isfinite(v)}
    return Levels(unit, lines)


def wants_plots(settings: Settings) -> bool:
    duchamp = settings.output.duchamp
    return "plots" in settings.output.products or bool(
        duchamp and {"spectra_plot", "moment_plot"} & set(duchamp.files)
    )


def _reads_plane(shape: Shape, thorough: bool) -> bool:
    return thorough or shape[1] * shape[2] <= LARGEST_PLANE


def _most_portraits(shape: Shape, budget: Budget) -> int:
    return max(budget.for_driver // (2 * portrait_bytes(shape)), 1)
