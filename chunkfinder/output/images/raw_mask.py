"""The detected voxels, before they are merged, grown or rejected."""

from __future__ import annotations

import math
from functools import partial
from pathlib import Path

import numpy as np

from chunkfinder.config.settings import Settings
from chunkfinder.cube.cube import Cube
from chunkfinder.cube.fits_writer import ImageFile
from chunkfinder.cube.open import open_companion
from chunkfinder.detect.marks import SEED, AmendedMarks, Cut, Marks, ThresholdMarks
from chunkfinder.engine.blocks import Grid
from chunkfinder.engine.budget import Budget, Stage
from chunkfinder.engine.engine import Engine
from chunkfinder.filters.products import Filtered, Prepared
from chunkfinder.output.findings import Findings
from chunkfinder.output.images.headers import Axes, unitless_header
from chunkfinder.output.images.resume import fill, resume_image


def plan_raw_mask(
    prepared: Prepared, filtered: Filtered, cube: Cube, settings: Settings, budget: Budget
) -> list[Stage]:
    return [_stage(_marks(prepared, filtered, Cut(math.inf), cube, settings, None), budget)]


def write_raw_mask(findings: Findings, path: Path, engine: Engine, axes: Axes = "input") -> None:
    settings, statistics, centre = findings.settings, findings.statistics, None
    if settings.reliability is not None:
        centre = statistics.middle if settings.threshold.flux is None else 0.0
    cut = Cut(statistics.threshold, centre=centre)
    marks = _marks(findings.prepared, findings.filtered, cut, findings.cube, settings, engine)
    image = resume_image(path, unitless_header(findings.cube, None, axes), np.uint8)
    fill(engine, _stage(marks, engine.budget), partial(_write, marks, image), [path])


def _marks(
    prepared: Prepared,
    filtered: Filtered,
    cut: Cut,
    cube: Cube,
    settings: Settings,
    engine: Engine | None,
) -> Marks:
    volume, cut = (filtered.volume, cut) if filtered.mask is None else (filtered.mask, Cut(0.5))
    marks = ThresholdMarks(volume, cut, cube.flagged)
    if settings.input.mask is None:
        return marks
    given = open_companion(settings.input.mask, cube, engine)
    return AmendedMarks(marks, prepared.searched, given, False, cube.flagged)


def _stage(marks: Marks, budget: Budget) -> Stage:
    volume = marks.volume
    return budget.stage(
        "write raw mask",
        volume.shape,
        marks.need,
        whole=volume.whole,
        align=volume.align,
        output_bytes=math.prod(volume.shape),
        files=1,
    )


def _write(marks: Marks, image: ImageFile, blocks: Grid) -> None:
    for box in blocks:
        image.write(box, marks.levels(box) == SEED)
