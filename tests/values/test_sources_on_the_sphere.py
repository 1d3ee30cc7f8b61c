"""A source of known flux, size and position on the sphere is got back, whatever the header."""

import math
import warnings

import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import angular_separation, position_angle
from astropy.io import fits
from astropy.wcs import WCS
from cubes import make_header, write_cube
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import chunkfinder
from chunkfinder.config.settings import InputSettings
from chunkfinder.readers.open import open_cube

SHAPE, PIXEL, LINE = (9, 64, 64), 1 / 60, slice(3, 6)
SIGMA = math.sqrt(8 * math.log(2))
BEAM = 3.0 * PIXEL
# The axes that a Gaussian's FWHM gives: four standard deviations of its part above half the peak.
AXIS_PER_FWHM = 4 * math.sqrt(1 - math.log(2)) / SIGMA
SPECTRAL = [  # the type, unit, value and step, and what a channel's width is worth in a flux
    ("FREQ", "MHz", 1400.0, 0.02, 0.02 * u.MHz),
    ("VRAD", "km/s", 900.0, -4.0, 4 * u.km / u.s),
    ("VOPT", "m/s", 9e5, 4e3, 4 * u.km / u.s),
    ("ZOPT", "", 0.01, 1e-5, 2997.92458 * u.m / u.s),
    ("AWAV", "Angstrom", 6000.0, 1.25, 1.25 * u.AA),
    ("LINEAR", "Angstrom", 6000.0, 1.25, 1.25 * u.AA),
]
BRIGHTNESS = {  # the unit of flux density, and the square degrees that it is spread over
    "Jy/beam": (u.Jy, "beam"),
    "mJy/Beam": (u.mJy, "beam"),
    "JY/PIXEL": (u.Jy, "pixel"),
    "MJy/sr": (u.MJy, u.sr.to(u.deg**2)),
    "erg/cm2/s/A/arcsec2": (u.erg / u.cm**2 / u.s / u.AA, 3600.0**-2),
}


def sky_wcs(header):
    with warnings.catch_warnings(action="ignore"):
        return WCS(header).sub([1, 2])


def drawn_grid(projection, latitude, rotation, matrix, aspect):
    """Cards for a field at this latitude, in a projection whose reference point is far from it."""
    cos, sin = math.cos(math.radians(rotation)), math.sin(math.radians(rotation))
    steps, turn = np.array([-PIXEL * aspect, PIXEL]), np.array([[cos, -sin], [sin, cos]])
    zenithal = projection in ("SIN", "TAN", "ARC", "ZEA", "STG")
    cards = {"CTYPE1": f"RA---{projection}", "CTYPE2": f"DEC--{projection}", "CRVAL1": 350.0}
    cards |= {"CRVAL2": 0.6 * latitude if zenithal else 0.0, "CRPIX1": 0.0, "CRPIX2": 0.0}
    cards |= {"CDELT1": steps[0], "CDELT2": steps[1]}
    places = [(i, j) for i in (0, 1) for j in (0, 1)]
    if matrix == "CROTA":
        cards["CROTA2"] = rotation
    elif matrix == "PC":
        cards |= {f"PC{i + 1}_{j + 1}": turn[i, j] for i, j in places}
    else:
        cards |= {f"CD{i + 1}_{j + 1}": (turn * steps)[i, j] for i, j in places}
        cards |= {"CDELT1": None, "CDELT2": None}
    x, y = sky_wcs(make_header(SHAPE, **cards)).wcs_world2pix(0.0, latitude, 0)
    return cards | {"CRPIX1": 31.3 - float(x), "CRPIX2": 31.8 - float(y)}


def drawn_beam(form):
    """The cards and the table, and each channel's FWHM in degrees."""
    cards, table = {"BMAJ": None, "BMIN": None, "BPA": None}, None
    sizes = BEAM * (np.linspace(0.8, 1.4, SHAPE[0]) if form in ("table", "cards") else np.ones(9))
    if form == "table":
        columns = [
            fits.Column(name, "D", "arcsec", array=sizes * 3600) for name in ("BMAJ", "BMIN")
        ]
        table = fits.BinTableHDU.from_columns(columns, name="BEAMS")
    elif form == "cards":
        cards |= {f"{k}{n}": size for n, size in enumerate(sizes, 1) for k in ("BMAJ", "BMIN")}
    cards |= {
        "cards": {"BMAJ": sizes[0], "BMIN": sizes[0]},
        "degrees": {"BMAJ": BEAM, "BMIN": BEAM},
        "remark": {"BMAJ": (180.0, "[arcsec]"), "BMIN": (3.0, "in arcmin")},
        "AIPS": {"HISTORY": "AIPS   CLEAN BMAJ=  5.0000E-02 BMIN=  5.0000E-02 BPA=   0.00"},
        "CONVL": {"HISTORY": "CONVL BMAJ=180.0000 BMIN=180.0000 BPA=   0.0/Output beam"},
    }.get(form, {})
    return cards, table, sizes


@settings(max_examples=25, phases=[Phase.generate])
@given(
    projection=st.sampled_from(
        ["CAR", "SIN", "TAN", "ARC", "ZEA", "STG", "SFL", "AIT", "MER", "CEA"]
    ),
    latitude=st.integers(-60, 60),
    rotation=st.sampled_from([0, 0, 25, 90, -130]),
    matrix=st.sampled_from(["CD", "PC", "CROTA"]),
    aspect=st.sampled_from([1.0, 1.3]),
    spectral=st.sampled_from(SPECTRAL),
    brightness=st.sampled_from(list(BRIGHTNESS)),
    form=st.sampled_from(["cards", "degrees", "remark", "table", "AIPS", "CONVL"]),
    direction=st.integers(0, 179),
)
def test_flux_size_and_position_come_back(
    tmp_path_factory, projection, latitude, rotation, matrix, aspect, spectral, brightness, form,
    direction,
):  # fmt: skip
    folder = tmp_path_factory.mktemp("sphere")
    cards, table, beams = drawn_beam(form)
    cards |= drawn_grid(projection, latitude, rotation, matrix, aspect) | {"BUNIT": brightness}
    cards |= dict(zip(("CTYPE3", "CUNIT3", "CRVAL3", "CDELT3"), spectral, strict=False))
    if matrix == "CD":
        cards |= {"CD3_3": cards["CDELT3"], "CDELT3": None}
    sky, (y, x) = sky_wcs(make_header(SHAPE, **cards)), np.indices(SHAPE[1:])

    def offsets(x, y):
        """Degrees from the source, with north along the real axis and east the imaginary."""
        places = (0.0, math.radians(latitude), *np.radians(sky.wcs_pix2world(x, y, 0)))
        return np.degrees(angular_separation(*places)) * np.exp(1j * position_angle(*places).rad)

    major, minor = 8 * PIXEL, 5 * PIXEL
    turned = offsets(x, y) * np.exp(-1j * math.radians(direction))
    profile = np.exp(-0.5 * SIGMA**2 * ((turned.real / major) ** 2 + (turned.imag / minor) ** 2))
    per_square_degree = profile * SIGMA**2 / (2 * math.pi * major * minor)
    unit, patch = BRIGHTNESS[brightness]
    if patch == "beam":
        patch = 2 * math.pi * (beams[LINE, None, None] / SIGMA) ** 2
    elif patch == "pixel":
        patch = 1 / per_square_degree.sum()
    data = np.zeros(SHAPE)
    data[LINE] = 7 * per_square_degree * patch
    path = write_cube(folder / "cube.fits", data, **cards)
    if table is not None:
        fits.append(path, table.data, table.header)

    output = {"directory": folder, "products": ["mask", "spectra"]}
    config = {"threshold": {"flux": data.max() * 1e-5}, "output": output, "compute": {"workers": 1}}
    found = chunkfinder.find(path, config).catalogue
    (row,) = found
    assert u.allclose(found["flux_integrated"].quantity, 7 * unit * 3 * spectral[4], rtol=2e-3)
    spectra = fits.getdata(folder / "spectra.fits", "SPECTRA")
    assert_allclose(spectra["integrated"][0, LINE], 7, rtol=2e-3)
    sizes = np.array([row["major"], row["minor"]]) / 3600
    assert_allclose(sizes, AXIS_PER_FWHM * np.array([major, minor]), rtol=0.08)
    up = offsets(row["x"], row["y"] + 0.5) - offsets(row["x"], row["y"] - 0.5)
    missed = row["position_angle"] - (direction - np.angle(up, deg=True))
    assert abs((missed + 90) % 180 - 90) < 9

    with warnings.catch_warnings(action="ignore"):
        given_wcs, mask_wcs = WCS(fits.getheader(path)), WCS(fits.getheader(folder / "mask.fits"))
    centre = np.argwhere(fits.getdata(folder / "mask.fits")).mean(axis=0)[::-1]
    *from_mask, along = mask_wcs.all_pix2world([centre], 0)[0]
    assert along == pytest.approx(given_wcs.all_pix2world([[0, 0, 4]], 0)[0, 2], rel=1e-3)
    for place, pixels in (((row["longitude"], row["latitude"]), 0.05), (from_mask, 0.25)):
        apart = angular_separation(*np.radians([*place, 0, latitude]))
        assert math.degrees(apart) < pixels * PIXEL


GALAXY = {"CTYPE1": "GLON-CAR", "CTYPE2": "GLAT-CAR", "CRVAL1": 0.0, "CRVAL2": 0.0}
GALAXY |= {"CRPIX1": 0.5, "CRPIX2": 90.5, "CDELT1": 1.0, "CDELT2": 1.0, "BMAJ": 3.0, "BMIN": 3.0}


@pytest.mark.parametrize("block", [None, [2, 50, 70]])
def test_a_source_that_circles_the_galaxy(block):
    data = np.zeros((5, 180, 360), np.float32)
    data[1:4, 100:170, 5:355] = 1
    config = {"threshold": {"flux": 0.5}, "compute": {"block": block}}
    (row,) = chunkfinder.find(data, config, header=make_header(data.shape, **GALAXY)).catalogue
    square_degrees = 350 * math.degrees(math.sin(math.radians(80)) - math.sin(math.radians(10)))
    beam = 2 * math.pi * (3 / SIGMA) ** 2
    assert row["flux_integrated"] == pytest.approx(3 * 2e4 * square_degrees / beam, rel=1e-4)
    assert (row["longitude"], row["latitude"]) == pytest.approx((180, 45))
    assert row["longitude_extent"] == pytest.approx(350 * 3600 * math.cos(math.pi / 4))


@pytest.mark.parametrize("extra", [{}, {"CRPIX1": -700.0}, {"PV1_1": 0.0}])
def test_every_pixel_of_a_whole_galaxy_map_has_a_position(extra):
    header = make_header((180, 360), **GALAXY | extra)
    cube = open_cube(np.ones((180, 360)), InputSettings(region="[11:360,*]"), header)
    y, x = np.indices(cube.shape[1:])
    expected = (x + 11 - header["CRPIX1"]) % 360, y - 89.5
    assert_allclose(cube.coordinates.sky(x, y), expected, atol=1e-9)
    assert_allclose(cube.coordinates.pixel(*expected), [x, y], atol=1e-9)
    assert np.isnan(cube.coordinates.sky(300, 200)).all()
    if "PV1_1" not in extra:
        longitude, latitude = sky_wcs(cube.image_header()).wcs_pix2world(x, y, 0)
        assert_allclose([longitude % 360, latitude], expected, atol=1e-9)


def test_a_short_car_is_linear_unless_told_otherwise(caplog):
    cards = {"CRVAL1": 70.0, "CRVAL2": -13.0, "CDELT1": -0.1, "CDELT2": 0.1}
    short = make_header(SHAPE, CTYPE1="RA--CAR", CTYPE2="DEC-CAR", **cards)
    full = make_header(SHAPE, CTYPE1="RA---CAR", CTYPE2="DEC--CAR", **cards)
    for header, choice, like in ((short, None, short), (short, "projected", full),
                                 (full, None, full), (full, "linear", short)):  # fmt: skip
        caplog.clear()
        cube = open_cube(np.ones(SHAPE), InputSettings(plate_carree=choice), header)
        expected = sky_wcs(like).wcs_pix2world(60, 60, 0)
        assert_allclose(cube.coordinates.sky(60, 60), expected, rtol=1e-12)
        assert_allclose(sky_wcs(cube.image_header()).wcs_pix2world(60, 60, 0), expected, rtol=1e-12)
        assert ("input.plate_carree" in caplog.text) == (header is short and not choice)


def test_a_peers_file_keeps_the_nominal_pixel_and_says_so(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data = np.zeros(SHAPE)
    data[LINE, 29:34, 28:33] = 1
    write_cube("cube.fits", data, **drawn_grid("CAR", 60, 0, "CROTA", 1.0))
    (tmp_path / "d.par").write_text("imageFile cube.fits\nthreshold 0.5\nflagMaps 0\n")
    theirs, ours = chunkfinder.find(config="d.par"), chunkfinder.find("cube.fits")
    ratio = ours.catalogue["flux_integrated"] / theirs.catalogue["flux_integrated"]
    assert_allclose(ratio, 0.5, rtol=1e-3)
    assert ["input.pixel_scale" in " ".join(r.warnings) for r in (ours, theirs)] == [False, True]


def test_a_box_on_a_rotated_grid_has_both_extents():
    data = np.zeros(SHAPE, np.float32)
    data[LINE, 20:30, 20:30] = 1
    header = make_header(SHAPE, CROTA2=45.0)
    (row,) = chunkfinder.find(data, {"threshold": {"flux": 0.5}}, header=header).catalogue
    assert_allclose([row["longitude_extent"], row["latitude_extent"]], 60 * 2**0.5, rtol=1e-3)
