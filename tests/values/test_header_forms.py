"""Beams, units and axes as real programs write them, and the headers of our own images."""

import warnings

import numpy as np
import pytest
from astropy import units as u
from astropy.io import fits
from astropy.wcs import WCS
from cubes import PIXEL, make_cube, make_header, write_cube
from numpy.testing import assert_allclose

import chunkfinder
from chunkfinder.config.settings import InputSettings
from chunkfinder.measure.columns import integrated_unit
from chunkfinder.readers.open import open_cube

SHAPE = (12, 14, 16)
NO_BEAM = {"BMAJ": None, "BMIN": None, "BPA": None}
CD = {"CDELT1": None, "CDELT2": None, "CDELT3": None, "CD1_1": -1e-3, "CD2_2": 1e-3}


def opened(cards, **settings):
    return open_cube(np.ones(SHAPE), InputSettings(**settings), make_header(SHAPE, **cards))


@pytest.mark.parametrize(
    "lines",
    [
        ["HISTORY AIPS   CLEAN BMAJ=  1.0000E-02 BMIN=  5.0000E-03 BPA=  30.00"],
        ["HISTORY AIPS   CLEAN BMAJ=  1.0E-03 BMIN=  1.0E-03 BPA=  0.00",
         "HISTORY CONVL BMAJ= 36.0000 BMIN= 18.0000 BPA=  30.0/Output beam",
         "HISTORY UVMOD BMAJ= 2.0 BMIN= 1.0"],
        ["HISTORY IMAGR BMAJ = 36.0 / asec", "HISTORY IMAGR BMIN = 18.0", "HISTORY IMAGR BPA = 30"],
        ["HISTORY RESTOR: Beam =  3.600E+01 x  1.800E+01 arcsec, pa =  3.000E+01 degrees"],
        ["HISTORY > restoration: 36 by 18 (arcsec) at pa 30 (deg)"],
        ["BMAJ    = 36.0 / [arcsec] major axis", "BMIN    = '0.3 arcmin'", "BPA     = 30"],
        ["BMAJ    = 0.01 / 36 arcsec", "BMIN    = 0.005 / degrees, not arcsec", "BPA     = 30"],
        ["CLEANBMJ= 0.01", "CLEANBMN= 0.005", "CLEANBPA= 30"],
        ["BMMAJ   = 36.0", "BMMIN   = 18.0", "BMPA    = 30"],
        [f"{key + str(n).zfill(3):8}= {value}" for n in range(12)
         for key, value in (("BMAJ", 0.01), ("BMIN", 0.005), ("BPA", 30))],
    ],
)  # fmt: skip
def test_each_way_to_record_a_beam(tmp_path, lines):
    header = make_header(SHAPE, **NO_BEAM)
    for line in lines:
        header.append(fits.Card.fromstring(line.ljust(80)))
    fits.writeto(tmp_path / "c.fits", np.ones(SHAPE, "f4"), header, output_verify="ignore")
    for cube in (open_cube(tmp_path / "c.fits"), open_cube(np.ones(SHAPE), header=header)):
        assert_allclose(cube.beam.ellipses, [[0.01, 0.005, 30]] * 12)


def test_numbered_beams_with_gaps_or_of_another_cube(caplog):
    cards = {f"{key}{n}": 0.01 * n for n in range(1, 13) for key in ("BMAJ", "BMIN")}
    beam = opened(cards | {"BMAJ4": 0.0, "BMAJ7": 9.0}, flagged_channels="6").beam
    assert_allclose(beam.ellipses[:, 0], 0.01 * np.arange(1, 13))
    assert "no beam for channels 3;" in caplog.text
    assert_allclose(opened(cards | {"BMAJ13": 0.1}).beam.ellipses[:, 0], 0.005)
    assert "13 beams for 12 channels" in caplog.text


def test_a_beam_before_the_image(tmp_path):
    image = fits.ImageHDU(np.ones(SHAPE, "f4"), make_header(SHAPE, **NO_BEAM))
    primary = fits.PrimaryHDU(header=fits.Header({"BMAJ": 0.02, "BMIN": 0.01}))
    columns = [fits.Column(name, "E", "deg", array=[0.03] * 12) for name in ("BMAJ", "BMIN")]
    table = fits.BinTableHDU.from_columns(columns, name="BEAMS")
    for name, hdus, major in (("a", [primary, image], 0.02), ("b", [primary, table, image], 0.03)):
        fits.HDUList(hdus).writeto(tmp_path / name)
        assert open_cube(tmp_path / name).beam.major == pytest.approx(major)


@pytest.mark.parametrize(
    ("written", "summed"),
    [
        ("erg/cm2/s/A", "erg / (cm2 s Angstrom)"),
        ("ERGS/CM2/S/A", "erg / (cm2 s Angstrom)"),
        ("1E-17 erg/s/cm^2/Ang/spaxel", "1e-17 erg / (cm2 s Angstrom)"),
        ("10**(-20)*erg/s/cm**2/Angstrom", "1e-20 erg / (cm2 s Angstrom)"),
        ("2.5e-3 W/m2/um", "2.5e-3 W / (m2 um)"),
        ("FLAM16", "1e-16 erg / (cm2 s Angstrom)"),
        ("Jy/pixel", "Jy"),
        ("JY/B", "Jy"),
        ("JY/B*M/S", "Jy m / s"),
        ("mJy/arcsec^2", "mJy"),
        ("MJy/sr", "MJy"),
        ("counts/s", "count / s"),
        ("K", "K"),
    ],
)
@pytest.mark.parametrize(
    ("kind", "along"), [("FREQ", "Hz"), ("WAVN", "1/m"), ("VRAD", "m/s"), ("BETA", "m/s")]
)
def test_the_unit_of_integrated_flux(written, summed, kind, along):
    cube = opened({"BUNIT": written}, spectral_type=kind)
    assert u.Unit(integrated_unit(cube)) == u.Unit(summed) * u.Unit(along)


def test_a_redshift_axis_gives_the_flux_of_optical_velocity(tmp_path):
    data = np.random.default_rng(0).normal(size=SHAPE)
    data[4:8, 5:9, 5:9] += 20
    path, found = write_cube(tmp_path / "c.fits", data), []
    for kind in ("ZOPT", "VOPT"):
        output = {"directory": tmp_path / kind, "products": ["moments"]}
        config = {"input": {"spectral_type": kind}, "measure": {"survey_columns": True}}
        table = chunkfinder.find(path, config | {"output": output}).catalogue
        moment, header = fits.getdata(tmp_path / kind / "moment0.fits", header=True)
        names = ("flux_integrated", "flux_integrated_error", "flux_sum")
        found.append(
            [*(table[n].quantity for n in names), np.nansum(moment) * u.Unit(header["BUNIT"])]
        )
    assert all(u.allclose(a, b, rtol=1e-6) for a, b in zip(*found, strict=True))


@pytest.mark.parametrize(
    ("cards", "kind", "last", "said"),
    [
        ({"CTYPE3": "LINEAR", "CUNIT3": "Angstrom"}, "WAVE", 6011e-10, "read as wavelength"),
        ({"CTYPE3": "WAVELENG", "CUNIT3": "A"}, "WAVE", 6011e-10, "read as wavelength"),
        ({"CTYPE3": None, "CUNIT3": "MHz"}, "FREQ", 6011e6, ""),
        ({"CTYPE3": "LINEAR", "CUNIT3": "km/s"}, "VRAD", 6011e3, "input.velocity_convention"),
        ({"CTYPE3": "LINEAR", "CUNIT3": "nm", "DC-FLAG": 1, "CRVAL3": 3.0, "CDELT3": 0.01},
         "WAVE", 10**3.11 * 1e-9, "read as wavelength"),
        ({"CTYPE3": "LINEAR", "CUNIT3": None}, "", 11, "counted in channels"),
        ({"CTYPE3": "FARADAY", "CUNIT3": "rad/m2"}, "", 11, "counted in channels"),
        ({"CTYPE3": "DISTANCE", "CUNIT3": "m"}, "", 11, "counted in channels"),
        ({"CTYPE3": "CHANNEL", "CUNIT3": None}, "", 11, ""),
    ],
)  # fmt: skip
def test_an_axis_is_understood_or_said(caplog, cards, kind, last, said):
    world = opened({"CRVAL3": 6000.0, "CDELT3": 1.0} | cards).coordinates
    assert (world.spectral_type, world.spectral(11)) == (kind, pytest.approx(last))
    assert said in caplog.text if said else not caplog.text


POLYNOMIAL = {"PV1_0": 1e-3, "PV1_1": 1.01, "PV1_4": 0.3, "PV2_1": 1.0, "PV2_5": -0.2}
TPV = {"CTYPE1": "RA---TPV", "CTYPE2": "DEC--TPV"} | POLYNOMIAL
SCAMP = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN"} | POLYNOMIAL
STEPS = {"CDELT1": None, "CDELT2": None, "CD1_1": -PIXEL, "CD2_2": PIXEL}


@pytest.mark.parametrize("cards", [TPV | STEPS, SCAMP | STEPS, TPV])
def test_a_polynomial_distortion_takes_degrees(caplog, cards):
    cube = opened(cards)
    xi, eta = -PIXEL * (150 - 4), PIXEL * (160 - 3)
    xi, eta = 1e-3 + 1.01 * xi + 0.3 * xi**2, eta - 0.2 * xi * eta
    plain = WCS(make_header((9, 9), CTYPE1="RA---TAN", CTYPE2="DEC--TAN"))
    expected = plain.wcs_pix2world(4 - xi / PIXEL, 3 + eta / PIXEL, 0)
    assert_allclose(cube.coordinates.sky(150, 160), expected, atol=1e-9)
    assert_allclose(cube.coordinates.pixel(*expected), [150, 160], atol=1e-4)
    assert cube.coordinates.pixel_size == pytest.approx(PIXEL)
    assert ("before CDELTn" in caplog.text) == (cards is TPV)


FORMS = {
    "TPV": CD | TPV | {"CD3_3": 2e4},
    "SCAMP": CD | SCAMP | {"CD3_3": 2e4},
    "LINEAR": CD | {"CTYPE3": "LINEAR", "CUNIT3": "Angstrom", "CRVAL3": 6e3, "CD3_3": 1.25},
    "VELOCITY": {"CTYPE3": "VELOCITY", "CUNIT3": "km/s", "CRVAL3": 900.0, "CDELT3": 4.0},
    "unknown in PC": {"CTYPE3": "FARADAY", "CUNIT3": None, "CDELT3": 1.0, "PC3_3": 2.5},
    "coupled PC": {"PC1_3": 0.2, "PC3_2": 0.5, "CUNIT3": "MHz", "CRVAL3": 1400.0, "CDELT3": 0.1},
    "coupled CD": CD | {"CD3_3": 2e4, "CD2_3": 1e-4, "CD3_1": 3e3},
    "offsets": CD | {"CTYPE1": "X", "CTYPE2": "Y", "CD1_1": 0.0, "CD2_2": 0.0, "CD1_2": 2.0}
    | {"CD2_1": -3.0, "CD3_3": 2e4},
    "grism": {"CTYPE3": "WAVE-GRI", "CUNIT3": "m", "CRVAL3": 5e-7, "CDELT3": 1e-9}
    | {"PV3_0": 3e5, "PV3_1": 1, "PV3_2": 20.0, "PV3_3": 1.5},
    "alternate": {"CTYPE3V": "VRAD", "CUNIT3V": "km/s", "CRVAL3V": 900.0, "CDELT3V": 4.0}
    | {"CTYPE1V": "X", "CTYPE2V": "Y", "CRPIX2V": 3.0, "RESTFRQV": 1.42e9},
    "uncounted axis": {"CTYPE4": "STOKES", "CRVAL4": 2.0, "CRPIX4": 1.0, "CDELT4": 1.0},
}  # fmt: skip


@pytest.mark.parametrize("cards", FORMS.values(), ids=FORMS)
def test_every_image_has_the_inputs_coordinates(tmp_path, cards):
    data = np.random.default_rng(0).normal(size=SHAPE)
    data[4:8, 5:9, 5:9] += 20
    path = write_cube(tmp_path / "c.fits", data, **cards)
    products = ["mask", "raw_mask", "filtered", "cubelets"]
    output = {"directory": tmp_path / "out", "products": products}
    output |= {"cubelet_margin_xy": 0, "cubelet_margin_z": 0}
    found = chunkfinder.find(path, {"input": {"region": "[2:15,3:14,4:11]"}, "output": output})
    corners = dict.fromkeys(products[:3], (1, 2, 3, 0)) | {"cubelets/1_cube": (5, 5, 4)}
    pixels = np.array([[0, 0, 0, 0], [3, 1, 2, 0], [1, 3, 3, 0]])
    for name, corner in corners.items():
        for key in " V" if "CTYPE3V" in cards else " ":
            with warnings.catch_warnings(action="ignore"):
                given = WCS(fits.getheader(path), key=key)
                written = WCS(fits.getheader(tmp_path / f"out/{name}.fits"), key=key)
            count = min(given.naxis, len(corner))
            moved = pixels + [*corner, 0][:4]
            expected = given.all_pix2world(moved[:, : given.naxis], 0)[:, :count]
            assert_allclose(written.all_pix2world(pixels[:, :count], 0), expected, rtol=1e-11)
    if cards.get("CTYPE3") == "VELOCITY":
        assert found.sources[0].cubelet().spectral_axis.unit == u.m / u.s


@pytest.mark.parametrize(
    ("cards", "said"),
    [
        ({"CTYPE1": "RA--SIN", "CTYPE2": "DEC-SIN"}, "moves positions"),
        ({"A_ORDER": 2, "B_ORDER": 2, "A_2_0": 1e-3}, "SIP coefficients are left out"),
        ({"BUNIT": "Tb"}, "not a known unit"),
        ({"BUNIT": "TA"}, "not a known unit"),
        ({"CRPIX1": 9000.0}, "input.pixel_scale"),
        ({"CASAMBM": True}, "CASAMBM"),
        ({"BMAJ": 8e-5, "BMIN": 8e-5}, "Check that BMAJ"),
    ],
)
def test_a_doubtful_header_is_said(tmp_path, caplog, cards, said):
    make_cube(tmp_path / "c.fits", np.ones(SHAPE), cards)
    assert [said in message for message in caplog.messages] == [True]
