"""Runs a stage's tasks on threads or dask, and remembers what is finished."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar, cast

from chunkfinder.engine import sums
from chunkfinder.engine.blocks import Grid
from chunkfinder.engine.checkpoint import records
from chunkfinder.engine.checkpoint.journal import Journal
from chunkfinder.engine.checkpoint.keys import key_of
from chunkfinder.engine.checkpoint.scratch import RESULT, Scratch
from chunkfinder.engine.memory import MemoryMonitor, SpareMemory
from chunkfinder.engine.plan.budget import Budget, Stage
from chunkfinder.engine.progress import Progress
from chunkfinder.engine.schedulers.threads import run_on_threads
from chunkfinder.engine.sums import Total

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
    """Runs the stages of a search, and finds the work that an earlier run finished.

    A stage reaches the voxels and the disk only through its engine, so the same code makes a plan
    when it is given a `Recorder` instead.

    A task is a `functools.partial` of a module's function, with Volumes and paths as arguments,
    never voxels. It may run twice, and its result must be small.

    Parameters
    ----------
    budget
        The memory and the workers of one node.
    scratch
        Where stores and checkpoints are kept.
    progress
        Told as each stage starts, advances and ends.
    """

    key = ""  # how tasks are run has no bearing on their results

    def __init__(self, budget: Budget, scratch: Scratch, progress: Progress | None = None) -> None:
        self.budget = budget
        self.scratch = scratch
        self.progress = progress or Progress()
        self.timings: list[Timing] = []
        self.monitor = MemoryMonitor()
        self.runner: Callable[..., None] = run_on_threads
        self._spare = SpareMemory()
        self._remembering: list[tuple[Path, list[Path]]] = []  # a folder, and journals begun since

    def run(
        self,
        stage: Stage,
        task: Callable[[Any], Result],
        take: Callable[[int, Result], None],
        *,
        items: Sequence[Any] | None = None,
        kind: Any = None,
        valid: Callable[[Any, Result], bool] | None = None,
        folder: Path | None = None,
        checkpoint: bool = True,
    ) -> None:
        """Call `task` on each item, and `take(index, result)` in this process, in any order.

        Parameters
        ----------
        items
            By default the stage's batches: each is a Grid, so a task loops over its blocks.
        kind
            The type of a result, if it holds NamedTuples.
        valid
            For a task that writes files: `valid(item, result)` says whether they are still there.
        folder
            The scratch folder that the tasks write in. Their checkpoints are deleted with it.
        checkpoint
            False if the results need not outlive this run.
        """
        journal = None
        if checkpoint:
            key = key_of(task, items, stage.grid, stage.most_tasks)
            folder = folder or self._folder_for(stage, key)
            journal = Journal(folder / f"{key}.journal", kind)
            for _, journals in self._remembering[-1:]:
                journals.append(journal.path)
        self._execute(stage, task, take, items, journal, valid)

    def map(self, stage: Stage, task: Callable[[Any], Result], **options: Any) -> list[Result]:
        """Like `run`, but return every result, in the order of the items."""
        results: dict[int, Result] = {}
        self.run(stage, task, results.__setitem__, **options)
        return [results[index] for index in range(len(results))]

    def add_up(
        self,
        stage: Stage,
        task: Callable[[Grid], Result],
        total: Callable[[], Total[Result]],
        *,
        kind: Any = None,
        valid: Callable[[Grid], bool] | None = None,
        folder: Path | None = None,
    ) -> Result:
        """Return the sum of `task`'s results over the stage's batches, as `total()` adds them.

        On a cluster the results pass through scratch to a second round of tasks, so the driver
        sees only the square root of their number. `valid(batch)` says whether the files that a
        task wrote are still there. The other options are those of `run`.
        """
        running = total()

        def take(_: int, result: Result) -> None:
            running.add(result)

        def stands(batch: Grid, _: object) -> bool:
            return valid is None or valid(batch)

        batches = stage.batches
        if self.budget.shared or len(batches) <= sums.FEW:
            self.run(stage, task, take, kind=kind, valid=stands, folder=folder)
            return running.counts()
        key = key_of(task, stage.grid, stage.most_tasks)
        parts = sums.Parts(folder or self._folder_for(stage, key), key, kind)
        self.map(
            replace(stage, files=stage.files + len(batches)),
            partial(parts.save, task),
            valid=lambda batch, size: parts.has(batch, size) and stands(batch, size),
            folder=parts.folder,
        )
        adding, groups = sums.second_round(stage)
        self.run(adding, partial(parts.add, total), take, items=groups, checkpoint=False)
        return running.counts()

    def remember(self, name: str, compute: Callable[[], Result], kind: Any = None) -> Result:
        """Return the result of `compute`, a `functools.partial`, from an earlier run if possible.

        The checkpoints of the stages that it runs are deleted once its result is saved.
        """
        path = self.folder(name, compute) / RESULT
        with contextlib.suppress(records.Damaged):
            return cast(Result, self._load(path, kind))
        self._remembering.append((path.parent, []))
        try:
            result = compute()
        finally:
            _, journals = self._remembering.pop()
        self._save(path, result)
        for journal in journals:
            journal.unlink(missing_ok=True)
        for folder in {journal.parent for journal in journals}:
            sums.delete_parts(folder)
        return result

    def folder(self, name: str, *work: object) -> Path:
        """Return the scratch folder for the files of some work, as `key_of` takes it."""
        return self.scratch.folder(name, key_of(*work))

    def on_disk(self, action: Callable[..., Result], *arguments: object) -> Result | None:
        """Do file work that needs no tasks, and return its result. A plan skips it."""
        return action(*arguments)

    def known(self, value: Result, planned: Result) -> Result:
        """Return a value that depends on the voxels. A plan reads none, and assumes `planned`."""
        return value

    @contextlib.contextmanager
    def holding(self, size: int) -> Iterator[None]:
        """Fit stages into the memory that is left while this process holds so many bytes."""
        budget, self.budget = self.budget, self.budget.less(size)
        try:
            yield
        finally:
            self.budget = budget

    def _folder_for(self, stage: Stage, key: str) -> Path:
        return (
            self._remembering[-1][0] if self._remembering else self.scratch.folder(stage.name, key)
        )

    def _load(self, path: Path, kind: Any) -> Any:
        return records.load(path, kind)

    def _save(self, path: Path, result: object) -> None:
        records.save(path, result)

    def _execute(
        self,
        stage: Stage,
        task: Callable[[Any], Result],
        take: Callable[[int, Result], None],
        items: Sequence[Any] | None,
        journal: Journal | None,
        valid: Callable[[Any, Result], bool] | None,
    ) -> None:
        began, allowed = time.perf_counter(), self.budget.overhead if self.budget.shared else 0
        self._spare.release(allowed)
        self.monitor.lap()
        pending = dict(enumerate(stage.batches if items is None else items))
        total = len(pending)
        for index, result in journal.replay() if journal else ():
            if index in pending and (valid is None or valid(pending[index], result)):
                take(index, result)
                del pending[index]

        def finished(index: int, result: Result) -> None:
            if record is not None:
                record(index, result)
            take(index, result)
            self.progress.advance()

        reused = total - len(pending)
        if total:
            self.progress.start(stage.name, total, reused)
            try:
                if pending:
                    with journal.appending() if journal else contextlib.nullcontext() as record:
                        self.runner(stage, task, pending, finished)
            finally:
                self.progress.finish()
        seconds, peak = time.perf_counter() - began, self.monitor.lap()
        self._spare.release(allowed)
        self.timings.append(Timing(stage.name, seconds, total, reused, stage.peak, peak))
