"""Moments and other maps of the masked voxels, built up one channel at a time.

A pixel's sums take its channels in order, so they do not depend on how the cube is cut up.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from chunkfinder.engine.jit import kernel

_SUM, _FLUX, _WEIGHT, _FIRST, _SECOND, _REFERENCE = range(6)
BYTES_PER_PIXEL = 120  # the sums, and the temporaries of one map
MAP_TYPES: dict[str, type[np.generic]] = {
    "moment0": np.float32,
    "moment1": np.float32,
    "moment2": np.float32,
    "snr": np.float32,
    "channels": np.int32,
    "ids": np.int32,
    "footprint": np.int16,
}


@dataclass(frozen=True)
class Weighting:
    """How channels count towards the moments, and how the maps are labelled."""

    spectral: NDArray[np.float64]  # the coordinate of each of the region's channels
    widths: NDArray[np.float64]
    sign: float  # -1 if the voxels are negated and the maps should not be
    empty: float  # moment 0 where the mask has no voxel
    units: dict[str, str]  # by kind of map


class Projection:
    """The sums over z for a tile of sky. Moments 1 and 2 leave out voxels not above `level`."""

    def __init__(self, shape: tuple[int, int], weighting: Weighting, level: float) -> None:
        self._shape, self._weighting, self._level = shape, weighting, level
        size = shape[0] * shape[1]
        self._counts, self._sums = np.zeros((2, size), np.int32), np.zeros((6, size))
        self._channels, self._ids = self._counts
        self._sum, self._flux, self._weight, self._first, self._second = self._sums[:_REFERENCE]
        # Offsets are from each pixel's first channel, which keeps the dispersion's precision.
        self._reference = self._sums[_REFERENCE]
        self._reference[:] = np.nan

    def add(
        self, first_channel: int, voxels: NDArray[np.float32], mask: NDArray[np.integer]
    ) -> None:
        """Take in the next channels. `mask` holds source IDs, or 0 for voxels to leave out."""
        rules, channels = self._weighting, slice(first_channel, first_channel + len(voxels))
        axis = np.array([rules.spectral[channels], rules.widths[channels]], np.float64)
        arrays = np.ascontiguousarray(voxels, np.float32), np.ascontiguousarray(mask, np.int32)
        _add_channels(*arrays, axis, float(self._level), self._counts, self._sums)

    def map(self, kind: str, rms: float = np.nan) -> NDArray[Any]:
        """One map, with the shape (1, y, x). `rms` is the noise that `snr` is relative to."""
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            values = self._values(kind, rms).astype(MAP_TYPES[kind])
        if values.dtype.kind == "f":
            values[np.isinf(values)] = np.nan
        return values.reshape(1, *self._shape)

    def _values(self, kind: str, rms: float) -> NDArray[Any]:
        if kind in ("moment1", "moment2"):
            mean = self._first / self._weight
            if kind == "moment1":
                return np.asarray(self._reference + mean)
            return np.asarray(np.sqrt(self._second / self._weight - mean**2))
        if kind == "moment0":
            flux = self._flux * self._weighting.sign
            return np.where(self._channels > 0, flux, self._weighting.empty)
        if kind == "snr":
            return np.asarray(self._sum / (rms * np.sqrt(self._channels)))
        return {"ids": self._ids, "channels": self._channels, "footprint": self._channels > 0}[kind]


@kernel
def _add_channels(
    voxels: NDArray[np.float32],
    mask: NDArray[np.int32],
    axis: NDArray[np.float64],
    level: float,
    counts: NDArray[np.int32],
    sums: NDArray[np.float64],
) -> None:
    """`axis` has each channel's coordinate and width; `counts` each pixel's channels and ID."""
    for z in range(len(voxels)):
        for y in range(voxels.shape[1]):
            for x in range(voxels.shape[2]):
                if not mask[z, y, x]:
                    continue
                pixel, value = y * voxels.shape[2] + x, np.float64(voxels[z, y, x])
                value = value if value == value else np.float64(0)
                flux = value * axis[1, z]
                counts[0, pixel] += 1
                counts[1, pixel] = mask[z, y, x]
                sums[_SUM, pixel] += value
                sums[_FLUX, pixel] += flux
                if value > level:
                    if sums[_REFERENCE, pixel] != sums[_REFERENCE, pixel]:
                        sums[_REFERENCE, pixel] = axis[0, z]
                    offset = axis[0, z] - sums[_REFERENCE, pixel]
                    sums[_WEIGHT, pixel] += flux
                    sums[_FIRST, pixel] += flux * offset
                    sums[_SECOND, pixel] += flux * (offset * offset)
