"""gzip-compressed FITS. It can only be read from the start, so a run unpacks it once."""

from __future__ import annotations

import gzip
import math
import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from chunkfinder.cube.scaling import PIECE_BYTES
from chunkfinder.engine.blocks import Lengths, Slices
from chunkfinder.engine.checkpoint.records import has_size, replacing
from chunkfinder.errors import InputError
from chunkfinder.readers.container import InputFile, StoredArray
from chunkfinder.readers.fits_reader import FitsArray
from chunkfinder.store.rows import Bytes, find_rows
from chunkfinder.volumes.volume import Voxels

MAGIC = b"\x1f\x8b"
STREAM_BYTES = 8 << 20
_PIECE = 1 << 20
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
        """Write the array's bytes and their CRC-32 to a file, which appears only once whole."""
        checksum = 0
        with replacing(target) as temporary, temporary.open("wb") as out:
            for piece in self._pieces():
                out.write(piece)
                checksum = zlib.crc32(piece, checksum)
            out.write(checksum.to_bytes(4, "little"))

    def is_unpacked(self, target: Path) -> bool:
        """Whether what `unpack` wrote is there and unaltered. This reads all of it."""
        if not has_size(target, self.stored_bytes + 4):
            return False
        checksum = 0
        with target.open("rb") as file:
            for start in range(0, self.stored_bytes, _PIECE):
                checksum = zlib.crc32(file.read(min(_PIECE, self.stored_bytes - start)), checksum)
            return file.read() == checksum.to_bytes(4, "little")

    def unpacked(self, target: Path) -> FitsArray:
        """The array in the file that `unpack` wrote. Its key stays that of the gzip file."""
        array = FitsArray(InputFile.at(target), 0, self.shape, self.plain.dtype, self.plain.scaling)
        array.key = self.key
        return array
