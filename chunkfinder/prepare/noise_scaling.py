"""The noise that a cube is divided by: one value for each channel, or a map from local windows."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import partial

import numpy as np

from chunkfinder.config.settings import NoiseSettings, ScaleNoiseSettings
from chunkfinder.engine.blocks import Box, Shape
from chunkfinder.engine.engine import Engine
from chunkfinder.errors import warn
from chunkfinder.prepare.grid_map import GridMap, measure_grid
from chunkfinder.statistics.channels import measure_channels
from chunkfinder.statistics.noise import Doubles, list_noise
from chunkfinder.volumes.volume import Volume, Voxels


class ChannelNoise(Volume):
    """A cube that holds `levels[z]` throughout channel z."""

    reads = 0

    def __init__(self, levels: Doubles, shape: Shape) -> None:
        self.levels, self.shape = levels, shape

    def read(self, box: Box) -> Voxels:
        return np.full(box.shape, self.levels[box.slices[0], None, None], np.float32)


def measure_noise(
    volume: Volume, settings: ScaleNoiseSettings, engine: Engine, name: str
) -> ChannelNoise | GridMap:
    """Return the noise at every voxel, in the unit of `volume`; blank where too few are left."""
    statistic, flux_range = settings.noise.statistic, settings.noise.flux_range
    if settings.method == "local":
        return measure_grid(volume, settings, statistic, flux_range, engine, name)
    estimator = partial(_noise_or_zero, settings.noise)
    levels = measure_channels(volume, estimator, engine, name)
    if lost := np.count_nonzero(levels == 0):
        warn(
            f"{lost} of {len(levels)} channels hold data but no noise that can be measured about "
            f"zero (scale_noise.noise.flux_range: {flux_range}), and are left out of the search."
        )
    return ChannelNoise(np.where(levels > 0, levels, np.nan), volume.shape)


def _noise_or_zero(
    settings: NoiseSettings, strips: Callable[[], Iterable[Voxels]], size: int
) -> float:
    """A channel's noise: NaN if the channel is blank, and 0 if it is not but has no measure."""
    noise = list_noise(strips, size, settings.statistic, settings.flux_range)
    return 0.0 if np.isnan(noise) and not all(np.isnan(s).all() for s in strips()) else noise
