"""Settings that were changed from their defaults, but cannot act beside the others."""

from __future__ import annotations

from collections.abc import Iterator
from functools import reduce

from chunkfinder.config.sections.search import MatchedSettings, feels_edges
from chunkfinder.config.settings import Settings, SmoothAndClipSettings
from chunkfinder.errors import warn

_WINDOWS = "window_xy window_z grid_xy grid_z interpolate"


def warn_of_idle_settings(settings: Settings) -> None:
    """Say which settings have no effect, or less than their names promise, and why."""
    for place, names, reason in _idle(settings):
        section = reduce(getattr, place.split("."), settings)
        fields = type(section).model_fields
        for name in names.split():
            if getattr(section, name) != fields[name].default:
                warn(f"{place}.{name} {reason}.")


def _idle(settings: Settings) -> Iterator[tuple[str, str, str]]:
    """A section, some of its keys, and what is to be said if they are set."""
    given, flag, method, output = settings.input, settings.flag, settings.filter, settings.output
    scaling, baseline, reliability = settings.scale_noise, settings.baseline, settings.reliability
    if given.beam_fwhm:
        yield "input", "beam_area", "has no effect beside input.beam_fwhm"
    if not flag.positions:
        yield "flag", "radius", "has no effect without flag.positions"
    if not (flag.channels or flag.pixels):
        yield "flag", "threshold", "has no effect without flag.channels or flag.pixels"
    if scaling and scaling.method == "channel":
        yield "scale_noise", _WINDOWS, "has no effect unless scale_noise.method is local"
    if baseline:
        unused = "kernel" if baseline.method == "median" else "width"
        yield "baseline", unused, f"has no effect when baseline.method is {baseline.method}"
    if isinstance(method, SmoothAndClipSettings):
        yield (
            "statistics",
            "region robust",
            "acts on snr_peak, but not on what smooth_and_clip finds",
        )
        if not scaling:
            yield "filter", "rescale", "has no effect without scale_noise"
    if isinstance(method, MatchedSettings):
        yield "statistics", "region robust", "acts on snr_peak, but not on what is found"
    if scaling or given.noise or given.weights:
        rescaled = "is compared with voxels that are weighted or divided by their noise"
        yield "threshold", "flux", rescaled
        if settings.grow:
            yield "grow", "flux", rescaled
    if settings.threshold.fdr is None:
        yield "threshold", "correlated_channels", "has no effect without threshold.fdr"
    if settings.merge.shape == "ellipsoid":
        yield "merge", "search", "has no effect when merge.shape is ellipsoid"
        if settings.merge.spatial == "adjacent":
            yield (
                "merge",
                "shape",
                "needs a distance in merge.spatial; adjacent pixels join as ever",
            )
    if reliability:
        yield "reject", "negative", "has no effect with reliability, which keeps no negative source"
        if not reliability.auto_scale:
            yield "reliability", "iterations tolerance", "has no effect without auto_scale"
    if output.duchamp or output.sofia:  # their files use these too
        return
    if not feels_edges(method):
        yield "input", "trim", "acts only on 2D and 3D wavelets, and on a truncated Gaussian"
    if not settings.measure.survey_columns:
        yield "measure", "physical", "has no effect without measure.survey_columns"
    for names, products in (
        ("compress_mask", ["mask"]),
        ("region_shape", ["regions"]),
        ("cubelet_margin_xy cubelet_margin_z", ["cubelets"]),
        ("max_plots", ["report", "plots"]),
        ("max_stamps", ["report"]),
    ):
        if output.products and not set(products) & set(output.products):
            yield (
                "output",
                names,
                f"has no effect without {' or '.join(products)} in output.products",
            )
