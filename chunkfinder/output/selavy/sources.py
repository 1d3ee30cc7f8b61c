"""Reading the cube one source at a time, in pieces of a fixed size.

The pieces start from the source's own box and not from the blocks, so no sum depends on those.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from chunkfinder.detect.run_index import READ_BYTES, RunIndex
from chunkfinder.engine.blocks import Box, Grid, Shape, triple
from chunkfinder.engine.jit import kernel
from chunkfinder.engine.plan.budget import Budget, Stage
from chunkfinder.output.findings import Findings
from chunkfinder.output.images.projection import BYTES_PER_PIXEL
from chunkfinder.statistics.quantiles import MADFM_PER_SIGMA
from chunkfinder.statistics.selection import median
from chunkfinder.volumes.volume import Volume, Voxels, voxel_bytes

Rows = NDArray[np.void]
Reals = NDArray[np.float64]
Pixels = NDArray[np.bool_]

PIECE: Shape = (64, 128, 128)
_BATCH, _MOST_TASKS = 8, 4096
_BYTES_PER_CHANNEL = 4096  # spectra, and the beam or a fit's derivatives at each channel


class Source(NamedTuple):
    """Where a source is, in the pixels of the cube that is read."""

    id: int
    box: Box
    centre: Shape  # the voxel of the catalogue's position
    peak: Shape
    name: str


def source_batches(findings: Findings, origin: Shape) -> list[Rows]:
    """Share the sources among tasks. `origin` is that of the searched region in the cube read."""
    columns, shift = findings.measured.columns, np.subtract(origin, findings.cube.origin)
    start, stop = findings.measured.sources.bounds()
    places = [(name, "i4", 3) for name in ("start", "stop", "centre", "peak")]
    rows = np.empty(len(start), [("id", "i4"), *places, ("name", columns["name"].dtype)])
    rows["id"], rows["name"] = columns["id"], columns["name"]
    rows["start"], rows["stop"] = start + origin, stop + origin
    centres = np.floor(np.column_stack([columns[axis] for axis in "zyx"]) + 0.5) + shift
    rows["centre"] = np.clip(centres, rows["start"], rows["stop"] - 1)
    rows["peak"] = np.column_stack([columns[f"{axis}_peak"] for axis in "zyx"]) + shift
    return np.array_split(rows, min(-(-len(rows) // _BATCH), _MOST_TASKS)) if len(rows) else []


def sources_in(rows: Rows) -> Iterator[Source]:
    for number, start, stop, centre, peak, name in rows.tolist():
        yield Source(number, Box(triple(start), triple(stop)), triple(centre), triple(peak), name)


@dataclass(frozen=True)
class SourceReader:
    """A cube, with the sources that were found in the region of it that starts at `origin`."""

    volume: Volume
    index: RunIndex
    origin: Shape = (0, 0, 0)

    def stage(self, name: str, budget: Budget, noise_reach: int = 0, held: int = 0) -> Stage:
        """Return the stage of tasks that read sources, and noise within so many pixels."""
        shape = self.volume.shape
        piece = triple(map(min, PIECE, shape))
        mask_and_copies = (
            READ_BYTES + 6 * voxel_bytes(piece) + BYTES_PER_PIXEL * piece[1] * piece[2]
        )
        slab = self._slab(noise_reach)
        reading = max(
            self.volume.need(piece) + mask_and_copies, self.volume.need(slab) + voxel_bytes(slab)
        )
        need = reading + _BYTES_PER_CHANNEL * shape[0]
        return budget.stage(name, (1, 1, 1), lambda _: need, held=held, passes=0)

    def mask(self, source: Source, box: Box) -> Pixels:
        inside = box.shifted(triple(-n for n in self.origin))
        return np.asarray(self.index.paint(inside) == source.id)

    def footprint(self, source: Source, tile: Box) -> Pixels:
        """Return which sky pixels of a tile the source covers in any channel."""
        covered = np.zeros(tile.shape[1:], bool)
        for box in Grid(in_channels(tile, source.box.start[0], source.box.stop[0]), PIECE):
            covered |= self.mask(source, box).any(axis=0)
        return covered

    def spectrum(self, box: Box, source: Source | None = None) -> Reals:
        """Return the sum in each channel of a box, or of a source's sky pixels in it.

        It is NaN where those are all blank.
        """
        sums, counts = np.zeros((2, box.shape[0]))
        for tile in sky_tiles(box):
            pixels = self.footprint(source, tile) if source else np.ones(tile.shape[1:], bool)
            for piece in Grid(tile, PIECE) if pixels.any() else ():
                values, channels = self.volume.read(piece)[:, pixels], piece.slices_in(box)[0]
                sums[channels] += np.nansum(values, axis=1, dtype=np.float64)
                counts[channels] += (~np.isnan(values)).sum(axis=1)
        return np.where(counts > 0, sums, np.nan)

    def noise(self, centre: Shape, reach: int, first: int, stop: int) -> Reals:
        """Return the robust spread within `reach` pixels of a place, in each of some channels."""
        spreads = np.empty(stop - first)
        box = in_channels(around(centre, reach, self.volume.shape), first, stop)
        for slab in Grid(box, self._slab(reach)):
            planes = self.volume.read(slab).reshape(slab.shape[0], -1)
            _deviations(planes, spreads[slab.slices_in(box)[0]])
        return spreads / MADFM_PER_SIGMA

    def _slab(self, reach: int) -> Shape:
        nz, ny, nx = self.volume.shape
        rows, columns = min(2 * reach + 1, ny), min(2 * reach + 1, nx)
        return min(max(int(np.prod(PIECE)) // (rows * columns), 1), nz), rows, columns


def sky_tiles(box: Box) -> Grid:
    return Grid(box, (box.shape[0], *PIECE[1:]))


def in_channels(box: Box, first: int, stop: int) -> Box:
    return Box((first, *box.start[1:]), (stop, *box.stop[1:]))


def around(centre: Shape, reach: int, shape: Shape) -> Box:
    """The sky pixels within `reach` of a voxel, as far as the cube goes."""
    return Box.of((1, 1, 1)).shifted((0, *centre[1:])).padded((0, reach, reach), shape)


@kernel
def _deviations(rows: Voxels, found: Reals) -> None:
    """Find the MADFM of each row, which is altered."""
    for n in range(len(rows)):
        count = np.int64(0)
        for i in range(rows.shape[1]):
            count += rows[n, i] == rows[n, i]
        found[n] = np.nan
        if count:
            middle = np.float32(median(rows[n], count))
            for i in range(rows.shape[1]):
                rows[n, i] = abs(rows[n, i] - middle)
            found[n] = median(rows[n], count)
