"""A sharded, uncompressed Zarr v3 array on a local or shared file system.

The files are read and written directly: zarr's codec pipeline is slower, and reads a missing shard
as blank sky. Here every shard exists, even one whose chunks are all blank and left out, so a
missing or short one is always an error. So is a chunk or an index that fails its checksum.
"""

from __future__ import annotations

import itertools
import math
import os
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import google_crc32c
import numpy as np
from numpy.typing import NDArray

from chunkfinder.engine.blocks import Box, Grid, Shape, triple
from chunkfinder.engine.checkpoint import records
from chunkfinder.engine.checkpoint.flush import begin_flush
from chunkfinder.store.chunks import ABSENT, CHECKSUM_BYTES, read_chunks, write_chunks
from chunkfinder.store.rows import PIECE_BYTES, Bytes, write_fully_or_raise

# Blocks that are multiples of this shape lie in a shard in pieces of 512 KiB of float32 or more.
CHUNK: Shape = (16, 64, 128)
# Zarr's chunk within a shard. Its checksum covers all of it, so it is small enough along each axis
# that a plane, a spectrum or a halo does not bring much else with it.
_CHECKED_CHUNK: Shape = (4, 16, 128)
_RAW = {"name": "bytes", "configuration": {"endian": "little"}}
_CRC32C = {"name": "crc32c"}


def choose_chunk(shape: Shape, block: Shape) -> Shape:
    """A chunk shape near the usual one, such that no chunk straddles two blocks."""

    def along(n: int, step: int, target: int) -> int:
        if step >= n:
            return -(-n // -(-n // target))
        divisors = (d for d in range(1, step + 1) if step % d == 0)
        return min(divisors, key=lambda d: max(d / target, target / d))

    return triple(map(along, shape, block, _CHECKED_CHUNK))


@dataclass(frozen=True)
class ShardedArray:
    """Blank is NaN for floats and 0 for integers. Exactly one task may write each shard."""

    path: Path
    shape: Shape
    shard: Shape
    chunk: Shape
    dtype: str = "float32"
    key: str | None = None  # of the values, whatever their layout and place
    checked: bool = True  # format 1 has no checksums, and is only ever read

    @staticmethod
    def from_metadata(path: Path, metadata: dict[str, Any]) -> ShardedArray:
        shard = triple(metadata["chunk_grid"]["configuration"]["chunk_shape"])
        sharding, shape = metadata["codecs"][0]["configuration"], triple(metadata["shape"])
        chunk, checked = triple(sharding["chunk_shape"]), _CRC32C in sharding["codecs"]
        array = ShardedArray(path, shape, shard, chunk, metadata["data_type"], None, checked)
        for name, value in array.metadata().items():
            if metadata[name] != value:
                raise ValueError(f"its {name} is not the one that chunkfinder writes")
        return array

    def metadata(self) -> dict[str, Any]:
        """The contents of zarr.json, less the attributes."""
        codecs = [_RAW, _CRC32C] if self.checked else [_RAW]
        sharding = {
            "chunk_shape": list(self.chunk),
            "codecs": codecs,
            "index_codecs": codecs,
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
    def align(self) -> Shape:
        """The whole number of chunks that is nearest to `CHUNK`."""
        return triple(
            n * max(round(usual / n), 1) for n, usual in zip(self.chunk, CHUNK, strict=True)
        )

    @property
    def workspace(self) -> int:
        """The bytes that a read or a write needs beside its voxels."""
        return self._buffer_bytes + self._index_bytes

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
        buffer, size = np.empty(self._buffer_bytes, np.uint8), self._index_bytes
        with records.replacing(self.file_of(shard)) as path, path.open("wb", buffering=0) as file:
            for box, values in blocks:
                values = np.ascontiguousarray(values, self._stored_type).view(np.uint8)
                job = file.fileno(), self._spans(shard.start, box), index, values, self._blank
                while not (outcome := write_chunks(*job, buffer, size))[1]:
                    write_fully_or_raise(file.fileno(), buffer, outcome[0])
                size = outcome[0]
                del values, job  # lets go of this block before the next is computed
                begin_flush(file.fileno())
            table = index.tobytes()
            table += google_crc32c.value(table).to_bytes(CHECKSUM_BYTES, "little")
            write_fully_or_raise(file.fileno(), np.frombuffer(table, np.uint8), 0)
            file.truncate(size)
        return size

    def has_shard(self, box: Box) -> bool:
        """Whether the shard that holds a box is there, and as long as its index says."""
        try:
            with self.file_of(box).open("rb") as file:
                table, size = file.read(self._index_bytes), os.fstat(file.fileno()).st_size
        except FileNotFoundError:
            return False
        end = self._index_bytes - self._trailer
        table, checksum = table[:end], int.from_bytes(table[end:], "little")
        if size < self._index_bytes or (self.checked and google_crc32c.value(table) != checksum):
            return False
        return bool(np.frombuffer(table, "<i8").reshape(-1, 2).sum(axis=1).max() <= size)

    def read(self, box: Box) -> NDArray[Any]:
        values = np.empty(box.shape, self._stored_type)
        if not values.size:
            return values
        index = np.empty((*self._chunks_per_shard, 2), "<i8")
        buffer = np.empty(self._buffer_bytes, np.uint8)
        rest = index, values.view(np.uint8), self._blank, buffer, self._trailer
        nz, ny, nx = self.shard
        shards = (range(a // n, -(-b // n)) for a, b, n in zip(*box, self.shard, strict=True))
        for z, y, x in itertools.product(*shards):
            path = f"{self.path}/c.{z}.{y}.{x}"
            try:
                file = os.open(path, os.O_RDONLY)
            except FileNotFoundError:
                raise _damaged(Path(path), "missing") from None
            try:
                if not read_chunks(file, self._spans((z * nz, y * ny, x * nx), box), *rest):
                    raise _damaged(Path(path), "cut short, altered or unreadable")
            finally:
                os.close(file)
        return values

    def _spans(self, shard: Shape, box: Box) -> NDArray[np.int64]:
        """Where a box lies in the shard that starts here, in the form that the kernels take."""
        (z0, y0, x0), (z1, y1, x1), (z, y, x) = box.start, box.stop, shard
        (nz, ny, nx), size = self.shard, self._stored_type.itemsize
        rows = (
            (self.chunk[0], self.chunk[1], size * self.chunk[2]),
            (max(z0 - z, 0), max(y0 - y, 0), size * max(x0 - x, 0)),
            (min(z1 - z, nz), min(y1 - y, ny), size * min(x1 - x, nx)),
            (z - z0, y - y0, size * (x - x0)),
        )
        return np.array(rows, np.int64)

    @property
    def _floats(self) -> bool:
        return self.dtype.startswith("float")

    @cached_property
    def _blank(self) -> Bytes:
        row = np.full(self.chunk[2], math.nan if self._floats else 0, self._stored_type)
        sign = np.full(self.chunk[2], -0.0, self._stored_type)
        return np.stack([row.view(np.uint8), ~sign.view(np.uint8)])

    @cached_property
    def _stored_type(self) -> np.dtype[Any]:
        return np.dtype(self.dtype).newbyteorder("<")

    @property
    def _trailer(self) -> int:
        return CHECKSUM_BYTES if self.checked else 0

    @cached_property
    def _chunk_bytes(self) -> int:
        return math.prod(self.chunk) * self._stored_type.itemsize + self._trailer

    @cached_property
    def _buffer_bytes(self) -> int:
        chunks = min(
            -(-PIECE_BYTES // (self._chunk_bytes - self._trailer)),
            math.prod(self._chunks_per_shard),
        )
        return chunks * self._chunk_bytes

    @property
    def _index_bytes(self) -> int:
        offset_and_size = 16
        return offset_and_size * math.prod(self._chunks_per_shard) + self._trailer

    @cached_property
    def _chunks_per_shard(self) -> Shape:
        return triple(s // c for s, c in zip(self.shard, self.chunk, strict=True))


def _damaged(path: Path, how: str) -> records.Damaged:
    return records.Damaged(
        f"The shard {path} is {how}. Run the same command again. If `chunkfinder convert` made "
        "this store, first delete it and convert the cube again.",
        path,
    )
