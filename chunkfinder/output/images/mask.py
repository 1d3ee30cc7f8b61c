"""The mask cube. Only the rows that hold sources are written, so the file is sparse."""

from __future__ import annotations

import math
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import DTypeLike

from chunkfinder.config.settings import Settings
from chunkfinder.cube.cube import Cube
from chunkfinder.cube.fits_writer import ImageFile
from chunkfinder.detect.run_index import BYTES_PER_RUN, READ_BYTES, RunIndex
from chunkfinder.engine.blocks import Box, Grid, Shape, triple
from chunkfinder.engine.budget import Budget, Stage
from chunkfinder.engine.engine import Engine
from chunkfinder.filters.products import Filtered, Prepared
from chunkfinder.output.findings import Findings
from chunkfinder.output.images.headers import Axes, unitless_header
from chunkfinder.output.images.resume import fill, resume_image

_BLOCK_VOXELS = 1 << 20
# A separate write costs about as much as this many more voxels in one.
_WRITE_COST = 1 << 13


def plan_mask(
    prepared: Prepared, filtered: Filtered, cube: Cube, settings: Settings, budget: Budget
) -> list[Stage]:
    return [_stage(cube.voxels.shape, budget)]


def write_mask(
    findings: Findings, path: Path, engine: Engine, axes: Axes = "input", ids: bool = True
) -> None:
    """Write each voxel's source ID, or without `ids` 1 for any source. Elsewhere it is 0."""
    header = unitless_header(findings.cube, None, axes)
    dtype: DTypeLike = np.int32 if ids else np.int16
    image = resume_image(path, header, dtype)
    if findings.measured.sources.size:
        index = findings.measured.index
        fill(engine, _stage(index.shape, engine.budget), partial(_write, index, image, ids), [path])


def _stage(shape: Shape, budget: Budget) -> Stage:
    def need(block: Shape) -> int:
        return BYTES_PER_RUN * math.prod(block) + READ_BYTES

    # The disk taken depends on the sources, so the plan counts none for a sparse file.
    return budget.stage("write mask", shape, need, voxels=_BLOCK_VOXELS, passes=0, files=1)


def _occupied(index: RunIndex, block: Box) -> Box | None:
    """The smallest box that holds a block's runs, if it has any."""
    runs, _ = index.read(block)
    if not len(runs):
        return None
    z, y, x, length = runs.T
    stop = z.max() + 1, y.max() + 1, (x + length).max()
    return Box(triple(runs[:, :3].min(axis=0)), triple(stop))


def _write(index: RunIndex, image: ImageFile, ids: bool, blocks: Grid) -> None:
    for block in blocks:
        box = _occupied(index, block)
        if box is None:
            continue
        mask = index.paint(box)
        if not ids:
            np.minimum(mask, 1, out=mask)
        # Stretches of occupied rows, as (z, first y) and (z, last y + 1) in turn.
        ends = np.argwhere(np.diff(mask.any(axis=2), axis=1, prepend=False, append=False))
        if len(ends) // 2 * _WRITE_COST > mask.size:
            image.write(box, mask)
            continue
        for (z, y0), (_, y1) in ends.reshape(-1, 2, 2).tolist():
            columns = np.flatnonzero(mask[z, y0:y1].any(axis=0))
            part = Box((z, y0, int(columns[0])), (z + 1, y1, int(columns[-1]) + 1))
            image.write(part.shifted(box.start), mask[part.slices])
