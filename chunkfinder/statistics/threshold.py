"""The noise statistics, and the thresholds that follow from them."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from chunkfinder.config.settings import GrowSettings, Settings, ThresholdSettings
from chunkfinder.cube.counts import Counts
from chunkfinder.cube.cube import Cube
from chunkfinder.cube.volume import Volume
from chunkfinder.engine.budget import Budget, Stage
from chunkfinder.engine.engine import Engine
from chunkfinder.errors import warn
from chunkfinder.statistics.fdr import fdr_threshold
from chunkfinder.statistics.quantiles import (
    MADFM_PER_SIGMA,
    Distribution,
    Sample,
    plan_distribution,
)
from chunkfinder.statistics.sieve import Sieve

# An FDR threshold is not known in advance, but is seldom below this many sigma.
_FDR_FLOOR = 3.0


@dataclass(frozen=True)
class Statistics:
    """In the units and sign of the filtered cube. NaN where no voxel was usable."""

    count: int
    mean: float
    std: float
    median: float
    madfm: float  # the raw median absolute deviation
    middle: float
    spread: float  # as a standard deviation
    threshold: float
    growth_threshold: float | None
    counts: Counts  # the histogram of the voxels that the middle comes from
    sieve: Sieve | None = None  # the brightest voxels of the filtered cube, if they were saved


@dataclass(frozen=True)
class Signal:
    """The volumes that the statistics come from."""

    filtered: Volume
    # After wavelets the middle is that of the unfiltered cube, and the spread the residual's.
    unfiltered: Volume
    residual: Volume | None
    # Smooth-and-clip has its own estimate of the noise, about zero.
    clip_noise: float | None


def find_threshold(signal: Signal, cube: Cube, settings: Settings, engine: Engine) -> Statistics:
    robust = settings.statistics.robust
    samples = _samples(signal, cube, settings)
    of = {name: Distribution(sample, engine, name) for name, sample in samples.items()}
    main = of["statistics"]
    floor = _floor(main, cube, settings) if _sieves(signal, samples, settings) else None
    centre = main.summarise(deviation="residual" not in of, floor=floor)
    width = of["residual"].summarise() if "residual" in of else centre
    middle, spread = centre.middle(robust), width.spread(robust)
    if not centre.count:
        warn("Every voxel of the statistics region is blank or flagged, so the noise is unknown.")

    if signal.clip_noise is not None:
        threshold = _level(settings.threshold, 0.0, signal.clip_noise, cube)
    elif (rate := settings.threshold.fdr) is not None:
        correlated = math.ceil(cube.beam.area if cube.beam else 1)
        if cube.has_spectral_axis:
            correlated *= settings.threshold.correlated_channels
        threshold = fdr_threshold(of.get("fdr", main), middle, spread, rate, correlated)
    else:
        threshold = _level(settings.threshold, middle, spread, cube)
    growth = _level(settings.grow, middle, spread, cube) if settings.grow else None
    if growth is not None and growth > threshold:
        warn(f"The growth level, {growth:.4g}, is above the threshold, so no source grows.")
    return Statistics(
        count=centre.count,
        mean=centre.mean,
        std=width.std,
        median=centre.median,
        madfm=width.madfm,
        middle=middle,
        spread=spread,
        threshold=threshold,
        growth_threshold=growth,
        counts=main.counts,
        sieve=main.sieve if floor is not None else None,
    )


def plan_threshold(signal: Signal, cube: Cube, settings: Settings, budget: Budget) -> list[Stage]:
    for level in (settings.threshold, settings.grow):
        if level is not None and level.flux is not None:
            cube.flux(level.flux)  # refuses a unit that does not convert, before any work
    samples = _samples(signal, cube, settings).items()
    return [stage for name, sample in samples for stage in plan_distribution(sample, budget, name)]


def _samples(signal: Signal, cube: Cube, settings: Settings) -> dict[str, Sample]:
    region = settings.statistics.region
    box = None if region is None else cube.box(region)
    volume = signal.filtered if signal.residual is None else signal.unfiltered
    samples = {"statistics": Sample.of(volume, box, cube.flagged)}
    if signal.residual is not None:
        samples["residual"] = Sample.of(signal.residual, box, cube.flagged)
    if settings.threshold.fdr is not None and (box is not None or signal.residual is not None):
        samples["fdr"] = Sample.of(signal.filtered, None, cube.flagged)
    return samples


def _level(
    level: ThresholdSettings | GrowSettings, middle: float, spread: float, cube: Cube
) -> float:
    if level.flux is not None:
        value = cube.flux(level.flux)
    else:
        value = middle + (_FDR_FLOOR if level.snr is None else level.snr) * spread
    with np.errstate(over="ignore"):
        return float(np.float32(value))


def _sieves(signal: Signal, samples: dict[str, Sample], settings: Settings) -> bool:
    """Whether the statistics read all that the search needs."""
    plain = signal.residual is None and signal.clip_noise is None and not settings.reliability
    return plain and samples["statistics"].spans_cube


def _floor(distribution: Distribution, cube: Cube, settings: Settings) -> float | None:
    """A bound from below on both thresholds, from the coarse counts."""
    if not distribution.counts.total:
        return None
    if settings.statistics.robust:
        median, deviation = distribution.brackets()
        middle, spread = median.low, deviation.low / MADFM_PER_SIGMA
    else:
        middle, spread = distribution.counts.moments()
    levels = (settings.threshold, settings.grow)
    return min(_level(level, middle, spread, cube) for level in levels if level is not None)
