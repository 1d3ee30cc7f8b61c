"""What screening and measuring hand on."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from chunkfinder.detect.run_index import RunIndex
from chunkfinder.detect.scans import Sources

Columns = dict[str, NDArray[Any]]


@dataclass(frozen=True)
class Diagnostics:
    """The candidates that reliability compared, for its plot."""

    features: tuple[str, ...]  # as reliability.features names them
    labels: tuple[str, ...]  # for the axes, such as "log10(peak / noise)"
    positives: NDArray[np.float64]  # (candidates, features)
    negatives: NDArray[np.float64]
    kept: NDArray[np.bool_]  # which of the positives are in the catalogue
    kernel: NDArray[np.float64]  # its covariance (features, features)
    scale: float  # the one used, given or chosen
    # (p - q) / sqrt(p + q) at the negatives, or an even sample of them. If they are like the
    # positive noise and the kernel is wide enough, this has a median near 0 and a spread near 1.
    skellam: NDArray[np.float64]


@dataclass(frozen=True)
class Screened:
    """The candidates that passed, and what was learnt of them on the way."""

    sources: Sources
    columns: Columns = field(default_factory=dict)
    negative: NDArray[np.bool_] | None = None  # which have a negative sum; None if none has
    diagnostics: Diagnostics | None = None  # if reliability was on, and there were candidates
    candidates: Columns = field(default_factory=dict)  # all that it compared, if they are wanted


@dataclass(frozen=True)
class Measured:
    """The catalogue. Row i, source i and label i of the index all have the ID i + 1."""

    sources: Sources
    index: RunIndex
    columns: Columns  # in catalogue order; pixel positions are in the full cube
    units: dict[str, str]
    # A row for each object of known.path, with pixel positions in the searched region.
    known: Columns = field(default_factory=dict)
