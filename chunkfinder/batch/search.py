"""Searches cubes one after another. One that is finished is passed over, as is one that fails."""

from __future__ import annotations

import json
import os
import traceback
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from chunkfinder import pipeline
from chunkfinder._version import __version__
from chunkfinder.batch.jobs import Job
from chunkfinder.config.sections.section import Section
from chunkfinder.config.settings import Settings
from chunkfinder.engine.checkpoint.keys import key_of
from chunkfinder.engine.progress import Progress
from chunkfinder.errors import InputError, RunError, collecting_warnings
from chunkfinder.output.manifest import Entry, manifest_key, read_manifest, stamp, write_manifest
from chunkfinder.output.publish import HIDDEN
from chunkfinder.readers.open import open_cube

_FINISHED = Path(HIDDEN, "cube.finished")  # a manifest of the results, under the search's key


class Outcome(NamedTuple):
    """What came of one job."""

    job: Job
    sources: int = 0
    warnings: int = 0
    reused: bool = False  # its results were there already
    status: int = 0  # with which a run on this cube alone would have exited
    error: str = ""


def search_cube(job: Job, notes: list[str], progress: Progress) -> Outcome:
    """Do one job, unless its results are there. `notes` are the warnings about its settings."""
    directory = job.settings.output.directory
    try:
        with collecting_warnings() as warnings:
            warnings += notes
            reused = _search(job.settings, progress)
        record = json.loads((directory / "run.json").read_text())
        return Outcome(job, record["sources"], len(record["warnings"]), reused)
    except Exception as error:  # whatever is wrong with this cube, the rest may be sound
        status = 2 if isinstance(error, InputError) else 1
        foreseen = isinstance(error, InputError | RunError | OSError)
        return Outcome(job, status=status, error=str(error) if foreseen else traceback.format_exc())


def _search(settings: Settings, progress: Progress) -> bool:
    cube, directory = open_cube(settings.input.path, settings.input), settings.output.directory
    if cube.path is not None and directory.resolve().is_relative_to(cube.path.resolve()):
        raise InputError(
            f"The results would go inside {cube.path}. Choose another output.directory."
        )
    given = settings.model_dump(mode="json", exclude={"compute": True, "output": {"overwrite"}})
    key = key_of(_search, __version__, cube, given, list(_identities(settings)))
    if _is_finished(directory, key):
        return True
    files = [os.path.relpath(p, directory) for p in pipeline.run(settings, progress, cube).files]
    entries = (Entry("result", name, name, stamp(directory / name)) for name in files)
    write_manifest(directory / _FINISHED, key, entries)
    return False


def _is_finished(directory: Path, key: str) -> bool:
    files = [(directory / e.path, e.stamp) for e in read_manifest(directory / _FINISHED)]
    unchanged = all(path.exists() and stamp(path) == then for path, then in files)
    return bool(files) and unchanged and manifest_key(directory / _FINISHED) == key


def _identities(section: Section) -> Iterator[object]:
    """The size and time of every other file that the settings name, such as the weights."""
    for name, value in section:
        if isinstance(value, Section) and name != "compute":
            yield from _identities(value)
        elif isinstance(value, Path) and name not in ("path", "directory"):
            # The name may end with an extension in brackets, or be that of a folder.
            path = value if value.exists() else value.with_name(value.name.rsplit("[", 1)[0])
            files = (file.stat() for file in (path, *path.rglob("*")) if file.is_file())
            yield sum(status.st_size + status.st_mtime_ns for status in files)
