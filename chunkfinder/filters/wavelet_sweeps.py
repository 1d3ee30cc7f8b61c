"""Taking up to three scales of a reconstruction through scratch together.

A write of the cube costs far more than a smoothing, so only the last smoothing and the sum are
stored. The scales are computed once to find their thresholds, and again to add up the coefficients
beyond them.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from chunkfinder.engine.blocks import WHOLE_PLANES, Box, Grid
from chunkfinder.engine.checkpoint.keys import key_of
from chunkfinder.engine.engine import Engine
from chunkfinder.engine.plan.budget import Budget
from chunkfinder.filters.atrous import WaveletParameters
from chunkfinder.filters.wavelet_planes import Transform, add_significant
from chunkfinder.filters.wavelet_store import Stored, filling, opened, store_for, write_planes
from chunkfinder.filters.wavelet_thresholds import LEVEL_BYTES, Thresholds
from chunkfinder.store.keep import FILL_BYTES
from chunkfinder.store.shards import ShardedArray
from chunkfinder.volumes.arithmetic import blank_infinities
from chunkfinder.volumes.volume import Volume, Voxels, voxel_bytes

# Each further level doubles the memory and the halo.
_MOST_LEVELS = 3
# In a smaller plane the time goes to Python, not to the voxels.
_SMALLEST_PLANE = 1 << 14
# A longer task has less halo to compute, but more to lose to a kill.
_TASK_VOXELS = 1 << 28


class Layout(NamedTuple):
    """How many scales go together, and how many planes each task gives."""

    levels: int
    planes: int


_LEAST = Layout(1, 1)


@dataclass(frozen=True)
class Sweeps:
    """The stages that take some scales of a pass.

    Attributes
    ----------
    source, result
        The smoothing and the sum that the scales before `first`, counted from 0, have left.
    sigma
        The spread of the cube.
    """

    name: str
    source: Volume
    result: Volume | None
    first: int
    sigma: float
    parameters: WaveletParameters
    layout: Layout = _LEAST

    def layouts(self, budget: Budget) -> Iterator[Layout]:
        """Yield the layouts that fit and keep the workers busy, the quickest first."""
        (nz, ny, nx), left = self.source.shape, len(self.parameters.cuts) - self.first
        if min(nz, ny, nx) == 1 or self.source.whole[0] or ny * nx < _SMALLEST_PLANE:
            return
        for most in range(min(_MOST_LEVELS, left), 0, -1):
            levels = math.ceil(left / math.ceil(left / most))
            planes = 8 << levels  # the halos then add under a half to a task's reads
            while 4 * planes * budget.workers <= nz and 2 * planes * ny * nx <= _TASK_VOXELS:
                planes *= 2
            layout = Layout(levels, budget.block[0] if budget.block else planes)
            # With half of the workers, one level is still quicker than a sweep for each axis.
            tasks = budget.workers if levels > 1 else math.ceil(budget.workers / 2)
            enough = levels == 1 or math.ceil(nz / layout.planes) >= tasks
            if enough and replace(self, layout=layout).fits(budget, tasks):
                yield layout

    def fits(self, budget: Budget, tasks: int) -> bool:
        """Whether so many tasks can run at once."""
        return self._need() <= budget.share(budget.usable - self._held, tasks)

    def stores(self) -> tuple[Stored, Stored]:
        """Return where the smoothing goes, with the checkpoints of the counts, and the sum."""
        transform, spacing = self._transform, 1 << self.first
        sums = key_of(_sums, transform, self.result, self.sigma, self.parameters)
        return (
            Stored(f"{self._title}: smooth", key_of(Thresholds, transform), spacing),
            Stored(f"{self._title}: add", sums, spacing),
        )

    def run(self, engine: Engine) -> tuple[Volume | None, Volume | None]:
        """Return the next scale's source, if there is one, and the result, if it has changed."""
        transform, (smoothing, summed) = self._transform, self.stores()
        stage = replace(engine.budget, block=(self.layout.planes, *self.source.shape[1:])).stage(
            self._title,
            self.source.shape,
            lambda _: self._need(),
            whole=WHOLE_PLANES,
            task_voxels=1,
            held=self._held,
            reads=transform.voxels_read,
        )
        last = self.first + transform.levels == len(self.parameters.cuts)
        margins = {n: cut * self.sigma for n, cut in enumerate(self._cuts) if cut < math.inf}
        array = None if last else store_for(smoothing, stage, engine)
        counting = Thresholds(transform, stage, smoothing.folder(engine), engine)
        thresholds = counting.find(margins, self.parameters.robust, array)
        smoother = opened(array, smoothing) if array else None
        if not (last or margins):
            return smoother, None

        array = store_for(summed, stage, engine)
        read = stage.voxels_a_pass + (math.prod(array.shape) if self.result else 0)
        stage = replace(stage, name=summed.name, voxels_a_pass=read)
        task = partial(_write_sums, partial(_sums, transform, thresholds, self.result, last), array)
        with filling(array, stage, engine) as (stage, valid):
            engine.map(stage, task, valid=lambda batch, _: valid(batch), folder=array.path.parent)
        return smoother, opened(array, summed)

    def _need(self) -> int:
        transform, (_, ny, nx) = self._transform, self.source.shape
        # A sum waits from the first level to the last.
        sums = voxel_bytes((transform.halo, ny, nx)) + ny * nx
        sums += self.result.need((1, ny, nx)) if self.result else 0
        return transform.need() + max(sums, self._tally_bytes) + FILL_BYTES

    @property
    def _transform(self) -> Transform:
        return Transform(self.source, 1 << self.first, self.layout.levels, self.parameters.taps)

    @property
    def _cuts(self) -> tuple[float, ...]:
        return self.parameters.cuts[self.first : self.first + self.layout.levels]

    @property
    def _title(self) -> str:
        first, last = self.first + 1, self.first + self.layout.levels
        return f"{self.name}, " + (f"scales {first} to {last}" if last > first else f"scale {last}")

    @property
    def _held(self) -> int:
        """The driver's totals, and a task's counts on their way to them."""
        return self._tally_bytes + LEVEL_BYTES

    @property
    def _tally_bytes(self) -> int:
        return self.layout.levels * LEVEL_BYTES


def _sums(
    transform: Transform, thresholds: dict[int, float], result: Volume | None, last: bool, box: Box
) -> Iterator[Voxels]:
    """Yield the result so far, plus the significant coefficients and the `last` smoothing."""
    _, ny, nx = box.shape
    sums: dict[int, Voxels] = {}
    with np.errstate(over="ignore"):
        limits = [np.float32(thresholds.get(n, math.inf)) for n in range(transform.levels)]
    for level, z, coefficients, smoother in transform.planes(box):
        if level == 0:
            plane = Box((z, 0, 0), (z + 1, ny, nx))
            sums[z] = result.read(plane)[0] if result else np.zeros((ny, nx), np.float32)
        add_significant(sums[z].reshape(-1), coefficients.reshape(-1), limits[level])
        if level == transform.levels - 1:
            if last:
                with np.errstate(over="ignore", invalid="ignore"):
                    sums[z] += smoother
            yield blank_infinities(sums.pop(z))


def _write_sums(sums: Callable[[Box], Iterator[Voxels]], array: ShardedArray, batch: Grid) -> None:
    write_planes(array, batch.box, sums(batch.box))
