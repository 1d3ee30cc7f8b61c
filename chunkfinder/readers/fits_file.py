"""Finds the image and the beam table in a FITS file, reading headers only."""

from __future__ import annotations

import gzip
import itertools
import math
import re
from collections.abc import Callable, Iterator
from io import BufferedIOBase
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from chunkfinder.cube.beam import beam_rows
from chunkfinder.cube.header import (
    BITPIX_TYPES,
    CARD_BYTES,
    MOST_HEADER_BYTES,
    RECORD_BYTES,
    Cards,
    count,
    number,
    padded,
    parse_cards,
    text_of,
)
from chunkfinder.cube.scaling import Scaling
from chunkfinder.engine.blocks import Lengths
from chunkfinder.errors import InputError
from chunkfinder.readers import gzipped
from chunkfinder.readers.container import Image, InputFile, StoredArray
from chunkfinder.readers.fits_reader import FitsArray
from chunkfinder.readers.tiles import TiledArray, row_type

MOST_HDUS = 10_000
MOST_AXES = 9
_MOST_BEAM_TABLE_BYTES = 64 << 20
_MOST_FILE_BYTES = 1 << 60
_OTHER_ARCHIVES = (b"BZh", b"PK\x03\x04", b"\xfd7zXZ", b"\x1f\x9d", b"\x28\xb5\x2f\xfd")
_END = re.compile(rb"(?:.{%d})*?END[\s\0]{5}" % CARD_BYTES, re.DOTALL)
_BEAM = re.compile(r"(BMAJ|BMIN|BPA)\d*")
_NOT_INHERITED = ("BSCALE", "BZERO", "BLANK", "EXTNAME")


class Hdu(NamedTuple):
    """One header of a FITS file, and where its data lie."""

    number: int
    cards: Cards
    offset: int  # of the data
    size: int

    @property
    def is_tiled(self) -> bool:
        return self.cards.get("ZIMAGE") is True and self.cards.get("XTENSION") == "BINTABLE"

    @property
    def is_image(self) -> bool:
        plain = self.number == 0 or text_of(self.cards, "XTENSION").upper() == "IMAGE"
        return self.size > 0 and (self.is_tiled or (plain and not self.cards.get("GROUPS")))

    def is_called(self, name: str) -> bool:
        if name.isascii() and name.isdigit():
            return self.number == int(name)
        title = text_of(self.cards, "EXTNAME") or ("" if self.number else "PRIMARY")
        return title.upper() == name.upper()


def open_fits(path: Path, extension: str | None = None, offset: int | None = None) -> Image:
    """The first image, or the HDU with this number or name, or whose data are at `offset`."""
    file = InputFile.at(path)
    with path.open("rb") as stream:
        magic = stream.read(8)
        stream.seek(0)
        if magic.startswith(_OTHER_ARCHIVES):
            raise InputError("it is compressed, but not by gzip or fpack; decompress it first")
        if not magic.startswith(gzipped.MAGIC):
            return _open(file, stream, extension, offset)
        with gzipped.explaining_damage(), gzip.open(stream) as unpacking:
            return _open(file, unpacking, extension, offset)


def _open(
    file: InputFile, stream: BufferedIOBase, extension: str | None, offset: int | None
) -> Image:
    packed = isinstance(stream, gzip.GzipFile)

    def wanted(hdu: Hdu) -> bool:
        if extension is not None:
            return hdu.is_called(extension)
        return hdu.is_image if offset is None else hdu.offset == offset

    hdus = _walk(stream)
    hdu, before = _find(hdus, wanted, extension)
    end = hdu.offset + hdu.size
    # Looking past the image in a gzip file costs a pass over it, so first see if anything is there.
    is_last = packed and gzipped.ends_at(file, padded(end))
    length = file.size
    if packed:
        length = end if is_last else stream.seek(min(end, gzipped.most_bytes(file)))
    if length < end:
        raise InputError(
            f"the header promises {hdu.size} bytes of data, but the file holds only "
            f"{max(length - hdu.offset, 0)}; it is truncated, so copy or write it again"
        )
    beams = _beams_in(itertools.chain(() if is_last else hdus, before), stream)
    cards = hdu.cards
    if cards.get("INHERIT") is True and before:
        cards = {k: v for k, v in before[0].cards.items() if k not in _NOT_INHERITED} | cards
    elif before and "BMAJ" not in cards:  # the primary header often keeps the beam for all images
        cards = {k: v for k, v in before[0].cards.items() if _BEAM.fullmatch(k)} | cards
    prefix = "Z" if hdu.is_tiled else ""
    shape, dtype = _shape(cards, prefix), _dtype(cards, prefix)
    if len(shape) > MOST_AXES or 0 in shape or not shape:
        raise InputError(f"NAXIS and NAXISn must give 1 to {MOST_AXES} axes; correct the header")
    array = FitsArray(file, hdu.offset, shape, dtype, Scaling.of(cards, dtype))
    if hdu.is_tiled:
        if packed:
            raise InputError("it is both tile-compressed and gzipped; gunzip it first")
        stored: StoredArray = TiledArray(array, hdu.cards)
    else:
        stored = gzipped.GzipArray(array) if packed else array
    stored.identify(cards, file)
    return Image(cards, stored, beams)


def _find(
    hdus: Iterator[Hdu], wanted: Callable[[Hdu], bool], extension: str | None
) -> tuple[Hdu, list[Hdu]]:
    """The wanted HDU, and those before it."""
    before: list[Hdu] = []
    for hdu in hdus:
        if wanted(hdu) and hdu.is_image:
            return hdu, before
        before.append(hdu)
    images = [f"[{text_of(h.cards, 'EXTNAME') or h.number}]" for h in before if h.is_image]
    if not images:
        raise InputError("it holds no image, only tables, visibilities or headers; give a cube")
    raise InputError(f"it has no image in HDU [{extension}]; choose {' or '.join(images[:10])}")


def _walk(stream: BufferedIOBase) -> Iterator[Hdu]:
    start, room = 0, MOST_HEADER_BYTES
    for index in range(MOST_HDUS):
        stream.seek(start)
        record = stream.read(RECORD_BYTES)
        if index and not record.startswith(b"XTENSION"):
            return
        if not index and not record.startswith(b"SIMPLE"):
            fault = "it is not a FITS file (it does not begin with SIMPLE)"
            raise InputError(f"{fault if record else 'it is empty'}; check the path")
        raw = bytearray()
        while not (end := _END.match(record)):
            raw += record
            if len(record) < RECORD_BYTES:
                raise InputError("a header has no END card; the file is truncated or damaged")
            if len(raw) > room:
                raise InputError(
                    f"its headers pass the limit of {MOST_HEADER_BYTES >> 20} MiB; "
                    "check that END is there, or remove HISTORY cards"
                )
            record = stream.read(RECORD_BYTES)
        cards = parse_cards(bytes(raw) + record[: end.end()])
        room -= len(raw) + RECORD_BYTES
        hdu = Hdu(index, cards, start + len(raw) + RECORD_BYTES, _data_bytes(cards, index))
        yield hdu
        start = hdu.offset + padded(hdu.size)
        if start > _MOST_FILE_BYTES:
            return
    raise InputError(f"it has more than {MOST_HDUS} HDUs; copy the cube to a file of its own")


def _shape(cards: Cards, prefix: str = "") -> Lengths:
    axes = range(count(cards, f"{prefix}NAXIS"), 0, -1)
    return tuple(count(cards, f"{prefix}NAXIS{axis}") for axis in axes)


def _dtype(cards: Cards, prefix: str = "") -> np.dtype[Any]:
    bitpix = number(cards, f"{prefix}BITPIX")
    if bitpix not in BITPIX_TYPES:
        allowed = ", ".join(map(str, BITPIX_TYPES))
        raise InputError(f"{prefix}BITPIX is {bitpix:g}, not one of {allowed}; correct the header")
    return np.dtype(BITPIX_TYPES[int(bitpix)])


def _data_bytes(cards: Cards, index: int) -> int:
    shape = _shape(cards)
    if not shape:
        return 0
    heap = count(cards, "PCOUNT", 0) if index else 0
    return _dtype(cards).itemsize * (math.prod(shape) + heap)


def _beams_in(hdus: Iterator[Hdu], stream: BufferedIOBase) -> NDArray[np.float64] | None:
    for hdu in hdus:
        if not hdu.is_called("BEAMS") or hdu.cards.get("XTENSION") != "BINTABLE":
            continue
        row = row_type(hdu.cards)
        size = row.itemsize * count(hdu.cards, "NAXIS2")
        stream.seek(hdu.offset)
        raw = stream.read(min(size, _MOST_BEAM_TABLE_BYTES))
        if len(raw) < size:
            raise InputError("its BEAMS table is truncated or too large; copy or write it again")
        names = row.names or ()
        units = {name: text_of(hdu.cards, f"TUNIT{i}") for i, name in enumerate(names, 1)}
        return beam_rows(np.frombuffer(raw, row), units) if size else None
    return None
