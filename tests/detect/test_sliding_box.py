"""The sliding box and the weight cutoff, against a box cut out afresh for every voxel."""

import tracemalloc
import warnings

import numpy as np
import pytest
from astropy.io import fits
from cubes import write_cube
from hypothesis import given
from hypothesis import strategies as st
from numpy.lib.stride_tricks import sliding_window_view
from whole_runs import run

from chunkfinder.config.sections.search import SlidingBoxSettings
from chunkfinder.engine.blocks import Box, Grid
from chunkfinder.filters.sliding_box import BoxSnr
from chunkfinder.volumes.volume import ArrayVolume

MAPS = ["snr", "middle", "noise", "threshold", "sum"]


def brute_force(data, half, axes="sky", edges="cut", robust=True, snr=5):
    halo = (half, 0, 0) if axes == "spectrum" else (0, half, half)
    padded = np.pad(data, [(h, h) for h in halo], constant_values=np.nan)
    boxes = sliding_window_view(padded, [2 * h + 1 for h in halo]).reshape(*data.shape, -1)
    with warnings.catch_warnings(action="ignore"):
        if robust:
            middle = np.nanmedian(boxes, axis=-1)
            noise = np.nanmedian(abs(boxes - middle[..., None]), axis=-1).astype(float) / 0.6744888
        else:
            middle = np.nanmean(boxes, axis=-1, dtype=float)
            noise = np.nan_to_num(np.nanstd(boxes, axis=-1, ddof=1, dtype=float))
        middle, noise = middle.astype("f4"), noise.astype("f4")
        ratio = np.where(noise > 0, (data - middle) / noise, 0)
    maps = ratio, middle, noise, middle + snr * noise, np.nansum(boxes, axis=-1, dtype=float)
    inner = np.zeros(data.shape, bool)
    inner[tuple(slice(h, max(n - h, 0)) for h, n in zip(halo, data.shape, strict=True))] = True
    return {
        name: np.where(np.isnan(data), np.nan, np.where(inner | (edges == "cut"), values, 0))
        for name, values in zip(MAPS, maps, strict=True)
    }


def in_blocks(volume, block):
    maps = {name: np.empty(volume.shape, "f4") for name in MAPS}
    for box in Grid(Box.of(volume.shape), block):
        for name, values in volume.maps(box, MAPS, 5).items():
            maps[name][box.slices] = values
    return maps


@pytest.mark.parametrize("robust", [True, False])
@pytest.mark.parametrize("axes", ["sky", "spectrum"])
@given(
    shape=st.tuples(st.integers(1, 24), st.integers(1, 24), st.integers(1, 24)),
    block=st.tuples(st.integers(2, 24), st.integers(2, 24), st.integers(2, 24)),
    half=st.integers(1, 6),
    edges=st.sampled_from(["cut", "skip"]),
    blanks=st.sampled_from([0, 0.1, 0.8, 1]),
    levels=st.sampled_from([0, 0.4, 3]),
)
def test_any_blocks_blanks_and_ties(robust, axes, shape, block, half, edges, blanks, levels):
    rng = np.random.default_rng(0)
    data = rng.normal(size=shape)
    data = (np.round(data * levels) if levels else data).astype("f4")
    data[rng.random(shape) < blanks] = np.nan
    settings = SlidingBoxSettings(half_width=half, axes=axes, edges=edges)
    volume = BoxSnr(ArrayVolume(data), settings, robust)
    found, whole = in_blocks(volume, block), in_blocks(volume, shape)
    for name, expected in brute_force(data, half, axes, edges, robust).items():
        np.testing.assert_array_equal(found[name], whole[name])
        rounding = 0 if robust and name != "sum" else 1e-5
        np.testing.assert_allclose(found[name], expected, rounding, rounding)


@pytest.mark.parametrize("kind", ["noise", "slope", "two levels", "wide range"])
def test_a_wide_box_over_several_tiles(kind):
    rng, shape = np.random.default_rng(1), (1, 140, 150)
    data = rng.normal(size=shape) + (kind == "slope") * np.indices(shape).sum(axis=0)
    data *= 10.0 ** (rng.uniform(-30, 30, shape) * (kind == "wide range"))
    data = (data > 0 if kind == "two levels" else data).astype("f4")
    data[:, 40:90, :60] = np.nan
    found = in_blocks(BoxSnr(ArrayVolume(data), SlidingBoxSettings(half_width=35), True), shape)
    for y, x in np.argwhere(~np.isnan(data[0]))[::23]:
        box = data[0, max(y - 35, 0) : y + 36, max(x - 35, 0) : x + 36]
        median = np.nanmedian(box)
        noise = np.float32(float(np.nanmedian(abs(box - median))) / 0.6744888)
        assert (found["middle"][0, y, x], found["noise"][0, y, x]) == (median, noise)


@pytest.mark.parametrize("axes", ["sky", "spectrum"])
def test_the_stated_need_covers_the_peak(axes):
    data = np.random.default_rng(0).normal(size=(40, 80, 90)).astype("f4")
    volume = BoxSnr(ArrayVolume(data), SlidingBoxSettings(half_width=9, axes=axes), True)
    volume.maps(Box.of((2, 2, 2)), MAPS)
    tracemalloc.start()
    volume.maps(Box.of(data.shape), MAPS)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak <= volume.need(data.shape) < 3 * peak


@pytest.fixture
def mosaic(tmp_path):
    """Noise that rises fivefold along x, a source at each end, and a spike beyond the cutoff."""
    rng, shape = np.random.default_rng(2), (12, 30, 70)
    sigma = np.broadcast_to(np.linspace(1, 5, shape[2]), shape)
    data = rng.normal(size=shape)
    for x in (1, 45, 66):
        data[4:8, 14:16, x : x + 2] = 12
    weights = (7 / sigma**2).astype("f4")
    weights[:, 0] = np.nan
    data = (data * sigma).astype("f4")
    write_cube(tmp_path / "cube.fits", data)
    write_cube(tmp_path / "weights.fits", weights)
    return data, np.nan_to_num(weights) / np.float32(7)


@pytest.mark.parametrize(("edges", "places"), [("cut", [1, 45]), ("skip", [45])])
@pytest.mark.parametrize("fill", ["blank", "zero"])
def test_a_search_of_a_mosaic(tmp_path, mosaic, edges, places, fill):
    data, weights = mosaic
    settings = {
        "sliding_box": {"half_width": 5, "edges": edges},
        "weight_cutoff": {"weights": tmp_path / "weights.fits", "fraction": 0.05, "fill": fill},
        "measure.sort": "x",
    }
    found = run(tmp_path, settings, "out", [5, 16, 32], ["fits_table", "box_maps", "report"])
    expected = brute_force(np.where(weights > 0.05, data, np.nan), 5, edges=edges)
    for name in MAPS[:4]:
        np.testing.assert_array_equal(found[f"box_{name}.fits 0"], expected[name])
    assert list(found["catalogue.fits 1 x_min"]) == places
    assert found["catalogue.fits 1 snr_peak"][-1] == expected["snr"][4:8, 14:16, 45:47].max()
    assert "BUNIT" not in fits.getheader(tmp_path / "out/box_snr.fits")


@pytest.mark.parametrize("fill", ["blank", "zero"])
def test_the_cutoff_decides_the_statistics(tmp_path, mosaic, fill):
    data, weights = mosaic
    cutoff = {"weights": tmp_path / "weights.fits", "fraction": 0.06, "fill": fill}
    found = run(tmp_path, {"weight_cutoff": cutoff}, "out", products=["fits_table"])
    kept = data[weights > 0.06] if fill == "blank" else np.where(weights > 0.06, data, 0)
    assert found["run.json count"] == kept.size
    assert found["run.json madfm"] == np.median(abs(kept - np.median(kept)))


def test_a_weighted_search_keeps_the_unweighted_threshold(tmp_path, mosaic):
    data, weights = mosaic
    settings = {"threshold": {"snr": 3, "weights": tmp_path / "weights.fits"}}
    found = run(tmp_path, settings, "out", products=["raw_mask"])
    level = np.median(data) + 3 * np.median(abs(data - np.median(data))) / 0.6744888
    np.testing.assert_array_equal(found["raw_mask.fits 0"] > 0, data * np.sqrt(weights) > level)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"sliding_box": True, "threshold.flux": 1}, "in sigma"),
        ({"sliding_box": True, "grow.flux": 1}, "in sigma"),
        ({"sliding_box": True, "filter": "wavelet"}, "hanning or gaussian"),
        ({"weight_cutoff": True}, "needs a cube of weights"),
        ({"weight_cutoff.weights": "zeros.fits"}, "no positive weight"),
    ],
)
def test_refusals(tmp_path, monkeypatch, mosaic, settings, words):
    monkeypatch.chdir(tmp_path)
    write_cube("zeros.fits", 0 * mosaic[0])
    assert words in run(tmp_path, settings, "out")["refusal"]


def test_a_box_with_no_room_is_explained(tmp_path, mosaic):
    found = run(tmp_path, {"sliding_box.edges": "skip"}, "out", products=["fits_table"])
    assert "nothing can be found" in found["run.json warnings"][0]


def test_the_level_of_a_cubelets_moments_is_a_flux(tmp_path, mosaic):
    write_cube(tmp_path / "cube.fits", 1e-3 * mosaic[0])
    settings = {"sliding_box.half_width": 5, "output.moment_snr": 1}
    found = run(tmp_path, settings, "out", products=["cubelets"])
    assert np.isfinite(found["cubelets/1_moment1.fits 0"]).any()
