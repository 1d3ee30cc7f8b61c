"""Noise for the windows and channels in which a bright source leaves none to measure."""

from __future__ import annotations

from functools import partial

import numpy as np

from chunkfinder.engine.blocks import Box, Grid, Shape
from chunkfinder.engine.engine import Engine
from chunkfinder.engine.jit import kernel
from chunkfinder.store.keep import FILL_BYTES, fill_array
from chunkfinder.store.shards import ShardedArray
from chunkfinder.volumes.volume import Voxels, voxel_bytes

GAP = np.inf  # in place of a noise, where there are data but none in the range that is measured
# The closest values are themselves lowered by the source, so take the median of several.
_EACH_SIDE = 5


def filled(values: Voxels, axis: int) -> Voxels:
    """Return the values, with each gap the median of the nearest measured ones along an axis."""
    lines = np.ascontiguousarray(np.moveaxis(values, axis, -1))
    out, length = lines.copy(), lines.shape[-1]
    work = np.empty(length, np.float32), np.empty(2 * _EACH_SIDE, np.float32)
    _fill(lines.reshape(-1, length), out.reshape(-1, length), *work)
    return np.moveaxis(out, -1, axis)


def count_gaps(nodes: ShardedArray, engine: Engine, name: str) -> int:
    """Return the number of gaps among the nodes of a noise map."""
    stage = engine.budget.stage(name, nodes.shape, partial(_need, nodes), passes=0)
    return sum(engine.map(stage, partial(_count, nodes), folder=nodes.path))


def fill_gaps(nodes: ShardedArray, engine: Engine, name: str) -> ShardedArray:
    """Fill gaps along the spectra; then, for a source that is in every channel, along y and x."""
    for axis in range(3):
        whole = axis == 0, axis == 1, axis == 2
        title = f"{name} along {'zyx'[axis]}"
        stage = engine.budget.stage(
            title, nodes.shape, partial(_need, nodes), whole=whole, passes=0
        )
        nodes = fill_array(partial(_filled_box, nodes, axis), nodes.shape, "float32", stage, engine)
        if not count_gaps(nodes, engine, f"{title}: check"):
            break
    return nodes


def _need(nodes: ShardedArray, block: Shape) -> int:
    read_and_three_copies = 4 * voxel_bytes(block)
    return read_and_three_copies + nodes.workspace + FILL_BYTES


def _count(nodes: ShardedArray, blocks: Grid) -> int:
    return sum(int(np.count_nonzero(nodes.read(box) == GAP)) for box in blocks)


def _filled_box(nodes: ShardedArray, axis: int, box: Box) -> Voxels:
    return filled(nodes.read(box), axis)


@kernel
def _fill(lines: Voxels, out: Voxels, measured: Voxels, near: Voxels) -> None:
    for n in range(len(lines)):
        count = 0
        for value in lines[n]:
            if value < GAP:
                measured[count] = value
                count += 1
        passed = 0
        for i in range(lines.shape[1]):
            passed += lines[n, i] < GAP
            if lines[n, i] == GAP and count:
                size = 0
                for j in range(max(passed - _EACH_SIDE, 0), min(passed + _EACH_SIDE, count)):
                    place = size
                    while place and near[place - 1] > measured[j]:
                        near[place] = near[place - 1]
                        place -= 1
                    near[place] = measured[j]
                    size += 1
                out[n, i] = near[size // 2]
