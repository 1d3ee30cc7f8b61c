"""One description of a chain of stages, which serves both to run it and to plan it."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from chunkfinder.cube.shards import CHUNK, ShardedArray
from chunkfinder.cube.store import fill_array, keep, plan_keep
from chunkfinder.cube.volume import Volume
from chunkfinder.engine.blocks import Box, Grid, Shape, triple
from chunkfinder.engine.budget import Budget, Stage
from chunkfinder.engine.engine import Engine
from chunkfinder.errors import warn

# Writing a shard takes a chunk's buffer and the shard's index.
FILL_BYTES = 2 << 20


@dataclass
class Work:
    """Runs each stage on the engine. With no engine, lists it and returns a stand-in.

    `budget` is the engine's, with whatever the driver holds meanwhile added to its overhead.
    """

    budget: Budget
    engine: Engine | None = None
    stages: list[Stage] = field(default_factory=list)

    def keep(self, volume: Volume, name: str) -> Volume:
        """The same voxels, computed once into scratch."""
        if self.engine is not None:
            held = self.budget.overhead - self.engine.budget.overhead
            return keep(volume, self.engine, name, held=held)
        stages, kept = plan_keep(volume, self.budget, name)
        self.stages += stages
        return kept

    def fill(
        self,
        compute: Callable[[Box], NDArray[Any]],
        shape: Shape,
        dtype: str,
        stage: Stage,
        step: Shape,
        key: str,
    ) -> ShardedArray:
        """Store an array much smaller than the cube, which `compute` gives box by box.

        `stage` is planned over the cube, and there is one element to every `step` voxels.
        """
        grid = Grid(Box.of(shape), reduced(stage.grid.block, step))
        stage = replace(stage, grid=grid, scratch_bytes=math.prod(shape) * np.dtype(dtype).itemsize)
        stage = replace(stage, files=len(stage.tasks) + 1)
        if self.engine is not None:
            return fill_array(compute, dtype, stage, self.engine, key)
        self.stages.append(stage)
        return ShardedArray(Path(), shape, CHUNK, CHUNK, dtype)

    def warn(self, message: str) -> None:
        """Warn in a run. It plans first, and must not say everything twice."""
        if self.engine is not None:
            warn(message)


def reduced(shape: Shape, step: Shape) -> Shape:
    """How many elements, one to every `step` voxels, cover this shape."""
    return triple(-(-n // s) for n, s in zip(shape, step, strict=True))
