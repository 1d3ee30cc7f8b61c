"""Awkward distributions of voxels, and what numpy says of them."""

import math

import numpy as np
import pytest

DRAWS = {
    "normal": lambda rng, n: rng.normal(0, 1e-3, n),
    "ties": lambda rng, n: rng.integers(-3, 4, n) * 0.25,
    "two values": lambda rng, n: np.arange(n) % 2 * 7.0 - 2,
    "offset": lambda rng, n: rng.normal(1e6, 3, n),
    "negative offset": lambda rng, n: rng.normal(-40, 0.01, n),
    "heavy tails": lambda rng, n: rng.standard_cauchy(n) ** 3,
    "median minus madfm near zero": lambda rng, n: rng.uniform(-1, 3, n),
    "mostly blank": lambda rng, n: np.where(np.arange(n) % 97, np.nan, rng.normal(size=n)),
    "mostly zero": lambda rng, n: rng.normal(size=n) * (rng.random(n) < 0.3),
    "constant": lambda rng, n: np.full(n, 1.1),
    "subnormal": lambda rng, n: rng.normal(0, 1e-41, n),
}


def draw(kind, shape, seed):
    values = DRAWS[kind](np.random.default_rng(seed), math.prod(shape))
    return values.reshape(shape).astype(np.float32)


def assert_matches_numpy(summary, values):
    values = values[np.isfinite(values)]
    median = np.median(values)
    assert summary.count == values.size
    assert summary.median == float(median)
    assert summary.madfm == float(np.median(np.abs(values - median)))
    exact = values.astype(np.float64)
    assert summary.mean == pytest.approx(math.fsum(exact) / exact.size, rel=1e-14, abs=0)
    assert summary.std == pytest.approx(exact.std(), rel=1e-10, abs=0)
