"""Converting the input to a store, or finding that it has been."""

from __future__ import annotations

import contextlib
import copy
import math
import os
from dataclasses import replace
from functools import partial
from pathlib import Path

from chunkfinder.config.sections.compute import ComputeSettings
from chunkfinder.config.sections.input import InputSettings
from chunkfinder.cube.cube import Cube
from chunkfinder.engine.checkpoint.flush import flush
from chunkfinder.engine.engine import Engine
from chunkfinder.engine.lifetime import open_engine, take_mpi_role
from chunkfinder.engine.plan.budget import CACHED_VOXELS
from chunkfinder.engine.plan.disk import check_disk
from chunkfinder.engine.plan.nodes import plan_budget
from chunkfinder.engine.plan.recorder import record
from chunkfinder.engine.progress import Progress
from chunkfinder.errors import InputError
from chunkfinder.readers.container import InputVolume
from chunkfinder.readers.earlier import earlier_key, is_copy_of
from chunkfinder.readers.open import free_unpacked, open_cube, surveyed, unpacked
from chunkfinder.store.format import StoredVolume, is_store, open_store
from chunkfinder.store.keep import find_kept, keep
from chunkfinder.volumes.volume import Volume

_STAGE = "convert"


def convert(cube: Cube, engine: Engine, in_place: bool = False) -> Volume:
    """Return the cube's voxels from a store, made if need be, unless they are read in place."""
    cube = replace(cube, voxels=engine.on_disk(surveyed, cube.voxels) or cube.voxels)
    engine.on_disk(_adopt_earlier_store, cube, engine)
    # A store of this input outlasts a run on another region of it, or one in place.
    array = cube.voxels.array if isinstance(cube.voxels, InputVolume) else None
    for name in (_source_marker(cube), f"source-{array and array.earlier_key}"):
        engine.scratch.used.update(
            marker.parent for marker in engine.scratch.root.glob(f"*/{name}")
        )
    if (existing := _existing(cube, in_place)) is not None:
        return existing
    if in_place:
        return unpacked(cube, engine).voxels
    stored = _store(cube, engine)
    engine.on_disk((engine.scratch.folder(_STAGE, cube.voxels.key) / _source_marker(cube)).touch)
    return stored


def default_store(path: Path) -> Path:
    """Where `chunkfinder convert` puts a file's store, and where a run looks for it."""
    return path.with_name(Path(path.name.removesuffix(".gz")).stem + ".zarr")


def _holds(path: Path, cube: Cube) -> bool:
    """Whether there is a whole store at the path, made from the cube as it is now."""
    with contextlib.suppress(InputError):
        if is_store(path):
            stored = open_store(path)
            is_earlier = stored.key == earlier_key(cube) and is_copy_of(stored, cube)
            return is_earlier or stored.key == cube.voxels.key
    return False


def _adopt_earlier_store(cube: Cube, engine: Engine) -> None:
    """Give today's key to the first release's store of this input, if it is of this very cube."""
    old, new = (
        engine.scratch.root / f"{_STAGE}-{key}" for key in (earlier_key(cube), cube.voxels.key)
    )
    if old.is_dir() and not new.exists():
        if any(_holds(store, cube) for store in old.glob("*.zarr")):
            os.rename(old, new)
        else:
            engine.scratch.free(old)


def convert_cube(
    given: InputSettings,
    compute: ComputeSettings,
    path: Path | None,
    progress: Progress | None = None,
) -> Path:
    """Convert a cube to a store, which appears only once it is whole, and return its path."""
    take_mpi_role(compute)
    cube = open_cube(given.path, given)
    cube = replace(cube, voxels=surveyed(cube.voxels))
    assert cube.path is not None
    path = (path or default_store(cube.path)).absolute()
    if _holds(path, cube):
        return path
    if is_store(path):
        raise InputError(
            f"The store {path} exists, but is not a whole copy of {cube.name} as it is now. "
            "Delete it, or give another name for the new store."
        )
    if os.path.lexists(path):
        raise InputError(f"{path} exists. Give a name for the new store, such as cube.zarr.")
    scratch, voxels = path.with_name(f"{path.name}.partial"), math.prod(cube.shape)
    check_disk(
        record(partial(_store, cube), plan_budget(compute, None, voxels)), scratch, path.parent
    )
    with open_engine(compute, scratch, str(cube.path), [], progress, None, voxels) as engine:
        stored = _store(cube, engine)
        assert isinstance(stored, StoredVolume)
        os.rename(stored.array.path, path)
        flush(path.parent)
        for folder in engine.scratch.entries():
            engine.scratch.free(folder)
    with contextlib.suppress(OSError):
        scratch.rmdir()
    return path


def _source_marker(cube: Cube) -> str:
    voxels = cube.voxels
    return f"source-{voxels.array.key if isinstance(voxels, InputVolume) else voxels.key}"


def _store(cube: Cube, engine: Engine) -> Volume:
    if (kept := find_kept(cube.voxels.key, cube.shape, engine, _STAGE)) is not None:
        free_unpacked(cube, engine)
        return kept
    volume = copy.copy(unpacked(cube, engine).voxels)
    if isinstance(volume, InputVolume):
        volume.align = volume.long_reads
    kept = keep(volume, engine, _STAGE, voxels=CACHED_VOXELS, cube=cube.describe())
    free_unpacked(cube, engine)
    return kept


def _existing(cube: Cube, in_place: bool) -> Volume | None:
    if cube.path is None:
        return None
    if cube.path.is_dir() and is_store(cube.path):
        return cube.voxels
    beside = default_store(cube.path)
    return open_store(beside) if not in_place and _holds(beside, cube) else None
