"""The cubes and the searches of the benchmark."""

from __future__ import annotations

from pathlib import Path
from typing import NamedTuple

CONFIGS = Path(__file__).parents[2] / "configs"

_ASKAP = "--beam 5 --noise-model realistic --profile horned --width 12,70 --peak 0.7,3"
# The options of `chunkfinder simulate`. Shapes are z, y, x.
CUBES = {
    "small": "--shape 128,64,64 --sources 8",
    "hipass": "--shape 1024,160,170 --sources 100 --peak 8,20",
    "0.4gib": "--shape 400,512,524 --sources 100",
    "1gib": "--shape 1024,512,512 --sources 250",
    "askap": f"--shape 1024,512,512 --sources 380 {_ASKAP}",
    "crowded": "--shape 1024,512,512 --sources 1000000 --beam 1.5 --size 0,0 --width 2.5,3"
    " --peak 30,40",
    "2gib": "--shape 512,1024,1024 --sources 500",
    "4gib": "--shape 1024,1024,1024 --sources 1000",
    "26gib": "--shape 1024,2624,2600 --sources 2000 --peak 8,20",
}


class Job(NamedTuple):
    name: str
    cube: str
    settings: tuple[str, ...] = ()  # for --set
    duchamp: str | None = None  # the same search as a Duchamp parameter file, ; for a new line
    sofia: str | None = None
    config: Path | None = None
    weights: bool = False
    by_default: bool = True
    counts_found: bool = False  # say how many of the simulated sources it finds


_GROW, _LIMIT, _IN_PLACE = "grow.snr=3", "compute.memory=1 GiB", "input.convert=false"
_HANNING, _GAUSSIAN = "filter={method: hanning, width: 5}", "filter={method: gaussian, fwhm: 5}"
_SOFIA_THRESHOLD = (
    "scfind.enable = false; threshold.enable = true; linker.minSizeXY = 2; linker.minSizeZ = 3"
)
_SOFIA_LIKE = (
    "filter.method=smooth_and_clip",
    "merge={spatial: 1, channels: 1, shape: ellipsoid}",
    "reject={min_pixels: 1, min_channels: 1, min_size_xy: 5, min_size_z: 5}",
    "measure.survey_columns=true",
)
_SURVEY = (
    *_SOFIA_LIKE,
    "filter.kernels_xy=[0, 5, 10]",
    "threshold.snr=3.8",
    "scale_noise={method: local, window_xy: 51, window_z: 51, interpolate: true}",
    "reliability.threshold=0.8",
)
_SOFIA_SURVEY = (
    "scfind.kernelsXY = 0, 5, 10; scfind.threshold = 3.8; scaleNoise.enable = true;"
    "scaleNoise.mode = local; scaleNoise.windowXY = 51; scaleNoise.windowZ = 51;"
    "scaleNoise.interpolate = true; reliability.enable = true; reliability.threshold = 0.8"
)
_SOFIA_WALLABY = (
    f"{_SOFIA_SURVEY}; scfind.kernelsZ = 0, 3, 7, 15, 31; flag.auto = true; linker.radiusXY = 2;"
    "linker.radiusZ = 2; linker.minSizeXY = 8; reliability.minSNR = 0.564"
)


def _wavelet(dimensions: int) -> str:
    return f"filter={{method: wavelet, dimensions: {dimensions}}}"


JOBS = [
    Job("plain", "hipass", duchamp="snrCut 5"),
    Job("plain-catalogue-only", "hipass", ("output.products=[catalogue]",)),
    Job("hanning", "hipass", (_HANNING,), "flagSmooth true; hanningWidth 5"),
    Job("gaussian", "hipass", (_GAUSSIAN,), "flagSmooth true; smoothType spatial; kernMaj 5"),
    *(
        Job(f"wavelet-{n}d", "hipass", (_wavelet(n),), f"flagATrous true; reconDim {n}")
        for n in (1, 2, 3)
    ),
    Job("grow", "1gib", (_GROW,), "flagGrowth true; growthCut 3"),
    Job("wavelet-1d-large", "1gib", (_wavelet(1),)),
    Job("wavelet-1d-one-worker", "1gib", (_wavelet(1), "compute.workers=1")),
    Job("smooth-and-clip", "1gib", _SOFIA_LIKE, sofia="scfind.enable = true"),
    Job("survey", "1gib", _SURVEY, sofia=_SOFIA_SURVEY),
    Job("faint", "askap", ("preset=faint",), sofia=_SOFIA_WALLABY),
    Job("faint-catalogue-only", "askap", ("preset=faint", "output.products=[catalogue]")),
    Job("wallaby", "askap", ("preset=wallaby",), sofia=_SOFIA_WALLABY),
    Job("million-sources", "crowded", ("threshold.flux=0.006", "merge.channels=1")),
    Job("limit-grow-tenth", "0.4gib", (_GROW, _LIMIT)),
    Job("threshold", "4gib", sofia=_SOFIA_THRESHOLD),
    Job("threshold-in-place", "4gib", (_IN_PLACE,), sofia=_SOFIA_THRESHOLD),
    Job("limit-grow", "4gib", (_GROW, _LIMIT)),
    Job("limit-wallaby", "4gib", (_LIMIT,), config=CONFIGS / "wallaby.yaml", weights=True),
    Job("limit-one-source", "4gib", ("threshold.flux=-1", _LIMIT, _IN_PLACE)),
    Job("limit-hanning", "2gib", (_HANNING, _LIMIT)),
    Job("limit-gaussian", "2gib", (_GAUSSIAN, _LIMIT)),
    *(Job(f"limit-wavelet-{n}d", "2gib", (_wavelet(n), _LIMIT)) for n in (1, 2, 3)),
    Job("limit-sliding-box", "2gib", ("sliding_box.half_width=35", _GROW, _LIMIT)),
    Job("limit-baseline-median", "2gib", ("baseline.method=median", _LIMIT)),
    Job("limit-baseline-wavelet", "2gib", ("baseline.method=wavelet", _LIMIT)),
    Job(
        "larger-than-memory",
        "26gib",
        (_HANNING, _GROW, "compute.memory=2 GiB", _IN_PLACE),
        by_default=False,
        counts_found=True,
    ),
    Job(
        "faint-large",
        "26gib",
        ("preset=faint", "compute.memory=2 GiB"),
        by_default=False,
        counts_found=True,
    ),
]
