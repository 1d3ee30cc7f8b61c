"""The baseline of each spectrum, from its largest wavelet scale or from a running median."""

from __future__ import annotations

import numpy as np

from chunkfinder.config.sections.input import BaselineSettings
from chunkfinder.config.sections.search import StatisticsSettings, WaveletSettings
from chunkfinder.engine.blocks import WHOLE_SPECTRA, Box, Shape
from chunkfinder.engine.engine import Engine
from chunkfinder.errors import InputError, warn
from chunkfinder.filters import atrous
from chunkfinder.filters.wavelet import Reconstructed, keep_reconstructed
from chunkfinder.prepare.running_median import running_median, running_median_workspace
from chunkfinder.statistics.selection import clip_outliers
from chunkfinder.store.keep import keep
from chunkfinder.volumes.spanning import Spanning
from chunkfinder.volumes.volume import Volume, Voxels, voxel_bytes

_NAME = "baseline"
# Lines are clipped at this many raw median absolute deviations, which is 3.4 sigma.
_CLIP = 5.0
_SNR = 1.0


def fit_baseline(
    volume: Volume,
    settings: BaselineSettings,
    rule: WaveletSettings,
    statistics: StatisticsSettings,
    engine: Engine,
) -> Volume:
    """Return each spectrum's baseline, kept in scratch. A wavelet stops as `rule` says."""
    lazy = _baseline(volume, settings, rule, statistics.robust)
    if not isinstance(lazy, Reconstructed):
        return keep(lazy, engine, _NAME)
    kept, converged = keep_reconstructed(lazy, engine, _NAME)
    if not converged:
        warn(
            "The wavelet baseline of some spectra diverged, or had not converged after "
            f"{lazy.parameters.max_iterations} passes; the last pass is used. Another "
            "baseline.kernel, or baseline.method: median, may suit them better."
        )
    return kept


class _WaveletBaseline(Reconstructed):
    def replace(self, items: Voxels) -> None:
        spectra = items.reshape(len(items), -1)
        clip_outliers(spectra, _CLIP, np.empty_like(spectra[0]))
        super().replace(items)


class _MedianBaseline(Spanning):
    def __init__(self, source: Volume, width: int) -> None:
        self.width = width | 1
        super().__init__(source, WHOLE_SPECTRA)

    def compute(self, box: Box) -> Voxels:
        spectra = self.source.read(box).reshape(self.shape[0], -1)
        return running_median(spectra, self.width).reshape(box.shape)

    def workspace(self, block: Shape) -> int:
        return voxel_bytes(block) + running_median_workspace(block[0], self.width)


def _baseline(
    volume: Volume, settings: BaselineSettings, rule: WaveletSettings, robust: bool
) -> Volume:
    method, kernel, channels = settings.method, settings.kernel, volume.shape[0]
    fewest = 3 if method == "median" else atrous.shortest_side(kernel, 1)
    if channels < fewest:
        raise InputError(
            f"baseline.method: {method} needs at least {fewest} channels, but there are "
            f"{channels}. Set baseline to none."
        )
    if method == "median":
        if settings.width == 1:
            raise InputError("baseline.width: 1 would subtract the whole spectrum. Raise it.")
        return _MedianBaseline(volume, settings.width)

    largest = atrous.count_scales(kernel, (channels,))
    taps, cuts = atrous.TAPS[kernel], atrous.scale_cuts(kernel, (channels,), _SNR, largest, largest)
    parameters = atrous.WaveletParameters(taps, cuts, robust, rule.convergence, rule.max_iterations)
    return _WaveletBaseline(volume, WHOLE_SPECTRA, parameters)
