"""Marks made in a browser, and the command that applies them."""

import json
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from cubes import write_cube

from chunkfinder.cli.main import main

NOTE = '=1+1 </script><img src=x> "quoted", #\\ é ✓'
SAMPLE = Path(__file__).parents[1] / "formats" / "marks-1.json"
MARKS = "tbody td:nth-child(3)"


def scene():
    """Five sources in order of channel, of which two share a line of sight, and a faint one."""
    z, y, x = np.indices((90, 40, 40))
    data = np.random.default_rng(1).normal(size=z.shape)
    places = (18, 10, 10), (30, 30, 12), (44, 10, 10), (60, 12, 30), (78, 30, 30), (6, 24, 22)
    for peak, (k, j, i) in zip((40, 30, 30, 30, 30, 13), places, strict=True):
        data += peak * np.exp(-((z - k) ** 2 + (y - j) ** 2 + (x - i) ** 2) / 6)
    return data


def search(cube, name, *changes):
    changes = f"output.directory={cube.parent / name}", "threshold.snr=16", *changes
    assert main(["run", str(cube), "-q", *(w for c in changes for w in ("--set", c))]) == 0
    return cube.parent / name


@pytest.fixture(scope="module")
def cube(tmp_path_factory):
    return write_cube(tmp_path_factory.mktemp("marks") / "my field.fits", scene())


@pytest.fixture(scope="module")
def first(cube):
    return search(cube, "first")


@pytest.fixture(scope="module")
def deeper(cube):
    """It finds the faint source too, so that every ID changes."""
    changes = "grow.snr=3", "input.spectral_unit=MHz", "output.compress_mask=true"
    return search(cube, "deeper", "threshold.snr=6", "input.region=[3:40,2:40,1:90]", *changes)


@pytest.fixture
def page(browser, first):
    browser.open(first / "report.html")
    browser.evaluate("localStorage.clear(); sessionStorage.clear()")
    browser.open(first / "report.html")
    yield browser
    assert browser.complaints == []
    assert len(browser.requests) == 1


def mark_some(page):
    page.press("r", "f", "n")
    page.send("Input.insertText", text=NOTE)
    page.press("Enter", "u", "r", "ArrowLeft", "x", "j", "F")


def vet(run, *words, folder):
    assert main(["vet", str(run), *map(str, words), "-o", str(folder)]) == 0
    final, whole = (Table.read(place / "catalogue.ecsv") for place in (folder, run))
    mask = fits.getdata(run / "mask.fits")
    np.testing.assert_array_equal(
        fits.getdata(folder / "mask.fits"), mask * np.isin(mask, final["id"])
    )
    for name in whole.colnames:
        np.testing.assert_array_equal(final[name], whole[name][final["id"] - 1])
        assert final[name].unit == whole[name].unit
    return dict(zip(final["id"].tolist(), final["mark"], strict=True))


def test_mark_reload_export_and_apply(page, first, tmp_path):
    mark_some(page)
    page.open(first / "report.html")
    assert page.texts(MARKS) == ["real", "false", "unsure ✎", "", "false"]
    assert page.texts("#tally") == ["1 real · 2 false · 1 unsure · 1 unmarked"]
    page.press("k", "ArrowLeft")  # from the last source, where the reload left it
    assert page.evaluate("select('#note').value") == NOTE
    assert page.texts("img") == []
    for term, ids in {"false": "25", "unmarked": "4", "!false": "134", "quoted": "3"}.items():
        page.type("#filter", term)
        assert page.texts("tbody td:first-child") == list(ids)

    file, folder = page.download("#export", tmp_path / "downloads"), tmp_path / "final"
    assert file.name == "my_field_marks.json"
    assert vet(first, file, folder=folder) == {1: "real", 3: "unsure", 4: "unmarked"}
    assert Table.read(folder / "catalogue.ecsv")["note"][1] == NOTE
    assert vet(first, file, "--keep", "real", folder=folder) == {1: "real"}


def test_the_page_and_the_command_carry_marks_to_a_later_run(page, deeper, tmp_path):
    mark_some(page)
    file = page.download("#export", tmp_path / "downloads")
    expected = ["", "real", "false", "unsure ✎", "", "false"]
    found = vet(deeper, file, folder=tmp_path / "final")
    assert found == {1: "unmarked", 2: "real", 4: "unsure", 5: "unmarked"}

    page.open(deeper / "report.html")
    assert page.texts(MARKS) == [""] * 6
    page.click("#carry")
    assert page.texts(MARKS) == expected

    page.evaluate("localStorage.clear(); sessionStorage.clear()")
    page.open(deeper / "report.html")
    page.click("#verdicts [value=unsure]")  # the brightest, which the file calls real
    assert "Imported 3 of 4" in page.upload("#import-file", file, "#outcome")
    assert "not a file of marks" in page.upload("#import-file", deeper / "run.json", "#outcome")
    assert page.texts(MARKS) == ["", "unsure", *expected[2:]]


def test_a_speck_does_not_condemn_the_galaxy_around_it(page, deeper, tmp_path, capsys):
    content = json.loads(SAMPLE.read_text())
    speck = content["marks"][1]
    speck["latitude"] += 1.2 * speck["radius"]  # inside the grown source, but off its centre
    content["marks"].append(speck | {"id": 9, "radius": 1.0})  # and an artefact that covers it
    content["marks"][-1]["latitude"] += 0.1
    (file := tmp_path / "marks.json").write_text(json.dumps(content))
    assert vet(deeper, file, folder=tmp_path / "final")[3] == "unmarked"
    assert f"{speck['name']} (false)" in capsys.readouterr().err
    page.open(deeper / "report.html")
    assert "Matching no source: 2" in page.upload("#import-file", file, "#outcome")


def test_a_browser_that_keeps_nothing_says_so_and_still_exports(page, tmp_path):
    page.evaluate("Storage.prototype.setItem = () => { throw new DOMException('full'); }")
    page.press("r")
    assert not page.evaluate("select('#unkept').hidden")
    (mark,) = json.loads(page.download("#export", tmp_path / "saved").read_text())["marks"]
    assert (mark["id"], mark["mark"]) == (1, "real")


def test_a_cube_without_coordinates(page, tmp_path):
    cube = write_cube(
        tmp_path / "c.fits", scene(), CTYPE1="X", CTYPE2="Y", CTYPE3=None, CUNIT3=None
    )
    page.open(search(cube, "first") / "report.html")
    mark_some(page)
    file, later = page.download("#export", tmp_path / "saved"), search(cube, "b", "threshold.snr=6")
    assert list(vet(later, file, folder=tmp_path / "final")) == [1, 2, 4, 5]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_version_1_applies_and_a_later_file_prevails(first, tmp_path, capsys, encoding):
    content = json.loads(SAMPLE.read_text())
    content["marks"] = [content["marks"][1] | {"mark": "real", "note": "two\nlines"}]
    (second := tmp_path / "second.json").write_text(json.dumps(content, indent=1), encoding)
    found = vet(first, SAMPLE, second, "--keep", "Real", folder=tmp_path / "final")
    assert found == {1: "real", 2: "real"}
    assert Table.read(tmp_path / "final/catalogue.ecsv")["note"][1] == "two lines"
    assert "overrules" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"version":1', '"version":2', "version 2"),
        ("chunkfinder marks", "other", "does not hold marks"),
        ('"false"', '"flase"', "entry 2 mark"),
        ("]}\n", "", "not JSON"),
        ("FREQ", "VOPT", "input.spectral_type"),
        ('"icrs"', '"galactic"', "galactic"),
        ('"latitude":-', '"name":"elsewhere","latitude":', "another field"),
    ],
)
def test_a_wrong_file_is_refused(first, tmp_path, capsys, old, new, message):
    (file := tmp_path / "marks.json").write_text(SAMPLE.read_text().replace(old, new))
    assert main(["vet", str(first), str(file), "-o", str(tmp_path / "final")]) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "final").exists()


def test_nothing_else_is_overwritten(first, tmp_path, capsys):
    (theirs := tmp_path / "catalogue.ecsv").write_text("mine")
    for folder, message in ((first, "replace an input"), (tmp_path, "no record of making it")):
        assert main(["vet", str(first), str(SAMPLE), "-o", str(folder)]) == 2
        assert message in capsys.readouterr().err
    assert theirs.read_text() == "mine"
    assert main(["vet", str(tmp_path), str(SAMPLE)]) == 2
    assert "damaged" in capsys.readouterr().err
