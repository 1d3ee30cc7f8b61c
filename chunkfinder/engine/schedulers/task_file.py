"""A stage's task, saved once in scratch for every worker to read.

A task may carry large arrays: a table of sources, or a cube that the caller holds in memory.
Workers map those from the file, so each reads only the part it uses and none keeps a copy.
"""

from __future__ import annotations

import hashlib
import mmap
import pickle
from pathlib import Path
from typing import Any, NamedTuple

from chunkfinder.errors import RunError

_ALIGNMENT = 64


class TaskFile(NamedTuple):
    path: Path
    spans: list[tuple[int, int]]  # the bytes of the pickle, then those of each array
    digest: bytes  # of the pickle, which could run code if someone replaced it

    @staticmethod
    def pack(value: object, path: Path) -> TaskFile:
        import cloudpickle

        arrays: list[pickle.PickleBuffer] = []
        pickled = cloudpickle.dumps(value, protocol=5, buffer_callback=arrays.append)
        spans = []
        with path.open("wb") as file:
            for part in (pickled, *(array.raw() for array in arrays)):
                file.write(bytes(-file.tell() % _ALIGNMENT))
                spans.append((file.tell(), file.tell() + len(part)))
                file.write(part)
        return TaskFile(path, spans, hashlib.sha256(pickled).digest())

    def unpack(self) -> Any:
        with self.path.open("rb") as file:
            # Copy-on-write, as a read-only array would make numba compile each kernel again.
            content = memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY))
        mapped, *arrays = (content[start:stop] for start, stop in self.spans)
        pickled = bytes(mapped)
        if len(content) < self.spans[-1][1] or hashlib.sha256(pickled).digest() != self.digest:
            raise RunError(f"{self.path} changed during the run. Run the same command again.")
        return pickle.loads(pickled, buffers=arrays)
