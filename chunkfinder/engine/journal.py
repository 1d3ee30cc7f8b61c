"""The results of a stage's finished tasks, appended to one file as they arrive."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from chunkfinder.engine import records


class Journal:
    """Pairs of records: a task's index, then its result."""

    def __init__(self, path: Path) -> None:
        self._path = path

    def replay(self, kind: Any) -> Iterator[tuple[int, Any]]:
        """Yield the whole entries, and cut off whatever follows them."""
        if not self._path.exists():
            return
        with self._path.open("r+b") as file:
            while True:
                start = file.tell()
                try:
                    entry = records.read(file), records.read(file, kind)
                except records.Damaged:
                    file.truncate(start)
                    return
                yield entry

    def add(self, index: int, result: object) -> None:
        with self._path.open("ab") as file:
            records.write(file, index)
            records.write(file, result)
