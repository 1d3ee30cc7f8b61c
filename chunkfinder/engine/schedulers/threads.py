"""Running tasks on threads of this process, and stopping them part way."""

from __future__ import annotations

import ctypes
import itertools
import sys
import threading
from collections.abc import Callable, Mapping
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from typing import Any, TypeVar

from chunkfinder.engine.memory import crowded_at, release_freed_memory
from chunkfinder.engine.plan.budget import Stage
from chunkfinder.engine.process import is_own_process

Result = TypeVar("Result")

_GRACE_SECONDS = 1.0


class Stopped(BaseException):
    """Raised inside a task whose result nobody wants any more."""


class Stopper:
    """Interrupts tasks as Ctrl-C would the main thread: as soon as they next run Python code.

    On a large cube a task lasts minutes, which is too long to wait for.
    """

    def __init__(self) -> None:
        self._guard = threading.Lock()
        self._running: set[int] = set()
        self._stopping = False

    def call(self, task: Callable[[Any], Result], item: Any) -> Result:
        thread = threading.get_ident()
        try:
            with self._guard:
                if self._stopping:
                    raise Stopped
                self._running.add(thread)
            return task(item)
        finally:
            with self._guard:
                self._running.discard(thread)

    def stop(self) -> None:
        """Interrupt the tasks that are running, and refuse any more."""
        with self._guard:
            self._stopping = True
            for thread in self._running:
                ctypes.pythonapi.PyThreadState_SetAsyncExc(
                    ctypes.c_ulong(thread), ctypes.py_object(Stopped)
                )


def run_on_threads(
    stage: Stage,
    task: Callable[[Any], Result],
    items: Mapping[int, Any],
    finished: Callable[[int, Result], None],
) -> None:
    """Run `task` on each item, and call `finished(index, result)` in this thread as each ends."""
    # dask's threaded scheduler would do no more, and its import is a tenth of a small search.
    stopper, pool = Stopper(), ThreadPoolExecutor(stage.concurrency)
    unfinished, waiting = itertools.count(len(items) - 1, -1), iter(items)
    crowded = crowded_at(stage.peak, stage.concurrency)
    running: dict[Future[Result], int] = {}

    def call(index: int) -> Result:
        result = stopper.call(task, items[index])
        # In another program's process each thread has a heap, which only that thread can trim.
        last_on_thread = next(unfinished) < stage.concurrency and not is_own_process()
        release_freed_memory(above=0 if last_on_thread else crowded)
        return result

    try:
        while True:
            for index in itertools.islice(waiting, stage.concurrency - len(running)):
                running[pool.submit(call, index)] = index
            if not running:
                break
            future = wait(running, return_when=FIRST_COMPLETED).done.pop()
            finished(running.pop(future), future.result())
            del future
    finally:
        stopper.stop()
        # Nothing interrupts a kernel. After a signal, its thread is left to end when it returns.
        closing = threading.Thread(target=pool.shutdown, daemon=True)
        closing.start()
        closing.join(_GRACE_SECONDS if isinstance(sys.exception(), KeyboardInterrupt) else None)
