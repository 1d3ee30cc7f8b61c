"""Whole runs with random settings: neither the blocks nor an earlier run may show in a product."""

import random

import pytest
from whole_runs import SHAPES, differences, nested, run, write_scene

from chunkfinder.config.load import to_settings
from chunkfinder.errors import InputError


def choices(folder, kind):
    """The values to draw for each setting. The first is drawn most often."""
    spectral, sky = kind != "image", kind != "spectrum"
    clip = {"method": "smooth_and_clip", "kernels_xy": [0, 3], "kernels_z": [0, 3]}
    windows = {"window_xy": 9, "window_z": 11}
    region = {"cube": "[2:20,3:17,2:19]", "image": "[3:40,2:35]", "spectrum": "[11:280]"}[kind]
    options = {
        "input.region": [None, region],
        "input.convert": [True, False],
        "input.trim": [False, True],
        "input.negate": [False, True],
        "input.flux_unit": [None, "mJy/beam"],
        **{f"input.{n}": [None, None, f"{folder}/{n}.fits"] for n in ("weights", "noise", "gain")},
        "input.mask": [None, None, f"{folder}/given.fits"],
        "flag.regions": [[], [[3, 6, 0, 5, 0, 4]]],
        "flag.channels": [False, False, True],
        "flag.pixels": [False, False, True],
        "scale_noise": [
            None,
            {"method": "local", **windows},
            {"method": "local", "interpolate": True, **windows},
            *([{"method": "channel"}] if sky else []),
        ],
        "ripple": [None, None, windows, {"statistic": "mean", "interpolate": True, **windows}],
        "statistics.region": [None, region],
        "statistics.robust": [True, False],
        "threshold": [{"snr": 3}, {"snr": 2.5}, {"snr": 4}, {"fdr": 0.2}],
        "grow": [None, {"snr": 2}, {"snr": 1.5}],
        "merge.spatial": ["adjacent", 0, 2.5],
        "merge.channels": [1, 0, 3],
        "merge.shape": ["cylinder", "ellipsoid"],
        "merge.search": ["spatial", "spectral"],
        "merge.positive_only": [False, False, True],
        "reject.min_channels": [1, 2],
        "reject.min_pixels": [1, 2],
        "reject.min_voxels": [1, 4],
        "reject.max_voxels": [None, 60],
        "reject.when": ["last", "before_growth", "before_merging"],
        "reject.negative": [True, False],
        "reject.min_snr": [None, None, 1.5],
        "reliability": [None, None, {"threshold": 0.3, "min_snr": 1, "features": ["peak", "sum"]}],
        "measure.centre": ["centroid", "average", "peak"],
        "measure.sort": ["spectral", "-flux_peak", "x"],
        "measure.survey_columns": [False, True],
    }
    filters = [
        {"method": "hanning", "width": 3},
        {"method": "gaussian", "fwhm": 2, "cutoff": 0.01, "edges": "scale"},
        {"method": "gaussian", "fwhm": 2, "cutoff": 0.01, "edges": "truncate"},
        {"method": "wavelet", "dimensions": 1 if spectral else 2, "snr": 3},
        {"method": "wavelet", "dimensions": len(SHAPES[kind]), "kernel": "triangle"},
        clip,
        {**clip, "rescale": True, "replacement": None, "extra_threshold": {"snr": 3}},
    ]
    options["filter"] = [None, *filters, *filters]
    if sky:
        options["flag.positions"] = [None, f"{folder}/positions.txt"]
    if spectral:
        options["input.flagged_channels"] = [[], "4,9-10", "5"]
        options["input.spectral_type"] = [None, "VRAD"]
        options["baseline"] = [None, {"method": "median", "width": 11}, {"method": "wavelet"}]
        options["continuum"] = [None, None, {"order": 1, "shift": 2, "padding": 1}]
    return options


def draw(rng, options, earlier=None):
    """Settings that can go together. Given earlier ones, only a few of them change."""
    while True:
        if earlier is None:
            flat = {k: v[0] if rng.random() < 0.4 else rng.choice(v) for k, v in options.items()}
        else:
            flat = earlier | {k: rng.choice(options[k]) for k in rng.sample(list(options), 4)}
        try:
            to_settings(nested(flat))
        except InputError:
            continue
        if flat != earlier:
            return flat


def draw_block(rng, kind):
    shape = {"cube": SHAPES["cube"], "image": (1, *SHAPES["image"]), "spectrum": (300, 1, 1)}[kind]
    return [rng.randint(-(-n // 4), n) for n in shape]


# Seeds whose settings leave some sources, with a different kind of filter or data in each.
CASES = [("cube", 8), ("cube", 15), ("image", 17), ("spectrum", 21)]


@pytest.mark.parametrize(("kind", "seed"), CASES)
def test_neither_blocks_nor_an_earlier_run_show(tmp_path, kind, seed):
    rng, options = random.Random(seed), choices(tmp_path, kind)
    write_scene(tmp_path, kind, seed)
    earlier = draw(rng, options)
    later = draw(rng, options, earlier)
    fresh = run(tmp_path, later, "fresh")
    assert len(fresh["catalogue.fits 1 id"])

    assert not differences(fresh, run(tmp_path, later, "blocks", draw_block(rng, kind)))

    run(tmp_path, earlier, "reused")  # even a refused run leaves checkpoints
    assert not differences(fresh, run(tmp_path, later, "reused"))
