"""The false discovery rate threshold (Benjamini & Hochberg), from counts and with no sort."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from chunkfinder.statistics.histogram import Histogram, Values
from chunkfinder.statistics.quantiles import Distribution


def fdr_threshold(
    distribution: Distribution, middle: float, spread: float, rate: float, correlated: int
) -> float:
    """The value of the faintest voxel k whose probability is below `rate * k / (c * n)`.

    Voxels are ranked from the brightest, which stands in if none passes. c is the harmonic sum
    up to `correlated`, the number of voxels that share their noise.
    """
    slope = rate / (_harmonic(correlated) * max(distribution.counts.total, 1))

    def candidates(histogram: Histogram) -> NDArray[np.int64]:
        """The histogram's entries that may hold voxel k, faintest first."""
        limit = slope * np.cumsum(histogram.voxels[::-1])[::-1]
        may_pass = _tail(histogram.high, middle, spread) < limit
        must_pass = _tail(histogram.low, middle, spread) < limit
        may_pass[-1] = must_pass[-1] = True
        return np.flatnonzero(may_pass[: np.argmax(must_pass) + 1])

    def open_bins(histogram: Histogram) -> NDArray[np.int64]:
        found = candidates(histogram)
        return histogram.bins(found[histogram.low[found] != histogram.high[found]])

    distribution.resolve(open_bins)
    if not distribution.counts.total or math.isnan(spread):
        return math.nan
    return float(distribution.histogram.low[candidates(distribution.histogram)[0]])


def _tail(values: Values, middle: float, spread: float) -> NDArray[np.float64]:
    """The chance that Gaussian noise exceeds each value."""
    with np.errstate(divide="ignore", invalid="ignore"):
        scaled = (values.astype(np.float64) - middle) / (spread * math.sqrt(2))
    return np.fromiter(map(math.erfc, scaled), np.float64, len(scaled)) / 2


def _harmonic(n: int) -> float:
    if n > 100_000:
        return math.log(n) + np.euler_gamma + 1 / (2 * n) - 1 / (12 * n * n)
    return math.fsum(1 / i for i in range(1, n + 1))
