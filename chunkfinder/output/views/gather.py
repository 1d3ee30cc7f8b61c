"""Chooses what to draw, and gathers it once for the report and the plots alike."""

from __future__ import annotations

import math
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from chunkfinder.detect.scans import Indices
from chunkfinder.engine.engine import Engine
from chunkfinder.engine.plan.budget import Stage
from chunkfinder.errors import warn
from chunkfinder.output.apertures import data_sign
from chunkfinder.output.findings import Findings, Found
from chunkfinder.output.views.field import Field, map_field, sum_sources
from chunkfinder.output.views.pictures import draw_pictures, picture_stage
from chunkfinder.output.views.portraits import Portrait, portrait_bytes
from chunkfinder.output.views.stamp_sums import Windows
from chunkfinder.output.views.stamps import Stamps, stamp_bytes, stamp_windows

# For the report alone, these keep the reading far short of another pass over a large cube.
LARGEST_SOURCE = 1 << 28  # voxels in the whole spectra under its box
LARGEST_PLANE = 1 << 24  # pixels
MOST_ROWS = 100_000  # that the report lists


class Views(NamedTuple):
    field: Field
    portraits: list[Portrait]  # the brightest first
    stamps: Stamps  # of those, and for the report of fainter sources too


class Levels(NamedTuple):
    """The thresholds as they are drawn on a portrait's peak spectrum, less its baseline."""

    unit: str
    lines: dict[str, float]


def gather_views(findings: Findings, engine: Engine) -> Views:
    """Return the sources' portraits and stamps, and the field map, which for plots reads all."""
    measured, prepared, settings = findings.measured, findings.prepared, findings.settings
    shape, duchamp = prepared.measured.shape, settings.output.duchamp
    duchamp_plots = {"spectra_plot", "moment_plot"} & set(duchamp.files if duchamp else ())
    thorough = "plots" in settings.output.products or bool(duchamp_plots)
    count = engine.known(
        min(settings.output.max_plots, measured.sources.size), settings.output.max_plots
    )
    most = max(engine.budget.for_driver // (2 * portrait_bytes(shape)), 1)
    if count > most:
        count = most
        warn(
            f"compute.memory has room to plot the whole band of only {most} sources "
            "(output.max_plots). Raise it to plot more."
        )
    rows = brightest(findings, count)
    ny, nx = (
        measured.columns[f"{axis}_max"][rows] - measured.columns[f"{axis}_min"][rows] + 1
        for axis in "yx"
    )
    readable = (ny.astype(np.int64) * nx * shape[0] <= LARGEST_SOURCE) | thorough

    wanted = settings.output.max_stamps if "report" in settings.output.products else 0
    wanted = max(min(wanted, MOST_ROWS), count)
    windows = _windows(findings, wanted, count, engine)
    stage = picture_stage(findings, count, windows, wanted, engine)
    return engine.remember(
        "views", partial(_read, findings, rows, readable, thorough, windows, stage, engine), Views
    )


def _windows(findings: Findings, count: int, portraits: int, engine: Engine) -> Windows:
    """The stamps that are wanted, the brightest first, as far as the memory has room for them."""
    windows = stamp_windows(findings, brightest(findings, count), portraits)
    room = int(np.searchsorted(stamp_bytes(windows).cumsum(), engine.budget.for_driver // 2))
    if room < len(windows):
        warn(f"compute.memory has room for pictures of only {room:,} sources. Raise it for more.")
    return windows[:room]


def _read(
    findings: Found,
    rows: Indices,
    readable: NDArray[np.bool_],
    thorough: bool,
    windows: Windows,
    stage: Stage,
    engine: Engine,
) -> Views:
    _, ny, nx = findings.cube.shape
    portraits, stamps, moment = draw_pictures(findings, rows, readable, windows, stage, engine)
    with engine.holding(len(rows) * portrait_bytes(findings.cube.shape) + stamps.codes.nbytes):
        if thorough:
            field = map_field(findings, sum_sources(findings, engine), None, True, engine)
        else:
            field = map_field(findings, moment, rows[readable], ny * nx <= LARGEST_PLANE, engine)
    return Views(field, portraits, stamps)


def brightest(findings: Findings, count: int) -> Indices:
    """The rows of the sources of greatest integrated flux, of either sign, the greatest first."""
    flux = np.abs(findings.measured.columns["flux_integrated"])
    return np.argsort(-flux, kind="stable")[:count]


def levels(findings: Findings) -> Levels:
    """Return the detection and growth thresholds to draw, with the input's sign."""
    settings, statistics, unit = findings.settings, findings.statistics, findings.cube.unit
    if findings.prepared.rescaled:
        unit = "\N{GREEK SMALL LETTER SIGMA}" if settings.scale_noise else "weighted"
    if findings.detection.box is not None:
        unit = "\N{GREEK SMALL LETTER SIGMA}"
    name = findings.detection.threshold_name
    values = {name: statistics.threshold, "Growth threshold": statistics.growth_threshold}
    sign = data_sign(findings)
    lines = {k: sign * v for k, v in values.items() if v is not None and math.isfinite(v)}
    return Levels(unit, lines)
