"""Lazy voxel-by-voxel arithmetic on Volumes."""

from __future__ import annotations

import numpy as np

from chunkfinder.cube.volume import Derived, Volume, Voxels, voxel_bytes
from chunkfinder.engine.blocks import Box, Shape
from chunkfinder.filters.views import blank_infinities


class Negated(Derived):
    """A Volume with its sign changed."""

    def __init__(self, source: Volume) -> None:
        super().__init__(source, "negated")

    def read(self, box: Box) -> Voxels:
        values = self.source.read(box)
        return np.negative(values, out=values)


class Rescaled(Derived):
    """A Volume divided by another or, for `weights`, multiplied by the other's square root.

    Division by zero and negative weights give blanks.
    """

    def __init__(self, source: Volume, other: Volume, *, weights: bool = False) -> None:
        super().__init__(source, "rescaled", other.key, weights)
        self.other, self.weights = other, weights

    def read(self, box: Box) -> Voxels:
        values, other = self.source.read(box), self.other.read(box)
        with np.errstate(all="ignore"):
            if self.weights:
                values *= np.sqrt(other, out=other)
            else:
                values /= other
        del other
        return blank_infinities(values)

    def need(self, block: Shape) -> int:
        return max(self.source.need(block), voxel_bytes(block) + self.other.need(block))
