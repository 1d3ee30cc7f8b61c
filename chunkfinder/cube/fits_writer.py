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
from chunkfinder.cube.fits_reader import BITPIX_TYPES
from chunkfinder.cube.header import cards_of, header_bytes, header_text, padded
from chunkfinder.cube.rows import find_rows, write_rows, write_scattered
from chunkfinder.engine.blocks import Box

__all__ = ["ImageFile", "create_image", "header_text"]

_BITPIX = {np.dtype(name): bitpix for bitpix, name in BITPIX_TYPES.items()}


@dataclass(frozen=True)
class ImageFile:
    """An image on disk whose header is written. Voxels are zero until they are written."""

    path: Path
    offset: int
    dtype: np.dtype[Any]
    axes: AxisOrder

    def write(self, box: Box, voxels: NDArray[Any]) -> None:
        """Write a z, y, x array to a box of the image. Holds one copy of it meanwhile."""
        if voxels.size != box.size or box.overlap(Box.of(self.axes.shape)).size != box.size:
            raise ValueError(f"{voxels.shape} at {box} does not fit an image of {self.axes.shape}")
        ordered = self.axes.from_zyx(voxels.reshape(box.shape))
        stored = np.array(ordered, self.dtype, order="C")
        shape, slices = self.axes.lengths[::-1], self.axes.slices(box)
        rows = find_rows(shape, slices, self.dtype.itemsize, self.offset)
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
        offsets = self.offset + runs[:, :3] @ strides
        data = np.repeat(values.astype(self.dtype), counts).view(np.uint8)
        if strides[2] != size:  # x is not the file's first axis
            owner = np.repeat(owner, counts)
            along = np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner]
            offsets, counts = offsets[owner] + along * strides[2], np.ones_like(owner)
        with self.path.open("r+b", buffering=0) as file:
            write_scattered(file.fileno(), offsets, counts * size, data)


def create_image(path: Path, header: fits.Header, dtype: DTypeLike) -> ImageFile:
    """Make a sparse file for an image of uint8, int16, int32, int64, float32 or float64.

    The header's NAXISn and CTYPEn give the shape and the order of the axes.
    """
    stored = np.dtype(dtype).newbyteorder(">")
    lengths = tuple(header[f"NAXIS{axis}"] for axis in range(1, header["NAXIS"] + 1))
    structure = {"SIMPLE": True, "BITPIX": _BITPIX[stored], "NAXIS": len(lengths)}
    structure |= {f"NAXIS{axis}": length for axis, length in enumerate(lengths, 1)}
    cards = [*structure.items(), *(card for card in header.cards if card.keyword not in structure)]
    head = header_bytes(fits.Header(cards).tostring(endcard=False, padding=False))
    with open(path, "wb") as file:
        file.write(head)
        file.truncate(len(head) + padded(stored.itemsize * math.prod(lengths)))
    return ImageFile(Path(path), len(head), stored, AxisOrder.find(cards_of(header), lengths))
