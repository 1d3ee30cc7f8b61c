"""Reads the voxels of an uncompressed FITS image, a piece at a time and without mapping it."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from chunkfinder.cube.scaling import PIECE_VOXELS, Scaling
from chunkfinder.engine.blocks import Lengths, Slices, lengths_of
from chunkfinder.engine.checkpoint.keys import fingerprint
from chunkfinder.engine.jit import kernel
from chunkfinder.readers.container import InputFile, StoredArray
from chunkfinder.store.rows import (
    BUFFER_BYTES,
    PIECE_BYTES,
    Bytes,
    Rows,
    find_rows,
    move_rows,
    read_rows,
)
from chunkfinder.volumes.volume import Voxels

_READ_BYTES = 4 * PIECE_BYTES  # the most that is read before it is decoded


class FitsArray(StoredArray):
    """The array that starts at byte `offset` of a file."""

    def __init__(
        self, file: InputFile, offset: int, shape: Lengths, dtype: np.dtype[Any], scaling: Scaling
    ) -> None:
        self.file, self.offset, self.shape = file, offset, shape
        self.dtype, self.scaling = dtype, scaling
        self.key = fingerprint(file, offset, shape, dtype.str, scaling)

    def workspace(self, lengths: Lengths) -> int:
        return super().workspace(lengths) + (0 if self._is_plain else _READ_BYTES)

    def read(self, slices: Slices) -> Voxels:
        rows = find_rows(self.shape, slices, self.dtype.itemsize, self.offset)
        buffer = np.empty(BUFFER_BYTES, np.uint8)
        with self.file.reading() as descriptor:
            if self._is_plain:
                voxels = np.empty(lengths_of(slices), np.float32)
                if _read_floats(descriptor, rows, voxels.reshape(-1).view(np.uint8), buffer):
                    return voxels
                del voxels  # the general way says what went wrong
            return self.decode(partial(read_rows, descriptor, rows, buffer=buffer), slices)

    def decode(self, fill: Callable[[int, Bytes], None], slices: Slices) -> Voxels:
        """The voxels of a box, whose stored bytes from number `skip` on `fill(skip, out)` gives."""
        lengths, itemsize = lengths_of(slices), self.dtype.itemsize
        voxels = np.empty(math.prod(lengths), np.float32)
        in_place = self._is_plain
        step = _READ_BYTES // itemsize
        stored = np.empty(0 if in_place else min(voxels.size, step), self.dtype)
        for start in range(0, voxels.size, step):
            part = voxels[start : start + step]
            if in_place:
                fill(start * itemsize, part.view(np.uint8))
                _swap_and_blank(part.view(np.uint32))
                continue
            fill(start * itemsize, stored[: part.size].view(np.uint8))
            for first in range(0, part.size, PIECE_VOXELS):
                piece = part[first : first + PIECE_VOXELS]
                self.scaling.apply(stored[first : first + piece.size], piece)
        return voxels.reshape(lengths)

    @property
    def _is_plain(self) -> bool:
        return self.dtype == ">f4" and not self.dtype.isnative and self.scaling.is_identity


@kernel
def _read_floats(descriptor: int, rows: Rows, out: Bytes, buffer: Bytes) -> bool:
    """`decode` for the usual kind of file, without taking the interpreter's lock for each piece."""
    stretch = rows[1]
    step = -(-PIECE_BYTES // stretch) * stretch if stretch <= _READ_BYTES else _READ_BYTES
    for start in range(0, out.size, step):
        piece = out[start : start + step]
        if move_rows(descriptor, rows, start, piece, buffer, False)[0] < piece.size:
            return False
        _swap_and_blank(piece.view(np.uint32))
    return True


@kernel
def _swap_and_blank(words: NDArray[np.uint32]) -> None:
    """Turn big-endian floats into native ones, with the quiet NaN for all that is not finite."""
    for i in range(words.size):
        word = words[i]
        word = np.uint32(word << 24 | (word & 0xFF00) << 8 | word >> 8 & 0xFF00 | word >> 24)
        finite = np.uint32(word & 0x7F800000) != np.uint32(0x7F800000)
        words[i] = word if finite else np.uint32(0x7FC00000)
