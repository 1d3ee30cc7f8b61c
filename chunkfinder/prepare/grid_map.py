"""A statistic measured in windows around the nodes of a grid, and the map that follows from it.

The grid is anchored to the cube, and only its nodes are stored: any box of the map is worked out
from them when it is read.
"""

from __future__ import annotations

import math
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from chunkfinder.config.settings import RippleSettings, ScaleNoiseSettings
from chunkfinder.engine.blocks import Box, Shape, reduced, triple
from chunkfinder.engine.engine import Engine
from chunkfinder.engine.jit import inner, kernel
from chunkfinder.errors import InputError
from chunkfinder.prepare.gaps import GAP
from chunkfinder.statistics.noise import Doubles, FluxRange
from chunkfinder.statistics.windows import (
    FEWEST_VALUES,
    WindowStatistic,
    window_statistic,
    window_workspace,
)
from chunkfinder.store.keep import FILL_BYTES, fill_array
from chunkfinder.store.shards import ShardedArray
from chunkfinder.volumes.volume import Volume, Voxels, quotient, voxel_bytes

Indices = NDArray[np.int64]
# For each voxel along an axis: the nodes below, above and nearest, and the weight of that above.
_Table = tuple[NDArray[np.uint32], Doubles]
_BYTES_A_NODE = 160  # its window's bounds and its statistic, with their copies
_STRETCH = 32  # voxels that are interpolated at a time
_VALUES_A_CALL = 1 << 24  # so that a signal is soon answered
# The default grid puts each voxel in about 9 windows. Past both limits, a map is refused.
_MOST_OVERLAP, _MOST_VALUES = 2000, 10**10


class _Axis(NamedTuple):
    """The nodes along one axis. They are centred, so each voxel is within half a step of one."""

    length: int
    window: int
    step: int

    @property
    def first(self) -> int:
        return ((self.length - 1) % self.step + 1) // 2

    @property
    def nodes(self) -> int:
        return -(-self.length // self.step)

    def windows(self, start: int, stop: int) -> Indices:
        """The bounds of the windows of these nodes, one row each."""
        centres = self.first + self.step * np.arange(start, stop)
        bounds = centres[:, None] + [-(self.window // 2), self.window // 2 + 1]
        return np.clip(bounds, 0, self.length)

    @property
    def values(self) -> int:
        """The lengths of the windows that differ, summed."""
        return int(np.diff(np.unique(self.windows(0, self.nodes), axis=0)).sum())


@lru_cache(64)  # reads share their spans, and to work these out would hold up the other threads
def _table(axis: _Axis, start: int, stop: int, interpolate: bool) -> tuple[int, int, _Table]:
    """The range of nodes that these voxels lie among, and where each lies within it.

    A weight is NaN where the nearest node serves.
    """
    offsets, step = np.arange(start, stop) - axis.first, axis.step
    below, beyond = np.divmod(offsets, step)
    nodes = np.stack([below, below + (beyond > 0), (offsets + step // 2) // step], 1)
    between = (nodes[:, 0] >= 0) & (nodes[:, 1] < axis.nodes) & interpolate
    nodes, weights = nodes.clip(0, axis.nodes - 1), np.where(between, beyond / step, np.nan)
    first = int(nodes.min())
    return first, int(nodes.max()) + 1, ((nodes - first).astype(np.uint32), weights)


class GridMap(Volume):
    """Each voxel has its nearest node's value, or one interpolated between the nodes around it."""

    reads = 0

    def __init__(self, nodes: ShardedArray, axes: list[_Axis], interpolate: bool) -> None:
        self.nodes, self._axes, self._interpolate = nodes, axes, interpolate
        self.shape = triple(axis.length for axis in axes)

    def read(self, box: Box) -> Voxels:
        out = np.empty(box.shape, np.float32)
        self._spread(out, box, dividing=False)
        return out

    def need(self, block: Shape) -> int:
        return voxel_bytes(block) + self.need_to_divide(block)

    def divide(self, values: Voxels, box: Box) -> None:
        self._spread(values, box, dividing=True)

    def need_to_divide(self, block: Shape) -> int:
        nodes = math.prod(n // axis.step + 3 for n, axis in zip(block, self._axes, strict=True))
        nodes_and_one_plane, axis_tables = 8 * nodes, 120 * sum(block) + 16 * _STRETCH
        return nodes_and_one_plane + axis_tables + self.nodes.workspace

    def _spread(self, out: Voxels, box: Box, dividing: bool) -> None:
        ranges = zip(self._axes, *box, strict=True)
        first, end, (z, y, x) = zip(*(_table(*n, self._interpolate) for n in ranges), strict=True)
        nodes = self.nodes.read(Box(triple(first), triple(end)))
        nodes[nodes == GAP] = np.nan
        _spread_nodes(nodes, z, y, x, out, dividing)


def measure_grid(
    volume: Volume,
    settings: ScaleNoiseSettings | RippleSettings,
    statistic: WindowStatistic,
    flux_range: FluxRange,
    engine: Engine,
    name: str,
) -> GridMap:
    """Map a statistic of `volume` in local windows; blank around those with too few values."""
    windows = settings.window_z, settings.window_xy, settings.window_xy
    steps = settings.grid_z, settings.grid_xy, settings.grid_xy
    axes = [
        _Axis(length, window | 1, (step or window // 2) | 1)
        for length, window, step in zip(volume.shape, windows, steps, strict=True)
    ]
    step, size = triple(a.step for a in axes), math.prod(min(a.window, a.length) for a in axes)
    section = "ripple" if isinstance(settings, RippleSettings) else "scale_noise"
    values, voxels = math.prod(axis.values for axis in axes), math.prod(volume.shape)
    if values > max(_MOST_OVERLAP * voxels, _MOST_VALUES):
        raise InputError(
            f"{section} would go through {values:.2g} values: its windows of {size:,} voxels, "
            f"{step[1]} pixels and {step[0]} channels apart, hold each voxel {values // voxels:,} "
            f"times, and the limit is {_MOST_OVERLAP:,}. Raise {section}.grid_xy and grid_z (0 is "
            f"half a window), and set {section}.interpolate for a smooth map."
        )
    if size < FEWEST_VALUES:
        raise InputError(
            f"{section}.window_xy and {section}.window_z make windows of {size} voxels in this "
            f"cube, but a window needs {FEWEST_VALUES}. Make them larger."
        )

    def need(block: Shape) -> int:
        nodes = reduced(block, step)
        pairs = zip(nodes, axes, strict=True)
        extent = triple(min((n - 1) * a.step + a.window, a.length) for n, a in pairs)
        workspace = window_workspace(size) + _BYTES_A_NODE * math.prod(nodes)
        return max(volume.need(extent), voxel_bytes(extent) + workspace) + FILL_BYTES

    halo = triple(max(axis.window - axis.step, 0) // 2 for axis in axes)
    stage = engine.budget.stage(
        name, volume.shape, need, align=step, reads=volume.voxels_read, halo=halo, enlarge=True
    )
    compute = partial(_measure_nodes, volume, axes, statistic, flux_range)
    nodes = fill_array(compute, reduced(volume.shape, step), "float32", stage, engine, step)
    return GridMap(nodes, axes, settings.interpolate)


def _measure_nodes(
    volume: Volume, axes: list[_Axis], statistic: WindowStatistic, flux_range: FluxRange, nodes: Box
) -> Voxels:
    bounds = [axis.windows(start, stop) for axis, start, stop in zip(axes, *nodes, strict=True)]
    extent = Box(triple(b[0, 0] for b in bounds), triple(b[-1, 1] for b in bounds))
    # Windows that are wider than the cube are the same for many nodes.
    distinct = (np.unique(b - b[0, 0], axis=0, return_inverse=True) for b in bounds)
    (z, y, x), places = zip(*distinct, strict=True)
    windows = np.concatenate(np.broadcast_arrays(z[:, None, None], y[:, None], x), axis=3)
    values, windows = volume.read(extent), windows.reshape(-1, 6)
    found = np.empty(len(windows), np.float32)
    step = max(_VALUES_A_CALL // math.prod(int(np.diff(b).max()) for b in bounds), 1)
    for first in range(0, len(windows), step):
        some = windows[first : first + step]
        part = window_statistic(values, some, statistic, flux_range)
        if statistic not in ("median", "mean") and (lost := np.isnan(part)).any():
            holds_data = window_statistic(values, some[lost], "std", "full") > 0
            part[lost] = np.where(holds_data, GAP, np.nan)
        found[first : first + step] = part
    return found.reshape(len(z), len(y), len(x))[np.ix_(*(p.ravel() for p in places))]


@inner
def _between(
    below: np.float32, above: np.float32, weight: float, nearest: np.float32
) -> np.float32:
    value = np.float32(below + (np.float64(above) - below) * weight)
    return value if value == value else nearest


@kernel
def _spread_nodes(
    nodes: Voxels, z: _Table, y: _Table, x: _Table, out: Voxels, dividing: bool
) -> None:
    """Interpolate along z at the nodes, then along y at their columns, then along x.

    Wherever a step cannot be taken, the voxel keeps the value of its nearest node. The result
    goes in `out`, or else divides it.
    """
    (zs, z_weights), (ys, y_weights), (xs, x_weights) = z, y, x
    plane, columns = np.empty(nodes.shape[1:], np.float32), np.empty(nodes.shape[2], np.float32)
    row, weights = np.empty(len(xs) + _STRETCH, np.float32), np.zeros(len(xs) + _STRETCH)
    ends = np.empty(len(xs), np.int64)  # of the stretch of voxels between the same two nodes
    for i in range(len(xs) - 1, -1, -1):
        goes_on = i + 1 < len(xs) and x_weights[i] > 0 and x_weights[i + 1] > 0
        weights[i], ends[i] = x_weights[i], ends[i + 1] if goes_on else i + 1
    for k in range(len(zs)):
        z0, z1, zn, along_z = zs[k, 0], zs[k, 1], zs[k, 2], z_weights[k]
        for j in range(nodes.shape[1]):
            for i in range(nodes.shape[2]):
                plane[j, i] = _between(nodes[z0, j, i], nodes[z1, j, i], along_z, nodes[zn, j, i])
        for j in range(len(ys)):
            y0, y1, yn, along_y = ys[j, 0], ys[j, 1], ys[j, 2], y_weights[j]
            if along_y == along_y:
                for i in range(len(columns)):
                    columns[i] = _between(plane[y0, i], plane[y1, i], along_y, nodes[zn, yn, i])
                _along_x(columns, nodes[zn, yn], xs, weights, ends, row)
            elif not (j and yn == ys[j - 1, 2] and y_weights[j - 1] != y_weights[j - 1]):
                for i in range(len(xs)):
                    row[i] = nodes[zn, yn, xs[i, 2]]
            for i in range(len(xs)):
                out[k, j, i] = quotient(out[k, j, i], row[i]) if dividing else row[i]


@inner
def _along_x(
    columns: Voxels,
    nearest: Voxels,
    xs: NDArray[np.uint32],
    weights: Doubles,
    ends: Indices,
    row: Voxels,
) -> None:
    at = np.uint64(0)
    while at < len(xs):
        below, above = columns[xs[at, 0]], columns[xs[at, 1]]
        rise, end = np.float64(above) - below, np.uint64(ends[at])
        if end - at > 1 and abs(rise) < np.inf:
            # Whole vectors are quickest, and the next stretch writes over what is too much.
            for first in range(at, end, np.uint64(_STRETCH)):
                for lane in range(np.uint64(_STRETCH)):
                    row[first + lane] = below + rise * weights[first + lane]
        else:
            for i in range(at, end):
                row[i] = _between(below, above, weights[i], nearest[xs[i, 2]])
        at = end
