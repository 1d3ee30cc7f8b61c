"""Checked, versioned records of arrays: the form of every checkpoint.

A record is a fixed header (magic, version, lengths, CRC-32), a JSON description of the value and
the bytes of its arrays. It holds no pickle, so reading one runs no code.
"""

from __future__ import annotations

import contextlib
import json
import math
import os
import struct
import typing
import uuid
import zlib
from collections.abc import Iterable, Iterator
from functools import cache
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from chunkfinder.engine.checkpoint.flush import flush, flush_open
from chunkfinder.errors import RunError

_MAGIC, _VERSION = b"CFRC", 1
_HEADER = struct.Struct("<4sIQQI")

PARTIAL = ".*.part"  # matches the names that `replacing` gives


class Damaged(RunError):
    """Something stored is missing, cut short or altered.

    Given the `path`, the engine deletes just what it must for a rerun to remake that file.
    """

    def __init__(self, message: str, path: Path | None = None) -> None:
        super().__init__(message)
        self.path = path


def write(file: BinaryIO, value: object) -> None:
    """Append a value made of arrays, numbers, text, None, tuples, lists and dicts."""
    buffers: list[memoryview] = []
    text = json.dumps(_describe(value, buffers)).encode()
    checksum = zlib.crc32(text)
    for buffer in buffers:
        checksum = zlib.crc32(buffer, checksum)
    file.write(_HEADER.pack(_MAGIC, _VERSION, len(text), sum(map(len, buffers)), checksum) + text)
    for buffer in buffers:
        file.write(buffer)


def read(file: BinaryIO, kind: Any = None) -> Any:
    """Read the next record. NamedTuples come back as such if `kind` names the value's type."""
    header = file.read(_HEADER.size)
    damaged = Damaged(
        f"{file.name} is damaged. Run the same command again to remake it.", Path(str(file.name))
    )
    if len(header) < _HEADER.size:
        raise damaged
    magic, version, text_size, data_size, checksum = _HEADER.unpack(header)
    remaining = os.fstat(file.fileno()).st_size - file.tell()
    if (magic, version) != (_MAGIC, _VERSION) or text_size + data_size > remaining:
        raise damaged
    text = file.read(text_size)
    running = zlib.crc32(text)
    arrays: list[np.ndarray] = []
    try:
        value = _rebuild(json.loads(text), kind, arrays, data_size)
    except Exception:  # the checksum comes later, and altered text can fail in any way
        raise damaged from None
    for array in arrays:
        file.readinto(_bytes_of(array))  # type: ignore[attr-defined]
        running = zlib.crc32(_bytes_of(array), running)
    if running != checksum:
        raise damaged
    return value


def save(path: Path, value: object, flushed: bool = True) -> None:
    """Save a record. One that may be lost need not be `flushed`, as its checksum shows damage."""
    with replacing(path, flushed) as temporary, temporary.open("wb") as file:
        write(file, value)


def load(path: Path, kind: Any = None) -> Any:
    """Return a file's record, or raise Damaged. `kind` is its type, if it holds NamedTuples."""
    try:
        with path.open("rb") as file:
            return read(file, kind)
    except FileNotFoundError:
        message = f"{path} is missing. Run the same command again to remake it."
        raise Damaged(message, path) from None


def has_size(path: Path, size: int) -> bool:
    """A quick test that a file written earlier is still there and has not been cut short."""
    try:
        return path.stat().st_size == size
    except OSError:
        return False


def checksum_of_files(paths: Iterable[Path], flushing: bool = False) -> int:
    """Return the CRC-32 of these files, end to end. A task that wrote them flushes them too."""
    checksum = 0
    for path in paths:
        with path.open("rb", buffering=0) as file:
            while piece := file.read(1 << 20):
                checksum = zlib.crc32(piece, checksum)
            if flushing:
                flush_open(file.fileno())
    return checksum


@contextlib.contextmanager
def replacing(path: Path, flushed: bool = True) -> Iterator[Path]:
    """Give a temporary name to write to, and rename it to `path` only once it is on the disk."""
    temporary = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.part")
    try:
        yield temporary
        if flushed:
            flush(temporary)
        os.replace(temporary, path)
    except BaseException:
        temporary.unlink(missing_ok=True)
        raise
    if flushed:
        flush(path.parent)


def _bytes_of(array: np.ndarray) -> memoryview:
    return array.reshape(-1).view(np.uint8).data


def _describe(value: Any, buffers: list[memoryview]) -> object:
    if isinstance(value, np.ndarray):
        buffers.append(_bytes_of(np.ascontiguousarray(value)))
        return {"array": value.dtype.str, "shape": value.shape}
    if isinstance(value, tuple):
        return {"tuple": [_describe(item, buffers) for item in value]}
    if isinstance(value, list):
        return [_describe(item, buffers) for item in value]
    if isinstance(value, dict):
        return {"dict": {key: _describe(item, buffers) for key, item in value.items()}}
    return value.item() if isinstance(value, np.generic) else value


def _rebuild(node: Any, kind: Any, arrays: list[np.ndarray], most: int) -> Any:
    """The described value, with its arrays allocated and listed, ready to be filled."""
    options = typing.get_args(kind)
    if isinstance(node, list):
        return [_rebuild(item, options[0] if options else None, arrays, most) for item in node]
    if not isinstance(node, dict):
        return node
    if "array" in node:
        dtype = np.dtype(node["array"])
        if dtype.hasobject or math.prod(node["shape"]) * dtype.itemsize > most:
            raise ValueError("not an array that fits the record")
        arrays.append(np.empty(node["shape"], dtype))
        return arrays[-1]
    if "dict" in node:
        return {key: _rebuild(item, None, arrays, most) for key, item in node["dict"].items()}
    if type(None) in options:
        kind = options[0]
    if not hasattr(kind, "_fields"):
        return tuple(_rebuild(item, None, arrays, most) for item in node["tuple"])
    fields = zip(node["tuple"], _field_kinds(kind), strict=True)
    return kind(*(_rebuild(item, field, arrays, most) for item, field in fields))


@cache
def _field_kinds(kind: type) -> list[Any]:
    return list(typing.get_type_hints(kind).values())
