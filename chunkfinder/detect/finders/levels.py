"""The statistics of a cube, and the levels that follow from them."""

from __future__ import annotations

import numpy as np

from chunkfinder.config.sections.search import GrowSettings, StatisticsSettings, ThresholdSettings
from chunkfinder.cube.cube import Cube
from chunkfinder.errors import warn
from chunkfinder.statistics.quantiles import Sample, Summary
from chunkfinder.statistics.summary import Statistics
from chunkfinder.volumes.volume import Volume

# An FDR threshold is not known in advance, but is seldom below this many sigma.
_LEAST_FDR_SNR = 3.0


def noise_sample(volume: Volume, cube: Cube, settings: StatisticsSettings) -> Sample:
    """Return the voxels that the noise is measured from."""
    box = None if settings.region is None else cube.box(settings.region)
    return Sample.of(volume, box, cube.flagged)


def statistics_of(centre: Summary, width: Summary, robust: bool) -> Statistics:
    """Return the middle of one set of voxels with the spread of another, and no thresholds yet."""
    if not centre.count:
        warn("Every voxel of the statistics region is blank or flagged, so the noise is unknown.")
    middle, spread = centre.middle(robust), width.spread(robust)
    return Statistics(
        centre.count, centre.mean, width.std, centre.median, width.madfm, middle, spread
    )


def level_of(
    level: ThresholdSettings | GrowSettings, middle: float, spread: float, cube: Cube
) -> float:
    """Return a level in the cube's unit, as a float32 holds it."""
    if level.flux is not None:
        value = cube.flux(level.flux)
    else:
        value = middle + (_LEAST_FDR_SNR if level.snr is None else level.snr) * spread
    with np.errstate(over="ignore"):
        return float(np.float32(value))
