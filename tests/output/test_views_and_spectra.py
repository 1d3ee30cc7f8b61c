"""What is gathered for the report, the plots and the spectra, against numpy on the whole cube."""

import dataclasses
import tracemalloc

import numpy as np
import pytest
from astropy.io import fits
from cubes import BEAM_AREA
from hypothesis import given, settings
from hypothesis import strategies as st
from scenes import find, galaxies, mask_of, with_output
from scipy import ndimage, stats

from chunkfinder.engine.blocks import Box
from chunkfinder.output import spectra
from chunkfinder.output.views import field, gather, noise, pictures, portraits
from chunkfinder.volumes.volume import ArrayVolume

DATA = galaxies()[2:, 1:, 2:].astype(np.float64)
REGION = "[3:38,2:30,3:24]"
WIDTH = 2e4  # Hz
blocks = st.tuples(st.integers(5, 24), st.integers(7, 30), st.integers(7, 40))


@pytest.fixture(scope="module")
def findings(tmp_path_factory):
    path = tmp_path_factory.mktemp("views") / "cube.fits"
    return find(
        path, galaxies(), input={"region": REGION}, filter={"method": "hanning", "width": 3}
    )[0]


def cell_means(plane, frame):
    """Of a plane of the whole region."""
    inside = np.full(np.array(plane.shape) + frame.binning, np.nan)
    inside[frame.box.slices[1:]] = plane[frame.box.slices[1:]]
    (y, x), (ny, nx), size = frame.corner, frame.shape, frame.binning
    cells = inside[y * size : (y + ny) * size, x * size : (x + nx) * size]
    return np.nanmean(cells.reshape(ny, size, nx, size), axis=(1, 3))


def spectra_of(findings, row):
    columns, (_, y0, x0) = findings.measured.columns, findings.cube.origin
    covered = (mask_of(findings) == row + 1).any(axis=0)
    pixel = slice(None), columns["y_peak"][row] - y0, columns["x_peak"][row] - x0
    return pixel, np.nansum(DATA[:, covered], axis=1) / BEAM_AREA


@settings(max_examples=6)
@given(blocks, st.sampled_from([5, 13, 128]))
def test_views_equal_sums_over_the_whole_cube(findings, make_engine, monkeypatch, block, cells):
    monkeypatch.setattr(portraits, "_MOST_CELLS", cells)
    monkeypatch.setattr(field, "MOST_CELLS", cells)
    monkeypatch.setattr("chunkfinder.volumes.sweep._FEWEST_VOXELS", 1)
    monkeypatch.setattr(pictures, "_TASK_VOXELS", 1000)
    views, mask = gather.gather_views(findings, make_engine(block)), mask_of(findings)
    frame = views.field.frame
    moment = cell_means(np.where(mask > 0, DATA, 0).sum(axis=0) * WIDTH, frame)
    np.testing.assert_allclose(np.nan_to_num(views.field.moment), moment, rtol=1e-6)
    channels = cell_means((mask > 0).sum(axis=0), frame)
    np.testing.assert_allclose(np.nan_to_num(views.field.channels), channels, rtol=1e-6)

    fluxes = ndimage.sum_labels(DATA, mask, [portrait.row + 1 for portrait in views.portraits])
    assert len(fluxes) == mask.max() == 4
    assert (np.diff(fluxes) < 0).all()
    smoothed = findings.detection.filtered.read(Box.of(DATA.shape))
    for portrait in views.portraits:
        pixel, integrated = spectra_of(findings, portrait.row)
        np.testing.assert_array_equal(portrait.peak, DATA[pixel])
        np.testing.assert_array_equal(portrait.filtered, smoothed[pixel])
        np.testing.assert_allclose(portrait.integrated, integrated, rtol=1e-6)
        detected = (mask == portrait.row + 1).any(axis=(1, 2))
        expected = cell_means(np.nansum(DATA[detected], axis=0) * WIDTH, portrait.frame)
        np.testing.assert_allclose(np.nan_to_num(portrait.moment), expected, rtol=1e-5)


def test_sources_that_are_not_read_keep_their_flux(findings, make_engine, monkeypatch):
    monkeypatch.setattr(gather, "LARGEST_SOURCE", 0)
    views = gather.gather_views(with_output(findings, max_plots=1), make_engine())
    (portrait,), total = views.portraits, findings.measured.columns["flux_total"] * WIDTH
    assert (views.field.estimated, portrait.integrated) == (4, None)
    assert np.nansum(views.field.moment) == pytest.approx(total.sum(), rel=1e-5)
    assert portrait.moment.sum() == pytest.approx(total.max(), rel=1e-5)
    np.testing.assert_array_equal(portrait.peak, DATA[spectra_of(findings, portrait.row)[0]])
    monkeypatch.undo()
    partly = gather.gather_views(with_output(findings, max_plots=2), make_engine((5, 7, 7))).field
    assert partly.estimated == 2
    assert np.nansum(partly.moment) == pytest.approx(total.sum(), rel=1e-5)
    for_plots = with_output(findings, max_plots=1, products=["plots"])
    assert gather.gather_views(for_plots, make_engine()).field.estimated == 0


def test_a_negative_search_is_shown_with_the_sign_of_the_input(tmp_path):
    findings, engine = find(
        tmp_path / "cube.fits", -galaxies(), input={"region": REGION, "negate": True}
    )
    views = gather.gather_views(findings, engine)
    pixel, integrated = spectra_of(findings, views.portraits[0].row)
    np.testing.assert_array_equal(views.portraits[0].peak, -DATA[pixel])
    np.testing.assert_allclose(views.portraits[0].integrated, -integrated, rtol=1e-6)
    assert np.nanmax(views.field.moment) < 0
    assert gather.levels(findings).lines["Threshold"] < -4


def test_a_source_that_fills_the_cube_stays_within_the_plan(tmp_path, make_engine):
    data = np.zeros((32, 128, 256), np.float32)
    data[..., ::2] = data[:, 0] = 1
    findings, _ = find(tmp_path / "cube.fits", data, threshold={"flux": 0.5})
    engine = make_engine(memory=96 << 20, workers=1)
    for work in (
        gather.gather_views,
        lambda *both: spectra.write_spectra(both[0], tmp_path / "s", both[1]),
    ):
        engine.timings.clear()
        tracemalloc.start()
        work(findings, engine)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < max(timing.projected_bytes for timing in engine.timings)


@pytest.mark.parametrize("block", [None, (5, 7, 7)])
def test_noise_by_channel_is_the_madfm_of_the_stated_sample(make_engine, monkeypatch, block):
    monkeypatch.setattr(noise, "_SAMPLE_VOXELS", 1000)
    data = np.random.default_rng(0).normal(size=(12, 60, 200)).astype(np.float32)
    data[3] = data[:, :9] = np.nan
    rows = np.r_[4:16:2, 24:36:2, 44:56:2]
    columns = np.r_[9:57:2, 76:124:2, 142:190:2]
    sample = np.delete(data[:, rows][:, :, columns].reshape(12, -1), 3, axis=0)
    expected = stats.median_abs_deviation(sample, axis=1, scale="normal", nan_policy="omit")
    found = noise.channel_noise(ArrayVolume(data), make_engine(block))
    np.testing.assert_allclose(found, np.insert(expected, 3, np.nan), rtol=1e-6)
    assert noise.Sample.of(data.shape).description.startswith("1,296 pixels")


def test_histogram_counts_the_voxels(findings):
    found = noise.histogram(findings.statistics, findings.detection.counts)
    values = findings.detection.filtered.read(Box.of(DATA.shape))
    expected = np.histogram(values[np.isfinite(values)], found.edges)[0]
    np.testing.assert_allclose(found.counts.cumsum(), expected.cumsum(), atol=15)
    flat = dataclasses.replace(findings.statistics, spread=0.0)
    assert noise.histogram(flat, findings.detection.counts) is None


@settings(max_examples=5)
@given(blocks, st.sampled_from([1, 50, 1 << 20]))
def test_spectra_files(findings, make_engine, monkeypatch, tmp_path, block, values):
    monkeypatch.setattr(spectra, "_TASK_VALUES", values)
    monkeypatch.setattr(spectra, "_TEXT_VALUES", 4 * values)
    pixels, sums = zip(*(spectra_of(findings, row) for row in range(4)), strict=True)
    expected = {"peak": [DATA[pixel] for pixel in pixels], "sum": sums}
    axis = 1.41e9 + 2e4 * np.arange(2, 24)
    spectra.write_spectra(findings, tmp_path / "spectra.fits", make_engine(block))
    with fits.open(tmp_path / "spectra.fits") as hdus:
        hdus.verify("exception")
        table = hdus["SPECTRA"].data
        assert table["id"].tolist() == [1, 2, 3, 4]
        assert hdus["SPECTRA"].columns.units == ["", "Jy/beam", "Jy"]
        np.testing.assert_array_equal(table["peak"], expected["peak"])
        np.testing.assert_allclose(table["integrated"], sums, rtol=1e-10)
        np.testing.assert_allclose(hdus["CHANNELS"].data["spectral"], axis)
    for method, columns in expected.items():
        asked = with_output(findings, duchamp={"spectral_method": method})
        spectra.write_duchamp_spectra(asked, tmp_path / "spectra.txt", make_engine(block))
        np.testing.assert_allclose(np.loadtxt(tmp_path / "spectra.txt").T, [axis, *columns], 1e-6)
