"""Volumes: lazy cubes of float32 voxels that any worker can read a box from."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from chunkfinder.engine.blocks import NO_AXES, Axes, Box, Shape
from chunkfinder.engine.records import fingerprint

if TYPE_CHECKING:
    from chunkfinder.cube.counts import Counts

Voxels = NDArray[np.float32]


def voxel_bytes(shape: Shape) -> int:
    return 4 * math.prod(shape)


class Volume(ABC):
    """A cube indexed z, y, x. Blanks are NaN, and there are no infinities.

    A Volume is small and picklable. A voxel's value does not depend on the box it is read in.
    """

    shape: Shape
    align: Shape = (1, 1, 1)  # blocks that are multiples of this read fastest
    whole: Axes = NO_AXES  # a read computes the whole of these axes, whatever the box

    @property
    @abstractmethod
    def key(self) -> str:
        """A fingerprint of everything that the values depend on."""

    @abstractmethod
    def read(self, box: Box) -> Voxels:
        """The voxels of a box inside the cube, as a new C-ordered array that the caller owns."""

    def need(self, block: Shape) -> int:
        """The most bytes held while reading a box of this shape, the result included."""
        return voxel_bytes(block)

    def counts(self) -> Counts | None:
        """The histogram of all the voxels, if it is known without reading them."""
        return None


class Derived(Volume):
    """Base of a Volume computed from another of the same shape.

    `parameters` are all else that its values depend on, the operation's name first.
    """

    def __init__(self, source: Volume, *parameters: object) -> None:
        self.source = source
        self.shape, self.align, self.whole = source.shape, source.align, source.whole
        self._key = fingerprint(source.key, *parameters)

    @property
    def key(self) -> str:
        return self._key

    def need(self, block: Shape) -> int:
        return self.source.need(block)


class ArrayVolume(Volume):
    """A float32 array in this process's memory. Without a key, its contents are hashed."""

    def __init__(self, array: Voxels, key: str | None = None, counts: Counts | None = None) -> None:
        self.array = array
        self.shape = (array.shape[0], array.shape[1], array.shape[2])
        self._given_key, self._counts = key, counts

    @cached_property
    def key(self) -> str:
        return self._given_key or fingerprint(self.array)

    def read(self, box: Box) -> Voxels:
        return np.array(self.array[box.slices], dtype=np.float32, order="C")

    def counts(self) -> Counts | None:
        return self._counts


class Planned(Volume):
    """Stands in a plan for a Volume that the run has yet to make."""

    def __init__(self, shape: Shape, workspace: int = 0) -> None:
        self.shape = shape
        self._workspace = workspace

    @property
    def key(self) -> str:
        return "planned"

    def read(self, box: Box) -> Voxels:
        raise TypeError("a planned volume holds no voxels")

    def need(self, block: Shape) -> int:
        return voxel_bytes(block) + self._workspace
