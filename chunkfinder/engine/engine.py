"""Runs a stage's tasks on dask, and remembers what is finished."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from chunkfinder.engine import records
from chunkfinder.engine.budget import Budget, Stage
from chunkfinder.engine.journal import Journal
from chunkfinder.engine.memory import MemoryMonitor, release_freed_memory
from chunkfinder.engine.progress import Progress
from chunkfinder.engine.scratch import RESULT, Scratch
from chunkfinder.engine.threads import run_on_threads

Result = TypeVar("Result")


@dataclass
class Timing:
    """What one stage took."""

    name: str
    seconds: float
    tasks: int
    reused: int
    projected_bytes: int
    peak_bytes: int = 0


class Engine:
    """Tasks are picklable callables: `functools.partial` of a module's function, with Volumes and
    paths as arguments, never voxels. A task may run twice, and its result must be small."""

    def __init__(self, budget: Budget, scratch: Scratch, progress: Progress | None = None) -> None:
        self.budget = budget
        self.scratch = scratch
        self.progress = progress or Progress()
        self.timings: list[Timing] = []
        self.monitor = MemoryMonitor()
        self.runner: Callable[..., None] = run_on_threads

    @property
    def peak_bytes(self) -> int:
        """The most memory resident so far, in and between stages, local workers included."""
        return self.monitor.peak()

    def run(
        self,
        stage: Stage,
        task: Callable[[Any], Result],
        take: Callable[[int, Result], None],
        *,
        items: Sequence[Any] | None = None,
        key: str | None = None,
        kind: Any = None,
        valid: Callable[[Any, Result], bool] | None = None,
    ) -> None:
        """Call `task` on each item, and `take(index, result)` on the driver, in any order.

        Items default to the stage's batches: each is a Grid, so a task loops over its blocks.
        With a `key`, a fingerprint of all that the results and the items depend on (the grid is
        added here), results are checkpointed as records of type `kind`. A task that writes files
        gives `valid(item, result)`, which says whether those are still there.
        """
        began = time.perf_counter()
        self.monitor.lap()
        pending = dict(enumerate(stage.batches if items is None else items))
        total = len(pending)
        journal = None
        if key is not None:
            name = records.fingerprint(stage.grid, stage.most_tasks, total)
            folder = self.scratch.folder(stage.name, key)
            journal = Journal(folder / f"{name}.journal")
            for index, result in journal.replay(kind):
                if index in pending and (valid is None or valid(pending[index], result)):
                    take(index, result)
                    del pending[index]

        def finished(index: int, result: Result) -> None:
            if journal is not None:
                journal.add(index, result)
            take(index, result)
            self.progress.advance()

        reused = total - len(pending)
        self.progress.start(stage.name, total, reused)
        try:
            if pending:
                self.runner(stage, task, pending, finished)
        finally:
            self.progress.finish()
        peak = self.monitor.lap()
        release_freed_memory()
        seconds = time.perf_counter() - began
        self.timings.append(Timing(stage.name, seconds, total, reused, stage.peak, peak))

    def map(self, stage: Stage, task: Callable[[Any], Result], **options: Any) -> list[Result]:
        """Like `run`, but return every result, in the order of the items."""
        results: dict[int, Result] = {}
        self.run(stage, task, results.__setitem__, **options)
        return [results[index] for index in range(len(results))]

    def remember(
        self, name: str, key: str, compute: Callable[[], Result], kind: Any = None
    ) -> Result:
        """The result of `compute`, from an earlier run with this key if there was one.

        A stage's journal under the same name and key is deleted once the result is saved.
        """
        folder = self.scratch.folder(name, key)
        try:
            result: Result = records.load(folder / RESULT, kind)
        except records.Damaged:
            result = compute()
            records.save(folder / RESULT, result)
            for journal in folder.glob("*.journal"):
                journal.unlink()
        return result
