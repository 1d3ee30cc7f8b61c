"""Whole runs on a small scene, and the differences between their products."""

import copy
import json

import numpy as np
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


def nested(flat):
    settings = {}
    for key, value in copy.deepcopy(flat).items():
        *sections, name = key.split(".")
        place = settings
        for section in sections:
            place = place.setdefault(section, {})
        place[name] = value
    return settings


def run(folder, flat, name, block=None, products=PRODUCTS):
    """Every product by name, or the message with which the run was refused."""
    directory = folder / name
    usual = {"input.path": folder / "cube.fits", "compute.block": block, "compute.workers": 1}
    flat = usual | {"output.directory": directory, "output.products": products} | flat
    try:
        pipeline.run(to_settings(nested(flat)))
    except InputError as refusal:
        return {"refusal": str(refusal)}
    found = {}
    for path in sorted(directory.rglob("*")):
        place = path.relative_to(directory)
        if path.is_file() and not place.parts[0].startswith(
            (".", "chunkfinder-scratch", "replaced")
        ):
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
