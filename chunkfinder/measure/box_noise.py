"""The exact robust noise of the voxels in each source's box that belong to no source.

It is the median of |value|, scaled to a standard deviation. As in SoFiA, the first such voxel is
left out. Small boxes are sorted; in others the median's bits are found by three rounds of counts.
"""

from __future__ import annotations

from functools import partial

import numpy as np
from numpy.typing import NDArray

from chunkfinder.detect.scans import Indices
from chunkfinder.engine.jit import kernel
from chunkfinder.measure.cutouts import Boxes, Cutouts, Labels, Parts, Reals, batches
from chunkfinder.measure.packs import frame
from chunkfinder.measure.reducer import Partial, Reducer, Reduction
from chunkfinder.statistics.noise import MAD_TO_STD
from chunkfinder.volumes.volume import Volume

_MAGNITUDE, _INFINITY = 0x7FFFFFFF, 0x7F800000  # bits of a float32, which sort as |value| does
_BINS = 1 << 11
_ROUNDS = ((31, 20), (20, 10), (10, 0))  # each counts the bits below the first, down to the second


def box_noise(reducer: Reducer, measured: Volume, first_free: Reals) -> Reals:
    """`first_free` is the place of each box's first voxel outside all sources, or infinity.

    The noise is 0 for a box without such voxels, and NaN if none of them is usable.
    """
    boxes, allowance = reducer.boxes, reducer.layout.allowance
    sizes = 200 + 8 * boxes.extents.prod(axis=1)
    small = boxes.fit_a_tile() & (sizes <= allowance)
    some = np.isfinite(first_free)
    middle = np.zeros((boxes.size, 2))

    sorting = Reduction("noise", _start_sorting, partial(_sort, measured))
    rows = np.flatnonzero(some & small)
    for batch in batches(sizes[rows], allowance):
        middle[rows[batch]] = reducer.take(sorting, first_free[rows[batch]], rows[batch]).sums

    rows = np.flatnonzero(some & ~small)
    for batch in batches(np.full(len(rows), 64 * _BINS), allowance):
        middle[rows[batch]] = _by_counting(reducer, measured, rows[batch], first_free[rows[batch]])
    return np.asarray(MAD_TO_STD * middle.mean(axis=1))


def _central_ranks(counts: Indices) -> Indices:
    return np.stack([(counts - 1) // 2, counts // 2], axis=1)


def _values_of(bits: Indices, counts: Indices) -> Reals:
    values = bits.astype(np.uint32).view(np.float32)
    return np.where(counts[:, None] > 0, values, np.nan).astype(np.float64)


def _start_sorting(boxes: Boxes, first_free: Reals) -> Partial:
    return Partial.empty(boxes.size, sums=2)


def _sort(measured: Volume, cutouts: Cutouts, first_free: Reals, result: Partial) -> None:
    """The two central values. Only for whole sources: medians of parts do not combine."""
    _, rows, columns = cutouts.layout.shape
    keys = np.zeros(int(cutouts.boxes.extents.prod(axis=1).sum()), np.int64)
    used, skipped = 0, first_free.astype(np.int64)
    for frames, parts in cutouts.frames():
        bits, mask = frames.read(measured, parts).view(np.int32), frames.paint()
        used = _collect(parts, mask, bits, rows, columns, skipped, keys, used)
        del bits, mask
    keys[:used].sort()
    offsets = np.searchsorted(keys[:used], np.arange(cutouts.boxes.size + 1) << 32)
    counts = np.diff(offsets)
    central = keys.take(offsets[:-1, None] + _central_ranks(counts), mode="clip")
    result.sums[:] = _values_of(central & _MAGNITUDE, counts)


def _by_counting(reducer: Reducer, measured: Volume, rows: Indices, first_free: Reals) -> Reals:
    known = np.zeros((len(rows), 2), np.int64)
    counts, ranks = known[:, 0], known
    for number, (high, low) in enumerate(_ROUNDS):
        reduction = Reduction(
            f"noise {number + 1}", _start_counting, partial(_count, measured, high, low)
        )
        result = reducer.take(reduction, np.column_stack([first_free, known]), rows)
        histograms = result.sums.reshape(len(rows), 2, _BINS).astype(np.int64)
        if number == 0:
            counts = histograms[:, 0].sum(axis=1)
            ranks = _central_ranks(counts)
        passed = histograms.cumsum(axis=2) <= ranks[:, :, None]
        ranks = ranks - (histograms * passed).sum(axis=2)
        known = (known << (high - low)) + passed.sum(axis=2) * (counts[:, None] > 0)
    return _values_of(known, counts)


def _start_counting(boxes: Boxes, given: Reals) -> Partial:
    return Partial.empty(boxes.size, sums=2 * _BINS)


def _count(
    measured: Volume, high: int, low: int, cutouts: Cutouts, given: Reals, result: Partial
) -> None:
    _, rows, columns = cutouts.layout.shape
    wanted = given.astype(np.int64)
    for frames, parts in cutouts.frames():
        bits, mask = frames.read(measured, parts).view(np.int32), frames.paint()
        _count_bits(parts, mask, bits, rows, columns, wanted, high, low, result.sums)
        del bits, mask


@kernel
def _collect(
    parts: Parts,
    masks: Labels,
    words: NDArray[np.int32],
    rows: int,
    columns: int,
    skipped: Indices,
    keys: Indices,
    used: int,
) -> int:
    for k in range(len(parts)):
        p = parts[k]
        mask, bits = frame(masks, p), frame(words, p)
        for z in range(p.z0, p.z1):
            for y in range(p.y0, p.y1):
                skip = skipped[p.row] - ((z + p.dz) * rows + y + p.dy) * columns - p.dx
                for x in range(p.x0, p.x1):
                    size = bits[z, y, x] & _MAGNITUDE
                    if mask[z, y, x] == 0 and size < _INFINITY and x != skip:
                        keys[used] = (p.row << 32) + size
                        used += 1
    return used


@kernel
def _count_bits(
    parts: Parts,
    masks: Labels,
    words: NDArray[np.int32],
    rows: int,
    columns: int,
    wanted: Indices,
    high: int,
    low: int,
    counts: Reals,
) -> None:
    """`wanted` has the place to skip, then the leading bits of the two central values."""
    for k in range(len(parts)):
        p = parts[k]
        mask, bits = frame(masks, p), frame(words, p)
        i = p.row
        for z in range(p.z0, p.z1):
            for y in range(p.y0, p.y1):
                skip = wanted[i, 0] - ((z + p.dz) * rows + y + p.dy) * columns - p.dx
                for x in range(p.x0, p.x1):
                    size = bits[z, y, x] & _MAGNITUDE
                    if mask[z, y, x] == 0 and size < _INFINITY and x != skip:
                        for side in range(2):
                            if size >> high == wanted[i, 1 + side]:
                                digit = (size >> low) - (size >> high << (high - low))
                                counts[i, side * _BINS + digit] += 1
