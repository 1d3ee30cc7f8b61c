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
from chunkfinder.output.findings import Findings
from chunkfinder.output.images.headers import Axes, with_unit
from chunkfinder.output.images.resume import fill, resume_image
from chunkfinder.store.fits_writer import ImageFile


def write_raw_mask(findings: Findings, path: Path, engine: Engine, axes: Axes = "input") -> None:
    """Write 1 for each voxel that the finder detected or `input.mask` gave, and 0 elsewhere."""
    # SoFiA's raw mask comes before the linker drops the negative voxels.
    mask = amended(findings.detection.mask, findings.prepared)
    image = resume_image(
        path, with_unit(findings.cube.image_header(axes=axes), ""), np.uint8, engine
    )
    volume = mask.volume
    stage = engine.budget.stage(
        "write raw mask",
        volume.shape,
        mask.need,
        whole=volume.whole,
        align=volume.align,
        output_bytes=math.prod(volume.shape),
        files=1,
    )
    fill(engine, stage, partial(_write, mask, image), [path])


def _write(mask: DetectionMask, image: ImageFile, blocks: Grid) -> None:
    for box in blocks:
        image.write(box, mask.levels(box) == SEED)
