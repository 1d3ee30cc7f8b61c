"""Moves the chunks of one shard between its file and memory, and checks them on the way.

These loops are compiled and call the C library, as a Python call for each chunk would leave the
threads queueing for the interpreter. Arrays are bytes, and so are all positions along x. Chunks
that follow each other in the file move together, as many as `buffer` holds.

The rows of `spans` are the chunk's shape, the start and the stop of the part to move within the
shard, and the shard's start within the array in memory. The rows of `blank` are one row of a blank
chunk, and the bits of it that count: a NaN may have either sign.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from chunkfinder.engine.jit import inner, kernel
from chunkfinder.store.checksum import crc32c
from chunkfinder.store.rows import Bytes, memcpy, read_fully, write_fully

ABSENT = -1  # every bit set, in both of a chunk's entries in the index
CHECKSUM_BYTES = 4
# So many chunks along z, and along y, lie together in the file, so that a box is a few long reads.
_BRICK = 4
Integers = NDArray[np.int64]


@kernel
def read_chunks(
    file: int,
    spans: Integers,
    index: Integers,
    out: Bytes,
    blank: Bytes,
    buffer: Bytes,
    trailer: int,
) -> bool:
    """Copy part of a shard to `out`, and say whether it was all there and unaltered.

    `trailer` is the bytes of each checksum, or 0. `index` and `buffer` are workspace.
    """
    depth, height, width = spans[0, 0], spans[0, 1], spans[0, 2]
    memory, stride = np.int64(buffer.ctypes.data), depth * height * width + trailer
    table = np.int64(index.ctypes.data)
    if not read_fully(file, table, 8 * index.size, 0):
        return False
    if trailer and not (
        read_fully(file, memory, trailer, 8 * index.size)
        and crc32c(table, 8 * index.size) == _checksum_at(buffer, 0)
    ):
        return False
    chunks = _in_file_order(spans)
    low = high = 0  # the part of the file that the buffer holds
    for n in range(len(chunks)):
        k, j, i = chunks[n, 0], chunks[n, 1], chunks[n, 2]
        offset, source, step = index[k, j, i, 0], np.int64(blank.ctypes.data), 0
        if index[k, j, i, 1] != ABSENT:
            if index[k, j, i, 1] != stride:
                return False
            if offset < low or offset + stride > high:
                low = high = offset
                for ahead in range(n, len(chunks)):
                    start = index[chunks[ahead, 0], chunks[ahead, 1], chunks[ahead, 2], 0]
                    if start == high and high + stride <= low + buffer.size:
                        high += stride
                    elif start != ABSENT:
                        break
                if not read_fully(file, memory, high - low, low):
                    return False
            source, step, size = memory + offset - low, width, stride - trailer
            if trailer and crc32c(source, size) != _checksum_at(buffer, offset - low + size):
                return False
        z0, z1 = _within(depth, spans[1, 0], spans[2, 0], k)
        y0, y1 = _within(height, spans[1, 1], spans[2, 1], j)
        x0, x1 = _within(width, spans[1, 2], spans[2, 2], i)
        for z in range(z0, z1):
            corner = _address(out, spans, k * depth + z, j * height, i * width + x0)
            for y in range(y0, y1):
                memcpy(corner + y * out.shape[2], source + (z * height + y) * step + x0, x1 - x0)
    return True


@kernel
def write_chunks(
    file: int,
    spans: Integers,
    index: Integers,
    values: Bytes,
    blank: Bytes,
    buffer: Bytes,
    end: int,
) -> tuple[int, bool]:
    """Append a block's chunks, but for blank ones, at byte `end`, and enter them in the index.

    Returns where the writing stopped, and whether all went well.
    """
    depth, height, width = spans[0, 0], spans[0, 1], spans[0, 2]
    memory, size = np.int64(buffer.ctypes.data), depth * height * width
    chunks, held, stride = _in_file_order(spans), 0, size + CHECKSUM_BYTES
    for n in range(len(chunks)):
        k, j, i = chunks[n, 0], chunks[n, 1], chunks[n, 2]
        z1 = _within(depth, spans[1, 0], spans[2, 0], k)[1]
        y1 = _within(height, spans[1, 1], spans[2, 1], j)[1]
        x1 = _within(width, spans[1, 2], spans[2, 2], i)[1]
        target = memory + held
        if z1 * y1 * x1 < size:
            for row in range(depth * height):
                memcpy(target + row * width, np.int64(blank.ctypes.data), width)
        for z in range(z1):
            corner = _address(values, spans, k * depth + z, j * height, i * width)
            for y in range(y1):
                memcpy(target + (z * height + y) * width, corner + y * values.shape[2], x1)
        if not _is_blank(buffer, held, depth * height, blank):
            checksum = np.int64(crc32c(target, size))
            for byte in range(CHECKSUM_BYTES):
                buffer[held + size + byte] = checksum >> 8 * byte & 0xFF
            index[k, j, i, 0], index[k, j, i, 1] = end + held, stride
            held += stride
        if held + stride > buffer.size or n == len(chunks) - 1:
            if not write_fully(file, memory, held, end):
                return end, False
            end, held = end + held, 0
    return end, True


@inner
def _in_file_order(spans: Integers) -> Integers:
    """The positions of the wanted chunks, brick by brick."""
    k0, k1 = spans[1, 0] // spans[0, 0], (spans[2, 0] - 1) // spans[0, 0] + 1
    j0, j1 = spans[1, 1] // spans[0, 1], (spans[2, 1] - 1) // spans[0, 1] + 1
    i0, i1 = spans[1, 2] // spans[0, 2], (spans[2, 2] - 1) // spans[0, 2] + 1
    chunks, n = np.empty(((k1 - k0) * (j1 - j0) * (i1 - i0), 3), np.int64), 0
    for layer in range(k0 - k0 % _BRICK, k1, _BRICK):
        for row in range(j0 - j0 % _BRICK, j1, _BRICK):
            for i in range(i0, i1):
                for place in range(_BRICK * _BRICK):
                    k, j = layer + place // _BRICK, row + place % _BRICK
                    if k0 <= k < k1 and j0 <= j < j1:
                        chunks[n, 0], chunks[n, 1], chunks[n, 2] = k, j, i
                        n += 1
    return chunks


@inner
def _is_blank(buffer: Bytes, start: int, rows: int, blank: Bytes) -> bool:
    width = np.uint64(blank.shape[1])
    for row in range(rows):
        first, differing = np.uint64(start + row * blank.shape[1]), np.uint8(0)
        for x in range(width):
            differing = np.uint8(differing | (buffer[first + x] ^ blank[0, x]) & blank[1, x])
        if differing:
            return False
    return True


@inner
def _checksum_at(buffer: Bytes, start: int) -> int:
    checksum = 0
    for byte in range(CHECKSUM_BYTES):
        checksum |= np.int64(buffer[start + byte]) << 8 * byte  # type: ignore[assignment]
    return checksum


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
