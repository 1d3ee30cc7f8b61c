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

from chunkfinder.engine import records
from chunkfinder.engine.blocks import Box, Grid, Shape, triple

# 512 KiB of float32: stays in a core's cache while it is copied, and is small enough along each
# axis for reading planes, spectra and halos.
CHUNK: Shape = (16, 64, 128)
_ABSENT = (1 << 64) - 1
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
        index = np.full((*self._chunks_per_shard, 2), _ABSENT, "<u8")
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
        values = np.empty(box.shape, self.dtype)
        buffer = np.empty(self.chunk, self._stored_type)
        shards = self.shards
        for position in shards.indices(box):
            shard = shards.block_at(position)
            path = self.file_of(shard)
            try:
                with path.open("rb", buffering=0) as file:
                    self._read_shard(file.fileno(), shard, box, values, buffer)
            except (FileNotFoundError, EOFError):
                raise records.Damaged(
                    f"The shard {path} is missing or cut short. Run the same command again.", path
                ) from None
        return values

    def _read_shard(
        self, file: int, shard: Box, box: Box, values: NDArray[Any], buffer: NDArray[Any]
    ) -> None:
        index = np.empty((*self._chunks_per_shard, 2), "<u8")
        _fill(file, index, 0)
        plane_bytes, row_bytes, _ = buffer.strides
        chunks = Grid(shard, self.chunk)
        for position in chunks.indices(box):
            chunk = chunks.block_at(position)
            wanted = chunk.overlap(box)
            offset, size = index[position].tolist()
            if offset == size == _ABSENT:
                values[wanted.slices_in(box)] = self._blank
                continue
            if size != buffer.nbytes:
                raise EOFError
            zs, ys, xs = wanted.slices_in(chunk)
            if 4 * (ys.stop - ys.start) <= self.chunk[1]:
                for z in range(zs.start, zs.stop):
                    _fill(file, buffer[z, ys], offset + z * plane_bytes + ys.start * row_bytes)
            else:
                _fill(file, buffer[zs], offset + zs.start * plane_bytes)
            values[wanted.slices_in(box)] = buffer[zs, ys, xs]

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


def _fill(file: int, array: NDArray[Any], offset: int) -> None:
    view = array.data.cast("B")
    while view:
        count = os.preadv(file, [view], offset)
        if not count:
            raise EOFError
        view, offset = view[count:], offset + count
