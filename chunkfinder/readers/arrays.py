"""Cubes that are Python objects: arrays and HDUs."""

from __future__ import annotations

import math
import uuid
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from chunkfinder.cube.beam import beam_rows
from chunkfinder.cube.header import cards_of
from chunkfinder.cube.scaling import PIECE_BYTES, Scaling
from chunkfinder.engine.blocks import Lengths, Slices
from chunkfinder.engine.checkpoint.keys import fingerprint
from chunkfinder.errors import InputError
from chunkfinder.readers.container import Image, StoredArray
from chunkfinder.readers.fits_file import MOST_AXES, open_fits
from chunkfinder.volumes.volume import Voxels

_HASHED_VOXELS = 1 << 20
_FITS_INTEGERS = ("u1", "i2", "i4", "i8")


class SlicedArray(StoredArray):
    """Anything that slices as numpy does. Masked elements are blank."""

    def __init__(self, data: Any, scaling: Scaling, key: str | None = None) -> None:
        self.data, self.scaling, self.shape = data, scaling, tuple(data.shape)
        if np.dtype(data.dtype).kind not in "biuf":
            raise InputError(f"its elements are {data.dtype}; give real numbers")
        if not all(length > 0 for length in self.shape) or not 0 < len(self.shape) <= MOST_AXES:
            raise InputError(f"its shape is {self.shape}; give 1 to {MOST_AXES} axes of known size")
        self.chunks = getattr(data, "chunksize", None) or getattr(data, "chunks", None)
        # A lazy array cannot be hashed without computing it, and its name stays the same when a
        # file under it changes. So no work on one is ever taken for that of an earlier run.
        self.key = key or (uuid.uuid4().hex if self.chunks else self._contents())
        self.content = "" if self.chunks else self.key

    def _contents(self) -> str:
        lengths, room = list[int](), _HASHED_VOXELS
        for length in self.shape[::-1]:
            lengths.insert(0, max(min(length, room), 1))
            room //= length
        key = fingerprint(self.shape)
        for index in np.ndindex(*(-(-n // m) for n, m in zip(self.shape, lengths, strict=True))):
            slices = tuple(slice(i * m, (i + 1) * m) for i, m in zip(index, lengths, strict=True))
            key = fingerprint(key, self.read(slices))
        return key

    def workspace(self, lengths: Lengths) -> int:
        part_and_copy, open_chunks = 2 * math.prod(lengths), 4 * math.prod(self.chunks or (0,))
        element_and_mask = int(np.dtype(self.data.dtype).itemsize) + 1
        return PIECE_BYTES + element_and_mask * (part_and_copy + open_chunks)

    def read(self, slices: Slices) -> Voxels:
        part = self.data[slices]
        if hasattr(part, "compute"):  # the engine's workers are the parallelism
            part = part.compute(scheduler="synchronous")
        mask = getattr(part, "mask", None)
        voxels = self.scaling.apply(np.asarray(part))
        if mask is not None:
            np.copyto(voxels, np.float32(np.nan), where=mask)
        return voxels


def open_object(source: Any) -> Image:
    """An array (numpy, dask, Quantity), an HDU or an HDUList."""
    if isinstance(source, fits.HDUList):
        return _open_hdu_list(source)
    if isinstance(source, fits.PrimaryHDU | fits.ImageHDU | fits.CompImageHDU):
        return _open_hdu(source)
    if isinstance(source, list | tuple) or not hasattr(source, "dtype"):
        raise InputError("give a path, a numpy or dask array, an image HDU or a SpectralCube")
    unit = getattr(source, "unit", None)
    return Image({} if unit is None else {"BUNIT": str(unit)}, SlicedArray(source, Scaling()))


def _open_hdu_list(hdus: fits.HDUList) -> Image:
    hdu = next((hdu for hdu in hdus if hdu.is_image and hdu.shape), None)
    if hdu is None:
        raise InputError("it holds no image; give a cube")
    image = _open_hdu(hdu)
    for table in hdus:
        if table.name == "BEAMS" and isinstance(table, fits.BinTableHDU):
            units = {column.name: column.unit or "" for column in table.columns}
            return image._replace(beams=beam_rows(np.asarray(table.data), units))
    return image


def _open_hdu(hdu: Any) -> Image:
    place = hdu.fileinfo()
    name = place and place["file"].name
    is_unread = "data" not in vars(hdu) and isinstance(name, str) and Path(name).is_file()
    if is_unread and place["file"].compression in (None, "gzip"):
        # astropy would map the file, or load scaled data whole.
        return open_fits(Path(name), offset=place["datLoc"])._replace(cards=cards_of(hdu.header))
    data = hdu.data
    if data is None:
        raise InputError("the HDU holds no data; give the one with the cube")
    cards = cards_of(hdu.header)  # astropy removes BSCALE and BZERO as it applies them
    scaling = Scaling.of(cards, data.dtype)
    if data.dtype.kind != "f" and data.dtype.str[1:] not in _FITS_INTEGERS:
        # ...but keeps the BZERO that marks unsigned integers.
        scaling = Scaling(
            blank=None if scaling.blank is None else scaling.blank + int(scaling.zero)
        )
    return Image(cards, SlicedArray(data, scaling))
