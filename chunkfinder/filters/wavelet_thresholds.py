"""The thresholds of several wavelet scales, each its coefficients' middle plus a margin.

Only the threshold's float32 matters, not the median's. Rounding keeps values in order, so that is
the median of the coefficients after the margin is added to each. It lies near the margin, where
floats are few enough to count one by one, so one sweep nearly always settles it. If not, the median
itself is found in two more.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from chunkfinder.engine.blocks import Grid
from chunkfinder.engine.engine import Engine
from chunkfinder.engine.jit import kernel
from chunkfinder.engine.plan.budget import Stage
from chunkfinder.filters.wavelet_planes import Transform
from chunkfinder.filters.wavelet_store import filling, write_planes
from chunkfinder.statistics.histogram import Bins, FineTally, Histogram, bracket_median
from chunkfinder.store.shards import ShardedArray
from chunkfinder.volumes.counts import BINS, Counts, Tally, to_keys, to_values
from chunkfinder.volumes.volume import Voxels

# So many coarse bins on each side of the margin span 3 to 6% of it.
_MOST_BINS_A_SIDE = 8
_POSITIVE_BINS = 0x8001, 0xFF7F
_RESULT_BYTES = 8 * BINS * (2 * _MOST_BINS_A_SIDE + 1)
LEVEL_BYTES = 2 * _RESULT_BYTES  # to count one level, in whichever way

Integers = NDArray[np.integer]


@dataclass(frozen=True)
class Thresholds:
    """The sweeps of a transform that find its thresholds, with their checkpoints in `folder`."""

    transform: Transform
    stage: Stage
    folder: Path
    engine: Engine

    def find(
        self, margins: dict[int, float], robust: bool, array: ShardedArray | None
    ) -> dict[int, float]:
        """Return the threshold of each level that has a margin, and fill `array` on the way.

        That takes the last smoothing. A level with no coefficients gets no threshold.
        """
        if not robust:
            counts = self._count("smooth", list(margins), array)
            return {n: each.moments()[0] + margins[n] for n, each in counts.items()}

        # The medians of the small scales are the nearest to zero.
        bins = {n: _bins_near(each, self.transform.spacing << n) for n, each in margins.items()}
        tallies = {n: partial(_ShiftedTally, margins[n], bins[n]) for n in margins}
        shifted = self._sweep("smooth", tallies, _Sum, array)
        found = {n: _central_value(each, bins[n]) for n, each in shifted.items() if each.any()}
        if unsettled := [n for n, threshold in found.items() if math.isnan(threshold)]:
            found |= {n: median + margins[n] for n, median in self._medians(unsettled).items()}
        return found

    def _medians(self, levels: list[int]) -> dict[int, float]:
        coarse = {n: Histogram.of(each) for n, each in self._count("count", levels).items()}
        bins = {n: np.unique(bracket_median(each).open_bins) for n, each in coarse.items()}
        fine = self._sweep("refine", {n: partial(FineTally, bins[n]) for n in bins}, _Sum)
        return {n: bracket_median(coarse[n].split(bins[n], fine[n])).low for n in bins}

    def _count(
        self, name: str, levels: list[int], array: ShardedArray | None = None
    ) -> dict[int, Counts]:
        found = self._sweep(name, dict.fromkeys(levels, _tally), Tally, array, list[Counts])
        return {n: counts for n, counts in found.items() if counts.total}

    def _sweep(
        self,
        name: str,
        tallies: Mapping[int, Callable[[int], Any]],
        total: Callable[[], Any],
        array: ShardedArray | None = None,
        kind: Any = None,
    ) -> dict[int, Any]:
        """Return some levels' counts. Each of `tallies` is given the voxels of a task."""
        if array is None and not tallies:
            return {}
        transform = self.transform if array else replace(self.transform, levels=max(tallies) + 1)
        journal = len(self.stage.tasks) * len(tallies) * _RESULT_BYTES
        stage = replace(self.stage, name=f"{self.stage.name}: {name}", scratch_bytes=journal)
        task, totals = (
            partial(_count, transform, tallies, array),
            partial(_Totals, total, len(tallies)),
        )
        with filling(array, stage, self.engine) as (stage, valid):
            found = self.engine.add_up(
                stage, task, totals, kind=kind, valid=valid, folder=self.folder
            )
        return dict(zip(tallies, found, strict=True))


def _count(
    transform: Transform,
    makers: Mapping[int, Callable[[int], Any]],
    array: ShardedArray | None,
    batch: Grid,
) -> list[Any]:
    """Count the coefficients of some levels, and store the last smoothing."""
    tallies = {level: make(batch.box.size) for level, make in makers.items()}

    def smoothest() -> Iterator[Voxels]:
        for plane in transform.planes(batch.box):
            if plane.level in tallies:
                tallies[plane.level].add_voxels(plane.coefficients)
            if plane.level == transform.levels - 1:
                yield plane.smoother

    if array is None:
        for _ in smoothest():
            pass
    else:
        write_planes(array, batch.box, smoothest())
    return [tallies.pop(level).counts() for level in makers]


def _tally(_: int) -> Tally:
    return Tally()


def _bins_near(margin: float, a_side: int) -> Bins:
    with np.errstate(over="ignore"):
        centre = int(to_keys(np.array([margin], np.float32))[0]) >> 16
    a_side = min(a_side, _MOST_BINS_A_SIDE)
    first, last = np.clip([centre - a_side, centre + a_side], *_POSITIVE_BINS)
    return np.arange(first, last + 1)


def _central_value(counts: Integers, bins: Bins) -> float:
    """Return the central values of a `_ShiftedTally` if they are equal and in its bins, or NaN."""
    ends = np.cumsum(counts)
    low, high = np.searchsorted(ends, [(ends[-1] - 1) // 2, ends[-1] // 2], side="right")
    if low != high or low in (0, len(counts) - 1):
        return math.nan
    return float(to_values(np.array([(bins[0] << 16) + low - 1]))[0])


class _ShiftedTally:
    """Counts voxels plus a margin: those below some bins, each value in them, and those above."""

    def __init__(self, margin: float, bins: Bins, most_voxels: int) -> None:
        self._margin, self._least = margin, to_values(bins[:1] << 16)[0]
        self._fine = FineTally(bins, most_voxels)
        self._below = self._finite = 0

    def add_voxels(self, voxels: Voxels) -> None:
        """Count the voxels, which are overwritten."""
        below, finite = _shift(voxels, self._margin, self._least)
        self._below, self._finite = self._below + below, self._finite + finite
        self._fine.add_voxels(voxels)

    def counts(self) -> Integers:
        fine = self._fine.counts().reshape(-1)
        above = self._finite - self._below - fine.sum(dtype=np.int64)
        return np.concatenate([[self._below], fine, [above]], dtype=fine.dtype)


@kernel
def _shift(plane: Voxels, margin: float, least: np.float32) -> tuple[int, int]:
    """Add a margin in place. Count the finite voxels that end below `least`, and all of them."""
    below = finite = 0
    for y in range(len(plane)):
        # 32 bits, so that the counters are as many to a vector as the values.
        row, lower, usable = plane[y], np.int32(0), np.int32(0)
        for x in range(row.size):
            valid, shifted = abs(row[x]) < np.float32(np.inf), np.float32(row[x] + margin)
            lower, usable = np.int32(lower + (valid & (shifted < least))), np.int32(usable + valid)
            row[x] = shifted
        below, finite = below + int(lower), finite + int(usable)
    return below, finite


class _Sum:
    """Adds up arrays of counts."""

    def __init__(self) -> None:
        self._sum = np.zeros((), np.int64)

    def add(self, counts: Integers) -> None:
        self._sum = self._sum + counts

    def counts(self) -> Integers:
        return self._sum


class _Totals:
    """Adds up the counts of each level."""

    def __init__(self, total: Callable[[], Any], levels: int) -> None:
        self._totals = [total() for _ in range(levels)]

    def add(self, counts: list[Any]) -> None:
        for total, level in zip(self._totals, counts, strict=True):
            total.add(level)

    def counts(self) -> list[Any]:
        return [total.counts() for total in self._totals]
