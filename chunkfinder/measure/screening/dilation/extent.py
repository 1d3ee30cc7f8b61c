"""How many steps each source takes.

Sources take their steps one after another, so what one gains depends on those before it. All are
first measured at once, as if the others went as far as they may. Then those whose earlier
neighbours turned out otherwise are measured again, until none changes: the sequential answer.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from chunkfinder.detect.run_index import RunIndex
from chunkfinder.detect.scans import Indices
from chunkfinder.engine.blocks import Shape, reduced, triple
from chunkfinder.engine.checkpoint import records
from chunkfinder.engine.engine import Engine
from chunkfinder.engine.jit import kernel
from chunkfinder.measure.cutouts import Boxes, Cutouts, Labels, Reals
from chunkfinder.measure.reducer import (
    Partial,
    Reducer,
    Reduction,
    measuring_stage,
    run_measurement,
)
from chunkfinder.measure.results import Columns
from chunkfinder.measure.screening.dilation.direction import Direction
from chunkfinder.measure.screening.dilation.steps import NEIGHBOUR, sum_along_z, sum_on_sky
from chunkfinder.volumes.volume import Volume

_ROUND_BYTES = 16  # for each source, in every task
_MOST_CELLS = 1 << 21  # of the coarse grid on which neighbours are looked for


class Extent(NamedTuple):
    """The outcome of one direction, for each source."""

    steps: Labels
    totals: Reals  # the sum that the source ends with
    first_met: Reals  # (n, 3): the first step to meet an edge, a blank and a neighbour; or inf


class _Round(NamedTuple):
    """What every task of a round needs to know."""

    steps: Labels  # of all the sources, as last reckoned
    members: Labels  # the sources that are measured
    totals: Reals  # the sum that each of those begins with; NaN for that of its voxels


@dataclass(frozen=True)
class _Stepping:
    """The measurement of a round. Boxes are labelled by their place among its members."""

    volume: Volume
    direction: Direction
    threshold: float
    unit: float
    path: Path

    def __call__(self, reducer: Reducer) -> Columns:
        count = reducer.boxes.size
        result = reducer.take(Reduction("steps", self._start, self._fill), np.zeros(count))
        total = records.load(self.path, _Round).totals[reducer.boxes.label]
        total = np.where(np.isnan(total), result.sums[:, 0] / self.unit, total)
        sign = np.where(total < 0, -1.0, 1.0)
        steps, going = np.zeros(count, np.int32), np.ones(count, bool)
        for gain in result.sums[:, 1:].T:
            if self.threshold >= 0:
                going &= sign * gain > sign * self.threshold * total
            steps += going
            total += gain * going
        return Extent(steps, total, -result.maxima)._asdict()

    def _start(self, boxes: Boxes, _: Reals) -> Partial:
        return Partial.empty(boxes.size, sums=self.direction.most + 1, maxima=3)

    def _fill(self, cutouts: Cutouts, _: Reals, result: Partial) -> None:
        steps, members, _ = records.load(self.path, _Round)
        add = sum_along_z if self.direction.along_z else sum_on_sky
        ends = np.array([(0, 0, 0), np.subtract(self.volume.shape, 1)])
        for box, parts in cutouts.slabs():
            values, mask = self.volume.read(box), cutouts.index.paint(box)
            self.direction.claim(mask, values, steps)
            parts["label"] = members[parts["label"] - 1] + 1
            add(parts, mask, values, ends - box.start, result.sums, result.maxima)
            del values, mask


def find_extent(
    index: RunIndex,
    boxes: Boxes,
    totals: Reals,
    volume: Volume,
    direction: Direction,
    threshold: float,
    unit: float,
    engine: Engine,
) -> Extent:
    """Step each source outwards while a step adds more than `threshold` times its sum.

    Parameters
    ----------
    index, boxes
        The sources, in their order of precedence.
    totals
        The sum that each begins with. Where it is NaN, that of its voxels divided by `unit`.
    """
    count, reach, shape = boxes.size, direction.reach, volume.shape
    start = np.maximum(boxes.start - reach, 0).astype(np.int32)
    stop = np.minimum(boxes.stop + reach, shape).astype(np.int32)
    boxes = boxes._replace(anchor=start, start=start, stop=stop)
    held = engine.budget.workers * count * _ROUND_BYTES + 4 * _MOST_CELLS
    stage = measuring_stage(direction.name, [volume], reach, engine.budget, held)
    extent = Extent(np.full(count, direction.most, np.int32), totals.copy(), np.empty((count, 3)))
    members, earliest = np.arange(count, dtype=np.int32), None
    while True:
        known = _Round(extent.steps, members, totals[members])
        path = engine.folder("dilation", known) / "round"
        engine.on_disk(records.save, path, known)
        chosen = boxes.select(members.astype(np.int64))
        chosen = chosen._replace(label=np.arange(len(members), dtype=np.int32))
        stepping = _Stepping(volume, direction, threshold, unit, path)
        sums = np.full(len(members), direction.most // 4)  # a channel's room holds several
        found = run_measurement(stepping, chosen, index, reach, stage, engine, sums)
        engine.scratch.free(path.parent)
        if not count:
            return extent
        changed = members[found["steps"] != extent.steps[members]]
        for name, values in extent._asdict().items():
            values[members] = found[name]
        if earliest is None:  # no later round has a neighbour come nearer than this one did
            earliest = extent.first_met[:, NEIGHBOUR].copy()
            stage = replace(stage, name=f"{stage.name}: neighbours")
        members = _following(boxes, changed, earliest <= extent.steps + 1, shape)
        if not len(members):
            return extent


def _following(boxes: Boxes, changed: Labels, tested: NDArray[np.bool_], shape: Shape) -> Labels:
    """The tested sources whose box may overlap that of an earlier source that has changed."""
    size = 1
    while math.prod(cells := reduced(shape, triple([size] * 3))) > _MOST_CELLS:
        size *= 2
    corners = np.hstack([boxes.start // size, (boxes.stop - 1) // size + 1]).astype(np.int64)
    follows = tested.copy()
    _keep_followers(corners, changed, np.full(cells, boxes.size, np.int32), follows)
    return np.flatnonzero(follows).astype(np.int32)


@kernel
def _keep_followers(
    corners: Indices, changed: Labels, first: Labels, follows: NDArray[np.bool_]
) -> None:
    for i in changed[::-1]:
        c = corners[i]
        first[c[0] : c[3], c[1] : c[4], c[2] : c[5]].fill(i)
    for i in range(len(follows)):
        c = corners[i]
        follows[i] = follows[i] and first[c[0] : c[3], c[1] : c[4], c[2] : c[5]].min() < i
