"""Matches, fluxes and limits at known positions, and the comparison of two runs."""

import json

import numpy as np
import pytest
from astropy.table import Table
from astropy.wcs import WCS
from cubes import BEAM_AREA, REST_FREQUENCY, make_header, write_cube

import chunkfinder
from chunkfinder.cli.main import main
from chunkfinder.engine.blocks import Box
from chunkfinder.errors import InputError
from chunkfinder.simulate.galaxies import Galaxies, Injected
from chunkfinder.simulate.noise import Noise

SHAPE, CHANNEL = (160, 60, 64), 2e4
ODD_NAME = 'NGC "1" <b>, é'


def listed(path, names, x, y, z, shape=SHAPE):
    ra, dec = WCS(make_header(shape)).celestial.all_pix2world(x, y, 0)
    redshift = REST_FREQUENCY / (1.41e9 + CHANNEL * np.array(z, float)) - 1
    Table({"name": names, "ra": ra, "dec": dec, "z": redshift}).write(path)
    return path


def run(folder, cube, name="out", **sections):
    output = {"directory": folder / name, "products": ["catalogue", "fits_table", "votable"]}
    return chunkfinder.find(cube, {"grow": {"snr": 2.5}, "output": output} | sections).catalogue


@pytest.fixture
def scene(tmp_path):
    """Two bright galaxies and one too faint to find, in noise of 1 mJy."""
    x, y, z = [12.3, 40.0, 50.6], [15.0, 44.4, 10.0], [40.0, 120.0, 80.0]
    galaxies = Galaxies.unresolved(x, y, z, [0.05, 0.03, 0.0028], [12, 10, 22], 3.0)
    data = Injected(Noise(SHAPE, 3, 3.0, 1e-3, realistic=True), galaxies).read(Box.of(SHAPE))
    data[:, 28:34, 2:8] = np.nan
    return write_cube(tmp_path / "cube.fits", data), data, galaxies


def test_each_kind_of_object(tmp_path, scene):
    cube, data, galaxies = scene
    rows = [
        (ODD_NAME, 12.3, 15, 40, 2, "detected"),
        ("far away", 500, 15, 40, 0, "outside"),
        ("in front", 12.3, 15, 130, 0, "limit"),
        ("no redshift", 41, 44, np.nan, 1, "detected"),
        ("faint", 50.6, 10, 80, 0, "detected"),
        ("too distant", 30, 30, -900, 0, "outside"),
        ("blanked", 4, 30, 80, 0, "blank"),
        ("anywhere", 30, 30, np.nan, 0, "no_redshift"),
    ]
    names, x, y, z, ids, statuses = map(list, zip(*rows, strict=True))
    known = {"path": listed(tmp_path / "list.ecsv", names, x, y, z)}
    found = run(tmp_path, cube, known=known, measure={"sort": "-z"})
    assert list(found["known_name"]) == ["no redshift", ODD_NAME]
    assert Table.read(tmp_path / "out/catalogue.xml")["known_name"][1] == ODD_NAME
    table = Table.read(tmp_path / "out/known.ecsv", encoding="utf-8")
    assert [list(table[n]) for n in ("name", "id", "status")] == [names, ids, statuses]
    np.testing.assert_allclose(table["x"], x)
    np.testing.assert_allclose(table["z"][[0, 2, 3]], [40, 130, found["z"][0]], atol=1e-3)
    offset = np.hypot(found["x"][0] - 41, found["y"][0] - 44)
    assert table["separation"][3] == pytest.approx(6 * offset, rel=1e-3)
    assert table["velocity_offset"][0] == pytest.approx(4.25 * (40 - found["z"][1]), abs=0.01)

    truth = galaxies.flux_total * CHANNEL / BEAM_AREA
    pulls = (table["flux_integrated"][[0, 3, 4]] - truth) / table["flux_integrated_error"][
        [0, 3, 4]
    ]
    assert abs(pulls).max() < 3
    masses = [row["hi_mass"] / row["flux_integrated"] for row in (table[0], found[1])]
    assert masses[0] == pytest.approx(masses[1], rel=2e-3)
    flux, error = table["flux_integrated"][2], table["flux_integrated_error"][2]
    assert table["flux_limit"][2] == pytest.approx(max(flux, 0) + 3 * error)
    per_channel = np.std(Table.read(tmp_path / "out/known_spectra.fits", "SPECTRA")[-1][2])
    over_the_line = per_channel * CHANNEL * np.sqrt(47 + np.pi / 2 * 47**2 / 160) / (15 / 16)
    assert table["flux_limit"][7] == pytest.approx(3 * over_the_line, rel=0.2)

    spectra = Table.read(tmp_path / "out/known_spectra.fits", "SPECTRA")
    assert list(spectra["id"]) == [1, 3, 4, 5, 6, 7, 8]
    np.testing.assert_array_equal(spectra["peak"][0], data[:, 15, 12])
    inside = np.hypot(*(np.indices(SHAPE[1:]) - np.array([15, 12.3])[:, None, None])) <= 3
    wanted = data[:, inside].sum(axis=1, dtype=float) / BEAM_AREA
    np.testing.assert_allclose(spectra["integrated"][0], wanted, atol=1e-12)
    stages = json.loads((tmp_path / "out/run.json").read_text())["stages"]
    assert [stage["name"] for stage in stages].count("spectra") == 1

    run(tmp_path, cube, "cut", known=known, measure={"sort": "-z"}, compute={"block": [50, 13, 11]})
    cut = Table.read(tmp_path / "cut/known.ecsv", encoding="utf-8")
    np.testing.assert_allclose(cut["flux_integrated"], table["flux_integrated"], rtol=1e-10)


@pytest.mark.parametrize(("aperture", "correlation"), [(None, 0), (0, 2 / 3)])
def test_forced_errors_hold_the_truth(tmp_path, aperture, correlation):
    shape, rng = (200, 160, 160), np.random.default_rng(0)
    x, y = np.indices((16, 16)).reshape(2, -1) * 10 + rng.uniform(0, 4, (2, 256))
    galaxies = Galaxies.unresolved(x, y, rng.uniform(40, 160, 256), 1.0, 15, 3.0)
    noise = Noise(shape, 5, 3.0, realistic=True, channel_correlation=correlation)
    cube = write_cube(tmp_path / "cube.fits", Injected(noise, galaxies).read(Box.of(shape)) + 0.5)
    path = listed(tmp_path / "list.fits", np.arange(256), x, y, galaxies.z, shape)
    run(tmp_path, cube, known={"path": path, "aperture": aperture})
    table, truth = (
        Table.read(tmp_path / "out/known.ecsv"),
        galaxies.flux_total * CHANNEL / BEAM_AREA,
    )
    pulls = (table["flux_integrated"] - truth) / table["flux_integrated_error"]
    print(aperture, np.mean(abs(pulls) < 1), pulls.mean(), np.mean(table["flux_limit"] < truth))
    assert np.mean(abs(pulls) < 1) == pytest.approx(0.68, abs=0.08)
    assert abs(pulls.mean()) < 0.2
    assert np.mean(table["flux_limit"] < truth) < 0.02


def test_an_object_that_the_search_found_has_no_upper_limit(tmp_path, scene):
    known = {"path": listed(tmp_path / "list.ecsv", ["a", "b"], [12.3, 30], [15, 30], [40, 80])}
    run(tmp_path, scene[0], known=known | {"snr": 1000})
    table = Table.read(tmp_path / "out/known.ecsv")
    assert list(table["status"]) == ["catalogued", "limit"]
    assert list(np.isfinite(table["flux_limit"])) == [False, True]


def test_an_image_and_absorption(tmp_path):
    galaxies = Galaxies.unresolved(20.4, 30, 80, -30, 10, 3.0)
    data = Injected(Noise(SHAPE, 3, 3.0, realistic=True), galaxies).read(Box.of(SHAPE))
    known = {"path": listed(tmp_path / "list.ecsv", ["a", "b"], [20.4, 40], [30, 9], [80, 80])}
    for name, values, wanted in (
        ("line", data, galaxies.flux_total[0] * CHANNEL / BEAM_AREA),
        ("image", data[80], -30),
    ):
        cube = write_cube(tmp_path / f"{name}.fits", values)
        run(tmp_path, cube, name, known=known, input={"negate": True}, reject={"min_channels": 1})
        table = Table.read(tmp_path / name / "known.ecsv")
        assert (list(table["id"]), list(table["status"])) == ([1, 0], ["detected", "limit"])
        assert table["flux_integrated"][0] == pytest.approx(wanted, rel=0.15)
        assert table["flux_limit"][1] < 0


def test_a_bad_list_stops_the_run_before_any_work(tmp_path, scene):
    (tmp_path / "list.txt").write_text("A 150.0 -30.0\nB 150.0")
    with pytest.raises(InputError, match="line 2"):
        run(tmp_path, scene[0], known={"path": tmp_path / "list.txt"})
    assert not (tmp_path / "out").exists()


def test_compare_pairs_runs_with_other_axes_and_regions(tmp_path, scene, capsys):
    first = run(tmp_path, scene[0], "a")
    given = {"region": [0, 30, 0, 59, 0, 159], "spectral_type": "VOPT"}
    run(tmp_path, scene[0], "b", input=given)
    second = run(tmp_path, scene[0], "c", grow=None, input={"spectral_unit": "MHz"})
    a, b, c, pairs = (str(tmp_path / name) for name in ("a", "b", "c", "pairs.ecsv"))
    assert main(["compare", a, b]) == 0
    shown = " ".join(capsys.readouterr().out.split())
    assert "In both: 1 " in shown
    assert f"Only in A: 1 id name flux_integrated within Hz Jy 2 {first['name'][1]}" in shown
    assert shown.endswith("Only in B: 0")

    assert main(["compare", f"{a}/catalogue.xml", f"{c}/catalogue.fits", "-o", pairs]) == 0
    table = Table.read(pairs)
    assert list(table["id_a"]) == list(table["id_b"]) == [1, 2]
    np.testing.assert_allclose(table["flux_ratio"], second["flux_total"] / first["flux_total"])
    assert main(["compare", a, c, "-o", pairs]) == main(["compare", a, str(tmp_path)]) == 2
    assert main(["compare", a, str(scene[0])]) == 2
