"""Postage stamps and slices, against numpy on the whole cube."""

import tracemalloc

import numpy as np
import pytest
from astropy.io import fits
from cubes import BEAM_AREA
from hypothesis import given, settings
from hypothesis import strategies as st
from scenes import find, galaxies, mask_of, with_output
from scipy import ndimage

from chunkfinder.errors import collecting_warnings
from chunkfinder.output.images.cubelets import write_slices
from chunkfinder.output.views import pictures, stamps
from chunkfinder.output.views.directions import slice_angles
from chunkfinder.output.views.gather import gather_views
from chunkfinder.volumes import sweep

DATA = galaxies()[2:, 1:, 2:].astype(np.float64)
MEGAHERTZ = 1410 + 0.02 * np.arange(2, 24)
blocks = st.tuples(st.integers(5, 24), st.integers(7, 30), st.integers(7, 40))


@pytest.fixture(scope="module", params=[1, -1], ids=["emission", "absorption"])
def signed(request, tmp_path_factory):
    path, sign = tmp_path_factory.mktemp("stamps") / "cube.fits", request.param
    read = {"region": "[3:38,2:30,3:24]", "negate": sign < 0}
    return find(path, sign * galaxies(), input=read, grow={"snr": 3})[0], sign


def sums(values, cells, shape):
    """Add up values, less the blanks, by the indices of their cells."""
    total, (values, *cells) = np.zeros(shape), np.broadcast_arrays(values, *cells)
    inside = (cells[1] >= 0) & (cells[1] < shape[1])
    np.add.at(total, tuple(index[inside] for index in cells), np.nan_to_num(values[inside]))
    return total


def expected_panels(window, own):
    w = {name: int(window[name]) for name in window.dtype.names}
    box = np.ix_(*(w[f"{axis}0"] + np.arange(w[f"n{axis}"]) for axis in "zyx"))
    (z, y, x), data, own = box, DATA[box], own[box]
    valid, detected = np.isfinite(data), (z >= w["first"]) & (z < w["end"])
    sky = (y - w["y0"]) // w["binning"], (x - w["x0"]) // w["binning"]
    channel, turn = (z - w["z0"]) // w["z_binning"], np.radians(window["angle"])
    offset = ((x - window["x"]) + 1j * (y - window["y"])) * np.exp(-1j * turn)
    step = np.floor(offset.imag / w["binning"] + 0.5).astype(int) + w["reach"]
    band, flux = 2 * np.abs(offset.real) <= window["width"], np.where(own & (data > 0), data, 0)
    covered, peak = own.any(axis=0), (y == w["peak_y"]) & (x == w["peak_x"])
    # For each panel: the cells, what is summed, what it is divided by, and what is marked.
    return {
        "moment0": (sky, data * detected * 2e4, (z == w["z0"]) * 1, own),
        "moment1": (sky, flux * MEGAHERTZ[z], flux, False),
        "pv": ((channel, step), data * band, valid & band, own & band),
        "integrated": ((0, channel), data * covered / BEAM_AREA, np.ones(z.shape), False),
        "peak": ((0, channel), data * peak, valid & peak, False),
    }


@settings(max_examples=6)
@given(blocks, st.sampled_from([5, 9, 40]), st.sampled_from([0, 1 << 17]))
def test_stamps_equal_sums_over_the_cube(signed, make_engine, monkeypatch, block, cells, overhead):
    monkeypatch.setattr(stamps, "_COARSE_CELLS", cells)
    monkeypatch.setattr(pictures, "_task_cells", lambda _: 100 * cells)
    monkeypatch.setattr(sweep, "_FEWEST_VOXELS", 1)
    monkeypatch.setattr(sweep, "_READ_OVERHEAD", overhead)
    findings, sign = with_output(signed[0], max_plots=1), signed[1]
    found, mask = gather_views(findings, make_engine(block)).stamps, mask_of(findings)
    assert sorted(found.windows["row"]) == [0, 1, 2, 3]
    for row in range(4):
        stamp = found.of_row(row)
        for name, (cell, *terms) in expected_panels(stamp.window, mask == row + 1).items():
            values, marked = getattr(stamp, name)
            total, weight, own = (sums(term, cell, values.shape) for term in terms)
            expected = total / np.where(weight > 0, weight, np.nan)
            expected *= 1 if name == "moment1" else sign
            if name in ("moment0", "integrated"):
                expected[total == 0] = np.nan
            half_step = (np.nanmax(expected) - np.nanmin(expected)) / 251 + 1e-9
            np.testing.assert_allclose(values, expected, rtol=0, atol=half_step, err_msg=name)
            np.testing.assert_array_equal(marked, own > 0)


def test_the_blocks_do_not_show_in_stamps(signed, make_engine):
    whole, cut = (gather_views(signed[0], make_engine(b)).stamps for b in (None, (5, 7, 7)))
    np.testing.assert_array_equal(whole.codes, cut.codes)
    np.testing.assert_allclose(whole.scales, cut.scales, rtol=1e-10)


@pytest.mark.parametrize("angle", [30, 135, 250])
def test_a_disc_is_sliced_along_its_rotation(tmp_path, angle):
    z, y, x = np.indices((40, 41, 41)) - 20
    along, across = np.moveaxis(
        ((y + 1j * -x) * np.exp(-1j * np.radians(angle)))[..., None].view(float), -1, 0
    )
    data = np.exp(-((z - 0.8 * along) ** 2) / 8 - along**2 / 60 - across**2 / 12)
    findings, engine = find(tmp_path / "disc.fits", data, threshold={"flux": 0.1})
    assert slice_angles(findings.measured, np.array([0])) == pytest.approx([angle], abs=1.5)

    write_slices(findings, tmp_path, engine)
    found, header = fits.getdata(tmp_path / "1_pv.fits", header=True)
    turn, first = np.radians(header["PVD_PA"]), round(1 - header["CRPIX2"])
    channel, step = (
        np.indices(found.shape) - np.array([-first, header["CRPIX1"] - 1])[:, None, None]
    )
    points = channel, 20 - step * -np.cos(turn), 20 - step * np.sin(turn)
    expected, inside = ndimage.map_coordinates(data, points, order=1), np.isfinite(found)
    np.testing.assert_allclose(found[inside], expected[inside], atol=1e-5)
    assert inside.mean() > 0.8
    assert header["PVD_PA"] == pytest.approx(angle, abs=1.5)
    assert fits.getval(tmp_path / "1_pv_min.fits", "PVD_PA") == pytest.approx(angle + 90, abs=1.5)


def test_five_thousand_stamps_keep_to_the_plan_or_are_fewer(tmp_path, make_engine):
    data = np.zeros((100, 100, 100), np.float32)
    data[np.ix_(np.arange(100) % 8 < 3, np.arange(100) % 5 < 2, np.arange(100) % 5 < 2)] = 1
    findings, _ = find(tmp_path / "c.fits", data, threshold={"flux": 0.5}, output={"max_plots": 0})
    engine = make_engine(memory=128 << 20, workers=1)
    tracemalloc.start()
    count = len(gather_views(findings, engine).stamps.windows)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert count == findings.measured.sources.size == 5200
    assert peak < max(timing.projected_bytes for timing in engine.timings)

    engine = make_engine(memory=128 << 20, workers=1)
    with pytest.MonkeyPatch.context() as patch, collecting_warnings() as warnings:
        patch.setattr(stamps, "_STAMP_BYTES", 1 << 16)
        count = len(gather_views(findings, engine).stamps.windows)
    assert 400 < count < 512
    assert f"only {count} sources" in warnings[0]
