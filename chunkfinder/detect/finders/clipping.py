"""Adding the voxels beyond a threshold, of either sign, to a mask of one bit a voxel."""

from __future__ import annotations

import math
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from chunkfinder.engine.blocks import Box, Shape
from chunkfinder.engine.plan.budget import MIB
from chunkfinder.statistics.bright_voxels import BrightVoxelCache, BrightVoxels
from chunkfinder.statistics.noise import MAD_TO_STD
from chunkfinder.statistics.quantiles import least_statistics
from chunkfinder.store.format import StoredVolume
from chunkfinder.volumes.counts import Counts
from chunkfinder.volumes.volume import Volume, Voxels

# A block keeps what would be clipped were the noise this much below its own, but no more than a
# hundredth of its voxels.
_MARGIN = 0.7
_KEPT = 0.01
_WHOLE_MARGIN = 0.85  # likewise for the whole cube's noise, which differs by its estimator alone
# Steps of the golden ratio fall into step with no row or plane.
_PROBES = np.sort(np.arange(4096) * 0.6180339887 % 1)


@dataclass(frozen=True)
class Candidates:
    """Saves the voxels of each block that are likely to pass `snr` times the cube's noise."""

    key: ClassVar[str] = ""

    cache: BrightVoxelCache
    snr: float

    @property
    def folder(self) -> Path:
        return self.cache.folder

    def __call__(self, box: Box, voxels: Voxels) -> None:
        probes = np.abs(voxels.reshape(-1)[(_PROBES * voxels.size).astype(int)])
        probes = np.sort(probes[probes == probes])
        level = 0.0
        if probes.size:
            noise = MAD_TO_STD * float(probes[probes.size // 2])
            likely = _float32_below(_MARGIN * self.snr * noise)
            level = float(max(likely, probes[int((1 - _KEPT) * probes.size)]))
        most = most_candidates(voxels.size)
        if bright := BrightVoxels.select(voxels, box, level, most, both_signs=True):
            self.cache.save(box, [bright])


def least_clipped(snr: float, counts: Counts) -> float:
    """Return a level that is likely to lie below `snr` times the noise of a cube about zero."""
    if not counts.total:
        return math.inf
    middle, spread = least_statistics(counts)
    return float(_float32_below(_WHOLE_MARGIN * snr * max(spread - abs(middle), 0)))


def most_candidates(voxels: int) -> int:
    """Return how many of a block's voxels may be saved. The probes only estimate their share."""
    return int(3 * _KEPT * voxels) + 192


@dataclass(frozen=True)
class Clip:
    """The `earlier` mask, with the voxels of `volume` whose magnitude exceeds `threshold`."""

    volume: Volume
    threshold: float
    earlier: StoredVolume | None
    cache: BrightVoxelCache | None

    def __call__(self, packed: Box) -> NDArray[np.uint8]:
        """One block of the mask. Its box counts bytes along x."""
        (z0, y0, x0), (z1, y1, x1) = packed
        box = Box((z0, y0, 8 * x0), (z1, y1, min(8 * x1, self.volume.shape[2])))
        threshold = _float32_below(self.threshold)
        most = most_candidates(box.size)
        found = self.cache.read(box, float(threshold), most) if self.cache else None
        if found is None:
            values = self.volume.read(box)
            bits = np.packbits(np.abs(values, out=values) > threshold, axis=2)
        else:
            bits = np.zeros(packed.shape, np.uint8)
            z, y, x = (found[0] - box.start).T
            np.bitwise_or.at(bits, (z, y, x >> 3), (128 >> (x & 7)).astype(np.uint8))
        if self.earlier is not None:
            bits |= self.earlier.array.read(packed)
        return bits


def clip_workspace(block: Shape) -> int:
    """Bytes that saving a block's candidates, or clipping it, needs beside its voxels."""
    passed, per_candidate, small_arrays = math.prod(block), 48, MIB
    return passed + per_candidate * most_candidates(math.prod(block)) + small_arrays


def _float32_below(value: float) -> np.float32:
    """The greatest float32 that does not exceed `value`: voxels exceed both or neither."""
    nearest = np.float32(min(value, float(np.finfo(np.float32).max)))
    return np.nextafter(nearest, np.float32(-np.inf)) if float(nearest) > value else nearest
