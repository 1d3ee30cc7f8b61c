"""What every container yields: an array in the container's own axis order, and its header."""

from __future__ import annotations

import hashlib
import os
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from chunkfinder.cube.axes import AxisOrder
from chunkfinder.cube.header import Cards
from chunkfinder.cube.scaling import PIECE_BYTES
from chunkfinder.engine.blocks import Box, Lengths, Shape, Slices, lengths_of, triple
from chunkfinder.engine.checkpoint.keys import fingerprint
from chunkfinder.errors import RunError
from chunkfinder.volumes.volume import Volume, Voxels, voxel_bytes

_SAMPLED_PIECES, _SAMPLED_BYTES = 64, 1 << 16
_GOLDEN = (5**0.5 - 1) / 2
_PIECE_VOXELS = 1 << 18  # a MiB of float32
# Blocks of whole rows suit every stage once a plane holds many such pieces. They are several
# planes deep, so that a halo along the spectra adds little.
_MANY_PIECES, _PLANES = 16, 16


class StoredArray(ABC):
    """An array of any number of axes, in numpy's order. Small and picklable if it is on disk."""

    shape: Lengths
    key: str
    chunks: Lengths | None = None  # the pieces in which it is stored
    content = ""  # a digest of the header and a sample, which outlasts a move or a copy
    earlier_key = ""  # the key that the first release gave it, where that is another

    def identify(self, cards: Cards, *files: InputFile) -> None:
        """Add the header and a sample to the key, as an archive gives files the same times."""
        self.content = fingerprint(cards, [file.sample() for file in files])
        self.earlier_key, self.key = self.key, fingerprint(self.key, self.content)

    @abstractmethod
    def read(self, slices: Slices) -> Voxels:
        """A new C-ordered array of physical values, with NaN for blanks and infinities."""

    def workspace(self, lengths: Lengths) -> int:
        """The bytes held beside the result while reading a part of this shape."""
        return PIECE_BYTES


class Image(NamedTuple):
    """An opened container. Each row of `beams` is major, minor, angle (deg), channel, Stokes."""

    cards: Cards
    array: StoredArray
    beams: NDArray[np.float64] | None = None


def spread_out(total: int, count: int) -> list[int]:
    """About `count` numbers below `total`, with both ends, in step with no row or plane."""
    if total <= count:
        return list(range(total))
    return sorted({total - 1, *(int(n * _GOLDEN % 1 * total) for n in range(count))})


def shared_part(first: Slices, second: Slices) -> tuple[Slices, Slices]:
    """Where the voxels common to two boxes lie within each."""
    common = [
        (max(a.start, b.start), min(a.stop, b.stop)) for a, b in zip(first, second, strict=True)
    ]

    def within(box: Slices) -> Slices:
        pairs = zip(common, box, strict=True)
        return tuple(slice(low - part.start, high - part.start) for (low, high), part in pairs)

    return within(first), within(second)


@dataclass(frozen=True)
class InputFile:
    """A file as it was when the cube was opened."""

    path: Path
    size: int
    modified: int

    @staticmethod
    def at(path: Path) -> InputFile:
        status = path.stat()
        return InputFile(path.resolve(), status.st_size, status.st_mtime_ns)

    def sample(self) -> str:
        """A digest of pieces from all through the file, or of all of a small one."""
        digest = hashlib.sha256()
        with self.reading() as descriptor:
            for piece in spread_out(-(-self.size // _SAMPLED_BYTES), _SAMPLED_PIECES):
                digest.update(os.pread(descriptor, _SAMPLED_BYTES, piece * _SAMPLED_BYTES))
        return digest.hexdigest()

    @contextmanager
    def reading(self) -> Iterator[int]:
        """A descriptor to read from. Fails afterwards if the file is no longer the same."""
        try:
            descriptor = os.open(self.path, os.O_RDONLY)
            try:
                yield descriptor
            finally:
                status = os.fstat(descriptor)
                os.close(descriptor)
                if (status.st_size, status.st_mtime_ns) != (self.size, self.modified):
                    raise RunError(
                        f"{self.path} changed while it was being read. "
                        "Run again once nothing is writing to it."
                    )
        except OSError as error:
            raise RunError(f"Cannot read {self.path}: {error.strerror or error}.") from error


def _alignments(axes: AxisOrder, shape: Shape) -> tuple[Shape, Shape]:
    """The blocks that suit a plain file: for any stage, and for reads of a MiB or more."""
    _, middle, fast = axes.from_zyx(np.empty((0, 1, 2))).shape
    rows = 1 << ((_PIECE_VOXELS - 1) // shape[fast]).bit_length()
    long_reads = triple({middle: rows, fast: shape[fast]}.get(axis, _PLANES) for axis in range(3))
    if shape[middle] >= _MANY_PIECES * rows:
        return long_reads, long_reads
    row = 4096 if fast == 2 else 256
    return triple(row if axis == fast else 1 for axis in range(3)), long_reads


class InputVolume(Volume):
    """A region of one plane of a stored array, as z, y, x.

    Blocks that are multiples of `long_reads` are read in the longest pieces.
    """

    def __init__(self, array: StoredArray, axes: AxisOrder, region: Box) -> None:
        self.array, self.axes, self.region = array, axes, region
        self.shape = region.shape
        if array.chunks is not None:
            self.align = self.long_reads = axes.pick(array.chunks[::-1])
        else:
            self.align, self.long_reads = _alignments(axes, self.shape)
        self.key = fingerprint(array.key, axes, region)

    def read(self, box: Box) -> Voxels:
        stored = self.array.read(self.axes.slices(box.shifted(self.region.start)))
        voxels = self.axes.to_zyx(stored, box.shape)
        return voxels if voxels.flags.c_contiguous else voxels.copy()

    def need(self, block: Shape) -> int:
        lengths = lengths_of(self.axes.slices(Box.of(block)))
        copies = 1 if self.axes.is_standard else 2
        return copies * voxel_bytes(block) + self.array.workspace(lengths)
