import logging
import math
import pickle
import random
import warnings

import numpy as np
import pytest
from astropy import units
from astropy.io import fits
from astropy.wcs import WCS
from cubes import BEAM_AREA, PIXEL, REST_FREQUENCY, make_cube, make_header, write_cube
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from chunkfinder.config.settings import InputSettings
from chunkfinder.cube.header import header_text
from chunkfinder.cube.padding import warn_of_zero_padding
from chunkfinder.engine.blocks import Box, Grid
from chunkfinder.errors import InputError
from chunkfinder.readers.open import open_cube
from chunkfinder.store.fits_writer import create_image
from chunkfinder.volumes.counts import Tally

SHAPE = (6, 8, 10)
DATA = np.random.default_rng(1).normal(size=SHAPE).astype(np.float32)
LIGHT = 299_792_458
VELOCITY = {"CUNIT3": "m/s", "CRVAL3": 2e6, "CDELT3": 5e3}
NO_STEPS = {"CDELT1": None, "CDELT2": None, "CDELT3": None}
TRAITS = {
    "plain": {},
    "capitals": {"CUNIT1": "DEGREE", "CUNIT2": "DEG", "CUNIT3": "HZ"},
    "no units": {"CUNIT1": None, "CUNIT2": None, "CUNIT3": None},
    "arcsec and MHz": {"CUNIT2": "arcsec", "CDELT2": 6, "CUNIT3": "MHZ", "CRVAL3": 1400},
    "NCP": {"CTYPE1": "RA---NCP", "CTYPE2": "DEC--NCP", "CRVAL1": -51.0, "CRVAL2": 60.0},
    "GLS": {"CTYPE1": "RA---GLS", "CTYPE2": "DEC--GLS"},
    "Galactic": {"CTYPE1": "GLON-CAR", "CTYPE2": "GLAT-CAR", "CRVAL2": 0.0, "CRPIX1": 9e3},
    "ZPN": {"CTYPE1": "RA---ZPN", "CTYPE2": "DEC--ZPN", "PV2_1": 1.0, "PV2_3": 44.0},
    "SIP": {"CTYPE1": "RA---TAN-SIP", "CTYPE2": "DEC--TAN-SIP", "A_ORDER": 2, "B_ORDER": 2}
    | {"A_2_0": 1e-3, "B_1_1": 2e-3},
    "CROTA": {"CROTA2": 25.0, "CDELT2": 2 * PIXEL},
    "CD": {"CD1_1": -4e-4, "CD1_2": 3e-4, "CD2_1": 3e-4, "CD2_2": 4e-4, "CD3_3": 1e4} | NO_STEPS,
    "old PC": {"PC001001": 0.8, "PC001002": 0.6, "PC002001": -0.6, "PC002002": 0.8},
    "VELO-HEL": VELOCITY | {"CTYPE3": "VELO-HEL", "CUNIT3": "M/S", "SPECSYS": None},
    "radio VELREF": VELOCITY | {"CTYPE3": "VELO-LSR", "VELREF": 257, "SPECSYS": None},
    "VELO with VELREF": VELOCITY | {"CTYPE3": "VELO", "VELREF": 258},
    "VELO": VELOCITY | {"CTYPE3": "VELO"},
    "FELO": {"CTYPE3": "FELO-HEL", "CUNIT3": "KM/S", "CRVAL3": 9e3, "CDELT3": 90.0},
    "FREQ-LSR": {"CTYPE3": "FREQ-LSR", "SPECSYS": None},
    "AWAV": {"CTYPE3": "AWAV", "CUNIT3": "Angstrom", "CRVAL3": 4750.0, "CDELT3": 1.25},
    "WAVE-LOG": {"CTYPE3": "WAVE-LOG", "CUNIT3": "um", "CRVAL3": 2.0, "CDELT3": 0.1},
}


def opened(cards=None, shape=SHAPE, order=None, **settings):
    header = make_header(shape, order, **(cards or {}))
    return open_cube(np.ones(shape), InputSettings(**settings), header)


def astropy_wcs(header):
    with warnings.catch_warnings(action="ignore"):
        wcs = WCS(header, fix=False, _do_set=False, naxis=2 if "A_ORDER" in header else None)
        wcs.fix(translate_units="s")
    return wcs


@pytest.mark.parametrize("cards", TRAITS.values(), ids=TRAITS)
def test_coordinates_agree_with_astropy(tmp_path, cards):
    cube = make_cube(tmp_path / "c.fits", DATA, cards, region="[3:10,2:8,4:6]")
    world = pickle.loads(pickle.dumps(cube.coordinates))
    x, y, z = np.array([[0, 1.5, 7], [0, 4.25, 6], [0, 0.5, 2]])
    longitude, latitude = world.sky(x, y)
    assert_allclose(world.pixel(longitude, latitude), [x, y], atol=1e-4)
    ours = cube.image_header()
    for header, shift in ((fits.getheader(tmp_path / "c.fits"), (2, 1, 3)), (ours, (0, 0, 0))):
        wcs = astropy_wcs(header)
        expected = wcs.all_pix2world((np.c_[x, y, z] + shift)[:, : wcs.naxis], 0).T
        assert_allclose([longitude, latitude], [expected[0] % 360, expected[1]], atol=1e-10, rtol=0)
        area = abs(np.linalg.det(wcs.pixel_scale_matrix[:2, :2]))
        assert world.pixel_size == pytest.approx(math.sqrt(area))
        if wcs.naxis == 3:
            assert_allclose(world.spectral(z), expected[2], rtol=1e-12)
            assert (world.spectral_type, world.specsys) == (wcs.wcs.ctype[2][:4], wcs.wcs.specsys)
            assert units.Unit(world.spectral_unit) == wcs.wcs.cunit[2]


@pytest.mark.parametrize(
    ("cards", "frame", "equinox"),
    [
        ({"EPOCH": 1950.0}, "fk4", 1950),
        ({"EQUINOX": "J2000"}, "fk5", 2000),
        ({"RADECSYS": "FK4"}, "fk4", 1950),
        ({"RADESYS": "ICRS", "EQUINOX": 2000.0}, "icrs", None),
        ({}, "icrs", None),
        ({"CTYPE1": "GLON-CAR", "CTYPE2": "GLAT-CAR", "RADESYS": "FK4"}, "galactic", None),
    ],
)
def test_frames(cards, frame, equinox):
    world = opened({"RADESYS": None, "EQUINOX": None} | cards).coordinates
    assert (world.frame, world.equinox) == (frame, equinox)


@pytest.mark.parametrize("keyword", ["RESTFRQ", "RESTFREQ", "FREQ0", "setting"])
def test_frequency_converts_to_velocity(keyword):
    settings = {"rest_frequency": REST_FREQUENCY} if keyword == "setting" else {}
    cards = {"RESTFRQ": 1e9 if settings else None} | ({} if settings else {keyword: REST_FREQUENCY})
    ratio = (1.41e9 + 2e4 * np.arange(6)) / REST_FREQUENCY
    for kind, expected in (("VRAD", 1 - ratio), ("vopt", 1 / ratio - 1)):
        world = opened(cards, spectral_type=kind, spectral_unit="km/s", **settings).coordinates
        assert (world.spectral_type, world.spectral_unit) == (kind.upper(), "km/s")
        assert_allclose(world.spectral(np.arange(6)), expected * LIGHT / 1e3, rtol=1e-10)


@pytest.mark.parametrize(("written", "assumed"), [("VELO-LSR", "VOPT"), ("VELOCITY", "VRAD")])
def test_an_assumed_convention_is_announced_and_can_be_set(caplog, written, assumed):
    cards = VELOCITY | {"CTYPE3": written}
    assert opened(cards, velocity_convention="relativistic").coordinates.spectral_type == "VELO"
    assert not caplog.messages
    assert opened(cards).coordinates.spectral_type == assumed
    assert ["input.velocity_convention" in message for message in caplog.messages] == [True]


@pytest.mark.parametrize(
    ("cards", "settings", "message"),
    [
        ({"RESTFRQ": None}, {"spectral_type": "VOPT"}, "set input.rest_frequency"),
        ({}, {"spectral_type": "SPEED"}, "choose one of FREQ"),
        ({}, {"spectral_unit": "km/s"}, "input.spectral_unit.*Hz does not convert to km/s"),
        ({}, {"flux_unit": "K"}, "input.flux_unit: Jy/beam does not convert to K"),
        ({}, {"flux_unit": "wibbles"}, "not a known unit"),
        ({"BUNIT": None}, {"flux_unit": "Jy"}, "needs a known BUNIT"),
        ({}, {"region": "[11:20,*,*]"}, "input.region.*holds no voxels"),
        ({}, {"region": "[5,*,*]"}, "holds no voxels"),
        ({}, {"region": "[*,*]"}, "has 2 entries"),
        ({}, {"stokes": "V"}, "no Stokes axis"),
    ],
)
def test_settings_that_do_not_suit_the_cube_are_refused(cards, settings, message):
    with pytest.raises(InputError, match=message):
        opened(cards, **settings)


@pytest.mark.parametrize(
    ("cards", "sky", "spectral"),
    [
        ({"CTYPE1": "RA---XYZ"}, False, True),
        ({"CDELT1": 0.0}, False, True),
        ({"CDELT2": None}, False, True),
        ({"CRVAL1": "12:30:00"}, False, True),
        ({"CTYPE2": "GLAT-SIN"}, False, True),
        ({"CUNIT3": "furlong"}, True, False),
        ({"CDELT3": 0.0}, True, False),
        ({"CTYPE1": None, "CTYPE2": None, "CTYPE3": None}, False, False),
        ({"PC1_3": 0.5}, True, True),
        (VELOCITY | {"CTYPE3": "VRAD", "CUNIT3": None, "CDELT3": 4.2}, True, True),
    ],
)
def test_a_faulty_wcs_gets_a_warning_and_spares_the_other_axes(caplog, cards, sky, spectral):
    world = opened(cards | {"BUNIT": "K"}, region="[*,*,3:5]").coordinates
    assert (world.has_sky, world.has_spectral, len(caplog.messages)) == (sky, spectral, 1)
    assert np.isfinite(world.sky(1, 1)).all() == sky
    assert spectral or world.spectral(1) == 3


@pytest.mark.parametrize(
    ("shape", "order", "expected"),
    [((9,), "z", (9, 1, 1)), ((4, 9), "xy", (1, 4, 9)), ((5, 1, 4, 9), "xysz", (5, 4, 9))],
)
def test_spectra_images_and_cubes_with_and_without_a_wcs(shape, order, expected):
    assert opened(shape=shape, order=order).shape == open_cube(np.ones(shape)).shape == expected


def test_untidy_cards(tmp_path, caplog):
    cards = {"DATE-OBS": "31/02/97", "MJD-OBS": 1.0, "DATE": "yesterday", "BLANK": -1}
    path = write_cube(tmp_path / "c.fits", DATA, OBJECT="Jose", CRVAL3=1.5e9, **cards)
    raw = path.read_bytes().replace(b"CTYPE1  = ", b"ctype1\t =\t").replace(b"Jose", b"Jos\xe9")
    raw = raw.replace(b"1500000000.0", b"     1.5D+09").replace(b"  150.0", b"'150.0'")
    path.write_bytes(raw)
    cube = open_cube(path)
    assert cube.coordinates.sky(4, 3) == pytest.approx((150, -30))
    assert cube.coordinates.spectral(0) == 1.5e9
    assert not caplog.messages
    assert "DATE-OBS" not in cube.image_header()


@pytest.mark.parametrize(
    ("written", "unit"),
    [
        *[(text, "Jy/beam") for text in ("JY/BEAM", "Jy/Beam", "Jy beam-1", "beam-1 Jy")],
        *[(text, "K") for text in ("K(Tmb)", "K (Ta*)", "KELVIN")],
        ("MJY/BEAM", "mJy/beam"),
        ("MJy/sr", "MJy/sr"),
        ("JY/BEAM.KM/S", "Jy km s-1/beam"),
        ("W.U.", ""),
        ("10**999999 Jy", ""),
        (None, ""),
    ],
)
def test_flux_units(written, unit):
    cube = opened({"BUNIT": written})
    assert (cube.unit, cube.per_beam) == (unit, unit.endswith("/beam"))


def test_flux_unit_and_zeros(tmp_path):
    data = np.float32([[0, 1.5], [-2, 3e38]])
    plain = make_cube(tmp_path / "c.fits", data)
    assert plain.calibrated(plain.voxels) is plain.voxels
    cube = make_cube(tmp_path / "c.fits", data, flux_unit="mJy/beam", zeros_are_blank=True)
    voxels = cube.calibrated(cube.voxels).read(Box.of(cube.shape))
    assert_array_equal(voxels.ravel(), [np.nan, 1500, -2000, np.nan])
    assert (cube.flux("0.035 Jy/beam"), cube.flux(2.0)) == pytest.approx((35, 2))
    with pytest.raises(InputError, match="does not convert"):
        cube.flux("3.0 K")


def test_regions_and_flagged_channels_count_in_the_full_cube():
    settings = {"region": "[2,3:99:2,2:2,2:5]", "flagged_channels": "0-1,4,70"}
    cube = opened(shape=(6, 2, 8, 10), order="xysz", **settings)
    assert cube.region == Box((1, 2, 2), (5, 8, 8))
    assert cube.axes.stokes_plane == 1
    assert cube.flagged.tolist() == [True, False, False, True]
    assert cube.box("[1:4,*,*,3:3]") == cube.box("[1:4,*,3:3]") == Box((1, 0, 0), (2, 6, 2))
    with pytest.raises(InputError, match=r"statistics\.region"):
        cube.box("[1:2,*,*]")


@pytest.mark.parametrize(
    ("cards", "settings", "area"),
    [
        ({"BPA": None}, {"beam_fwhm": 9}, BEAM_AREA),
        ({"CROTA2": 60.0}, {}, BEAM_AREA),
        ({"BMAJ": None}, {"beam_fwhm": 6, "beam_area": 5}, 4 * BEAM_AREA),
        ({"BMAJ": -1.0, "BMIN": -1.0}, {"beam_area": 5}, 5),
        (
            {"BMAJ": None, "HISTORY": "AIPS   CLEAN BMAJ=  1.0E-02 BMIN=  5.0E-03"},
            {},
            2 * BEAM_AREA,
        ),
        ({"BMAJ": -1.0, "BMIN": -1.0}, {}, None),
        ({"BMAJ": 0.0}, {}, None),
        ({"BMIN": None}, {}, None),
    ],
)
def test_beam_precedence(caplog, cards, settings, area):
    cube = opened(cards, **settings)
    assert (cube.beam and cube.beam.area) == pytest.approx(area)
    assert ("stay per beam" in caplog.text) == (area is None) == ("BMAJ" not in cube.image_header())


def with_table(path, columns, name="BEAMS", unit="arcsec", **settings):
    write_cube(path, np.stack([DATA, DATA]), BMAJ=None, BMIN=None)
    table = [
        fits.Column(key, "E", unit if key[:2] == "BM" else None, array=values)
        for key, values in columns.items()
    ]
    with fits.open(path, "append") as hdus:
        hdus.append(fits.BinTableHDU.from_columns(table, name=name))
    return open_cube(path, InputSettings(**settings))


@pytest.mark.parametrize("unit", ["arcsec", "deg", None])
def test_a_beam_table_of_several_planes_in_any_order(tmp_path, unit):
    channel, plane = np.divmod(np.random.default_rng(0).permutation(12), 2)
    size = 18 / (3600 if unit == "deg" else 1)
    columns = {"BMAJ": size * (1 + channel + 10 * plane), "BMIN": [size] * 12, "BPA": channel}
    columns |= {"CHAN": channel, "POL": plane}
    cube = with_table(tmp_path / "c.fits", columns, unit=unit, stokes=1, region="[*,*,2:4]")
    assert_allclose(cube.beam.areas, BEAM_AREA * np.array([12, 13, 14]), rtol=1e-6)
    assert cube.image_header(Box((2, 0, 0), (3, 1, 1)))["BMAJ"] == pytest.approx(42 * PIXEL)


def test_channels_without_a_beam_must_be_flagged(tmp_path, caplog):
    columns = {"BMAJ": [0, np.nan, 18, 18, 18, 1e-6], "BMIN": [18] * 6}
    assert with_table(tmp_path / "c.fits", columns).beam is None
    assert "input.flagged_channels: 0-1,5" in caplog.text
    assert_allclose(
        with_table(tmp_path / "c.fits", columns, flagged_channels="0-1,5").beam.areas, BEAM_AREA
    )


@pytest.mark.parametrize(
    ("name", "columns"),
    [
        ("SOURCES", {"BMAJ": [9] * 6, "BMIN": [9] * 6, "BPA": [0] * 6}),
        ("BEAMS", {"BPA": [0] * 6}),
        ("BEAMS", {"BMAJ": [9] * 4, "BMIN": [9] * 4}),
    ],
)
def test_other_tables_give_no_beam(tmp_path, name, columns):
    assert with_table(tmp_path / "c.fits", columns, name).beam is None


@pytest.mark.parametrize(
    ("data", "warned"),
    [(DATA * (np.arange(10) > 2), True), (DATA, False), (DATA * 0, False), (DATA.round(), False)],
)
def test_zero_padding_is_told_from_quantised_noise(caplog, data, warned):
    tally = Tally()
    tally.add_voxels(data)
    warn_of_zero_padding(tally.counts(), opened(), InputSettings())
    assert ("input.zeros_are_blank" in caplog.text) == warned


@given(order=st.permutations("xyzs"), block=st.tuples(*[st.integers(1, 7)] * 3))
def test_a_written_image_overlays_the_input(tmp_path, order, block):
    lengths = dict(zip("szyx", (2, *SHAPE), strict=True))
    shape = tuple(lengths[axis] for axis in order[::-1])
    data = np.arange(math.prod(shape), dtype=np.float32).reshape(shape)
    header = make_header(shape, order, **{f"CROTA{order.index('y') + 1}": 30.0})
    cube = open_cube(data, InputSettings(stokes=1, region="[2:9,3:8,2:6]"), header)
    box = Box((1, 0, 2), (4, 5, 8))
    image = create_image(tmp_path / "out.fits", cube.image_header(box), np.int16)
    for part in Grid(Box.of(box.shape), block):
        image.write(part, cube.voxels.read(part.shifted(box.start)))
    with fits.open(tmp_path / "out.fits", memmap=False) as (hdu,):
        hdu.verify("exception")
        pixels = np.indices(hdu.shape).reshape(4, -1)[::-1].T
        world = astropy_wcs(hdu.header).wcs_pix2world(pixels, 0)
        back = np.rint(astropy_wcs(header).wcs_world2pix(world, 0)).astype(int)
        assert_array_equal(hdu.data.ravel(), data[tuple(back.T[::-1])])
    for axes, expected in (("cube", box.shape), ("sky", box.shape[1:])):
        wcs = astropy_wcs(cube.image_header(box, axes))
        assert wcs.array_shape == expected
        assert_allclose(wcs.celestial.wcs_pix2world(0, 0, 0), cube.coordinates.sky(2, 0))


def test_a_repeated_axis_type_does_not_reorder_an_image(tmp_path):
    header = opened({"CTYPE1": "FREQ"}).image_header(axes="sky")
    assert create_image(tmp_path / "map.fits", header, np.uint8).axes.shape == (1, *SHAPE[1:])


@given(st.text(max_size=90) | st.text("'& é", min_size=60))
def test_any_text_makes_one_card(text):
    card = fits.Card("OBJECT", header_text(text))
    assert len(card.image) == 80


@pytest.mark.parametrize("container", ["plain", "tiled"])
def test_mutated_headers_give_a_cube_or_a_refusal(tmp_path, caplog, container):
    caplog.set_level(logging.ERROR)
    path = tmp_path / "c.fits"
    header = make_header((1, *SHAPE), BSCALE=1.0, VELREF=257, PC1_2=0.0, PV2_1=0.0, LONPOLE=180.0)
    kind = fits.PrimaryHDU if container == "plain" else fits.CompImageHDU
    beams = [fits.Column(name, "E", "arcsec", array=[9] * 6) for name in ("BMAJ", "BMIN")]
    hdus = [kind(DATA[None], header), fits.BinTableHDU.from_columns(beams, name="BEAMS")]
    fits.HDUList([fits.PrimaryHDU()] * (container == "tiled") + hdus).writeto(path)
    original = path.read_bytes()
    places = [at for at in range(0, len(original), 80) if original[at + 8 : at + 10] == b"= "]
    fields = [original[at + 10 : at + 80] for at in places]
    fields += b"0 -1 1 2 7 1E308 1E-320 1E999 NAN T '' ' (1,2) 99999999999999999999 '1'".split()
    fields += b"'VELO-LSR' 'FELO' 'WAVE-TAB' 'RA---TAN-SIP' 'DEC' 'km/s' 'mag(Jy)' '0PB'".split()
    for seed in range(60):
        choose, raw = random.Random(seed), bytearray(original)
        for at in choose.sample(places, choose.randint(1, 4)):
            match choose.randrange(5):
                case 0:
                    raw[at : at + 80] = b" " * 80
                case 1:
                    raw[at + choose.randrange(32)] = choose.randrange(256)
                case 2:
                    other = choose.choice(places)
                    raw[at : at + 8] = original[other : other + 8]
                case _:
                    raw[at + 10 : at + 80] = choose.choice(fields).ljust(70)
        path.write_bytes(raw)
        try:
            cube = open_cube(path)
            voxels = cube.voxels.read(Box.of(cube.shape))
        except InputError as error:
            refusal = str(error)
        else:
            refusal = "c.fits"
            cube.coordinates.sky([0], [0]), cube.coordinates.spectral([0]), cube.header
            image = create_image(tmp_path / "out.fits", cube.image_header(), np.float32)
            image.write(Box.of(cube.shape), voxels)
        assert "c.fits" in refusal
