"""The scratch directory: one folder for each piece of work, named by what it depends on."""

from __future__ import annotations

import re
import shutil
from pathlib import Path


class Scratch:
    def __init__(self, root: Path) -> None:
        self.root = root
        self.used: set[Path] = set()

    def folder(self, name: str, key: str) -> Path:
        """The folder for this work, made if need be. It outlasts the run that asked for it."""
        path = self.root / f"{re.sub('[^a-z0-9]+', '-', name.lower())}-{key}"
        path.mkdir(parents=True, exist_ok=True)
        self.used.add(path)
        return path

    def free(self, folder: Path) -> None:
        """Delete a folder that `folder` gave."""
        self.used.discard(folder)
        shutil.rmtree(folder, ignore_errors=True)
