"""What a run tells its display."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from chunkfinder.engine.plan.budget import Stage
    from chunkfinder.engine.plan.forecast import Forecast


def duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.1f} s"
    if seconds < 600:
        return f"{seconds / 60:.1f} min"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


class Progress:
    """Shows nothing; a display overrides these. All are called on the driver."""

    @contextlib.contextmanager
    def following(self, stages: Sequence[Stage]) -> Iterator[None]:
        """Around a whole run, which is planned to have these stages."""
        yield

    def start(self, stage: str, tasks: int, done: int) -> None:
        """A stage begins, with `done` of its tasks left from an earlier run."""

    def advance(self) -> None:
        """One task has finished."""

    def finish(self) -> None:
        """The stage has ended."""

    def note(self, message: str) -> None:
        """Something worth a line, such as that the kernels are being compiled."""


class Forecasting(Progress):
    """Base of a display that gives the time left for the whole run."""

    forecast: Forecast | None = None

    @contextlib.contextmanager
    def following(self, stages: Sequence[Stage]) -> Iterator[None]:
        from chunkfinder.engine.plan.forecast import Forecast

        self.forecast = Forecast(stages)
        try:
            yield
        finally:
            self.forecast = None

    def start(self, stage: str, tasks: int, done: int) -> None:
        if self.forecast:
            self.forecast.start(stage, tasks, done)

    def advance(self) -> None:
        if self.forecast:
            self.forecast.advance()

    def time_left(self, before: str = "") -> str:
        """Return the time left in words, after `before`; nothing, if it is unknown or trifling."""
        seconds = self.forecast.seconds_left() if self.forecast else None
        if seconds is None or seconds < 1:
            return ""
        return f"{before}run ends in ~{duration(seconds)}"
