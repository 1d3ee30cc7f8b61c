"""The few voxels above a floor, saved during the statistics so that the search reads no cube."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from chunkfinder.cube.volume import Voxels
from chunkfinder.engine import records
from chunkfinder.engine.blocks import Box, Grid

# One task saves at most this many voxels; the search reads a brighter part from the cube.
MOST_VOXELS = 1 << 19
SIEVE_BYTES = 64 * MOST_VOXELS


class Bright(NamedTuple):
    """Single voxels: their positions as rows of z, y and x, and their values."""

    positions: NDArray[np.int32]
    values: NDArray[np.float32]

    @staticmethod
    def above(floor: float, voxels: Voxels, box: Box, most: int) -> Bright | None:
        """The voxels of a block that exceed the floor, or None if there are more than `most`."""
        found = voxels > np.float32(floor)
        if np.count_nonzero(found) > most:
            return None
        flat = np.flatnonzero(found)
        positions = np.array(np.unravel_index(flat, voxels.shape), np.int32).T
        return Bright(positions + np.array(box.start, np.int32), voxels.reshape(-1)[flat])

    @staticmethod
    def concatenate(parts: list[Bright]) -> Bright:
        parts = [Bright(np.empty((0, 3), np.int32), np.empty(0, np.float32)), *parts]
        return Bright(*(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))

    def within(self, box: Box) -> Bright:
        inside = np.ones(len(self.values), bool)
        for axis, start, stop in zip(self.positions.T, *box, strict=True):
            inside &= (axis >= start) & (axis < stop)
        return Bright(self.positions[inside], self.values[inside])


@dataclass(frozen=True)
class Sieve:
    """A file for each block of a grid. It is only a cache: any of them may be missing."""

    folder: Path
    grid: Grid
    floor: float

    def save(self, box: Box, bright: Bright) -> None:
        records.save(self._file(box), bright)

    def read(self, box: Box) -> Bright | None:
        """The voxels above the floor in a box, or None if they were not all saved."""
        parts: list[Bright] = []
        for index in self.grid.indices(box):
            try:
                parts.append(
                    records.load(self._file(self.grid.block_at(index)), Bright).within(box)
                )
            except records.Damaged:
                return None
            if sum(len(part.values) for part in parts) > MOST_VOXELS:
                return None
        return Bright.concatenate(parts)

    def _file(self, box: Box) -> Path:
        return self.folder / records.fingerprint(box, self.floor)
