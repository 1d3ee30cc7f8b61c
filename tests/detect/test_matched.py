"""The `faint` preset on cubes of known content. Noise is 1, and correlated over the beam."""

import math

import numpy as np
import pytest
from cubes import make_header, write_cube
from faults.search import Interrupting
from scipy import ndimage
from whole_runs import differences, run

import chunkfinder
from chunkfinder import pipeline
from chunkfinder.config.load import to_settings
from chunkfinder.config.sections.search import MatchedSettings
from chunkfinder.detect.finders.matched import scan
from chunkfinder.detect.finders.matched.calibration import Calibration
from chunkfinder.detect.finders.matched.templates import TemplateBank
from chunkfinder.errors import InputError
from chunkfinder.readers.open import open_cube
from chunkfinder.volumes.binning import Binned
from chunkfinder.volumes.volume import ArrayVolume

SHAPE, BEAM = (160, 80, 96), 5.0
SIGMA = BEAM / math.sqrt(8 * math.log(2))
CARDS = {"BMAJ": BEAM * 6 / 3600, "BMIN": BEAM * 6 / 3600}


def noise(seed=0, shape=SHAPE, hanning=False):
    data = np.random.default_rng(seed).normal(size=shape)
    data = ndimage.gaussian_filter(data, (0, SIGMA / 2**0.5, SIGMA / 2**0.5), mode="wrap")
    data = ndimage.convolve1d(data, [1, 2, 1], 0, mode="wrap") if hanning else data
    return data / data.std()


def line(first, stop, y, x, peak, shape=SHAPE):
    """A point source with a flat spectrum. Its ideal S/N is its peak times its width's root."""
    z, up, across = np.ogrid[tuple(map(slice, shape))]
    sky = np.exp(-((up - y) ** 2 + (across - x) ** 2) / (2 * SIGMA**2))
    return peak * sky * ((z >= first) & (z < stop))


def find(data, cards=None, **config):
    header = make_header(data.shape, **CARDS | (cards or {}))
    return chunkfinder.find(data.astype(np.float32), config, header=header, preset="faint")


def test_a_line_below_the_noise_is_found_with_its_flux_and_signal_to_noise():
    source = line(60, 96, 40.3, 50.6, 2.0)
    result = find(noise() + source)
    (row,) = result.catalogue
    assert row["snr_matched"] == pytest.approx(12, abs=2.5)
    assert row["reliability"] > 0.999
    assert (
        abs(row["flux_total"] - source.sum()) < 2 * row["flux_total_error_beam"] < source.sum() / 2
    )
    assert np.hypot(row["y"] - 40.3, row["x"] - 50.6) < 1.5
    assert 4.7 < result.statistics.snr_threshold < 5.5
    assert 0 < result.statistics.expected_false <= 0.1


@pytest.mark.parametrize("hanning", [False, True])
def test_noise_makes_as_many_peaks_as_theory_expects(make_engine, hanning):
    data = noise(3, (512, 160, 160), hanning).astype(np.float32)
    bank = TemplateBank((2, 2, 2), 2.5, (0.0, 1.5, 3.5), (3, 4, 6, 9, 13, 18, 25))
    found = scan.scan(Binned(ArrayVolume(data), bank.binning), bank, make_engine())
    snr = np.abs(found.peaks[:, 5])
    theory = Calibration.of(np.empty(0), np.empty(0), found.bins, bank)
    expected = theory.noise_peaks / (1 - theory.noise_peaks / 5)  # as it was before it saw none
    assert 0.6 < np.count_nonzero(snr > 4.75) / (2 * expected) < 1.6
    assert snr.max() < 6
    # Hanning smoothing leaves a sum over many channels 8 / 3 times its variance.
    assert found.noise * 2**0.5 == pytest.approx(math.sqrt(8 / 3) if hanning else 1, rel=0.05)


def test_both_horns_are_one_source_and_resolved_neighbours_are_two():
    horns = line(20, 28, 20, 20, 4) + line(28, 52, 21, 22, 0.9) + line(52, 60, 23, 25, 2.5)
    beside = line(100, 130, 55, 30, 6) + line(100, 130, 55, 45, 3)
    behind = line(10, 26, 60, 75, 8) + line(90, 106, 60, 75, 8)
    catalogue = find(noise(1) + horns + beside + behind, measure={"sort": "x"}).catalogue
    assert np.rint(catalogue["x"]).tolist() == pytest.approx([22, 30, 45, 75, 75], abs=1.5)
    assert (catalogue["z_min"][0] <= 20) & (catalogue["z_max"][0] >= 59)
    assert catalogue["flux_total"][0] == pytest.approx(horns.sum(), rel=0.25)


def disc(shape=SHAPE):
    """A bright, inclined disc, eight beams across and 90 channels wide."""
    z, y, x = np.ogrid[tuple(map(slice, shape))]
    u, v = x - 48, 2 * (y - 40)
    radius = np.hypot(u, v) + 1e-9
    channel = 80 + 45 * np.tanh(radius / 6) * u / radius
    model = 60 * np.exp(-(radius**2) / 300 - (z - channel) ** 2 / 18)
    return ndimage.gaussian_filter(model, (0, SIGMA, SIGMA))


@pytest.mark.parametrize("window", [(576, 144, 144), (40, 20, 24)])
def test_a_large_disc_stays_whole_in_one_window_or_many(monkeypatch, window):
    monkeypatch.setattr(scan, "_LARGEST_WINDOW", window)
    (row,) = find(noise(2) + disc()).catalogue
    assert row["flux_total"] == pytest.approx(disc().sum(), rel=0.03)


def test_windows_that_share_a_read_find_the_same_peaks(make_engine, monkeypatch):
    monkeypatch.setattr(scan, "_LARGEST_WINDOW", (40, 20, 24))
    data = np.float32(noise(2) + disc() / 4)
    cube = open_cube(data, to_settings({}).input, make_header(data.shape, **CARDS))
    bank, found = TemplateBank.of(cube, MatchedSettings(method="matched")), []
    for row in (1, 4096):
        volume, engine = ArrayVolume(data), make_engine()
        volume.align = 1, 1, row
        found.append((scan.scan(volume, bank, engine), engine.timings[0].tasks))
    (alone, many), (abreast, few) = found
    assert few < many
    assert len(alone.peaks) > 10
    np.testing.assert_equal(tuple(abreast), tuple(alone))


def test_interference_and_continuum_residuals_lose_weight():
    shape = (640, 64, 64)
    z, y, x = np.ogrid[tuple(map(slice, shape))]
    stripes = 4 * np.sin((x + y) / 7) * ((z >= 300) & (z < 306))
    ripple = line(0, 640, 16, 44, 1.5, shape) * (0.4 + np.sin(z / 23))
    data = (noise(4, shape) + stripes + ripple + line(440, 470, 44, 20, 1.8, shape)) * (1 + x / 32)
    data[100], data[:, :6, :9] = np.nan, np.nan
    (row,) = find(data).catalogue
    assert (row["z"], row["y"], row["x"]) == pytest.approx((455, 44, 20), abs=4)


def test_two_galaxies_on_one_line_of_sight_are_not_taken_for_continuum():
    shape = (440, 64, 64)
    near, far = (line(first, first + 36, 30, 34, 2.0, shape) for first in (110, 290))
    alone = [find(noise(4, shape) + one).catalogue["snr_matched"].max() for one in (near, far)]
    both = find(noise(4, shape) + near + far, measure={"sort": "z"}).catalogue
    np.testing.assert_allclose(both["snr_matched"], alone, rtol=0.05)


def test_errors_follow_the_local_noise_with_or_without_weights(tmp_path):
    scale = np.where(np.arange(SHAPE[2]) < 48, 1.0, 3.0) * np.ones(SHAPE)
    data = (noise(5) + line(40, 70, 30, 20, 4) + line(90, 120, 50, 76, 4)) * scale
    weights = write_cube(tmp_path / "weights.fits", 50 / scale**2, **CARDS)
    for given in ({}, {"weights": weights}):
        catalogue = find(data, input=given, measure={"sort": "x"}).catalogue
        voxels, beam_area = catalogue["n_voxels"], 2 * math.pi * SIGMA**2
        mask_error = catalogue["flux_total"] / catalogue["snr_matched"]
        summed = np.sqrt(catalogue["flux_total_error_beam"] ** 2 - mask_error**2)
        np.testing.assert_allclose(summed / np.sqrt(voxels * beam_area), [1, 3], rtol=0.12)


def test_absorption_mirrors_emission():
    data = noise(6) + line(60, 90, 40, 50, 3)
    emission, absorption = find(data).catalogue, find(-data, input={"negate": True}).catalogue
    assert len(emission) == 1
    assert absorption["snr_matched"] == emission["snr_matched"]
    assert absorption["flux_total"] == -emission["flux_total"]
    assert not len(find(-data).catalogue)


def test_images_spectra_and_bare_or_blank_cubes(caplog):
    image = (noise(7, (1, 200, 200)) + line(0, 1, 120, 70, 12, (1, 200, 200)))[0]
    assert find(image).catalogue["x"].tolist() == pytest.approx([70], abs=1)
    spectrum = np.random.default_rng(7).normal(size=900) + 3 * (np.abs(np.arange(900) - 300) < 12)
    assert find(spectrum).catalogue["z"].tolist() == pytest.approx([300], abs=3)
    assert not len(find(np.full((30, 20, 20), np.nan)).catalogue)
    assert not len(find(np.zeros((30, 20, 20))).catalogue)

    bare = chunkfinder.find(noise(7) + line(60, 90, 40, 50, 3), preset="faint")
    assert bare.catalogue["z"].tolist() == pytest.approx([75], abs=3)
    assert "input.beam_fwhm" in caplog.text
    assert "filter.widths" in caplog.text


def test_flagged_channels_are_in_no_source():
    data = noise(8) + line(60, 90, 40, 50, 4)
    data[71:76] = 1e4
    result = find(data, input={"flagged_channels": "71-75"})
    channels = np.flatnonzero(result.mask.compute().any(axis=(1, 2)))
    assert len(result.sources) == 1
    assert set(range(60, 90)) - set(channels) == set(range(71, 76))


def test_every_product_is_the_same_for_any_blocks_and_after_a_kill(tmp_path, monkeypatch):
    monkeypatch.setattr(scan, "_LARGEST_WINDOW", (80, 20, 24))
    data = noise(9) + disc() / 8 + line(10, 40, 10, 80, 3)
    write_cube(tmp_path / "cube.fits", data, **CARDS)
    products = ["fits_table", "mask", "raw_mask", "moments", "spectra", "cubelets", "regions"]
    flat = {"preset": "faint", "measure.survey_columns": True}
    whole = run(tmp_path, flat, "whole", products=products)
    assert len(whole["catalogue.fits 1 id"]) == 2
    other = flat | {"compute.workers": 2, "input.convert": True}
    assert not differences(whole, run(tmp_path, other, "blocks", [23, 17, 29], products))

    def stop():
        raise KeyboardInterrupt

    output = {"directory": tmp_path / "killed", "products": products}
    given = {"preset": "faint", "input": {"path": tmp_path / "cube.fits"}, "output": output}
    for stage in (0, 1, 1):  # in binning, in the templates, and in growing the masks
        with pytest.raises(KeyboardInterrupt):
            pipeline.run(to_settings(given), Interrupting(stage, stop))
    assert not differences(whole, run(tmp_path, flat, "killed", products=products))


@pytest.mark.parametrize(
    ("config", "message"),
    [
        ({"threshold": {"snr": 4}}, "filter.false_fraction"),
        ({"grow": {"snr": 3}}, "grow has no part"),
        ({"filter": {"widths": [500]}}, "160 channels"),
        ({"filter": {"sizes": [0, 9000]}}, "filter.sizes reaches 9000"),
    ],
)
def test_settings_that_cannot_act_are_refused(config, message):
    with pytest.raises(InputError, match=message):
        find(np.zeros(SHAPE), **config)
