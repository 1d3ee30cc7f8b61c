"""Run-length objects: sources as runs of voxels along x, in flat arrays."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from chunkfinder.engine.blocks import Box
from chunkfinder.engine.jit import kernel

# Shape (n, 4). The columns are z, y, the first x and the length.
Runs = NDArray[np.int32]
Indices = NDArray[np.int64]
Z, Y, X, LENGTH = range(4)


def no_runs() -> Runs:
    return np.empty((0, 4), np.int32)


def offsets_of(counts: NDArray[np.integer]) -> Indices:
    """Where each group starts, and the last one ends, given the size of each."""
    offsets = np.zeros(len(counts) + 1, np.int64)
    np.cumsum(counts, out=offsets[1:])
    return offsets


def ranges(starts: NDArray[np.integer], counts: NDArray[np.integer]) -> Indices:
    """`arange(start, start + count)` for each pair, end to end."""
    offsets = offsets_of(counts)
    indices = np.repeat(starts - offsets[:-1], counts)
    indices += np.arange(offsets[-1])
    return indices


def clip_runs(runs: Runs, box: Box) -> tuple[Runs, Indices]:
    """The parts of runs that lie in a box, and the index of the run that each came from."""
    (z0, y0, x0), (z1, y1, x1) = box
    z, y, x, length = runs.T
    inside = np.flatnonzero(
        (x < x1) & (x + length > x0) & (y >= y0) & (y < y1) & (z >= z0) & (z < z1)
    )
    clipped = runs[inside]
    end = np.minimum(clipped[:, X] + clipped[:, LENGTH], x1)
    np.maximum(clipped[:, X], x0, out=clipped[:, X])
    clipped[:, LENGTH] = end - clipped[:, X]
    return clipped, inside


@kernel
def paint_runs(
    runs: Runs, labels: NDArray[np.int32], z0: int, y0: int, x0: int, mask: NDArray[np.int32]
) -> None:
    """Write each run's label plus 1 into a mask that begins at z0, y0, x0 and holds them all."""
    for i in range(len(runs)):
        for x in range(runs[i, X] - x0, runs[i, X] - x0 + runs[i, LENGTH]):
            mask[runs[i, Z] - z0, runs[i, Y] - y0, x] = labels[i] + 1


class Sources(NamedTuple):
    """Source i is `runs[offsets[i]:offsets[i + 1]]`: at least one run, sorted by z, y and x."""

    runs: Runs
    offsets: Indices

    @staticmethod
    def empty() -> Sources:
        return Sources(no_runs(), np.zeros(1, np.int64))

    @staticmethod
    def concatenate(parts: Sequence[Sources]) -> Sources:
        parts = parts or [Sources.empty()]
        counts = np.concatenate([part.run_counts for part in parts])
        return Sources(np.concatenate([part.runs for part in parts]), offsets_of(counts))

    @property
    def size(self) -> int:
        """The number of sources."""
        return len(self.offsets) - 1

    @property
    def nbytes(self) -> int:
        return self.runs.nbytes + self.offsets.nbytes

    @property
    def run_counts(self) -> Indices:
        return np.diff(self.offsets)

    def labels(self) -> NDArray[np.int32]:
        """The index of the source that each run belongs to."""
        return np.repeat(np.arange(self.size, dtype=np.int32), self.run_counts)

    def voxel_counts(self) -> Indices:
        return np.add.reduceat(self.runs[:, LENGTH], self.offsets[:-1], dtype=np.int64)

    def bounds(self) -> tuple[NDArray[np.int32], NDArray[np.int32]]:
        """Each source's box: its first voxel and one past its last, both (n, 3) as z, y, x."""
        first, last = self.offsets[:-1], self.offsets[1:] - 1
        z, y, x, length = self.runs.T
        start = z[first], np.minimum.reduceat(y, first), np.minimum.reduceat(x, first)
        ends = np.maximum.reduceat(x + length, first)
        stop = z[last] + 1, np.maximum.reduceat(y, first) + 1, ends
        return np.stack(start, axis=1), np.stack(stop, axis=1)

    def paint(self, box: Box) -> NDArray[np.int32]:
        """The box as an array that holds each source's index plus 1, and 0 elsewhere."""
        runs, kept = clip_runs(self.runs, box)
        mask = np.zeros(box.shape, np.int32)
        paint_runs(runs, self.labels()[kept], *box.start, mask)
        return mask

    def select(self, which: NDArray[np.integer] | NDArray[np.bool_]) -> Sources:
        """The sources picked by a boolean array, or by indices and in their order."""
        counts = self.run_counts[which]
        runs = np.take(self.runs, ranges(self.offsets[:-1][which], counts), axis=0)
        return Sources(runs, offsets_of(counts))
