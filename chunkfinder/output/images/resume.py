"""Images that a later run can go on filling."""

from __future__ import annotations

import dataclasses
import math
import uuid
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from astropy.io import fits
from numpy.typing import DTypeLike

from chunkfinder.cube.header import Cards
from chunkfinder.engine.blocks import Box
from chunkfinder.engine.checkpoint.records import has_size, replacing
from chunkfinder.engine.engine import Engine
from chunkfinder.engine.plan.budget import Stage
from chunkfinder.store.fits_writer import ImageFile
from chunkfinder.store.keep import keep, release
from chunkfinder.store.pages import one_volume, paged_stage, still_written, write_pages
from chunkfinder.volumes.volume import Volume

Result = TypeVar("Result")

_ONE_TASK = 1 << 20  # voxels


def resume_image(
    path: Path, header: fits.Header | Cards, dtype: DTypeLike, engine: Engine
) -> ImageFile:
    """Make an empty image, unless an earlier attempt left this one."""
    image = ImageFile.of(path, header, dtype)
    if not has_size(path, image.size):
        engine.on_disk(_start_afresh, image)
    else:
        engine.on_disk(image.create)  # which mends the header, and leaves the voxels
    return image


def _start_afresh(image: ImageFile) -> None:
    _token_file(image.path).unlink(missing_ok=True)
    with replacing(image.path) as temporary:
        dataclasses.replace(image, path=temporary).create()


def copy_to_image(volume: Volume, image: ImageFile, engine: Engine, name: str) -> None:
    """Write a Volume to an image that `resume_image` gave."""
    stored = None
    if volume.whole[image.order[0]] and math.prod(volume.shape) > _ONE_TASK:
        # Whole spectra lie all over the file, so they go through a store.
        volume = stored = keep(volume, engine, f"{name}: store")
    stage = paged_stage(name, [image], volume, engine.budget, output_bytes=image.size, files=1)
    fill_pages(engine, stage, [image], partial(one_volume, volume))
    if stored is not None:
        release(stored, engine)


def fill_pages(
    engine: Engine, stage: Stage, images: Sequence[ImageFile], read: Callable[[Box], Sequence[Any]]
) -> None:
    """Write images in the blocks of a `paged_stage`. `read` gives a box of each."""
    task, paths = partial(write_pages, images, read), [image.path for image in images]
    fill(engine, stage, task, paths, valid=partial(still_written, images))


def fill(
    engine: Engine,
    stage: Stage,
    task: Callable[[Any], Result],
    paths: Iterable[Path],
    items: Sequence[Any] | None = None,
    valid: Callable[[Any, Result], bool] | None = None,
) -> list[Result]:
    """Run tasks that write to `paths`, leaving out those that have already written to them.

    Each task must flush what it writes, and no two may write the same page of a file.
    The checkpoints are tied to a random token beside each path, so they die with the file.
    """
    folder = engine.folder(stage.name, [engine.on_disk(_token, path) for path in paths])
    return engine.map(stage, task, items=items, valid=valid, folder=folder)


def _token_file(path: Path) -> Path:
    return path.with_name(f".{path.name}.token.part")


def _token(path: Path) -> str:
    file = _token_file(path)
    if not (file.exists() and file.read_bytes()):
        with replacing(file) as temporary:
            temporary.write_text(uuid.uuid4().hex)
    return file.read_bytes().hex()
