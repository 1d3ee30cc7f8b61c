"""Getting files out of a node's memory and on to the disk, where a crash cannot undo them."""

from __future__ import annotations

import ctypes
import errno
import os
from pathlib import Path

_sync_file_range = getattr(ctypes.CDLL(None), "sync_file_range", None)  # Linux only
_SYNC_FILE_RANGE_WRITE = 2


def flush(path: Path) -> None:
    """Wait until a file's bytes, or a directory's names, are on the disk."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        flush_open(descriptor)
    finally:
        os.close(descriptor)


def flush_open(descriptor: int) -> None:
    """Wait until an open file or directory is on the disk."""
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # some systems cannot, for directories
            raise


def begin_flush(descriptor: int) -> None:
    """Set the disk writing while the task computes, so that `flush` has little to wait for."""
    if _sync_file_range is not None:
        whole_file = ctypes.c_int64(0), ctypes.c_int64(0)
        _sync_file_range(descriptor, *whole_file, _SYNC_FILE_RANGE_WRITE)
