"""The survey method written plainly, for whole small cubes: what the tests compare against."""

import numpy as np

K = 1.482602218505602


def noisy_cube(shape, seed=0, blank=0.02):
    """Noise that grows along every axis, with scattered blanks."""
    rng = np.random.default_rng(seed)
    z, y, x = np.indices(shape)
    cube = rng.normal(size=shape) * (1 + 0.03 * z + 0.02 * y + 0.01 * x)
    cube[rng.random(shape) < blank] = np.nan
    return cube.astype(np.float32)


def noise(values, statistic="mad", flux_range="negative", stride=1):
    values = np.asarray(values, np.float64).ravel()
    n = values.size
    visited = values[np.arange(n - stride, -1 if statistic == "std" else 0, -stride)]
    if statistic == "gauss":
        return gauss(visited, np.nanmin(values), np.nanmax(values), flux_range)
    tests = {"negative": visited < 0, "positive": visited > 0, "full": ~np.isnan(visited)}
    kept = visited[tests[flux_range]]
    if statistic == "mad" and flux_range != "full":
        kept = kept[: n // (2 * stride)]
    if not kept.size:
        return np.nan
    return K * np.median(np.abs(kept)) if statistic == "mad" else np.sqrt(np.mean(kept**2))


def gauss(visited, lowest, highest, flux_range):
    limit = min(-lowest, highest)
    a, b = {"negative": (lowest, 0), "positive": (0, highest), "full": (-limit, limit)}[flux_range]

    def bins(a, b):
        inside = visited[(visited >= a) & (visited <= b)]
        return np.floor(100 * (inside - a) / (b - a) + 0.5).astype(int)

    factor = 5 / 101 * bins(a, b).std()
    a, b = a * factor, b * factor
    counts = np.bincount(bins(a, b), minlength=101)
    used = 1 + np.flatnonzero(counts[1:100])
    slope = np.polyfit((used + 100 * a / (b - a)) ** 2, np.log(counts[used]), 1)[0]
    return (b - a) / (100 * np.sqrt(-2 * slope)) if slope < 0 else np.nan


def spread(values):
    kept = np.sort(np.abs(values[~np.isnan(values)]).astype(np.float64))
    return K * kept[kept.size // 2] if kept.size else np.nan
