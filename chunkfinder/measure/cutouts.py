"""What one task sees: the boxes of some sources, held in a pack or read slab by slab.

Kernels visit each box in the order z, y, x and carry their sums from slab to slab, so a sum is
the same, bit for bit, however the slabs are cut and whichever sources share a task.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from chunkfinder.detect.run_index import RunIndex
from chunkfinder.detect.scans import Indices, Sources, offsets_of, ranges
from chunkfinder.engine.blocks import Box, Shape, triple, with_halo
from chunkfinder.measure.packs import PART, Pack, Single
from chunkfinder.measure.packs import Labels as Labels
from chunkfinder.measure.packs import Parts as Parts
from chunkfinder.volumes.volume import Volume, voxel_bytes

Reals = NDArray[np.float64]

# A source wider than this many pixels is summed tile by tile. The size is fixed because it
# decides the order of those sums.
TILE = 256
# A read costs about as much as this many voxels, whatever its size.
_READ_OVERHEAD = 1 << 16
_LEAST_ALLOWANCE = 1 << 18  # bytes


class Boxes(NamedTuple):
    """Bounding boxes of sources, or their parts in one tile. Positions are (n, 3), as z, y, x."""

    label: Labels  # the source's index
    sign: NDArray[np.int8]  # -1 for a source that is measured on the negated data
    anchor: Labels  # the first corner of the whole source, which its positions are measured from
    start: Labels
    stop: Labels

    @staticmethod
    def of(sources: Sources, negative: NDArray[np.bool_] | None = None) -> Boxes:
        sign = np.ones(sources.size, np.int8)
        if negative is not None:
            sign[negative] = -1
        start, stop = sources.bounds()
        return Boxes(np.arange(sources.size, dtype=np.int32), sign, start, start, stop)

    @property
    def size(self) -> int:
        return len(self.label)

    @property
    def extents(self) -> Indices:
        return (self.stop - self.start).astype(np.int64)

    @property
    def areas(self) -> Indices:
        return np.asarray(self.extents[:, 1:].prod(axis=1))

    def fit_a_tile(self) -> NDArray[np.bool_]:
        return np.asarray(self.extents[:, 1:].max(axis=1) <= TILE)

    def select(self, rows: Indices) -> Boxes:
        label, sign, anchor, start, stop = self
        return Boxes(label[rows], sign[rows], anchor[rows], start[rows], stop[rows])

    def tiled(self) -> tuple[Boxes, Indices]:
        """The parts of the boxes in each tile, tile by tile, and the row that each came from."""
        first = self.start[:, 1:] // TILE
        across = (self.stop[:, 1:] - 1) // TILE - first + 1
        counts = across.prod(axis=1)
        rows = np.repeat(np.arange(self.size), counts)
        number = ranges(np.zeros_like(counts), counts)
        tile = first[rows] + np.stack(np.divmod(number, across[rows, 1]), axis=1)
        order = np.lexsort((tile[:, 1], tile[:, 0]))
        parts, corner = self.select(rows[order]), tile[order] * TILE
        parts.start[:, 1:] = np.maximum(parts.start[:, 1:], corner)
        parts.stop[:, 1:] = np.minimum(parts.stop[:, 1:], corner + TILE)
        return parts, rows[order]


class Slab(NamedTuple):
    """One read, and the boxes that it serves."""

    box: Box
    parts: Parts


@dataclass(frozen=True)
class Layout:
    """How tasks read, and how much they may hold. None of it changes a result."""

    shape: Shape
    block: Shape  # boxes that start in the same block are read together
    halo: Shape

    @property
    def _section(self) -> tuple[int, int]:
        _, rows, columns = map(min, (n + TILE - 1 for n in self.block), self.shape)
        return rows, columns

    @property
    def depth(self) -> int:
        """The channels of a slab."""
        fitting = 2 * math.prod(self.block) // math.prod(self._section)
        return min(max(fitting, 4), self.block[0])

    @property
    def largest_read(self) -> Shape:
        return with_halo((self.depth, *self._section), self.halo, self.shape)

    @property
    def allowance(self) -> int:
        """The bytes of maps, spectra and sums that a task holds. Any one box fits in them."""
        widest = np.array([min(TILE, self.shape[1]) * min(TILE, self.shape[2])])
        least = int(held_bytes(widest, np.array([self.shape[0]]))[0])
        return max(voxel_bytes(self.block), least, _LEAST_ALLOWANCE)


def held_bytes(pixels: Indices | int, channels: Indices) -> Indices:
    """What measuring holds for each box, given the size of its map and of its spectrum."""
    sums_and_columns, map_per_pixel, spectra_per_channel = 1200, 12, 120
    return sums_and_columns + map_per_pixel * pixels + spectra_per_channel * channels


def batches(sizes: Indices, most: int, groups: Indices | None = None) -> Iterator[Indices]:
    """Cut rows into runs whose sizes sum to at most `most` (or of one row), within one group."""
    ends = offsets_of(sizes)
    first = 0
    while first < len(sizes):
        stop = int(np.searchsorted(ends, ends[first] + most, "right")) - 1
        if groups is not None:
            stop = min(stop, int(np.searchsorted(groups, groups[first], "right")))
        stop = max(stop, first + 1)
        yield np.arange(first, stop)
        first = stop


def cell_numbers(positions: Labels, cell: Shape, shape: Shape) -> Indices:
    """The number, in C order, of the cell of a regular grid that holds each position."""
    counts = [-(-n // size) for n, size in zip(shape, cell, strict=True)]
    return np.asarray(np.ravel_multi_index(tuple((positions // np.array(cell)).T), counts))


class Maps(NamedTuple):
    """Each box seen along z, row by row and end to end."""

    offsets: Indices
    sums: Reals  # the moment-0 map
    counts: Labels  # the source's voxels in each pixel


class Cutouts:
    """Boxes that one task measures."""

    def __init__(self, boxes: Boxes, index: RunIndex, layout: Layout) -> None:
        self.boxes, self.index, self.layout = boxes, index, layout
        # Left by one reduction for the next, when the same task takes both.
        self.maps: Maps | None = None
        self._held: tuple[Pack, Indices] | None = None  # with the frame of each box

    def hold(self, start: Indices, stop: Indices, volumes: tuple[Volume, ...]) -> None:
        """Keep these volumes' voxels, between corners that enclose each box, once they are read."""
        pack = Pack(start, stop, self.index, self.layout.block, volumes)
        self._held = pack, pack.frame_of

    def select(self, rows: Indices) -> Cutouts:
        chosen = Cutouts(self.boxes.select(rows), self.index, self.layout)
        chosen._held = self._held and (self._held[0], self._held[1][rows])
        return chosen

    def resized(self, start: Labels, stop: Labels) -> Cutouts:
        """The same sources in other boxes, with no halo."""
        boxes = self.boxes._replace(start=start, stop=stop)
        resized = Cutouts(boxes, self.index, replace(self.layout, halo=(0, 0, 0)))
        resized._held = self._held
        return resized

    def frames(self, channels: Indices | None = None) -> Iterator[tuple[Pack | Single, Parts]]:
        """What `slabs` gives, but all at once if that much is held."""
        if self._held:
            (pack, frames), (start, stop) = self._held, self._corners(channels)
            low, high, halo = pack.start[frames], pack.stop[frames], self.layout.halo
            if (low <= np.maximum(start - halo, 0)).all() and (
                high >= np.minimum(stop + halo, self.layout.shape)
            ).all():
                rows = np.arange(self.boxes.size)
                yield pack, self._parts(rows, start, stop, low, high, pack.offsets[frames])
                return
        for box, parts in self.slabs(channels):
            yield Single(box, self.index), parts

    def slabs(self, channels: Indices | None = None) -> Iterator[Slab]:
        """The reads that cover each box in rising z, with the halo.

        `channels` (n, 2) gives a first and a stop channel to use in place of each box's own.
        """
        start, stop = self._corners(channels)
        home = cell_numbers(self.boxes.start, self.layout.block, self.layout.shape)
        order = np.argsort(home, kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(home[order])) + 1):
            while len(rows):
                top = start[rows, 0].min() + self.layout.depth
                active = rows[start[rows, 0] < top]
                ends = stop[active]
                ends[:, 0] = np.minimum(ends[:, 0], top)
                yield from self._reads(active, start[active], ends)
                start[active, 0] = top
                rows = rows[start[rows, 0] < stop[rows, 0]]

    def own_channels(self, parts: Parts) -> Parts:
        """Parts cut to the channels of the boxes themselves. There may be none."""
        parts, rows, first = parts.copy(), parts["row"], parts["channel"]
        parts["z0"] = np.maximum(parts["z0"], self.boxes.start[rows, 0] - first)
        parts["z1"] = np.minimum(parts["z1"], self.boxes.stop[rows, 0] - first)
        return np.asarray(parts[parts["z0"] < parts["z1"]])

    def _corners(self, channels: Indices | None) -> tuple[Indices, Indices]:
        start, stop = self.boxes.start.astype(np.int64), self.boxes.stop.astype(np.int64)
        if channels is not None:
            start[:, 0], stop[:, 0] = channels.T
        return start, stop

    def _reads(self, rows: Indices, start: Indices, stop: Indices) -> Iterator[Slab]:
        together = int((stop.max(axis=0) - start.min(axis=0)).prod())
        apart = int((stop - start).prod(axis=1).sum()) + (len(rows) - 1) * _READ_OVERHEAD
        picks = [slice(None)] if together <= apart else [slice(i, i + 1) for i in range(len(rows))]
        for pick in picks:
            box = Box(triple(start[pick].min(axis=0)), triple(stop[pick].max(axis=0)))
            box = box.padded(self.layout.halo, self.layout.shape)
            low, high = np.array(box)
            yield Slab(box, self._parts(rows[pick], start[pick], stop[pick], low, high, 0))

    def _parts(
        self,
        rows: Indices,
        start: Indices,
        stop: Indices,
        low: Indices,
        high: Indices,
        offset: Indices | int,
    ) -> Parts:
        """The parts from `start` to `stop` of some boxes, in frames from `low` to `high`."""
        boxes, table = self.boxes, np.empty((len(rows), len(PART.descr)), np.int64)
        table[:, 0], table[:, 1], table[:, 2] = rows, boxes.label[rows] + 1, boxes.sign[rows]
        triples = start - low, stop - low, low - boxes.anchor[rows], low, high - low
        for n, values in enumerate(triples, 1):
            table[:, 3 * n : 3 * n + 3] = values
        table[:, -1] = offset
        return table.view(PART).ravel()
