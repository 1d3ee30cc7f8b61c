"""From the filtered cube to sources: threshold, merge, grow and reject, in the order asked for."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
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
from chunkfinder.statistics.sieve import Sieve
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
    cut, (first, second) = cut_of(statistics, settings), _mergers(cube, settings)
    marks = partial(marks_of, prepared, filtered, cube, settings, engine, sieve=statistics.sieve)
    if second is None:
        return search(marks(cut), first, engine, "search")
    survivors = search(marks(cut._replace(faint=math.inf)), first, engine, "search")
    seeds = RunIndex.save(survivors, cube.voxels.shape, engine.scratch)
    del survivors
    faint = ThresholdMarks(filtered.volume, cut._replace(seed=cut.faint), cube.flagged)
    return search(SeededMarks(faint, seeds), second, engine, "grow")


def plan_detect(
    prepared: Prepared, filtered: Filtered, cube: Cube, settings: Settings, budget: Budget
) -> list[Stage]:
    first, second = _mergers(cube, settings)
    marks = marks_of(prepared, filtered, cube, settings)
    stages = [plan_search(marks, first, budget, "search")]
    if second is not None:
        seeds = RunIndex(Path(), cube.voxels.shape, "planned", 0)
        stages.append(plan_search(SeededMarks(marks, seeds), second, budget, "grow"))
    return stages


def cut_of(statistics: Statistics, settings: Settings) -> Cut:
    """Reliability needs the negative detections, so with it the thresholds are mirrored."""
    growth, centre = statistics.growth_threshold, None
    if settings.reliability is not None:
        centre = statistics.middle if settings.threshold.flux is None else 0.0
    return Cut(statistics.threshold, math.inf if growth is None else growth, centre)


def marks_of(
    prepared: Prepared,
    filtered: Filtered,
    cube: Cube,
    settings: Settings,
    engine: Engine | None = None,
    cut: Cut | None = None,
    sieve: Sieve | None = None,
) -> Marks:
    """The detected voxels, before they are merged. A plan gives no engine and no cut."""
    marks: Marks = ThresholdMarks(filtered.volume, cut or Cut(math.inf), cube.flagged, sieve)
    if filtered.mask is not None:
        marks = ThresholdMarks(filtered.mask, Cut(0.5), cube.flagged)
    path, positive_only = settings.input.mask, settings.merge.positive_only
    if path is None and not positive_only:
        return marks
    mask = None if path is None else open_companion(path, cube, engine)
    return AmendedMarks(marks, prepared.searched, mask, positive_only, cube.flagged)


def _mergers(cube: Cube, settings: Settings) -> tuple[Merger, Merger | None]:
    """One search, or two if sources are rejected before they are grown or merged."""
    shape, when = cube.voxels.shape, settings.reject.when
    linker = Linker(shape, merging_reach(settings.merge, shape), piece_reach(settings.merge, shape))
    limits = Limits(settings.reject, shape)
    if when == "before_merging":
        return Merger(replace(linker, close=linker.pieces), limits), Merger(linker, None)
    regrows = when == "before_growth" and settings.grow is not None
    return Merger(linker, limits), Merger(linker, None) if regrows else None
