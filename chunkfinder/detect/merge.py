"""Merging within a block, and then across blocks.

A block is linked together with its halo. An object with no voxel in the halo is whole, so it is
settled there and then: dropped if it holds no seed or fails the limits. The others go on as
fragments, and are settled in the smallest group of blocks that holds all that they touch.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from chunkfinder.detect.link import Linker
from chunkfinder.detect.masks import MarkedRuns
from chunkfinder.detect.reject import Limits
from chunkfinder.detect.scans import LENGTH, Indices, Runs, Sources, X, Y, Z, clip_runs, offsets_of
from chunkfinder.engine.blocks import Box

# The peak memory of either merge, for each run that goes in.
BYTES_PER_RUN = 128


class Fragments(NamedTuple):
    """Parts of objects. `start` and `stop` bound each part and the voxels that it links to."""

    parts: Sources
    seeds: NDArray[np.bool_]  # for each run
    start: NDArray[np.int32]
    stop: NDArray[np.int32]

    @staticmethod
    def concatenate(pieces: Sequence[Fragments]) -> Fragments:
        parts, *arrays = zip(*pieces, strict=True)
        return Fragments(Sources.concatenate(parts), *map(np.concatenate, arrays))


class Merged(NamedTuple):
    """The sources that a region settles, and the fragments that may go on beyond it."""

    settled: Sources
    fragments: Fragments

    @property
    def run_count(self) -> int:
        return len(self.settled.runs) + len(self.fragments.seeds)


@dataclass(frozen=True)
class Merger:
    """Joins runs into sources, first in each block and then across regions of blocks."""

    linker: Linker
    limits: Limits | None

    def merge_block(self, marked: MarkedRuns, block: Box) -> Merged:
        """Merge the runs of a block and its halo."""
        runs, seeds = marked
        objects, order = _group(runs, self.linker.link(runs, seeds))
        start, stop = objects.bounds()
        own, kept = clip_runs(objects.runs, block)
        counts = np.bincount(objects.labels()[kept], minlength=objects.size)
        present = counts > 0
        parts = Sources(own, offsets_of(counts[present]))
        del objects
        return self._settle(
            Fragments(parts, seeds[order[kept]], start[present], stop[present]), block
        )

    def merge_fragments(self, fragments: Fragments, box: Box) -> Merged:
        """Merge the fragments of all the blocks in a box."""
        parts = fragments.parts
        order = np.argsort(self.linker.positions(parts.runs), kind="stable")
        runs, seeds = np.take(parts.runs, order, axis=0), fragments.seeds[order]
        place = np.empty_like(order)
        place[order] = np.arange(len(order))
        heads = place[parts.offsets[:-1]]
        del place
        roots = self.linker.link(runs, seeds, heads[parts.labels()[order]])
        objects, order = _group(runs, roots)
        # Gather the parts by object, to unite their bounds.
        by_object = np.argsort(roots[heads], kind="stable")
        first = np.flatnonzero(np.diff(roots[heads[by_object]], prepend=-1))
        start = np.minimum.reduceat(fragments.start[by_object], first, axis=0)
        stop = np.maximum.reduceat(fragments.stop[by_object], first, axis=0)
        del runs, roots
        return self._settle(Fragments(objects, seeds[order], start, stop), box)

    def _settle(self, objects: Fragments, box: Box) -> Merged:
        parts, seeds, start, stop = objects
        whole = np.logical_and.reduce((start >= box.start) & (stop <= box.stop), axis=1)
        seeded = np.logical_or.reduceat(seeds, parts.offsets[:-1])
        settled = join_runs(parts.select(whole & seeded))
        rest = ~whole
        return Merged(
            self.limits.apply(settled) if self.limits else settled,
            Fragments(
                parts.select(rest),
                seeds[np.repeat(rest, parts.run_counts)],
                start[rest],
                stop[rest],
            ),
        )


def _group(runs: Runs, roots: Indices) -> tuple[Sources, Indices]:
    """The objects, in the order of their first runs, and where each run came from."""
    order = np.argsort(roots, kind="stable")
    counts = np.bincount(roots)
    return Sources(np.take(runs, order, axis=0), offsets_of(counts[counts > 0])), order


def join_runs(sources: Sources) -> Sources:
    """Join the runs that blocks or levels cut, so that a source has just one form."""
    runs = sources.runs
    ends = runs[:, X] + runs[:, LENGTH]
    new = np.ones(len(runs), bool)
    new[1:] = (runs[1:, X] != ends[:-1]) | (runs[1:, Y] != runs[:-1, Y])
    new[1:] |= runs[1:, Z] != runs[:-1, Z]
    new[sources.offsets[:-1]] = True
    first = np.flatnonzero(new)
    joined = np.take(runs, first, axis=0)
    joined[:, LENGTH] = np.add.reduceat(runs[:, LENGTH], first)
    return Sources(joined, np.searchsorted(first, sources.offsets))
