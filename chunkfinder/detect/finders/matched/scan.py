"""The search of the binned cube with every template, one window at a time.

A window is the region over which noise is measured: some 50 beams across, and as deep as the band
or several times the widest line. Windows follow from the cube's shape and the templates alone, so
neither the blocks nor the memory limit can show. Each is read with a halo that holds the largest
template, so a galaxy on the border of two is seen whole by both.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from chunkfinder.detect.finders.matched import filtering, noise
from chunkfinder.detect.finders.matched.discs import weigh_as_discs
from chunkfinder.detect.finders.matched.horns import find_horns
from chunkfinder.detect.finders.matched.noise import Levels
from chunkfinder.detect.finders.matched.peaks import (
    COLUMNS,
    LEAST_SNR,
    NOISE,
    SIZE,
    SNR,
    USUAL_NOISE,
    WIDTH,
    Peaks,
    X,
    Y,
    Z,
    distinct,
    once_each,
)
from chunkfinder.detect.finders.matched.templates import TemplateBank, gaussian_taps
from chunkfinder.engine.blocks import Box, Grid, Shape, triple, with_halo
from chunkfinder.engine.engine import Engine
from chunkfinder.volumes.volume import Volume, Voxels, voxel_bytes

_LARGEST_WINDOW: Shape = (576, 144, 144)  # bins
_MOST_PEAKS = 1 << 17  # of one size in one window; beyond that, only the stronger are listed
# With fewer independent values than this in a channel, its median could be a galaxy's.
_SAMPLES_FOR_A_PEDESTAL = 2000
# Interference is the same in neighbouring channels, so it does not average down as noise does.
_INTERFERENCE_PENALTY = 3.0
# Continuum residuals are looked for at this many times the narrowest width.
_CONTINUUM_WIDTH = 4
_FEWEST_CONTINUUM_SAMPLES = 8
_CONTINUUM_SIGNIFICANCE = 2.5
_CONTINUUM_PENALTY = 1.5
_FLUX_SIZE = 1.4  # beams; the noise at this size is nearest to that of a sum over a galaxy


class Scan(NamedTuple):
    """What the templates found."""

    peaks: Peaks  # of both signs
    bins: int  # that were not blank
    noise: float  # as a peak's NOISE, at a typical place; NaN if all is blank


def scan(binned: Volume, bank: TemplateBank, engine: Engine) -> Scan:
    """Return the distinct peaks of all the templates in a binned cube, strongest first."""
    return engine.remember("templates", partial(_scan, binned, bank, engine), Scan)


def _scan(binned: Volume, bank: TemplateBank, engine: Engine) -> Scan:
    shape = binned.shape
    window = triple(-(-n // -(-n // most)) for n, most in zip(shape, _LARGEST_WINDOW, strict=True))
    outer = with_halo(window, bank.halo, shape)

    def need(_: Shape) -> int:
        data_smoothed_and_sampled = 3 * voxel_bytes(outer)
        images = voxel_bytes((2 * len(bank.widths) + 32, *outer[1:]))
        peaks = 4 * (COLUMNS + 1) * min(_MOST_PEAKS, math.prod(outer)) * (len(bank.sizes) + 2)
        return max(binned.need(outer), data_smoothed_and_sampled + images + peaks)

    stage = replace(engine.budget, block=window).stage(
        "templates",
        shape,
        need,
        task_voxels=1,
        passes=math.prod(outer) / math.prod(window) * _share_read(binned, bank),
        scratch_bytes=math.prod(shape) // 64,
    )
    found = engine.map(stage, partial(_scan_windows, binned, bank), kind=list[Scan])
    scans = [scan for batch in found for scan in batch if scan.bins]
    if not scans:
        return Scan(np.empty((0, COLUMNS), np.float32), 0, math.nan)
    peaks = once_each(np.concatenate([scan.peaks for scan in scans]), bank)
    typical = float(np.median([scan.noise for scan in scans]))
    return Scan(peaks, sum(scan.bins for scan in scans), typical)


def _share_read(binned: Volume, bank: TemplateBank) -> float:
    return binned.reads / math.prod(bank.binning)


def _scan_windows(binned: Volume, bank: TemplateBank, windows: Grid) -> list[Scan]:
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        return [_scan_window(binned, bank, window) for window in windows]


def _scan_window(binned: Volume, bank: TemplateBank, window: Box) -> Scan:
    outer = window.padded(bank.halo, binned.shape)
    values, per_pixel = binned.read(outer), 1 / (0.57 * bank.beam**2)
    sky, band = _flatten(values, min(per_pixel, 1.0), bank)
    found, flux_noise = [np.empty((0, COLUMNS), np.float32)], band
    if not np.isfinite(band).any():
        return Scan(found[0], 0, math.nan)

    flux_size = min(bank.sizes, key=lambda size: abs(size - _FLUX_SIZE * bank.beam))
    horn_size = min(bank.sizes[1:] or bank.sizes)
    trend = None
    for size in sorted(bank.sizes, key=lambda size: size == horn_size):
        smoothed = _Smoothed(values, np.isfinite(sky), band, bank, size, trend)
        trend = smoothed.spreads if trend is None else trend
        found.append(smoothed.peaks())
        if size == flux_size:
            flux_noise = smoothed.bin_noise
        if size == horn_size:  # the last
            peaks = smoothed.as_discs(distinct(np.concatenate(found), bank))
        del smoothed

    y, x = (np.rint(peaks[:, axis]).astype(int).clip(0, outer.shape[axis] - 1) for axis in (Y, X))
    local = np.nan_to_num(sky, nan=np.nanmedian(sky))[y, x]
    usual = np.fmin(flux_noise, noise.running_median(flux_noise, bank.widths[-1] // 2))
    peaks[:, NOISE], peaks[:, USUAL_NOISE] = (local * _rms(n, peaks) for n in (flux_noise, usual))
    peaks[:, : X + 1] += outer.start
    # Two windows may place one peak a little differently, so both keep those near their border.
    margin = np.column_stack([peaks[:, WIDTH] / 4, peaks[:, SIZE] / 2, peaks[:, SIZE] / 2]) + 1
    places = peaks[:, : X + 1]
    own = ((places >= window.start - margin) & (places < window.stop + margin)).all(axis=1)
    bins = np.count_nonzero(values[window.slices_in(outer)])
    typical = float(np.nanmedian(sky) * np.nanmedian(flux_noise))
    return Scan(peaks[own], int(bins), typical)


def _flatten(values: Voxels, per_pixel: float, bank: TemplateBank) -> tuple[Levels, Levels]:
    """Divide by the noise over the sky, in place. Return that, and what is left in each channel."""
    nz, ny, nx = values.shape
    offsets = np.zeros(nz, np.float32)
    filtering.rescale(values, offsets, np.ones((ny, nx), np.float32))
    band = noise.steadied(*noise.channel_noise(values, per_pixel))
    sky = noise.sky_noise(values, band, per_pixel, bank.beam)
    scales = np.nan_to_num(1 / sky, posinf=0).astype(np.float32)
    if per_pixel * np.count_nonzero(scales) > _SAMPLES_FOR_A_PEDESTAL:
        step = max(int(bank.beam * 0.8), 1)
        offsets = _medians(values[:, ::step, ::step] * scales[::step, ::step])
    filtering.rescale(values, offsets, scales)
    return sky, noise.steadied(*noise.channel_noise(values, per_pixel))


def _medians(values: Voxels) -> Voxels:
    """Return the median of each channel's non-zero values. Sorts them, which puts blanks last."""
    rows = values.reshape(len(values), -1)
    rows[rows == 0] = np.nan
    rows.sort(axis=1)
    counts, channels = np.count_nonzero(rows == rows, axis=1), np.arange(len(rows))
    middle = (rows[channels, (counts - 1) // 2] + rows[channels, counts // 2]) / 2
    return np.asarray(np.nan_to_num(middle), np.float32)


def _rms(levels: Levels, peaks: Peaks) -> Levels:
    """Return the root mean square of each channel's level, over the channels of each peak."""
    squares = np.append(0, np.nancumsum(levels**2))
    counts = np.append(0, np.cumsum(np.isfinite(levels)))
    first = np.rint(peaks[:, Z] - (peaks[:, WIDTH] - 1) / 2).astype(int)
    stop = first + peaks[:, WIDTH].astype(int)
    rms = np.sqrt((squares[stop] - squares[first]) / (counts[stop] - counts[first]))
    return np.asarray(np.nan_to_num(rms, nan=np.nanmedian(levels)))


class _Smoothed:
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
        self._per_pixel = min(self._step**2 / (0.57 * bank.resolution(size) ** 2), 1.0)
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
        slab = np.empty(self._totals.shape[::2], np.float32)
        filtering.accumulate(self._totals, weights.astype(np.float32), bank.shoulder, slab)
        self._by_start = np.array([self._normalisation(weights, width) for width in self._widths])
        self._by_pixel = np.ones((len(self._widths), *edges.shape), np.float32)

        usual_width = int(np.argmin(np.abs(self._widths - _CONTINUUM_WIDTH * bank.widths[0])))
        self._discount_continuum(usual_width)
        self.spreads = self._measure_spreads(trend)
        self._by_start /= self.spreads[:, None]
        self.bin_noise = sigma * self.spreads[usual_width] * bank.resolution(size) / bank.beam

    def peaks(self) -> Peaks:
        """Return the local extremes of every width, in the window's own bins."""
        rows = np.empty((min(_MOST_PEAKS, self._totals.size), 5), np.float32)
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

    def _normalisation(self, weights: Levels, width: int) -> Voxels:
        """Return what turns each boxcar's sum into S/N, were the channels independent."""
        profile = np.convolve(np.ones(width), self._bank.shoulder)
        padded = np.pad(weights, len(self._bank.shoulder) // 2)
        variances = np.convolve(padded, profile**2, "valid")
        scales = np.nan_to_num(variances**-0.5, posinf=0).astype(np.float32)
        return np.pad(scales, (0, len(weights) - len(scales)))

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
        rows = np.empty((4, snr.shape[2]), np.float32)
        filtering.spectrum_variances(snr, skip // stride, rows, variances)
        if np.count_nonzero(variances) * self._per_pixel > 3 * _FEWEST_CONTINUUM_SAMPLES:
            excess = variances / np.median(variances[variances > 0]) - 1
            excess[excess < _CONTINUUM_SIGNIFICANCE * math.sqrt(2 / samples)] = 0
            growth = _CONTINUUM_PENALTY * self._widths / width
            self._by_pixel[:] = (1 + excess * growth[:, None, None]) ** -0.5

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
