"""The baseline of each spectrum, from its largest wavelet scale or from a running median."""

from __future__ import annotations

import numpy as np

from chunkfinder.config.search_settings import WaveletSettings
from chunkfinder.config.settings import Settings
from chunkfinder.cube.store import keep, plan_keep
from chunkfinder.cube.volume import Volume, Voxels, voxel_bytes
from chunkfinder.engine.blocks import WHOLE_SPECTRA, Box, Shape
from chunkfinder.engine.budget import Budget, Stage
from chunkfinder.engine.engine import Engine
from chunkfinder.errors import InputError, warn
from chunkfinder.filters import atrous
from chunkfinder.filters.running_median import running_median, running_median_workspace
from chunkfinder.filters.selection import clip_outliers
from chunkfinder.filters.views import Spanning
from chunkfinder.filters.wavelet import Reconstructed, keep_reconstructed

_NAME = "baseline"
# Lines are clipped at this many raw median absolute deviations, which is 3.4 sigma.
_CLIP = 5.0
_SNR = 1.0


def fit_baseline(volume: Volume, settings: Settings, engine: Engine) -> Volume:
    """The baseline that `settings.baseline` asks for, blank where the Volume is, in scratch."""
    lazy = _baseline(volume, settings)
    if not isinstance(lazy, Reconstructed):
        return keep(lazy, engine, _NAME)
    kept, converged = keep_reconstructed(lazy, engine, _NAME)
    if not converged:
        warn(
            "The wavelet baseline of some spectra diverged, or had not converged after "
            f"{lazy.recipe.max_iterations} passes; the last pass is used. Another "
            "baseline.kernel, or baseline.method: median, may suit them better."
        )
    return kept


def plan_baseline(volume: Volume, settings: Settings, budget: Budget) -> tuple[list[Stage], Volume]:
    """The stage of `fit_baseline`, and a stand-in for its result."""
    return plan_keep(_baseline(volume, settings), budget, _NAME)


class _WaveletBaseline(Reconstructed):
    def replace(self, items: Voxels) -> None:
        spectra = items.reshape(len(items), -1)
        clip_outliers(spectra, _CLIP, np.empty_like(spectra[0]))
        super().replace(items)


class _MedianBaseline(Spanning):
    def __init__(self, source: Volume, width: int) -> None:
        self.width = width | 1
        super().__init__(source, WHOLE_SPECTRA, "running median", self.width)

    def compute(self, box: Box) -> Voxels:
        spectra = self.source.read(box).reshape(self.shape[0], -1)
        return running_median(spectra, self.width).reshape(box.shape)

    def workspace(self, block: Shape) -> int:
        return voxel_bytes(block) + running_median_workspace(block[0], self.width)


def _baseline(volume: Volume, settings: Settings) -> Volume:
    assert settings.baseline is not None
    method, kernel, channels = settings.baseline.method, settings.baseline.kernel, volume.shape[0]
    fewest = 3 if method == "median" else atrous.shortest_side(kernel, 1)
    if channels < fewest:
        raise InputError(
            f"baseline.method: {method} needs at least {fewest} channels, but there are "
            f"{channels}. Set baseline to none."
        )
    if method == "median":
        if settings.baseline.width == 1:
            raise InputError("baseline.width: 1 would subtract the whole spectrum. Raise it.")
        return _MedianBaseline(volume, settings.baseline.width)

    # As in Duchamp, a wavelet filter's stopping rule serves the baseline too.
    rule = settings.filter if isinstance(settings.filter, WaveletSettings) else WaveletSettings()
    largest = atrous.count_scales(kernel, (channels,))
    recipe = atrous.Recipe(
        atrous.TAPS[kernel],
        atrous.scale_cuts(kernel, (channels,), _SNR, largest, largest),
        settings.statistics.robust,
        rule.convergence,
        rule.max_iterations,
    )
    return _WaveletBaseline(volume, WHOLE_SPECTRA, recipe, "wavelet baseline")
