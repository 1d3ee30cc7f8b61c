"""The exact median, MADFM, mean and standard deviation of a Volume, from histograms.

One pass counts the top 16 bits of every voxel; a store has those counts already. They bracket the
median and the two values one MADFM from it, and a second pass counts the low 16 bits in those few
bins alone. A bracket that spans many bins takes a further pass.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from chunkfinder.cube.counts import BINS, TALLY_BYTES, Counts, Tally, bit_prefixes
from chunkfinder.cube.volume import Volume, Voxels
from chunkfinder.engine import records
from chunkfinder.engine.blocks import Box, Grid, Shape, triple
from chunkfinder.engine.budget import Budget, Stage
from chunkfinder.engine.engine import Engine
from chunkfinder.engine.jit import kernel
from chunkfinder.errors import RunError
from chunkfinder.statistics.cells import Bins, Bracket, Cells, bracket_deviation, bracket_median
from chunkfinder.statistics.sieve import MOST_VOXELS, SIEVE_BYTES, Bright, Sieve

MADFM_PER_SIGMA = 0.6744888
_BINS_A_PASS = 24
_FINE_BYTES = 12 * BINS * _BINS_A_PASS
# Up to 1.6 million cells, and the workspace for sorting their deviations.
_CELL_BYTES = 48 << 20
# A block of this size is still in the cache when the next kernel reads it.
_BLOCK_VOXELS = 1 << 21


class Summary(NamedTuple):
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
    def key(self) -> str:
        return records.fingerprint(self.volume.key, self.box, self.flagged)

    @property
    def spans_cube(self) -> bool:
        return self.box == Box.of(self.volume.shape)

    def stored_counts(self) -> Counts | None:
        return self.volume.counts() if self.spans_cube and not self.flagged.any() else None

    def blocks(self, batch: Grid) -> Iterator[Box]:
        return (box for block in batch if (box := block.overlap(self.box)).size)

    def read(self, box: Box) -> Voxels:
        voxels = self.volume.read(box)
        voxels[self.flagged[box.slices[0]]] = np.nan
        return voxels


class Distribution:
    """The histogram of a sample, refined where an answer needs it. Each pass is checkpointed."""

    def __init__(self, sample: Sample, engine: Engine, name: str, held: int = 0) -> None:
        self._sample, self._engine, self._name, self._held = sample, engine, name, held
        self.counts = sample.stored_counts() or engine.remember(
            self._coarse.name, sample.key, self._count, Counts
        )
        self.cells = Cells.of(self.counts)
        self.sieve: Sieve | None = None

    def brackets(self) -> tuple[Bracket, Bracket]:
        """Present bounds on the median and the MADFM of a sample that is not empty."""
        median = bracket_median(self.cells)
        return median, bracket_deviation(self.cells, median)

    def summarise(self, *, deviation: bool = True, floor: float | None = None) -> Summary:
        """With a `floor`, the voxels above it are saved on the way, as `sieve`."""
        if not self.counts.total:
            return Summary(0, math.nan, math.nan, math.nan, math.nan)

        def open_bins(cells: Cells) -> Bins:
            if not deviation:
                return bracket_median(cells).open_bins
            return np.concatenate([bracket.open_bins for bracket in self.brackets()])

        self.resolve(open_bins, floor)
        median = bracket_median(self.cells)
        madfm = bracket_deviation(self.cells, median).low if deviation else math.nan
        return Summary(self.counts.total, *self.counts.moments(), median.low + 0.0, madfm)

    def resolve(self, open_bins: Callable[[Cells], Bins], floor: float | None = None) -> None:
        """Split the bins that a question leaves open, until it leaves none."""
        while (wanted := open_bins(self.cells)).size:
            first_seen = np.sort(np.unique(wanted, return_index=True)[1])
            bins = np.sort(wanted[first_seen[:_BINS_A_PASS]])
            key = records.fingerprint(self._sample.key, bins)
            count = partial(self._count_within, bins, key, floor)
            fine, block, saved_floor = self._engine.remember(self._fine.name, key, count)
            if saved_floor is not None:
                self.sieve = self._sieve(key, triple(block), saved_floor)
            self.cells = self.cells.split(bins, fine.astype(np.int64))
            floor = None

    @cached_property
    def _coarse(self) -> Stage:
        return _coarse_stage(self._sample, self._engine.budget, self._name, self._held)

    @cached_property
    def _fine(self) -> Stage:
        return _fine_stage(self._sample, self._engine.budget, self._name, self._held)

    def _count(self) -> Counts:
        tally = Tally()
        task = partial(_count_coarse, self._sample)
        add = lambda _, counts: tally.add(counts)  # noqa: E731
        self._engine.run(self._coarse, task, add, key=self._sample.key, kind=Counts)
        return tally.counts()

    def _count_within(
        self, bins: Bins, key: str, floor: float | None
    ) -> tuple[NDArray[np.integer], Shape, float | None]:
        block = self._fine.tasks.block
        sieve = None if floor is None else self._sieve(key, block, floor)
        fine = np.zeros((len(bins), BINS), np.int64)

        def add(_: int, counts: NDArray[np.integer]) -> None:
            np.add(fine, counts, out=fine, casting="unsafe")

        self._engine.run(self._fine, partial(_count_fine, self._sample, bins, sieve), add, key=key)
        expected = self.counts.voxels[np.searchsorted(self.counts.bins, bins)]
        if not np.array_equal(fine.sum(axis=1), expected):
            raise RunError(
                "The cube's voxels changed between two passes over them. If nothing is still "
                f"writing to it, delete {self._engine.scratch.root} and run again."
            )
        return _narrowed(fine), block, floor

    def _sieve(self, key: str, block: Shape, floor: float) -> Sieve:
        folder = self._engine.scratch.folder(self._fine.name, key)
        return Sieve(folder, Grid(self._sample.box, block), floor)


def describe(
    volume: Volume,
    engine: Engine,
    name: str,
    *,
    robust: bool = True,
    deviation: bool = True,
    held: int = 0,
) -> Summary:
    """Summarise all of a Volume. What `robust` or `deviation` leaves out is NaN, and costs less."""
    distribution = Distribution(Sample.of(volume), engine, name, held)
    if robust:
        return distribution.summarise(deviation=deviation)
    return Summary(distribution.counts.total, *distribution.counts.moments(), math.nan, math.nan)


def plan_describe(volume: Volume, budget: Budget, name: str, held: int = 0) -> list[Stage]:
    return plan_distribution(Sample.of(volume), budget, name, held)


def plan_distribution(sample: Sample, budget: Budget, name: str, held: int = 0) -> list[Stage]:
    fine = _fine_stage(sample, budget, name, held)
    return [fine] if sample.stored_counts() else [_coarse_stage(sample, budget, name, held), fine]


def _coarse_stage(sample: Sample, budget: Budget, name: str, held: int) -> Stage:
    return _stage(sample, budget, f"{name}: count", TALLY_BYTES, held)


def _fine_stage(sample: Sample, budget: Budget, name: str, held: int) -> Stage:
    workspace = _FINE_BYTES + min(SIEVE_BYTES, 64 * sample.box.size)
    return _stage(sample, budget, f"{name}: refine", workspace, held + _CELL_BYTES)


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
        passes=sample.box.size / math.prod(volume.shape),
    )


def _count_coarse(sample: Sample, batch: Grid) -> Counts:
    tally = Tally()
    for box in sample.blocks(batch):
        tally.add_voxels(sample.read(box))
    return tally.counts()


def _count_fine(
    sample: Sample, bins: Bins, sieve: Sieve | None, batch: Grid
) -> NDArray[np.integer]:
    rows = np.full(BINS, -1, np.int8)
    rows[bit_prefixes(bins)] = np.arange(len(bins))
    fine = np.zeros((len(bins), BINS), np.int32 if batch.box.size < 1 << 31 else np.int64)
    found: list[Bright] = []
    room = MOST_VOXELS
    for box in sample.blocks(batch):
        voxels = sample.read(box)
        _count_low_bits(voxels.reshape(-1).view(np.uint32), rows, fine)
        if sieve is not None:
            if (bright := Bright.above(sieve.floor, voxels, box, room)) is None:
                sieve = None
            else:
                found.append(bright)
                room -= len(bright.values)
        del voxels
    if sieve is not None:
        sieve.save(batch.box, Bright.concatenate(found))
    # The low bits of negative floats run the other way.
    fine[bins < BINS // 2] = fine[bins < BINS // 2, ::-1]
    return _narrowed(fine)


def _narrowed(counts: NDArray[np.integer]) -> NDArray[np.integer]:
    return counts.astype(np.min_scalar_type(counts.max()))


@kernel
def _count_low_bits(
    bits: NDArray[np.uint32], rows: NDArray[np.int8], fine: NDArray[np.integer]
) -> None:
    for i in range(bits.size):
        word = np.uint64(bits[i])
        row = rows[word >> np.uint64(16)]
        if row >= 0:
            fine[np.uint64(row), word & np.uint64(0xFFFF)] += 1
