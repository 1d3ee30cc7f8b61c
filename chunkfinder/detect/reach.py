"""Which voxels count as close, and so belong to one object."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from chunkfinder.engine.blocks import Shape

if TYPE_CHECKING:
    from chunkfinder.config.settings import MergeSettings

# Voxels are close if |dx| <= reach[|dz|, |dy|]. An entry of -1 links nothing.
Reach = NDArray[np.int32]


def merging_reach(merge: MergeSettings, shape: Shape) -> Reach:
    """The reach that the settings ask for, cut to what a cube of this shape can use."""
    adjacent = merge.spatial == "adjacent"
    radius = 1.0 if isinstance(merge.spatial, str) else merge.spatial
    depth = int(merge.channels)
    dz = np.arange(min(depth + 1, shape[0]), dtype=np.float64)[:, None]
    dy = np.arange(min(math.floor(radius) + 1, shape[1]), dtype=np.float64)
    widest = min(math.floor(radius), shape[2] - 1)
    if adjacent or (merge.shape == "ellipsoid" and depth == 0):
        return np.full((len(dz), len(dy)), widest, np.int32)

    def is_close(dx: NDArray[np.float64]) -> NDArray[np.bool_]:
        distance = dx * dx + dy * dy
        if merge.shape == "ellipsoid":
            return np.asarray(distance * depth**2 + dz * dz * radius**2 <= (radius * depth) ** 2)
        return np.asarray(np.sqrt(distance) <= radius)

    squeeze = (dz / depth) ** 2 if merge.shape == "ellipsoid" else 0 * dz
    guess = np.rint(np.sqrt(np.maximum(radius**2 * (1 - squeeze) - dy * dy, 0)))
    return np.array(np.minimum(guess - ~is_close(guess), widest), np.int32)


def piece_reach(merge: MergeSettings, shape: Shape) -> Reach:
    """The links that the search itself makes between detected voxels, whatever is close."""
    if merge.shape == "ellipsoid":
        return np.full((1, 1), -1, np.int32)
    if merge.search == "spectral" and shape[0] > 1:
        return np.array([[-1], [0]], np.int32)
    return np.ones((1, 2), np.int32)


def halo_of(*reaches: Reach) -> Shape:
    """How far the longest link goes along z, y and x."""
    return (
        max(reach.shape[0] for reach in reaches) - 1,
        max(reach.shape[1] for reach in reaches) - 1,
        max(0, *(int(reach.max()) for reach in reaches)),
    )
