"""The distribution of each candidate's voxels in the searched cube, and blanks within reach."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from chunkfinder.detect.reach import Reach
from chunkfinder.engine.jit import inner, kernel
from chunkfinder.measure.cutouts import Boxes, Cutouts, Labels, Parts, Reals
from chunkfinder.measure.packs import frame
from chunkfinder.measure.reducer import Partial, Reducer, Reduction
from chunkfinder.measure.results import Columns
from chunkfinder.volumes.volume import Volume, Voxels

_SUM, _POWERS = 0, 1  # then the sums of the powers 0 to 4 of (value - shift)
_HIGHEST, _LOWEST, _SHIFT, _BLANK = range(4)


@dataclass(frozen=True)
class Moments:
    """The measurement for screening. Values are in the searched cube's unit."""

    searched: Volume
    reach: Reach | None  # within which to look for blanks

    def __call__(self, reducer: Reducer) -> Columns:
        # Powers are taken about a source's first voxel, lest they cancel. The parts of a wide
        # source cannot see that voxel, and use 0: so many voxels are never all but equal.
        shifts = np.where(reducer.boxes.fit_a_tile(), -np.inf, 0.0)
        result = reducer.take(Reduction("moments", _start, self._fill), shifts)
        count = result.sums[:, _POWERS]
        with np.errstate(divide="ignore", invalid="ignore"):
            mean, square, cube, fourth = result.sums[:, _POWERS + 1 :].T / count
            variance = np.maximum(square - mean**2, 0)
            third = cube - 3 * mean * square + 2 * mean**3
            fourth = fourth - 4 * mean * cube + 6 * mean**2 * square - 3 * mean**4
            varies = variance > 0
            return {
                "sum": result.sums[:, _SUM],
                "highest": result.maxima[:, _HIGHEST],
                "lowest": -result.maxima[:, _LOWEST],
                "std": np.where(varies, np.sqrt(variance * count / (count - 1)), 0.0),
                "skewness": np.where(varies, third / variance**1.5, np.nan),
                "kurtosis": np.where(varies, fourth / variance**2 - 3, np.nan),
                "blank_in_reach": result.maxima[:, _BLANK] > 0,
            }

    def _fill(self, cutouts: Cutouts, shifts: Reals, result: Partial) -> None:
        result.maxima[:, _SHIFT] = shifts
        for frames, parts in cutouts.frames():
            values, mask = frames.read(self.searched, parts), frames.paint()
            _add_powers(parts, mask, values, result.sums, result.maxima)
            if self.reach is not None and np.isnan(values.max()):
                _find_blanks(parts, mask, values, self.reach, result.maxima)
            del values, mask


def _start(boxes: Boxes, shifts: Reals) -> Partial:
    return Partial.empty(boxes.size, sums=6, maxima=4)


@kernel
def _add_powers(parts: Parts, masks: Labels, voxels: Voxels, sums: Reals, maxima: Reals) -> None:
    for k in range(len(parts)):
        p = parts[k]
        mask, values = frame(masks, p), frame(voxels, p)
        i = p.row
        for z in range(p.z0, p.z1):
            for y in range(p.y0, p.y1):
                for x in range(p.x0, p.x1):
                    value = 0.0 + values[z, y, x]
                    if mask[z, y, x] != p.label or value != value:
                        continue
                    if maxima[i, _SHIFT] == -np.inf:
                        maxima[i, _SHIFT] = value
                    if value > maxima[i, _HIGHEST]:
                        maxima[i, _HIGHEST] = value
                    if -value > maxima[i, _LOWEST]:
                        maxima[i, _LOWEST] = -value
                    sums[i, _SUM] += value
                    power = 1.0
                    for column in range(_POWERS, _POWERS + 5):
                        sums[i, column] += power
                        power *= value - maxima[i, _SHIFT]


@inner
def _reaches_blank(values: Voxels, reach: Reach, z: int, y: int, first: int, last: int) -> bool:
    """Whether a blank is within reach of the run of voxels from `first` to `last`."""
    depth, height = reach.shape
    for zz in range(max(z - depth + 1, 0), min(z + depth, values.shape[0])):
        for yy in range(max(y - height + 1, 0), min(y + height, values.shape[1])):
            along = reach[abs(zz - z), abs(yy - y)]
            if along >= 0:
                for x in range(max(first - along, 0), min(last + along + 1, values.shape[2])):
                    if values[zz, yy, x] != values[zz, yy, x]:
                        return True
    return False


@kernel
def _find_blanks(parts: Parts, masks: Labels, voxels: Voxels, reach: Reach, maxima: Reals) -> None:
    for k in range(len(parts)):
        p = parts[k]
        mask, values = frame(masks, p), frame(voxels, p)
        for z in range(p.z0, p.z1):
            for y in range(p.y0, p.y1):
                x = p.x0
                while x < p.x1 and maxima[p.row, _BLANK] < 0:
                    first = x
                    while x < p.x1 and mask[z, y, x] == p.label:
                        x += 1
                    if x > first and _reaches_blank(values, reach, z, y, first, x - 1):
                        maxima[p.row, _BLANK] = 1.0
                    x += 1
