"""The noise: its histogram, and its level in each channel from a fixed sample of the sky."""

from __future__ import annotations

import math
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from chunkfinder.engine.blocks import Box, Grid, Shape
from chunkfinder.engine.engine import Engine
from chunkfinder.engine.plan.budget import Budget, Stage
from chunkfinder.statistics.noise import MAD_TO_STD
from chunkfinder.statistics.summary import Statistics
from chunkfinder.volumes.counts import Counts
from chunkfinder.volumes.sweep import patches_need, read_patches
from chunkfinder.volumes.volume import Volume, Voxels, voxel_bytes

_PATCHES = 3  # along each sky axis
_SAMPLE_VOXELS = 1 << 20
_NARROWEST, _WIDEST = 24, 256  # the side in pixels of a square of a patch's area
_HISTOGRAM_BINS = 160


class NoiseHistogram(NamedTuple):
    edges: NDArray[np.float64]
    counts: NDArray[np.float64]
    gaussian: NDArray[np.float64]  # the counts that pure noise would give


class Sample(NamedTuple):
    """Every `step`th pixel of the patches that these ranges of y and x make."""

    rows: list[range]
    columns: list[range]
    step: int

    @staticmethod
    def of(shape: Shape) -> Sample:
        """The sample depends on the shape of the cube alone."""
        if math.prod(shape) <= _SAMPLE_VOXELS:
            return Sample([range(shape[1])], [range(shape[2])], 1)
        side = 2 * math.isqrt(_SAMPLE_VOXELS // shape[0]) // _PATCHES
        side = min(max(side, _NARROWEST), _WIDEST)
        # Wide, low patches, as rows are what is quick to read.
        return Sample(_patches(shape[1], side // 2), _patches(shape[2], 2 * side), 2)

    @property
    def shape(self) -> tuple[int, int]:
        ny, nx = (len(spans) * len(spans[0][:: self.step]) for spans in (self.rows, self.columns))
        return ny, nx

    @property
    def description(self) -> str:
        pixels = math.prod(self.shape)
        if self.step == 1:
            return f"all {pixels:,} pixels"
        patches = len(self.rows) * len(self.columns)
        where = f"{patches} evenly spaced patches" if patches > 1 else "the field"
        return f"{pixels:,} pixels: every second one along x and y in {where}"


def _stage(volume: Volume, budget: Budget) -> Stage:
    sample = Sample.of(volume.shape)
    patch = len(sample.rows[0]), len(sample.columns[0])
    shape = (volume.shape[0], *sample.shape)
    read = math.prod(patch) * len(sample.rows) * len(sample.columns)

    def need(block: Shape) -> int:
        copies = 3 * voxel_bytes(block)
        return patches_need(volume, (block[0], *patch)) + copies

    return budget.stage(
        "noise by channel",
        shape,
        need,
        whole=(volume.whole[0], True, True),
        align=(volume.align[0], 1, 1),
        voxels=1 << 19,
        passes=read / math.prod(sample.shape),
    )


def channel_noise(volume: Volume, engine: Engine) -> NDArray[np.float64]:
    """Return each channel's noise: its sample's MADFM as a standard deviation, or NaN if blank."""
    stage = _stage(volume, engine.budget)
    found = engine.map(stage, partial(_noise_of_blocks, volume), checkpoint=False)
    return np.concatenate([np.empty(0), *found])


def histogram(statistics: Statistics, counts: Counts) -> NoiseHistogram | None:
    """The search's own counts, in even bins around the noise and the threshold."""
    middle, spread = statistics.middle, statistics.spread
    if not (counts.total and spread > 0):
        return None
    reach = np.nan_to_num(1.25 * abs(statistics.threshold - middle) / spread)
    edges = middle + spread * np.linspace(-1, 1, _HISTOGRAM_BINS + 1) * min(max(reach, 8), 40)
    below = np.cumsum(counts.voxels)
    limits = np.column_stack([counts.lowest, counts.highest]).ravel()
    cumulative = np.interp(edges, limits, np.column_stack([below - counts.voxels, below]).ravel())
    normal = [math.erf(sigmas / math.sqrt(2)) / 2 for sigmas in (edges - middle) / spread]
    return NoiseHistogram(edges, np.diff(cumulative), counts.total * np.diff(normal))


def _patches(size: int, side: int) -> list[range]:
    if size <= (_PATCHES + 1) * side:
        return [range(size)]
    starts = ((2 * n + 1) * size // (2 * _PATCHES) - side // 2 for n in range(_PATCHES))
    return [range(start, start + side) for start in starts]


def _noise_of_blocks(volume: Volume, blocks: Grid) -> NDArray[np.float64]:
    return np.concatenate([_noise_of_slab(volume, box.start[0], box.stop[0]) for box in blocks])


def _noise_of_slab(volume: Volume, first: int, end: int) -> NDArray[np.float64]:
    rows, columns, step = Sample.of(volume.shape)
    boxes = [Box((first, y.start, x.start), (end, y.stop, x.stop)) for y in rows for x in columns]
    values = np.hstack(
        [
            patch[:, ::step, ::step].copy().reshape(end - first, -1)
            for patch in read_patches(volume, boxes)
        ]
    )
    values -= _row_medians(values)[:, None]
    return MAD_TO_STD * _row_medians(np.abs(values, out=values)).astype(np.float64)


def _row_medians(values: Voxels) -> Voxels:
    """Sorts the rows, which puts blanks last. Much faster than np.nanmedian."""
    values.sort(axis=1)
    count, row = (values == values).sum(axis=1), np.arange(len(values))
    medians: Voxels = values[row, (count - 1) // 2] / 2 + values[row, count // 2] / 2
    return medians
