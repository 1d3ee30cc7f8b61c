"""Adding up the results of a stage, such as histograms, on the workers."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Protocol, TypeVar

from chunkfinder.engine.blocks import Box, Grid
from chunkfinder.engine.checkpoint import records
from chunkfinder.engine.plan.budget import Stage

Result = TypeVar("Result")

FEW = 8  # the driver adds this many results itself
_SUFFIX = ".addend"


class Total(Protocol[Result]):
    """A running sum of counts. It must be exact, as results come in any order and any grouping."""

    def add(self, result: Result, /) -> None: ...

    def counts(self) -> Result: ...


@dataclass(frozen=True)
class Parts:
    """A file for the result of each task, which is its checkpoint too."""

    folder: Path
    name: str
    kind: Any

    def save(self, task: Callable[[Grid], object], batch: Grid) -> int:
        """Run a task, and return the size of the file that holds its result."""
        records.save(self._file(batch.box), task(batch))
        return self._file(batch.box).stat().st_size

    def has(self, batch: Grid, size: int) -> bool:
        return records.has_size(self._file(batch.box), size)

    def add(self, total: Callable[[], Total[Result]], boxes: list[Box]) -> Result:
        running = total()
        for box in boxes:
            running.add(records.load(self._file(box), self.kind))
        return running.counts()

    def _file(self, box: Box) -> Path:
        return self.folder / f"{self.name}-{box.label}{_SUFFIX}"


def second_round(stage: Stage) -> tuple[Stage, list[list[Box]]]:
    """Return the stage that adds up another's results, and the boxes for each of its tasks."""
    boxes = list(stage.tasks)
    step = math.isqrt(len(boxes) - 1) + 1
    groups = [boxes[first : first + step] for first in range(0, len(boxes), step)]
    nothing: dict[str, Any] = dict.fromkeys(["passes", "scratch_bytes", "output_bytes", "files"], 0)
    return replace(stage, name=f"{stage.name}: add up", most_tasks=len(groups), **nothing), groups


def delete_parts(folder: Path) -> None:
    for path in folder.glob(f"*{_SUFFIX}"):
        path.unlink(missing_ok=True)
