"""Reads many small boxes of a Volume, with one read for those that lie close together.

A read brings in more than its box: the rest of a file's short rows, or of a store's chunks. So the
cube is cut into cells, and a cell is read once wherever that costs less than a read for each box.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from chunkfinder.engine.blocks import Box, Shape, triple
from chunkfinder.volumes.volume import Derived, Volume, Voxels, voxel_bytes

Corners = NDArray[np.int64]  # (n, 3), as z, y, x
Pieces = NDArray[np.int64]
"""A row for each part of a box in one read: the box's number, then the part's start and stop."""

_FEWEST_VOXELS, _MOST_VOXELS = 1 << 14, 1 << 20  # of a cell; a larger one leaves the cache
_ASPECT = 1, 2, 32  # of a cell, as long rows are quick to read
_LARGEST_GRAIN = 4, 16, 1024  # a store's chunk along z and y, and a page of a file along x
_READ_OVERHEAD = 1 << 17  # a read costs about as much as this many voxels, whatever its size
_COMPUTING = 4  # a voxel that is computed costs as much as this many that are read


class Read(NamedTuple):
    """A box to read, and the parts of the wanted boxes that it serves."""

    box: Box
    pieces: Pieces


def cell_shape(volume: Volume, block: Shape) -> Shape:
    """Return the largest read of a sweep, for a stage with these blocks."""
    most = min(max(math.prod(block), _FEWEST_VOXELS), _MOST_VOXELS)
    cell = [1 << (n - 1).bit_length() for n in volume.shape]
    while math.prod(map(min, cell, volume.shape)) > most:
        if not (axes := [a for a in range(3) if cell[a] > 1 and not volume.whole[a]]):
            break
        cell[max(axes, key=lambda a: cell[a] / _ASPECT[a])] //= 2
    return triple(map(min, cell, volume.shape))


def long_rows(volume: Volume) -> int:
    """Return the least width of a block whose read brings in little of its neighbours' rows."""
    return grain(volume)[2]


def read_patches(volume: Volume, boxes: list[Box]) -> Iterator[Voxels]:
    """Yield the voxels of small boxes in turn. Neighbours in the same short rows share a read."""
    for _, in_rows in itertools.groupby(boxes, lambda box: box.slices[:2]):
        patches = list(in_rows)
        for group in [patches] if _shares_rows(volume) else [[patch] for patch in patches]:
            around = Box(group[0].start, group[-1].stop)
            values = volume.read(around)
            yield from (values[patch.slices_in(around)] for patch in group)


def patches_need(volume: Volume, patch: Shape) -> int:
    """Return the most bytes that `read_patches` holds: one read, beside the one before it."""
    read = (*patch[:2], volume.shape[2]) if _shares_rows(volume) else patch
    return volume.need(read) + voxel_bytes(read)


def _shares_rows(volume: Volume) -> bool:
    return long_rows(volume) == volume.shape[2] and not isinstance(volume, Derived)


def sweep(volume: Volume, start: Corners, stop: Corners, cell: Shape) -> Iterator[Read]:
    """Yield reads that serve each voxel of each box once, and each pixel in rising z.

    No read has more voxels than `cell`, or needs more memory. An empty box gets none.
    """
    pieces, cells, counts = _cut(start, stop, cell, volume.shape)
    if not len(pieces):
        return
    firsts = np.flatnonzero(np.diff(cells, prepend=-1))
    owner, low, high = pieces[:, 0], pieces[:, 1:4], pieces[:, 4:]
    around = np.maximum.reduceat(high, firsts) - np.minimum.reduceat(low, firsts)
    apart = _cost(volume, high - low) + _READ_OVERHEAD / counts[owner]
    is_shared = _cost(volume, around) + _READ_OVERHEAD <= np.add.reduceat(apart, firsts)
    shared = np.repeat(is_shared, np.diff(firsts, append=len(pieces)))

    # A small box that shares no read is not worth cutting.
    uncut = (counts > 1) & (np.bincount(owner, shared, len(start)) == 0)
    most, need = voxel_bytes(cell), volume.need(cell)
    for row in np.flatnonzero(uncut).tolist():
        box = Box(triple(start[row].tolist()), triple(stop[row].tolist()))
        uncut[row] = voxel_bytes(box.shape) <= most and volume.need(box.shape) <= need
        if uncut[row]:
            yield Read(box, np.array([[row, *box.start, *box.stop]]))

    begins = ~shared
    begins[firsts] = True
    pieces, firsts = pieces[~uncut[owner]], np.flatnonzero(begins[~uncut[owner]])
    lows = np.minimum.reduceat(pieces[:, 1:4], firsts).tolist()
    highs = np.maximum.reduceat(pieces[:, 4:], firsts).tolist()
    ends = [*firsts.tolist(), len(pieces)]
    for n, (first, last) in enumerate(zip(lows, highs, strict=True)):
        yield Read(Box(tuple(first), tuple(last)), pieces[ends[n] : ends[n + 1]])


def grain(volume: Volume) -> Shape:
    """Return the shape of the least that a read brings in."""
    axes = zip(volume.whole, volume.shape, volume.align, _LARGEST_GRAIN, strict=True)
    return triple(n if whole else min(n, align, most) for whole, n, align, most in axes)


def _cost(volume: Volume, extents: Corners) -> NDArray[np.int64]:
    """What reading boxes of these shapes costs, in voxels: those brought in, and those kept."""
    brought = np.minimum(extents + grain(volume) - 1, volume.shape).prod(axis=1)
    kept = extents.prod(axis=1) * (_COMPUTING if isinstance(volume, Derived) else 1)
    return np.asarray(brought + kept)


def _cut(
    start: Corners, stop: Corners, cell: Shape, shape: Shape
) -> tuple[Pieces, NDArray[np.int64], NDArray[np.int64]]:
    """The boxes' parts in each cell, cell by cell; the cell of each; and how many a box has."""
    first = start // cell
    across = np.where(stop > start, (stop - 1) // cell - first + 1, 0)
    counts = across.prod(axis=1)
    owner = np.repeat(np.arange(len(start)), counts)
    number, places = np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner], first[owner]
    for axis in (2, 1, 0):
        number, step = np.divmod(number, across[owner, axis])
        places[:, axis] += step
    cells = (places[:, 0] * shape[1] + places[:, 1]) * shape[2] + places[:, 2]
    order = np.argsort(cells, kind="stable")
    owner, corner = owner[order], places[order] * cell
    low, high = np.maximum(start[owner], corner), np.minimum(stop[owner], corner + cell)
    return np.column_stack([owner, low, high]), cells[order], counts
