"""A task's files are on the disk before its result counts."""

import os

import pytest
from faults.search import write_cube

from chunkfinder import pipeline
from chunkfinder.config.load import to_settings
from chunkfinder.engine import engine

PRODUCTS = ["catalogue", "mask", "filtered", "cubelets"]


def state_of(status):
    return status.st_ino, status.st_size, status.st_mtime_ns


def files_in(directory):
    """The state of each file, but for the driver's, and the caches that a run can do without."""
    paths = (p for p in directory.rglob("*") if p.suffix not in (".journal", ".lock"))
    paths = (p for p in paths if not p.parent.name.startswith(("bright-voxels", "guessed-bins")))
    return {state_of(path.stat()): path for path in paths if path.is_file()}


@pytest.mark.parametrize("method", ["hanning", "wavelet"])
def test_a_task_flushes_every_file_that_it_wrote(tmp_path, monkeypatch, method):
    flushed, written, run_on_threads = set(), {}, engine.run_on_threads

    def watched(stage, task, *rest):
        def checked(item):
            before, result = files_in(tmp_path), task(item)
            for state, path in files_in(tmp_path).items():
                if state not in before:
                    assert state in flushed, (stage.name, path)
                    written[stage.name] = path
            return result

        run_on_threads(stage, checked, *rest)

    monkeypatch.setattr(os, "fsync", lambda file: flushed.add(state_of(os.fstat(file))))
    monkeypatch.setattr(engine, "run_on_threads", watched)
    write_cube(tmp_path / "cube.fits")
    settings = {
        "input": {"path": tmp_path / "cube.fits"},
        "filter": {"method": method},
        "threshold": {"snr": 5},
        "output": {"directory": tmp_path / "results", "products": PRODUCTS},
        "compute": {"block": [16, 40, 24], "workers": 1},
    }
    pipeline.run(to_settings(settings))
    assert {"convert", "write filtered", "write cubelets"} <= set(written)
