"""Selavy's finder: a threshold that follows the noise of the box around each voxel."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from chunkfinder.config.sections.search import SlidingBoxSettings
from chunkfinder.cube.cube import Cube
from chunkfinder.detect.finders.finder import Detection
from chunkfinder.detect.finders.levels import level_of, noise_sample, statistics_of
from chunkfinder.detect.finders.threshold import ThresholdFinder
from chunkfinder.detect.masks import ThresholdMask, Thresholds
from chunkfinder.engine.engine import Engine
from chunkfinder.errors import warn
from chunkfinder.filters.sliding_box import BoxSnr
from chunkfinder.prepare.flagging import Blanked, Blanks
from chunkfinder.prepare.prepared import Prepared
from chunkfinder.readers.open import open_companion
from chunkfinder.statistics.quantiles import Distribution
from chunkfinder.store.keep import keep


@dataclass(frozen=True)
class SlidingBoxFinder(ThresholdFinder):
    """Applies the threshold and the growth level to each voxel's S/N within its own box."""

    box: SlidingBoxSettings

    def find(self, prepared: Prepared, cube: Cube, engine: Engine) -> Detection:
        data = self._filtered(prepared, cube, engine)
        if prepared.cutoff is not None and prepared.cutoff.fill == 0:
            data = prepared.cutoff.blanking(data)
        if cube.flagged.any():
            data = Blanked(data, Blanks(cube.flagged))
        box = BoxSnr(data, self.box, self.statistics.robust)
        self._warn_of_no_room(box)
        if self.box.saved is None:
            snr = keep(box, engine, "sliding box")
        else:
            snr = open_companion(self.box.saved, cube, engine)

        threshold = level_of(self.threshold, 0.0, 1.0, cube)
        growth = self._growth(threshold, 0.0, 1.0, cube)
        mirror = 0.0 if self.both_signs else None
        levels = Thresholds(threshold, math.inf if growth is None else growth, mirror)
        sample = noise_sample(snr, cube, self.statistics)
        least = (lambda _: min(levels[:2])) if sample.spans_cube and not self.both_signs else None
        voxels = Distribution(sample, engine, "statistics", least_level=least)
        summary = voxels.summarise()
        found = statistics_of(summary, summary, self.statistics.robust)
        return Detection(
            ThresholdMask(snr, levels, cube.flagged, voxels.bright),
            snr,
            replace(found, middle=0.0, spread=1.0, threshold=threshold, growth_threshold=growth),
            voxels.counts,
            self.both_signs,
            has_voxel_noise=False,
            box=box,
        )

    def _warn_of_no_room(self, box: BoxSnr) -> None:
        nz, ny, nx = box.shape
        if not any(box.halo):
            warn(
                f"The data ({nx} x {ny} x {nz}) have no {self.box.axes} for the sliding box, so "
                "nothing can be found. Change sliding_box.axes."
            )
        elif not box.searchable.size:
            warn(
                f"Every sliding box of half-width {self.box.half_width} leaves the cube "
                f"({nx} x {ny} x {nz}), so nothing can be found. Lower sliding_box.half_width, "
                "or set sliding_box.edges to cut."
            )
