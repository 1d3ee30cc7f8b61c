"""Reliability: how far a candidate is outnumbered by negative detections that resemble it.

At a point in the space of features, p and q are kernel sums over the positive and the negative
candidates, and the reliability is 1 - q / p (Serra et al. 2012, as SoFiA computes it).
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from chunkfinder.config.settings import ReliabilitySettings
from chunkfinder.engine.checkpoint import records
from chunkfinder.engine.engine import Engine
from chunkfinder.engine.plan.budget import MIB, Budget, Stage
from chunkfinder.errors import InputError, warn
from chunkfinder.measure.cutouts import Reals
from chunkfinder.measure.screening.density import GRID_BYTES, GRID_DIMENSIONS, Density

BYTES_PER_CANDIDATE = 320  # that the driver holds while screening, beside the runs
ACCURACY = 1e-4  # of the reliability of a source that is kept
_EXACT_PAIRS = 1 << 24  # up to this many, exact sums cost little
_TIGHT = 1e-5
_GRID_TOLERANCES: tuple[float, ...] = (_TIGHT, 0.0)
_TREE_TOLERANCES = (0.5, 0.1, 1e-3, _TIGHT, 0.0)
_TREE_TASKS = 16
TREE_SAMPLE = 5000  # the most negatives at which the tree judges a scale
_PLOTTED_SAMPLE = 1000
_FIRST_SCALE = 0.1
_STEPS = ((10, 0.04), (30, 0.1), (50, 0.2))  # the next step, for a median under so many tolerances
_LAST_STEP = 0.02


class Verdict(NamedTuple):
    """`reliability` is within ACCURACY where it reaches the threshold; elsewhere, just below."""

    reliability: Reals
    kernel: Reals
    scale: float
    skellam: Reals


def reliability_stage(budget: Budget, features: int, candidates: int = 0) -> Stage:
    """Each task loads all the candidates. No voxel is read: the grid stands for the tasks."""
    size = 8 * candidates * features
    need = MIB + 8 * size + 160 * candidates
    if candidates**2 > _EXACT_PAIRS and features <= GRID_DIMENSIONS:
        need += 2 * GRID_BYTES
    held = 4 * size + BYTES_PER_CANDIDATE * candidates
    return budget.stage(
        "reliability", (1, 1, 1), lambda _: need, held=held, passes=0, scratch_bytes=size
    )


def judge(
    positives: Reals,
    negatives: Reals,
    eligible: NDArray[np.bool_],
    settings: ReliabilitySettings,
    engine: Engine,
) -> Verdict:
    """Return the reliability, from 0 to 1, of each positive candidate; 0 unless `eligible`.

    Parameters
    ----------
    positives, negatives
        The features of the candidates of each sign, as (candidate, feature).
    """
    covariance = _covariance(negatives, settings)
    centre, whiten = negatives.mean(axis=0), np.linalg.inv(np.linalg.cholesky(covariance)).T
    positives, negatives = (positives - centre) @ whiten, (negatives - centre) @ whiten
    path = engine.folder("reliability", judge, positives, negatives) / "candidates"
    records.save(path, [positives, negatives])
    count, gridded = len(positives) + len(negatives), len(centre) <= GRID_DIMENSIONS
    stage = reliability_stage(engine.budget, len(centre), count)

    def evaluate(function: Callable[..., Reals], at: Reals, *options: float) -> Reals:
        # Most of the cost of a grid is in making it, which each task would do again.
        tolerances, tasks = (_GRID_TOLERANCES, 1) if gridded else (_TREE_TOLERANCES, _TREE_TASKS)
        if len(at) * count <= _EXACT_PAIRS:
            tolerances, tasks = (0.0,), 1
        task = partial(function, path, tolerances, *options)
        items = np.array_split(at, tasks)
        return np.concatenate(engine.map(stage, task, items=items, folder=path.parent))

    def skellam(scale: float, most: int) -> Reals:
        return evaluate(_skellam, negatives[:: -(-len(negatives) // most)], scale)

    scale = settings.scale
    if settings.auto_scale:
        scale = _choose_scale(partial(skellam, most=count if gridded else TREE_SAMPLE), settings)
    reliability = np.zeros(len(positives))
    reliability[eligible] = evaluate(_reliability, positives[eligible], scale, settings.threshold)
    return Verdict(reliability, scale**2 * covariance, scale, skellam(scale, _PLOTTED_SAMPLE))


def _covariance(negatives: Reals, settings: ReliabilitySettings) -> Reals:
    count, features = negatives.shape
    way_out = "or set reliability to none"
    if count <= features:
        raise InputError(
            f"reliability needs more negative detections than its {features} features, and there "
            f"{'is' if count == 1 else 'are'} {count}. Lower the threshold or the limits under "
            f"reject, search a larger region, {way_out}."
        )
    covariance = np.atleast_2d(np.cov(negatives, rowvar=False, bias=True))
    spread = np.sqrt(np.diag(covariance))
    varied = (spread > 1e-12 * np.abs(negatives).max(axis=0)).all()
    if not varied or np.linalg.eigvalsh(covariance / np.outer(spread, spread))[0] < 1e-12:
        raise InputError(
            f"reliability.features ({', '.join(settings.features)}) do not vary independently "
            f"among the {count} negative detections. Leave one out (sum, mean and pix always "
            f"depend on each other), {way_out}."
        )
    return covariance


def _choose_scale(skellam: Callable[[float], Reals], settings: ReliabilitySettings) -> float:
    scale = _FIRST_SCALE
    for _ in range(settings.iterations):
        off = abs(float(np.median(skellam(scale)))) / settings.tolerance
        if off <= 1:
            return scale
        scale += next((step for limit, step in _STEPS if off < limit), _LAST_STEP)
    warn(
        f"reliability.auto_scale found no scale in {settings.iterations} tries, so "
        f"reliability.scale ({settings.scale:g}) is used."
    )
    return settings.scale


def _densities(path: Path, scale: float) -> list[Density]:
    return [Density(points / scale) for points in records.load(path)]


def _reliability(
    path: Path, tolerances: tuple[float, ...], scale: float, threshold: float, at: Reals
) -> Reals:
    """Sums ever more exactly, until each candidate is surely dropped, or kept and well known."""

    def of(p: Reals, q: Reals) -> Reals:
        return np.clip(1 - q / np.maximum(p, 1), 0, 1)  # a positive counts itself

    densities = _densities(path, scale)
    values, rows = np.zeros(len(at)), np.arange(len(at))
    for tolerance in tolerances:
        (p, dp), (q, dq) = (density.sums(at[rows] / scale, tolerance) for density in densities)
        values[rows] = value = of(p, q)
        least, most = of(p - dp, q + dq), of(p + dp, q - dq)
        known = (least >= threshold) & (np.maximum(most - value, value - least) <= ACCURACY)
        rows = rows[(most >= threshold) & ~known]
    return values


def _skellam(path: Path, tolerances: tuple[float, ...], scale: float, at: Reals) -> Reals:
    tolerance = min(tolerances[0], _TIGHT)
    p, q = (density.sums(at / scale, tolerance)[0] for density in _densities(path, scale))
    return (p - q) / np.sqrt(p + q)
