"""Duchamp's finder: one threshold for the whole cube, after any smoothing or reconstruction."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial

from chunkfinder.config.sections.input import InputSettings
from chunkfinder.config.sections.search import (
    GrowSettings,
    StatisticsSettings,
    ThresholdSettings,
    WaveletSettings,
)
from chunkfinder.cube.cube import Cube
from chunkfinder.detect.finders.finder import Detection, Finder
from chunkfinder.detect.finders.levels import level_of, noise_sample, statistics_of
from chunkfinder.detect.masks import ThresholdMask, Thresholds
from chunkfinder.engine.engine import Engine
from chunkfinder.errors import warn
from chunkfinder.filters.apply import Method, apply_filter
from chunkfinder.prepare.prepared import Prepared
from chunkfinder.prepare.saved import as_searched
from chunkfinder.prepare.weights import relative_weights
from chunkfinder.readers.open import open_companion
from chunkfinder.statistics.fdr import fdr_threshold
from chunkfinder.statistics.quantiles import Distribution, Sample, least_statistics
from chunkfinder.store.keep import keep
from chunkfinder.volumes.arithmetic import Difference, Rescaled
from chunkfinder.volumes.counts import Counts
from chunkfinder.volumes.volume import Volume


@dataclass(frozen=True)
class ThresholdFinder(Finder):
    """Detects the voxels above `threshold`, and lets sources grow down to `grow`."""

    input: InputSettings
    filter: Method | None
    statistics: StatisticsSettings
    threshold: ThresholdSettings
    grow: GrowSettings | None
    both_signs: bool  # mirror both levels about the middle

    def find(self, prepared: Prepared, cube: Cube, engine: Engine) -> Detection:
        data, filtered = prepared.searched, self._filtered(prepared, cube, engine)
        reconstructed = isinstance(self.filter, WaveletSettings) and filtered is not data

        # A reconstruction has no noise left: the middle is the data's, the spread the residual's.
        sample = noise_sample(data if reconstructed else filtered, cube, self.statistics)
        sees_all = sample.spans_cube and not reconstructed and self.threshold.weights is None
        least = partial(self._least_level, cube) if sees_all and not self.both_signs else None
        main = Distribution(sample, engine, "statistics", guess=True, least_level=least)
        centre = width = main.summarise(deviation=not reconstructed)
        if reconstructed:
            residual = sample._replace(volume=Difference(data, filtered))
            width = Distribution(residual, engine, "residual", guess=True).summarise()
        found = statistics_of(centre, width, self.statistics.robust)

        middle, spread = found.middle, found.spread
        threshold = level_of(self.threshold, middle, spread, cube)
        if (rate := self.threshold.fdr) is not None:
            whole = Sample.of(filtered, None, cube.flagged)
            voxels = main if sees_all else Distribution(whole, engine, "fdr")
            threshold = fdr_threshold(voxels, middle, spread, rate, self._correlated(cube))
        growth = self._growth(threshold, middle, spread, cube)
        if (path := self.threshold.weights) is not None:
            filtered = Rescaled(filtered, relative_weights(path, cube, engine), weights=True)

        mirror = (middle if self.threshold.flux is None else 0.0) if self.both_signs else None
        levels = Thresholds(threshold, math.inf if growth is None else growth, mirror)
        return Detection(
            ThresholdMask(filtered, levels, cube.flagged, main.bright),
            filtered,
            replace(found, threshold=threshold, growth_threshold=growth),
            main.counts,
            self.both_signs,
            has_voxel_noise=self.filter is None or isinstance(self.filter, WaveletSettings),
        )

    def _growth(self, threshold: float, middle: float, spread: float, cube: Cube) -> float | None:
        growth = level_of(self.grow, middle, spread, cube) if self.grow else None
        if growth is not None and growth > threshold:
            warn(f"The growth level, {growth:.4g}, is above the threshold, so no source grows.")
        return growth

    def _filtered(self, prepared: Prepared, cube: Cube, engine: Engine) -> Volume:
        given, data = self.input, prepared.searched
        if self.filter is None:
            return data
        if given.filtered is not None:
            saved = as_searched(open_companion(given.filtered, cube, engine), prepared)
            return keep(saved, engine, "read filtered cube") if given.convert else saved
        robust = self.statistics.robust
        return apply_filter(
            data, self.filter, engine, robust=robust, trim=given.trim, store=given.convert
        )

    def _correlated(self, cube: Cube) -> int:
        """Return the number of voxels that share their noise."""
        pixels = math.ceil(cube.beam.area if cube.beam else 1)
        return pixels * (self.threshold.correlated_channels if cube.has_spectral_axis else 1)

    def _least_level(self, cube: Cube, counts: Counts) -> float:
        """Return a bound from below on both thresholds, from the coarse counts."""
        robust = self.statistics.robust and counts.total
        middle, spread = least_statistics(counts) if robust else counts.moments()
        levels = (level for level in (self.threshold, self.grow) if level is not None)
        return min(level_of(level, middle, spread, cube) for level in levels)
