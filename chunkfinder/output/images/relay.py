"""Images that tasks compute and the driver writes, so that their pages have one writer.

This suits maps and slices, whose tiles lie all over a file that is small beside the cube.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, TypeVar

import numpy as np

from chunkfinder.engine.blocks import Box, Grid
from chunkfinder.engine.engine import Engine
from chunkfinder.engine.plan.budget import Stage
from chunkfinder.store.fits_writer import ImageFile, deferring_writes

Result = TypeVar("Result")


def relay(
    engine: Engine,
    stage: Stage,
    task: Callable[[Grid], Result],
    images: Iterable[ImageFile],
    tiles: Grid,
) -> list[Result]:
    """Run a task on each row of tiles, and make here the writes that it asks of these images.

    The checkpoints hold what was written, so a later run writes it again from those.
    """
    by_name, results = {image.path.name: image for image in images}, {}

    def write(index: int, outcome: tuple[Result, list[Any]]) -> None:
        results[index], writes = outcome
        for name, box, voxels in writes:
            by_name[name].write(Box(*box), voxels)

    whole_rows = Grid(tiles.box, (*tiles.block[:2], tiles.box.shape[2]))
    strips = [Grid(box, tiles.block) for box in whole_rows]
    folder = engine.folder(stage.name, task)
    engine.run(stage, partial(_deferred, task), write, items=strips, folder=folder)
    engine.scratch.free(folder)  # the checkpoints are as large as the images
    return [results[index] for index in sorted(results)]


def _deferred(task: Callable[[Grid], Result], strip: Grid) -> tuple[Result, list[Any]]:
    """Return the task's result and its writes, with those that lie side by side made into one."""
    with deferring_writes() as writes:
        result = task(strip)
    rows: list[tuple[str, Box, list[Any]]] = []
    for name, box, voxels in sorted(writes, key=lambda write: write[0]):
        if rows and rows[-1][0] == name and _follows(box, rows[-1][1]):
            _, before, parts = rows.pop()
            rows.append((name, Box(before.start, box.stop), [*parts, voxels]))
        else:
            rows.append((name, box, [voxels]))
    return result, [(name, box, np.concatenate(parts, axis=2)) for name, box, parts in rows]


def _follows(box: Box, before: Box) -> bool:
    return box.start == (*before.start[:2], before.stop[2]) and box.stop[:2] == before.stop[:2]
