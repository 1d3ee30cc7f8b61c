"""What the report holds, as the nested dicts and arrays that its scripts draw from."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from chunkfinder._version import __version__
from chunkfinder.config.settings import Settings
from chunkfinder.cube.cube import Cube
from chunkfinder.detect.scans import Indices, offsets_of
from chunkfinder.measure.columns import COLUMNS, Unit
from chunkfinder.measure.flags import DESCRIPTIONS, flag_names
from chunkfinder.output.findings import Findings
from chunkfinder.output.tables.table import one_line
from chunkfinder.output.vetting.marks import marks_header
from chunkfinder.output.views import axes
from chunkfinder.output.views.binning import Frame
from chunkfinder.output.views.captions import integrated_as_shown, search_facts
from chunkfinder.output.views.gather import MOST_ROWS, Views, brightest, levels
from chunkfinder.output.views.noise import Sample, histogram
from chunkfinder.output.views.portraits import Portrait
from chunkfinder.output.views.reliability import reliability_plot
from chunkfinder.output.views.stamp_sums import FIELDS, panel_shapes
from chunkfinder.output.views.stamps import Stamps

_BLANK = 0xFFFF
_SKY_NODES = {"field": 33, "source": 5}  # along each side of the grid that gives sky positions
_FIRST_COLUMNS = (
    "id", "name", "snr_matched", "known_name", "longitude", "latitude", "spectral",
    "flux_integrated", "snr_peak", "snr_integrated", "w50", "velocity_optical", "w50_rest",
    "hi_mass", "optical_depth_peak", "flux_peak", "n_voxels", "reliability", "flags",
)  # fmt: skip

Content = dict[str, Any]


def report_content(findings: Findings, views: Views, noise: NDArray[np.float64]) -> Content:
    """Large parts are functions, so that the page can make and write them one at a time."""
    cube, field = findings.cube, views.field
    axis, diagnostics = axes.spectral_axis(cube), findings.screened.diagnostics
    counts = histogram(findings.statistics, findings.detection.counts)
    shows_backdrop = cube.shape[0] == 1 or not findings.measured.sources.size
    rows = np.sort(brightest(findings, MOST_ROWS))
    return {
        "name": cube.name,
        "version": __version__,
        "facts": search_facts(findings),
        "warnings": list(findings.warnings),
        "advice": findings.advice,
        "settings": _settings(findings.settings),
        "shape": cube.shape,
        "origin": cube.origin,
        "unit": cube.unit,
        "summedUnit": axes.summed_unit(cube),
        "momentLabel": axes.moment_label(cube),
        "skyLabels": axes.sky_labels(cube),
        "hours": cube.coordinates.lon_name == "RA",
        "pixelSize": cube.coordinates.pixel_size if cube.coordinates.has_sky else None,
        "spectral": {
            "name": axis.name,
            "unit": axis.unit,
            "receding": axis.receding,
            "label": axis.label,
            "values": axis.values,
            "flagged": axes.flagged_spans(cube),
        },
        "levels": levels(findings)._asdict(),
        "sign": -1 if findings.prepared.negated else 1,
        "histogram": counts and counts._asdict(),
        "noise": {"values": noise, "sample": Sample.of(cube.shape).description},
        "field": {
            **_frame(cube, field.frame, _SKY_NODES["field"]),
            "moment": _packed(field.moment),
            "channels": _packed(field.channels),
            "backdrop": field.backdrop if shows_backdrop else _packed(field.backdrop),
            "estimated": field.estimated,
        },
        "total": findings.measured.sources.size,
        "rows": len(rows),
        "columns": list(_columns(findings, rows, axis)),
        "flags": [
            {"bit": int(flag), "name": flag_names(flag)[0], "description": description}
            for flag, description in DESCRIPTIONS.items()
        ],
        "portraits": [partial(_portrait, cube, portrait) for portrait in views.portraits],
        "stamps": partial(_stamps, findings, views.stamps),
        "vetting": {
            "header": marks_header(cube),
            "run": _catalogue_digest(findings),
            "toSI": 1 / (axis.scale * cube.coordinates.spectral_scale),
        },
        "reliability": diagnostics and reliability_plot(diagnostics)._asdict(),
    }


def _packed(values: NDArray[np.float32] | None) -> Content | None:
    """A map in 16 bits: finer than a screen can show, and half the size."""
    if values is None:
        return None
    low, high = (float(np.nan_to_num(end.reduce(values, axis=None))) for end in (np.fmin, np.fmax))
    step = (high - low) / (_BLANK - 1) or 1.0
    codes = np.nan_to_num(np.rint((values.astype(np.float64) - low) / step), nan=_BLANK)
    return {"codes": codes.astype(np.uint16), "low": low, "step": step}


def _frame(cube: Cube, frame: Frame, nodes: int) -> Content:
    left, right, bottom, top = frame.extent
    x, y = np.meshgrid(np.linspace(left, right, nodes), np.linspace(bottom, top, nodes))
    return {
        "cells": frame.shape,
        "binning": frame.binning,
        "extent": frame.extent,
        "sky": np.array(cube.coordinates.sky(x, y)) if cube.coordinates.has_sky else None,
        "beam": axes.beam_outline(cube, (left + right) / 2, (bottom + top) / 2),
    }


def _stamps(findings: Findings, stamps: Stamps) -> Content:
    cells = panel_shapes(stamps.windows).prod(axis=2).sum(axis=1)
    return {
        "ids": stamps.windows["row"].astype(np.int32) + 1,
        "starts": offsets_of(cells).astype(np.float64),
        "fields": FIELDS,
        "windows": stamps.table,
        "codes": stamps.codes,
        "scales": stamps.scales,
        "subtracted": findings.prepared.negated and findings.prepared.baseline is not None,
    }


def _catalogue_digest(findings: Findings) -> str:
    """The name under which a browser keeps the marks. A rerun that finds the same keeps it."""
    digest = hashlib.sha256(one_line(findings.cube.name).encode())
    for name in ("name", "x_peak", "y_peak", "z_peak", "n_voxels"):
        digest.update(np.ascontiguousarray(findings.measured.columns[name]).view(np.uint8).data)
    return digest.hexdigest()[:16]


def _portrait(cube: Cube, portrait: Portrait) -> Content:
    outlines, box = portrait.outlines, portrait.frame.box
    zoom = axes.zoomed_channels(box.start[0], box.stop[0], cube.shape[0])
    return {
        **_frame(cube, portrait.frame, _SKY_NODES["source"]),
        "id": portrait.row + 1,
        "moment": _packed(portrait.moment),
        "outline": np.array([outlines.x, outlines.y], np.float32),
        "offsets": outlines.offsets.tolist(),
        "zoom": zoom and (zoom.start, zoom.stop),
        "peak": portrait.peak,
        "filtered": portrait.filtered,
        "baseline": portrait.baseline,
        "integrated": portrait.integrated,
    }


def _columns(findings: Findings, rows: Indices, axis: axes.SpectralAxis) -> Iterator[Content]:
    """The catalogue, with the columns most often wanted first, and without empty ones."""
    measured = findings.measured
    first = [name for name in _FIRST_COLUMNS if name in measured.columns]
    for name in dict.fromkeys((*first, *measured.columns)):
        column, values, unit = COLUMNS[name], measured.columns[name], measured.units[name]
        if name not in ("x", "y") and values.dtype.kind == "f" and np.isnan(values).all():
            continue
        scale = 1.0
        if column.unit is Unit.SPECTRAL:
            if findings.cube.shape[0] == 1:
                continue
            scale, unit = axis.scale, axis.unit or unit
        elif column.unit is Unit.INTEGRATED:
            scale, unit = integrated_as_shown(unit, axis)
        position = name.startswith(("longitude", "latitude", "spectral")) and "extent" not in name
        yield {
            "name": name,
            "unit": unit,
            "description": column.description,
            "style": _style(values, column.unit, position),
            "values": partial(_column_values, values, rows, scale, position),
        }


def _style(values: NDArray[Any], unit: Unit, position: bool) -> str:
    if values.dtype.kind != "f":
        return "text" if values.dtype.kind == "U" else "integer"
    if position:
        return "degrees" if unit is Unit.DEGREE else "precise"
    return "pixels" if unit is Unit.PIXEL else "number"


def _column_values(values: NDArray[Any], rows: Indices, scale: float, precise: bool) -> object:
    values = values[rows]
    if values.dtype.kind == "U":
        return values.tolist()
    if values.dtype.kind == "f":
        return (values * scale).astype(np.float64 if precise else np.float32)
    return values if values.dtype == np.int32 else values.astype(np.float64)


def _settings(settings: Settings) -> Content:
    """Each section that is on, as rows of key, value and whether that is the default."""
    defaults, sections = Settings().model_dump(mode="json"), {}
    for name, values in settings.model_dump(mode="json").items():
        if isinstance(values, str):
            sections[name] = [("name", values, False)]
        elif values is not None:
            usual = defaults[name] or {}
            sections[name] = [
                (key, value, value == usual.get(key)) for key, value in values.items()
            ]
    return sections
