"""Writes a FITS image piecewise: any worker may write any box, in any order."""

from __future__ import annotations

import math
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from numpy.typing import DTypeLike, NDArray

from chunkfinder.cube.axes import AxisOrder
from chunkfinder.cube.header import BITPIX_TYPES, cards_of, header_bytes, padded
from chunkfinder.engine.blocks import Box
from chunkfinder.store.rows import find_rows, write_rows, write_scattered

_BITPIX = {np.dtype(name): bitpix for bitpix, name in BITPIX_TYPES.items()}


@dataclass(frozen=True)
class ImageFile:
    """A FITS image. Once it is created, its voxels are zero until they are written."""

    path: Path
    head: bytes
    dtype: np.dtype[Any]
    axes: AxisOrder

    @staticmethod
    def of(path: Path, header: fits.Header, dtype: DTypeLike) -> ImageFile:
        """Lay out an image of uint8, int16, int32, int64, float32 or float64.

        The header's NAXISn and CTYPEn give the shape and the order of the axes.
        """
        stored = np.dtype(dtype).newbyteorder(">")
        lengths = tuple(header[f"NAXIS{axis}"] for axis in range(1, header["NAXIS"] + 1))
        form = {"SIMPLE": True, "BITPIX": _BITPIX[stored], "NAXIS": len(lengths)}
        form |= {f"NAXIS{axis}": length for axis, length in enumerate(lengths, 1)}
        cards = [*form.items(), *(card for card in header.cards if card.keyword not in form)]
        head = header_bytes(fits.Header(cards).tostring(endcard=False, padding=False))
        return ImageFile(Path(path), head, stored, AxisOrder.find(cards_of(header), lengths))

    @property
    def size(self) -> int:
        """The bytes of the whole file."""
        return len(self.head) + padded(self.dtype.itemsize * math.prod(self.axes.lengths))

    def create(self) -> ImageFile:
        """Make the file, which is sparse, and return the image."""
        with self.path.open("wb") as file:
            file.write(self.head)
            file.truncate(self.size)
        return self

    def write(self, box: Box, voxels: NDArray[Any]) -> None:
        """Write a z, y, x array to a box of the image. Holds one copy of it meanwhile."""
        if voxels.size != box.size or box.overlap(Box.of(self.axes.shape)).size != box.size:
            raise ValueError(f"{voxels.shape} at {box} does not fit an image of {self.axes.shape}")
        ordered = self.axes.from_zyx(voxels.reshape(box.shape))
        stored = np.array(ordered, self.dtype, order="C")
        shape, slices = self.axes.lengths[::-1], self.axes.slices(box)
        rows = find_rows(shape, slices, self.dtype.itemsize, len(self.head))
        descriptor = os.open(self.path, os.O_WRONLY)
        try:
            write_rows(descriptor, rows, stored.reshape(-1).view(np.uint8))
        finally:
            os.close(descriptor)

    def write_runs(self, runs: NDArray[np.int32], values: NDArray[Any]) -> None:
        """Give one value to each run of voxels along x: a row of z, y, first x and length."""
        lengths, size = self.axes.lengths, self.dtype.itemsize
        strides = np.array([size * math.prod(lengths[:axis]) for axis in self.axes.zyx])
        counts, owner = runs[:, 3].astype(np.int64), np.arange(len(runs))
        offsets = len(self.head) + runs[:, :3] @ strides
        data = np.repeat(values.astype(self.dtype), counts).view(np.uint8)
        if strides[2] != size:  # x is not the file's first axis
            owner = np.repeat(owner, counts)
            along = np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner]
            offsets, counts = offsets[owner] + along * strides[2], np.ones_like(owner)
        with self.path.open("r+b", buffering=0) as file:
            write_scattered(file.fileno(), offsets, counts * size, data)


def create_image(path: Path, header: fits.Header, dtype: DTypeLike) -> ImageFile:
    """Make an empty image."""
    return ImageFile.of(path, header, dtype).create()
