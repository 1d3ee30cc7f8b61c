"""Volumes: lazy cubes of float32 voxels that any worker can read a box from."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from chunkfinder.engine.blocks import NO_AXES, Axes, Box, Shape
from chunkfinder.engine.checkpoint.keys import attributes_of, key_of
from chunkfinder.engine.jit import inner, kernel
from chunkfinder.engine.plan.footprint import Footprint

if TYPE_CHECKING:
    from chunkfinder.volumes.counts import Counts

Voxels = NDArray[np.float32]


def voxel_bytes(shape: Shape) -> int:
    return 4 * math.prod(shape)


@inner
def quotient(value: np.float32, divisor: np.float32) -> np.float32:
    """Return one voxel over another, or a blank if that is not finite."""
    result = value / divisor
    return np.float32(np.nan) if abs(result) == np.inf else result


@kernel
def _divide(values: Voxels, divisors: Voxels) -> None:
    for i in range(values.size):
        values[i] = quotient(values[i], divisors[i])


class Volume(ABC):
    """A lazy cube of float32, indexed z, y, x. Blanks are NaN, and there are no infinities.

    A Volume is small and picklable. A voxel's value does not depend on the box it is read in.

    Attributes
    ----------
    shape
        Channels, rows and columns.
    align
        Blocks that are multiples of this shape read fastest.
    whole
        A read computes the whole of these axes, whatever the box.
    reads
        0 if the voxels are computed or held in memory, and so cost no read of a disk.
    """

    shape: Shape
    align: Shape = (1, 1, 1)
    whole: Axes = NO_AXES
    reads = 1

    @cached_property
    def key(self) -> str:
        """What the values depend on: the class's code, and every attribute but those on reading."""
        reading = ("align", "whole", "reads", "_others")
        attributes = {n: a for n, a in attributes_of(self).items() if n not in reading}
        return key_of(type(self), attributes)

    @abstractmethod
    def read(self, box: Box) -> Voxels:
        """Return a box of the cube, as a new C-ordered array that the caller owns."""

    def need(self, block: Shape) -> int:
        """Return the most bytes held while reading a box of this shape, the result included."""
        return voxel_bytes(block)

    def divide(self, values: Voxels, box: Box) -> None:
        """Divide other voxels of a box by these, in place, and blank whatever is not finite."""
        _divide(values.reshape(-1), self.read(box).reshape(-1))

    def need_to_divide(self, block: Shape) -> int:
        """Return the most bytes that `divide` holds, beside the voxels that it is given."""
        return self.need(block)

    def voxels_read(self, boxes: Footprint) -> float:
        """Return how many stored voxels are read to give these boxes, halos included."""
        return self.reads * boxes.size

    def counts(self) -> Counts | None:
        """Return the histogram of all the voxels, if it is known without reading them."""
        return None


class Derived(Volume):
    """Base of a Volume that is computed from `source`, and from any `others` of its shape.

    Attributes
    ----------
    halo
        How far beyond a box those are read.
    """

    halo: Shape = (0, 0, 0)

    def __init__(self, source: Volume, *others: Volume | None) -> None:
        self.source = source
        self.shape, self.align, self.whole = source.shape, source.align, source.whole
        self._others = [volume for volume in others if volume is not None]

    def need(self, block: Shape) -> int:
        return self.source.need(block)

    def voxels_read(self, boxes: Footprint) -> float:
        boxes = self.footprint(boxes)
        return sum(volume.voxels_read(boxes) for volume in (self.source, *self._others))

    def footprint(self, boxes: Footprint) -> Footprint:
        """Return the boxes of the source that these are computed from."""
        return boxes.padded(self.halo, self.shape) if any(self.halo) else boxes


class ArrayVolume(Volume):
    """A float32 array in this process's memory. Without a key, its contents are hashed."""

    reads = 0

    def __init__(self, array: Voxels, key: str | None = None, counts: Counts | None = None) -> None:
        self.array = array
        self.shape = (array.shape[0], array.shape[1], array.shape[2])
        self.key, self._counts = key or key_of(array), counts

    def read(self, box: Box) -> Voxels:
        return np.array(self.array[box.slices], dtype=np.float32, order="C")

    def counts(self) -> Counts | None:
        return self._counts
