"""The two directions in which a mask is dilated."""

from __future__ import annotations

import math
from typing import NamedTuple

from chunkfinder.engine.blocks import Shape
from chunkfinder.measure.cutouts import Labels
from chunkfinder.measure.screening.dilation.steps import claim_along_z, claim_on_sky
from chunkfinder.volumes.volume import Voxels


class Direction(NamedTuple):
    """Along the spectrum or on the sky, for at most so many steps."""

    along_z: bool
    most: int

    @staticmethod
    def both(steps_z: int, steps_xy: int, shape: Shape) -> tuple[Direction, Direction]:
        """Return the directions in order, without steps that would lie wholly outside the cube."""
        diagonal = math.ceil(math.hypot(*shape[1:]))
        return Direction(True, min(steps_z, shape[0])), Direction(False, min(steps_xy, diagonal))

    @property
    def name(self) -> str:
        return "dilate along z" if self.along_z else "dilate on the sky"

    @property
    def reach(self) -> Shape:
        return (self.most, 0, 0) if self.along_z else (0, self.most, self.most)

    def claim(self, mask: Labels, values: Voxels, steps: Labels) -> None:
        """Mark, in place, the voxels that each source takes in its steps with minus its label."""
        (claim_along_z if self.along_z else claim_on_sky)(mask, values, steps)
