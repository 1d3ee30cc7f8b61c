"""Moments and other maps of the masked voxels, built up one channel at a time.

A pixel's sums take its channels in order, so they do not depend on how the cube is cut up.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

BYTES_PER_PIXEL = 160  # the sums, and the temporaries of one channel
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
        self._channels, self._ids = np.zeros((2, size), np.int32)
        self._sum, self._flux, self._weight, self._first, self._second = np.zeros((5, size))
        # Offsets are from each pixel's first channel, which keeps the dispersion's precision.
        self._reference = np.full(size, np.nan)

    def add(
        self, first_channel: int, voxels: NDArray[np.float32], mask: NDArray[np.integer]
    ) -> None:
        """Take in the next channels. `mask` holds source IDs, or 0 for voxels to leave out."""
        for z in np.flatnonzero(mask.any(axis=(1, 2))):
            ids = mask[z].ravel()
            pixels = np.flatnonzero(ids)
            self._ids[pixels] = ids[pixels]
            self._channels[pixels] += 1
            values = voxels[z].ravel()[pixels].astype(np.float64)
            values[np.isnan(values)] = 0
            flux = values * self._weighting.widths[first_channel + z]
            self._sum[pixels] += values
            self._flux[pixels] += flux

            above = values > self._level
            pixels, flux = pixels[above], flux[above]
            spectral = self._weighting.spectral[first_channel + z]
            self._reference[pixels[np.isnan(self._reference[pixels])]] = spectral
            offset = spectral - self._reference[pixels]
            self._weight[pixels] += flux
            self._first[pixels] += flux * offset
            self._second[pixels] += flux * offset**2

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
