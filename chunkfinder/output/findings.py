"""Everything that the writers draw on."""

from __future__ import annotations

from dataclasses import dataclass

from chunkfinder.config.settings import Settings
from chunkfinder.cube.cube import Cube
from chunkfinder.filters.products import Filtered, Prepared
from chunkfinder.measure.results import Measured, Screened
from chunkfinder.statistics.threshold import Statistics


@dataclass(frozen=True)
class Findings:
    settings: Settings
    cube: Cube
    prepared: Prepared
    filtered: Filtered
    statistics: Statistics
    screened: Screened
    measured: Measured
    warnings: list[str]  # still growing while the products are written
