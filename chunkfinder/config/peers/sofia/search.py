"""The SoFiA parameters that decide which sources are found."""

import sys

from chunkfinder.config.peers.sofia.keys import FILTERS
from chunkfinder.config.peers.sofia.values import SWITCH, SofiaParameters

_USUAL_WINDOW = {"XY": 25, "Z": 15}  # SoFiA's, for a size of 0


def translate_search(given: SofiaParameters, newer: bool) -> None:
    """Fill in the sections from input to dilate. `newer` says that a key of 2.6 or 2.7 is given."""
    _input(given)
    _preparation(given)
    _finders(given)
    _linker(given)
    filtered = _filter(given, newer)
    if given.on("reliability.enable"):
        _reliability(given, filtered)
    else:
        given.note("reliability.fmin", "has no effect without reliability.enable")
    if given.on("dilation.enable"):
        given.copy_numbers(
            "dilate",
            steps_z="dilation.iterationsZ",
            steps_xy="dilation.iterationsXY",
            threshold="dilation.threshold",
        )
        given.set("dilate.as_sofia", True)


def _input(given: SofiaParameters) -> None:
    given.copy(
        "input",
        path="input.data",
        gain="input.gain",
        noise="input.noise",
        weights="input.weights",
        mask="input.mask",
        primary_beam="input.primaryBeam",
    )
    if ":" in given.text("input.region") or "*" in given.text("input.region"):
        given.copy("input", region="input.region")
    elif region := given.numbers("input.region"):
        given.set("input.region", region, "input.region")
    given.set("input.pixel_scale", "nominal")
    given.set("input.negate", given.on("input.invert"))

    given.copy("flag", positions="flag.catalog", cube="flag.cube")
    bounds = given.numbers("flag.region")
    for low in range(0, len(bounds) - 1, 2):
        if bounds[low] > bounds[low + 1]:
            given.note("flag.region", "has a lower bound above its upper one, which it is set to")
            bounds[low] = bounds[low + 1]
    given.set("flag.regions", bounds, "flag.region")
    given.copy_numbers("flag", 0, radius="flag.radius")
    auto = given.word("flag.auto", "channels", "pixels", *SWITCH, otherwise="false")
    for kind in ("channels", "pixels"):
        given.set(f"flag.{kind}", SWITCH.get(auto, auto == kind))
    copy = given.copy_numbers if SWITCH.get(auto, True) else given.copy_positive
    copy("flag", threshold="flag.threshold")


def _preparation(given: SofiaParameters) -> None:
    if given.on("contsub.enable"):
        given.set("continuum.order", int(given.number("contsub.order") != 0), "contsub.order")
        given.copy_numbers("continuum", sys.float_info.min, threshold="contsub.threshold")
        given.copy_numbers("continuum", 1, shift="contsub.shift")
        given.copy_numbers("continuum", 0, padding="contsub.padding")
    if given.on("scaleNoise.enable"):
        local = given.word("scaleNoise.mode", "local", otherwise="spectral") == "local"
        given.set("scale_noise.method", "local" if local else "channel")
        _noise(given, "scale_noise", "scaleNoise")
        _grid(given, "scale_noise", "scaleNoise")
    for name in [name for name in given.given if name.startswith("rippleFilter.")]:
        given.given[name.replace("rippleFilter", "background")] = given.given[name]
    if given.on("background.enable"):
        statistic = given.word("background.statistic", "mean", otherwise="median")
        given.set("ripple.statistic", statistic)
        _grid(given, "ripple", "background")


def _noise(given: SofiaParameters, section: str, group: str) -> None:
    statistic = given.word(f"{group}.statistic", "mad", "gauss", otherwise="std")
    side = given.word(f"{group}.fluxRange", "negative", "positive", otherwise="full")
    given.set(f"{section}.noise", {"statistic": statistic, "flux_range": side})


def _grid(given: SofiaParameters, section: str, group: str) -> None:
    for axes, usual in _USUAL_WINDOW.items():
        name = f"{group}.window{axes}"
        given.set(f"{section}.window_{axes.lower()}", given.number(name, 0) or usual, name)
    given.copy_numbers(section, 0, grid_xy=f"{group}.gridXY", grid_z=f"{group}.gridZ")
    given.set(f"{section}.interpolate", given.on(f"{group}.interpolate"))


def _finders(given: SofiaParameters) -> None:
    given.set("filter", {"method": "smooth_and_clip", "kernels_xy": [], "kernels_z": []})
    if given.on("scfind.enable"):
        for key, name in (("kernels_xy", "scfind.kernelsXY"), ("kernels_z", "scfind.kernelsZ")):
            given.set(f"filter.{key}", given.numbers(name, whole=key == "kernels_z"), name)
        given.copy_numbers("threshold", snr="scfind.threshold")
        value = given.number("scfind.replacement")
        given.set("filter.replacement", None if value < 0 else value, "scfind.replacement")
        _noise(given, "filter", "scfind")
        given.set("filter.rescale", given.on("scaleNoise.enable") and given.on("scaleNoise.scfind"))
    if given.on("threshold.enable"):
        if given.word("threshold.mode", "absolute", otherwise="relative") == "absolute":
            given.copy("filter.extra_threshold", flux="threshold.threshold")  # it may have a unit
        else:
            given.copy_numbers("filter.extra_threshold", snr="threshold.threshold")
        _noise(given, "filter.extra_threshold", "threshold")


def _linker(given: SofiaParameters) -> None:
    given.set("merge", {"shape": "ellipsoid", "positive_only": given.on("linker.positivity")})
    given.copy_numbers("merge", spatial="linker.radiusXY", channels="linker.radiusZ")
    given.set("reject", {"min_pixels": 1, "min_channels": 1, "min_voxels": 1})
    given.copy_positive(
        "reject",
        min_size_xy="linker.minSizeXY",
        max_size_xy="linker.maxSizeXY",
        min_size_z="linker.minSizeZ",
        max_size_z="linker.maxSizeZ",
        min_voxels="linker.minPixels",
        max_voxels="linker.maxPixels",
        min_fill="linker.minFill",
    )
    if (fill := given.number("linker.maxFill", most=1)) > 0:
        given.set("reject.max_fill", fill, "linker.maxFill")


def _filter(given: SofiaParameters, newer: bool) -> bool:
    """Translate the last cuts, and say whether the file is for a SoFiA with the filter group."""
    old, new = (any(name in given.given for name in side) for side in (FILTERS, FILTERS.values()))
    filtered = new or (newer and not old)
    if filtered:
        given.copy_positive("reject", min_snr="filter.minSNR", min_kept_voxels="filter.minPixels")
    if new:
        for name, replacement in FILTERS.items():
            given.note(name, f"is obeyed, though SoFiA 2.7 knows only {replacement}")
    keeping = "linker.keepNegative" if given.on("linker.keepNegative") else None
    keeping = keeping if given.on("filter.discardNegative") else "filter.discardNegative"
    if keeping and given.on("reliability.enable"):
        given.note(keeping, "has no effect with reliability.enable, which keeps no negative source")
    given.set("reject.negative", not keeping)
    return filtered


def _reliability(given: SofiaParameters, filtered: bool) -> None:
    if given.on("linker.positivity"):
        raise given.refusal(
            "linker.positivity", "cannot be used with reliability.enable. Set one to false"
        )
    given.copy("reliability", positions="reliability.catalog")
    given.copy_words("reliability", features="reliability.parameters")
    scale = abs(given.number("reliability.scaleKernel"))
    given.set("reliability.scale", scale, "reliability.scaleKernel")
    given.copy_numbers(
        "reliability",
        0,
        threshold="reliability.threshold",
        min_snr="reliability.minSNR",
        min_pixels="reliability.minPixels",
    )
    if filtered and "reliability.minSNR" not in given.given:
        given.set("reliability.min_snr", 0)
    tuning = {"iterations": "reliability.iterations", "tolerance": "reliability.tolerance"}
    given.copy_positive("reliability", **tuning)
    can_succeed = all(given.number(name) > 0 for name in tuning.values())
    given.set("reliability.auto_scale", given.on("reliability.autoKernel") and can_succeed)
    if "reliability.fmin" in given.given:
        _fmin(given)


def _fmin(given: SofiaParameters) -> None:
    """Only a SoFiA before 2.3 obeys this cut, and only it accepts the key in a pedantic file."""
    name = "reliability.fmin"
    replaced = given.given.keys() & {"reliability.minSNR", "filter.minSNR"}
    if replaced or not given.on("pipeline.pedantic"):
        given.note(
            name,
            "is ignored, as in SoFiA 2.3 and later. The same cut is a minSNR of fmin divided by "
            "the square root of the beam's area in pixels",
        )
    else:
        given.note(name, "is from before SoFiA 2.3, and is obeyed in place of reliability.minSNR")
        given.copy_numbers("reliability", 0, min_snr=name)
        given.set("reliability.snr_per_beam", False)
