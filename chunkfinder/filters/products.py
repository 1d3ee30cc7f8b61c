"""What preparing and filtering hand on. Every Volume has the shape of the searched region."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from chunkfinder.cube.volume import Volume


@dataclass(frozen=True)
class Prepared:
    """The cube, ready to filter. In a negative search `searched` and `measured` are negated."""

    searched: Volume  # Duchamp's D, SoFiA's P
    measured: Volume  # F, which fluxes come from
    baseline: Volume | None = None
    noise: Volume | None = None  # what noise scaling divided by
    channel_noise: NDArray[np.float64] | None = None  # the same, if one value a channel


@dataclass(frozen=True)
class Filtered:
    """What the threshold is applied to."""

    volume: Volume  # Duchamp's R; the searched cube itself if no filter makes a cube
    residual: Volume | None = None  # D - R after wavelets, which gives the noise
    mask: Volume | None = None  # smooth-and-clip's detections: 1 or 0
    noise: float | None = None  # smooth-and-clip's noise of the unsmoothed cube
