"""Moves a box of a C-ordered array between a file and memory.

A box narrower than the array is many short rows. The loops over them are compiled and call the C
library, as a Python call for each row would leave the threads queueing for the interpreter.
"""

from __future__ import annotations

import math
import os

import numpy as np
from numba import types
from numpy.typing import NDArray

from chunkfinder.engine.blocks import Lengths, Slices, lengths_of
from chunkfinder.engine.jit import inner, kernel

Bytes = NDArray[np.uint8]
Rows = NDArray[np.int64]
"""Offset of the first row, bytes in a row, then a count and a stride for each level of rows."""

PIECE_BYTES = 1 << 20  # a parallel file system wants no less than this at a time
BUFFER_BYTES = 1 << 18
# Reading through a gap this short costs less than another system call.
_SHORT_GAP = 4096

_FILE_CALL = types.intp(types.int32, types.uintp, types.intp, types.int64)
_pread = types.ExternalFunction("pread", _FILE_CALL)
_pwrite = types.ExternalFunction("pwrite", _FILE_CALL)
memcpy = types.ExternalFunction("memcpy", types.uintp(types.uintp, types.uintp, types.intp))


def find_rows(shape: Lengths, slices: Slices, itemsize: int, offset: int) -> Rows:
    """The longest contiguous stretches of a box, for an array that starts at `offset`."""
    strides = [itemsize * math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    first = offset + sum(part.start * stride for part, stride in zip(slices, strides, strict=True))
    width, levels = itemsize, list[int]()
    for length, stride in zip(lengths_of(slices)[::-1], strides[::-1], strict=True):
        if stride == width:
            width *= length
        elif levels and stride == levels[-2] * levels[-1]:
            levels[-2] *= length
        elif length > 1:
            levels += [length, stride]
    return np.array([first, width, *(levels or [1, width])], np.int64)


def read_rows(descriptor: int, rows: Rows, skip: int, out: Bytes, buffer: Bytes) -> None:
    """Fill `out` with the rows' bytes, from byte number `skip` of them on."""
    done = 0
    while done < out.size:
        moved, offset = move_rows(descriptor, rows, skip + done, out[done:], buffer, False)
        done += moved
        # Python repeats the call that failed: it retries after a signal, and reports errno.
        if done < out.size:
            if not os.preadv(descriptor, [out[done : done + 1].data], offset):
                raise OSError("it ends before its data do")
            done += 1


def write_rows(descriptor: int, rows: Rows, data: Bytes) -> None:
    """Write `data` to the rows, in their order."""
    done = 0
    while done < data.size:
        moved, offset = move_rows(descriptor, rows, done, data[done:], data[:0], True)
        done += moved
        if done < data.size:
            done += os.pwrite(descriptor, data[done : done + 1].data, offset)


def write_fully_or_raise(descriptor: int, data: Bytes, offset: int) -> None:
    """Unlike a kernel, this goes on after a signal and says why a write fails."""
    while data.size:
        count = os.pwrite(descriptor, data.data, offset)
        data, offset = data[count:], offset + count


def write_scattered(descriptor: int, offset: int, spans: NDArray[np.int64], data: Bytes) -> None:
    """Write parts of `data`, which belongs at `offset`. A row of `spans` is a start and a stop."""
    for start, stop in spans[_scatter(descriptor, offset, spans, data) :].tolist():
        write_fully_or_raise(descriptor, data[start:stop], offset + start)


@kernel
def _scatter(descriptor: int, offset: int, spans: NDArray[np.int64], data: Bytes) -> int:
    """Return the number of parts written before any failure."""
    for n in range(len(spans)):
        start, stop = spans[n, 0], spans[n, 1]
        address = np.int64(data.ctypes.data) + start
        if not write_fully(descriptor, address, stop - start, offset + start):
            return n
    return len(spans)


@inner
def read_fully(descriptor: int, address: np.int64, length: int, offset: int) -> bool:
    done = 0
    while done < length:
        count = _pread(descriptor, address + done, length - done, offset + done)
        if count <= 0:
            return False
        done += count
    return True


@inner
def write_fully(descriptor: int, address: np.int64, length: int, offset: int) -> bool:
    done = 0
    while done < length:
        count = _pwrite(descriptor, address + done, length - done, offset + done)
        if count <= 0:
            return False
        done += count
    return True


@kernel
def move_rows(
    descriptor: int, rows: Rows, skip: int, data: Bytes, buffer: Bytes, writing: bool
) -> tuple[int, int]:
    """Return the number of bytes moved, and the file offset of the call that failed, if any."""
    width, count, stride = rows[1], rows[2], rows[3]
    through_gaps = stride - width <= _SHORT_GAP and 2 * stride <= buffer.size
    memory, spare = np.int64(data.ctypes.data), np.int64(buffer.ctypes.data)
    done = low = high = 0
    while done < data.size:
        row = (skip + done) // width
        within = skip + done - row * width
        offset, rest = rows[0] + within, row
        for level in range(2, rows.size, 2):
            offset += rest % rows[level] * rows[level + 1]
            rest //= rows[level]
        length = width - within if width - within < data.size - done else data.size - done
        following = count - 1 - row % count
        if through_gaps and following and offset + length > high:
            wanted = following * stride + width - within
            wanted = wanted if wanted < buffer.size else buffer.size
            low, high = offset, offset + _pread(descriptor, spare, wanted, offset)
        if offset + length <= high:
            memcpy(memory + done, spare + offset - low, length)
        elif writing:
            length = _pwrite(descriptor, memory + done, length, offset)
        else:
            length = _pread(descriptor, memory + done, length, offset)
        if length <= 0:
            return done, offset
        done += length
    return done, 0
