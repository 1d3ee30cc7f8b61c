"""The exact median, MADFM, mean and standard deviation of a Volume, from histograms.

One pass counts the top 16 bits of every voxel; a store has those counts already. They bracket the
median and the two values one MADFM from it, and a second pass counts the low 16 bits in those few
bins alone. A bracket that spans many bins takes a further pass.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from chunkfinder.engine.blocks import Box, Grid, Shape, triple
from chunkfinder.engine.engine import Engine
from chunkfinder.engine.plan.budget import Budget, Stage
from chunkfinder.errors import RunError
from chunkfinder.statistics.bright_voxels import (
    BYTES_PER_BRIGHT_VOXEL,
    BrightVoxelCache,
    BrightVoxels,
)
from chunkfinder.statistics.histogram import (
    Bins,
    Bracket,
    FineTally,
    Histogram,
    bracket_deviation,
    bracket_median,
)
from chunkfinder.volumes.counts import BINS, TALLY_BYTES, Counts, Tally, counts_bytes
from chunkfinder.volumes.volume import Volume, Voxels

MADFM_PER_SIGMA = 0.6744888
# One task saves at most this many voxels; the search reads a brighter part from the cube.
MOST_BRIGHT_VOXELS = 1 << 19
_WORKSPACE_PER_BRIGHT_VOXEL = 64
_BINS_A_PASS = 24
_FINE_BYTES = (8 + 4) * BINS * _BINS_A_PASS  # each value's count, and a narrower copy
# Up to 1.6 million histogram entries, and the workspace for sorting their deviations.
_HISTOGRAM_BYTES = 48 << 20
# A block of this size is still in the cache when the next kernel reads it.
_BLOCK_VOXELS = 1 << 21


class Summary(NamedTuple):
    """The plain and the robust statistics of a sample of voxels."""

    count: int  # type: ignore[assignment]
    mean: float
    std: float
    median: float
    madfm: float

    def middle(self, robust: bool) -> float:
        return self.median if robust else self.mean

    def spread(self, robust: bool) -> float:
        return self.madfm / MADFM_PER_SIGMA if robust else self.std


class Sample(NamedTuple):
    """The voxels of a Volume that lie in a box and outside the flagged channels."""

    volume: Volume
    box: Box
    flagged: NDArray[np.bool_]

    @staticmethod
    def of(
        volume: Volume, box: Box | None = None, flagged: NDArray[np.bool_] | None = None
    ) -> Sample:
        flagged = np.zeros(volume.shape[0], bool) if flagged is None else flagged
        return Sample(volume, box or Box.of(volume.shape), flagged)

    @property
    def spans_cube(self) -> bool:
        return self.box == Box.of(self.volume.shape)

    def blocks(self, batch: Grid) -> Iterator[Box]:
        return (box for block in batch if (box := block.overlap(self.box)).size)

    def read(self, box: Box) -> Voxels:
        voxels = self.volume.read(box)
        voxels[self.flagged[box.slices[0]]] = np.nan
        return voxels


class Distribution:
    """The histogram of a sample, refined where an answer needs it. Each pass is checkpointed."""

    def __init__(self, sample: Sample, engine: Engine, name: str) -> None:
        self._sample, self._engine, self._name = sample, engine, name
        stored = sample.volume.counts() if sample.spans_cube and not sample.flagged.any() else None
        counts = stored or engine.remember(
            f"{name}: count", partial(_count, sample, f"{name}: count", engine), Counts
        )
        self.counts = engine.known(counts, planned=Counts(counts.bins[:0], counts.sums[:, :0]))
        self.histogram = Histogram.of(self.counts)
        self.bright: BrightVoxelCache | None = None

    def brackets(self) -> tuple[Bracket, Bracket]:
        """Return the present bounds on the median and the MADFM of a sample that is not empty."""
        median = bracket_median(self.histogram)
        return median, bracket_deviation(self.histogram, median)

    def summarise(self, *, deviation: bool = True, bright_level: float | None = None) -> Summary:
        """Find the exact statistics. Voxels above `bright_level` are saved on the way."""

        def open_bins(histogram: Histogram) -> Bins:
            if not deviation:
                return bracket_median(histogram).open_bins
            return np.concatenate([bracket.open_bins for bracket in self.brackets()])

        self.resolve(open_bins, bright_level)
        if not self.counts.total:
            return Summary(0, math.nan, math.nan, math.nan, math.nan)
        median = bracket_median(self.histogram)
        madfm = bracket_deviation(self.histogram, median).low if deviation else math.nan
        return Summary(self.counts.total, *self.counts.moments(), median.low + 0.0, madfm)

    def resolve(self, open_bins: Callable[[Histogram], Bins], level: float | None = None) -> None:
        """Split the bins that a question leaves open, until it leaves none."""
        for passes in itertools.count():
            wanted = open_bins(self.histogram) if self.counts.total else np.empty(0, np.int64)
            if not self._engine.known(bool(wanted.size), planned=passes == 0):
                return
            first_seen = np.sort(np.unique(wanted, return_index=True)[1])
            self._split(np.sort(wanted[first_seen[:_BINS_A_PASS]]), None if passes else level)

    def _split(self, bins: Bins, level: float | None) -> None:
        sample, engine, cache = self._sample, self._engine, None
        workspace = _FINE_BYTES + bright_workspace(sample.box.size)
        stage = _stage(sample, engine.budget, f"{self._name}: refine", workspace, _HISTOGRAM_BYTES)
        voxels = math.prod(stage.tasks.block)
        task_bytes = _BINS_A_PASS * BINS * np.min_scalar_type(voxels).itemsize
        if level is not None:
            folder = engine.folder("bright voxels", _refine, sample)
            cache = BrightVoxelCache(folder, Grid(sample.box, stage.tasks.block), level)
            task_bytes += BYTES_PER_BRIGHT_VOXEL * min(voxels, MOST_BRIGHT_VOXELS)
            stage = replace(stage, files=len(stage.tasks))
        stage = replace(stage, scratch_bytes=len(stage.tasks) * task_bytes)
        expected = self.counts.voxels[np.searchsorted(self.counts.bins, bins)]
        refine = partial(_refine, sample, bins, expected, cache, stage, engine)
        fine, block, saved_level = engine.remember(stage.name, refine)
        if cache is not None and saved_level is not None:
            # An earlier run may have saved them, with other blocks and another level.
            self.bright = replace(cache, grid=Grid(sample.box, triple(block)), level=saved_level)
        self.histogram = self.histogram.split(bins, fine)


def describe(
    volume: Volume, engine: Engine, name: str, *, robust: bool = True, deviation: bool = True
) -> Summary:
    """Return a Volume's statistics. The median needs `robust`, and the MADFM `deviation` too."""
    distribution = Distribution(Sample.of(volume), engine, name)
    if robust:
        return distribution.summarise(deviation=deviation)
    return Summary(distribution.counts.total, *distribution.counts.moments(), math.nan, math.nan)


def bright_workspace(voxels: int) -> int:
    """Return the bytes with which a task saves, or searches, the bright ones of so many voxels."""
    return _WORKSPACE_PER_BRIGHT_VOXEL * min(voxels, MOST_BRIGHT_VOXELS)


def _count(sample: Sample, name: str, engine: Engine) -> Counts:
    stage = _stage(sample, engine.budget, name, TALLY_BYTES, 0)
    journal = len(stage.tasks) * counts_bytes(math.prod(stage.tasks.block))
    stage, task = replace(stage, scratch_bytes=journal), partial(_count_coarse, sample)
    return engine.add_up(stage, task, Tally, kind=Counts)


class _FineTotal:
    """Adds up the fine counts of a stage's tasks."""

    def __init__(self, bins: int) -> None:
        self._sum = np.zeros((bins, BINS), np.int64)

    def add(self, counts: NDArray[np.integer]) -> None:
        np.add(self._sum, counts, out=self._sum, casting="unsafe")

    def counts(self) -> NDArray[np.integer]:
        return _narrowed(self._sum)


def _refine(
    sample: Sample,
    bins: Bins,
    expected: NDArray[np.int64],
    cache: BrightVoxelCache | None,
    stage: Stage,
    engine: Engine,
) -> tuple[NDArray[np.integer], Shape, float | None]:
    """Return the fine counts in these bins, and the blocks and the level of the cache."""
    task, total = partial(_count_fine, sample, bins, cache), partial(_FineTotal, len(bins))
    fine = engine.add_up(stage, task, total, folder=cache.folder if cache else None)
    if not np.array_equal(fine.sum(axis=1, dtype=np.int64), expected):
        raise RunError(
            "The cube's voxels changed between two passes over them. If nothing is still "
            f"writing to it, delete {engine.scratch.root} and run again."
        )
    return fine, stage.tasks.block, cache.level if cache else None


def _stage(sample: Sample, budget: Budget, name: str, workspace: int, held: int) -> Stage:
    volume = sample.volume
    return budget.stage(
        name,
        volume.shape,
        lambda block: volume.need(block) + math.prod(block) + workspace,
        whole=volume.whole,
        align=volume.align,
        voxels=_BLOCK_VOXELS,
        task_voxels=1 << 25,
        held=held,
        reads=volume.voxels_read,
        passes=sample.box.size / math.prod(volume.shape),
    )


def _count_coarse(sample: Sample, batch: Grid) -> Counts:
    tally = Tally()
    for box in sample.blocks(batch):
        tally.add_voxels(sample.read(box))
    return tally.counts()


def _count_fine(
    sample: Sample, bins: Bins, cache: BrightVoxelCache | None, batch: Grid
) -> NDArray[np.integer]:
    tally, found, room = FineTally(bins, batch.box.size), [], MOST_BRIGHT_VOXELS
    for box in sample.blocks(batch):
        voxels = sample.read(box)
        tally.add_voxels(voxels)
        if cache and (bright := BrightVoxels.select(voxels, box, cache.level, room)):
            found.append(bright)
            room = max(room - len(bright.values), 0)
        else:
            cache = None
        del voxels
    if cache is not None:
        cache.save(batch.box, found)
    return _narrowed(tally.counts())


def _narrowed(counts: NDArray[np.integer]) -> NDArray[np.integer]:
    return counts.astype(np.min_scalar_type(counts.max(initial=0)))
