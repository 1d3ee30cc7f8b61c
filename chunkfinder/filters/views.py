"""Lazy Volumes that the filters share."""

from __future__ import annotations

from abc import abstractmethod

import numpy as np

from chunkfinder.cube.volume import Derived, Volume, Voxels, voxel_bytes
from chunkfinder.engine.blocks import Axes, Box, Shape


class Difference(Derived):
    """One Volume less another, blank where either is."""

    def __init__(self, source: Volume, other: Volume) -> None:
        super().__init__(source, "difference", other.key)
        self.other = other
        self.whole = _either(source.whole, other.whole)

    def read(self, box: Box) -> Voxels:
        values = self.source.read(box)
        with np.errstate(over="ignore"):
            values -= self.other.read(box)
        return blank_infinities(values)

    def need(self, block: Shape) -> int:
        return max(self.source.need(block), voxel_bytes(block) + self.other.need(block))


class Spanning(Derived):
    """Base of a Volume whose every voxel depends on the whole of some axes."""

    def __init__(self, source: Volume, axes: Axes, *parameters: object) -> None:
        super().__init__(source, *parameters, axes)
        self.axes = axes
        self.whole = _either(source.whole, axes)

    @abstractmethod
    def compute(self, box: Box) -> Voxels:
        """The voxels of a box that spans the axes."""

    @abstractmethod
    def workspace(self, block: Shape) -> int:
        """The bytes that `compute` holds beside the block that it has read."""

    def read(self, box: Box) -> Voxels:
        wide = box.spanning(self.axes, self.shape)
        values = self.compute(wide)
        return values if wide == box else values[box.slices_in(wide)].copy()

    def need(self, block: Shape) -> int:
        wide = Box.of(block).spanning(self.axes, self.shape).shape
        beside = max(self.workspace(wide), 0 if wide == block else voxel_bytes(block))
        return max(self.source.need(wide), voxel_bytes(wide) + beside)


def blank_infinities(values: Voxels) -> Voxels:
    """Blank, in place, whatever has overflowed."""
    values[np.isinf(values)] = np.nan
    return values


def _either(first: Axes, second: Axes) -> Axes:
    return first[0] or second[0], first[1] or second[1], first[2] or second[2]
