"""Smaller views of a cube: the means of bins of voxels, or some of its channels."""

from __future__ import annotations

import numpy as np

from chunkfinder.engine.blocks import Box, Grid, Shape, reduced, triple
from chunkfinder.engine.jit import kernel
from chunkfinder.engine.plan.footprint import Footprint
from chunkfinder.volumes.volume import Derived, Volume, Voxels, voxel_bytes

_PIECE_VOXELS = 1 << 21  # read at a time, so that they are binned while still in the cache


class Binned(Derived):
    """The mean of the non-blank voxels in each bin. Bins start at the cube's first voxel."""

    def __init__(self, source: Volume, binning: Shape) -> None:
        super().__init__(source)
        self.binning, self.shape = binning, reduced(source.shape, binning)
        self.align = reduced(source.align, binning)

    def read(self, box: Box) -> Voxels:
        out = np.empty(box.shape, np.float32)
        for piece in Grid(box, self._piece(box.shape)):
            corners = (triple(np.multiply(corner, self.binning)) for corner in piece)
            voxels = self.source.read(Box(*corners).overlap(Box.of(self.source.shape)))
            means = np.empty(piece.shape, np.float32)
            _bin(voxels, *self.binning, np.empty((2, voxels.shape[2]), np.float32), means)
            out[piece.slices_in(box)] = means
            del voxels
        return out

    def need(self, block: Shape) -> int:
        piece = self._piece(block)
        unbinned = triple(np.minimum(np.multiply(piece, self.binning), self.source.shape))
        return voxel_bytes(block) + voxel_bytes(piece) + self.source.need(unbinned)

    def footprint(self, boxes: Footprint) -> Footprint:
        return boxes.unbinned(self.binning, self.source.shape)

    def _piece(self, block: Shape) -> Shape:
        plane = block[1] * block[2] * int(np.prod(self.binning))
        depth = block[0] if self.whole[0] else max(_PIECE_VOXELS // plane, self.align[0])
        return min(depth, block[0]), block[1], block[2]


class SomeChannels(Derived):
    """The chosen channels of a cube, one after another."""

    def __init__(self, source: Volume, channels: list[int]) -> None:
        super().__init__(source)
        self.channels, self.shape = channels, (len(channels), *source.shape[1:])
        self.align = (1, *source.align[1:])

    def read(self, box: Box) -> Voxels:
        (first, y0, x0), (stop, y1, x1) = box
        out = np.empty(box.shape, np.float32)
        for plane, z in zip(out, self.channels[first:stop], strict=True):
            plane[:] = self.source.read(Box((z, y0, x0), (z + 1, y1, x1)))[0]
        return out

    def need(self, block: Shape) -> int:
        return voxel_bytes(block) + self.source.need((1, *block[1:]))

    def footprint(self, boxes: Footprint) -> Footprint:
        return boxes._replace(z=[(z, z + 1) for a, b in boxes.z for z in self.channels[a:b]])


@kernel
def _bin(voxels: Voxels, along: int, up: int, across: int, rows: Voxels, out: Voxels) -> None:
    nz, ny, nx = voxels.shape
    sums, counts = rows[0], rows[1]
    for k in range(out.shape[0]):
        for j in range(out.shape[1]):
            for x in range(nx):
                sums[x], counts[x] = 0, 0
            for z in range(k * along, min((k + 1) * along, nz)):
                for y in range(j * up, min((j + 1) * up, ny)):
                    row = voxels[z, y]
                    for x in range(nx):
                        valid = row[x] == row[x]
                        sums[x] += row[x] if valid else np.float32(0)
                        counts[x] += np.float32(valid)
            for i in range(out.shape[2]):
                total = count = np.float32(0)
                for at in range(np.uint64(i * across), np.uint64(min((i + 1) * across, nx))):
                    total, count = total + sums[at], count + counts[at]
                mean = total / count
                out[k, j, i] = mean if abs(mean) < np.inf else np.float32(np.nan)
