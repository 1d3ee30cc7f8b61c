"""Several scales of the 3D wavelet transform at once, from a stream of whole planes.

A smoothing along z mixes only planes that are a multiple of its spacing apart, in the cube mirrored
at both ends. So the planes are visited in steps of that spacing, bouncing off the ends. On that
walk the taps are neighbours however large the scale, and the next scales' taps are 2 and 4 steps
apart. The arithmetic is that of `atrous.reconstruct`, bit for bit.

A *position* counts planes in the mirrored cube, which repeats without end.
"""

from __future__ import annotations

import itertools
import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from chunkfinder.engine.blocks import Box, Shape
from chunkfinder.engine.jit import inner, kernel
from chunkfinder.engine.plan.footprint import Footprint
from chunkfinder.volumes.volume import Derived, Volume, Voxels, voxel_bytes

# The cube's own store gives this many neighbouring planes for the price of one.
_SLAB = 4


def channel_at(position: int, channels: int) -> int:
    """Return the channel at a position."""
    last = channels - 1
    return abs((position + last) % (2 * last) - last)


@lru_cache(maxsize=8)
def walk(channels: int, spacing: int) -> tuple[int, ...]:
    """Return a position for each channel, in runs that go up in steps of `spacing`."""
    last = channels - 1
    # A run that begins where the walk turns back on itself need not be cut in two.
    turns = [0, last] if spacing % 2 else [0, last, spacing // 2, last + spacing // 2]
    positions: dict[int, int] = {}
    for start in (*turns, *range(channels)):
        for position in itertools.count(start, spacing):
            if (channel := channel_at(position, channels)) in positions:
                break
            positions[channel] = position
    return tuple(positions.values())


@lru_cache(maxsize=8)
def _places(channels: int, spacing: int) -> NDArray[np.intp]:
    """Return how far along the walk each channel comes."""
    return np.argsort([channel_at(position, channels) for position in walk(channels, spacing)])


class Unshuffled(Derived):
    """A cube whose planes were stored in the order of a walk, each in chunks of its own."""

    def __init__(self, source: Volume, spacing: int) -> None:
        super().__init__(source)
        self.spacing = spacing

    def read(self, box: Box) -> Voxels:
        (z0, y0, x0), (z1, y1, x1) = box
        places = _places(self.shape[0], self.spacing)[z0:z1].tolist()
        planes = (self.source.read(Box((n, y0, x0), (n + 1, y1, x1))) for n in places)
        if len(places) == 1:
            return next(planes)
        values = np.empty(box.shape, np.float32)
        for z in range(len(places)):
            values[z] = next(planes)[0]
        return values

    def need(self, block: Shape) -> int:
        return self.source.need((1, *block[1:])) + (voxel_bytes(block) if block[0] > 1 else 0)


class Plane(NamedTuple):
    """One channel at one scale. The next plane overwrites `coefficients`."""

    level: int  # the scale, counted from the first of the transform
    channel: int
    coefficients: Voxels
    smoother: Voxels


@dataclass(frozen=True)
class Transform:
    """So many `levels` of the transform of `source`, the first with its taps `spacing` apart.

    Its boxes are of whole planes, and count them along the walk.
    """

    source: Volume
    spacing: int
    levels: int
    taps: tuple[float, ...]

    @property
    def halo(self) -> int:
        """The steps of the walk that are read beyond each end of a run."""
        return 2 * ((1 << self.levels) - 1)

    def planes(self, box: Box) -> Iterator[Plane]:
        """Yield each plane of a box at each level, every level in the order of the walk."""
        for run in self._runs(box.start[0], box.stop[0]):
            yield from self._along(run)

    def need(self) -> int:
        """Return the most bytes that `planes` holds."""
        _, ny, nx = self.source.shape
        # At a level whose taps are n steps apart, 4n + 1 planes are smoothed on the sky alone,
        # and 2n + 1 wait for those ahead of them.
        queued, in_hand = 3 * self.halo + 2 * self.levels, 5
        slabs = self.source.need((self._depth, ny, nx)) + voxel_bytes((2 * self._depth - 2, ny, nx))
        return voxel_bytes((queued + in_hand, ny, nx)) + slabs

    def voxels_read(self, boxes: Footprint) -> float:
        """Return how many stored voxels are read to give these boxes, halos included."""
        runs = [run for start, stop in boxes.z for run in self._runs(start, stop)]
        slabs = sum(math.ceil((len(run) + 2 * self.halo) / self._depth) for run in runs)
        return slabs * self.source.voxels_read(boxes._replace(z=[(0, self._depth)]))

    @property
    def _depth(self) -> int:
        return min(_SLAB, self.source.shape[0]) if self.spacing == 1 else 1

    def _runs(self, start: int, stop: int) -> Iterator[range]:
        positions = walk(self.source.shape[0], self.spacing)[start:stop]
        offsets = [position - n * self.spacing for n, position in enumerate(positions)]
        for _, group in itertools.groupby(range(len(positions)), offsets.__getitem__):
            run = [positions[n] for n in group]
            yield range(run[0], run[-1] + 1, self.spacing)

    def _read(self, run: range) -> Iterator[tuple[int, Voxels]]:
        """Yield the position and the voxels of each plane of a run and of its halo."""
        (nz, ny, nx), depth, reach = self.source.shape, self._depth, self.halo * self.spacing
        positions = range(run.start - reach, run.stop + reach, self.spacing)
        for index, group in itertools.groupby(positions, lambda n: channel_at(n, nz) // depth):
            first = index * depth
            slab = self.source.read(Box((first, 0, 0), (min(first + depth, nz), ny, nx)))
            for position in group:
                yield position, slab[channel_at(position, nz) - first]

    def _along(self, run: range) -> Iterator[Plane]:
        (nz, ny, nx), weights = self.source.shape, np.array(self.taps, np.float32)
        steps = [1 << level for level in range(self.levels)]
        queues = [(deque[Voxels](maxlen=4 * n + 1), deque[Voxels](maxlen=2 * n + 1)) for n in steps]
        coefficients, line = np.empty((ny, nx), np.float32), np.empty(3 * nx, np.float32)
        rows = coefficients  # which are spent by the time that the next plane is smoothed
        for position, values in self._read(run):
            for level, (step, (smoothed, waiting)) in enumerate(zip(steps, queues, strict=True)):
                spacing = step * self.spacing
                smoothed.append(np.empty((ny, nx), np.float32))
                _smooth_sky(weights, values, spacing, rows[: 4 * spacing + 1], line, smoothed[-1])
                waiting.append(values)
                if len(smoothed) <= 4 * step:
                    break
                position -= 2 * spacing
                # The order of a sum matters, so the taps must go up the cube, not up the walk.
                rising = position % (2 * nz - 2) < nz
                values = np.empty((ny, nx), np.float32)
                arrays = *list(smoothed)[:: step if rising else -step], waiting[0]
                _smooth_across(weights, *(a.reshape(-1) for a in (*arrays, values, coefficients)))
                del arrays
                if position in run:
                    yield Plane(level, channel_at(position, nz), coefficients, values)


@kernel
def _smooth_sky(
    taps: Voxels, plane: Voxels, spacing: int, rows: Voxels, line: Voxels, out: Voxels
) -> None:
    """Smooth a plane along x and then y, with blanks as zero.

    `rows` takes the latest rows in turn, so that they are still in the cache when they are summed.
    """
    (ny, nx), reach, kept = plane.shape, 2 * spacing, len(rows)
    last, inside = ny - 1, line[reach : reach + nx]
    for y in range(ny + reach):
        if y < ny:
            row = plane[y]
            for i in range(nx):
                inside[i] = row[i] if row[i] == row[i] else np.float32(0)
            for i in range(reach):
                line[i], line[reach + nx + i] = inside[reach - i], inside[nx - 2 - i]
            d, e = line[reach + spacing :], line[2 * reach :]
            _sum_five(taps, line, line[spacing:], inside, d, e, rows[y % kept])
        if y >= reach:
            at = y - reach
            a, b = rows[abs(at - reach) % kept], rows[abs(at - spacing) % kept]
            d = rows[(last - abs(last - at - spacing)) % kept]
            e = rows[(last - abs(last - at - reach)) % kept]
            _sum_five(taps, a, b, rows[at % kept], d, e, out[at])


@inner
def _sum_five(
    taps: Voxels, a: Voxels, b: Voxels, c: Voxels, d: Voxels, e: Voxels, out: Voxels
) -> None:
    w0, w1, w2, w3, w4 = taps[0], taps[1], taps[2], taps[3], taps[4]
    for i in range(out.size):
        out[i] = w0 * a[i] + w1 * b[i] + w2 * c[i] + w3 * d[i] + w4 * e[i]


@kernel
def _smooth_across(
    taps: Voxels,
    a: Voxels,
    b: Voxels,
    c: Voxels,
    d: Voxels,
    e: Voxels,
    smooth: Voxels,
    smoother: Voxels,
    coefficients: Voxels,
) -> None:
    """Sum five planes into `smoother`, blank where `smooth` is, and take the difference."""
    w0, w1, w2, w3, w4 = taps[0], taps[1], taps[2], taps[3], taps[4]
    for i in range(smooth.size):
        total = w0 * a[i] + w1 * b[i] + w2 * c[i] + w3 * d[i] + w4 * e[i]
        before = smooth[i]
        smoother[i] = total if before == before else before
        coefficients[i] = before - total


@kernel
def add_significant(result: Voxels, coefficients: Voxels, threshold: np.float32) -> None:
    """Add the coefficients that are beyond a threshold, or blank, to a flat `result`."""
    for i in range(result.size):
        result[i] += np.float32(0) if abs(coefficients[i]) <= threshold else coefficients[i]
