"""What to try when a result is doubtful, as sentences for the terminal, the report and run.json."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from chunkfinder.config.sections.search import MatchedSettings, SmoothAndClipSettings
from chunkfinder.config.settings import Settings
from chunkfinder.engine.engine import Engine
from chunkfinder.measure.doubts.noise import find_unevenness
from chunkfinder.measure.flags import Flag, has_flag
from chunkfinder.measure.results import Columns
from chunkfinder.output.findings import Found

_SMOOTH = "filter=smooth_and_clip"


def advise(found: Found, settings: Settings, engine: Engine) -> list[str]:
    """Return one piece of advice for each doubt. Settings are written as `--set` takes them."""
    columns = found.measured.columns
    if len(columns["id"]):
        advice = [*_lost_flux(columns, settings), *_pieces(columns, settings)]
    else:
        advice = [_nothing_found(found, settings)]
    return advice + list(_uneven_noise(found, settings, engine))


def _nothing_found(found: Found, settings: Settings) -> str:
    if not (found.statistics.spread > 0 or math.isfinite(found.statistics.threshold)):
        return (
            "Nothing was found, and the noise could not be measured. Check that input.region and "
            "the flagged channels leave some voxels that are not blank."
        )
    ways = []
    if isinstance(settings.filter, MatchedSettings):
        other = "" if settings.input.negate else "; or input.negate=true for absorption"
        return (
            "Nothing stands out from the noise. Try a higher filter.false_fraction; or "
            f"filter.widths and filter.sizes, for sources unlike galaxies{other}."
        )
    if found.cube.shape[0] > 1:
        sign = " with input.negate=true" if settings.input.negate else ""
        ways.append(f"--preset faint{sign}, which needs no tuning")
    if settings.filter is None and settings.threshold.snr is not None:
        ways.append(f"{_smoothing(settings)}, which brings out faint, wide sources")
    elif settings.filter is None:
        ways.append("filter=hanning, which brings out faint, wide lines")
    if settings.reliability:
        ways.append("a lower reliability.threshold")
    ways.append(_lower_threshold(settings))
    if found.cube.shape[0] > 1 and settings.reject.min_channels > 1:
        ways.append("reject.min_channels=1 for narrow lines")
    if not settings.input.negate:
        ways.append("input.negate=true for absorption")
    return f"Nothing was found. Try {'; or '.join(ways)}."


def _lost_flux(columns: Columns, settings: Settings) -> Iterator[str]:
    rows = np.flatnonzero(has_flag(columns["flags"], Flag.FLUX_OUTSIDE))
    if not len(rows):
        return
    row = rows[np.argmax(np.abs(columns["flux_total"][rows]))]
    share = 1 / (1 + columns["outside_ratio"][row])
    if isinstance(settings.filter, MatchedSettings):
        way = "a dilate section, or larger filter.sizes and filter.widths"
    elif isinstance(settings.filter, SmoothAndClipSettings):
        way = f"wider filter.kernels_xy and filter.kernels_z, or {_lower_threshold(settings)}"
    else:
        way = "a lower level in grow" if settings.grow else f"grow.snr={_growth_level(settings):g}"
        if settings.threshold.snr is not None:
            way += f", or {_smoothing(settings)}"
    subject = "1 source has" if len(rows) == 1 else f"{len(rows):,} sources have"
    yield (
        f"{subject} much flux just outside the mask (flag flux_outside), which no error allows "
        f"for: source {columns['id'][row]} holds at most {share:.0%} of its flux. Try {way}."
    )


def _pieces(columns: Columns, settings: Settings) -> Iterator[str]:
    groups = columns["piece_of"][columns["piece_of"] > 0]
    if not len(groups):
        return
    wholes = len(np.unique(groups))
    way = "a larger merge.channels and merge.spatial"
    if isinstance(settings.filter, MatchedSettings):
        way = "larger filter.sizes and filter.widths"
    elif not (settings.grow or isinstance(settings.filter, SmoothAndClipSettings)):
        way = f"grow.snr={_growth_level(settings):g}, or {way}"
    yield (
        f"{len(groups):,} sources look like pieces of {'one' if wholes == 1 else f'{wholes:,}'} "
        f"(flag piece; the column piece_of groups them). To join them, try {way}."
    )


def _uneven_noise(found: Found, settings: Settings, engine: Engine) -> Iterator[str]:
    is_local = settings.scale_noise and settings.scale_noise.method == "local"
    if is_local or settings.sliding_box or isinstance(settings.filter, MatchedSettings):
        return
    with engine.holding(found.nbytes):
        in_band, on_sky = find_unevenness(found.prepared.searched, found.cube, engine)
    effect = "so one threshold finds false sources there"
    if in_band:
        yield (
            f"The noise is uneven along the band: {in_band.ratio:.1f} times the usual in channel "
            f"{in_band.place[0]}, {effect}. Try scale_noise=channel, or input.flagged_channels."
        )
    if on_sky:
        x, y = on_sky.place
        yield (
            f"The noise is uneven on the sky: {on_sky.ratio:.1f} times the usual near x={x}, "
            f"y={y}, {effect}. Try scale_noise=local, or a cube for input.weights."
        )


def _smoothing(settings: Settings) -> str:
    return f"{_SMOOTH} with grow=none" if settings.grow else _SMOOTH


def _growth_level(settings: Settings) -> float:
    return min(3.0, round(0.6 * (settings.threshold.snr or 5), 1))


def _lower_threshold(settings: Settings) -> str:
    if settings.threshold.fdr is not None:
        return "a higher threshold.fdr"
    return f"a lower threshold.{'snr' if settings.threshold.flux is None else 'flux'}"
