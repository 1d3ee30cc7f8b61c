"""What the user sees. Progress is bars on a terminal, and plain lines in a log."""

from __future__ import annotations

import logging
import os
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from chunkfinder.engine.progress import Forecasting, Progress
from chunkfinder.engine.progress import duration as duration
from chunkfinder.errors import log

if TYPE_CHECKING:
    from chunkfinder.engine.plan.budget import Stage

_SECONDS_BETWEEN_LINES = 30.0
_BAR_WIDTH = 12  # which leaves room for the time left, in 80 columns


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


class Lines(Forecasting):
    """A line when a stage starts, one now and then while it runs, and one if it took a while."""

    def start(self, stage: str, tasks: int, done: int) -> None:
        super().start(stage, tasks, done)
        self._stage, self._tasks, self._done, self._reused = stage, tasks, done, done
        self._began = self._last_line = time.monotonic()
        earlier = f", {done:,} done in an earlier run" if done else ""
        self._line(f"{plural(tasks, 'task')}{earlier}{self.time_left('; ')}")

    def advance(self) -> None:
        super().advance()
        self._done += 1
        now = time.monotonic()
        if now - self._last_line >= _SECONDS_BETWEEN_LINES and self._done < self._tasks:
            self._last_line = now
            left = (now - self._began) * (self._tasks - self._done) / (self._done - self._reused)
            done = f"{self._done:,} of {self._tasks:,}"
            self._line(f"{done}, about {duration(left)} left{self.time_left('; ')}")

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


class Bars(Forecasting):
    """One bar for each step, which its rounds share, and which stays on the screen at its end."""

    def __init__(self) -> None:
        self._step: str | None = None  # whose bar is being drawn

    @contextmanager
    def following(self, stages: Sequence[Stage]) -> Iterator[None]:
        try:
            with super().following(stages):
                yield
        finally:
            self._end_step()

    def start(self, stage: str, tasks: int, done: int) -> None:
        from chunkfinder.engine.plan.steps import step_of

        super().start(stage, tasks, done)
        if step_of(stage) == self._step:
            self._has_rounds = True
        else:
            self._end_step()
            self._begin_step(step_of(stage))
        self._reused &= done == tasks
        self._bar.reset(self._task, total=tasks, completed=done, description=printable(stage))
        self._bar.update(self._task, remark=self.time_left(), advance=0)
        self._bar.start()

    def advance(self) -> None:
        super().advance()
        self._bar.update(self._task, advance=1, remark=self.time_left())

    def finish(self) -> None:
        self._ended = time.monotonic()
        if self.forecast is None:  # there is no telling whether another round will follow
            self._end_step()

    def note(self, message: str) -> None:
        say(message)

    def _begin_step(self, step: str) -> None:
        from rich import progress
        from rich.console import Console

        self._bar = progress.Progress(
            progress.TextColumn("{task.description:<28.28}", markup=False),
            progress.BarColumn(_BAR_WIDTH),
            progress.TaskProgressColumn(),
            progress.TimeRemainingColumn(elapsed_when_finished=True),
            progress.TextColumn("{task.fields[remark]}"),
            console=Console(stderr=True),
            refresh_per_second=4,
            redirect_stdout=False,
        )
        self._task = self._bar.add_task("", remark="")
        self._step, self._reused, self._has_rounds = step, True, False
        self._began = self._ended = time.monotonic()

    def _end_step(self) -> None:
        step, self._step = self._step, None
        if step is None:
            return
        task = self._bar.tasks[0]
        self._bar.update(self._task, remark="reused" if self._reused else "")
        if task.finished:
            task.finished_time = self._ended - self._began
            task.description = printable(step) if self._has_rounds else task.description
        with suppress(OSError):
            self._bar.stop()
