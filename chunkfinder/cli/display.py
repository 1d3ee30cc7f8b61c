"""What the user sees. Progress is bars on a terminal, and plain lines in a log."""

from __future__ import annotations

import logging
import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from chunkfinder.engine.progress import Progress
from chunkfinder.errors import log

_SECONDS_BETWEEN_LINES = 30.0


def printable(text: str) -> str:
    """Text from a file or a header, with nothing left in it that a terminal would obey."""
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)


def say(text: str) -> None:
    """Write a line to standard error. A closed terminal or a full log must not end a long run."""
    with suppress(OSError):
        print(printable(text), file=sys.stderr, flush=True)


def show(text: str) -> None:
    """Write a command's result to standard output."""
    print(printable(text), flush=True)


def short_path(path: Path) -> Path:
    """A path as the user would type it: from the working directory, if it lies inside."""
    return path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.1f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


class _Warnings(logging.Handler):
    def __init__(self, subject: str) -> None:
        super().__init__(logging.WARNING)
        self._subject = subject
        self._shown: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        message = record.getMessage()
        if message not in self._shown:
            self._shown.add(message)
            say(f"Warning: {self._subject}{message}")


@contextmanager
def showing_warnings(subject: str = "") -> Iterator[None]:
    """Show each warning once, as it is given, after the words in `subject`."""
    handlers, propagate = log.handlers, log.propagate
    others = [handler for handler in handlers if not isinstance(handler, _Warnings)]
    log.handlers = [*others, _Warnings(subject)]
    log.propagate = False
    try:
        yield
    finally:
        log.handlers = handlers
        log.propagate = propagate


def choose_progress(quiet: bool = False) -> Progress:
    """The display that suits standard error."""
    if quiet:
        return Progress()
    on_terminal = sys.stderr is not None and sys.stderr.isatty()
    return Bars() if on_terminal and os.environ.get("TERM") != "dumb" else Lines()


class Lines(Progress):
    """A line when a stage starts, one now and then while it runs, and one if it took a while."""

    def start(self, stage: str, tasks: int, done: int) -> None:
        self._stage, self._tasks, self._done, self._reused = stage, tasks, done, done
        self._began = self._last_line = time.monotonic()
        earlier = f", {done:,} done in an earlier run" if done else ""
        self._line(f"{plural(tasks, 'task')}{earlier}")

    def advance(self) -> None:
        self._done += 1
        now = time.monotonic()
        if now - self._last_line >= _SECONDS_BETWEEN_LINES and self._done < self._tasks:
            self._last_line = now
            left = (now - self._began) * (self._tasks - self._done) / (self._done - self._reused)
            self._line(f"{self._done:,} of {self._tasks:,}, about {duration(left)} left")

    def finish(self) -> None:
        seconds = time.monotonic() - self._began
        if self._done < self._tasks:
            self._line(f"stopped at {self._done:,} of {self._tasks:,}")
        elif seconds >= 1:
            self._line(f"done in {duration(seconds)}")

    def note(self, message: str) -> None:
        say(f"{time.strftime('%H:%M:%S')} {message}")

    def _line(self, text: str) -> None:
        self.note(f"{self._stage}: {text}")


class Bars(Progress):
    """One bar for each stage, which stays on the screen when the stage ends."""

    def start(self, stage: str, tasks: int, done: int) -> None:
        from rich import progress
        from rich.console import Console

        self._bar = progress.Progress(
            progress.TextColumn("{task.description:<28}", markup=False),
            progress.BarColumn(24),
            progress.TaskProgressColumn(),
            progress.TimeRemainingColumn(elapsed_when_finished=True),
            progress.TextColumn("reused" if 0 < done == tasks else ""),
            console=Console(stderr=True),
            refresh_per_second=4,
            redirect_stdout=False,
        )
        self._task = self._bar.add_task(printable(stage), total=tasks, completed=done)
        self._bar.advance(self._task, 0)  # marks a stage with nothing left to do as finished
        self._bar.start()

    def advance(self) -> None:
        self._bar.advance(self._task)

    def finish(self) -> None:
        with suppress(OSError):
            self._bar.stop()

    def note(self, message: str) -> None:
        say(message)
