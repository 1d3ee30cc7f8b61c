"""`chunkfinder plan`: its table, and a trial that leaves no trace and cannot make it fail."""

import gzip
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

from chunkfinder import pipeline
from chunkfinder.cli.main import main
from chunkfinder.config.load import load_settings
from chunkfinder.engine.plan.steps import step_of
from chunkfinder.engine.progress import Progress
from chunkfinder.estimate import calibrate
from chunkfinder.estimate.piece import cut_piece
from chunkfinder.estimate.trial import run_trial
from chunkfinder.readers.gzipped import GzipArray
from chunkfinder.readers.open import open_cube
from chunkfinder.simulate.cube import simulated_header
from chunkfinder.store.fits_writer import create_image

CONFIGS = Path(__file__).parents[2] / "configs"
ESTIMATE = re.compile(r"^Estimated time +[\d.]+ (s|min|h) on (.*)\n +from a trial on (.*);", re.M)


@pytest.fixture(autouse=True)
def _small_trials_in_a_directory_of_their_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(calibrate, "_FIRST_VOXELS", 1 << 16)
    monkeypatch.setattr(calibrate, "_MOST_VOXELS", 1 << 17)
    monkeypatch.setattr("chunkfinder.estimate.disks._PART_BYTES", 1 << 20)


@pytest.fixture(scope="module")
def cube(tmp_path_factory):
    path = tmp_path_factory.mktemp("simulated") / "cube.fits"
    options = ["--shape", "96,64,64", "--sources", "6", "--peak", "20", "--size", "4", "--quiet"]
    assert main(["simulate", str(path), *options]) == 0
    return path


@pytest.fixture(scope="module")
def survey(tmp_path_factory):
    path = tmp_path_factory.mktemp("sparse") / "survey.fits"
    yield create_image(path, simulated_header((3842, 10683, 12254), 5.0), np.float32).path
    path.unlink()


def plan(capsys, source, *settings, flags=()):
    capsys.readouterr()
    assert main(["plan", str(source), *flags, *(f"--set={each}" for each in settings)]) == 0
    return capsys.readouterr().out


def test_wallaby_on_2_tb_fits_a_screen_and_hides_no_reads(survey, capsys):
    settings = "preset=wallaby", "compute.memory=16 GiB"
    brief = plan(capsys, survey, *settings)
    assert len(brief.splitlines()) <= 24
    assert "noise" in ESTIMATE.search(brief)[3]
    detail = plan(capsys, survey, *settings, flags=["--detail", "--no-estimate"])
    assert "kernel 10 x 31" in detail
    assert "Estimated" not in detail
    total = float(re.search(r"about ([\d.]+) times the cube", detail)[1])
    heading, *rows, start_up = brief.split("\n\n")[1].splitlines()
    assert start_up.split()[:3] == ["start-up", "and", "driver"]
    end = heading.index("reads") + len("reads")
    assert sum(float(row[:end].split()[-1]) for row in rows) == pytest.approx(total, abs=0.15)
    assert not list(Path().iterdir())


@pytest.mark.parametrize("example", sorted(p.name for p in CONFIGS.iterdir() if p.suffix != ".sh"))
def test_every_example_gets_an_estimate_and_nothing_is_left(cube, capsys, example):
    shutil.copy(CONFIGS / example, ".")
    assert ESTIMATE.search(plan(capsys, example, f"input.path={cube}"))[3] == "a piece of the cube"
    assert [path.name for path in Path().iterdir()] == [example]
    assert {path.name for path in cube.parent.iterdir()} == {"cube.fits", "cube_truth.ecsv"}


def test_files_that_the_settings_name_elsewhere_are_not_written(cube, tmp_path, capsys):
    (far := tmp_path / "far").mkdir()
    selavy = f"hi_catalogue: {far}/hi, spectra: {{base: {far}/s}}, box_maps: {{snr: {far}/b.fits}}"
    outputs = f"output.selavy={{{selavy}}}", f"output.duchamp.files={{results: {far}/results.txt}}"
    assert ESTIMATE.search(plan(capsys, cube, "sliding_box.half_width=10", *outputs))
    assert list(tmp_path.rglob("*")) == [far]


@pytest.mark.parametrize(
    ("settings", "assumed"),
    [
        (["compute={scheduler: slurm, jobs: 12, workers: 16}"], "12 jobs of 16 idle cores"),
        (["compute={scheduler: mpi, workers: 4}"], "one node like this, with 4 idle cores"),
        (["compute={scheduler: processes, workers: 1}"], "1 idle core of this machine"),
    ],
)
def test_no_cluster_is_touched(cube, capsys, monkeypatch, settings, assumed):
    monkeypatch.delattr(subprocess.Popen, "__init__")
    monkeypatch.delattr("chunkfinder.engine.lifetime._on_cluster")
    assert ESTIMATE.search(plan(capsys, cube, *settings))[2].startswith(assumed)


def test_a_failed_trial_leaves_the_plan_and_no_files(cube, capsys, monkeypatch):
    def fail(*_):
        raise OSError("No space left")

    monkeypatch.setattr("chunkfinder.estimate.trial.write_products", fail)
    shown = plan(capsys, cube)
    assert re.search("No estimate .* No space left", shown)
    assert "Scratch  at most" in shown
    assert not list(Path().iterdir())


def test_large_gzip_files_are_not_unpacked(cube, capsys, monkeypatch):
    Path("cube.fits.gz").write_bytes(gzip.compress(cube.read_bytes(), 1))
    monkeypatch.setattr("chunkfinder.estimate.piece._SMALL_GZIP_BYTES", 0)
    monkeypatch.setattr(GzipArray, "_stream", None)
    shown = plan(capsys, "cube.fits.gz", "input.weights=cube.fits.gz", "threshold.flux=4 mJy/beam")
    assert "noise" in ESTIMATE.search(shown)[3]


def test_a_piece_has_the_voxels_of_the_region_and_of_its_weights(cube):
    data = fits.getdata(cube).squeeze()
    fits.writeto("weights.fits", data**2)
    region = "input.region=[4,63,4,63,6,95]"
    settings = load_settings(
        cube, [region, "input.weights=weights.fits", "input.flux_unit=mJy/beam"]
    )
    opened = open_cube(cube, settings.input)
    piece = cut_piece(opened, settings, (40, 60, 10), Path("piece").absolute(), 1 << 30)
    inside = data[25:65, 4:64, 23:33]
    assert fits.getdata(piece.cube.path) == pytest.approx(1000 * inside)
    assert np.array_equal(fits.getdata(piece.settings.input.weights), inside**2)
    assert (piece.cube.unit, piece.cube.flux_scale) == ("mJy/beam", 1)


@pytest.mark.parametrize("method", ["smooth_and_clip", "{method: wavelet, dimensions: 3}"])
def test_a_piece_takes_the_route_of_a_cube_that_memory_cannot_hold(survey, method):
    settings = load_settings(survey, [f"filter={method}", "compute.memory=16 GiB"])
    opened = open_cube(survey, settings.input)
    whole = pipeline.plan(opened, settings)
    piece = cut_piece(opened, settings, (32, 32, 32), Path("piece").absolute(), 1 << 30)
    steps = {step_of(kind) for kind in run_trial(piece, whole, Progress()).seconds}
    assert "read into memory" not in steps
    assert any(step.startswith(("kernel", "wavelet pass")) for step in steps)
