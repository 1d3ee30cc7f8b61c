"""The noise and the thresholds that a run reports."""

from __future__ import annotations

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Statistics:
    """The noise and thresholds of the searched (filtered) cube, in its units. NaN if unknown."""

    count: int
    mean: float
    std: float
    median: float
    madfm: float  # the raw median absolute deviation
    middle: float
    spread: float  # the noise, as a standard deviation
    threshold: float = math.nan
    growth_threshold: float | None = None
    snr_threshold: float | None = None  # the matched finder's, on snr_matched
    expected_false: float | None = None  # the false detections that it expects above that
