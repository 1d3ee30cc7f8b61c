"""A plan lists the stages that its run takes, and bounds the run's scratch and memory."""

import contextlib
import gzip
import itertools
import math
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

from chunkfinder import pipeline
from chunkfinder.cli.main import main
from chunkfinder.config.load import load_settings
from chunkfinder.engine.progress import Progress
from chunkfinder.readers.open import open_cube
from chunkfinder.simulate.cube import simulated_header
from chunkfinder.store.fits_writer import create_image

CONFIGS = Path(__file__).parents[2] / "configs"
EXAMPLES = sorted(path.name for path in CONFIGS.iterdir() if path.suffix != ".sh")
LOCAL = ["compute.scheduler=threads", "compute.workers=2", "compute.memory=2 GiB"]


class ScratchWatcher(Progress):
    """Weighs the scratch directory whenever a task has finished."""

    def __init__(self, scratch):
        self.scratch, self.most = scratch, 0

    def advance(self):
        total = 0
        for folder, _, names in os.walk(self.scratch):
            for name in names:
                with contextlib.suppress(FileNotFoundError):
                    total += os.path.getsize(os.path.join(folder, name))
        self.most = max(self.most, total)


@pytest.fixture(scope="module")
def cubes(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cubes")
    options = ["--shape", "96,64,64", "--sources", "2", "--peak", "20", "--size", "4", "--quiet"]
    assert main(["simulate", str(folder / "cube.fits"), *options]) == 0
    weights = np.random.default_rng(0).uniform(0.9, 1.1, (96, 64, 64))
    fits.writeto(folder / "weights.fits", weights.astype(np.float32))
    for name in ("cube.fits", "weights.fits"):
        (folder / f"{name}.gz").write_bytes(gzip.compress((folder / name).read_bytes(), 1))
    return folder


@pytest.mark.parametrize("suffix", ["", ".gz"])
@pytest.mark.parametrize("example", EXAMPLES)
def test_the_plan_is_the_run(cubes, tmp_path, monkeypatch, example, suffix):
    monkeypatch.chdir(tmp_path)
    inputs = [f"input.path={cubes}/cube.fits{suffix}", "compute.block=[48,32,64]"]
    inputs += [f"input.weights={cubes}/weights.fits.gz"] if suffix else []
    inputs += ["reject.min_size_xy=3"] if example == "wallaby.yaml" else []  # for negatives
    settings = load_settings(Path(shutil.copy(CONFIGS / example, ".")), [*inputs, *LOCAL])
    plan = pipeline.plan(open_cube(settings.input.path, settings.input), settings)
    assert [path.name for path in tmp_path.iterdir()] == [example]

    watcher = ScratchWatcher(settings.scratch)
    run = pipeline.run(settings, watcher)
    watcher.advance()
    assert run.findings.measured.sources.size

    def names(stages):
        # How often the histogram is refined, and a reliability evaluated, depends on the data.
        repeats = ("refine", "reliability")
        found = [stage.name for stage in stages]
        return [b for a, b in itertools.pairwise(["", *found]) if a != b or not b.endswith(repeats)]

    assert names(plan.stages) == names(run.timings)
    assert names(plan.stages).count("unpack") == (2 if suffix else 0)
    assert 0 < watcher.most <= plan.scratch_bytes


def test_a_search_in_place_plans_its_checkpoints(tmp_path):
    shape = (3842, 10683, 12254)
    path = create_image(tmp_path / "cube.fits", simulated_header(shape, 5.0), np.float32).path
    settings = load_settings(CONFIGS / "askap.yaml", [f"input.path={path}"])
    plan = pipeline.plan(open_cube(path, settings.input), settings)
    above_three_sigma = 0.00135 * math.prod(shape)
    assert 8 * above_three_sigma < plan.scratch_bytes < 0.1 * 4 * math.prod(shape)


def test_a_cube_larger_than_the_memory_limit_is_searched_within_it(tmp_path):
    cube, limit = tmp_path / "cube.fits", 512 << 20
    assert main(["simulate", str(cube), "--shape", "160,1024,1024", "--quiet"]) == 0
    assert cube.stat().st_size > limit
    changes = [f"compute.memory={limit} B", "filter=hanning", "grow.snr=3", "input.convert=false"]
    command = [sys.executable, "-m", "chunkfinder", "run", cube, *(f"--set={c}" for c in changes)]
    # A small process starts the run, since a child's peak begins at its parent's.
    starter = (
        "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True);"
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    output = subprocess.check_output([sys.executable, "-c", starter, *command], cwd=tmp_path)
    cube.unlink()
    assert b"Found no" not in output
    assert 100 << 20 < 1024 * int(output.split()[-1]) <= limit
