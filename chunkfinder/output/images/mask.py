"""The mask cube. Where sources are few only their voxels are written, so the file is sparse."""

from __future__ import annotations

from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import DTypeLike

from chunkfinder.detect.run_index import READ_BYTES, RunIndex
from chunkfinder.detect.scans import LENGTH
from chunkfinder.engine.blocks import Grid, Shape
from chunkfinder.engine.engine import Engine
from chunkfinder.output.findings import Findings
from chunkfinder.output.images.headers import Axes, with_unit
from chunkfinder.output.images.resume import fill, resume_image
from chunkfinder.store.fits_writer import ImageFile
from chunkfinder.volumes.volume import voxel_bytes

# A block is written whole if that is cheaper than run by run. These are the costs of a run, and
# of the memory for each of its voxels, in voxels of a whole block.
_WRITE_COST, _VOXEL_COST = 1 << 10, 8


def write_mask(
    findings: Findings, path: Path, engine: Engine, axes: Axes = "input", ids: bool = True
) -> None:
    """Write each voxel's source ID, or without `ids` 1 for any source. Elsewhere it is 0."""
    header = with_unit(findings.cube.image_header(axes=axes), "")
    dtype: DTypeLike = np.int32 if ids else np.int16
    image = resume_image(path, header, dtype, engine)
    index = findings.measured.index
    # The disk taken depends on the sources, so the plan counts none for a sparse file.
    stage = engine.budget.stage(
        "write mask", index.shape, _need, task_voxels=1 << 26, passes=0, files=1
    )
    task = partial(_write, index, image, ids)
    fill(engine, stage, task, [path], items=None if index.run_count else [])


def _need(block: Shape) -> int:
    painted = as_written = voxel_bytes(block)
    return painted + as_written + READ_BYTES


def _write(index: RunIndex, image: ImageFile, ids: bool, blocks: Grid) -> None:
    for block in blocks:
        cost = sum(
            _WRITE_COST * len(runs) + _VOXEL_COST * int(runs[:, LENGTH].sum())
            for runs, _ in index.pieces(block)
        )
        if cost > block.size:
            mask = index.paint(block)
            image.write(block, mask if ids else np.minimum(mask, 1, out=mask))
            del mask
        elif cost:
            for runs, labels in index.pieces(block):
                image.write_runs(runs, labels + 1 if ids else np.ones_like(labels))
