"""One run at a time in a directory. The lock of a run that died blocks nobody."""

from __future__ import annotations

import contextlib
import errno
import fcntl
import os
import socket
import threading
import time
import uuid
from collections.abc import Iterable, Iterator
from pathlib import Path

from chunkfinder.errors import InputError

LOCK_NAME = ".chunkfinder.lock"

# Some cluster file systems have no locks, or only within a node. There a run shows that it lives
# by touching its lock file this often, in seconds.
_HEARTBEAT = 2.0
# A file untouched for this long is a dead run's, whatever the difference between nodes' clocks.
_LONG_DEAD = 600.0


@contextlib.contextmanager
def locked(directories: Iterable[Path]) -> Iterator[str]:
    """Make and lock these directories, and yield the text that names this run in each lock.

    A directory made here is removed again if the run leaves it empty.
    """
    owner = f"{socket.gethostname()} {os.getpid()} {uuid.uuid4().hex}"
    with contextlib.ExitStack() as stack:
        for directory in sorted({directory.resolve() for directory in directories}):
            file = stack.enter_context(_lock(directory, owner))
            ended = threading.Event()
            heart = threading.Thread(target=_beat, args=(file, ended), daemon=True)
            heart.start()  # now, since the next directory may keep us waiting
            stack.callback(heart.join)
            stack.callback(ended.set)
        yield owner


def lock_owner(directory: Path) -> str:
    """The text that names the run which last locked a directory; empty if there is none."""
    try:
        return (directory / LOCK_NAME).read_text(errors="replace")
    except OSError:
        return ""


@contextlib.contextmanager
def _lock(directory: Path, owner: str) -> Iterator[int]:
    made = [path for path in (directory, *directory.parents) if not os.path.lexists(path)]
    file, is_new = _acquire(directory)
    try:
        os.ftruncate(file, os.write(file, owner.encode()))  # never empty, which would look free
        os.fsync(file)  # workers on other nodes read it
        if not is_new:  # others may be taking over from the same dead run: the last to write wins
            time.sleep(_HEARTBEAT / 2)
        if lock_owner(directory) != owner:
            raise _refusal(directory)
        yield file
    finally:
        with contextlib.suppress(OSError):
            if lock_owner(directory) in (owner, ""):
                (directory / LOCK_NAME).unlink()
        os.close(file)
        with contextlib.suppress(OSError):
            for path in made:
                path.rmdir()


def _acquire(directory: Path) -> tuple[int, bool]:
    path = directory / LOCK_NAME
    while True:
        file, is_new = _open(path)
        try:
            if not is_new and not lock_owner(directory):
                time.sleep(_HEARTBEAT / 2)  # let the run that made the file write its name
            if _in_use(file, path):
                raise _refusal(directory)
            # The last owner may have removed the file between our opening and locking it.
            with contextlib.suppress(FileNotFoundError):
                if os.path.samestat(os.fstat(file), path.stat()):
                    return os.dup(file), is_new
        finally:
            os.close(file)


def _refusal(directory: Path) -> InputError:
    host, process, *_ = [*lock_owner(directory).split(), "", ""]
    who = f" (process {process} on {host})" if process else ""
    return InputError(
        f"Another chunkfinder run{who} is using {directory}. Wait for it to end, or "
        "give this run its own output.directory and compute.scratch."
    )


def _open(path: Path) -> tuple[int, bool]:
    """The lock file, and whether this call made it, as only one of any number can."""
    flags = os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with contextlib.suppress(FileExistsError):
            return os.open(path, flags | os.O_EXCL, 0o666), True
        return os.open(path, flags, 0o666), False
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            raise
        reason = "it is not a directory" if error.errno == errno.EEXIST else error.strerror
        raise InputError(
            f"Cannot write in {path.parent}: {reason}. "
            "Choose another output.directory or compute.scratch."
        ) from None


def _in_use(file: int, path: Path) -> bool:
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return True
    except OSError:
        has_locks = False
    else:
        has_locks = True
    host = lock_owner(path.parent).partition(" ")[0]
    if not host or (has_locks and host == socket.gethostname()):
        return False
    touched = _touched(path)
    if time.time() - touched > _LONG_DEAD:
        return False
    time.sleep(3 * _HEARTBEAT)
    return _touched(path) > touched


def _touched(path: Path) -> float:
    try:
        with path.open("rb") as file:  # opening makes NFS ask the server
            return os.fstat(file.fileno()).st_mtime
    except FileNotFoundError:
        return 0.0


def _beat(file: int, ended: threading.Event) -> None:
    while not ended.wait(_HEARTBEAT):
        with contextlib.suppress(OSError):
            os.utime(file)
