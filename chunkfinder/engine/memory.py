"""Resident memory: measuring it, and making the C allocator give it back."""

from __future__ import annotations

import contextlib
import ctypes
import resource
import sys
import threading
from collections.abc import Callable, Iterable, Iterator

import psutil

from chunkfinder.engine.plan.budget import MIB
from chunkfinder.engine.process import is_own_process

_SAMPLE_SECONDS = 0.02
_LIBC = ctypes.CDLL(None)
_IS_GLIBC = hasattr(_LIBC, "gnu_get_libc_version")
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8
_TRIMMING = threading.Lock()
_KEEP, _GLIBC_KEEP = 1024 * MIB, 64 * MIB
_TRIM_SHARE, _TASK_MARGIN, _SPARE = 0.9, 48 * MIB, 96 * MIB
_keeping = _GLIBC_KEEP


def reuse_freed_memory(reuse: bool = True) -> None:
    """Have glibc keep freed blocks for the next task, in one heap that can be trimmed.

    Left alone it gives each thread a heap whose top `malloc_trim` cannot release, and returns
    block-sized arrays to the system at once, so that every task pays to fault them in again.
    None of this can be undone, so a process that is not our own is left alone.
    """
    global _keeping
    _keeping = _KEEP if reuse else _GLIBC_KEEP
    if _IS_GLIBC and is_own_process():
        _LIBC.mallopt(_M_ARENA_MAX, 1)
        _LIBC.mallopt(_M_MMAP_THRESHOLD, 32 * MIB)  # the most that glibc allows
        _LIBC.mallopt(_M_TRIM_THRESHOLD, _keeping)


def release_freed_memory(above: int = 0) -> None:
    """Return freed memory to the system, if this process holds more than so many bytes."""
    if _IS_GLIBC and (not above or psutil.Process().memory_info().rss > above):
        with _TRIMMING:
            if is_own_process():
                # This thread may have a heap from before the run. Only a large `free` trims it.
                _LIBC.mallopt(_M_TRIM_THRESHOLD, 0)
                bytearray(MIB // 4)
                _LIBC.mallopt(_M_TRIM_THRESHOLD, _keeping)
            _LIBC.malloc_trim(0)


def crowded_at(projected: int, tasks: int) -> int:
    """Return the size at which a process that runs so many tasks stops keeping freed memory."""
    return max(int(_TRIM_SHARE * projected), projected - _TASK_MARGIN * tasks)


class SpareMemory:
    """Lets the next stage reuse a little freed memory, since to fault it in again is slow."""

    def __init__(self) -> None:
        self._lean = 0  # the least that this process has held since it last gave memory back

    def release(self, allowed: int) -> None:
        """Return freed memory, unless it is little and the process is within `allowed` bytes."""
        process = psutil.Process()
        size = process.memory_info().rss
        self._lean = min(self._lean, size)
        if size > min(self._lean + _SPARE, allowed - _TASK_MARGIN) or not is_own_process():
            release_freed_memory()
            self._lean = process.memory_info().rss


class MemoryMonitor:
    """The peak resident memory of this process and the worker processes it started."""

    def __init__(self) -> None:
        self.children: Callable[[], Iterable[int]] = tuple
        self._driver = psutil.Process()
        self._guard = threading.Lock()
        self._high_water = _high_water()
        self._lap = self._peak = 0

    @contextlib.contextmanager
    def sampling(self) -> Iterator[None]:
        ended = threading.Event()

        def watch() -> None:
            while not ended.wait(_SAMPLE_SECONDS):
                self._sample()

        threading.Thread(target=watch, daemon=True).start()
        try:
            yield
        finally:
            ended.set()

    def lap(self) -> int:
        """The peak in bytes since the last call."""
        self._sample()
        with self._guard:
            peak, self._lap = self._lap, 0
        return peak

    def peak(self) -> int:
        """The peak in bytes since this monitor was made."""
        self._sample()
        return self._peak

    def _sample(self) -> None:
        with self._guard:
            total = self._driver.memory_info().rss
            for pid in self.children():
                with contextlib.suppress(psutil.Error):
                    total += psutil.Process(pid).memory_info().rss
            # The kernel's own record catches a new peak that fell between two samples.
            high_water = _high_water()
            if high_water > self._high_water:
                self._high_water, total = high_water, max(total, high_water)
            self._lap, self._peak = max(self._lap, total), max(self._peak, total)


def _high_water() -> int:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
