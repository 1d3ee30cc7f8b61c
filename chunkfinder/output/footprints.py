"""Sources as they lie on the sky: the pixels that each covers, and the outlines of those."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from chunkfinder.detect.scans import LENGTH, Indices, Runs, Sources, X, Y, offsets_of

PIECE = 1 << 16  # runs handled at a time
WORKSPACE = 320 * PIECE  # bytes, to flatten and trace one piece


class Outlines(NamedTuple):
    """Polygon i has the corners `offsets[i]:offsets[i + 1]`, and belongs to `labels[i]`.

    Pixel centres are whole numbers, so corners lie on halves. Holes run clockwise.
    """

    x: NDArray[np.float64]
    y: NDArray[np.float64]
    offsets: Indices
    labels: Indices
    holes: NDArray[np.bool_]


def source_range(sources: Sources, start: int, stop: int) -> Sources:
    """Consecutive sources, without a copy of their runs."""
    offsets = sources.offsets[start : stop + 1]
    return Sources(sources.runs[offsets[0] : offsets[-1]], offsets - offsets[0])


def source_slices(sources: Sources) -> Iterator[tuple[int, Sources]]:
    """Consecutive sources of about PIECE runs in all, each time with the index of the first."""
    start = 0
    while start < sources.size:
        end = np.searchsorted(sources.offsets, sources.offsets[start] + PIECE, side="right") - 1
        stop = max(int(end), start + 1)
        yield start, source_range(sources, start, stop)
        start = stop


def labelled_pieces(sources: Sources) -> Iterator[tuple[Runs, Indices]]:
    """PIECE runs at a time, with the index of each one's source."""
    for start in range(0, len(sources.runs), PIECE):
        runs = sources.runs[start : start + PIECE]
        places = np.arange(start, start + len(runs))
        yield runs, np.searchsorted(sources.offsets, places, side="right") - 1


def footprints(sources: Sources, binning: int = 1) -> Sources:
    """Each source flattened on to z = 0, in cells of `binning` by `binning` pixels."""
    parts = []
    for _, some in source_slices(sources):
        rows = np.empty((0, 4), np.int64)
        for runs, labels in labelled_pieces(some):
            stop = -(-(runs[:, X] + runs[:, LENGTH]) // binning)
            new = np.column_stack([labels, runs[:, Y] // binning, runs[:, X] // binning, stop])
            rows = _unite(np.concatenate([rows, new]))
        labels, y, start, stop = rows.T
        flat = np.column_stack([np.zeros_like(y), y, start, stop - start]).astype(np.int32)
        parts.append(Sources(flat, offsets_of(np.bincount(labels))))
    return Sources.concatenate(parts)


def trace(flat: Sources, binning: int = 1) -> Outlines:
    """The polygons, in pixels, around footprints. Cells that touch at a corner share one."""
    x, y, labels, following = _link_edges(flat)
    first, steps_left = _follow(following)
    order = np.lexsort((-steps_left, first))
    x, y, labels, first = x[order], y[order], labels[order], first[order]
    offsets = np.append(np.flatnonzero(np.diff(first, prepend=-1)), len(first))

    after = np.arange(1, len(x) + 1)
    after[offsets[1:] - 1] = offsets[:-1]
    before = np.empty_like(after)
    before[after] = np.arange(len(x))
    # Edges alternate between along y and along x; one of the latter with no length is no corner.
    corner = ((x != x[after]) | (y != y[after])) & ((x != x[before]) | (y != y[before]))
    area = np.add.reduceat(x * (y[after] - y), offsets[:-1])
    counts = np.add.reduceat(corner, offsets[:-1], dtype=np.int64)
    across, up = x[corner] * binning - 0.5, y[corner] * binning - 0.5
    return Outlines(across, up, offsets_of(counts), labels[offsets[:-1]], area < 0)


def _unite(rows: Indices) -> Indices:
    """Sort rows of label, y, start and stop, and join those that overlap or abut."""
    line = rows[:, 0] * (rows[:, 1].max() + 1) + rows[:, 1]
    base = line * (rows[:, 3].max() + 1)
    order = np.argsort(base + rows[:, 2])
    rows, base = rows[order], base[order]
    reach = np.maximum.accumulate(base + rows[:, 3])
    begins = np.flatnonzero(np.append(True, (base + rows[:, 2])[1:] > reach[:-1]))
    united = rows[begins]
    united[:, 3] = np.maximum.reduceat(rows[:, 3], begins)
    return united


def _link_edges(flat: Sources) -> tuple[Indices, Indices, Indices, Indices]:
    """The four corners of every run (x, y, label), and which follows each around its outline.

    Going anticlockwise, a run's left side leads down and its right side up. On any line between
    two rows, corners taken in order of x pair off into the edges along x.
    """
    _, row, start, length = flat.runs.astype(np.int64).T
    x = np.column_stack([start, start, start + length, start + length]).ravel()
    y = np.column_stack([row + 1, row, row, row + 1]).ravel()
    labels = np.repeat(flat.labels().astype(np.int64), 4)
    place = np.arange(len(x))
    line = labels * (y.max() + 1) + y
    one, other = np.argsort((line * (x.max() + 1) + x) * 4 + place % 4).reshape(-1, 2).T
    arrives = one % 2 == 1
    following = place + 1
    following[np.where(arrives, one, other)] = np.where(arrives, other, one)
    return x, y, labels, following


def _follow(following: Indices) -> tuple[Indices, Indices]:
    """For each member of a permutation: its cycle's least member, and the steps to reach it."""
    least, steps = np.arange(len(following)), np.zeros(len(following), np.int64)
    jump, stride = following, 1
    while (lower := least[jump] < least).any():
        steps = np.where(lower, steps[jump] + stride, steps)
        least = np.minimum(least, least[jump])
        jump, stride = jump[jump], 2 * stride
    return least, steps
