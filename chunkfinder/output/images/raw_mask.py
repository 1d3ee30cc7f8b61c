"""The detected voxels, before they are merged, grown or rejected."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from chunkfinder.detect.masks import SEED, DetectionMask
from chunkfinder.detect.sources import amended
from chunkfinder.engine.blocks import Box, Shape
from chunkfinder.engine.engine import Engine
from chunkfinder.output.findings import Findings
from chunkfinder.output.images.headers import Axes, with_unit
from chunkfinder.output.images.resume import copy_to_image, resume_image
from chunkfinder.volumes.volume import Derived, Voxels, voxel_bytes


def write_raw_mask(
    findings: Findings, path: Path, engine: Engine, axes: Axes = "input", given: bool = True
) -> None:
    """Write 1 for each voxel that the finder detected or, if `given`, that `input.mask` gave."""
    # SoFiA's raw mask comes before the linker drops the negative voxels.
    mask = amended(findings.detection.mask, findings.prepared) if given else findings.detection.mask
    image = resume_image(
        path, with_unit(findings.cube.image_header(axes=axes), ""), np.uint8, engine
    )
    copy_to_image(_Detected(mask), image, engine, "write raw mask")


class _Detected(Derived):
    """1 where a mask has a detected voxel, and 0 elsewhere."""

    def __init__(self, mask: DetectionMask) -> None:
        super().__init__(mask.volume)
        self.mask = mask

    def read(self, box: Box) -> Voxels:
        return np.equal(self.mask.levels(box), SEED).astype(np.float32)

    def need(self, block: Shape) -> int:
        return self.mask.need(block) + voxel_bytes(block)
