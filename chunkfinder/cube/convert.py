"""Converting the input to a store, or finding that it has been."""

from __future__ import annotations

import contextlib
import os
from pathlib import Path

from chunkfinder.cube.cube import Cube
from chunkfinder.cube.open import plan_unpacked, unpacked
from chunkfinder.cube.store import find_kept, keep, plan_keep
from chunkfinder.cube.store_format import StoredVolume, is_store, open_store
from chunkfinder.cube.volume import Volume
from chunkfinder.engine.budget import Budget, Stage
from chunkfinder.engine.engine import Engine
from chunkfinder.errors import InputError

_STAGE = "convert"
# A block of this size is still in the cache when it is counted and written.
_BLOCK_VOXELS = 1 << 21


def convert(cube: Cube, engine: Engine, in_place: bool = False) -> Volume:
    """The cube's voxels, from a store unless they are to be read in place."""
    if (existing := _existing(cube, in_place)) is not None:
        return existing
    if in_place:
        return unpacked(cube, engine).voxels
    return find_kept(cube.voxels.key, cube.shape, engine, _STAGE) or keep(
        unpacked(cube, engine).voxels, engine, _STAGE, voxels=_BLOCK_VOXELS, cube=cube.describe()
    )


def plan_convert(cube: Cube, budget: Budget, in_place: bool = False) -> tuple[list[Stage], Volume]:
    if (existing := _existing(cube, in_place)) is not None:
        return [], existing
    if in_place:
        return plan_unpacked(cube, budget), cube.voxels
    stages, stored = plan_keep(cube.voxels, budget, _STAGE, voxels=_BLOCK_VOXELS)
    return plan_unpacked(cube, budget) + stages, stored


def default_store(path: Path) -> Path:
    """Where `chunkfinder convert` puts a file's store, and where a run looks for it."""
    return path.with_name(Path(path.name.removesuffix(".gz")).stem + ".zarr")


def holds(path: Path, cube: Cube) -> bool:
    """Whether there is a whole store at the path, made from the cube as it is now."""
    with contextlib.suppress(InputError):
        return is_store(path) and open_store(path).key == cube.voxels.key
    return False


def write_store(cube: Cube, path: Path, engine: Engine) -> None:
    """Build a store in scratch, which must share its file system, and then move it to the path."""
    source = unpacked(cube, engine).voxels
    kept = keep(source, engine, _STAGE, voxels=_BLOCK_VOXELS, cube=cube.describe())
    assert isinstance(kept, StoredVolume)
    os.rename(kept.array.path, path)


def _existing(cube: Cube, in_place: bool) -> Volume | None:
    if cube.path is None:
        return None
    if cube.path.is_dir() and is_store(cube.path):
        return cube.voxels
    beside = default_store(cube.path)
    return open_store(beside) if not in_place and holds(beside, cube) else None
