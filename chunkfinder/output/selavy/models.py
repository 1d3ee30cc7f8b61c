"""Least-squares fits to one source: a Gaussian to its map, and the busy function to its line."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from chunkfinder.cube.beam import FWHM_PER_SIGMA
from chunkfinder.output.selavy.beams import gaussian
from chunkfinder.output.selavy.sources import Reals

_MOST_STEPS = 100
_STEP = 1e-7  # for derivatives; every parameter is fitted in units that make it about 1 to 1000
_MOST_REDUCED_CHI_SQUARED = 5.0  # of a beam that fits


class Fit(NamedTuple):
    """The result of a least-squares fit."""

    values: Reals
    covariance: Reals  # for residuals of unit noise
    reduced_chi_squared: float

    @property
    def errors(self) -> Reals:
        return np.sqrt(np.diag(self.covariance))


class Map(NamedTuple):
    """A source's moment-0 map, as a list of its pixels."""

    x: Reals
    y: Reals
    values: Reals
    noise: Reals


def fit_gaussian(image: Map) -> Fit | None:
    """Fit an elliptical Gaussian, and return its two FWHMs, major first, and its angle."""
    x, y, values, noise = image
    weights = np.maximum(values, 0)
    if not weights.any() or len(values) < 7 or not (np.ptp(x) and np.ptp(y)):
        return None
    variances, axes = np.linalg.eigh(np.cov([x, y], aweights=weights, ddof=0))
    minor, major = FWHM_PER_SIGMA * np.sqrt(np.maximum(variances, 0.2))
    centre, top = np.average([x, y], axis=1, weights=weights), values.max()
    start = [1, *centre, major, minor, np.arctan2(-axes[0, 1], axes[1, 1])]
    widest = 10 * max(np.ptp(x), np.ptp(y), major)

    def residuals(p: Reals) -> Reals:
        return np.asarray((top * p[0] * gaussian(x - p[1], y - p[2], p[3:]) - values) / noise)

    low = [0, x.min() - 1, y.min() - 1, 0.1, 0.1, -np.inf]
    high = [np.inf, x.max() + 1, y.max() + 1, widest, widest, np.inf]
    if (fit := _least_squares(residuals, start, low, high)) is None:
        return None
    turned = fit.values[3] < fit.values[4]
    order = [4, 3, 5] if turned else [3, 4, 5]
    shape = fit.values[order]
    shape[2] = (shape[2] + turned * np.pi / 2) % np.pi
    return fit._replace(values=shape, covariance=fit.covariance[np.ix_(order, order)])


def beam_fits(image: Map, beam: Reals) -> bool:
    """Say whether a Gaussian of the beam's shape, of any height and place, describes a map."""
    x, y, values, noise = image
    peak = values.argmax()

    def residuals(p: Reals) -> Reals:
        model = values[peak] * p[0] * gaussian(x - p[1], y - p[2], beam)
        return np.asarray((model - values) / noise)

    fit = _least_squares(residuals, [1, x[peak], y[peak]], [-np.inf] * 3, [np.inf] * 3)
    return fit is not None and fit.reduced_chi_squared <= _MOST_REDUCED_CHI_SQUARED


def busy_function(x: Reals, parameters: Reals, scale: float = 1.0) -> Reals:
    """The generalised busy function of Westmeier et al. (2014), for a, w, b1, b2, xe, xp, c, n.

    The trough's offsets are in units of `scale`.
    """
    from scipy.special import erf

    a, w, b1, b2, xe, xp, c, n = parameters
    flanks = (erf(b1 * (w + x - xe)) + 1) * (erf(b2 * (w - x + xe)) + 1)
    return np.asarray(a / 4 * flanks * (c * np.abs((x - xp) / scale) ** n + 1))


def fit_busy_function(channels: Reals, spectrum: Reals, first: int, last: int) -> Fit | None:
    """Fit a line that lies between two channels. The noise is taken from the residuals."""
    known = ~np.isnan(spectrum)
    x, line = channels[known], spectrum[known]
    inside = (x >= first) & (x <= last)
    if len(x) <= 8 or not (top := line[inside].max(initial=0)) > 0:
        return None
    bright = x[inside & (line > top / 2)]
    centre, half = (bright[0] + bright[-1]) / 2, (bright[-1] - bright[0] + 1) / 2
    low = [0, 0, 1e-3, 1e-3, x[0], x[0], 0, 2]
    high = [np.inf, np.ptp(x) + 1, 10, 10, x[-1], x[-1], 1e3, 8]

    def residuals(p: Reals) -> Reals:
        return np.asarray(busy_function(x, p, half) - line / top)

    starts = (
        [0.6, half, 0.7, 0.7, centre, centre, 0.7, 2.5],  # two horns
        [1.5, half / 2, 1 / half, 1 / half, centre, centre, 0.01, 2.5],  # one peak
    )
    found = (_least_squares(residuals, start, low, high) for start in starts)
    if (
        fit := min(filter(None, found), key=lambda fit: fit.reduced_chi_squared, default=None)
    ) is None:
        return None
    # The fit was made in units of the peak and of the half-width, where its steps are even.
    factors = np.array([top, 1, 1, 1, 1, 1, half ** -fit.values[7], 1])
    values, derivatives = fit.values * factors, np.diag(factors)
    derivatives[6, 7] = -values[6] * np.log(half)
    covariance = derivatives @ fit.covariance @ derivatives.T * fit.reduced_chi_squared
    return Fit(values, covariance, fit.reduced_chi_squared)


def _least_squares(
    residuals: Callable[[Reals], Reals], start: list[float], low: list[float], high: list[float]
) -> Fit | None:
    from scipy.optimize import least_squares  # slow to import, and few runs need it

    def derivatives(p: Reals) -> Reals:
        """Forward differences, with every parameter's step in one call."""
        steps = np.diag(np.full(len(p), _STEP))
        moved = residuals((p[:, None] + steps)[:, :, None])
        return np.asarray((moved - residuals(p)).T / _STEP)

    with np.errstate(all="ignore"):
        try:
            found = least_squares(
                residuals, start, derivatives, (low, high), ftol=1e-4, max_nfev=_MOST_STEPS
            )
            # A parameter with no effect gets a vast error, and leaves the others' alone.
            lengths = np.linalg.norm(found.jac, axis=0)
            _, singular, axes = np.linalg.svd(found.jac / np.where(lengths, lengths, 1), False)
        except (ValueError, np.linalg.LinAlgError):  # values that are not finite
            return None
        if (freedom := len(found.fun) - len(start)) < 1:
            return None
        spread = axes.T / np.maximum(singular, 1e-8) / np.maximum(lengths, 1e-30)[:, None]
        return Fit(found.x, spread @ spread.T, 2 * found.cost / freedom)
