"""Which detections are which galaxies, by the voxels that they share."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from chunkfinder.cube.beam import FWHM_PER_SIGMA
from chunkfinder.detect.scans import LENGTH, Indices, Runs, Sources, offsets_of, ranges
from chunkfinder.engine.blocks import Shape
from chunkfinder.simulate.galaxies import Galaxies, Values

BYTES_PER_RUN = 96  # of the first set given to `overlaps`, the runs themselves included
_PIECE = 1 << 16  # runs or rows handled at a time
WORKSPACE = 256 * _PIECE


class Overlaps(NamedTuple):
    """Each pair of sources that share voxels, in order of `first` and then `second`."""

    first: Indices
    second: Indices
    voxels: Indices

    def largest(self, count: int) -> Indices:
        """For each of `count` first sources, the second that holds most of it; -1 if none does."""
        order = np.lexsort((-self.voxels, self.first))
        found, rows = np.unique(self.first[order], return_index=True)
        best = np.full(count, -1, np.int64)
        best[found] = self.second[order[rows]]
        return best


def overlaps(first: Sources, second: Sources, shape: Shape) -> Overlaps:
    """Sort the runs of `first`, and look up those of `second` among them, a piece at a time."""
    starts = _places(first.runs, shape)
    order = np.argsort(starts)
    starts, labels = starts[order], first.labels()[order]
    ends = starts + first.runs[order, LENGTH]
    furthest = np.maximum.accumulate(ends)  # sorted, even where two of these sources overlap
    pieces = [(np.empty(0, np.int64), np.empty(0, np.int64))]
    for begin in range(0, len(second.runs), _PIECE):
        runs = second.runs[begin : begin + _PIECE]
        low = _places(runs, shape)
        high = low + runs[:, LENGTH]
        since = np.searchsorted(furthest, low, side="right")
        counts = np.searchsorted(starts, high) - since
        a, b = ranges(since, counts), np.repeat(np.arange(len(runs)), counts)
        shared = np.minimum(ends[a], high[b]) - np.maximum(starts[a], low[b])
        owners = np.searchsorted(second.offsets, begin + b, side="right") - 1
        pairs = labels[a].astype(np.int64) * second.size + owners
        pieces.append(_totals(pairs[shared > 0], shared[shared > 0]))
    pairs, voxels = _totals(*map(np.concatenate, zip(*pieces, strict=True)))
    return Overlaps(*np.divmod(pairs, max(second.size, 1)), voxels)


def _places(runs: Runs, shape: Shape) -> Indices:
    return np.asarray(np.ravel_multi_index(tuple(runs[:, :LENGTH].T), shape), np.int64)


def _totals(keys: Indices, amounts: Indices) -> tuple[Indices, Indices]:
    distinct, which = np.unique(keys, return_inverse=True)
    return distinct, np.bincount(which, amounts, len(distinct)).astype(np.int64)


def footprints(galaxies: Galaxies, share: float | Values, shape: Shape) -> Sources:
    """Each galaxy's voxels at or above this share of its peak, and always the one at its centre.

    The centres must lie in the cube.
    """
    bounds = galaxies.bounds()
    centres = np.rint([galaxies.z, galaxies.y]).T.astype(np.int64)
    start = np.minimum(bounds[:, :2], centres).clip(0)
    sides = np.minimum(np.maximum(bounds[:, 3:5], centres + 1), shape[:2]) - start
    limits = np.broadcast_to(-2 * np.log(share), len(galaxies))
    rows = offsets_of(sides.prod(axis=1))
    runs, counts = [Sources.empty().runs], np.zeros(len(galaxies), np.int64)
    for begin in range(0, rows[-1], _PIECE):
        row = np.arange(begin, min(begin + _PIECE, rows[-1]))
        owner = np.searchsorted(rows, row, side="right") - 1
        z, y = start[owner].T + np.divmod(row - rows[owner], sides[owner, 1])
        low, high = _chords(galaxies, owner, z, y, limits[owner])
        central = (z == centres[owner, 0]) & (y == centres[owner, 1])
        x = np.where(central, np.rint(galaxies.x[owner]), np.nan)
        low, high = np.fmin(low, x).clip(0), np.fmax(high, x).clip(None, shape[2] - 1)
        kept = low <= high
        runs.append(np.column_stack([z, y, low, high - low + 1])[kept].astype(np.int32))
        np.add.at(counts, owner[kept], 1)
    return Sources(np.concatenate(runs), offsets_of(counts))


def _chords(
    g: Galaxies, which: Indices, z: Indices, y: Indices, limit: Values
) -> tuple[Values, Values]:
    """The first and last x of each row within a squared distance in sigma; NaN if there is none."""
    angle = np.radians(g.angle[which])
    sine, cosine = np.sin(angle), np.cos(angle)
    major, minor = (w[which] / FWHM_PER_SIGMA for w in (g.channel_major, g.minor))
    dy, shift = y - g.y[which], g.drift[which] * (z - g.z[which])
    # Along a row, each of the two coordinates of the channel's ellipse is offset + slope * dx.
    offsets = np.array([(dy * cosine - shift) / major, dy * sine / minor])
    slopes = np.array([-sine / major, cosine / minor])
    limit = limit + 2 * g.log_line(which, z)
    a, b, c = (slopes**2).sum(0), (slopes * offsets).sum(0), (offsets**2).sum(0) - limit
    with np.errstate(invalid="ignore"):
        half = np.sqrt(b * b - a * c) / a
    middle = g.x[which] - b / a
    low, high = np.ceil(middle - half), np.floor(middle + half)
    return np.where(low <= high, low, math.nan), np.where(low <= high, high, math.nan)


def among(indices: Indices, count: int) -> NDArray[np.bool_]:
    """Which of `count` sources these indices name."""
    return np.bincount(indices, minlength=count) > 0
