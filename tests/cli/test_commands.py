import io
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from astropy.table import Table

from chunkfinder._version import __version__
from chunkfinder.cli import display
from chunkfinder.cli.main import main
from chunkfinder.config.load import load_settings

CONFIGS = Path(__file__).parents[2] / "configs"
EXAMPLES = ("basic", "wavelets", "absorption", "wallaby", "dingo")
BRIEF = ["--set", "output.products=[catalogue]"]


@pytest.fixture(autouse=True)
def _in_a_directory_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def cube(tmp_path_factory):
    path = tmp_path_factory.mktemp("simulated") / "cube.fits"
    options = ["--shape", "96,64,64", "--sources", "2", "--peak", "20", "--width", "6,8"]
    assert main(["simulate", str(path), *options, "--size", "4"]) == 0
    return str(path)


def test_help_loads_no_heavy_library():
    code = (
        "import sys; from chunkfinder.cli.main import main; main(['--help']); print(*sys.modules)"
    )
    words = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "simulate" in words
    assert not {"numpy", "pydantic", "astropy", "rich"} & set(words)


def test_version(capsys):
    assert main(["--version"]) == 0
    assert capsys.readouterr().out == f"chunkfinder {__version__}\n"


def test_run_lists_the_brightest_sources(cube, capsys):
    assert main(["run", cube, *BRIEF]) == 0
    output = capsys.readouterr()
    assert "Found 2 sources" in output.out
    assert all(name in output.out for name in Table.read("results/catalogue.ecsv")["name"])
    assert " task" in output.err
    assert main(["run", cube, *BRIEF, "--quiet", "--set", "threshold.snr=99"]) == 0
    output = capsys.readouterr()
    assert "Found no sources" in output.out
    assert output.err == ""


@pytest.mark.parametrize(
    "name", [*(f"{name}.yaml" for name in EXAMPLES), "duchamp.par", "sofia.par"]
)
def test_the_examples_find_the_simulated_galaxies(cube, name):
    # A cube this small has too few negative detections for reliability.
    changes = [f"input.path={cube}", "output.directory=.", "reliability=none", "input.negate=false"]
    assert main(["run", str(CONFIGS / name), *BRIEF, *(f"--set={c}" for c in changes)]) == 0
    found = Table.read("catalogue.ecsv")
    for galaxy in Table.read(cube.replace(".fits", "_truth.ecsv")):
        assert np.min(sum((found[f"{axis}_peak"] - galaxy[axis]) ** 2 for axis in "xyz")) < 9


def test_notes_on_a_parameter_file_are_shown_once_and_recorded(cube, capsys):
    text = f"imageFile {cube}\nflagXOutput true\nflagMaps false\nflagPlotSpectra false"
    Path("d.par").write_text(text)
    assert main(["run", "d.par", *BRIEF]) == 0
    assert capsys.readouterr().err.count("flagXOutput has no effect") == 1
    assert "flagXOutput" in " ".join(json.loads(Path("run.json").read_text())["warnings"])


def test_plan_writes_nothing_and_convert_writes_a_store(cube, capsys):
    assert main(["plan", cube, "--set", "compute.memory=1 GiB"]) == 0
    assert "of the 1 GiB allowed" in capsys.readouterr().out
    assert not list(Path().iterdir())
    assert main(["convert", cube, "copy.zarr"]) == 0
    assert main(["run", "copy.zarr", *BRIEF]) == 0


@pytest.mark.parametrize("kind", ["cube", "duchamp", "sofia"])
def test_init_writes_the_same_settings_and_never_overwrites(cube, kind, capsys):
    source = cube if kind == "cube" else str(CONFIGS / f"{kind}.par")
    assert main(["init", source]) == 0
    assert load_settings(f"{kind}.yaml") == load_settings(source)
    Path(f"{kind}.yaml").write_text("mine")
    assert main(["init", source]) == 2
    assert "exists already" in capsys.readouterr().err
    assert Path(f"{kind}.yaml").read_text() == "mine"


def test_the_demo_runs_twice(capsys):
    for _ in range(2):
        assert main(["demo", *BRIEF]) == 0
        assert "chunkfinder-demo/results" in capsys.readouterr().out
    found = Table.read("chunkfinder-demo/results/catalogue.ecsv")
    assert 12 <= len(found) <= 14  # the preset accepts a few false detections
    assert (found["snr_matched"] > 4).all()
    for galaxy in Table.read("chunkfinder-demo/demo_truth.ecsv"):
        assert np.min(sum((found[axis] - galaxy[axis]) ** 2 for axis in "xyz")) < 36


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run", "missing.yaml"], "missing.yaml"),
        (["run", "missing.fits"], "missing.fits"),
        (["run", "empty"], "names no cube"),
        (["run", "empty", "--set", "grow.snrr=\x1b[2J"], "grow.snrr=\\x1b[2J"),
        (["run"], "Missing argument"),
        (["simulate", "a.fits", "--shape", "5,5"], "--shape must be three sizes"),
        (["simulate", "a.fits", "--shape", "999999,999999,9999"], "more than its disk has free"),
        (["simulate", "a.fits", "--beam", "nan"], "--beam must be"),
        (["simulate", "a.fits", "--peak", "9,3"], "--peak must give its lower end first"),
        (["simulate", "a.fits", "--set", "grow.snr=3"], "only compute settings"),
    ],
)
def test_bad_input_gives_status_2_and_one_message(arguments, message, capsys):
    Path("empty").touch()
    assert main(arguments) == 2
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("error", "message"),
    [(KeyboardInterrupt, "same command again"), (OSError("no disk"), "no disk")],
)
def test_other_failures_give_status_1(cube, monkeypatch, capsys, error, message):
    def fail(*_):
        raise error

    monkeypatch.setattr("chunkfinder.pipeline.run", fail)
    assert main(["run", cube]) == 1
    assert message in capsys.readouterr().err


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(("stream", "expected"), [(Terminal, "100%"), (io.StringIO, "2 of 3")])
def test_progress_suits_the_stream(monkeypatch, stream, expected):
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys, "stderr", screen := stream())
    monkeypatch.setattr(display, "_SECONDS_BETWEEN_LINES", 0)
    progress = display.choose_progress()
    progress.start("search [z]", 3, 1)
    progress.advance()
    progress.advance()
    progress.finish()
    assert "search [z]" in screen.getvalue()
    assert expected in screen.getvalue()
    assert ("\x1b" in screen.getvalue()) == screen.isatty()
