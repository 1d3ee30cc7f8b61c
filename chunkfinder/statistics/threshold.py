"""The noise statistics, and the thresholds that follow from them."""

from __future__ import annotations

from dataclasses import dataclass

from chunkfinder.cube.counts import Counts


@dataclass(frozen=True)
class Statistics:
    """In the units and sign of the filtered cube. NaN where no voxel was usable."""

    count: int
    mean: float
    std: float
    median: float
    madfm: float  # the raw median absolute deviation
    middle: float
    spread: float  # as a standard deviation
    threshold: float
    growth_threshold: float | None
    counts: Counts  # the histogram of the voxels that the middle comes from
