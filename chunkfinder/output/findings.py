"""Everything that the writers draw on."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

from chunkfinder.config.settings import Settings
from chunkfinder.cube.cube import Cube
from chunkfinder.detect.finders.finder import Detection
from chunkfinder.engine.checkpoint.keys import key_of
from chunkfinder.measure.results import Measured, Screened
from chunkfinder.prepare.prepared import Prepared
from chunkfinder.statistics.summary import Statistics


@dataclass(frozen=True)
class Found:
    """What a search found, without the settings: its key covers all that can be read from it."""

    cube: Cube
    prepared: Prepared
    detection: Detection
    screened: Screened
    measured: Measured

    @cached_property
    def key(self) -> str:
        catalogue = self.measured.index, self.measured.columns, self.screened.diagnostics
        return key_of(self.cube, self.prepared, self.detection, catalogue, self.measured.known)

    @property
    def statistics(self) -> Statistics:
        return self.detection.statistics

    @property
    def nbytes(self) -> int:
        """What the driver holds of the sources and their catalogue."""
        columns = sum(column.nbytes for column in self.measured.columns.values())
        return self.screened.sources.nbytes + self.measured.sources.nbytes + columns


@dataclass(frozen=True)
class Findings(Found):
    """What a search found, with its settings and warnings."""

    settings: Settings
    warnings: list[str]  # still growing while the products are written
    advice: list[str] = field(default_factory=list)  # what to try, a sentence or two for each doubt
