"""The files of a Selavy parset, against numpy and astropy on the cube and its mask."""

import os
from pathlib import Path

import numpy as np
import pytest
from astropy import units
from astropy.coordinates import SkyCoord
from astropy.io import fits, votable
from astropy.table import Table
from astropy.wcs import WCS
from cubes import BEAM_AREA, REST_FREQUENCY, write_cube
from scipy.special import erf

from chunkfinder.cli.main import main
from chunkfinder.output.selavy import models, sources

SHAPE, NOISE, LIGHT = (90, 60, 70), 1e-3, 299792.458
PARSET = """image = cube.fits; resultsFile = out.txt; sourceIdBase = SB<1>&; spectralUnits = km/s
flagGrowth = true; sortingParam = -pflux; HiEmissionCatalogue = true; minPix = 5
flagOutputMask = true; fileOutputMask = mask.fits; flagMaskWithObjectNum = true
imageHistory = ["Made by Zoë", second]
extractSpectra = true; extractSpectra.spectralOutputBase = box; extractSpectra.beamLog = beams.txt
"""
ID = "SB<1>&_emission_1"


def scene():
    """A resolved galaxy with two horns, and a point source."""
    z, y, x = np.indices(SHAPE)
    along = (y - 22) * np.cos(0.5) - (x - 25) * np.sin(0.5)
    across = (x - 25) * np.cos(0.5) + (y - 22) * np.sin(0.5)
    line = (erf(0.5 * (z - 28)) + 1) * (erf(0.5 * (52 - z)) + 1) * (0.006 * (z - 40) ** 2 + 1) / 4
    data = 0.2 * line * 16 ** -((along / 9) ** 2 + (across / 5) ** 2)
    data += 0.03 * 16 ** -(((x - 55) ** 2 + (y - 45) ** 2) / 9 + ((z - 70) / 8) ** 2)
    return (data + np.random.default_rng(0).normal(0, NOISE, SHAPE)).astype("f4")


def search(folder, data, keys="", *options, **cards):
    write_cube(folder / "cube.fits", data[:, None], "xysz", **cards)
    beams = "".join(f"{z} {18 + z / 10} 18 0\n" for z in range(len(data)))
    (folder / "beams.txt").write_text("#Channel BMAJ[arcsec] BMIN[arcsec] BPA[deg]\n" + beams)
    lines = (PARSET + keys).replace(";", "\n").split("\n")
    (folder / "in").write_text("".join(f"Selavy.{k.strip()}\n" for k in lines if k.strip()))
    before = os.getcwd()
    os.chdir(folder)
    try:
        return main(["run", "in", "--quiet", *(f"--set={option}" for option in options)])
    finally:
        os.chdir(before)


def catalogue(folder):
    return Table.read(folder / "out.hiobjects.xml", use_names_over_ids=True)


def image(folder, name):
    return fits.getdata(folder / f"{name}.fits").squeeze()


def velocity(z):
    return LIGHT * (REST_FREQUENCY / (1.41e9 + 2e4 * z) - 1)


def spread(values, axis=None):
    middle = np.median(values, axis, keepdims=True)
    return np.median(abs(values - middle), axis) / 0.6744888


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    folder, data = tmp_path_factory.mktemp("selavy"), scene()
    assert search(folder, data) == 0
    return folder, data, image(folder, "mask") == 1


def test_the_catalogues_layout(results):
    folder = results[0]
    document = votable.parse(folder / "out.hiobjects.xml", verify="ignore")
    fields = document.get_first_table().fields
    assert len({field.name for field in fields}) == 130
    assert all(f"col_{field.name}" == field.ID for field in fields)
    version = document.get_field_by_id_or_name("table_version")
    assert version.value == "casda.sl_hi_emission_object_v0.11"
    table = catalogue(folder)
    assert sum(bool((table[name] == 0).all()) for name in table.colnames) == 70
    text = Table.read(folder / "out.hiobjects.txt", format="ascii.commented_header")
    assert text.colnames == table.colnames
    assert text["object_id"][0] == table["object_id"][0] == ID
    np.testing.assert_allclose(text["integ_flux"], table["integ_flux"])


def test_the_catalogues_values(results):
    folder, data, mask = results
    row, values, (z, y, x) = catalogue(folder)[0], data[mask].astype(float), np.nonzero(mask)
    sky = WCS(fits.getheader(folder / "cube.fits")).celestial
    place = SkyCoord(sky.pixel_to_world(*np.average([x, y], axis=1, weights=values)))
    peak = values.argmax()
    noise = spread(data[z[peak], : y[peak] + 51, : x[peak] + 51])
    widths = velocity(z - 0.5) - velocity(z + 0.5)
    expected = {
        "ra_deg_w": place.ra.deg,
        "glat_w": place.galactic.b.deg,
        "dec_deg_uw": sky.pixel_to_world(x.mean(), y.mean()).dec.deg,
        "size_z": np.ptp(z) + 1,
        "n_vox": mask.sum(),
        "freq_uw": 1410 + 0.02 * z.mean(),
        "vel_w": velocity(np.average(z, weights=values)),
        "vel_peak": velocity(z[peak]),
        "integ_flux": (values * widths).sum() / BEAM_AREA,
        "integ_flux_err": noise * np.sqrt((widths**2).sum()) / BEAM_AREA,
        "flux_voxel_min": 1e3 * values.min(),
        "flux_voxel_stddev": 1e3 * values.std(),
        "flux_voxel_rms": 1e3 * np.sqrt((values**2).mean()),
        "rms_imagecube": 1e3 * noise,
    }
    assert {name: row[name] for name in expected} == pytest.approx(expected, rel=1e-7)
    assert row["w50_freq"] == pytest.approx(row["w50_vel"] * 20 / widths.mean(), rel=1e-3)
    assert row["w50_freq"] == pytest.approx(25 * 20, rel=0.03)


def test_the_fits_recover_the_galaxy(results):
    table = catalogue(results[0])
    flux_density = 0.2 * 9 * 5 / 3**2
    truth = {
        "maj_axis_fit": 9 * 6, "min_axis_fit": 5 * 6, "pos_ang_fit": np.degrees(0.5),
        "bf_a": flux_density * (velocity(39.5) - velocity(40.5)), "bf_w": 12 * 0.02, "bf_b1": 0.5,
        "bf_b2": 0.5, "bf_xe": 40 * 0.02, "bf_xp": 40 * 0.02, "bf_c": 0.006, "bf_n": 2,
    }  # fmt: skip
    for name, value in truth.items():
        assert table[name][0] == pytest.approx(value, rel=0.1 if name == "bf_c" else 0.02), name
        assert 0 < table[f"{name}_err"][0] < 0.1 * value, name
    assert list(table["flag_resolved"]) == [1, 0]


def test_the_errors_of_a_fit_are_its_scatter():
    rng, x = np.random.default_rng(0), np.arange(80.0)
    line = models.busy_function(x, [2, 14, 0.5, 0.4, 40, 39, 1e-4, 3.5])
    fits = [models.fit_busy_function(x, line + rng.normal(0, 0.03, 80), 22, 58) for _ in range(25)]
    ratios = np.std([f.values for f in fits], axis=0) / np.median([f.errors for f in fits], axis=0)
    assert ratios == pytest.approx(np.ones(8), rel=0.5)


def test_spectra(results):
    folder, data, mask = results
    summed = data[:, mask.any(axis=0)].sum(axis=1, dtype=float) / BEAM_AREA
    np.testing.assert_allclose(image(folder, f"Spectra/spectrum_{ID}"), summed, rtol=1e-6)
    reach = (int(np.ceil(np.sqrt(50 * np.pi * 9))) - 1) // 2
    near = data[:, 22 - reach : 23 + reach, 25 - reach : 26 + reach]
    found = image(folder, f"Spectra/noiseSpectrum_{ID}")
    np.testing.assert_allclose(found, spread(near, (1, 2)), rtol=1e-6)
    z, y, x = np.ogrid[:90, -2:3, -2:3]
    beam = (16.0 ** -((x / 3) ** 2 + (y / (3 + z / 60)) ** 2)).sum(axis=(1, 2))
    boxed = data[:, 20:25, 23:28].sum(axis=(1, 2), dtype=float) / beam
    np.testing.assert_allclose(image(folder, "box_1"), boxed, rtol=1e-6)
    header = fits.getheader(folder / "box_1.fits")
    assert (header["BUNIT"], list(header["HISTORY"])) == ("Jy", ["Made by Zoe", "second"])
    assert WCS(header).spectral.pixel_to_world(5).to_value("Hz") == pytest.approx(1.41e9 + 1e5)


def test_moments_and_cubelets(results):
    folder, data, mask = results
    box = tuple(slice(n.min() - 5, n.max() + 6) for n in np.nonzero(mask))
    np.testing.assert_array_equal(image(folder, f"Cubelets/cubelet_{ID}"), data[box])
    z = np.arange(90.0)[:, None, None]
    flux = np.where(mask, data, 0)[:, box[1], box[2]] * (velocity(z - 0.5) - velocity(z + 0.5))
    total = np.where(flux.any(axis=0), flux.sum(axis=0), np.nan)
    mean = (flux * velocity(z)).sum(axis=0) / total
    dispersion = np.sqrt((flux * (velocity(z) - mean) ** 2).sum(axis=0) / total)
    for order, expected in enumerate((np.nan_to_num(total), mean, dispersion)):
        found = image(folder, f"Moments/moment{order}_{ID}")
        np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-6)
    unit = fits.getheader(folder / f"Moments/moment0_{ID}.fits")["BUNIT"]
    assert units.Unit(unit) == units.Unit("Jy km / (beam s)")


def test_a_negated_region_in_small_pieces_gives_the_same_files(tmp_path, monkeypatch):
    data = scene()
    for module in ("sources", "extraction", "measurements"):
        monkeypatch.setattr(f"{sources.__package__}.{module}.PIECE", (16, 9, 11))
    keys = "flagNegative = t; flagSubsection = t; subsection = [4:70,3:60,*,6:88]"
    keys += "; threshold = 0.005; growthThreshold = 0.003; sortingParam = pflux"
    assert search(tmp_path, -data, keys, "compute.block=[20,16,32]") == 0
    (plain := tmp_path / "plain").mkdir()
    assert search(plain, data, "threshold = 0.005; growthThreshold = 0.003") == 0
    for path in [*plain.glob("*/*_1.fits"), plain / "box_1.fits"]:
        sign = 1 if path.name.startswith(("noise", "moment1", "moment2")) else -1
        found = fits.getdata(tmp_path / path.relative_to(plain))
        np.testing.assert_allclose(sign * found, fits.getdata(path), rtol=1e-6, atol=1e-9)
    ours, theirs = catalogue(tmp_path)[0], catalogue(plain)[0]
    for name in ("ra_deg_w", "vel_w", "maj_axis_fit", "bf_xe", "w20_vel"):
        assert ours[name] == pytest.approx(theirs[name], rel=1e-4), name
    assert ours["integ_flux"] == pytest.approx(-theirs["integ_flux"])
    assert ours["flux_voxel_min"] == -theirs["flux_voxel_max"]


def test_maps_are_saved_and_reused_and_old_files_go(tmp_path):
    keys = "VariableThreshold = t; VariableThreshold.boxSize = 12; VariableThreshold.reuse = t"
    keys += "; VariableThreshold.SNRimageName = snr; VariableThreshold.BoxSumImageName = maps/sum"
    data = scene()
    assert search(tmp_path, data, keys) == 0
    snr, total = image(tmp_path, "snr"), image(tmp_path, "maps/sum")
    assert total[40, 30, 30] == pytest.approx(data[40, 18:43, 18:43].sum(dtype=float))
    assert not snr[:, :12].any()
    assert len(catalogue(tmp_path)) == 2
    snr[60:] = 0
    write_cube(tmp_path / "snr.fits", snr)
    assert search(tmp_path, data, keys) == 0
    np.testing.assert_array_equal(image(tmp_path, "snr"), snr)
    assert len(catalogue(tmp_path)) == 1
    assert not [*tmp_path.glob("*_2.fits"), *tmp_path.glob("*/*_2.fits")]


@pytest.mark.parametrize(
    "cards",
    [
        {"RESTFRQ": None, "BMAJ": None, "BMIN": None},
        {"CTYPE1": "GLON-CAR", "CTYPE2": "GLAT-CAR", "BUNIT": "K"}
        | {"CTYPE4": "VRAD", "CUNIT4": "m/s", "CRVAL4": 0.0, "CDELT4": 500.0},
    ],
)
def test_other_headers(tmp_path, cards):
    assert search(tmp_path, scene(), **cards) == 0
    row = catalogue(tmp_path)[0]
    radio = REST_FREQUENCY * (1 - 40 * 0.5 / LIGHT) / 1e6
    assert row["freq_w"] == pytest.approx(radio if "CTYPE4" in cards else 1410.8, abs=2e-3)
    assert row["vel_w"] == pytest.approx(20 if "CTYPE4" in cards else velocity(40), abs=0.5)
    place = SkyCoord(row["ra_deg_w"], row["dec_deg_w"], unit="deg").galactic
    assert place.l.deg == pytest.approx(row["glong_w"], abs=1e-4)


def test_no_sources_give_an_empty_catalogue(tmp_path):
    assert search(tmp_path, scene(), "snrCut = 10000") == 0
    assert (len(catalogue(tmp_path)), len(catalogue(tmp_path).colnames)) == (0, 130)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ("extractSpectra.beamLog = in", "line 1: a beam log"),
        ("extractSpectra.spectralCube = other.fits", "pixels are not those of cube.fits"),
    ],
)
def test_bad_inputs_are_refused_before_the_search(tmp_path, capsys, keys, words):
    write_cube(tmp_path / "other.fits", scene(), CRPIX1=9.0)
    assert search(tmp_path, scene(), keys) == 2
    assert words in " ".join(capsys.readouterr().err.split())
    assert not Path(tmp_path / "chunkfinder-scratch").exists()
