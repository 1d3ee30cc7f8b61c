"""One size of template in one window: the noise of each width, and the peaks."""

from __future__ import annotations

import math

import numpy as np

from chunkfinder.detect.finders.matched import filtering, noise
from chunkfinder.detect.finders.matched.discs import weigh_as_discs
from chunkfinder.detect.finders.matched.horns import find_horns
from chunkfinder.detect.finders.matched.noise import Levels
from chunkfinder.detect.finders.matched.peaks import (
    COLUMNS,
    LEAST_SNR,
    SIZE,
    SNR,
    WIDTH,
    Peaks,
    X,
    Y,
    Z,
)
from chunkfinder.detect.finders.matched.templates import TemplateBank, gaussian_taps
from chunkfinder.volumes.volume import Voxels

MOST_PEAKS = 1 << 17  # of one size in one window; beyond that, only the stronger are listed
# Interference is the same in neighbouring channels, so it does not average down as noise does.
_INTERFERENCE_PENALTY = 3.0
# Continuum residuals are looked for at this many times the narrowest width.
_CONTINUUM_WIDTH = 4
_FEWEST_CONTINUUM_SAMPLES = 8
_CONTINUUM_SIGNIFICANCE = 2.5
_CONTINUUM_PENALTY = 1.5  # as a few samples understate a residual's extremes
_SHARE_WITH_CONTINUUM = 0.001  # of the pixels; noise alone makes fewer stand out so far
_HEED = 1.2  # templates over this many times that width then heed a lesser excess


class SmoothedWindow:
    """A window smoothed to one size, and the noise of its boxcars of each width.

    `trend` is the `spreads` of the smallest size, which are the best measured.
    """

    def __init__(
        self,
        values: Voxels,
        observed: np.ndarray,
        band: Levels,
        bank: TemplateBank,
        size: float,
        trend: Levels | None,
    ) -> None:
        self._bank, self._size, self._step = bank, size, bank.step(size)
        self._widths = np.array([width for width in bank.widths if width <= len(values)])
        self._per_pixel = bank.independence(size, self._step)
        taps, step = gaussian_taps(size), self._step
        self._totals = filtering.smooth_sky(values, taps, step, spare=1)
        smoothed = self._totals[:-1]

        # Near an edge part of the template is on blank sky, and brings no noise.
        covered = filtering.smooth_sky(observed[None].astype(np.float32), taps, step)[0]
        edges = np.where(observed[::step, ::step], covered**-0.5, 0).astype(np.float32)
        filtering.rescale(smoothed, np.zeros(len(values), np.float32), edges)

        sigma = noise.with_interference(band, *noise.channel_noise(smoothed, self._per_pixel))
        usual = band * np.nanmedian(sigma / band)
        weights = np.nan_to_num(1 / (usual**2 + _INTERFERENCE_PENALTY * (sigma**2 - usual**2)))
        filtering.accumulate(self._totals, weights.astype(np.float32), bank.shoulder)
        self._by_start = self._normalisations(weights)
        self._by_pixel = np.ones((len(self._widths), *edges.shape), np.float32)

        usual_width = int(np.argmin(np.abs(self._widths - _CONTINUUM_WIDTH * bank.widths[0])))
        self._discount_continuum(usual_width)
        self.spreads = self._measure_spreads(trend)
        self._by_start /= self.spreads[:, None]
        self.bin_noise = sigma * self.spreads[usual_width] * bank.resolution(size) / bank.beam

    def peaks(self) -> Peaks:
        """Return the local extremes of every width, in the window's own bins."""
        rows = np.empty((min(MOST_PEAKS, self._totals.size), 5), np.float32)
        given = self._totals, self._widths, self._by_start, self._by_pixel
        floor = np.float32(0.9 * LEAST_SNR)  # a peak between pixels rises when it is refined
        while (count := filtering.find_peaks(*given, floor, rows)) < 0:
            floor *= np.float32(1.5)
        start, y, x, width, snr = rows[:count][np.abs(rows[:count, 4]) >= LEAST_SNR].T
        peaks = np.zeros((len(snr), COLUMNS), np.float32)
        peaks[:, Z], peaks[:, Y], peaks[:, X] = start + (width - 1) / 2, y, x
        peaks[:, Y : X + 1] *= self._step
        peaks[:, SIZE], peaks[:, WIDTH], peaks[:, SNR] = self._size, width, snr
        return peaks

    def as_discs(self, peaks: Peaks) -> Peaks:
        """Return these peaks, each with its other horn, and with its S/N as a rotating disc."""
        given = self._totals, self._widths, self._by_start, self._by_pixel
        weigh_as_discs(*given, self._step, self._bank.beam, peaks)
        find_horns(*given, self._step, self._bank.beam, peaks)
        return peaks

    def _normalisations(self, weights: Levels) -> Voxels:
        """Return what turns each boxcar's sum into S/N, were the channels independent."""
        shoulder, variances = self._bank.shoulder, np.zeros((len(self._widths), len(weights)))
        padded = np.pad(weights, len(shoulder) // 2)
        for row, width in zip(variances, self._widths.tolist(), strict=True):
            profile = np.convolve(np.ones(width), shoulder)
            row[: len(weights) - width + 1] = np.convolve(padded, profile**2, "valid")
        return np.asarray(np.nan_to_num(variances**-0.5, posinf=0), np.float32)

    def _sample(self, n: int, stride: int, by_pixel: Voxels) -> Voxels:
        """Return the S/N of every `stride`th boxcar of the nth width."""
        totals, width = self._totals, int(self._widths[n])
        snr = np.empty((-(-(len(totals) - width) // stride), *totals.shape[1:]), np.float32)
        filtering.sample_boxcars(totals, width, stride, self._by_start[n], by_pixel, snr)
        return snr

    def _discount_continuum(self, n: int) -> None:
        """Lower the weight of spectra that wander more than noise would, all along the band."""
        width = int(self._widths[n])
        stride, skip = max(width // 2, 1), self._widths[-1] // 2 + width
        samples = (len(self._totals) - 2 * skip) / width
        if samples < _FEWEST_CONTINUUM_SAMPLES:
            return
        snr = self._sample(n, stride, self._by_pixel[n])
        variances = np.empty(snr.shape[1:], np.float32)
        filtering.spectrum_variances(snr, skip // stride, variances)
        if np.count_nonzero(variances) * self._per_pixel > 3 * _FEWEST_CONTINUUM_SAMPLES:
            excess = variances / np.median(variances[variances > 0]) - 1
            growth = (self._widths / width)[:, None, None]
            least = np.full_like(growth, _CONTINUUM_SIGNIFICANCE * math.sqrt(2 / samples))
            if np.mean(excess > 3 * least[0]) > _SHARE_WITH_CONTINUUM:
                # Where there are clear residuals there are faint ones, which wide templates add up.
                least /= np.maximum(growth / _HEED, 1)
            penalty = _CONTINUUM_PENALTY * growth * excess * (excess > least)
            self._by_pixel[:] = (1 + penalty) ** -0.5

    def _measure_spreads(self, trend: Levels | None) -> Levels:
        """Return the noise of each width's S/N, which exceeds 1 where channels are correlated.

        A wide boxcar has few independent places, so each width starts from the one before, and
        moves towards its own measurement as far as that can be trusted.
        """
        logs, variance = np.zeros(len(self._widths)), 1.0
        for n, width in enumerate(self._widths.tolist()):
            snr = self._sample(n, width + 1, (self._by_pixel[n] == 1).astype(np.float32))
            sigma, error = noise.channel_noise(snr.reshape(1, -1, snr.shape[2]), self._per_pixel)
            if n:
                logs[n] = logs[n - 1] + (0 if trend is None else math.log(trend[n] / trend[n - 1]))
                variance += (0.01 + (0.3 / width if trend is None else 0)) ** 2
            if sigma[0] > 0:
                gain = variance / (variance + error[0] ** 2)
                logs[n] += gain * (math.log(sigma[0]) - logs[n])
                variance *= 1 - gain
        return np.exp(logs)
