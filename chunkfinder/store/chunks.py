"""Moves the chunks of one shard between its file and memory.

These loops are compiled and call the C library, as a Python call for each chunk would leave the
threads queueing for the interpreter. Arrays are bytes, and so are all positions along x.

The rows of `spans` are the chunk's shape, the start and the stop of the part to move within the
shard, and the shard's start within the array in memory. `blank` is one row of a blank chunk.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from chunkfinder.engine.jit import inner, kernel
from chunkfinder.store.rows import Bytes, memcpy, read_fully, write_fully

ABSENT = -1  # every bit set, in both of a chunk's entries in the index
Integers = NDArray[np.int64]


@kernel
def read_chunks(
    file: int, index: Integers, spans: Integers, out: Bytes, blank: Bytes, buffer: Bytes
) -> bool:
    """Copy part of a shard to `out`, and say whether it was all there."""
    depth, height, width = spans[0, 0], spans[0, 1], spans[0, 2]
    for k in range(spans[1, 0] // depth, (spans[2, 0] - 1) // depth + 1):
        z0, z1 = _within(depth, spans[1, 0], spans[2, 0], k)
        for j in range(spans[1, 1] // height, (spans[2, 1] - 1) // height + 1):
            y0, y1 = _within(height, spans[1, 1], spans[2, 1], j)
            # Skipping most of each plane is worth a call for each.
            planes = 1 if 2 * (y1 - y0) <= height else z1 - z0
            length = ((planes - 1) * height + y1 - y0) * width
            for i in range(spans[1, 2] // width, (spans[2, 2] - 1) // width + 1):
                x0, x1 = _within(width, spans[1, 2], spans[2, 2], i)
                absent = index[k, j, i, 1] == ABSENT
                if not absent and index[k, j, i, 1] != buffer.size:
                    return False
                source = np.int64(blank.ctypes.data) if absent else np.int64(buffer.ctypes.data)
                step = 0 if absent else width
                for z in range(z0, z1):
                    plane = (z - z0) % planes
                    offset = index[k, j, i, 0] + (z * height + y0) * width
                    if plane == 0 and not absent and not read_fully(file, source, length, offset):
                        return False
                    corner = _address(out, spans, k * depth + z, j * height + y0, i * width + x0)
                    for y in range(y1 - y0):
                        here = source + (plane * height + y) * step + x0
                        memcpy(corner + y * out.shape[2], here, x1 - x0)
    return True


@kernel
def write_chunks(
    file: int, index: Integers, spans: Integers, values: Bytes, blank: Bytes, buffer: Bytes
) -> int:
    """Write the chunks of a block where the index puts them. Return -1, or a failed offset."""
    depth, height, width = spans[0, 0], spans[0, 1], spans[0, 2]
    target = np.int64(buffer.ctypes.data)
    for k in range(spans[1, 0] // depth, (spans[2, 0] - 1) // depth + 1):
        z1 = _within(depth, spans[1, 0], spans[2, 0], k)[1]
        for j in range(spans[1, 1] // height, (spans[2, 1] - 1) // height + 1):
            y1 = _within(height, spans[1, 1], spans[2, 1], j)[1]
            for i in range(spans[1, 2] // width, (spans[2, 2] - 1) // width + 1):
                x1 = _within(width, spans[1, 2], spans[2, 2], i)[1]
                if index[k, j, i, 1] == ABSENT:
                    continue
                if z1 * y1 * x1 < buffer.size:
                    for row in range(depth * height):
                        memcpy(target + row * width, np.int64(blank.ctypes.data), width)
                for z in range(z1):
                    corner = _address(values, spans, k * depth + z, j * height, i * width)
                    for y in range(y1):
                        memcpy(target + (z * height + y) * width, corner + y * values.shape[2], x1)
                if not write_fully(file, target, buffer.size, index[k, j, i, 0]):
                    return int(index[k, j, i, 0])
    return -1


@inner
def _within(size: int, start: int, stop: int, number: int) -> tuple[int, int]:
    """The wanted range of a chunk along one axis."""
    low, high = start - number * size, stop - number * size
    return (low if low > 0 else 0), (high if high < size else size)


@inner
def _address(array: Bytes, spans: Integers, z: int, y: int, x: int) -> np.int64:
    """Where a position within the shard lies in memory."""
    row = (spans[3, 0] + z) * array.shape[1] + spans[3, 1] + y
    return np.int64(np.int64(array.ctypes.data) + row * array.shape[2] + spans[3, 2] + x)
