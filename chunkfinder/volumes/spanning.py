"""Volumes that are computed from whole spectra, whole planes or the whole cube."""

from __future__ import annotations

from abc import abstractmethod

from chunkfinder.engine.blocks import Axes, Box, Shape, either
from chunkfinder.engine.plan.footprint import Footprint
from chunkfinder.volumes.volume import Derived, Volume, Voxels, voxel_bytes


class Spanning(Derived):
    """Base of a Volume whose every voxel depends on the whole of some axes."""

    def __init__(self, source: Volume, axes: Axes, *others: Volume | None) -> None:
        super().__init__(source, *others)
        self.axes = axes
        self.whole = either(source.whole, axes)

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

    def footprint(self, boxes: Footprint) -> Footprint:
        return super().footprint(boxes.spanning(self.axes, self.shape))

    def need(self, block: Shape) -> int:
        wide = Box.of(block).spanning(self.axes, self.shape).shape
        beside = max(self.workspace(wide), 0 if wide == block else voxel_bytes(block))
        return max(self.source.need(wide), voxel_bytes(wide) + beside)
