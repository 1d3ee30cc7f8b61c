"""The results of a stage's finished tasks, appended to one file as they arrive."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from chunkfinder.engine.checkpoint import records
from chunkfinder.engine.checkpoint.flush import flush, flush_open

# Results that arrive within this time of each other share one wait for the disk.
_FLUSH_SECONDS = 1.0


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

    @contextlib.contextmanager
    def appending(self) -> Iterator[Callable[[int, object], None]]:
        """Give a function that adds an entry. Once it returns, killing this process loses none."""
        flushed = time.monotonic()

        def add(index: int, result: object) -> None:
            nonlocal flushed
            records.write(file, index)
            records.write(file, result)
            file.flush()
            if time.monotonic() > flushed + _FLUSH_SECONDS:
                flush_open(file.fileno())
                flushed = time.monotonic()

        with self.path.open("ab") as file:
            flush(self.path.parent)
            yield add
            flush_open(file.fileno())
