"""Voxels for the kernels: frames, which are boxes of the cube, end to end in one flat array.

A `Pack` holds the surroundings of many sources. It is read once for all of a task's reductions, and
each of those is then one call of a kernel, which leaves the interpreter to other threads.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from chunkfinder.detect.run_index import BAND, RunIndex
from chunkfinder.detect.scans import LENGTH, Indices, Runs, X, Y, Z, offsets_of
from chunkfinder.engine.blocks import Box, Shape, triple
from chunkfinder.engine.jit import inner, kernel
from chunkfinder.store.rows import memcpy
from chunkfinder.volumes.sweep import Corners, Pieces, cell_shape, sweep
from chunkfinder.volumes.volume import Volume, Voxels

Labels = NDArray[np.int32]

# A record for each box in a frame: its row in `Cutouts`, its value in the painted mask, its sign,
# the part of it that the frame holds (in the frame's own pixels), and the shift that turns those
# pixels into positions from the source's anchor. Then the frame: its first voxel in the cube, its
# shape, and where it starts in the flat arrays.
Parts = NDArray[Any]
_FIELDS = (
    "row", "label", "sign", "z0", "y0", "x0", "z1", "y1", "x1", "dz", "dy", "dx",
    "channel", "bottom", "left", "nz", "ny", "nx", "offset",
)  # fmt: skip
PART = np.dtype([(name, np.int64) for name in _FIELDS], align=True)


class Single:
    """One frame, for sources that are too large or too crowded for a pack."""

    def __init__(self, box: Box, index: RunIndex) -> None:
        self._box, self._index = box, index

    def read(self, volume: Volume, parts: Parts) -> Voxels:
        """Return the frame's voxels."""
        return volume.read(self._box).reshape(-1)

    def paint(self) -> Labels:
        """Return the frame with each source's index plus 1, and 0 elsewhere."""
        return self._index.paint(self._box).reshape(-1)


class Pack:
    """A frame of voxels around each of some sources, or one frame around them all.

    The voxels of the volumes in `held` are kept once they are read, and so is the mask.
    """

    def __init__(
        self, start: Corners, stop: Corners, index: RunIndex, block: Shape, held: tuple[Volume, ...]
    ) -> None:
        self.bounds = Box(triple(start.min(axis=0)), triple(stop.max(axis=0)))
        self.frame_of = np.arange(len(start))  # for each source
        if self.bounds.size <= (stop - start).prod(axis=1).sum():
            self.frame_of[:] = 0
            start, stop = np.array([self.bounds.start]), np.array([self.bounds.stop])
        self.start, self.stop = start, stop
        self.offsets = offsets_of((stop - start).prod(axis=1))
        self._index, self._block = index, block
        self._values: dict[Volume, Voxels | None] = dict.fromkeys(held)
        self._mask: Labels | None = None

    def read(self, volume: Volume, parts: Parts) -> Voxels:
        """Return the frames' voxels. Unless the volume is held, only those of the parts are set."""
        if volume not in self._values:
            frames = np.searchsorted(self.offsets, parts["offset"])
            start, stop = (np.column_stack([parts[a + end] for a in "zyx"]) for end in "01")
            return self._read(volume, frames, start + self.start[frames], stop + self.start[frames])
        if (values := self._values[volume]) is None:
            values = self._read(volume, np.arange(len(self.start)), self.start, self.stop)
            self._values[volume] = values
        return values

    def paint(self) -> Labels:
        """Return the frames with each source's index plus 1, and 0 elsewhere."""
        if self._mask is None:
            self._mask = np.zeros(self.offsets[-1], np.int32)
            frames, channels = (self.start, self.stop, self.offsets), self._index.shape[0]
            for runs, labels in self._index.pieces(self.bounds):
                _paint(runs, labels, channels, *frames, self._mask)
        return self._mask

    def _read(self, volume: Volume, frames: Indices, start: Corners, stop: Corners) -> Voxels:
        values = np.empty(self.offsets[-1], np.float32)
        places = self.start[frames], self.stop[frames], self.offsets[frames]
        for box, pieces in sweep(volume, start, stop, cell_shape(volume, self._block)):
            _copy(volume.read(box), *box.start, pieces, *places, values)
        return values


@inner
def frame(flat: NDArray[Any], part: Any) -> NDArray[Any]:
    """Return the box of a flat array that holds one of some `Parts`, as z, y, x."""
    size = part.nz * part.ny * part.nx
    return flat[part.offset : part.offset + size].reshape(part.nz, part.ny, part.nx)


@kernel
def _copy(
    values: Voxels,
    z0: int,
    y0: int,
    x0: int,
    pieces: Pieces,
    start: Corners,
    stop: Corners,
    offsets: Indices,
    out: Voxels,
) -> None:
    """Copy pieces of a read that begins at z0, y0, x0 to their frames."""
    source, target = np.int64(values.ctypes.data), np.int64(out.ctypes.data)
    for k in range(len(pieces)):
        i, left, size = pieces[k, 0], pieces[k, 3], 4 * (pieces[k, 6] - pieces[k, 3])
        rows, columns = stop[i, 1] - start[i, 1], stop[i, 2] - start[i, 2]
        for z in range(pieces[k, 1], pieces[k, 4]):
            for y in range(pieces[k, 2], pieces[k, 5]):
                read = ((z - z0) * values.shape[1] + y - y0) * values.shape[2] + left - x0
                place = ((z - start[i, 0]) * rows + y - start[i, 1]) * columns + left - start[i, 2]
                memcpy(target + 4 * (offsets[i] + place), source + 4 * read, size)


@inner
def _first_run(runs: Runs, channels: int, band: int, z: int) -> int:
    """The first run at or after a band's channel, in the order of a `RunIndex`."""
    low, high = 0, len(runs)
    while low < high:
        middle = (low + high) // 2
        if runs[middle, Y] // BAND * channels + runs[middle, Z] < band * channels + z:
            low = middle + 1
        else:
            high = middle
    return low


@kernel
def _paint(
    runs: Runs,
    labels: Labels,
    channels: int,
    start: Corners,
    stop: Corners,
    offsets: Indices,
    mask: Labels,
) -> None:
    for i in range(len(start)):
        z0, y0, x0 = start[i, 0], start[i, 1], start[i, 2]
        z1, y1, x1 = stop[i, 0], stop[i, 1], stop[i, 2]
        for band in range(y0 // BAND, (y1 - 1) // BAND + 1):
            first, end = _first_run(runs, channels, band, z0), _first_run(runs, channels, band, z1)
            for n in range(first, end):
                if y0 <= runs[n, Y] < y1:
                    row = offsets[i] + ((runs[n, Z] - z0) * (y1 - y0) + runs[n, Y] - y0) * (x1 - x0)
                    for x in range(max(runs[n, X], x0), min(runs[n, X] + runs[n, LENGTH], x1)):
                        mask[row + x - x0] = labels[n] + 1
