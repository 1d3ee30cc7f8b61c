"""Whole runs with random settings: neither the blocks nor an earlier run may show in a product."""

import copy
import json
import random

import numpy as np
import pytest
from astropy.io import fits
from cubes import write_cube

from chunkfinder import pipeline
from chunkfinder.config.load import to_settings
from chunkfinder.errors import InputError

SHAPES = {"cube": (20, 18, 22), "image": (40, 44), "spectrum": (300,)}
PRODUCTS = ["fits_table", "mask", "moments", "spectra", "raw_mask", "filtered", "regions"]


def write_scene(folder, kind, seed):
    """Noise with sources of both signs and blanks, and the files that can go with it."""
    rng, shape = np.random.default_rng(seed), SHAPES[kind]
    data, pixels = rng.normal(size=shape), np.indices(shape)
    for peak in (9, 7, 6, 5, -8, -6):
        distance = sum((p - rng.uniform(0, n)) ** 2 for p, n in zip(pixels, shape, strict=True))
        data += peak * np.exp(-distance / rng.uniform(4, 10))
    data[rng.random(shape) < 0.01] = np.nan
    data[..., :2] = np.nan
    write_cube(folder / "cube.fits", data)
    for name in ("weights", "noise", "gain"):
        write_cube(folder / f"{name}.fits", rng.uniform(0.8, 1.2, shape))
    write_cube(folder / "given.fits", (rng.random(shape) < 0.003).astype(np.int16))
    positions = np.array([150.0, -30.0]) + rng.uniform(0, 0.02, (3, 2)) * [-1, 1]
    np.savetxt(folder / "positions.txt", positions)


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


def nested(flat):
    settings = {}
    for key, value in copy.deepcopy(flat).items():
        section, _, name = key.partition(".")
        if name:
            settings.setdefault(section, {})[name] = value
        else:
            settings[section] = value
    return settings


def run(folder, flat, name, block=None, products=PRODUCTS):
    """Every product by name, or the message with which the run was refused."""
    directory = folder / name
    flat = flat | {"input.path": folder / "cube.fits", "compute.block": block}
    flat |= {"output.directory": directory, "output.products": products, "compute.workers": 1}
    try:
        pipeline.run(to_settings(nested(flat)))
    except InputError as refusal:
        return {"refusal": str(refusal)}
    found = {}
    for path in sorted(directory.rglob("*")):
        place = path.relative_to(directory)
        if path.is_file() and not place.parts[0].startswith((".", "chunkfinder-scratch")):
            found |= {f"{place} {part}": value for part, value in contents(path)}
    return found


def contents(path):
    if path.name == "run.json":
        record = json.loads(path.read_text())
        yield "warnings", sorted(record["warnings"])
        for name, value in record["statistics"].items():
            yield name, np.array(value, float)
    elif path.suffix == ".fits":
        with fits.open(path, memmap=False) as file:
            for number, hdu in enumerate(file):
                if isinstance(hdu, fits.BinTableHDU):
                    yield from ((f"{number} {n}", np.array(hdu.data[n])) for n in hdu.data.names)
                elif hdu.data is not None:
                    yield number, hdu.data
    else:
        yield "bytes", path.read_bytes()


def differences(first, second):
    """The names of what differs. Sums in float64 may differ by their rounding."""

    def same(a, b):
        if not isinstance(a, np.ndarray):
            return a == b
        if a.shape == b.shape and a.dtype.kind == "f":
            rounding = 1e-10 if a.itemsize == 8 else 0
            return np.allclose(a, b, rounding, rounding, equal_nan=True)
        return np.array_equal(a, b)

    shared = first.keys() & second.keys()
    return sorted(
        (first.keys() ^ second.keys()) | {n for n in shared if not same(first[n], second[n])}
    )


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
