"""gzip-compressed FITS. It can only be read from the start, so a run unpacks it once."""

from __future__ import annotations

import gzip
import math
import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import google_crc32c
import numpy as np

from chunkfinder.cube.scaling import PIECE_BYTES
from chunkfinder.engine.blocks import Lengths, Slices
from chunkfinder.engine.checkpoint.records import Damaged, has_size, replacing
from chunkfinder.engine.jit import kernel
from chunkfinder.errors import InputError
from chunkfinder.readers.container import InputFile, StoredArray
from chunkfinder.readers.fits_reader import FitsArray
from chunkfinder.store.checksum import crc32c
from chunkfinder.store.rows import Bytes, Rows, find_rows, read_fully
from chunkfinder.volumes.volume import Voxels

MAGIC = b"\x1f\x8b"
STREAM_BYTES = 8 << 20
_PIECE = 1 << 20
_PAGE = 1 << 14  # bytes of an unpacked array to a checksum
_BEST_RATIO = 1032  # that deflate can reach


def most_bytes(file: InputFile) -> int:
    """The most that a gzip file of this size can hold."""
    return _BEST_RATIO * file.size


def ends_at(file: InputFile, length: int) -> bool:
    """Whether the file unpacks to this length, by its trailer, which gives that modulo 2**32."""
    with file.reading() as descriptor:
        trailer = os.pread(descriptor, 4, file.size - 4)
    return length <= most_bytes(file) and int.from_bytes(trailer, "little") == length % 2**32


@contextmanager
def explaining_damage(subject: object = "it") -> Iterator[None]:
    """Turn gzip's errors into one that says what to do."""
    try:
        yield
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(
            f"{subject} is a truncated or damaged gzip file ({error}); copy or write it again"
        ) from None


class GzipArray(StoredArray):
    """`plain` says where the array lies in the unpacked stream."""

    def __init__(self, plain: FitsArray) -> None:
        self.plain = plain
        self.shape, self.key = plain.shape, plain.key
        self.stored_bytes = plain.dtype.itemsize * math.prod(plain.shape)

    def workspace(self, lengths: Lengths) -> int:
        return PIECE_BYTES + STREAM_BYTES

    @contextmanager
    def _stream(self) -> Iterator[gzip.GzipFile]:
        file = self.plain.file
        with (
            file.reading() as descriptor,
            open(descriptor, "rb", closefd=False) as packed,
            explaining_damage(file.path),
            gzip.open(packed) as stream,
        ):
            yield stream

    def read(self, slices: Slices) -> Voxels:
        """Unpack as far as the box reaches: right for a look at a few boxes, not for a search."""
        rows = find_rows(self.shape, slices, self.plain.dtype.itemsize, self.plain.offset)
        first, width, *levels = rows.tolist()

        def fill(skip: int, out: Bytes) -> None:
            while out.size:
                row, within = divmod(skip, width)
                offset = first + within
                for count, stride in zip(levels[::2], levels[1::2], strict=True):
                    row, index = divmod(row, count)
                    offset += index * stride
                stream.seek(offset)
                length = stream.readinto(out[: width - within].data)
                if not length:
                    raise EOFError("it ends before its data do")
                skip, out = skip + length, out[length:]

        with self._stream() as stream:
            return self.plain.decode(fill, slices)

    def _pieces(self) -> Iterator[bytes]:
        with self._stream() as stream:
            stream.seek(self.plain.offset)
            for start in range(0, self.stored_bytes, _PIECE):
                yield stream.read(min(_PIECE, self.stored_bytes - start))
            if stream.tell() < self.plain.offset + self.stored_bytes:
                raise EOFError("it ends before its data do")
            while stream.read(_PIECE):  # gzip tests its checksum at the end
                pass

    def unpack(self, target: Path) -> None:
        """Write the array's bytes, then each page's CRC-32C. The file appears only once whole."""
        with replacing(target) as temporary, temporary.open("wb") as out:
            for number, piece in enumerate(self._pieces()):
                pages = (piece[at : at + _PAGE] for at in range(0, len(piece), _PAGE))
                out.seek(number * _PIECE)
                out.write(piece)
                out.seek(self.stored_bytes + 4 * number * (_PIECE // _PAGE))
                out.write(np.array([google_crc32c.value(page) for page in pages], np.uint32).data)

    def is_unpacked(self, target: Path) -> bool:
        """Whether what `unpack` wrote is there and unaltered. This reads all of it."""
        size = self.stored_bytes
        if not has_size(target, size + 4 * -(-size // _PAGE)):
            return False
        with target.open("rb") as file:
            return _are_unaltered(file.fileno(), np.array([0, size, 1, size], np.int64), size)

    def unpacked(self, target: Path) -> FitsArray:
        """The array in the file that `unpack` wrote. Its key stays that of the gzip file."""
        array = _Unpacked(InputFile.at(target), 0, self.shape, self.plain.dtype, self.plain.scaling)
        array.key = self.key
        return array


class _Unpacked(FitsArray):
    """The file that `unpack` wrote, whose pages are checked as they are read."""

    def read(self, slices: Slices) -> Voxels:
        voxels, itemsize = super().read(slices), self.dtype.itemsize
        rows = find_rows(self.shape, slices, itemsize, 0)
        with self.file.reading() as descriptor:
            if not _are_unaltered(descriptor, rows, itemsize * math.prod(self.shape)):
                raise Damaged(
                    f"{self.file.path} has been altered. Run the same command again to remake it."
                )
        return voxels


@kernel
def _are_unaltered(descriptor: int, rows: Rows, size: int) -> bool:
    """Whether the pages that hold these rows, of an array of `size` bytes, match their sums."""
    buffer, sums = np.empty(_PIECE, np.uint8), np.empty(_PIECE // _PAGE, np.uint32)
    count, page = 1, 0  # the pages before this one are done with
    for level in range(2, len(rows), 2):
        count *= rows[level]
    for row in range(count):
        start, rest = rows[0], row
        for level in range(2, len(rows), 2):
            start += rest % rows[level] * rows[level + 1]
            rest //= rows[level]
        page, stop = max(page, start // _PAGE), -(-(start + rows[1]) // _PAGE)
        while page < stop:
            pages = min(stop - page, len(sums))
            length = min(pages * _PAGE, size - page * _PAGE)
            if not (
                read_fully(descriptor, np.int64(buffer.ctypes.data), length, page * _PAGE)
                and read_fully(descriptor, np.int64(sums.ctypes.data), 4 * pages, size + 4 * page)
            ):
                return False
            for n in range(pages):
                address = np.int64(buffer.ctypes.data) + n * _PAGE
                if crc32c(address, min(_PAGE, length - n * _PAGE)) != sums[n]:
                    return False
            page += pages
    return True
