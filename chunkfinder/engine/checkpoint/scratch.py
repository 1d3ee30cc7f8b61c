"""The scratch directory: one folder for each piece of work, named by what it depends on.

It may be shared with the user's own files, so only folders that hold our mark are ever deleted.
"""

from __future__ import annotations

import contextlib
import re
import shutil
from pathlib import Path

from chunkfinder.engine.checkpoint import records
from chunkfinder.engine.checkpoint.flush import flush
from chunkfinder.engine.checkpoint.keys import fingerprint
from chunkfinder.errors import InputError

RESULT = "result"  # what `Engine.remember` saves in a folder
_FORMAT = 1
_MARK = ".chunkfinder"
_DOOMED = ".chunkfinder-deleted"


class Scratch:
    """The scratch directory, with a folder for each piece of work."""

    def __init__(self, root: Path, subject: str = "") -> None:
        """`subject` names the input, so that runs on several cubes can share one directory."""
        self.root = root
        self.used: set[Path] = set()
        self._subject = fingerprint(subject)

    def folder(self, name: str, key: str) -> Path:
        """The folder for this work, made if need be. It outlasts the run that asked for it."""
        path = self._path(name, key)
        subject, version = _mark_of(path)
        if version.isdecimal() and int(version) > _FORMAT:
            raise InputError(
                f"{path} is the work of a later release. Upgrade chunkfinder, or set "
                "compute.scratch to another directory."
            )
        if (subject, version) != (self._subject, str(_FORMAT)):
            path.mkdir(parents=True, exist_ok=True)
            (path / _MARK).write_text(f"{self._subject} {_FORMAT}")
            flush(path / _MARK)
            flush(self.root)
        self.used.add(path)
        return path

    def free(self, folder: Path) -> None:
        """Delete a folder that `folder` gave."""
        self.used.discard(folder)
        # Renamed first, so that a kill cannot leave a checkpoint without the files it describes.
        doomed = folder.with_name(folder.name + _DOOMED)
        shutil.rmtree(doomed, ignore_errors=True)
        with contextlib.suppress(OSError):
            folder = folder.rename(doomed)
        shutil.rmtree(folder, ignore_errors=True)

    def entries(self) -> list[Path]:
        """The folders that any run has made here."""
        marks = self.root.glob(f"*/{_MARK}")
        return [mark.parent for mark in marks if mark.is_file() and not mark.parent.is_symlink()]

    def prune(self) -> None:
        """Delete the work on this subject that this run had no use for."""
        for folder in self.entries():
            if folder not in self.used and _mark_of(folder)[0] == self._subject:
                self.free(folder)

    def sweep(self) -> None:
        """Delete what killed processes left half written or half deleted."""
        for folder in self.root.glob(f"*{_DOOMED}"):
            shutil.rmtree(folder, ignore_errors=True)
        for folder in self.entries():
            for path in folder.rglob(records.PARTIAL):
                with contextlib.suppress(OSError):
                    path.unlink()

    def discard(self, damage: records.Damaged) -> None:
        """Delete as little as will make the next run redo the damaged work."""
        for folder in list(self.used):
            if damage.path is not None and not damage.path.is_relative_to(folder):
                continue
            if (folder / RESULT).exists():  # it would stand in for the stage that wrote the file
                self.free(folder)
            elif damage.path is not None:
                damage.path.unlink(missing_ok=True)

    def _path(self, name: str, key: str) -> Path:
        return self.root / f"{re.sub('[^a-z0-9]+', '-', name.lower())}-{key}"


def _mark_of(folder: Path) -> tuple[str, str]:
    """The subject of the work in a folder, and the version of its format."""
    try:
        subject, version = (folder / _MARK).read_text().split()
    except (OSError, ValueError):
        return "", ""
    return subject, version
