"""The detected voxels, before they are merged, grown or rejected."""

from __future__ import annotations

import math
from functools import partial
from pathlib import Path

import numpy as np

from chunkfinder.detect.masks import SEED, DetectionMask
from chunkfinder.detect.sources import amended
from chunkfinder.engine.blocks import Grid
from chunkfinder.engine.engine import Engine
from chunkfinder.engine.plan.budget import Budget, Stage
from chunkfinder.output.findings import Findings
from chunkfinder.output.images.headers import Axes, unitless_header
from chunkfinder.output.images.resume import fill, resume_image
from chunkfinder.store.fits_writer import ImageFile


def write_raw_mask(findings: Findings, path: Path, engine: Engine, axes: Axes = "input") -> None:
    # SoFiA's raw mask comes before the linker drops the negative voxels.
    mask = amended(findings.detection.mask, findings.prepared)
    image = resume_image(path, unitless_header(findings.cube, None, axes), np.uint8, engine)
    fill(engine, _stage(mask, engine.budget), partial(_write, mask, image), [path])


def _stage(mask: DetectionMask, budget: Budget) -> Stage:
    volume = mask.volume
    return budget.stage(
        "write raw mask",
        volume.shape,
        mask.need,
        whole=volume.whole,
        align=volume.align,
        output_bytes=math.prod(volume.shape),
        files=1,
    )


def _write(mask: DetectionMask, image: ImageFile, blocks: Grid) -> None:
    for box in blocks:
        image.write(box, mask.levels(box) == SEED)
