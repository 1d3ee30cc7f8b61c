"""`chunkfinder run` on many cubes."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from astropy.table import Table
from cubes import write_cube

from chunkfinder import InputError, pipeline
from chunkfinder.batch.jobs import directory_names
from chunkfinder.cli.main import main

JOINED = Path("results/joined_catalogue.ecsv")
BRIEF = ["--set", "output.products=[catalogue]"]
ALONE = [*BRIEF, "--set", "output.directory=alone"]


@pytest.fixture(autouse=True)
def searched(tmp_path, monkeypatch):
    """The names of the cubes that were really searched."""
    monkeypatch.chdir(tmp_path)
    Path("s.yaml").write_text("output: {products: [mask]}\nmeasure: {name_prefix: 'my \"HI\"'}")
    names, run = [], pipeline.run

    def noting(settings, *others):
        names.append(settings.input.path.name)
        return run(settings, *others)

    monkeypatch.setattr(pipeline, "run", noting)
    return names


def cube(name, sources, **cards):
    data = np.random.default_rng(sources).normal(size=(12, 16, 30))
    for n in range(sources):
        data[3:8, 5:8, 3 + 8 * n : 6 + 8 * n] += 20
    write_cube(Path(name), data, **cards)
    return name


def test_the_joined_catalogue_holds_each_cubes_own_rows(capsys):
    names = [cube("a.fits", 2), cube("none.fits", 0), cube('#b "c" é.fits', 3)]
    assert main(["run", "s.yaml", *names, "./a.fits"]) == 0
    assert "5 sources from 3 cubes" in capsys.readouterr().out
    joined = Table.read(JOINED)
    assert joined["cube"].tolist() == ["a"] * 2 + ['#b "c" é'] * 3
    assert list(joined.meta["cubes"]) == ["a", "none", '#b "c" é']
    for name in names[::2]:
        assert main(["run", "s.yaml", "--set", f"input.path={name}", *ALONE]) == 0
        alone, rows = Table.read("alone/catalogue.ecsv"), joined[joined["cube"] == name[:-5]]
        for column in alone.colnames:
            np.testing.assert_array_equal(rows[column], alone[column])
            assert rows[column].unit == alone[column].unit
        assert Path("results", name[:-5], "mask.fits").exists()


def test_a_bad_cube_stops_no_other_and_alone_is_searched_again(searched, capsys):
    command = ["run", cube("a.fits", 1), cube("b.fits", 2), cube("c.fits", 3), *BRIEF]
    Path("b.fits").write_bytes(Path("b.fits").read_bytes()[:5000])
    assert main(command) == 2
    assert "Error in b:" in capsys.readouterr().err
    assert Table.read(JOINED).meta["failed"] == ["b"]
    assert len(Table.read(JOINED)) == 4

    cube("b.fits", 2)
    shutil.rmtree("results/a/chunkfinder-scratch")
    assert main(command) == 0
    assert searched == ["a.fits", "c.fits", "b.fits"]
    assert len(Table.read(JOINED)) == 6

    Path("c.fits").unlink()  # its earlier results must not pass for new ones
    assert main(command) == 2
    assert set(Table.read(JOINED)["cube"]) == {"a", "b"}


@pytest.mark.parametrize(("error", "done"), [(KeyboardInterrupt, 1), (ZeroDivisionError, 2)])
def test_an_interruption_stops_all_and_a_fault_only_its_cube(searched, monkeypatch, error, done):
    command, run = ["run", "s.yaml", *(cube(f"{name}.fits", 1) for name in "abc")], pipeline.run

    def failing(settings, *others):
        if settings.input.path.name == "b.fits":
            raise error
        return run(settings, *others)

    monkeypatch.setattr(pipeline, "run", failing)
    assert (main(command), len(searched)) == (1, done)
    monkeypatch.setattr(pipeline, "run", run)
    assert (main(command), sorted(searched)) == (0, ["a.fits", "b.fits", "c.fits"])


def test_any_change_searches_a_finished_cube_again(searched):
    command = ["run", "s.yaml", cube("a.fits", 1), "--set", "input.weights={cube}_weights.fits"]
    write_cube(Path("a_weights.fits"), np.ones((12, 16, 30)))
    for change in (
        lambda: None,
        lambda: cube("a.fits", 2),
        lambda: write_cube(Path("a_weights.fits"), np.full((12, 16, 30), 2.0)),
        lambda: Path("results/a/mask.fits").unlink(),
        lambda: command.append("--set=threshold.snr=6"),
    ):
        searched.clear()
        change()
        assert main(command) == main(command) == 0
        assert searched == ["a.fits"]
    settings = json.loads(Path("results/a/run.json").read_text())["settings"]
    assert Path(settings["input"]["weights"]).name == "a_weights.fits"


def test_values_in_other_units_never_share_a_column(capsys):
    assert main(["run", "s.yaml", cube("a.fits", 1), cube("b.fits", 2, BUNIT="K")]) == 0
    assert "b has other units" in capsys.readouterr().err
    joined, own = Table.read(JOINED), Table.read("results/b/catalogue.ecsv")
    assert (joined["flux_peak"].unit, joined["flux_peak_2"].unit) == ("Jy/beam", "K")
    assert joined["flux_peak"].mask.tolist() == [False, True, True]
    assert joined["flux_peak_2"][1:].tolist() == own["flux_peak"].tolist()
    assert joined["name"][1:].tolist() == own["name"].tolist()


def test_a_duchamp_file_writes_its_files_for_each_cube(capsys):
    text = "imageFile x.fits\nflagMaps 0\nflagPlotSpectra 0\noutFile "
    Path("d.par").write_text(text + "found.txt")
    assert main(command := ["run", "d.par", cube("a.fits", 1), cube("b.fits", 2)]) == 0
    assert sorted(path.parent.name for path in Path().rglob("found.txt")) == ["a", "b"]
    assert len(Table.read(JOINED.name)) == 3
    Path("d.par").write_text(text + str(Path.cwd() / "found.txt"))
    assert main(command) == 2
    assert "would both write" in capsys.readouterr().err


def test_sofias_words_apply_to_each_cube():
    Path("s.par").write_text("input.data = x.fits\nscfind.kernelsXY = 0\noutput.directory = .")
    names = [cube("a.fits", 1), cube("b.fits", 2)]
    words = ["scfind.kernelsZ=0", "linker.minSizeXY=3", "linker.minSizeZ=3"]
    assert main(["run", "s.par", words[0], *names, *words[1:]]) == 0
    assert Table.read(JOINED.name)["cube"].tolist() == ["a", "b", "b"]
    assert Path("b/b_cat.txt").exists()


def test_nothing_is_searched_if_the_command_cannot_be_right(searched):
    names = [cube("a.fits", 1), cube("b.fits", 1)]
    assert main(["run", *names, "s.yaml"]) == 2
    assert main(["run", *names, "--set", "threshold.snr=high"]) == 2
    JOINED.parent.mkdir()
    JOINED.write_text("mine")
    assert main(["run", *names]) == 2
    assert (searched, JOINED.read_text()) == ([], "mine")


def test_cubes_of_one_name_get_different_directories():
    paths = ["/d/SB1/i.fits", "/d/SB2/I.fits", "/d/x.fits.gz", "/d/y.fits[1]", "/d/y.fits[2]"]
    names = directory_names(list(map(Path, paths)))
    assert names == ["SB1_i_fits", "SB2_I_fits", "x", "y_fits_1", "y_fits_2"]
    with pytest.raises(InputError, match="would both go in"):
        directory_names([Path("/d/a.fits"), Path("/d/A.fits")])
