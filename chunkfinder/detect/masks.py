"""Which voxels are detected, block by block, as runs."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from chunkfinder.detect.run_index import READ_BYTES, RunIndex
from chunkfinder.detect.scans import LENGTH, Runs, Sources, X, Z, ranges
from chunkfinder.engine.blocks import Box, Shape
from chunkfinder.engine.engine import Engine
from chunkfinder.statistics.bright_voxels import BrightVoxelCache, lie_within
from chunkfinder.statistics.quantiles import MOST_BRIGHT_VOXELS, bright_workspace
from chunkfinder.volumes.volume import Volume, Voxels, voxel_bytes

# Levels: a seed is detected; a faint voxel counts only if it is linked to a seed.
FAINT, SEED = 1, 2
Levels = NDArray[np.uint8]
_LEVEL_ARRAYS = 4  # of a byte a voxel: the levels, and the comparisons that make and scan them


class MarkedRuns(NamedTuple):
    """Runs in z, y, x order, each all seeds or all faint."""

    runs: Runs
    seeds: NDArray[np.bool_]


class DetectionMask(ABC):
    """A picklable rule that gives every voxel of a cube a level."""

    volume: Volume  # the one whose layout the blocks should follow

    @abstractmethod
    def levels(self, box: Box) -> Levels: ...

    def need(self, block: Shape) -> int:
        """The peak bytes of `scan`, less its runs."""
        return self.volume.need(block) + _LEVEL_ARRAYS * math.prod(block)

    @property
    def task_voxels(self) -> int | None:
        """The size of task that suits `sparse`, if that can be used."""
        return None

    def sparse(self, box: Box) -> DetectionMask | None:
        """The same mask within a box, if it can be had without reading the cube."""
        return None

    def scan(self, box: Box, single: bool, most: int) -> MarkedRuns | None:
        """The runs of a box, one voxel each if `single`; None if there could be over `most`."""
        levels = self.levels(box)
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
        return MarkedRuns(runs, flat[first] == SEED)


class Thresholds(NamedTuple):
    """The levels of detection and growth. With a `centre`, so are their mirror images about it."""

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
class ThresholdMask(DetectionMask):
    """The voxels of a cube that pass thresholds, outside the flagged channels."""

    volume: Volume
    thresholds: Thresholds
    flagged: NDArray[np.bool_]
    bright: BrightVoxelCache | None = None

    def levels(self, box: Box) -> Levels:
        levels = self.thresholds.levels(self.volume.read(box))
        levels[self.flagged[box.slices[Z]]] = 0
        return levels

    def need(self, block: Shape) -> int:
        return super().need(block) + bright_workspace(math.prod(self.volume.shape))

    def at(self, seed: float, faint: float = math.inf) -> ThresholdMask:
        """Return the mask of the same cube at other levels."""
        return replace(self, thresholds=self.thresholds._replace(seed=seed, faint=faint))

    @property
    def task_voxels(self) -> int | None:
        return math.prod(cache.grid.block) if (cache := self._cache) else None

    def sparse(self, box: Box) -> DetectionMask | None:
        found = self._cache and self._cache.read(box, min(self.thresholds[:2]), MOST_BRIGHT_VOXELS)
        return _SparseMask(self, *found) if found else None

    @property
    def _cache(self) -> BrightVoxelCache | None:
        """The saved bright voxels, if they include all that pass."""
        seed, faint, centre = self.thresholds
        serves = self.bright and centre is None and self.bright.level <= min(seed, faint)
        return self.bright if serves else None


class _SparseMask(DetectionMask):
    """Scans the voxels that were saved with the statistics, and so never reads the cube."""

    def __init__(self, mask: ThresholdMask, positions: NDArray[np.int32], values: Voxels) -> None:
        self.volume, self._mask = mask.volume, mask
        self._positions, self._values = positions, values

    def levels(self, box: Box) -> Levels:
        return self._mask.levels(box)

    def scan(self, box: Box, single: bool, most: int) -> MarkedRuns | None:
        inside = lie_within(self._positions, box)
        if np.count_nonzero(inside) > most:
            return None
        positions = self._positions[inside]
        levels = self._mask.thresholds.levels(self._values[inside])
        marked = np.flatnonzero(levels)
        marked = marked[np.argsort(np.ravel_multi_index(positions[marked].T, self.volume.shape))]
        runs = np.ones((len(marked), 4), np.int32)
        runs[:, : X + 1] = positions[marked]
        return MarkedRuns(runs, levels[marked] == SEED)


@dataclass(frozen=True)
class SeededMask(DetectionMask):
    """Sources found already are the seeds, and all that `others` detects is faint."""

    others: DetectionMask
    index: RunIndex

    @property
    def volume(self) -> Volume:  # type: ignore[override]
        return self.others.volume

    def levels(self, box: Box) -> Levels:
        levels = np.minimum(self.others.levels(box), FAINT)
        levels[self.index.paint(box) != 0] = SEED
        return levels

    def need(self, block: Shape) -> int:
        levels_and_seeds = 2 * math.prod(block)
        return self.others.need(block) + levels_and_seeds + READ_BYTES


@dataclass(frozen=True)
class AmendedMask(DetectionMask):
    """Adds the voxels of the user's mask, and drops those that are blank, or else negative."""

    detected: DetectionMask
    volume: Volume
    given: Volume | None
    positive_only: bool
    flagged: NDArray[np.bool_]

    def levels(self, box: Box) -> Levels:
        levels = self.detected.levels(box)
        if self.given is not None:
            levels[np.abs(self.given.read(box)) > 0] = SEED
            levels[self.flagged[box.slices[Z]]] = 0
        voxels = self.volume.read(box)
        levels *= voxels >= (0 if self.positive_only else -np.inf)
        return levels

    def need(self, block: Shape) -> int:
        others = (volume.need(block) for volume in (self.volume, self.given) if volume is not None)
        magnitudes, levels_and_test = voxel_bytes(block), 2 * math.prod(block)
        return max(self.detected.need(block), max(others) + magnitudes + levels_and_test)


@dataclass(frozen=True, kw_only=True)
class Segmentation(ThresholdMask):
    """The voxels of sources that the finder has told apart already, even where they touch."""

    sources: Sources

    @staticmethod
    def of(
        sources: Sources, flagged: NDArray[np.bool_], shape: Shape, engine: Engine
    ) -> Segmentation:
        painted = _Painted(RunIndex.save(sources, shape, engine))
        return Segmentation(painted, Thresholds(0.5), flagged, sources=sources)


class _Painted(Volume):
    """A cube that holds each voxel's source, counted from 1, and 0 elsewhere."""

    reads = 0

    def __init__(self, index: RunIndex) -> None:
        self.index, self.shape = index, index.shape

    def read(self, box: Box) -> Voxels:
        return self.index.paint(box).astype(np.float32)

    def need(self, block: Shape) -> int:
        return 2 * super().need(block) + READ_BYTES
