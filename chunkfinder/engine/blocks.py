"""Boxes and grids of blocks. Every triple is ordered z, y, x."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

Shape = tuple[int, int, int]
Axes = tuple[bool, bool, bool]

NO_AXES: Axes = (False, False, False)
WHOLE_SPECTRA: Axes = (True, False, False)
WHOLE_PLANES: Axes = (False, True, True)


def triple(values: Iterable[int]) -> Shape:
    z, y, x = values
    return int(z), int(y), int(x)


def with_halo(block: Shape, halo: Shape, cube: Shape) -> Shape:
    """The largest shape that a block has once its halo is added, within the cube."""
    return triple(min(b + 2 * h, n) for b, h, n in zip(block, halo, cube, strict=True))


class Box(NamedTuple):
    """The voxels from `start` up to, but not including, `stop`."""

    start: Shape
    stop: Shape

    @staticmethod
    def of(shape: Shape) -> Box:
        return Box((0, 0, 0), shape)

    @property
    def shape(self) -> Shape:
        (z0, y0, x0), (z1, y1, x1) = self
        return max(z1 - z0, 0), max(y1 - y0, 0), max(x1 - x0, 0)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def label(self) -> str:
        """Its corners as text, to name a file by."""
        return "-".join(map(str, (*self.start, *self.stop)))

    @property
    def slices(self) -> tuple[slice, slice, slice]:
        (z0, y0, x0), (z1, y1, x1) = self
        return slice(z0, z1), slice(y0, y1), slice(x0, x1)

    def slices_in(self, outer: Box) -> tuple[slice, slice, slice]:
        """Where this box lies in an array that holds `outer`."""
        return self.shifted(triple(-n for n in outer.start)).slices

    def shifted(self, offset: Shape) -> Box:
        (z0, y0, x0), (z1, y1, x1), (dz, dy, dx) = self.start, self.stop, offset
        return Box((z0 + dz, y0 + dy, x0 + dx), (z1 + dz, y1 + dy, x1 + dx))

    def overlap(self, other: Box) -> Box:
        """The voxels in both boxes; its size is 0 if there are none."""
        start = triple(map(max, self.start, other.start))
        return Box(start, triple(map(max, start, map(min, self.stop, other.stop))))

    def padded(self, halo: Shape, cube: Shape | None = None) -> Box:
        """This box with a halo on every face, cut to the cube if its shape is given."""
        (z0, y0, x0), (z1, y1, x1), (dz, dy, dx) = self.start, self.stop, halo
        grown = Box((z0 - dz, y0 - dy, x0 - dx), (z1 + dz, y1 + dy, x1 + dx))
        return grown if cube is None else grown.overlap(Box.of(cube))

    def spanning(self, axes: Axes, cube: Shape) -> Box:
        """This box, stretched across the whole cube along the chosen axes."""
        return Box(
            triple(0 if whole else n for whole, n in zip(axes, self.start, strict=True)),
            triple(c if whole else n for whole, n, c in zip(axes, self.stop, cube, strict=True)),
        )


@dataclass(frozen=True)
class Grid:
    """A box cut into blocks, starting from its first voxel. Iterates over them in C order."""

    box: Box
    block: Shape

    @property
    def counts(self) -> Shape:
        return reduced(self.box.shape, self.block)

    def __len__(self) -> int:
        return math.prod(self.counts)

    def __iter__(self) -> Iterator[Box]:
        return (self.block_at(index) for index in self.indices(self.box))

    def block_at(self, index: Shape) -> Box:
        start = triple(s + i * b for s, i, b in zip(self.box.start, index, self.block, strict=True))
        stop = (min(s + b, e) for s, b, e in zip(start, self.block, self.box.stop, strict=True))
        return Box(start, triple(stop))

    def indices(self, box: Box) -> Iterator[Shape]:
        """The grid positions of the blocks that overlap a box."""
        inside = box.overlap(self.box)
        if not inside.size:
            return iter(())
        z, y, x = (
            range((low - origin) // step, (high - 1 - origin) // step + 1)
            for low, high, origin, step in zip(*inside, self.box.start, self.block, strict=True)
        )
        return itertools.product(z, y, x)

    def coarsened(self, most: int) -> Grid:
        """A grid of at most `most` blocks, each a whole number of this one's."""
        grid = self
        while len(grid) > max(most, 1):
            axis = min((a for a in range(3) if grid.counts[a] > 1), key=grid.block.__getitem__)
            block = triple(2 * b if a == axis else b for a, b in enumerate(grid.block))
            grid = Grid(self.box, block)
        return grid

    def batches(self, most: int) -> list[Grid]:
        """At most `most` boxes of neighbouring blocks that cover the grid, in C order."""
        return [Grid(box, self.block) for box in self.coarsened(most)]


# For arrays of any number of axes, in numpy's order.
Slices = tuple[slice, ...]
Lengths = tuple[int, ...]


def lengths_of(slices: Slices) -> Lengths:
    return tuple(part.stop - part.start for part in slices)


def reduced(shape: Shape, step: Shape) -> Shape:
    """How many elements, one to every `step` voxels, cover this shape."""
    return triple(-(-n // s) for n, s in zip(shape, step, strict=True))


def either(*choices: Axes) -> Axes:
    """The axes that any of these choose."""
    z, y, x = map(any, zip(*choices, strict=True))
    return z, y, x
