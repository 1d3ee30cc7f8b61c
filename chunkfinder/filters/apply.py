"""From the prepared cube to the one that the threshold is applied to.

Each filter is imported only when it is used, since loading its kernels takes time.
"""

from __future__ import annotations

from chunkfinder.config.search_settings import (
    GaussianSettings,
    HanningSettings,
    SmoothAndClipSettings,
    WaveletSettings,
)
from chunkfinder.config.settings import Settings
from chunkfinder.cube.cube import Cube
from chunkfinder.cube.open import open_companion
from chunkfinder.cube.store import keep, plan_keep
from chunkfinder.cube.volume import Volume
from chunkfinder.engine.blocks import Box, Shape
from chunkfinder.engine.budget import Budget, Stage
from chunkfinder.engine.engine import Engine
from chunkfinder.errors import warn
from chunkfinder.filters.products import Filtered, Prepared
from chunkfinder.filters.saved import as_searched
from chunkfinder.filters.trimming import Cropped, Embedded, occupied_box, plan_trim
from chunkfinder.filters.views import Difference

_Method = HanningSettings | GaussianSettings | WaveletSettings
_SAVED = "read filtered cube"


def apply_filter(prepared: Prepared, cube: Cube, settings: Settings, engine: Engine) -> Filtered:
    """Run `settings.filter`. The result has the region's shape, trimmed or not."""
    data, method = prepared.searched, settings.filter
    if method is None:
        return Filtered(data)
    if isinstance(method, SmoothAndClipSettings):
        from chunkfinder.filters.smooth_and_clip import smooth_and_clip

        return smooth_and_clip(prepared, cube, settings, engine)
    if settings.input.filtered is not None:
        saved = as_searched(
            open_companion(settings.input.filtered, cube, engine), prepared, settings
        )
        return _filtered(
            data, keep(saved, engine, _SAVED) if settings.input.convert else saved, method
        )

    box = occupied_box(data, engine) if _trims(settings) else Box.of(data.shape)
    if missing := _missing_axis(method, box.shape):
        warn(f"The {method.method} filter is switched off, as the data {missing}.")
        return Filtered(data)
    trimmed = box.shape != data.shape
    volume = Cropped(data, box) if trimmed else data
    if isinstance(method, WaveletSettings):
        from chunkfinder.filters.wavelet import reconstruct

        volume = reconstruct(volume, method, settings.statistics.robust, engine)
    else:
        volume = _smoothed(volume, method)
        if settings.input.convert:
            volume = keep(volume, engine, method.method)
    return _filtered(data, Embedded(volume, box, data.shape) if trimmed else volume, method)


def plan_filter(
    prepared: Prepared, cube: Cube, settings: Settings, budget: Budget
) -> tuple[list[Stage], Filtered]:
    """The stages of `apply_filter`, were nothing trimmed away, and a stand-in for its result."""
    data, method = prepared.searched, settings.filter
    if method is None:
        return [], Filtered(data)
    if isinstance(method, SmoothAndClipSettings):
        from chunkfinder.filters.smooth_and_clip import plan_smooth_and_clip

        return plan_smooth_and_clip(prepared, cube, settings, budget)

    def kept(volume: Volume, name: str) -> tuple[list[Stage], Volume]:
        return plan_keep(volume, budget, name) if settings.input.convert else ([], volume)

    if settings.input.filtered is not None:
        saved = as_searched(open_companion(settings.input.filtered, cube), prepared, settings)
        stages, volume = kept(saved, _SAVED)
        return stages, _filtered(data, volume, method)
    if _missing_axis(method, data.shape):
        return [], Filtered(data)
    if isinstance(method, WaveletSettings):
        from chunkfinder.filters.wavelet import plan_reconstruct

        stages, volume = plan_reconstruct(data, method, settings.statistics.robust, budget)
    else:
        stages, volume = kept(_smoothed(data, method), method.method)
    if _trims(settings):
        stages.insert(0, plan_trim(data, budget))
        volume = Embedded(volume, Box.of(data.shape), data.shape)
    return stages, _filtered(data, volume, method)


def _smoothed(volume: Volume, method: HanningSettings | GaussianSettings) -> Volume:
    from chunkfinder.filters.smoothing import gaussian, hanning

    if isinstance(method, HanningSettings):
        return hanning(volume, method.width)
    return gaussian(volume, method)


def _filtered(data: Volume, volume: Volume, method: _Method) -> Filtered:
    if isinstance(method, WaveletSettings):
        return Filtered(volume, residual=Difference(data, volume))
    return Filtered(volume)


def _trims(settings: Settings) -> bool:
    """Whether to trim. To the other filters a blank border is the same as none."""
    method = settings.filter
    return settings.input.trim and (
        (isinstance(method, WaveletSettings) and method.dimensions > 1)
        or (isinstance(method, GaussianSettings) and method.edges == "truncate")
    )


def _missing_axis(method: _Method, shape: Shape) -> str | None:
    """What the data lack for this filter, if anything."""
    nz, ny, nx = shape
    if isinstance(method, HanningSettings):
        return "have only one channel" if nz == 1 else None
    if isinstance(method, GaussianSettings):
        return "are a single spectrum" if ny * nx == 1 else None
    if method.dimensions > sum(n > 1 for n in shape):
        return f"({nx} x {ny} x {nz}) have fewer axes than filter.dimensions ({method.dimensions})"
    return None
