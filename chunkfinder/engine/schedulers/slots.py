"""Holding the processes of a node to so many tasks at once, which dask cannot do for us."""

from __future__ import annotations

import contextlib
import fcntl
import hashlib
import os
import random
import tempfile
import time
from collections.abc import Iterator

_WAIT_SECONDS = 0.01


@contextlib.contextmanager
def slot(name: str, count: int) -> Iterator[None]:
    """Wait for one of `count` places that all on this node with the same `name` share.

    A place is a locked file in the node's own memory, so it is free again if its holder is killed.
    """
    folder = "/dev/shm" if os.access("/dev/shm", os.W_OK) else tempfile.gettempdir()
    stem = f"{folder}/chunkfinder-{hashlib.sha256(name.encode()).hexdigest()[:20]}"
    first = random.randrange(count)
    while True:
        for number in range(first, first + count):
            path = f"{stem}-{number % count}"
            with open(path, "ab", buffering=0) as file:
                if _take(file.fileno(), path):
                    try:
                        yield
                    finally:
                        with contextlib.suppress(FileNotFoundError):
                            os.unlink(path)
                    return
        time.sleep(_WAIT_SECONDS * (1 + count // 8))


def _take(file: int, path: str) -> bool:
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        return os.path.samestat(os.fstat(file), os.stat(path))  # its last holder deletes it
    except (BlockingIOError, FileNotFoundError):
        return False
