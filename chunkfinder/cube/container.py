"""What every container yields: an array in the container's own axis order, and its header."""

from __future__ import annotations

import os
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from chunkfinder.cube.header import Cards, number
from chunkfinder.cube.volume import Voxels
from chunkfinder.errors import InputError, RunError

Slices = tuple[slice, ...]
Lengths = tuple[int, ...]

# Voxels are decoded in pieces that stay in the processor's cache.
PIECE_VOXELS = 1 << 17
# A piece as stored and as float64, its masks, and a read buffer.
PIECE_BYTES = 24 * PIECE_VOXELS


class StoredArray(ABC):
    """An array of any number of axes, in numpy's order. Small and picklable if it is on disk."""

    shape: Lengths
    key: str
    chunks: Lengths | None = None  # the pieces in which it is stored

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


def lengths_of(slices: Slices) -> Lengths:
    return tuple(part.stop - part.start for part in slices)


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
class Scaling:
    """How stored numbers become physical values."""

    scale: float = 1.0
    zero: float = 0.0
    blank: float | None = None

    @staticmethod
    def of(cards: Cards, dtype: np.dtype[Any]) -> Scaling:
        blank = None
        # The standard defines BLANK for integers only; floats carry it by mistake.
        if dtype.kind != "f" and "BLANK" in cards:
            value = cards["BLANK"]
            blank = value if isinstance(value, int) else number(cards, "BLANK")
        scale = number(cards, "BSCALE", 1.0)
        if scale == 0:
            raise InputError("BSCALE is 0, which would make all voxels equal; correct the header")
        return Scaling(scale, number(cards, "BZERO", 0.0), blank)

    @property
    def is_identity(self) -> bool:
        return self == Scaling()

    def apply(self, stored: NDArray[Any], out: Voxels | None = None) -> Voxels:
        """Physical values, computed in float64 and rounded once. `out` must be C-ordered."""
        out = np.empty(stored.shape, np.float32) if out is None else out
        source, target = stored.reshape(-1), out.reshape(-1)
        with np.errstate(over="ignore", invalid="ignore"):
            for start in range(0, source.size, PIECE_VOXELS):
                piece = source[start : start + PIECE_VOXELS]
                values = target[start : start + PIECE_VOXELS]
                blanks = None if self.blank is None else piece == self.blank
                if self.scale != 1 or self.zero != 0:
                    piece = np.multiply(piece, self.scale, dtype=np.float64)
                    piece += self.zero
                values[:] = piece
                values[np.isinf(values)] = np.nan
                if blanks is not None:
                    values[blanks] = np.nan
        return out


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
