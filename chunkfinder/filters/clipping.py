"""Adding the voxels beyond a threshold to a mask of one bit a voxel.

The threshold follows from the noise of the whole cube, which is not known until every block has
been smoothed. So each block leaves its brightest voxels in scratch as it is sampled, and is
smoothed a second time only if the threshold turns out to lie below the faintest of them.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from chunkfinder.cube.shards import ShardedArray
from chunkfinder.cube.volume import Volume, Voxels
from chunkfinder.engine import records
from chunkfinder.engine.blocks import Box, Shape
from chunkfinder.engine.jit import kernel
from chunkfinder.statistics.noise import MAD_TO_STD

# A block keeps what would be clipped were the noise this much below its own, but no more than a
# hundredth of its voxels.
_MARGIN = 0.7
_KEPT = 0.01
# Steps of the golden ratio fall into step with no row or plane.
_PROBES = np.sort(np.arange(4096) * 0.6180339887 % 1)
_GROUP = 64
CANDIDATE_BYTES = 8 * _KEPT  # of scratch for each voxel


class _Brightest(NamedTuple):
    """Every voxel of a block whose magnitude exceeds `floor`."""

    floor: float
    indices: NDArray[np.uint32]
    magnitudes: Voxels


@dataclass(frozen=True)
class Candidates:
    """A folder of each block's brightest voxels. It only saves time: any file may be missing."""

    folder: Path
    snr: float

    def save(self, box: Box, values: Voxels) -> None:
        flat = values.reshape(-1)
        if flat.size >> 32:
            return
        probes = np.abs(flat[(_PROBES * flat.size).astype(int)])
        probes = np.sort(probes[probes == probes])
        floor = np.float32(0)
        if probes.size:
            noise = MAD_TO_STD * float(probes[probes.size // 2])
            likely = _float32_below(_MARGIN * self.snr * noise)
            floor = max(likely, probes[int((1 - _KEPT) * probes.size)])
        indices = np.empty(_capacity(flat.size), np.uint32)
        count = _find_beyond(flat, floor, indices)
        if count >= 0:
            found = indices[:count]
            records.save(self._file(box), _Brightest(float(floor), found, np.abs(flat[found])))

    def beyond(self, box: Box, threshold: np.float32) -> NDArray[np.uint32] | None:
        """The flat indices of the block's voxels beyond `threshold`, if they are all here."""
        try:
            saved: _Brightest = records.load(self._file(box), _Brightest)
        except records.Damaged:
            return None
        return None if saved.floor > threshold else saved.indices[saved.magnitudes > threshold]

    def _file(self, box: Box) -> Path:
        return self.folder / "-".join(map(str, (*box.start, *box.stop)))


@dataclass(frozen=True)
class Clip:
    """The `earlier` mask, with the voxels of `volume` whose magnitude exceeds `threshold`."""

    volume: Volume
    threshold: float
    earlier: ShardedArray | None
    candidates: Candidates | None

    def __call__(self, packed: Box) -> NDArray[np.uint8]:
        """One block of the mask. Its box counts bytes along x."""
        (z0, y0, x0), (z1, y1, x1) = packed
        box = Box((z0, y0, 8 * x0), (z1, y1, min(8 * x1, self.volume.shape[2])))
        threshold = _float32_below(self.threshold)
        found = self.candidates.beyond(box, threshold) if self.candidates else None
        if found is None:
            values = self.volume.read(box)
            bits = np.packbits(np.abs(values, out=values) > threshold, axis=2)
        else:
            bits = np.zeros(packed.shape, np.uint8)
            z, y, x = np.unravel_index(found, box.shape)
            np.bitwise_or.at(bits, (z, y, x >> 3), (128 >> (x & 7)).astype(np.uint8))
        if self.earlier is not None:
            bits |= self.earlier.read(packed)
        return bits


def clip_workspace(block: Shape) -> int:
    """Bytes that saving a block's candidates, or clipping it, needs beside its voxels."""
    return 2 * math.prod(block) + (1 << 20)


def _capacity(voxels: int) -> int:
    return int(3 * _KEPT * voxels) + 4 * _GROUP


def _float32_below(value: float) -> np.float32:
    """The greatest float32 that does not exceed `value`: voxels exceed both or neither."""
    nearest = np.float32(min(value, float(np.finfo(np.float32).max)))
    return np.nextafter(nearest, np.float32(-np.inf)) if float(nearest) > value else nearest


@kernel
def _find_beyond(values: Voxels, floor: np.float32, indices: NDArray[np.uint32]) -> int:
    """List the values whose magnitude exceeds `floor`, and count them; -1 if they do not fit."""
    count = np.uint64(0)
    for start in range(0, values.size, _GROUP):
        first, size = np.uint64(start), np.uint64(min(_GROUP, values.size - start))
        hits = np.int32(0)
        for at in range(size):
            hits = np.int32(hits + (abs(values[first + at]) > floor))
        if not hits:
            continue
        if count + size > indices.size:
            return -1
        for at in range(first, first + size):
            indices[count] = at
            count += np.uint64(abs(values[at]) > floor)
    return int(np.int64(count))
