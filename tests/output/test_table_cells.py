"""The table formatter against Python's own, and each format against a reader that is not ours."""

import csv
from xml.etree import ElementTree

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table as AstropyTable
from astropy.units import Unit
from hypothesis import given
from hypothesis import strategies as st

from chunkfinder.cube.coordinates import Coordinates
from chunkfinder.output.tables import characters, table
from chunkfinder.output.tables.delimited import write_csv, write_ecsv
from chunkfinder.output.tables.fits_table import write_fits_table
from chunkfinder.output.tables.table import Dialect, Field, Table, write_aligned
from chunkfinder.output.tables.votable import Parameter, vo_unit, write_votable

AWKWARD = ["=1+1", '<b a="1">&amp;', 'it\'s, "so"', "ω Cen", "# no comment", "@sum", "plain"]


def words(column):
    return (
        characters.join([column, characters.literal("\n", column.shape[1])]).decode().splitlines()
    )


def awkward_table():
    columns = {
        "id": np.arange(7, dtype=np.int32),
        "name": np.array(AWKWARD),
        "flux": np.array([0, -1.5, np.nan, np.inf, 1e-30, 1420405751.786, -np.inf]),
    }
    return Table([Field(name, values.__getitem__) for name, values in columns.items()], 7), columns


@given(st.lists(st.floats(min_value=-1e308, max_value=1e308), min_size=1))
def test_floats_keep_fifteen_digits(values):
    back = np.array(words(characters.general(np.array(values))), float)
    np.testing.assert_allclose(back, values, rtol=6e-15, atol=0)


def test_short_decimals_are_written_as_python_writes_them():
    rng = np.random.default_rng(0)
    digits, powers = rng.integers(-(10**9), 10**9, 5000), rng.integers(0, 5, 5000)
    values = np.array([float(f"{d}e-{p}") for d, p in zip(digits, powers, strict=True)])
    values = np.append(values, [0, 1, 0.1, 0.0001, 100, 0.999999999999999, np.nan, -np.inf])
    assert words(characters.general(values)) == [repr(value) for value in values.tolist()]


@given(st.lists(st.floats(width=32, allow_nan=False), min_size=1))
def test_single_precision_comes_back_unchanged(values):
    values = np.array(values, np.float32)
    np.testing.assert_array_equal(np.array(words(characters.general(values)), np.float32), values)


@given(st.lists(st.integers(-(2**63), 2**63 - 1), min_size=1))
def test_integers(values):
    assert words(characters.integers(np.array(values))) == [str(value) for value in values]


@pytest.mark.parametrize("decimals", [0, 1, 3, 6, 11])
def test_fixed_decimals_match_printf(decimals):
    rng = np.random.default_rng(decimals)
    values = rng.normal(size=3000) * 10.0 ** rng.integers(-6, 12, 3000)
    values = np.append(values, [0, 0.9999999999999, -9.99999999999999, np.nan])
    assert words(characters.fixed(values, decimals)) == [f"{v:.{decimals}f}" for v in values]


def test_ecsv_is_read_back_across_slices(tmp_path, monkeypatch):
    monkeypatch.setattr(table, "SLICE_ROWS", 3)
    ours, columns = awkward_table()
    write_ecsv(ours, tmp_path / "t.ecsv", {"cube": 'a"\n# b: [.fits'})
    back = AstropyTable.read(tmp_path / "t.ecsv", encoding="utf-8")
    assert back.meta["cube"] == 'a"\n# b: [.fits'
    for name, values in columns.items():
        np.testing.assert_array_equal(back[name], values)


def test_csv_keeps_formulas_as_text(tmp_path):
    write_csv(awkward_table()[0], tmp_path / "t.csv")
    with (tmp_path / "t.csv").open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert [row["name"] for row in rows] == ["'" * (t[0] in "=@") + t for t in AWKWARD]
    assert [row["flux"] for row in rows[1:3]] == ["-1.5", ""]


def test_votable_keeps_markup_as_text(tmp_path):
    ours, columns = awkward_table()
    path = tmp_path / "t.xml"
    write_votable(ours, path, "t", [Parameter("cube", "<a b=\"'&\x01ω")], Coordinates())
    assert ElementTree.parse(path).find(".//{*}PARAM").get("value") == "<a b=\"'&\\x01ω"
    back = AstropyTable.read(path)
    assert list(back["name"]) == AWKWARD
    np.testing.assert_array_equal(back["flux"].filled(np.nan), columns["flux"])


def test_fits_table(tmp_path, monkeypatch):
    monkeypatch.setattr(table, "SLICE_ROWS", 3)
    ours, columns = awkward_table()
    write_fits_table(ours, tmp_path / "t.fits", {"CUBE": "it's.fits"})
    data, header = fits.getdata(tmp_path / "t.fits", header=True)
    assert header["CUBE"] == "it's.fits"
    assert list(data["name"]) == [name.replace("ω", r"\u03c9") for name in AWKWARD]
    np.testing.assert_array_equal(data["flux"], columns["flux"])


def test_aligned_cells_end_under_their_titles(tmp_path):
    numbers, fluxes = np.array([1, 1000, 5]), np.array([-9.9996, np.nan, 2])
    fields = [Field("n", numbers.__getitem__), Field("f", fluxes.__getitem__, decimals=3)]
    with (tmp_path / "t.txt").open("wb") as file:
        write_aligned(file, Table(fields, 3), Dialect(" ", missing=""), [["n", "f"]], rule=False)
    lines = (tmp_path / "t.txt").read_text().splitlines()
    assert lines == ["#    n       f", "     1 -10.000", "  1000        ", "     5   2.000"]


@pytest.mark.parametrize("unit", ["", "Jy/beam", "Jy km/s", "Jy m/(beam s)", "10**-20 W nm-1 m-2"])
def test_units_mean_the_same_in_a_votable(unit):
    assert Unit(vo_unit(unit), format="vounit") == Unit(unit)
