"""Tile-compressed FITS (fpack), read a strip of tiles at a time.

astropy decodes the tiles, but would load or map the whole table to find them. So each strip's
rows and heap are read here, and handed over as a small compressed image of their own.
"""

from __future__ import annotations

import io
import itertools
import math
import os
import re
from typing import Any

import numpy as np
from astropy.io import fits
from numpy.typing import NDArray

from chunkfinder.cube.header import Cards, count, format_cards, header_bytes, padded, text_of
from chunkfinder.cube.scaling import PIECE_BYTES, Scaling
from chunkfinder.engine.blocks import Lengths, Slices, lengths_of
from chunkfinder.errors import InputError
from chunkfinder.readers.container import StoredArray, shared_part
from chunkfinder.readers.fits_reader import FitsArray
from chunkfinder.volumes.volume import Voxels

_STRIP_VOXELS = 1 << 20
_DITHER_PERIOD = 10_000
_ELEMENTS = {"B": "u1", "I": ">i2", "J": ">i4", "K": ">i8", "E": ">f4", "D": ">f8"}
_OTHER_BITS = {"X": 1, "L": 8, "A": 8, "C": 64, "M": 128}
_TABLE_KEYWORDS = re.compile(
    r"TFIELDS|TTYPE\d+|TFORM\d+|Z(?!HECKSUM|DATASUM|SIMPLE|EXTEND).+|BLANK"
)
_EMPTY_PRIMARY = header_bytes(format_cards({"SIMPLE": True, "BITPIX": 8, "NAXIS": 0}))


def row_type(cards: Cards) -> np.dtype[Any]:
    """A binary table's row. A variable-length column is a pair: length, and offset in the heap."""
    fields: dict[str, Any] = {}
    for column in range(1, count(cards, "TFIELDS") + 1):
        form = re.match(r"(\d{0,6})([BIJKEDXLACMPQ])", text_of(cards, f"TFORM{column}").upper())
        if form is None:
            raise InputError(f"TFORM{column} of a table is missing or invalid; correct the header")
        repeat, code = int(form[1] or 1), form[2]
        name = text_of(cards, f"TTYPE{column}").upper()
        name = name if name and name not in fields else f"column {column}"
        if code in "PQ":
            fields[name] = (">u4" if code == "P" else ">i8", (2,))
        elif code in _ELEMENTS and repeat == 1:
            fields[name] = _ELEMENTS[code]
        else:
            bits = _OTHER_BITS.get(code) or 8 * np.dtype(_ELEMENTS[code]).itemsize
            fields[name] = f"V{-(-repeat * bits // 8)}"
    row = np.dtype(list(fields.items()))
    if row.itemsize != count(cards, "NAXIS1"):
        raise InputError("NAXIS1 of a table disagrees with its TFORMn; correct the header")
    return row


class TiledArray(StoredArray):
    """`image` gives the file, the table's offset and the image's form; `cards` the table's."""

    def __init__(self, image: FitsArray, cards: Cards) -> None:
        self.image, self.shape, self.key = image, image.shape, image.key
        axes = range(len(self.shape), 0, -1)
        self.tile = tuple(
            min(count(cards, f"ZTILE{axis}", length if axis == 1 else 1, least=1), length)
            for axis, length in zip(axes, self.shape, strict=True)
        )
        self.chunks = (*self.tile[:-1], self.shape[-1])  # a row of tiles is decoded together
        self.grid = tuple(-(-n // tile) for n, tile in zip(self.shape, self.tile, strict=True))
        self.row = row_type(cards)
        if count(cards, "NAXIS2") != math.prod(self.grid):
            raise InputError("NAXIS2 is not the number of tiles that ZTILEn gives; it is damaged")
        table_bytes = self.row.itemsize * math.prod(self.grid)
        self.heap = image.offset + count(cards, "THEAP", table_bytes)
        self.cards = {key: value for key, value in cards.items() if _TABLE_KEYWORDS.fullmatch(key)}
        self.seed = count(cards, "ZDITHER0", 0)
        self.scaling = image.scaling
        if image.dtype.kind != "f" and "ZBLANK" in cards:
            self.scaling = Scaling.of(cards | {"BLANK": cards["ZBLANK"]}, image.dtype)
        # A strip spans the first FITS axis, and some rows of tiles along the second.
        self.row_voxels = math.prod(self.tile[:-1]) * self.shape[-1]
        self.strip_rows = max(_STRIP_VOXELS // self.row_voxels, 1)

    def workspace(self, lengths: Lengths) -> int:
        # Copies of the heap, the tile as integers and doubles, and the strip twice.
        copies = 8 * max(self.image.dtype.itemsize, 4)
        return PIECE_BYTES + copies * self.strip_rows * self.row_voxels

    def read(self, slices: Slices) -> Voxels:
        voxels = np.empty(lengths_of(slices), np.float32)
        steps = [1] * (len(slices) - 2) + [self.strip_rows, self.grid[-1]][-len(slices) :]
        spans = [
            range(part.start // tile, (part.stop - 1) // tile + 1)
            for part, tile in zip(slices[:-1], self.tile, strict=False)
        ] + [range(self.grid[-1])]
        with self.image.file.reading() as descriptor:
            for first in itertools.product(*(s[::n] for s, n in zip(spans, steps, strict=True))):
                strip = tuple(
                    slice(index * tile, min(min(index + step, span.stop) * tile, length))
                    for index, step, span, tile, length in zip(
                        first, steps, spans, self.tile, self.shape, strict=True
                    )
                )
                row = int(np.ravel_multi_index(first, self.grid))
                stored = self._decompress(descriptor, row, lengths_of(strip))
                source, target = shared_part(strip, slices)
                voxels[target] = self.scaling.apply(stored[source])
        return voxels

    def _decompress(self, descriptor: int, row: int, lengths: Lengths) -> NDArray[Any]:
        try:
            with fits.open(
                io.BytesIO(self._strip_file(descriptor, row, lengths)),
                do_not_scale_image_data=True,
            ) as hdus:
                return np.asarray(hdus[1].data).reshape(lengths)
        except Exception as error:  # each codec has exceptions of its own
            raise InputError(
                f"{self.image.file.path}: compressed tiles from number {row + 1} on cannot be "
                f"decoded ({error}); the file is damaged, so copy or write it again"
            ) from None

    def _strip_file(self, descriptor: int, row: int, lengths: Lengths) -> bytes:
        """A FITS file that holds just the tiles from this row on, as an image of this shape."""
        tiles = math.prod(-(-n // tile) for n, tile in zip(lengths, self.tile, strict=True))
        width = self.row.itemsize
        raw = os.pread(descriptor, tiles * width, self.image.offset + row * width)
        table = np.frombuffer(raw, self.row, tiles).copy()
        heap = bytearray()
        most = 16 * math.prod(lengths) + 1024 * tiles
        for column, name in enumerate(self.row.names or (), 1):
            if table[name].ndim == 2:
                element = text_of(self.cards, f"TFORM{column}").lstrip("0123456789")[1]
                itemsize = np.dtype(_ELEMENTS[element]).itemsize
                sizes = itemsize * table[name][:, 0].astype(np.int64)
                if sizes.min() < 0 or len(heap) + sizes.sum() > most:
                    raise ValueError("a tile is larger than its voxels")
                offsets = self.heap + table[name][:, 1].astype(np.int64)
                table[name][:, 1] = len(heap) + np.cumsum(sizes) - sizes
                # Tiles mostly follow each other in the heap, and are then read at once.
                offsets, sizes = offsets[sizes > 0], sizes[sizes > 0]
                apart = np.flatnonzero(offsets != np.append(-1, offsets + sizes)[:-1])
                for offset, size in zip(offsets[apart], np.add.reduceat(sizes, apart), strict=True):
                    heap += os.pread(descriptor, size, offset)
        cards: Cards = {"XTENSION": "BINTABLE", "BITPIX": 8, "NAXIS": 2, "NAXIS1": width}
        cards |= {"NAXIS2": tiles, "PCOUNT": len(heap), "GCOUNT": 1, **self.cards}
        for axis, (length, tile) in enumerate(zip(lengths[::-1], self.tile[::-1], strict=True)):
            cards |= {f"ZNAXIS{axis + 1}": length, f"ZTILE{axis + 1}": min(tile, length)}
        if row:  # a tile's dither follows from its row number
            cards["ZDITHER0"] = (self.seed + row - 1) % _DITHER_PERIOD + 1
        data = table.tobytes() + heap
        header = header_bytes(format_cards(cards))
        return _EMPTY_PRIMARY + header + data.ljust(padded(len(data)), b"\0")
