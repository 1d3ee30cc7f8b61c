"""The time and peak memory of a whole process, and the time of a bare read or write."""

from __future__ import annotations

import contextlib
import os
import resource
import subprocess
import threading
import time
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import psutil

_TIME_LIMIT = 1800
_PIECE = 1 << 20


class Cost(NamedTuple):
    seconds: float
    peak: int
    output: str
    stolen: float  # the share of the time that the machine's host gave to others
    read: int  # bytes that it asked the system for, whether or not they were cached
    cpu: float  # seconds, on all cores


class Failed(Exception):
    """A program did not finish."""


def run(
    command: Sequence[str | Path],
    directory: Path,
    environment: Mapping[str, str] | None = None,
    bounded: bool = False,
) -> Cost:
    """Run a program within a time limit and, if `bounded`, within the machine's memory."""
    log = directory / "output.log"
    with log.open("wb") as file:
        began, stolen = time.perf_counter(), stolen_seconds()
        process = subprocess.Popen(
            command,
            cwd=directory,
            env={**os.environ, **(environment or {})},
            stdin=subprocess.DEVNULL,
            stdout=file,
            stderr=file,
            preexec_fn=_bound_memory if bounded else None,
        )
        timer = threading.Timer(_TIME_LIMIT, process.kill)
        timer.start()
        try:
            read = _bytes_read_at_exit(process.pid)
            _, status, usage = os.wait4(process.pid, 0)
            process.returncode = os.waitstatus_to_exitcode(status)
        finally:
            timer.cancel()
            process.kill()
        seconds, stolen = time.perf_counter() - began, stolen_seconds() - stolen
    output = log.read_text(errors="replace")
    if process.returncode:
        last = output.strip().rpartition("\n")[2]
        raise Failed(f"{Path(command[0]).name} ended with {process.returncode}: {last}")
    peak = usage.ru_maxrss * (1 if psutil.MACOS else 1024)
    return Cost(seconds, peak, output, stolen / seconds, read, usage.ru_utime + usage.ru_stime)


def _bytes_read_at_exit(pid: int) -> int:
    """Wait for a process, and leave it to be reaped. Only Linux counts the bytes."""
    if not psutil.LINUX:
        return 0
    os.waitid(os.P_PID, pid, os.WEXITED | os.WNOWAIT)
    return int(psutil.Process(pid).io_counters().read_chars)


def stolen_seconds() -> float:
    """The time so far that a virtual machine's cores have waited for their host, on average."""
    return float(getattr(psutil.cpu_times(), "steal", 0)) / (os.cpu_count() or 1)


def _bound_memory() -> None:
    limit = psutil.virtual_memory().total * 9 // 10
    with contextlib.suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_AS, (limit, limit))


def read_seconds(path: Path) -> float:
    """The time to read a file once, on every core, into a small buffer."""
    size, cores = path.stat().st_size, os.cpu_count() or 1
    share = -(-size // (cores * _PIECE)) * _PIECE

    def read(start: int) -> None:
        buffer = bytearray(_PIECE)
        with path.open("rb", buffering=0) as file:
            for offset in range(start, min(start + share, size), _PIECE):
                os.preadv(file.fileno(), [buffer], offset)

    began = time.perf_counter()
    with ThreadPoolExecutor(cores) as pool:
        list(pool.map(read, range(0, size, share)))
    return time.perf_counter() - began


def write_seconds(path: Path, size: int) -> float:
    """The time to hand this many bytes to the page cache, on every core."""
    cores, buffer = os.cpu_count() or 1, bytes(_PIECE)

    def write(number: int) -> None:
        with path.with_suffix(f".{number}").open("wb", buffering=0) as file:
            for _ in range(size // (cores * _PIECE)):
                file.write(buffer)

    os.sync()
    began = time.perf_counter()
    with ThreadPoolExecutor(cores) as pool:
        list(pool.map(write, range(cores)))
    return time.perf_counter() - began
