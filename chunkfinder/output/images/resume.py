"""Images that a later run can go on filling."""

from __future__ import annotations

import dataclasses
import uuid
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, TypeVar

from astropy.io import fits
from numpy.typing import DTypeLike

from chunkfinder.cube.fits_writer import ImageFile, create_image
from chunkfinder.engine.budget import Stage
from chunkfinder.engine.engine import Engine
from chunkfinder.engine.records import fingerprint, has_size

Result = TypeVar("Result")


def resume_image(path: Path, header: fits.Header, dtype: DTypeLike) -> ImageFile:
    """Make an empty image, unless an earlier attempt left this one."""
    empty = path.with_name(f".{path.name}.empty.part")
    image = create_image(empty, header, dtype)
    if has_size(path, empty.stat().st_size):
        empty.unlink()
    else:
        _token_file(path).unlink(missing_ok=True)
        empty.replace(path)
    return dataclasses.replace(image, path=path)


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
    key = fingerprint([_token(path) for path in paths])
    return engine.map(stage, task, items=items, key=key, valid=valid)


def _token_file(path: Path) -> Path:
    return path.with_name(f".{path.name}.token.part")


def _token(path: Path) -> str:
    file = _token_file(path)
    if not (file.exists() and file.read_text()):
        file.write_text(uuid.uuid4().hex)
    return file.read_text()
