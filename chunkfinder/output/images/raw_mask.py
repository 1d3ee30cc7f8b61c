"""The detected voxels, before they are merged, grown or rejected."""

from __future__ import annotations

import math
from functools import partial
from pathlib import Path

import numpy as np

from chunkfinder.config.settings import Settings
from chunkfinder.cube.cube import Cube
from chunkfinder.cube.fits_writer import ImageFile
from chunkfinder.detect.marks import SEED, Marks
from chunkfinder.detect.sources import cut_of, marks_of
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
    return [_stage(marks_of(prepared, filtered, cube, settings), budget)]


def write_raw_mask(findings: Findings, path: Path, engine: Engine, axes: Axes = "input") -> None:
    # SoFiA's raw mask comes before the linker drops the negative voxels.
    merge = findings.settings.merge.model_copy(update={"positive_only": False})
    settings = findings.settings.model_copy(update={"merge": merge})
    cut = cut_of(findings.statistics, settings)
    marks = marks_of(findings.prepared, findings.filtered, findings.cube, settings, engine, cut)
    image = resume_image(path, unitless_header(findings.cube, None, axes), np.uint8)
    fill(engine, _stage(marks, engine.budget), partial(_write, marks, image), [path])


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
