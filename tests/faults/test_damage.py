"""Bytes zeroed or flipped in a stored file give the right result, or a clear error."""

import gzip
import os
import shutil
from functools import partial

import numpy as np
import pytest
from astropy.io import fits
from faults.search import Interrupting, results, search, write_cube

from chunkfinder.engine.blocks import Box
from chunkfinder.errors import InputError, RunError
from chunkfinder.readers.open import open_cube, unpacked


class Stop(Exception):
    pass


def stop():
    raise Stop


def spoil(path, rng):
    """Zero a stretch of a file, or flip a bit, as a disk would: its size and time stay."""
    status, content = path.stat(), np.fromfile(path, np.uint8)
    start = rng.integers(content.size)
    if rng.random() < 0.5 and content[start : start + 512].any():
        content[start : start + 512] = 0
    else:
        content[start] ^= 1 << rng.integers(8)
    content.tofile(path)
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))


def one_of_each_kind(directory, pattern="*scratch/**/*"):
    files = sorted(p for p in directory.glob(pattern) if p.is_file() and p.stat().st_size)
    kinds = {(p.parent, p.suffix == ".journal" or p.name.strip("0123456789.-")): p for p in files}
    return [p.relative_to(directory) for p in kinds.values() if p.name != ".chunkfinder.lock"]


def finish(cube, directory, progress=None):
    """Run, and run again after each clear error, as its message says to. Count those errors."""
    for errors in range(6):
        try:
            search(cube, directory, None if errors else progress)
        except (RunError, InputError) as error:
            assert "same command again" in str(error)  # noqa: PT017
        else:
            return errors
    raise AssertionError("running again does not mend it")


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    root = tmp_path_factory.mktemp("whole")
    write_cube(root / "cube.fits")
    stages = [t.name for t in search(root / "cube.fits", root / "results").timings if t.tasks]
    return root / "cube.fits", results(root / "results"), stages


@pytest.mark.parametrize("stage", ["search", "write mask"])
def test_damage_between_two_runs(whole, tmp_path, stage):
    cube, expected, stages = whole
    rng, stopped = np.random.default_rng(0), tmp_path / "stopped"
    with pytest.raises(Stop):
        search(cube, stopped, Interrupting(stages.index(stage), stop))
    names = [name for name in one_of_each_kind(stopped, "**/*") if name.name != ".chunkfinder"]
    assert len(names) > 8
    for number, name in enumerate(names):
        directory = shutil.copytree(stopped, tmp_path / str(number))
        spoil(directory / name, rng)
        finish(cube, directory)
        assert results(directory) == expected, name


def test_damage_to_every_kind_of_file_in_each_stage_of_a_run(whole, tmp_path):
    def spoil_all(directory):
        for name in one_of_each_kind(directory):
            if not name.name.endswith((".part", ".chunkfinder")):  # still being written; a label
                spoil(directory / name, rng)

    cube, expected, stages = whole
    rng, errors = np.random.default_rng(1), 0
    for number, stage in enumerate(stages):
        directory = tmp_path / str(number)
        errors += finish(cube, directory, Interrupting(number, partial(spoil_all, directory)))
        assert results(directory) == expected, stage
    assert errors


@pytest.mark.parametrize("voxel", [(0, 0, 0), (4, 77, 201), (8, 199, 210)])
def test_an_unpacked_cube_that_is_altered_in_a_run_is_never_read(tmp_path, make_engine, voxel):
    data = np.random.default_rng(0).random((9, 200, 211), np.float32)
    with gzip.open(tmp_path / "c.fits.gz", "wb", 1) as file:
        fits.writeto(file, data)
    cube, engine = open_cube(tmp_path / "c.fits.gz"), make_engine()
    voxels, whole = unpacked(cube, engine).voxels, Box.of(data.shape)
    status = (path := voxels.array.file.path).stat()
    with path.open("r+b") as file:
        file.seek(4 * np.ravel_multi_index(voxel, data.shape))
        file.write(bytes(4))
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))
    for box in (whole, Box(voxel, voxel).padded((3, 40, 5), data.shape)):
        with pytest.raises(RunError, match="same command again"):
            voxels.read(box)
    np.testing.assert_array_equal(voxels.read(Box((1, 5, 5), (3, 99, 9))), data[1:3, 5:99, 5:9])
    np.testing.assert_array_equal(unpacked(cube, engine).voxels.read(whole), data)
