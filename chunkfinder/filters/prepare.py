"""From the cube as read to the cube that is searched, and the one that sources are measured on.

Each step is imported only when it is used, since loading its kernels takes time.
"""

from __future__ import annotations

from pathlib import Path

import numpy as np

from chunkfinder.config.settings import Settings
from chunkfinder.cube.cube import Cube
from chunkfinder.cube.open import open_companion
from chunkfinder.cube.volume import Volume
from chunkfinder.engine.budget import Budget, Stage
from chunkfinder.engine.engine import Engine
from chunkfinder.filters.arithmetic import Negated, Rescaled
from chunkfinder.filters.products import Prepared
from chunkfinder.filters.views import Difference
from chunkfinder.filters.work import Work


def prepare(data: Volume, cube: Cube, settings: Settings, engine: Engine) -> Prepared:
    """Blank, subtract, negate and rescale `data` as `settings` ask. With no step, return it."""
    return _prepare(data, cube, settings, Work(engine.budget, engine))


def plan_prepare(
    data: Volume, cube: Cube, settings: Settings, budget: Budget
) -> tuple[list[Stage], Prepared]:
    """The stages of `prepare`, and a stand-in for its result."""
    work = Work(budget)
    return work.stages, _prepare(data, cube, settings, work)


def _prepare(data: Volume, cube: Cube, settings: Settings, work: Work) -> Prepared:
    given, flag = settings.input, settings.flag

    def companion(path: Path) -> Volume:
        return open_companion(path, cube, work.engine)

    searched = measured = _blank(data, cube, settings, work)
    baseline = noise = channel_noise = None
    if settings.baseline:
        baseline = _fit_baseline(searched, settings, work)
        searched = Difference(searched, baseline)
    if given.negate:
        searched = measured = Negated(searched)
    if given.noise:
        searched = Rescaled(searched, companion(given.noise))
    if given.weights:
        searched = Rescaled(searched, companion(given.weights), weights=True)
    if settings.continuum:
        from chunkfinder.filters.pixel_maps import subtract_continuum

        searched = subtract_continuum(searched, settings.continuum, work)
    if settings.scale_noise:
        from chunkfinder.filters.noise_scaling import ChannelNoise, measure_noise

        noise = measure_noise(searched, settings.scale_noise, work, "measure the noise")
        channel_noise = noise.levels if isinstance(noise, ChannelNoise) else None
        searched = Rescaled(searched, noise)
    if flag.channels or flag.pixels:
        from chunkfinder.filters.flagging import Blanked, outlier_blanks

        outliers = outlier_blanks(searched, flag, work)
        searched, measured = Blanked(searched, outliers), Blanked(measured, outliers)
    if ripple := settings.ripple:
        from chunkfinder.filters.grid_map import measure_grid

        background = measure_grid(searched, ripple, ripple.statistic, "full", work, "ripple")
        searched = Difference(searched, background)

    # Fluxes need the cube's own unit, so once that is lost they come from the data as read.
    rescaled = bool(given.noise or given.weights or settings.scale_noise)
    subtracted = bool(settings.continuum or settings.ripple)
    if (rescaled or subtracted) and given.convert:
        searched = work.keep(searched, "prepare")
    if subtracted and not rescaled:
        measured = searched
    if given.gain and rescaled:
        measured = Rescaled(measured, companion(given.gain))
    elif given.gain:
        work.warn(
            "input.gain is not used. As in SoFiA, it corrects fluxes only when input.noise, "
            "input.weights or scale_noise is set."
        )
    return Prepared(searched, measured, baseline, noise, channel_noise)


def _blank(data: Volume, cube: Cube, settings: Settings, work: Work) -> Volume:
    """Blank what `settings.flag` names, and the flagged channels if they would spoil a step."""
    flag = settings.flag
    clips = settings.filter is not None and settings.filter.method == "smooth_and_clip"
    estimates = settings.continuum or settings.scale_noise or settings.ripple
    spoil = bool(clips or estimates or flag.channels or flag.pixels)
    channels = cube.flagged if spoil else np.zeros_like(cube.flagged)
    if not (flag.regions or flag.positions or channels.any()):
        return data
    from chunkfinder.filters.flagging import Blanked, given_blanks

    return Blanked(data, given_blanks(cube, flag, channels, work))


def _fit_baseline(volume: Volume, settings: Settings, work: Work) -> Volume:
    from chunkfinder.filters.baseline import fit_baseline, plan_baseline

    if work.engine is not None:
        return fit_baseline(volume, settings, work.engine)
    stages, baseline = plan_baseline(volume, settings, work.budget)
    work.stages += stages
    return baseline
