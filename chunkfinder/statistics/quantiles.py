"""The exact median, MADFM, mean and standard deviation of a Volume, from histograms.

One pass counts the top 16 bits of every voxel; a store has those counts already. They bracket the
median and the two values one MADFM from it, and a second pass counts the low 16 bits in those few
bins alone. A bracket that spans many bins takes a further pass. In `guess`, the first pass
prepares for the second, which then seldom reads the cube.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from chunkfinder.engine.blocks import Box, Grid, Shape, triple
from chunkfinder.engine.engine import Engine
from chunkfinder.engine.plan.budget import CACHED_VOXELS, Budget, Stage
from chunkfinder.errors import RunError
from chunkfinder.statistics.bright_voxels import (
    BYTES_PER_BRIGHT_VOXEL,
    BrightVoxelCache,
    BrightVoxels,
)
from chunkfinder.statistics.guess import (
    BLOCKS_A_SAMPLE,
    SAMPLES,
    Guess,
    GuessCache,
    GuessedTally,
    scattered_blocks,
)
from chunkfinder.statistics.histogram import (
    Bins,
    Bracket,
    FineTally,
    Histogram,
    bracket_deviation,
    bracket_median,
    narrowed,
)
from chunkfinder.volumes.counts import BINS, TALLY_BYTES, Counts, Tally, counts_bytes
from chunkfinder.volumes.sweep import grain
from chunkfinder.volumes.volume import Volume, Voxels

MADFM_PER_SIGMA = 0.6744888
# One task saves at most this many voxels; the search reads a brighter part from the cube.
MOST_BRIGHT_VOXELS = 1 << 19
_WORKSPACE_PER_BRIGHT_VOXEL = 64
_BINS_A_PASS = 24
_FINE_BYTES = (8 + 4) * BINS * _BINS_A_PASS  # each value's count, and a narrower copy
# Up to 1.6 million histogram entries, and the workspace for sorting their deviations.
_HISTOGRAM_BYTES = 48 << 20
# A smaller cube is read again sooner than a guess is made and its files are written.
_FEWEST_TO_GUESS = 1 << 27
# The share of the cube that a guess is meant to read, and the most that it may.
_SAMPLED, _MOST_SAMPLED = 1 / 128, 1 / 32
# Bright voxels are saved from this many sigma below the least level that a sample gives.
_LEVEL_MARGIN = 0.1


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


class _Counted(NamedTuple):
    """The outcome of a first pass that had a guess to go by."""

    counts: Counts
    guess: Guess | None  # None if the sample was all blank
    block: Shape  # of its tasks
    level: float | None  # of the bright voxels that it saved


@dataclass(frozen=True)
class _Guessing:
    """How a first pass prepares for later ones, which has no bearing on its counts."""

    key: ClassVar[str] = ""

    sampling: Stage
    cache: GuessCache
    bright: BrightVoxelCache | None  # with no blocks or level as yet
    least_level: Callable[[Counts], float] | None


class Distribution:
    """The histogram of a sample, refined where an answer needs it. Each pass is checkpointed.

    Parameters
    ----------
    guess
        Have the first pass prepare for `summarise`, if the sample is large enough for that to pay.
    least_level
        Gives a bound from below on the thresholds, from coarse counts. The voxels above it are
        saved on the way, as `bright`.
    both_signs
        Save those below minus that bound too.
    """

    def __init__(
        self,
        sample: Sample,
        engine: Engine,
        name: str,
        *,
        guess: bool = False,
        least_level: Callable[[Counts], float] | None = None,
        both_signs: bool = False,
    ) -> None:
        self._sample, self._engine, self._name = sample, engine, name
        self._least_level, self._both_signs = least_level, both_signs
        self._guessed: tuple[Guess | None, GuessCache] | None = None
        self.bright: BrightVoxelCache | None = None
        counts = sample.volume.counts() if sample.spans_cube and not sample.flagged.any() else None
        if not counts and guess and (sampling := _sampling(sample, engine.budget, name)):
            counts = self._count_with_guess(sampling)
        counts = counts or engine.remember(
            f"{name}: count", partial(_count, sample, f"{name}: count", engine), Counts
        )
        self.counts = engine.known(counts, planned=Counts(counts.bins[:0], counts.sums[:, :0]))
        self.histogram = Histogram.of(self.counts)

    def brackets(self) -> tuple[Bracket, Bracket]:
        """Return the present bounds on the median and the MADFM of a sample that is not empty."""
        median = bracket_median(self.histogram)
        return median, bracket_deviation(self.histogram, median)

    def summarise(self, *, deviation: bool = True) -> Summary:
        """Find the exact statistics."""

        def open_bins(histogram: Histogram) -> Bins:
            if not deviation:
                return bracket_median(histogram).open_bins
            return np.concatenate([bracket.open_bins for bracket in self.brackets()])

        self.resolve(open_bins, self._least_level(self.counts) if self._least_level else None)
        if self._guessed:
            self._engine.scratch.free(self._guessed[1].folder)
            self._guessed = None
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

    def _count_with_guess(self, sampling: Stage) -> Counts:
        sample, engine, name = self._sample, self._engine, f"{self._name}: count"
        cache = GuessCache(engine.folder("guessed bins", _count_guessing, sample))
        bright = self._bright_cache(sample.box.shape, math.inf) if self._least_level else None
        guessing = _Guessing(sampling, cache, bright, self._least_level)
        count = partial(_count_guessing, sample, name, guessing, engine)
        counted = engine.remember(name, count, _Counted)
        self._guessed = counted.guess, cache
        if bright is not None and counted.level is not None:
            self.bright = self._bright_cache(counted.block, counted.level)
        return counted.counts

    def _bright_cache(self, block: Shape, level: float) -> BrightVoxelCache:
        """A cache of one sign must never pass for one of both, so they have their own folders."""
        name = "bright voxels of both signs" if self._both_signs else "bright voxels"
        folder = self._engine.folder(name, _refine, self._sample)
        return BrightVoxelCache(folder, Grid(self._sample.box, block), level, self._both_signs)

    def _split(self, bins: Bins, level: float | None) -> None:
        sample, engine, cache, guessed = self._sample, self._engine, None, None
        stage = _fine_stage(sample, engine.budget, f"{self._name}: refine")
        if self._guessed:
            guess, saved = self._guessed
            has_bright = level is None or bool(self.bright and self.bright.level <= level)
            if engine.known(has_bright, planned=True):
                level = None
            if level is None and engine.known(bool(guess and guess.covers(bins)), planned=True):
                guessed, stage = saved, replace(stage, passes=0)
        voxels = math.prod(stage.tasks.block)
        task_bytes = _BINS_A_PASS * BINS * np.min_scalar_type(voxels).itemsize
        if level is not None:
            cache = self._bright_cache(stage.tasks.block, level)
            task_bytes += BYTES_PER_BRIGHT_VOXEL * min(voxels, MOST_BRIGHT_VOXELS)
            stage = replace(stage, files=len(stage.tasks))
        stage = replace(stage, scratch_bytes=len(stage.tasks) * task_bytes)
        expected = self.counts.voxels[np.searchsorted(self.counts.bins, bins)]
        refine = partial(_refine, sample, bins, expected, cache, guessed, stage, engine)
        fine, block, saved_level = engine.remember(stage.name, refine)
        if cache is not None and saved_level is not None:
            # An earlier run may have saved them, with other blocks and another level.
            self.bright = self._bright_cache(triple(block), saved_level)
        self.histogram = self.histogram.split(bins, fine)


def describe(
    volume: Volume, engine: Engine, name: str, *, robust: bool = True, deviation: bool = True
) -> Summary:
    """Return a Volume's statistics. The median needs `robust`, and the MADFM `deviation` too."""
    distribution = Distribution(Sample.of(volume), engine, name)
    if robust:
        return distribution.summarise(deviation=deviation)
    return Summary(distribution.counts.total, *distribution.counts.moments(), math.nan, math.nan)


def least_statistics(counts: Counts) -> tuple[float, float]:
    """Return bounds from below on the robust middle and spread, from counts that are not empty."""
    histogram = Histogram.of(counts)
    median = bracket_median(histogram)
    return median.low, bracket_deviation(histogram, median).low / MADFM_PER_SIGMA


def bright_workspace(voxels: int) -> int:
    """Return the bytes with which a task saves, or searches, the bright ones of so many voxels."""
    return _WORKSPACE_PER_BRIGHT_VOXEL * min(voxels, MOST_BRIGHT_VOXELS)


def _count(sample: Sample, name: str, engine: Engine) -> Counts:
    stage = _stage(sample, engine.budget, name, TALLY_BYTES, 0)
    journal = len(stage.tasks) * counts_bytes(math.prod(stage.tasks.block))
    stage, task = replace(stage, scratch_bytes=journal), partial(_count_coarse, sample)
    return engine.add_up(stage, task, Tally, kind=Counts)


def _sampling(sample: Sample, budget: Budget, name: str) -> Stage | None:
    """Return the stage that reads a thin sample, or None if a guess would not pay."""
    if (size := sample.box.size) < _FEWEST_TO_GUESS:
        return None
    volume, blocks = sample.volume, SAMPLES * BLOCKS_A_SAMPLE
    for align in volume.align, grain(volume):  # the quickest blocks, or else the smallest
        stage = replace(budget, block=None).stage(
            f"{name}: sample",
            volume.shape,
            lambda block: volume.need(block) + TALLY_BYTES,
            whole=volume.whole,
            align=align,
            voxels=min(math.ceil(size * _SAMPLED / blocks), CACHED_VOXELS),
            held=SAMPLES * counts_bytes(size),
            scratch_bytes=SAMPLES * counts_bytes(size),
        )
        if (read := blocks * math.prod(stage.grid.block)) <= _MOST_SAMPLED * size:
            passes = volume.reads * read / math.prod(volume.shape)
            return replace(stage, most_tasks=SAMPLES, passes=passes)
    return None


def _count_guessing(sample: Sample, name: str, guessing: _Guessing, engine: Engine) -> _Counted:
    blocks = scattered_blocks(Grid(sample.box, guessing.sampling.grid.block))
    found = engine.map(guessing.sampling, partial(_count_boxes, sample), items=blocks, kind=Counts)
    found = [counts for counts in found if counts.total]
    guess, bright = Guess.of(found) if found else None, None
    # Its blocks are those of the second pass, whose tasks then find a file each.
    stage = _fine_stage(sample, engine.budget, name)
    block, voxels = stage.tasks.block, math.prod(stage.tasks.block)
    task_bytes = counts_bytes(voxels) + GuessCache.file_bytes(voxels)
    if guessing.bright and guessing.least_level:
        task_bytes += BYTES_PER_BRIGHT_VOXEL * min(voxels, MOST_BRIGHT_VOXELS)
        if found:
            _, spread = least_statistics(found[0])
            level = min(map(guessing.least_level, found)) - _LEVEL_MARGIN * spread
            bright = replace(guessing.bright, grid=Grid(sample.box, block), level=level)
    tasks = len(stage.tasks)
    stage = replace(stage, scratch_bytes=tasks * task_bytes, files=2 * tasks)
    task = partial(_count_and_save, sample, guess, guessing.cache, bright)
    counts = engine.add_up(stage, task, Tally, kind=Counts)
    return _Counted(counts, guess, block, bright.level if bright else None)


class _FineTotal:
    """Adds up the fine counts of a stage's tasks."""

    def __init__(self, bins: int) -> None:
        self._sum = np.zeros((bins, BINS), np.int64)

    def add(self, counts: NDArray[np.integer]) -> None:
        np.add(self._sum, counts, out=self._sum, casting="unsafe")

    def counts(self) -> NDArray[np.integer]:
        return narrowed(self._sum)


def _refine(
    sample: Sample,
    bins: Bins,
    expected: NDArray[np.int64],
    cache: BrightVoxelCache | None,
    guessed: GuessCache | None,
    stage: Stage,
    engine: Engine,
) -> tuple[NDArray[np.integer], Shape, float | None]:
    """Return the fine counts in these bins, and the blocks and the level of the cache."""
    task = partial(_count_fine, sample, bins, cache, guessed)
    total = partial(_FineTotal, len(bins))
    fine = engine.add_up(stage, task, total, folder=cache.folder if cache else None)
    if not np.array_equal(fine.sum(axis=1, dtype=np.int64), expected):
        raise RunError(
            "The cube's voxels changed between two passes over them. If nothing is still "
            f"writing to it, delete {engine.scratch.root} and run again."
        )
    return fine, stage.tasks.block, cache.level if cache else None


def _fine_stage(sample: Sample, budget: Budget, name: str) -> Stage:
    workspace = _FINE_BYTES + bright_workspace(sample.box.size)
    return _stage(sample, budget, name, workspace, _HISTOGRAM_BYTES)


def _stage(sample: Sample, budget: Budget, name: str, workspace: int, held: int) -> Stage:
    volume = sample.volume
    return budget.stage(
        name,
        volume.shape,
        lambda block: volume.need(block) + math.prod(block) + workspace,
        whole=volume.whole,
        align=volume.align,
        voxels=CACHED_VOXELS,
        task_voxels=1 << 25,
        held=held,
        reads=volume.voxels_read,
        passes=sample.box.size / math.prod(volume.shape),
    )


def _count_coarse(sample: Sample, batch: Grid) -> Counts:
    return _count_boxes(sample, sample.blocks(batch))


def _count_boxes(sample: Sample, boxes: Iterable[Box]) -> Counts:
    tally = Tally()
    for box in boxes:
        tally.add_voxels(sample.read(box))
    return tally.counts()


def _count_and_save(
    sample: Sample,
    guess: Guess | None,
    cache: GuessCache,
    bright: BrightVoxelCache | None,
    batch: Grid,
) -> Counts:
    if guess is None:
        return _count_coarse(sample, batch)
    tally, guessed = Tally(), GuessedTally(guess, batch.box.size)
    for voxels in _saving_bright(sample, bright, batch):
        guessed.add_voxels(voxels)
        tally.add_voxels(voxels)
        del voxels
    cache.save(batch.box, guessed)
    return tally.counts()


def _count_fine(
    sample: Sample,
    bins: Bins,
    cache: BrightVoxelCache | None,
    guessed: GuessCache | None,
    batch: Grid,
) -> NDArray[np.integer]:
    if guessed is not None and (fine := guessed.fine_counts(batch.box, bins)) is not None:
        return narrowed(fine)
    tally = FineTally(bins, batch.box.size)
    for voxels in _saving_bright(sample, cache, batch):
        tally.add_voxels(voxels)
        del voxels
    return narrowed(tally.counts())


def _saving_bright(sample: Sample, cache: BrightVoxelCache | None, batch: Grid) -> Iterator[Voxels]:
    """Yield the voxels of each block, and at the end save the bright ones, unless too many."""
    found, room = [], MOST_BRIGHT_VOXELS
    for box in sample.blocks(batch):
        voxels = sample.read(box)
        bright = cache and BrightVoxels.select(voxels, box, cache.level, room, cache.both_signs)
        if bright:
            found.append(bright)
            room = max(room - len(bright.values), 0)
        else:
            cache = None
        yield voxels
        del voxels
    if cache is not None:
        cache.save(batch.box, found)
