"""How fast the input is read, and how fast scratch is written and read back."""

from __future__ import annotations

import gzip
import itertools
import math
import os
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from chunkfinder.engine.checkpoint.flush import begin_flush, flush_open
from chunkfinder.engine.plan.budget import MIB
from chunkfinder.readers.container import spread_out

_PARTS, _PART_BYTES = 4, 32 * MIB
_SECONDS = 0.4  # after which a probe starts no more of a part
_FILES_LOOKED_AT = 64
_SHORT_ROW_BYTES, _MOST_ROWS = 256, 2048


class DiskRates(NamedTuple):
    """Bytes a second, for all of a node's workers together."""

    input: float  # not from the page cache, unless all of it fits there and it is there now
    write: float  # to scratch, flushed
    read_back: float  # from scratch, not from the page cache
    rows: float = math.inf  # not bytes: short rows of a file's image, from the disk


def measure_disks(
    path: Path, folder: Path, threads: int, cached: bool, row_bytes: int = 0
) -> DiskRates:
    """Time reads of the input at `path`, which may stay `cached`, and of files made in `folder`.

    Short rows are timed only if the length of the file's own is given.
    """
    places, rows = _places(path), math.inf
    if row_bytes and not cached:
        for place in places:
            _forget(*place)
        rows = _rate([partial(_read_rows, *place, row_bytes) for place in places], threads)
    files = [folder / f"probe-{number}" for number in range(_PARTS)]
    write = _rate([partial(_write, file) for file in files], threads)
    read_back = _rate([partial(_read, file, 0, False) for file in files], threads)
    for file in files:
        file.unlink(missing_ok=True)
    reads = [partial(_read, file, offset, cached) for file, offset in places]
    return DiskRates(_rate(reads, threads), write, read_back, rows)


def unpacking_rate(path: Path) -> float:
    """Return the bytes that a second of one core unpacks from a gzip file."""
    began, size = time.thread_time(), 0
    with gzip.open(path) as stream:
        while time.thread_time() - began < _SECONDS / 2 and (piece := stream.read(MIB)):
            size += len(piece)
    return size / max(time.thread_time() - began, 1e-9)


def _rate(parts: Sequence[Callable[[float], int]], threads: int) -> float:
    began = time.monotonic()
    with ThreadPoolExecutor(min(threads, _PARTS)) as pool:
        size = sum(pool.map(lambda part: part(began + _SECONDS), parts))
    return size / (time.monotonic() - began) if size else math.inf


def _places(path: Path) -> list[tuple[Path, int]]:
    """Files and offsets all through a cube; for a directory, in the largest of its first files."""
    files = [path]
    if path.is_dir():
        found = (Path(folder, name) for folder, _, names in os.walk(path) for name in names)
        files = sorted(itertools.islice(found, _FILES_LOOKED_AT), key=os.path.getsize)[-_PARTS:]
    return [
        (file, part * _PART_BYTES)
        for file in files
        for part in spread_out(max(file.stat().st_size // _PART_BYTES, 1), _PARTS // len(files))
    ]


def _write(path: Path, deadline: float) -> int:
    piece = np.random.default_rng(0).bytes(MIB)  # which no file system can compress
    with path.open("wb", buffering=0) as file:
        while file.tell() < _PART_BYTES and (time.monotonic() < deadline or not file.tell()):
            file.write(piece)
            if not file.tell() % (8 * MIB):
                begin_flush(file.fileno())
        flush_open(file.fileno())
        return file.tell()


def _read(path: Path, offset: int, cached: bool, deadline: float) -> int:
    buffer = bytearray(MIB)
    if not cached:
        _forget(path, offset)
    with path.open("rb", buffering=0) as file:
        file.seek(offset)
        size = file.readinto(buffer)
        while (
            size < _PART_BYTES and time.monotonic() < deadline and (more := file.readinto(buffer))
        ):
            size += more
    return size


def _read_rows(path: Path, offset: int, row_bytes: int, deadline: float) -> int:
    """Read a little of each row, as for a source's box, and return how many there was time for."""
    with path.open("rb", buffering=0) as file:
        places = range(offset + row_bytes // 2, offset + _PART_BYTES, row_bytes)[:_MOST_ROWS]
        for count, place in enumerate(places, 1):
            os.pread(file.fileno(), _SHORT_ROW_BYTES, place)
            if time.monotonic() > deadline:
                return count
    return len(places)


def _forget(path: Path, offset: int) -> None:
    """Drop one part of a file from the page cache, where the system allows that."""
    if hasattr(os, "posix_fadvise"):
        with path.open("rb", buffering=0) as file:
            os.posix_fadvise(file.fileno(), offset, _PART_BYTES, os.POSIX_FADV_DONTNEED)
