"""What a run will do and cost, from the header alone. It follows `pipeline.search` step by step."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from chunkfinder.config.settings import Settings
from chunkfinder.cube.convert import plan_convert
from chunkfinder.cube.cube import Cube
from chunkfinder.cube.open import open_cube
from chunkfinder.detect.sources import plan_detect
from chunkfinder.engine.budget import Budget, Stage, TooLittleMemory
from chunkfinder.engine.lifetime import plan_budget
from chunkfinder.filters.apply import plan_filter
from chunkfinder.filters.prepare import plan_prepare
from chunkfinder.filters.products import Filtered, Prepared
from chunkfinder.measure.catalogue import plan_measure
from chunkfinder.measure.screen import plan_screen
from chunkfinder.output.products import plan_products
from chunkfinder.statistics.threshold import Signal, plan_threshold

_SCRATCH = "chunkfinder-scratch"


class Plan(NamedTuple):
    cube: Cube
    stages: list[Stage]
    budget: Budget
    scratch: Path


def plan(settings: Settings) -> Plan:
    return plan_cube(open_cube(settings.input.path, settings.input), settings)


def plan_cube(cube: Cube, settings: Settings, client: Any = None, held: int = 0) -> Plan:
    """Refuses a run with a stage that cannot fit in the limit, beside the caller's `held` bytes."""
    budget = plan_budget(settings.compute, client).less(held)
    scratch = settings.compute.scratch or settings.output.directory / _SCRATCH
    try:
        return Plan(cube, _stages(cube, settings, budget), budget, scratch)
    except TooLittleMemory as refusal:
        refusal.enough = _enough(cube, settings, replace(budget, limit=refusal.enough))
        raise


def signal_of(prepared: Prepared, filtered: Filtered) -> Signal:
    return Signal(filtered.volume, prepared.searched, filtered.residual, filtered.noise)


def _enough(cube: Cube, settings: Settings, budget: Budget) -> int:
    """A limit that suits every stage, and not just the first that was refused."""
    while True:
        try:
            _stages(cube, settings, budget)
        except TooLittleMemory as refusal:
            budget = replace(budget, limit=max(refusal.enough, budget.limit + budget.limit // 50))
        else:
            return budget.limit


def _stages(cube: Cube, settings: Settings, budget: Budget) -> list[Stage]:
    converting, data = plan_convert(cube, budget, in_place=not settings.input.convert)
    preparing, prepared = plan_prepare(cube.calibrated(data), cube, settings, budget)
    filtering, filtered = plan_filter(prepared, cube, settings, budget)
    return [
        *converting,
        *preparing,
        *filtering,
        *plan_threshold(signal_of(prepared, filtered), cube, settings, budget),
        *plan_detect(prepared, filtered, cube, settings, budget),
        *plan_screen(prepared, cube, settings, budget),
        *plan_measure(prepared, filtered, cube, settings, budget),
        *plan_products(prepared, filtered, cube, settings, budget),
    ]
