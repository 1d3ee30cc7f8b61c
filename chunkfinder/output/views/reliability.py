"""The diagnostic plot of reliability: each pair of features, and the Skellam test."""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from chunkfinder.measure.results import Diagnostics

Floats = NDArray[np.float64]
MOST_POINTS = 5000  # in each group


class Pair(NamedTuple):
    """Two features, and the kernel's one-sigma ellipse about the negatives' mean."""

    x: int
    y: int
    ellipse: Floats  # rows of x and y


class ReliabilityPlot(NamedTuple):
    """What the plots of reliability show."""

    labels: list[str]
    groups: dict[str, Floats]  # by legend entry; a row for each feature
    pairs: list[Pair]
    skellam: Floats  # sorted
    normal: Floats  # the unit Gaussian's cumulative distribution, as rows of x and y
    scale: float


def reliability_plot(diagnostics: Diagnostics) -> ReliabilityPlot:
    """Return the candidates and the kernel, as they are to be drawn."""
    positives, negatives, kept = diagnostics.positives, diagnostics.negatives, diagnostics.kept
    members = {"Negative": negatives, "Rejected": positives[~kept], "Kept": positives[kept]}
    groups = {f"{name} ({len(rows):,})": _thinned(rows).T for name, rows in members.items()}
    turn = np.linspace(0, 2 * np.pi, 49)
    pairs = []
    for pair in itertools.combinations(range(len(diagnostics.labels)), 2):
        variances, axes = np.linalg.eigh(np.nan_to_num(diagnostics.kernel[np.ix_(pair, pair)]))
        ellipse = axes * np.sqrt(np.abs(variances)) @ np.array([np.cos(turn), np.sin(turn)])
        centre = negatives[:, pair].sum(axis=0) / max(len(negatives), 1)
        pairs.append(Pair(*pair, ellipse + centre[:, None]))
    sigmas = np.linspace(-4, 4, 81)
    normal = np.array([sigmas, [(1 + math.erf(x / math.sqrt(2))) / 2 for x in sigmas]])
    skellam = _thinned(np.sort(diagnostics.skellam))
    labels = list(diagnostics.labels)
    return ReliabilityPlot(labels, groups, pairs, skellam, normal, diagnostics.scale)


def _thinned(rows: Floats) -> Floats:
    return rows[:: -(-len(rows) // MOST_POINTS) or 1]
