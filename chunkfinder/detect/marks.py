"""Which voxels are detected, block by block, as runs."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from chunkfinder.cube.volume import Volume, Voxels
from chunkfinder.detect.run_index import READ_BYTES, RunIndex
from chunkfinder.detect.scans import LENGTH, Runs, X, Z, ranges
from chunkfinder.engine.blocks import Box, Shape
from chunkfinder.engine.records import fingerprint
from chunkfinder.statistics.sieve import SIEVE_BYTES, Bright, Sieve

# Levels: a seed is detected; a faint voxel counts only if it is linked to a seed.
FAINT, SEED = 1, 2
Levels = NDArray[np.uint8]


class Marked(NamedTuple):
    """Runs in z, y, x order, each all seeds or all faint."""

    runs: Runs
    seeds: NDArray[np.bool_]


class Marks(ABC):
    """A picklable rule that gives every voxel of a cube a level."""

    volume: Volume  # the one whose layout the blocks should follow

    @property
    @abstractmethod
    def key(self) -> str: ...

    @abstractmethod
    def levels(self, box: Box) -> Levels: ...

    def need(self, block: Shape) -> int:
        """The peak bytes of `scan`, less its runs."""
        return self.volume.need(block) + 4 * math.prod(block)

    @property
    def task_voxels(self) -> int | None:
        """The size of task that suits `sparse`, if that can be used."""
        return None

    def sparse(self, box: Box) -> Marks | None:
        """The same marks within a box, if they can be had without reading the cube."""
        return None

    def scan(self, box: Box, single: bool, most: int) -> Marked | None:
        """The runs of a box, one voxel each if `single`; None if there could be over `most`."""
        return scan_levels(self.levels(box), box, single, most)


def scan_levels(levels: Levels, box: Box, single: bool, most: int) -> Marked | None:
    flat, nx = levels.reshape(-1), levels.shape[2]
    starts = np.ones(flat.size + 1, bool)
    np.not_equal(flat[1:], flat[:-1], out=starts[1:-1])
    starts[:-1:nx] |= flat[::nx] != 0
    if np.count_nonzero(flat if single else starts) > (most if single else 2 * most):
        return None
    edges = np.flatnonzero(starts)
    marked = np.flatnonzero(flat[edges[:-1]])
    first = edges[marked]
    lengths = edges[marked + 1] - first
    if single:
        first, lengths = ranges(first, lengths), np.ones(1, np.int64)
    runs = np.empty((len(first), 4), np.int32)
    for axis, index in enumerate(np.unravel_index(first, levels.shape)):
        runs[:, axis] = index + box.start[axis]
    runs[:, LENGTH] = lengths
    return Marked(runs, flat[first] == SEED)


class Cut(NamedTuple):
    """Thresholds. With a `centre`, their mirror images about it apply as well."""

    seed: float
    faint: float = math.inf
    centre: float | None = None

    def levels(self, values: Voxels) -> Levels:
        seeds = self._beyond(values, self.seed)
        if self.faint >= self.seed:
            return np.add(seeds, seeds, out=seeds)
        return np.add(seeds, self._beyond(values, self.faint), out=seeds)

    def _beyond(self, values: Voxels, level: float) -> Levels:
        found = values > np.float32(level)
        if self.centre is not None:
            found |= values < np.float32(2 * self.centre - level)
        return found.view(np.uint8)


@dataclass(frozen=True)
class ThresholdMarks(Marks):
    volume: Volume
    cut: Cut
    flagged: NDArray[np.bool_]
    sieve: Sieve | None = None

    @property
    def key(self) -> str:
        return fingerprint("threshold", self.volume.key, self.cut, self.flagged)

    def levels(self, box: Box) -> Levels:
        levels = self.cut.levels(self.volume.read(box))
        levels[self.flagged[box.slices[Z]]] = 0
        return levels

    def need(self, block: Shape) -> int:
        return super().need(block) + min(SIEVE_BYTES, 64 * math.prod(self.volume.shape))

    @property
    def task_voxels(self) -> int | None:
        return math.prod(self.sieve.grid.block) if self.sieve and self._sieve_serves else None

    @property
    def _sieve_serves(self) -> bool:
        sieve, cut = self.sieve, self.cut
        return sieve is not None and cut.centre is None and sieve.floor <= min(cut.seed, cut.faint)

    def sparse(self, box: Box) -> Marks | None:
        bright = self.sieve.read(box) if self.sieve and self._sieve_serves else None
        return bright and _SievedMarks(self.volume, self.cut, self.flagged, None, bright)


@dataclass(frozen=True)
class _SievedMarks(ThresholdMarks):
    """Scans the voxels that the statistics saved, and so never reads the cube."""

    bright: Bright | None = None

    def scan(self, box: Box, single: bool, most: int) -> Marked | None:
        assert self.bright is not None
        positions, values = self.bright.within(box)
        if len(values) > most:
            return None
        levels = self.cut.levels(values)
        marked = np.flatnonzero(levels)
        marked = marked[np.argsort(np.ravel_multi_index(positions[marked].T, self.volume.shape))]
        runs = np.ones((len(marked), 4), np.int32)
        runs[:, : X + 1] = positions[marked]
        return Marked(runs, levels[marked] == SEED)


@dataclass(frozen=True)
class SeededMarks(Marks):
    """Sources found already are the seeds, and all that `others` marks is faint."""

    others: Marks
    index: RunIndex

    @property
    def volume(self) -> Volume:  # type: ignore[override]
        return self.others.volume

    @property
    def key(self) -> str:
        return fingerprint("seeded", self.others.key, self.index.key)

    def levels(self, box: Box) -> Levels:
        levels = np.minimum(self.others.levels(box), FAINT)
        levels[self.index.paint(box) != 0] = SEED
        return levels

    def need(self, block: Shape) -> int:
        return self.others.need(block) + 2 * math.prod(block) + READ_BYTES


@dataclass(frozen=True)
class AmendedMarks(Marks):
    """Adds the voxels of the user's mask, and drops those that are blank, or else negative."""

    marks: Marks
    volume: Volume
    mask: Volume | None
    positive_only: bool
    flagged: NDArray[np.bool_]

    @property
    def key(self) -> str:
        mask = self.mask and self.mask.key
        return fingerprint("amended", self.marks.key, self.volume.key, mask, self.positive_only)

    def levels(self, box: Box) -> Levels:
        levels = self.marks.levels(box)
        if self.mask is not None:
            levels[np.abs(self.mask.read(box)) > 0] = SEED
            levels[self.flagged[box.slices[Z]]] = 0
        voxels = self.volume.read(box)
        levels *= voxels >= (0 if self.positive_only else -np.inf)
        return levels

    def need(self, block: Shape) -> int:
        others = (volume.need(block) for volume in (self.volume, self.mask) if volume is not None)
        return max(self.marks.need(block), max(others) + 6 * math.prod(block))
