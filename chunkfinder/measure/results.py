"""What screening and measuring hand on."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from numpy.typing import NDArray

from chunkfinder.detect.run_index import RunIndex
from chunkfinder.detect.scans import Sources

Columns = dict[str, NDArray[Any]]


@dataclass(frozen=True)
class Screened:
    """The candidates that passed, and what was learnt of them on the way."""

    sources: Sources
    columns: Columns = field(default_factory=dict)


@dataclass(frozen=True)
class Measured:
    """The catalogue. Row i, source i and label i of the index all have the ID i + 1."""

    sources: Sources
    index: RunIndex
    columns: Columns  # in catalogue order; pixel positions are in the full cube
    units: dict[str, str]
