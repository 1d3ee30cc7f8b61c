"""Trimming of blank borders, so that a filter meets the edge of the data, not of the file."""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from chunkfinder.engine.blocks import Box, Grid, Shape
from chunkfinder.engine.engine import Engine
from chunkfinder.volumes.volume import Volume

_Bounds = tuple[int, int, int, int]  # y0, x0, y1, x1, ends excluded


def occupied_box(volume: Volume, engine: Engine) -> Box:
    """Return the least box of whole spectra with every non-blank voxel; the cube, if none."""
    found = engine.remember("trim", partial(_find_bounds, volume, engine))
    y0, x0, y1, x1 = found or (0, 0, *volume.shape[1:])
    return Box((0, y0, x0), (volume.shape[0], y1, x1))


def _find_bounds(volume: Volume, engine: Engine) -> _Bounds | None:
    def need(block: Shape) -> int:
        blanks, sky_images = math.prod(block), 16 * block[1] * block[2]
        return volume.need(block) + blanks + sky_images

    stage = engine.budget.stage(
        "trim", volume.shape, need, whole=volume.whole, align=volume.align, reads=volume.voxels_read
    )
    return _join(engine.map(stage, partial(_bounds_in, volume)))


def _bounds_in(volume: Volume, batch: Grid) -> _Bounds | None:
    found: list[_Bounds | None] = []
    for box in batch:
        occupied = np.logical_not(np.isnan(volume.read(box)).all(axis=0))
        if occupied.any():
            y = box.start[1] + np.flatnonzero(occupied.any(axis=1))
            x = box.start[2] + np.flatnonzero(occupied.any(axis=0))
            found = [_join([*found, (int(y[0]), int(x[0]), int(y[-1]) + 1, int(x[-1]) + 1)])]
    return _join(found)


def _join(parts: list[_Bounds | None]) -> _Bounds | None:
    if not any(parts):
        return None
    y0, x0, y1, x1 = zip(*filter(None, parts), strict=True)
    return min(y0), min(x0), max(y1), max(x1)
