"""The few brightest voxels, saved while the noise is measured, to spare a read of the cube.

A threshold follows from the noise, which is not known until every block has been read. So each
block leaves the voxels beyond a cautious level in scratch, and is read again only if the threshold
turns out to lie below that level.
"""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from chunkfinder.engine.blocks import Box, Grid
from chunkfinder.engine.checkpoint import records
from chunkfinder.engine.jit import kernel
from chunkfinder.engine.vectors import LANES, less, load, lowest_bit, repeated
from chunkfinder.volumes.volume import Voxels

BYTES_PER_BRIGHT_VOXEL = 8  # in scratch: its index and its value
_GROUP = 64  # voxels that are tested at once


class BrightVoxels(NamedTuple):
    """Every voxel of a block beyond a level, by its index in the flattened block."""

    box: Box
    level: float
    indices: NDArray[np.uint32]
    values: Voxels

    @staticmethod
    def select(
        voxels: Voxels, box: Box, level: float, most: int, both_signs: bool = False
    ) -> BrightVoxels | None:
        """Return those above `level`, or below minus that too. None if there are over `most`."""
        flat, high = voxels.reshape(-1), np.float32(level)
        indices = np.empty(most + 2 * _GROUP, np.uint32)
        low = -high if both_signs else np.float32(-np.inf)
        if flat.size >> 32 or (count := _find_beyond(flat, low, high, indices)) < 0:
            return None
        return BrightVoxels(box, float(high), indices[:count].copy(), flat[indices[:count]])

    @staticmethod
    def join(blocks: list[BrightVoxels], box: Box) -> BrightVoxels:
        """Return those of the blocks that make up a box, as if it were one block."""
        if len(blocks) == 1 and blocks[0].box == box:
            return blocks[0]
        indices, values = [np.empty(0, np.uint32)], [np.empty(0, np.float32)]
        for block in blocks:
            z, y, x = (block.positions() - np.array(box.start, np.int32)).T
            indices.append(np.ravel_multi_index((z, y, x), box.shape).astype(np.uint32))
            values.append(block.values)
        level = max((block.level for block in blocks), default=-np.inf)
        return BrightVoxels(box, level, np.concatenate(indices), np.concatenate(values))

    def positions(self, which: NDArray[np.bool_] | slice = slice(None)) -> NDArray[np.int32]:
        """Return the rows of z, y and x in the cube of these voxels, or of some of them."""
        found = np.array(np.unravel_index(self.indices[which], self.box.shape), np.int32)
        return found.T + np.array(self.box.start, np.int32)


@dataclass(frozen=True)
class BrightVoxelCache:
    """A file for each box of a grid. It only saves time, so any file may be missing."""

    key: ClassVar[str] = ""

    folder: Path
    grid: Grid
    level: float  # no threshold below this can be served
    both_signs: bool = False  # the voxels below minus that level are there too

    def save(self, box: Box, blocks: list[BrightVoxels]) -> None:
        """Save the bright voxels of all the blocks in one box of the grid."""
        if not box.size >> 32:
            records.save(self._file(box), BrightVoxels.join(blocks, box), flushed=False)

    def read(self, box: Box, level: float, most: int) -> tuple[NDArray[np.int32], Voxels] | None:
        """Return the positions (rows of z, y, x) and values of a box's voxels beyond a level.

        Returns None if they were not all saved, or if there are more than `most`.
        """
        positions, values = [np.empty((0, 3), np.int32)], [np.empty(0, np.float32)]
        for index in self.grid.indices(box):
            try:
                saved = records.load(self._file(self.grid.block_at(index)), BrightVoxels)
            except records.Damaged:
                return None
            beyond = np.abs(saved.values) > np.float32(level)
            found = saved.positions(beyond)
            inside = lie_within(found, box)
            positions.append(found[inside])
            values.append(saved.values[beyond][inside])
            if saved.level > level or (most := most - len(values[-1])) < 0:
                return None
        return np.concatenate(positions), np.concatenate(values)

    def _file(self, box: Box) -> Path:
        return self.folder / box.label


def lie_within(positions: NDArray[np.int32], box: Box) -> NDArray[np.bool_]:
    """Return which rows of z, y and x are inside a box."""
    inside = np.ones(len(positions), bool)
    for axis, start, stop in zip(positions.T, *box, strict=True):
        inside &= (axis >= start) & (axis < stop)
    return inside


@kernel
def _find_beyond(
    values: Voxels, low: np.float32, high: np.float32, indices: NDArray[np.uint32]
) -> int:
    """List the values outside `low` to `high`, and count them; -1 if they do not fit."""
    count, lows, highs = 0, repeated(low), repeated(high)
    whole = values.size - values.size % _GROUP
    for start in range(0, whole, _GROUP):
        bits = 0
        for lane in range(0, _GROUP, LANES):
            vector = load(values, start + lane)
            bits |= (less(vector, lows) | less(highs, vector)) << lane
        if count + 2 * _GROUP > indices.size:
            return -1
        while bits:
            indices[np.uint64(count)] = start + lowest_bit(bits)
            count, bits = count + 1, bits & (bits - 1)
    for at in range(whole, values.size):
        indices[count] = at
        count += (values[at] > high) | (values[at] < low)
    return count
