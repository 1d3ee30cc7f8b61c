"""The noise that a cube is divided by: one value for each channel, or a map from local windows."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from functools import partial

import numpy as np

from chunkfinder.config.settings import NoiseSettings, ScaleNoiseSettings
from chunkfinder.engine.blocks import Box, Shape
from chunkfinder.engine.engine import Engine
from chunkfinder.errors import warn
from chunkfinder.prepare.gaps import GAP, count_gaps, fill_gaps, filled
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
        grid = measure_grid(volume, settings, statistic, flux_range, engine, name)
        if count := count_gaps(grid.nodes, engine, f"{name}: check"):
            _warn_of_gaps(f"{count:,} of {math.prod(grid.nodes.shape):,} windows", flux_range)
            grid.nodes = fill_gaps(grid.nodes, engine, f"{name}: fill in")
        return grid
    estimator = partial(_channel_noise, settings.noise)
    levels = measure_channels(volume, estimator, engine, name)
    if count := int(np.count_nonzero(gaps := levels == GAP)):
        measured = np.where(levels > 0, levels, np.nan).astype(np.float32)
        levels[gaps] = np.nan_to_num(filled(measured, 0)[gaps], posinf=0)
        if levels[gaps].any():
            _warn_of_gaps(f"{count} of {len(levels)} channels", flux_range)
    if lost := np.count_nonzero(levels == 0):
        warn(
            f"{lost} of {len(levels)} channels hold data but no noise that can be measured about "
            f"zero (scale_noise.noise.flux_range: {flux_range}), and are left out of the search."
        )
    return ChannelNoise(np.where(levels > 0, levels, np.nan), volume.shape)


def _warn_of_gaps(where: str, flux_range: str) -> None:
    warn(
        f"In {where} the noise cannot be measured (scale_noise.noise.flux_range: {flux_range}), "
        "as happens inside a bright source. It is filled in from those nearby."
    )


def _channel_noise(
    settings: NoiseSettings, strips: Callable[[], Iterable[Voxels]], size: int
) -> float:
    """A channel's noise: NaN if it is blank, 0 if it is all zeros, and else GAP for no measure."""
    noise = list_noise(strips, size, settings.statistic, settings.flux_range)
    if not np.isnan(noise) or all(np.isnan(strip).all() for strip in strips()):
        return noise
    return GAP if any((np.abs(strip) > 0).any() for strip in strips()) else 0.0
