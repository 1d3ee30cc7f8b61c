"""Writes a FITS image piecewise: any box, in any order.

That is for an image that one node writes. `pages` shares one among many.
"""

from __future__ import annotations

import contextlib
import math
import os
from collections.abc import Iterator
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from numpy.typing import DTypeLike, NDArray

from chunkfinder.cube.axes import AxisOrder
from chunkfinder.cube.header import (
    BITPIX_TYPES,
    Cards,
    cards_of,
    count,
    format_cards,
    header_bytes,
    padded,
)
from chunkfinder.engine.blocks import Box, Shape, triple
from chunkfinder.store.rows import find_rows, write_rows

_BITPIX = {np.dtype(name): bitpix for bitpix, name in BITPIX_TYPES.items()}
Write = tuple[str, Box, NDArray[Any]]  # the file's name, and what `write` was given
_deferred: ContextVar[list[Write] | None] = ContextVar("deferred", default=None)


@contextlib.contextmanager
def deferring_writes() -> Iterator[list[Write]]:
    """Have `ImageFile.write` add to this list, and leave the files to another process."""
    writes: list[Write] = []
    token = _deferred.set(writes)
    try:
        yield writes
    finally:
        _deferred.reset(token)


@dataclass(frozen=True)
class ImageFile:
    """A FITS image. Once it is created, its voxels are zero until they are written."""

    path: Path
    head: bytes
    dtype: np.dtype[Any]
    axes: AxisOrder

    @staticmethod
    def of(path: Path, header: fits.Header | Cards, dtype: DTypeLike) -> ImageFile:
        """Lay out an image of uint8, int16, int32, int64, float32 or float64.

        The header's NAXISn and CTYPEn give the shape and the order of the axes.
        """
        stored = np.dtype(dtype).newbyteorder(">")
        given = header if isinstance(header, dict) else cards_of(header)
        lengths = tuple(count(given, f"NAXIS{n}") for n in range(1, count(given, "NAXIS") + 1))
        form = {"SIMPLE": True, "BITPIX": _BITPIX[stored], "NAXIS": len(lengths)}
        form |= {f"NAXIS{axis}": length for axis, length in enumerate(lengths, 1)}
        if isinstance(header, dict):
            text = format_cards({**form, **header, **form})
        else:
            cards = [*form.items(), *(card for card in header.cards if card.keyword not in form)]
            text = fits.Header(cards).tostring(endcard=False, padding=False)
        return ImageFile(Path(path), header_bytes(text), stored, AxisOrder.find(given, lengths))

    @property
    def size(self) -> int:
        """The bytes of the whole file."""
        return len(self.head) + padded(self.dtype.itemsize * math.prod(self.axes.lengths))

    @property
    def data_end(self) -> int:
        """The offset that follows the last voxel."""
        return len(self.head) + self.dtype.itemsize * math.prod(self.axes.lengths)

    @property
    def order(self) -> Shape:
        """Which of z, y and x varies slowest in the file, which next, and which fastest."""
        return triple(self.axes.from_zyx(np.empty((0, 1, 2))).shape)

    @property
    def stored_shape(self) -> Shape:
        """The file's planes, rows in a plane, and voxels in a row."""
        return triple(self.axes.shape[axis] for axis in self.order)

    def box_of(self, start: Shape, stop: Shape) -> Box:
        """The box in z, y and x whose corners are given in the file's order."""
        places = [self.order.index(axis) for axis in range(3)]
        return Box(triple(start[n] for n in places), triple(stop[n] for n in places))

    def create(self) -> ImageFile:
        """Make the file, which is sparse, and return the image.

        One that is there keeps its voxels: a task that was given up for lost may yet get here,
        after another has done its work.
        """
        with open(os.open(self.path, os.O_WRONLY | os.O_CREAT, 0o666), "wb") as file:
            file.write(self.head)
            file.truncate(self.size)
        return self

    def write(self, box: Box, voxels: NDArray[Any]) -> None:
        """Write a z, y, x array to a box of the image. Holds one copy of it meanwhile."""
        if voxels.size != box.size or box.overlap(Box.of(self.axes.shape)).size != box.size:
            raise ValueError(f"{voxels.shape} at {box} does not fit an image of {self.axes.shape}")
        if (deferred := _deferred.get()) is not None:
            deferred.append((self.path.name, box, np.array(voxels.reshape(box.shape))))
            return
        ordered = self.axes.from_zyx(voxels.reshape(box.shape))
        stored = np.array(ordered, self.dtype, order="C")
        shape, slices = self.axes.lengths[::-1], self.axes.slices(box)
        rows = find_rows(shape, slices, self.dtype.itemsize, len(self.head))
        descriptor = os.open(self.path, os.O_WRONLY)
        try:
            write_rows(descriptor, rows, stored.reshape(-1).view(np.uint8))
        finally:
            os.close(descriptor)


def create_image(path: Path, header: fits.Header, dtype: DTypeLike) -> ImageFile:
    """Make an empty image."""
    Path(path).unlink(missing_ok=True)
    return ImageFile.of(path, header, dtype).create()
