"""The progress of `find`: one bar in a notebook, and elsewhere a line for each stage."""

from __future__ import annotations

import contextlib
import sys
import time
from collections.abc import Iterator
from html import escape
from typing import Any

from chunkfinder.engine.progress import Forecasting, Progress

_SECONDS_BETWEEN_UPDATES = 0.25


@contextlib.contextmanager
def showing_progress(wanted: bool | None) -> Iterator[Progress]:
    """Yield the display for a search. If `wanted` is None, only a notebook gets one."""
    ipython = sys.modules.get("IPython")
    in_notebook = ipython is not None and hasattr(ipython.get_ipython(), "kernel")
    if in_notebook and (wanted is None or wanted):
        bar = _Bar(sys.modules["IPython.display"].display)
        try:
            yield bar
        finally:
            bar.show("")
    else:
        yield _Lines() if wanted else Progress()


class _Lines(Forecasting):
    def start(self, stage: str, tasks: int, done: int) -> None:
        super().start(stage, tasks, done)
        self.note(f"{stage}: {tasks - done:,} of {tasks:,} tasks to do{self.time_left('; ')}")

    def note(self, message: str) -> None:
        print(message, file=sys.stderr, flush=True)


class _Bar(Forecasting):
    """Plain HTML, updated in place, which needs no widget extension."""

    def __init__(self, display: Any) -> None:
        self._handle = display({"text/plain": ""}, raw=True, display_id=True)

    def start(self, stage: str, tasks: int, done: int) -> None:
        super().start(stage, tasks, done)
        self._stage, self._tasks, self._done = stage, tasks, done
        self._draw()

    def advance(self) -> None:
        super().advance()
        self._done += 1
        if time.monotonic() - self._drawn >= _SECONDS_BETWEEN_UPDATES:
            self._draw()

    def note(self, message: str) -> None:
        self.show(escape(message))

    def show(self, html: str) -> None:
        self._handle.update({"text/html": html, "text/plain": ""}, raw=True)

    def _draw(self) -> None:
        self._drawn = time.monotonic()
        bar = f'<progress value="{self._done}" max="{self._tasks}"></progress>'
        done = f"{self._done:,} of {self._tasks:,}{self.time_left('; ')}"
        self.show(f"{bar} {escape(self._stage)}: {done}")
