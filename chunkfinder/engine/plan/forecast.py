"""The time left in a run, from its plan and the rates that it has shown so far."""

from __future__ import annotations

import statistics
import time
from collections import defaultdict
from collections.abc import Callable, Sequence

from chunkfinder.engine.plan.budget import Stage
from chunkfinder.engine.plan.steps import kind_of, voxels_worked

_FIRST_SECONDS = 1.0  # before which a run has shown only its start-up
# A stage that reads less than this share of the largest says little of the cost of a voxel.
_SMALL_SHARE = 0.1


class Forecast:
    """Follows a run through its planned stages, of which it may skip some and repeat others.

    A stage to come is taken to cost, for each voxel, what those of its kind have. Until one of
    them has begun, it costs what a typical stage has.
    """

    def __init__(self, stages: Sequence[Stage], clock: Callable[[], float] = time.monotonic):
        self._names = [stage.name for stage in stages]
        self._kinds = [kind_of(stage.name) for stage in stages]
        # A stage that reads nothing is taken to last as long as others of its kind.
        self._sizes = [max(voxels_worked(stage), 1) for stage in stages]
        self._clock, self._first = clock, clock()
        self._waiting, self._next = set(range(len(stages))), 0
        self._seconds = defaultdict[str, float](float)
        self._worked = defaultdict[str, float](float)
        self._kind, self._task_size, self._tasks_left, self._last = "", 0.0, 0, self._first

    def start(self, stage: str, tasks: int, done: int) -> None:
        """A stage begins, with `done` of its tasks left from an earlier run."""
        self._kind = kind_of(stage)
        planned = [n for n in sorted(self._waiting) if self._names[n] == stage]
        if planned:
            number = next((n for n in planned if n >= self._next), planned[0])
            self._waiting.remove(number)
            self._next, size = number + 1, self._sizes[number]
        else:  # a round that only the data called for
            size = dict(zip(self._kinds, self._sizes, strict=True)).get(self._kind, 1)
        self._task_size, self._tasks_left, self._last = size / tasks, tasks - done, self._clock()

    def advance(self) -> None:
        """One task has finished."""
        now = self._clock()
        self._seconds[self._kind] += now - self._last
        self._worked[self._kind] += self._task_size
        self._tasks_left, self._last = self._tasks_left - 1, now

    def seconds_left(self) -> float | None:
        """Return the time to the end of the run, or None if too little of it has been seen."""
        rates = {kind: self._seconds[kind] / size for kind, size in self._worked.items()}
        least = _SMALL_SHARE * max(self._sizes, default=0)
        large = {kind for kind, size in zip(self._kinds, self._sizes, strict=True) if size >= least}
        seen = [rates[kind] for kind in large if kind in rates]
        if not seen or self._last - self._first < _FIRST_SECONDS:
            return None
        typical = statistics.median_low(seen)
        to_come = [(self._kinds[n], self._sizes[n]) for n in self._waiting if n >= self._next]
        to_come.append((self._kind, self._tasks_left * self._task_size))
        return sum(size * rates.get(kind, typical) for kind, size in to_come)
