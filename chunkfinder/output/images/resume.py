"""Images that a later run can go on filling."""

from __future__ import annotations

import dataclasses
import uuid
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, TypeVar

from astropy.io import fits
from numpy.typing import DTypeLike

from chunkfinder.engine.checkpoint.records import has_size, replacing
from chunkfinder.engine.engine import Engine
from chunkfinder.engine.plan.budget import Stage
from chunkfinder.store.fits_writer import ImageFile

Result = TypeVar("Result")


def resume_image(path: Path, header: fits.Header, dtype: DTypeLike, engine: Engine) -> ImageFile:
    """Make an empty image, unless an earlier attempt left this one."""
    image = ImageFile.of(path, header, dtype)
    if not has_size(path, image.size):
        engine.on_disk(_start_afresh, image)
    return image


def _start_afresh(image: ImageFile) -> None:
    _token_file(image.path).unlink(missing_ok=True)
    with replacing(image.path) as temporary:
        dataclasses.replace(image, path=temporary).create()


def fill(
    engine: Engine,
    stage: Stage,
    task: Callable[[Any], Result],
    paths: Iterable[Path],
    items: Sequence[Any] | None = None,
    valid: Callable[[Any, Result], bool] | None = None,
) -> list[Result]:
    """Run tasks that write to `paths`, leaving out those that have already written to them.

    The checkpoints are tied to a random token beside each path, so they die with the file.
    """
    folder = engine.folder(stage.name, [engine.on_disk(_token, path) for path in paths])
    return engine.map(stage, task, items=items, valid=valid, folder=folder)


def _token_file(path: Path) -> Path:
    return path.with_name(f".{path.name}.token.part")


def _token(path: Path) -> str:
    file = _token_file(path)
    if not (file.exists() and file.read_text()):
        file.write_text(uuid.uuid4().hex)
    return file.read_text()
