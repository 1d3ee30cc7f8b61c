"""The noise that a cube is divided by: one value for each channel, or a map from local windows."""

from __future__ import annotations

from functools import partial

import numpy as np

from chunkfinder.config.settings import ScaleNoiseSettings
from chunkfinder.cube.volume import Volume, Voxels
from chunkfinder.engine.blocks import Box, Shape
from chunkfinder.engine.records import fingerprint
from chunkfinder.filters.channels import measure_channels
from chunkfinder.filters.grid_map import GridMap, measure_grid
from chunkfinder.filters.work import Work
from chunkfinder.statistics.noise import Doubles, list_noise


class ChannelNoise(Volume):
    """A cube that holds `levels[z]` throughout channel z."""

    def __init__(self, levels: Doubles, shape: Shape) -> None:
        self.levels, self.shape = levels, shape

    @property
    def key(self) -> str:
        return fingerprint(self.levels, self.shape)

    def read(self, box: Box) -> Voxels:
        return np.full(box.shape, self.levels[box.slices[0], None, None], np.float32)


def measure_noise(
    volume: Volume, settings: ScaleNoiseSettings, work: Work, name: str
) -> ChannelNoise | GridMap:
    """The noise at every voxel of `volume`; blank where too few voxels are left to tell."""
    statistic, flux_range = settings.noise.statistic, settings.noise.flux_range
    if settings.method == "local":
        return measure_grid(volume, settings, statistic, flux_range, work, name)
    estimator = partial(list_noise, statistic=statistic, flux_range=flux_range)
    levels = measure_channels(volume, estimator, work, name, settings.noise)
    return ChannelNoise(levels, volume.shape)
