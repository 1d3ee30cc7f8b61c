"""A sharded, uncompressed Zarr v3 array on a local or shared file system.

The files are read and written directly: zarr's codec pipeline is slower, and reads a missing shard
as blank sky. Here every shard exists, even one whose chunks are all blank and left out, so a
missing or short one is always an error.
"""

from __future__ import annotations

import math
import operator
import os
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from chunkfinder.engine.blocks import Box, Grid, Shape, triple
from chunkfinder.engine.checkpoint import records
from chunkfinder.store.chunks import ABSENT, read_chunks, write_chunks
from chunkfinder.store.rows import Bytes

# 512 KiB of float32: stays in a core's cache while it is copied, and is small enough along each
# axis for reading planes, spectra and halos.
CHUNK: Shape = (16, 64, 128)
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
    key: str | None = None  # of the values, whatever their layout and place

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
        return 2 * self._chunk_bytes + self._index_bytes

    @property
    def most_bytes(self) -> int:
        """The size of all the shards, if no chunk is blank."""
        chunks = len(Grid(Box.of(self.shape), self.chunk)) * self._chunk_bytes
        return chunks + len(self.shards) * self._index_bytes

    def file_of(self, box: Box) -> Path:
        """The file of the shard that holds the box's first voxel."""
        z, y, x = (n // step for n, step in zip(box.start, self.shard, strict=True))
        return self.path / f"c.{z}.{y}.{x}"

    def write_shard(self, shard: Box, blocks: Iterable[tuple[Box, NDArray[Any]]]) -> int:
        """Write a shard from blocks of whole chunks, taken one at a time. Return its size."""
        index = np.full((*self._chunks_per_shard, 2), ABSENT, "<i8")
        buffer = np.empty(self._chunk_bytes, np.uint8)
        size = index.nbytes
        with records.replacing(self.file_of(shard)) as path, path.open("wb", buffering=0) as file:
            for box, values in blocks:
                values = np.ascontiguousarray(values, self._stored_type)
                first_chunk = np.subtract(box.start, shard.start) // self.chunk
                kept = np.argwhere(~self._blank_chunks(values)) + first_chunk
                index[*kept.T, 0] = size + buffer.size * np.arange(len(kept))
                index[*kept.T, 1] = buffer.size
                size += buffer.size * len(kept)
                job = file.fileno(), index, self._spans(shard, box), values.view(np.uint8)
                while (failed := write_chunks(*job, self._blank_row, buffer)) >= 0:
                    _write_or_raise(file.fileno(), buffer, failed)
                del values, job  # lets go of this block before the next is computed
            _write_or_raise(file.fileno(), index.reshape(-1).view(np.uint8), 0)
        return size

    def read(self, box: Box) -> NDArray[Any]:
        values = np.empty(box.shape, self._stored_type)
        index = np.empty((*self._chunks_per_shard, 2), "<i8")
        rest = values.view(np.uint8), self._blank_row, np.empty(self._chunk_bytes, np.uint8)
        shards = self.shards
        for position in shards.indices(box):
            shard = shards.block_at(position)
            path = self.file_of(shard)
            try:
                with open(path, "rb", buffering=0) as file:
                    whole = file.readinto(index.data) == index.nbytes and read_chunks(
                        file.fileno(), index, self._spans(shard, box), *rest
                    )
            except FileNotFoundError:
                whole = False
            if not whole:
                message = f"The shard {path} is missing or cut short. Run the same command again."
                raise records.Damaged(message, path)
        return values

    def _spans(self, shard: Box, box: Box) -> NDArray[np.int64]:
        """Where the part of a box in a shard lies, in the form that the kernels take."""
        (start, stop), size = box.overlap(shard), self._stored_type.itemsize
        pairs = (start, shard.start), (stop, shard.start), (shard.start, box.start)
        rows = [self.chunk, *(map(operator.sub, *pair) for pair in pairs)]
        return np.array([(z, y, x * size) for z, y, x in rows], np.int64)

    def _blank_chunks(self, values: NDArray[Any]) -> NDArray[np.bool_]:
        """Which chunks of a block are all blank. For most, the first voxel says no."""
        depth, height, width = self.chunk
        blank = self._is_blank(values[::depth, ::height, ::width])
        chunks = Grid(Box.of(triple(values.shape)), self.chunk)
        for position in map(triple, np.argwhere(blank)):
            blank[position] = self._is_blank(values[chunks.block_at(position).slices]).all()
        return blank

    def _is_blank(self, values: NDArray[Any]) -> NDArray[np.bool_]:
        return np.asarray(np.isnan(values) if self._floats else values == 0)

    @property
    def _floats(self) -> bool:
        return self.dtype.startswith("float")

    @cached_property
    def _blank_row(self) -> Bytes:
        return np.full(self.chunk[2], math.nan if self._floats else 0, self._stored_type).view("u1")

    @cached_property
    def _stored_type(self) -> np.dtype[Any]:
        return np.dtype(self.dtype).newbyteorder("<")

    @cached_property
    def _chunk_bytes(self) -> int:
        return math.prod(self.chunk) * self._stored_type.itemsize

    @property
    def _index_bytes(self) -> int:
        offset_and_size = 16
        return offset_and_size * math.prod(self._chunks_per_shard)

    @cached_property
    def _chunks_per_shard(self) -> Shape:
        return triple(s // c for s, c in zip(self.shard, self.chunk, strict=True))


def _write_or_raise(file: int, data: Bytes, offset: int) -> None:
    """Unlike a kernel, this goes on after a signal and says why a write fails."""
    while data.size:
        count = os.pwrite(file, data.data, offset)
        data, offset = data[count:], offset + count
