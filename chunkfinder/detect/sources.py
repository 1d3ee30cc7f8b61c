"""From the filtered cube to sources: threshold, merge, grow and reject, in the order asked for."""

from __future__ import annotations

import math
from dataclasses import replace
from pathlib import Path

from chunkfinder.config.settings import Settings
from chunkfinder.cube.cube import Cube
from chunkfinder.cube.open import open_companion
from chunkfinder.detect.link import Linker
from chunkfinder.detect.marks import AmendedMarks, Cut, Marks, SeededMarks, ThresholdMarks
from chunkfinder.detect.merge import Merger
from chunkfinder.detect.reach import merging_reach, piece_reach
from chunkfinder.detect.reject import Limits
from chunkfinder.detect.run_index import RunIndex
from chunkfinder.detect.scans import Sources
from chunkfinder.detect.search import plan_search, search
from chunkfinder.engine.budget import Budget, Stage
from chunkfinder.engine.engine import Engine
from chunkfinder.filters.products import Filtered, Prepared
from chunkfinder.statistics.threshold import Statistics


def detect(
    prepared: Prepared,
    filtered: Filtered,
    statistics: Statistics,
    cube: Cube,
    settings: Settings,
    engine: Engine,
) -> Sources:
    """Growth is the search itself at the lower threshold, keeping the objects that hold a seed."""

    def marks(seed: float, faint: float = math.inf) -> Marks:
        cut = Cut(seed, faint, _centre(statistics, settings))
        above = ThresholdMarks(filtered.volume, cut, cube.flagged, statistics.sieve)
        return _amended(above, prepared, filtered, cube, settings, engine)

    growth = math.inf if statistics.growth_threshold is None else statistics.growth_threshold
    first, second = _mergers(cube, settings)
    if second is None:
        return search(marks(statistics.threshold, growth), first, engine, "search")
    survivors = search(marks(statistics.threshold), first, engine, "search")
    seeds = RunIndex.save(survivors, cube.voxels.shape, engine.scratch)
    del survivors
    faint = ThresholdMarks(
        filtered.volume, Cut(growth, centre=_centre(statistics, settings)), cube.flagged
    )
    return search(SeededMarks(faint, seeds), second, engine, "grow")


def plan_detect(
    prepared: Prepared, filtered: Filtered, cube: Cube, settings: Settings, budget: Budget
) -> list[Stage]:
    above = ThresholdMarks(filtered.volume, Cut(math.inf), cube.flagged)
    first, second = _mergers(cube, settings)
    marks = _amended(above, prepared, filtered, cube, settings, None)
    stages = [plan_search(marks, first, budget, "search")]
    if second is not None:
        seeds = RunIndex(Path(), cube.voxels.shape, "planned", 0)
        stages.append(plan_search(SeededMarks(above, seeds), second, budget, "grow"))
    return stages


def _mergers(cube: Cube, settings: Settings) -> tuple[Merger, Merger | None]:
    """One search, or two if sources are rejected before they are grown or merged."""
    shape, when = cube.voxels.shape, settings.reject.when
    linker = Linker(shape, merging_reach(settings.merge, shape), piece_reach(settings.merge, shape))
    limits = Limits(settings.reject, shape)
    if when == "before_merging":
        return Merger(replace(linker, close=linker.pieces), limits), Merger(linker, None)
    regrows = when == "before_growth" and settings.grow is not None
    return Merger(linker, limits), Merger(linker, None) if regrows else None


def _centre(statistics: Statistics, settings: Settings) -> float | None:
    """Reliability needs the negative detections, so the thresholds are mirrored about this."""
    if settings.reliability is None:
        return None
    return 0.0 if settings.threshold.flux is not None else statistics.middle


def _amended(
    marks: Marks,
    prepared: Prepared,
    filtered: Filtered,
    cube: Cube,
    settings: Settings,
    engine: Engine | None,
) -> Marks:
    if filtered.mask is not None:
        marks = ThresholdMarks(filtered.mask, Cut(0.5), cube.flagged)
    path, positive_only = settings.input.mask, settings.merge.positive_only
    if path is None and not positive_only:
        return marks
    mask = None if path is None else open_companion(path, cube, engine)
    return AmendedMarks(marks, prepared.searched, mask, positive_only, cube.flagged)
