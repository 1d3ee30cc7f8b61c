"""A sharded, uncompressed Zarr v3 array on a local or shared file system.

The files are read and written directly: zarr's codec pipeline copies each chunk several times,
and reads a missing shard as blank sky. Here every shard exists, even one whose chunks are all
blank and left out, so a missing or short one is always an error.
"""

from __future__ import annotations

import math
import os
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from chunkfinder.cube.rows import Bytes, memcpy, pread
from chunkfinder.engine import records
from chunkfinder.engine.blocks import Box, Grid, Shape, triple
from chunkfinder.engine.jit import inner, kernel

# 512 KiB of float32: stays in a core's cache while it is copied, and is small enough along each
# axis for reading planes, spectra and halos.
CHUNK: Shape = (16, 64, 128)
_ABSENT = -1  # every bit set, in both of a chunk's entries in the index
_RAW = [{"name": "bytes", "configuration": {"endian": "little"}}]


def choose_chunk(shape: Shape, block: Shape) -> Shape:
    """A chunk shape near CHUNK such that no chunk straddles two blocks."""

    def along(n: int, step: int, target: int) -> int:
        if step >= n:
            return -(-n // -(-n // target))
        divisors = (d for d in range(1, step + 1) if step % d == 0)
        return min(divisors, key=lambda d: max(d / target, target / d))

    return triple(map(along, shape, block, CHUNK))


@dataclass(frozen=True)
class ShardedArray:
    """Blank is NaN for floats and 0 for integers. Exactly one task may write each shard."""

    path: Path
    shape: Shape
    shard: Shape
    chunk: Shape
    dtype: str = "float32"

    @staticmethod
    def from_metadata(path: Path, metadata: dict[str, Any]) -> ShardedArray:
        shard = triple(metadata["chunk_grid"]["configuration"]["chunk_shape"])
        chunk = triple(metadata["codecs"][0]["configuration"]["chunk_shape"])
        array = ShardedArray(path, triple(metadata["shape"]), shard, chunk, metadata["data_type"])
        for name, value in array.metadata().items():
            if metadata[name] != value:
                raise ValueError(f"its {name} is not the one that chunkfinder writes")
        return array

    def metadata(self) -> dict[str, Any]:
        """The contents of zarr.json, less the attributes."""
        sharding = {
            "chunk_shape": list(self.chunk),
            "codecs": _RAW,
            "index_codecs": _RAW,
            "index_location": "start",
        }
        return {
            "zarr_format": 3,
            "node_type": "array",
            "shape": list(self.shape),
            "data_type": self.dtype,
            "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": list(self.shard)}},
            "chunk_key_encoding": {"name": "default", "configuration": {"separator": "."}},
            "fill_value": "NaN" if self._floats else 0,
            "codecs": [{"name": "sharding_indexed", "configuration": sharding}],
            "dimension_names": ["z", "y", "x"],
        }

    @property
    def shards(self) -> Grid:
        return Grid(Box.of(self.shape), self.shard)

    @property
    def workspace(self) -> int:
        """The bytes that a read or a write needs beside its voxels."""
        return 2 * self._chunk_bytes + 16 * math.prod(self._chunks_per_shard)

    def file_of(self, box: Box) -> Path:
        """The file of the shard that holds the box's first voxel."""
        z, y, x = (n // step for n, step in zip(box.start, self.shard, strict=True))
        return self.path / f"c.{z}.{y}.{x}"

    def write_shard(self, shard: Box, blocks: Iterable[tuple[Box, NDArray[Any]]]) -> int:
        """Write a shard from blocks of whole chunks, taken one at a time. Return its size."""
        index = np.full((*self._chunks_per_shard, 2), _ABSENT, "<i8")
        buffer = np.empty(self.chunk, self._stored_type)
        chunks = Grid(shard, self.chunk)
        with records.replacing(self.file_of(shard)) as temporary, temporary.open("wb") as file:
            size = file.seek(index.nbytes)
            for box, values in blocks:
                for position in chunks.indices(box):
                    chunk = chunks.block_at(position)
                    part = values[chunk.slices_in(box)]
                    if self._is_blank(part):
                        continue
                    if part.shape != self.chunk:
                        buffer[...] = self._blank
                    buffer[chunk.slices_in(chunk)] = part
                    index[position] = size, buffer.nbytes
                    size += file.write(buffer.data)
                part = values = buffer  # lets go of this block before the next is computed
            file.seek(0)
            file.write(index.data)
        return size

    def read(self, box: Box) -> NDArray[Any]:
        values = np.empty(box.shape, self._stored_type)
        buffer = np.empty(self._chunk_bytes, np.uint8)
        shards = self.shards
        for position in shards.indices(box):
            shard = shards.block_at(position)
            path = self.file_of(shard)
            try:
                with path.open("rb", buffering=0) as file:
                    whole = self._read_shard(file.fileno(), shard, box, values, buffer)
            except FileNotFoundError:
                whole = False
            if not whole:
                message = f"The shard {path} is missing or cut short. Run the same command again."
                raise records.Damaged(message, path)
        return values

    def _read_shard(
        self, file: int, shard: Box, box: Box, values: NDArray[Any], buffer: Bytes
    ) -> bool:
        index = np.empty((*self._chunks_per_shard, 2), "<i8")
        if os.preadv(file, [index.data], 0) < index.nbytes:
            return False
        wanted, chunks = box.overlap(shard), Grid(shard, self.chunk)
        start, stop = np.subtract(wanted, shard.start)
        first, end = start // self.chunk, -(-stop // self.chunk)
        for position in np.argwhere(index[Box(first, end).slices][..., 1] == _ABSENT) + first:
            values[chunks.block_at(position).overlap(box).slices_in(box)] = self._blank
        # The kernel works in bytes along x.
        size = (1, 1, values.itemsize)
        spans = np.array([self.chunk, start, stop, np.subtract(shard.start, box.start)]) * size
        return _copy_chunks(file, index, spans, values.view(np.uint8), buffer)

    def _is_blank(self, values: NDArray[Any]) -> bool:
        if self._floats:
            return math.isnan(values[0, 0, 0]) and bool(np.isnan(values).all())
        return not values.any()

    @property
    def _floats(self) -> bool:
        return self.dtype.startswith("float")

    @property
    def _blank(self) -> float:
        return math.nan if self._floats else 0

    @property
    def _stored_type(self) -> np.dtype[Any]:
        return np.dtype(self.dtype).newbyteorder("<")

    @property
    def _chunk_bytes(self) -> int:
        return math.prod(self.chunk) * self._stored_type.itemsize

    @property
    def _chunks_per_shard(self) -> Shape:
        return triple(s // c for s, c in zip(self.shard, self.chunk, strict=True))


@kernel
def _copy_chunks(
    file: int, index: NDArray[np.int64], spans: NDArray[np.int64], out: Bytes, buffer: Bytes
) -> bool:
    """Copy part of a shard to `out`, and say whether it was all there.

    The rows of `spans` are the chunk's shape, the part's start and stop within the shard, and
    the shard's start within `out`.
    """
    depth, height, width = spans[0, 0], spans[0, 1], spans[0, 2]
    source, target = np.int64(buffer.ctypes.data), np.int64(out.ctypes.data)
    for k in range(spans[1, 0] // depth, (spans[2, 0] - 1) // depth + 1):
        z0, z1 = _within(depth, spans[1, 0], spans[2, 0], k)
        for j in range(spans[1, 1] // height, (spans[2, 1] - 1) // height + 1):
            y0, y1 = _within(height, spans[1, 1], spans[2, 1], j)
            # Skipping most of each plane is worth a call for each.
            planes = 1 if 2 * (y1 - y0) <= height else z1 - z0
            length = ((planes - 1) * height + y1 - y0) * width
            for i in range(spans[1, 2] // width, (spans[2, 2] - 1) // width + 1):
                x0, x1 = _within(width, spans[1, 2], spans[2, 2], i)
                if index[k, j, i, 1] == _ABSENT:
                    continue
                if index[k, j, i, 1] != buffer.size:
                    return False
                for z in range(z0, z1):
                    plane = (z - z0) % planes
                    offset = index[k, j, i, 0] + (z * height + y0) * width
                    if plane == 0 and not _fill(file, source, length, offset):
                        return False
                    row = (spans[3, 0] + k * depth + z) * out.shape[1] + spans[3, 1] + j * height
                    corner = target + (row + y0) * out.shape[2] + spans[3, 2] + i * width + x0
                    for y in range(y1 - y0):
                        here = source + (plane * height + y) * width + x0
                        memcpy(corner + y * out.shape[2], here, x1 - x0)
    return True


@inner
def _within(size: int, start: int, stop: int, number: int) -> tuple[int, int]:
    """The wanted range of a chunk along one axis."""
    low, high = start - number * size, stop - number * size
    return (low if low > 0 else 0), (high if high < size else size)


@inner
def _fill(file: int, address: np.int64, length: int, offset: int) -> bool:
    done = 0
    while done < length:
        count = pread(file, address + done, length - done, offset + done)
        if count <= 0:
            return False
        done += count
    return True
