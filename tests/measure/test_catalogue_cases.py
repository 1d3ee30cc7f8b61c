"""Units, coordinates, odd sources, and the cases that Duchamp's catalogue gets wrong."""

import numpy as np
import pytest
from astropy import units
from astropy.io import fits
from astropy.wcs import WCS
from cubes import BEAM_AREA, PIXEL, make_header, write_cube
from measuring import MIDDLE, NO_WCS, SPREAD, catalogue

import chunkfinder
from chunkfinder.config.settings import InputSettings
from chunkfinder.measure.flags import Flag
from chunkfinder.readers.open import open_cube

SHAPE = (21, 16, 18)


def galaxy():
    z, y, x = np.indices(SHAPE)
    data = 20 * np.exp(-0.5 * (((z - 10) / 2) ** 2 + ((y - 7) / 1.2) ** 2 + ((x - 9) / 2.5) ** 2))
    return data.astype(np.float32), (data > 2) * 1


@pytest.fixture
def row(make_engine):
    """The first source's values, and the units."""

    def measure(*arguments, **options):
        result = catalogue(make_engine(), *arguments, **options)[0]
        return {name: values[0] for name, values in result.columns.items()} | {
            "units": result.units
        }

    return measure


def test_world_columns_of_a_galaxy(row):
    data, labels = galaxy()
    found, total = row(data, labels), data[labels > 0].sum(dtype=float)
    position = WCS(make_header(SHAPE)).wcs_pix2world([[9, 7, 10]], 0)[0]
    assert [found[name] for name in ("longitude", "latitude", "spectral")] == pytest.approx(
        position
    )
    assert found["name"] == "J095957-295935"
    assert found["flux_integrated"] == pytest.approx(total * 2e4 / BEAM_AREA)
    error = SPREAD * np.sqrt(labels.sum())
    assert found["flux_integrated_error"] == pytest.approx(error * 2e4 / BEAM_AREA)
    assert found["flux_integrated_error_beam"] == pytest.approx(error * 2e4 / np.sqrt(BEAM_AREA))
    assert found["flux_total_error_beam"] == pytest.approx(error * np.sqrt(BEAM_AREA))
    assert (found["longitude_extent"], found["latitude_extent"]) == pytest.approx((66, 30), 1e-3)
    assert found["position_angle"] == pytest.approx(90)
    assert found["flags"] == 0
    assert units.Unit(found["units"]["flux_integrated"]) == units.Jy * units.Hz


def test_positions_are_in_the_full_cube(row):
    data, labels = galaxy()
    whole = row(data, labels, measure={"survey_columns": True}, searched=data - 1)
    cube = open_cube(
        fits.PrimaryHDU(data, make_header(SHAPE)),
        InputSettings(region="[3:18,4:16,2:21]", flagged_channels="5"),
    )
    data, labels = data[1:, 3:, 2:], labels[1:, 3:, 2:]
    part = row(data, labels, cube=cube, measure={"survey_columns": True}, searched=data - 1)
    assert part.pop("flags") == whole.pop("flags") + Flag.FLAGGED_CHANNEL
    around = {"outside_ratio", "major_deconvolved", "minor_deconvolved", "angle_deconvolved"}
    for name in part.keys() - {"units", "snr_mean", "snr_std"} - around:  # the region cuts those
        assert part[name] == pytest.approx(whole[name], abs=1e-7, nan_ok=True), name


def test_each_channel_has_its_own_beam(row, tmp_path):
    data, labels = galaxy()
    path = write_cube(tmp_path / "beams.fits", data, BMAJ=None, BMIN=None, BPA=None, CASAMBM=True)
    widths = np.linspace(12, 30, SHAPE[0])
    table = [fits.Column(name, "E", "arcsec", array=widths) for name in ("BMAJ", "BMIN")]
    table.append(fits.Column("BPA", "E", "deg", array=0 * widths))
    with fits.open(path, "append") as file:
        file.append(fits.BinTableHDU.from_columns(table, name="BEAMS"))
    found = row(data, labels, cube=open_cube(path, InputSettings()))
    areas = BEAM_AREA * (widths / 18) ** 2
    expected = ((data * labels).sum(axis=(1, 2), dtype=float) / areas).sum() * 2e4
    assert found["flux_integrated"] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("cards", "unit"),
    [
        ({"BMAJ": None, "BMIN": None}, "Jy Hz / beam"),
        ({"BMAJ": None, "BMIN": None, "CTYPE3": "VRAD", "CUNIT3": "m/s"}, "Jy m / (beam s)"),
        ({"BUNIT": "K", "CTYPE3": "VRAD", "CUNIT3": "m/s"}, "K m / s"),
    ],
)
def test_fluxes_that_cannot_be_divided_by_a_beam_say_so(row, cards, unit):
    found = row(*galaxy(), cards)
    assert found["flux_integrated"] == pytest.approx(found["flux_total"] * 2e4)
    assert units.Unit(found["units"]["flux_integrated"]) == units.Unit(unit)
    assert np.isnan(found["flux_total_error_beam"]) == ("BMAJ" in cards)


@pytest.mark.parametrize(("plane", "spectral"), [(10, 0), (slice(10, 11), 1.41e9)])
def test_an_image_has_no_spectral_extent(row, plane, spectral):
    data, labels = galaxy()
    found = row(data[plane], labels[10:11])
    assert found["flux_integrated"] == pytest.approx(found["flux_total"] / BEAM_AREA)
    assert (found["spectral"], found["w50"], found["flags"]) == (spectral, 0, 0)
    assert found["units"]["flux_integrated"] == "Jy"


def test_no_sources_give_empty_columns(make_engine):
    result = catalogue(make_engine(), np.zeros(SHAPE), np.zeros(SHAPE, int))[0]
    data, labels = galaxy()
    expected = catalogue(make_engine(), data, labels)[0].columns
    assert {name: len(v) for name, v in result.columns.items()} == dict.fromkeys(expected, 0)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("values", [(3, -3), (0, 0), (np.nan, np.nan), (3e38, -3e38)])
def test_a_source_without_a_sum_is_flagged(row, values):
    data, labels = np.zeros(SHAPE), np.zeros(SHAPE, int)
    data[4, 5, 6:8], labels[4, 5, 6:8] = values, 1
    found = row(data, labels, measure={"survey_columns": True})
    assert found["flags"] & Flag.NO_CENTROID
    assert (found["x"], found["y"], found["z"], found["n_voxels"]) == (6.5, 5, 4, 2)


def test_a_source_off_the_sky_is_flagged_and_numbered(row):
    found = row(*galaxy(), {"CDELT1": -20.0, "CDELT2": 20.0})
    assert found["flags"] == Flag.OFF_SKY
    assert found["name"] == "Obj1"


@pytest.mark.parametrize("baseline", [None, {"method": "median", "width": 101}])
def test_absorption_is_measured_like_emission(tmp_path, baseline):
    data = np.pad(galaxy()[0], ((50, 50), (0, 0), (0, 0)))
    data += np.random.default_rng(0).normal(0, 0.05, data.shape)
    continuum = 50 if baseline else 0

    def find(name, values, negate):
        config = {"input": {"negate": negate}, "threshold": {"snr": 15}, "baseline": baseline}
        config["output"] = {"directory": tmp_path / name, "products": []}
        return chunkfinder.find(write_cube(tmp_path / f"{name}.fits", values), config).catalogue[0]

    emission, absorption = find("up", data, False), find("down", continuum - data, True)
    for name in ("x_peak", "y_peak", "z_peak", "flags"):
        assert absorption[name] == emission[name]
    for name in ("snr_peak", "major", "minor", "w50", "w20"):
        assert absorption[name] == pytest.approx(emission[name], rel=0.03)
    for name in ("flux_peak", "flux_total", "flux_integrated"):
        assert absorption[name] == pytest.approx(-emission[name], rel=0.03)


def test_the_baseline_is_flux_but_not_signal(row):
    data, labels = galaxy()
    found = row(data + 100, labels, searched=data)
    assert found["flux_peak"] == 120
    assert found["snr_peak"] == (20 - MIDDLE) / SPREAD


@pytest.mark.parametrize(
    ("dy", "dx", "angle"), [(0, 1, 90), (1, 0, 0), (1, 1, 135), (1, 2, 116.565)]
)
def test_pixels_in_a_line_give_their_extents(row, dy, dx, angle):
    data, steps = np.zeros(SHAPE), np.arange(4)
    data[5, 3 + dy * steps, 4 + dx * steps] = [1.1, 1.7, 1.3, 1.23]
    found = row(data, (data > 0) * 1)
    assert found["flags"] == Flag.UNRESOLVED_SHAPE
    assert (found["major"], found["minor"]) == pytest.approx((6 * 3 * np.hypot(dy, dx), 6))
    assert found["position_angle"] == pytest.approx(angle, abs=1e-3)


def test_widths_without_a_positive_peak_are_the_extent(row):
    data, labels = galaxy()
    found = row(data - 30, labels)
    assert found["w50"] == found["w20"] == found["spectral_extent"] == pytest.approx(8 * 2e4)


def test_smoothing_with_a_flux_threshold_keeps_every_column(tmp_path):
    data = galaxy()[0] + np.random.default_rng(0).normal(0, 0.1, SHAPE)
    config = {"filter": {"method": "hanning"}, "threshold": {"flux": 2}}
    config["output"] = {"directory": tmp_path / "results", "products": []}
    found = chunkfinder.find(write_cube(tmp_path / "cube.fits", data), config).catalogue[0]
    assert (found["x_min"], found["x_max"]) == (4, 14)
    assert found["flux_total"] > 1000
    assert found["flux_total_error"] == pytest.approx(0.1 * np.sqrt(found["n_voxels"]), rel=0.1)


def test_a_rotated_grid_and_a_missing_bpa_change_no_size_or_flux(row):
    plain, turned = row(*galaxy()), row(*galaxy(), {"CROTA2": 40.0, "BPA": None})
    for name in ("major", "minor", "flux_integrated"):
        assert turned[name] == pytest.approx(plain[name])
    assert plain["major"] == pytest.approx(row(*galaxy(), NO_WCS)["major"] * PIXEL * 3600)


def test_the_rest_frequency_keeps_all_its_digits(row):
    rest = 1420405751.768
    found = row(*galaxy(), input={"rest_frequency": rest, "spectral_type": "VRAD"})
    assert found["spectral"] == pytest.approx(299792458 * (1 - 1.4102e9 / rest), abs=1e-3)


def test_names_follow_the_sorted_order_and_the_frame(make_engine, row):
    data = np.zeros(SHAPE)
    data[3, 3, :12] = np.arange(1, 13)
    sort = {"sort": "-flux_peak"}
    columns = catalogue(make_engine(), data, data.astype(int), NO_WCS, measure=sort)[0].columns
    assert list(columns["name"][[0, -1]]) == ["Obj01", "Obj12"]
    assert list(columns["x"][[0, -1]]) == [11, 0]

    found = row(*galaxy(), {"RADESYS": "ICRS", "EQUINOX": None, "CRVAL1": -30.0})
    assert found["name"].startswith("J2159")
    assert found["longitude"] == pytest.approx(330, abs=0.1)


@pytest.mark.parametrize("sort", ["spectral", "-spectral"])
def test_ties_go_to_the_first_voxel(make_engine, sort):
    labels = np.zeros(SHAPE, int)
    labels[3, 2, 9], labels[3, 2, 4], labels[3, 1, 12] = 1, 2, 3
    columns = catalogue(make_engine(), labels * 1.0, labels, measure={"sort": sort})[0].columns
    assert list(columns["x"]) == [12, 4, 9]


def test_sums_of_many_voxels_are_double_precision(row):
    data = np.full((40, 50, 60), 0.1, np.float32)
    found = row(data, np.ones(data.shape, int))
    assert found["flux_total"] == pytest.approx(data.size * float(data[0, 0, 0]), rel=1e-13)
    assert found["z"] == pytest.approx(19.5, rel=1e-13)
