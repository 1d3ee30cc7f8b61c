"""A stage's task, saved once in scratch for every worker to read.

A task may carry large arrays: a table of sources, or a cube that the caller holds in memory.
Workers map those from the file, so none keeps a copy.
"""

from __future__ import annotations

import hashlib
import mmap
import pickle
import zlib
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

from chunkfinder.engine.checkpoint.flush import flush
from chunkfinder.errors import RunError

_ALIGNMENT = 64
_LARGE = 1 << 20  # bytes of an array that is mapped, and not copied


class TaskFile(NamedTuple):
    """A task in a file, from which the workers read it."""

    path: Path
    spans: tuple[tuple[int, int], ...]  # the bytes of the pickle, then those of each array
    digest: bytes  # of the pickle, which could run code if someone replaced it
    checksum: int  # of the arrays

    @staticmethod
    def pack(value: object, path: Path) -> TaskFile:
        import cloudpickle

        arrays: list[pickle.PickleBuffer] = []

        def is_small(array: pickle.PickleBuffer) -> bool:
            if len(array.raw()) >= _LARGE:
                arrays.append(array)
            return len(array.raw()) < _LARGE

        pickled = cloudpickle.dumps(value, protocol=5, buffer_callback=is_small)
        spans, checksum = [], 0
        for array in arrays:
            checksum = zlib.crc32(array.raw(), checksum)
        with path.open("wb") as file:
            for part in (pickled, *(array.raw() for array in arrays)):
                file.write(bytes(-file.tell() % _ALIGNMENT))
                spans.append((file.tell(), file.tell() + len(part)))
                file.write(part)
        flush(path)
        return TaskFile(path, tuple(spans), hashlib.sha256(pickled).digest(), checksum)

    def unpack(self) -> Any:
        with self.path.open("rb") as file:
            pickled = file.read(self.spans[0][1])
            if hashlib.sha256(pickled).digest() != self.digest or not _arrays_are_whole(self):
                raise RunError(f"{self.path} changed during the run. Run the same command again.")
            if len(self.spans) == 1:
                return pickle.loads(pickled)
            # Copy-on-write, as a read-only array would make numba compile each kernel again.
            content = memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY))
        return pickle.loads(pickled, buffers=[content[a:b] for a, b in self.spans[1:]])


@lru_cache(maxsize=4)
def _arrays_are_whole(task: TaskFile) -> bool:
    """Each process reads them through once, before its first task of the stage."""
    checksum = 0
    for start, stop in task.spans[1:]:
        with task.path.open("rb") as file:
            file.seek(start)
            for place in range(start, stop, _LARGE):
                checksum = zlib.crc32(file.read(min(_LARGE, stop - place)), checksum)
    return checksum == task.checksum
