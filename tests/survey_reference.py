"""The survey method written plainly, for whole small cubes: what the tests compare against."""

import itertools

import numpy as np
from scipy import ndimage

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


def continuum_subtracted(cube, order, threshold=2.0, shift=4, padding=3):
    out = cube.copy()
    z = np.arange(len(cube))
    for y, x in np.ndindex(cube.shape[1:]):
        spectrum = cube[:, y, x]
        difference = np.full_like(spectrum, np.nan)
        difference[shift:-shift] = spectrum[: -2 * shift] - spectrum[2 * shift :]
        lines = z[np.abs(difference).astype(np.float64) > threshold * spread(difference)]
        usable = ~np.isnan(spectrum) & ~(np.abs(z[:, None] - lines) <= padding).any(axis=1)
        if usable.sum() > order:
            out[:, y, x] = spectrum - np.polyval(np.polyfit(z[usable], spectrum[usable], order), z)
    return out


def outliers(spreads, threshold):
    departures = np.abs(spreads - np.nanmedian(spreads))
    return departures > threshold * K * np.nanmedian(departures.ravel()[1:])


def grid_map(cube, statistic, windows, steps, interpolate):
    """`windows` and `steps` are odd, and ordered z, y, x."""
    nodes = [range(((n - 1) % g + 1) // 2, n, g) for n, g in zip(cube.shape, steps, strict=True)]
    out = np.full(cube.shape, np.nan, np.float32)

    def around(node, widths):
        pairs = zip(node, widths, strict=True)
        return tuple(slice(max(c - w // 2, 0), c + w // 2 + 1) for c, w in pairs)

    for node in itertools.product(*nodes):
        values = cube[around(node, windows)]
        values = values[~np.isnan(values)].astype(np.float64)
        out[around(node, steps)] = statistic(values) if values.size >= 10 else np.nan

    def fill(line, knots):
        for a, b in itertools.pairwise(knots):
            if not np.isnan(line[a] + line[b]):
                line[a : b + 1] = np.linspace(float(line[a]), float(line[b]), b - a + 1)

    if interpolate:
        for y, x in itertools.product(nodes[1], nodes[2]):
            fill(out[:, y, x], nodes[0])
        for z, x in itertools.product(range(len(cube)), nodes[2]):
            fill(out[z, :, x], nodes[1])
        for z, y in itertools.product(range(len(cube)), range(nodes[1][0], nodes[1][-1] + 1)):
            fill(out[z, y], nodes[2])
    return out


def smoothed(cube, radius, passes, radius_z):
    out = np.nan_to_num(cube.astype(np.float64))
    for axis, reach in [(2, radius)] * passes + [(1, radius)] * passes + [(0, radius_z)]:
        out = ndimage.uniform_filter1d(out, 2 * reach + 1, axis, mode="constant")
    return np.where(np.isnan(cube), np.nan, out)


def smooth_and_clip(cube, boxcars, snr, replacement=2.0, rescale=lambda values: values):
    """`boxcars` lists (radius, passes, radius_z), or None for no smoothing."""
    sigma = noise(cube)
    mask = np.zeros(cube.shape, bool)
    for kernel in boxcars:
        values = cube
        if kernel is not None:
            if replacement is not None:
                values = np.where(mask, np.copysign(replacement * sigma, cube), cube)
            values = rescale(smoothed(values, *kernel))
        mask |= np.abs(values) > snr * noise(values)
    return mask
