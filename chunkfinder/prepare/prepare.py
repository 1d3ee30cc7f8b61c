"""From the cube as read to the cube that is searched, and the one that sources are measured on.

Each step is imported only when it is used, since loading its kernels takes time.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from chunkfinder.config.sections.input import (
    BaselineSettings,
    ContinuumSettings,
    FlagSettings,
    InputSettings,
    RippleSettings,
    ScaleNoiseSettings,
    WeightCutoffSettings,
)
from chunkfinder.config.sections.search import StatisticsSettings, WaveletSettings
from chunkfinder.config.settings import Settings
from chunkfinder.cube.cube import Cube
from chunkfinder.engine.engine import Engine
from chunkfinder.engine.plan.footprint import Footprint
from chunkfinder.errors import warn
from chunkfinder.prepare.prepared import Prepared
from chunkfinder.prepare.weights import WeightCut, relative_weights
from chunkfinder.readers.open import open_companion
from chunkfinder.store.keep import keep
from chunkfinder.volumes.arithmetic import Difference, Negated, Rescaled
from chunkfinder.volumes.volume import Volume


class Preparation(NamedTuple):
    """The sections of the settings that preparing uses."""

    input: InputSettings
    flag: FlagSettings
    weight_cutoff: WeightCutoffSettings | None
    baseline: BaselineSettings | None
    continuum: ContinuumSettings | None
    scale_noise: ScaleNoiseSettings | None
    ripple: RippleSettings | None
    statistics: StatisticsSettings
    wavelet: WaveletSettings  # as in Duchamp, a wavelet filter's stopping rule serves the baseline

    @staticmethod
    def of(settings: Settings) -> Preparation:
        wavelet = settings.filter if isinstance(settings.filter, WaveletSettings) else None
        sections = [getattr(settings, name) for name in Preparation._fields[:-1]]
        return Preparation._make([*sections, wavelet or WaveletSettings()])


def prepare(
    data: Volume, cube: Cube, steps: Preparation, engine: Engine, blank_flagged: bool = False
) -> Prepared:
    """Blank, subtract, negate and rescale the voxels of a cube, as `steps` ask.

    Parameters
    ----------
    data
        The searched region (z, y, x), in the unit of the search.
    blank_flagged
        Blank the flagged channels even if `input.blank_flagged` is false.
    """
    given, flag = steps.input, steps.flag
    companion = partial(open_companion, cube=cube, engine=engine)

    as_read = data
    if flag.cube:
        from chunkfinder.prepare.flagging import Flagged

        data = Flagged(data, companion(flag.cube))
    searched = measured = unchanged = _blank(data, cube, steps, blank_flagged)
    baseline = noise = channel_noise = outliers = cutoff = None
    if (rule := steps.weight_cutoff) and (path := rule.weights or given.weights):
        weights, fill = relative_weights(path, cube, engine), 0.0 if rule.fill == "zero" else np.nan
        searched = measured = cutoff = WeightCut(searched, weights, rule.fraction, fill)
    if steps.baseline:
        from chunkfinder.prepare.baseline import fit_baseline

        baseline = fit_baseline(searched, steps.baseline, steps.wavelet, steps.statistics, engine)
        searched = Difference(searched, baseline)
    if given.negate:
        searched = measured = Negated(searched)
    if given.noise:
        searched = Rescaled(searched, companion(given.noise))
    if given.weights:
        searched = Rescaled(searched, companion(given.weights), weights=True)
    if steps.continuum:
        from chunkfinder.prepare.pixel_maps import subtract_continuum

        searched = subtract_continuum(searched, steps.continuum, engine)
    if steps.scale_noise:
        from chunkfinder.prepare.noise_scaling import ChannelNoise, measure_noise

        noise = measure_noise(searched, steps.scale_noise, engine, "measure the noise")
        channel_noise = noise.levels if isinstance(noise, ChannelNoise) else None
        searched = Rescaled(searched, noise)
    if flag.channels or flag.pixels:
        from chunkfinder.prepare.flagging import Blanked, outlier_blanks

        outliers = outlier_blanks(searched, flag, engine)
        searched, measured = Blanked(searched, outliers), Blanked(measured, outliers)
    if ripple := steps.ripple:
        from chunkfinder.prepare.grid_map import measure_grid

        background = measure_grid(searched, ripple, ripple.statistic, "full", engine, "ripple")
        searched = Difference(searched, background)

    # Fluxes need the cube's own unit, so once that is lost they come from the data as read.
    rescaled = bool(given.noise or given.weights or steps.scale_noise)
    subtracted = bool(steps.continuum or steps.ripple)
    if (rescaled or subtracted) and given.convert and _reads_more(searched, as_read):
        searched = keep(searched, engine, "prepare")
    if subtracted and not rescaled:
        measured = searched
    if given.gain and rescaled:
        measured = Rescaled(measured, companion(given.gain))
    elif given.gain:
        warn(
            "input.gain is not used. As in SoFiA, it corrects fluxes only when input.noise, "
            "input.weights or scale_noise is set."
        )
    if given.primary_beam:
        measured = Rescaled(measured, companion(given.primary_beam))
    mask = companion(given.mask) if given.mask else None
    continuum = baseline if given.negate else None
    if given.negate and subtracted and not rescaled:
        continuum = Difference(unchanged, Negated(searched))
    return Prepared(
        searched,
        measured,
        given.negate,
        rescaled,
        baseline,
        noise,
        channel_noise,
        mask,
        unchanged,
        cutoff=cutoff,
        continuum=continuum,
        outliers=outliers,
    )


def _reads_more(prepared: Volume, data: Volume) -> bool:
    """Whether each read needs a second cube. If not, preparing again costs less than a store."""
    whole = Footprint.tiling(data.shape, data.shape)
    return prepared.voxels_read(whole) > data.voxels_read(whole)


def _blank(data: Volume, cube: Cube, steps: Preparation, blank_flagged: bool) -> Volume:
    """Blank what `steps.flag` names and, unless only Duchamp's steps run, the flagged channels."""
    flag, estimates = steps.flag, steps.continuum or steps.scale_noise or steps.ripple
    spoil = blank_flagged or estimates or flag.channels or flag.pixels
    channels = cube.flagged if steps.input.blank_flagged or spoil else np.zeros_like(cube.flagged)
    if not (flag.regions or flag.positions or channels.any()):
        return data
    from chunkfinder.prepare.flagging import Blanked, given_blanks

    return Blanked(data, given_blanks(cube, flag, channels))
