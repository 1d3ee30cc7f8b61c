"""The prepared cube, and what was learnt while preparing it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from chunkfinder.prepare.weights import WeightCut
from chunkfinder.volumes.volume import Volume

if TYPE_CHECKING:
    from chunkfinder.prepare.flagging import Blanks


@dataclass(frozen=True)
class Prepared:
    """The cube, ready for a finder. Every Volume has the shape of the searched region."""

    searched: Volume  # after every step; what the finder is given
    measured: Volume  # what fluxes come from, so always in the cube's own unit
    negated: bool = False  # both of those have the opposite sign to the input
    rescaled: bool = False  # `searched` is weighted or divided by noise, so has no flux unit
    baseline: Volume | None = None
    noise: Volume | None = None  # what noise scaling divided by
    channel_noise: NDArray[np.float64] | None = None  # the same, if one value a channel
    given_mask: Volume | None = None  # its non-zero voxels count as detected
    unchanged: Volume | None = None  # the input with what the settings flag blanked, and no more
    cutoff: WeightCut | None = None  # the input with its voxels of low weight filled
    continuum: Volume | None = None  # what a negative search subtracted, with the input's sign
    outliers: Blanks | None = None  # the channels and pixels that automatic flagging blanked

    @property
    def unfiltered(self) -> Volume:
        """The cube before any filter, in the unit of the fluxes and with their noise."""
        return self.measured if self.rescaled else self.searched
