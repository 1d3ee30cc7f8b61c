"""Lazy arithmetic on Volumes: voxel by voxel, and cropping."""

from __future__ import annotations

import numpy as np

from chunkfinder.engine.blocks import Box, Shape, either, triple
from chunkfinder.engine.plan.footprint import Footprint
from chunkfinder.volumes.counts import Counts
from chunkfinder.volumes.volume import Derived, Volume, Voxels, voxel_bytes


class Negated(Derived):
    """A Volume with its sign changed."""

    def read(self, box: Box) -> Voxels:
        values = self.source.read(box)
        return np.negative(values, out=values)


class Rescaled(Derived):
    """A Volume divided by another or, for `weights`, multiplied by the other's square root.

    Division by zero and negative weights give blanks.
    """

    def __init__(self, source: Volume, other: Volume, *, weights: bool = False) -> None:
        super().__init__(source, other)
        self.other, self.weights = other, weights

    def read(self, box: Box) -> Voxels:
        values = self.source.read(box)
        if not self.weights:
            self.other.divide(values, box)
            return values
        other = self.other.read(box)
        with np.errstate(all="ignore"):
            values *= np.sqrt(other, out=other)
        del other
        return blank_infinities(values)

    def need(self, block: Shape) -> int:
        other = self.other.need(block) if self.weights else self.other.need_to_divide(block)
        return max(self.source.need(block), voxel_bytes(block) + other)


class Difference(Derived):
    """One Volume less another, blank where either is."""

    def __init__(self, source: Volume, other: Volume) -> None:
        super().__init__(source, other)
        self.other = other
        self.whole = either(source.whole, other.whole)

    def read(self, box: Box) -> Voxels:
        values = self.source.read(box)
        with np.errstate(over="ignore"):
            values -= self.other.read(box)
        return blank_infinities(values)

    def need(self, block: Shape) -> int:
        return max(self.source.need(block), voxel_bytes(block) + self.other.need(block))


def blank_infinities(values: Voxels) -> Voxels:
    """Blank, in place, whatever has overflowed."""
    values[np.isinf(values)] = np.nan
    return values


class Cropped(Derived):
    """A box of a Volume."""

    def __init__(self, source: Volume, box: Box) -> None:
        super().__init__(source)
        self.shape, self.start = box.shape, box.start

    def read(self, box: Box) -> Voxels:
        return self.source.read(box.shifted(self.start))

    def footprint(self, boxes: Footprint) -> Footprint:
        return boxes.shifted(self.start, self.source.shape)


class Embedded(Derived):
    """A Volume put back at `box` in a blank cube of this shape."""

    def __init__(self, source: Volume, box: Box, shape: Shape) -> None:
        super().__init__(source)
        self.shape, self.box = shape, box

    def read(self, box: Box) -> Voxels:
        values = np.full(box.shape, np.nan, np.float32)
        inside = box.overlap(self.box)
        if inside.size:
            back = triple(-n for n in self.box.start)
            values[inside.slices_in(box)] = self.source.read(inside.shifted(back))
        return values

    def need(self, block: Shape) -> int:
        return voxel_bytes(block) + self.source.need(triple(map(min, block, self.source.shape)))

    def footprint(self, boxes: Footprint) -> Footprint:
        return boxes.shifted(triple(-n for n in self.box.start), self.source.shape)

    def counts(self) -> Counts | None:
        return self.source.counts()
