"""From the numbers that a file stores to physical values."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from chunkfinder.cube.header import Cards, number
from chunkfinder.engine.blocks import Box, Shape
from chunkfinder.errors import InputError
from chunkfinder.volumes.volume import Derived, Volume, Voxels

# Voxels are decoded in pieces that stay in the processor's cache.
PIECE_VOXELS = 1 << 17
# A piece as stored and as float64, its masks, and a read buffer.
PIECE_BYTES = 24 * PIECE_VOXELS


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


class Calibrated(Derived):
    """A Volume in another unit, or with its zeros blanked."""

    def __init__(self, source: Volume, scaling: Scaling) -> None:
        super().__init__(source)
        self.scaling = scaling

    def read(self, box: Box) -> Voxels:
        voxels = self.source.read(box)
        return self.scaling.apply(voxels, voxels)

    def need(self, block: Shape) -> int:
        return self.source.need(block) + PIECE_BYTES
