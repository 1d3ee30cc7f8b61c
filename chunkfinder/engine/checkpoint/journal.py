"""The results of a stage's finished tasks, appended to one file as they arrive."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from chunkfinder.engine.checkpoint import records


class Journal:
    """Pairs of records: a task's index, then its result."""

    def __init__(self, path: Path, kind: Any = None) -> None:
        self.path, self._kind = path, kind

    def replay(self) -> Iterator[tuple[int, Any]]:
        """Yield the whole entries, and cut off whatever follows them."""
        if not self.path.exists():
            return
        with self.path.open("r+b") as file:
            while True:
                start = file.tell()
                try:
                    entry = records.read(file), records.read(file, self._kind)
                except records.Damaged:
                    file.truncate(start)
                    return
                yield entry

    def add(self, index: int, result: object) -> None:
        with self.path.open("ab") as file:
            records.write(file, index)
            records.write(file, result)
