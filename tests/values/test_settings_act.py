"""Flagged channels influence nothing, a setting acts wherever it is given, and names are unique."""

import base64
import re

import numpy as np
import pytest
from astropy.table import Table
from cubes import make_header, write_cube
from numpy.testing import assert_allclose
from whole_runs import differences, run

import chunkfinder
from chunkfinder.measure.flags import Flag
from chunkfinder.measure.names import made_unique, without_letters


def scene():
    data = np.random.default_rng(0).normal(size=(40, 20, 20)).astype(np.float32)
    data[16:24, 8:13, 8:13] += 10
    return data


@pytest.mark.parametrize(
    "settings",
    [
        {"reject.min_snr": 5, "measure.survey_columns": True},
        {"filter.method": "hanning", "baseline": {"method": "median", "width": 21}},
        {"filter": {"method": "wavelet", "dimensions": 3}, "baseline.method": "wavelet"},
    ],
)
def test_interference_in_flagged_channels_changes_no_product(tmp_path, settings):
    clean, spoilt = scene(), scene()
    spoilt[[19, *range(24, 34)]] *= 100
    found = []
    for name, data in (("clean", clean), ("spoilt", spoilt)):
        write_cube(tmp_path / "cube.fits", data)
        found.append(run(tmp_path, settings | {"input.flagged_channels": "19,24-33"}, name))
    assert not differences(*found)
    flags = found[0]["catalogue.fits 1 flags"] & ~int(Flag.BLANK_IN_REACH)
    assert flags.tolist() == [Flag.FLAGGED_CHANNEL]


def test_a_duchamp_file_lets_flagged_channels_widen_a_line(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data = scene()
    data[24:30] += 10
    write_cube(tmp_path / "cube.fits", data)
    (tmp_path / "d.par").write_text("imageFile cube.fits\nflaggedChannels 24-29\nflagMaps 0\n")
    ours = chunkfinder.find("cube.fits", {"input": {"flagged_channels": "24-29"}})
    theirs = chunkfinder.find(config="d.par")
    assert_allclose([ours.catalogue["w50"], theirs.catalogue["w50"]], [[16e4], [28e4]], rtol=0.03)


@pytest.mark.parametrize("when", ["last", "before_growth", "before_merging"])
def test_positive_only_holds_through_growth(when):
    data = scene()
    settings = {"filter": {"method": "hanning", "width": 11}, "grow": {"snr": 2}}
    settings["reject"] = {"when": when, "min_channels": 1}
    for positive_only in (False, True):
        mask = chunkfinder.find(data, settings | {"merge": {"positive_only": positive_only}}).mask
        assert (data[mask.compute() > 0].min() >= 0) == positive_only


@pytest.mark.parametrize("extra", [{}, {"flag.channels": True}, {"continuum.order": 0}])
@pytest.mark.parametrize("sign", [1, -1])
def test_every_curve_is_drawn_at_the_level_of_the_data(tmp_path, sign, extra):
    write_cube(tmp_path / "cube.fits", 200 + sign * scene())
    settings = {"input.negate": sign < 0, "baseline.method": "median", "filter.method": "hanning"}
    page = run(tmp_path, settings | extra, "out", products=["report"])["report.html bytes"].decode()
    for curve in ("peak", "baseline", "filtered"):
        name = re.search(f'"{curve}": ?{{"array": ?"(\\w+)"', page)[1]
        values = np.frombuffer(base64.b64decode(re.search(f'id="{name}">([^<]*)', page)[1]), "<f4")
        line = 0 if curve == "baseline" else 10 * sign
        assert_allclose([np.nanmedian(values), values[20]], [200, 200 + line], atol=3)


def test_sources_on_one_line_of_sight_have_their_own_names(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data = scene()
    data[2:6, 8:13, 8:13] += 10
    data[[4, 20], 10, 10] = 50
    measure = {"centre": "peak", "sort": "-z"}
    names = chunkfinder.find(data, {"measure": measure}, header=make_header(data.shape))
    later, earlier = names.catalogue["name"]
    assert (earlier, later) == (later[:-1] + "a", earlier[:-1] + "b")

    write_cube(tmp_path / "cube.fits", data)
    (tmp_path / "d.par").write_text("imageFile cube.fits\npixelCentre peak\nflagVOT true\n")
    chunkfinder.find(config="d.par")
    assert (
        list(Table.read("duchamp-Results.xml", use_names_over_ids=True)["Name"]) == [later[:-1]] * 2
    )


def test_letters_run_past_z():
    names = np.array(["J2", "J1", *["J3"] * 703])
    unique = made_unique(names, np.arange(705.0))
    assert unique[[0, 1, 2, 27, 28, 703, 704]].tolist() == [
        "J2", "J1", "J3a", "J3z", "J3aa", "J3zz", "J3aaa",
    ]  # fmt: skip
    assert len(set(unique)) == len(names)
    assert without_letters(unique).tolist() == names.tolist()
