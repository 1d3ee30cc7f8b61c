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
from chunkfinder.engine import records
from chunkfinder.engine.blocks import Box, Grid
from chunkfinder.engine.budget import MIB, Budget, Stage
from chunkfinder.engine.engine import Engine
from chunkfinder.errors import InputError, warn
from chunkfinder.measure.density import Tree
from chunkfinder.measure.patch import Reals

ACCURACY = 1e-4  # of the reliability of a source that is kept
SKELLAM_SAMPLE = 5000  # the most negatives at which a kernel's scale is judged
_PLOTTED_SAMPLE = 1000
_EXACT_PAIRS = 1 << 26  # up to this many, exact sums cost little
_TOLERANCES = (0.2, 0.02, 1e-3, 1e-5, 0.0)
_SKELLAM_ACCURACY = 0.01
_TASKS = 64
_FIRST_SCALE = 0.1
_STEPS = ((10, 0.04), (30, 0.1), (50, 0.2))  # the next step, for a median under so many tolerances
_LAST_STEP = 0.02


class Trees(NamedTuple):
    positives: Tree
    negatives: Tree


class Verdict(NamedTuple):
    """`reliability` is within ACCURACY where it reaches the threshold; elsewhere, just below."""

    reliability: Reals
    kernel: Reals
    scale: float
    skellam: Reals


def plan_reliability(budget: Budget, candidates: int = 0, features: int = 0) -> Stage:
    """Each task loads the trees. The stage's grid stands for the tasks: no voxel is read."""
    size = candidates * (16 * features + 8)
    shape = (1, 1, _TASKS)
    stage = budget.stage(
        "reliability", shape, lambda _: size + MIB, held=3 * size, passes=0, scratch_bytes=size
    )
    grid = Grid(Box.of(shape), (1, 1, 1))
    return Stage(**vars(stage) | {"grid": grid, "most_tasks": _TASKS})


def judge(
    positives: Reals,
    negatives: Reals,
    eligible: NDArray[np.bool_],
    settings: ReliabilitySettings,
    engine: Engine,
) -> Verdict:
    """The reliability of the eligible positives (0 for the others), from rows of features."""
    covariance = _covariance(negatives, settings)
    centre, whiten = negatives.mean(axis=0), np.linalg.inv(np.linalg.cholesky(covariance)).T
    positives, negatives = (positives - centre) @ whiten, (negatives - centre) @ whiten
    key = records.fingerprint(positives, negatives)
    path = engine.scratch.folder("reliability", key) / "trees"
    records.save(path, Trees(Tree.of(positives), Tree.of(negatives)))
    count = len(positives) + len(negatives)
    stage = plan_reliability(engine.budget, count, len(settings.features))

    def evaluate(function: Callable[..., Reals], at: Reals, *options: float) -> Reals:
        exact = len(at) * count <= _EXACT_PAIRS
        items = np.array_split(at, 2 if exact else _TASKS)
        task = partial(function, path, _TOLERANCES[-1:] if exact else _TOLERANCES, *options)
        name = records.fingerprint(key, function.__name__, at, options)
        return np.concatenate(engine.map(stage, task, items=items, key=name))

    def skellam(scale: float, most: int) -> Reals:
        return evaluate(_skellam, negatives[:: -(-len(negatives) // most)], scale)

    scale = settings.scale
    if settings.auto_scale:
        scale = _choose_scale(lambda trial: skellam(trial, SKELLAM_SAMPLE), settings)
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


def _refine(
    path: Path,
    tolerances: tuple[float, ...],
    scale: float,
    at: Reals,
    statistic: Callable[[Reals, Reals], Reals],
    settled: Callable[[Reals, Reals], NDArray[np.bool_]],
) -> Reals:
    """A statistic that rises with p and falls with q, summed ever more exactly until `settled`
    accepts its least and greatest possible values."""
    trees: Trees = records.load(path, Trees)
    values, rows = np.zeros(len(at)), np.arange(len(at))
    for tolerance in tolerances:
        (p, dp), (q, dq) = (tree.sums(at[rows], scale, tolerance) for tree in trees)
        values[rows] = statistic(p, q)
        least = statistic(np.maximum(p - dp, 0), q + dq)
        rows = rows[~settled(least, statistic(p + dp, np.maximum(q - dq, 0)))]
    return values


def _reliability(
    path: Path, tolerances: tuple[float, ...], scale: float, threshold: float, at: Reals
) -> Reals:
    def statistic(p: Reals, q: Reals) -> Reals:
        return np.maximum(1 - q / np.maximum(p, 1), 0)  # a positive counts itself

    def settled(least: Reals, most: Reals) -> NDArray[np.bool_]:
        return (most < threshold) | ((least >= threshold) & (most - least <= ACCURACY))

    return _refine(path, tolerances, scale, at, statistic, settled)


def _skellam(path: Path, tolerances: tuple[float, ...], scale: float, at: Reals) -> Reals:
    def statistic(p: Reals, q: Reals) -> Reals:
        return (p - q) / np.sqrt(np.maximum(p + q, 1))  # a negative counts itself

    def settled(least: Reals, most: Reals) -> NDArray[np.bool_]:
        return most - least <= _SKELLAM_ACCURACY

    return _refine(path, tolerances[-2:], scale, at, statistic, settled)
