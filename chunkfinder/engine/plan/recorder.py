"""Planning: the flow of a run, on an engine that lists its stages and runs none."""

from __future__ import annotations

import tempfile
import uuid
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from chunkfinder.engine.checkpoint.journal import Journal
from chunkfinder.engine.checkpoint.scratch import Scratch
from chunkfinder.engine.engine import Engine, Result
from chunkfinder.engine.plan.budget import Budget, Stage, TooLittleMemory
from chunkfinder.errors import silencing_warnings

# A task's entry in a journal, less its arrays, and a stage's share of the small files.
_BYTES_PER_TASK, _BYTES_PER_STAGE = 1 << 10, 1 << 12


class Plan(NamedTuple):
    """The stages of a run, and the most that it keeps in scratch at any moment."""

    stages: list[Stage]
    budget: Budget
    scratch_bytes: int
    scratch_files: int


class _ScratchTally(Scratch):
    """Counts what each folder would hold. None is made, so no earlier work is found."""

    def __init__(self) -> None:
        super().__init__(Path(tempfile.gettempdir(), uuid.uuid4().hex))
        self.sizes, self.files = Counter[Path](), Counter[Path]()

    def folder(self, name: str, key: str) -> Path:
        self.used.add(path := self._path(name, key))
        return path

    def free(self, folder: Path) -> None:
        self.used.discard(folder)
        del self.sizes[folder], self.files[folder]


class Recorder(Engine):
    """An engine that touches no voxel and no file. To the flow, every task has found nothing."""

    scratch: _ScratchTally

    def __init__(self, budget: Budget) -> None:
        super().__init__(budget, _ScratchTally())
        self.plan = Plan([], budget, 0, 0)
        self._results: dict[Path, object] = {}

    def on_disk(self, action: Callable[..., Result], *arguments: object) -> None:
        return None

    def known(self, value: Result, planned: Result) -> Result:
        return planned

    def _load(self, path: Path, kind: Any) -> Any:
        return self._results[path] if path in self._results else super()._load(path, kind)

    def _save(self, path: Path, result: object) -> None:
        self._results[path] = result

    def _execute(
        self, stage: Stage, task: Any, take: Any, items: Any, journal: Journal | None, valid: Any
    ) -> None:
        folder = journal.path.parent if journal else self.scratch.root
        sizes, files = self.scratch.sizes, self.scratch.files
        stages, budget, most_bytes, most_files = self.plan
        sizes[folder] += stage.scratch_bytes + _BYTES_PER_STAGE + _BYTES_PER_TASK * len(stage.tasks)
        files[folder] += stage.files
        most = max(most_bytes, sizes.total()), max(most_files, files.total())
        self.plan = Plan([*stages, stage], budget, *most)


def record(flow: Callable[[Engine], object], budget: Budget) -> Plan:
    """Return the plan of a flow, or refuse it, naming a memory limit that suits every stage."""
    refusal, limit = None, budget.limit
    while True:
        recorder = Recorder(replace(budget, limit=limit))
        try:
            with silencing_warnings():  # the run gives those that turn out to apply
                flow(recorder)
        except TooLittleMemory as error:
            refusal, limit = refusal or error, max(error.enough, limit + limit // 50)
            continue
        if refusal is None:
            return recorder.plan
        refusal.enough = limit
        raise refusal
