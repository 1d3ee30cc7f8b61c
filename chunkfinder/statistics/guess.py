"""Saving the second pass of the exact statistics, by guessing which bins it will ask about.

A thin sample of the cube says where the median and the two values one MADFM from it are likely
to be. The first pass leaves in scratch what it saw there, so the second need not read the cube.
A wrong guess costs that read, and changes no result.
"""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from chunkfinder.engine.blocks import Box, Grid
from chunkfinder.engine.checkpoint import records
from chunkfinder.statistics.histogram import (
    Bins,
    FineTally,
    Histogram,
    bracket_deviation,
    bracket_median,
    limits_of,
    narrowed,
    pick,
)
from chunkfinder.volumes.counts import BINS, Counts, Tally, to_keys
from chunkfinder.volumes.volume import Voxels

# The medians of ten independent samples all lie to one side of the cube's once in 512 times.
SAMPLES = 10
BLOCKS_A_SAMPLE = 64
# About each of the two values, this many bins span 2 to 5% either way.
_BINS_A_SIDE = 12
_MOST_VALUES = 1 << 19  # that one task keeps, and that one block is sure to have room for
_COUNT_BYTES = 2  # the most that a saved count takes
# Steps of the sequence that fills a cube most evenly, in step with no channel, row or column.
_STEPS = 1.2207440846057595 ** -np.arange(1.0, 4.0)


class Guess(NamedTuple):
    """The bins in which the answer is expected.

    Bins are narrow near zero, so the median's are thousands, and hold few voxels: those are kept
    as they are. Those of the two sides are few and full, so their values are counted.
    """

    centre: tuple[int, int]  # the first and the last bin
    below: int  # the first bin of each side
    above: int

    @staticmethod
    def of(samples: list[Counts]) -> Guess:
        """Guess from the counts of some samples, none of which is empty."""
        medians = [bracket_median(Histogram.of(counts)) for counts in samples]
        total = Tally()
        for counts in samples:
            total.add(counts)
        histogram = Histogram.of(total.counts())
        median = bracket_median(histogram)
        deviation = bracket_deviation(histogram, median)
        middle, madfm = (median.low + median.high) / 2, (deviation.low + deviation.high) / 2
        centre = _bin(min(m.low for m in medians)), _bin(max(m.high for m in medians))
        return Guess(centre, *(_bin(middle + n * madfm) - _BINS_A_SIDE // 2 for n in (-1, 1)))

    @property
    def sides(self) -> Bins:
        return np.unique(np.add.outer([self.below, self.above], np.arange(_BINS_A_SIDE)))

    def covers(self, bins: Bins) -> bool:
        central = (bins >= self.centre[0]) & (bins <= self.centre[1])
        return bool((central | np.isin(bins, self.sides)).all())

    def limits(self) -> Voxels:
        """Return the least and the greatest value of the centre, and then of each side."""
        spans = [self.centre, *((n, n + _BINS_A_SIDE - 1) for n in (self.below, self.above))]
        return limits_of(np.array(spans))


def _bin(value: float) -> int:
    with np.errstate(over="ignore"):
        return int(to_keys(np.array([value], np.float32))[0]) >> 16


def scattered_blocks(grid: Grid) -> list[list[Box]]:
    """Return the blocks of each sample. Every sample has some from all through the grid."""
    places = (0.5 + np.arange(SAMPLES * BLOCKS_A_SAMPLE)[:, None] * _STEPS) % 1
    indices = (places * grid.box.shape // grid.block).astype(int).reshape(SAMPLES, -1, 3)
    return [[grid.block_at(index) for index in sorted(sample)] for sample in indices.tolist()]


class _Saved(NamedTuple):
    guess: Guess
    central: Voxels
    sides: NDArray[np.integer]


class GuessedTally:
    """Collects what one task's voxels hold in the guessed bins."""

    def __init__(self, guess: Guess, most_voxels: int) -> None:
        self._guess, self._limits = guess, guess.limits()
        self._sides = FineTally(guess.sides, most_voxels)
        self._picked, self._count = np.empty(2 * _MOST_VALUES, np.float32), 0
        self._central: list[Voxels] = []
        self._room = _MOST_VALUES

    def add_voxels(self, voxels: Voxels) -> None:
        if self._room < 0:
            return
        if (count := pick(voxels.reshape(-1), self._limits, self._picked[self._count :])) < 0:
            self._room = -1
            return
        self._count += count
        if self._count > _MOST_VALUES:
            self._flush()

    def saved(self) -> _Saved | None:
        """Return it all, or None if it is too much to keep. Call this once."""
        self._flush()
        if self._room < 0 or (sides := narrowed(self._sides.counts())).itemsize > _COUNT_BYTES:
            return None
        return _Saved(self._guess, np.concatenate(self._central), sides)

    def _flush(self) -> None:
        """Count many blocks' values at once, as each block drives the table from the cache."""
        picked, (low, high) = self._picked[: self._count], self._limits[:2]
        self._sides.add_voxels(picked)
        self._central.append(picked[(picked >= low) & (picked <= high)])
        self._count, self._room = 0, self._room - self._central[-1].size


@dataclass(frozen=True)
class GuessCache:
    """A file for each task of the first pass. It only saves time, so any file may be missing."""

    key: ClassVar[str] = ""

    folder: Path

    @staticmethod
    def file_bytes(voxels: int) -> int:
        """Return the most that the file of a task of so many voxels takes."""
        return 2 * _BINS_A_SIDE * BINS * _COUNT_BYTES + 4 * min(voxels, _MOST_VALUES)

    def save(self, box: Box, tally: GuessedTally) -> None:
        if (saved := tally.saved()) is not None:
            records.save(self.folder / box.label, saved, flushed=False)

    def fine_counts(self, box: Box, bins: Bins) -> NDArray[np.integer] | None:
        """Return what a `FineTally` of the box would, or None if that was not all saved."""
        try:
            guess, central, sides = records.load(self.folder / box.label, _Saved)
        except records.Damaged:
            return None
        if not guess.covers(bins):
            return None
        tally = FineTally(bins, box.size)
        tally.add_voxels(central)
        fine = tally.counts()
        fine[np.isin(bins, guess.sides)] = sides[np.isin(guess.sides, bins)]
        return fine
