"""Lists of the files that a run made. They are read a line at a time, as cubelets are many."""

from __future__ import annotations

import json
import os
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from chunkfinder.engine.checkpoint.records import replacing

_VERSION = 1
_SAMPLE = 1 << 15  # bytes read from each end of a file


class Entry(NamedTuple):
    """One file. Paths are relative to the output directory, so that it can be moved."""

    kind: str
    product: str  # the first path of the product that it belongs to
    path: str
    stamp: str
    staged: str = ""


def stamp(path: Path) -> str:
    """Tell a file from one that has taken its name, by its size and its ends. "" if it is gone."""
    if path.is_symlink() or not path.is_file():
        return ""
    with path.open("rb", buffering=0) as file:
        size = os.fstat(file.fileno()).st_size
        ends = file.read(_SAMPLE) + os.pread(file.fileno(), _SAMPLE, max(size - _SAMPLE, _SAMPLE))
    return f"{size}-{zlib.crc32(ends):08x}"


def write_manifest(path: Path, key: str, entries: Iterable[Entry]) -> None:
    with replacing(path) as temporary, temporary.open("w") as file:
        file.write(json.dumps([_VERSION, key]) + "\n")
        file.writelines(json.dumps(entry) + "\n" for entry in entries)


def manifest_key(path: Path) -> str | None:
    """The key of the run that wrote a manifest; None if there is none that can be read."""
    try:
        with path.open() as file:
            version, key = json.loads(file.readline())
    except (OSError, ValueError, TypeError):
        return None
    return str(key) if version == _VERSION else None


def read_manifest(path: Path) -> Iterator[Entry]:
    """The entries, up to any damage. A file that is not listed is treated as the user's."""
    if manifest_key(path) is None:
        return
    with path.open() as file:
        file.readline()
        try:
            for line in file:
                yield Entry(*json.loads(line))
        except (ValueError, TypeError):
            return


class Hashes:
    """A set that takes eight bytes for each member."""

    def __init__(self, members: Iterable[object]) -> None:
        self._sorted = np.sort(np.fromiter(map(hash, members), np.int64))

    def __contains__(self, member: object) -> bool:
        place = self._sorted.searchsorted(hash(member))
        return bool(place < len(self._sorted) and self._sorted[place] == hash(member))
