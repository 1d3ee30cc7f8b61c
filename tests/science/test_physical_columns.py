"""The physical columns of analytic sources, against astropy."""

import numpy as np
import pytest
from astropy import cosmology
from astropy import units as u
from astropy.constants import c
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS
from cubes import BEAM_AREA, PIXEL, REST_FREQUENCY, make_header, write_cube
from measuring import NO_WCS, catalogue, cube_of
from radio_beam import Beam

import chunkfinder
from chunkfinder.config.load import to_settings
from chunkfinder.errors import InputError
from chunkfinder.measure.columns import PHYSICAL
from chunkfinder.measure.physical import doppler
from chunkfinder.measure.physical.distances import luminosity_distance

SHAPE, FWHM, LIGHT = (41, 41, 43), np.sqrt(8 * np.log(2)), c.to_value("km/s")
Z, Y, X = np.ogrid[: SHAPE[0], : SHAPE[1], : SHAPE[2]]
LINE = np.exp(-0.5 * ((Z - 20) * FWHM / 8) ** 2)
POINT = np.exp(-0.5 * (np.hypot(Y - 20.2, X - 21.4) * FWHM / 3) ** 2)
NAMES = [column.name for column in PHYSICAL]


def measured(engine, data, cards=None, level=1e-9, **sections):
    result, _ = catalogue(engine, data, (data > level * data.max()).astype(int), cards, **sections)
    return {name: values[0] for name, values in result.columns.items()}, result.units


@pytest.mark.parametrize(
    "kind", ["FREQ", "VRAD", "VOPT", "VELO", "WAVE", "AWAV", "ZOPT", "WAVN", "ENER", "BETA"]
)
def test_every_kind_of_axis_gives_the_headers_frequencies(kind):
    rest = 4.57e14 if kind == "AWAV" else REST_FREQUENCY
    cards = {"RESTFRQ": rest, "CRVAL3": 0.8 * rest, "CDELT3": 1e-4 * rest}
    cube = cube_of(np.zeros((5, 2, 2)), cards, to_settings({"input": {"spectral_type": kind}}))
    z = np.array([0, 2.5, 4])
    frequency = rest * (0.8 + 1e-4 * z)
    np.testing.assert_allclose(doppler.frequency(cube, z), frequency, rtol=1e-6)  # wcslib's h
    np.testing.assert_allclose(doppler.redshift(cube, z), rest / frequency - 1, rtol=1e-5)
    speeds = LIGHT * 1e-4 * rest / frequency
    np.testing.assert_allclose(doppler.rest_velocity_step(cube, z), speeds, rtol=1e-5)


@pytest.mark.parametrize(
    "given",
    [{}, {"spectral_type": "VOPT", "spectral_unit": "km/s"}, {"spectral_type": "VRAD"},
     {"spectral_unit": "MHz"}],
)  # fmt: skip
def test_a_gaussian_galaxy(make_engine, given):
    row, units = measured(make_engine(), POINT * LINE, {"CRVAL3": 1.2e9}, input=given)
    frequency = (1.2e9 + 20 * 2e4) * u.Hz
    velocity = frequency.to_value("km/s", u.doppler_optical(REST_FREQUENCY * u.Hz))
    distance = cosmology.Planck18.luminosity_distance(velocity / LIGHT).to_value("Mpc")
    width = 8 * 2e4 / frequency.value * LIGHT
    # The textbook form, with the flux in Jy km/s of the rest frame.
    mass = 2.356e5 * distance**2 * 1.0645 * width / (1 + velocity / LIGHT)
    expected = {
        "frequency": (frequency.value, "Hz", 1e-8),
        "redshift": (velocity / LIGHT, "", 1e-7),
        "velocity_optical": (velocity, "km/s", 1e-7),
        "w50_rest": (width, "km/s", 1e-3),
        "w20_rest": (width * np.sqrt(np.log(5) / np.log(2)), "km/s", 3e-3),
        "distance": (distance, "Mpc", 1e-7),
        "hi_mass": (mass, "solMass", 2e-3),
    }
    for name, (value, unit, tolerance) in expected.items():
        assert (row[name], units[name]) == (pytest.approx(value, rel=tolerance), unit), name
    snr = row["flux_total"] / (2.0 * np.sqrt(row["n_voxels"] * BEAM_AREA))
    assert row["snr_integrated"] == pytest.approx(snr, rel=1e-4)
    assert row["hi_mass_error"] == pytest.approx(row["hi_mass"] / snr, rel=1e-4)
    assert row["longitude_error"] == pytest.approx(6 * row["x_error"], rel=1e-3)
    assert row["latitude_error"] == pytest.approx(6 * row["y_error"], rel=1e-3)
    channel = row["w50"] / 8
    assert row["spectral_error"] == pytest.approx(row["z_error"] * channel, rel=1e-3)
    stretched = width / 8 * (1 + velocity / LIGHT)
    assert row["velocity_optical_error"] == pytest.approx(row["z_error"] * stretched, rel=1e-3)
    for name in ("w50", "w20"):
        share = row[f"{name}_error"] / row[name]
        assert row[f"{name}_rest_error"] == pytest.approx(share * row[f"{name}_rest"])
    assert row["major_deconvolved"] < 0.5


@pytest.mark.parametrize("unit", ["mJy/beam", "Jy/pixel", "K", "MJy/sr"])
def test_the_mass_is_the_same_in_any_flux_unit(make_engine, unit):
    beam = Beam(3 * PIXEL * u.deg)
    scale = {
        "mJy/beam": 1000,
        "Jy/pixel": 1 / BEAM_AREA,
        "K": beam.jtok(1.4104 * u.GHz).value,
        "MJy/sr": 1e-6 / beam.sr.value,
    }[unit]
    wanted = measured(make_engine(), POINT * LINE)[0]["hi_mass"]
    found = measured(make_engine(), POINT * LINE * scale, {"BUNIT": unit})[0]["hi_mass"]
    assert found == pytest.approx(wanted, rel=1e-5)


@pytest.mark.parametrize("given", ["Planck18", "wmap9", {"H0": 70, "Om0": 0.3}])
def test_distances_are_astropys(given):
    chosen = to_settings({"measure": {"cosmology": given}}).measure.cosmology
    flat = isinstance(given, dict)
    model = cosmology.FlatLambdaCDM(**given) if flat else getattr(cosmology, chosen)
    z = np.geomspace(1e-4, 30, 60)
    wanted = model.luminosity_distance(z).to_value("Mpc")
    np.testing.assert_allclose(luminosity_distance(z, chosen), wanted, rtol=1e-8)
    assert np.isnan(luminosity_distance(np.array([0, -0.1, np.nan]), chosen)).all()


@pytest.mark.parametrize("given", ["Plank18", {"H0": 0.7, "Om0": 0.3}, {"H0": 70}, 70])
def test_an_unknown_cosmology_is_refused(given):
    with pytest.raises(InputError, match=r"measure\.cosmology.*Planck18"):
        to_settings({"measure": {"cosmology": given}})


@pytest.mark.parametrize("grid", [{}, {"CROTA2": 35.0}, {"CDELT1": 0.8 * PIXEL, "CRVAL2": -89.9}])
@pytest.mark.parametrize("level", [1e-4, 0.4])
def test_the_beam_is_taken_out_wherever_the_mask_ends(make_engine, grid, level):
    cards = {"BMAJ": 30 / 3600, "BMIN": 20 / 3600, "BPA": 70.0} | grid
    seen = Beam(40 * u.arcsec, 15 * u.arcsec, 130 * u.deg).convolve(
        Beam(30 * u.arcsec, 20 * u.arcsec, 70 * u.deg)
    )
    wcs = WCS(make_header(SHAPE, **cards)).celestial
    centre, pixels = SkyCoord.from_pixel(21.3, 20.1, wcs), SkyCoord.from_pixel(X, Y, wcs)
    radius, turn = centre.separation(pixels), centre.position_angle(pixels) - seen.pa
    squared = (radius * np.cos(turn) / seen.major) ** 2 + (radius * np.sin(turn) / seen.minor) ** 2
    data = LINE * np.exp(-0.5 * FWHM**2 * squared.to_value(""))
    row, _ = measured(make_engine(), data, cards, level)
    found = [row[f"{name}_deconvolved"] for name in ("major", "minor", "angle")]
    assert found == pytest.approx([40, 15, 130], abs=0.4)


@pytest.mark.parametrize(
    ("cards", "present", "absent"),
    [
        (
            NO_WCS | {"BUNIT": "K"},
            "w50_error",
            "longitude_error frequency w50_rest major_deconvolved",
        ),
        ({"RESTFRQ": None}, "frequency w50_rest", "redshift distance"),
        ({"RESTFRQ": 1.665e9}, "velocity_optical", "distance hi_mass"),
        ({"BMAJ": None, "BMIN": None}, "distance", "hi_mass major_deconvolved"),
        (
            {"CTYPE3": "VRAD", "CUNIT3": "m/s", "CRVAL3": 0, "RESTFRQ": None},
            "redshift",
            "frequency",
        ),
        ({}, "hi_mass", "continuum known_name"),
    ],
)
def test_columns_are_there_if_the_header_allows(make_engine, cards, present, absent):
    row, _ = measured(make_engine(), POINT * LINE, cards)
    assert np.isfinite([row[name] for name in present.split()]).all()
    assert not set(absent.split()) & set(row)
    assert [name for name in row if name in NAMES] == [name for name in NAMES if name in row]


@pytest.mark.parametrize(
    "sections",
    [
        {"baseline": {"method": "median", "width": 101}},
        {"baseline": {"method": "median", "width": 101}, "scale_noise": {}},
        {"continuum": {}, "compute": {"block": [30, 5, 7]}},
    ],
)
def test_absorption_keeps_its_continuum(tmp_path, monkeypatch, sections):
    for module in ("cutouts", "reducer") if "compute" in sections else ():
        monkeypatch.setattr(f"chunkfinder.measure.{module}.TILE", 4)
    z, y, x = np.ogrid[:160, :24, :24]
    depth = 0.7 * np.exp(-0.5 * ((z - 80) / 2) ** 2)
    data = 0.2 * np.exp(-0.5 * (np.hypot(y - 12, x - 11) * FWHM / 3) ** 2) * np.exp(-depth)
    data = (data + np.random.default_rng(0).normal(0, 1e-4, data.shape)).astype(np.float32)
    output = {"directory": tmp_path / "out", "products": ["spectra", "cubelets"]}
    settings = {"input": {"negate": True}, "output": output} | sections
    table = chunkfinder.find(write_cube(tmp_path / "cube.fits", data), settings).catalogue
    row = table[np.argmin(table["flux_peak"])]
    assert row["continuum"] == pytest.approx(0.2, rel=3e-3)
    assert row["optical_depth_peak"] == pytest.approx(0.7, rel=5e-3)
    area = depth.sum() * LIGHT * 2e4 / (1.41e9 + 80 * 2e4)
    assert row["optical_depth_integrated"] == pytest.approx(area, rel=0.01)
    assert "hi_mass" not in table.colnames

    spectra = Table.read(tmp_path / "out/spectra.fits", "SPECTRA")[row["id"] - 1]
    np.testing.assert_array_equal(spectra["peak"], data[:, 12, 11])
    assert np.median(spectra["integrated"]) == pytest.approx(0.2, rel=0.02)
    cubelet = tmp_path / f"out/cubelets/{row['id']}"
    box = tuple(slice(max(row[f"{a}_min"] - 10, 0), row[f"{a}_max"] + 11) for a in "zyx")
    np.testing.assert_array_equal(fits.getdata(f"{cubelet}_cube.fits"), data[box])
    assert np.nanmax(fits.getdata(f"{cubelet}_moment0.fits")) < 0
