"""The finished store: a sharded array, its attributes, and a manifest with the voxels' counts."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any, NamedTuple

import google_crc32c
import numpy as np
from numpy.typing import NDArray

from chunkfinder.engine.blocks import Box, Shape, triple
from chunkfinder.engine.checkpoint import records
from chunkfinder.engine.checkpoint.keys import fingerprint
from chunkfinder.engine.plan.footprint import Footprint
from chunkfinder.errors import InputError, warn
from chunkfinder.store.shards import CHUNK, ShardedArray
from chunkfinder.volumes.counts import Counts
from chunkfinder.volumes.volume import Volume, Voxels, voxel_bytes

FORMAT_VERSION = 2
_METADATA, _MANIFEST = "zarr.json", "manifest"


class Manifest(NamedTuple):
    """The size and time of each shard as written, and the histogram of them all."""

    sizes: NDArray[np.int64]
    times: NDArray[np.int64]
    counts: Counts


class StoredVolume(Volume):
    """The voxels of a store. A uint8 store holds one bit a voxel, packed along x."""

    def __init__(
        self, array: ShardedArray, shape: Shape, key: str, counts: Counts | None = None
    ) -> None:
        self.array, self.shape = array, shape
        self.key, self._counts = key, counts
        self._packed = array.dtype == "uint8"
        self.align = CHUNK if self._packed else array.align

    def __getstate__(self) -> dict[str, Any]:
        # Only the driver asks for the counts, and tasks must stay small.
        return {**vars(self), "_counts": None}

    @property
    def attributes(self) -> dict[str, Any]:
        """The description of the cube that was saved with the voxels."""
        return dict(_metadata(self.array.path)["attributes"]["chunkfinder"]["cube"])

    def read(self, box: Box) -> Voxels:
        if not self._packed:
            return self.array.read(box)
        (z0, y0, x0), (z1, y1, x1) = box
        packed = self.array.read(Box((z0, y0, x0 // 8), (z1, y1, -(-x1 // 8))))
        return np.unpackbits(packed, axis=2)[:, :, x0 % 8 : x0 % 8 + x1 - x0].astype(np.float32)

    def need(self, block: Shape) -> int:
        bits_and_bytes = 2 * block[0] * block[1] * (block[2] + 16) if self._packed else 0
        return voxel_bytes(block) + bits_and_bytes + self.array.workspace

    def voxels_read(self, boxes: Footprint) -> float:
        if self._packed:
            return boxes.size / 32  # a bit, where a voxel has four bytes
        return boxes.in_chunks(self.array.chunk, self.shape).size

    def counts(self) -> Counts | None:
        return self._counts


def seal(array: ShardedArray, volume: Volume, counts: Counts, cube: dict[str, Any]) -> None:
    """Finish a store whose shards are all written. Until zarr.json exists, it is not a store."""
    records.save(array.path / _MANIFEST, Manifest(*_survey(array), counts))
    ours = {"format": FORMAT_VERSION, "key": volume.key, "shape": volume.shape, "cube": cube}
    ours["checksum"] = _checksum(array, ours)
    with records.replacing(array.path / _METADATA) as temporary:
        metadata = {**array.metadata(), "attributes": {"chunkfinder": ours}}
        temporary.write_text(json.dumps(metadata, indent=1), encoding="utf-8")


def unseal(path: Path) -> None:
    """Make a store's directory ready for its shards to be written."""
    path.mkdir(exist_ok=True)
    for stale in (path / _METADATA, *path.glob(records.PARTIAL)):
        stale.unlink(missing_ok=True)


def is_store(path: Path) -> bool:
    try:
        return "chunkfinder" in _metadata(path)["attributes"]
    except (OSError, ValueError, KeyError, TypeError):
        return (path / _MANIFEST).is_file() and (path / "c.0.0.0").is_file()


def open_store(path: Path) -> StoredVolume:
    """Open a store, or refuse one that is incomplete or from a later release."""
    remedy = "Make it again with `chunkfinder convert`."
    try:
        metadata = _metadata(path)
        ours = metadata["attributes"]["chunkfinder"]
        if ours["format"] > FORMAT_VERSION:
            remedy = "Upgrade chunkfinder."
            raise ValueError(f"its format is {ours['format']}, from a later release")
        array = ShardedArray.from_metadata(path, metadata)
        if ours.get("checksum") not in (None, _checksum(array, ours)):
            raise ValueError(f"its {_METADATA} has been altered")
        manifest: Manifest = records.load(path / _MANIFEST, Manifest)
        sizes, times = _survey(array)
        for shard, size, expected in zip(array.shards, sizes, manifest.sizes, strict=True):
            if size != expected and not array.has_shard(shard):  # zarr leaves blank chunks out
                raise ValueError(f"{array.file_of(shard).name} has {size} bytes, not {expected}")
        shape, key = triple(ours["shape"]), ours["key"]
    except records.Damaged:
        raise InputError(f"The store {path} has no readable manifest. {remedy}") from None
    except (OSError, ValueError, KeyError, TypeError) as error:
        if isinstance(error, FileNotFoundError) and Path(error.filename).name.startswith("c."):
            remedy += " If you blanked all of that shard with zarr, end the path with [edited]."
        raise InputError(f"The store {path} cannot be used: {error}. {remedy}") from None
    if np.array_equal([sizes, times], manifest[:2]):
        return StoredVolume(array, shape, key, manifest.counts if manifest.counts.total else None)
    # Copied, or edited with zarr: nothing worked out from the old voxels can be trusted.
    return StoredVolume(array, shape, fingerprint(key, times))


def edited_store(path: Path, known: bool = False) -> dict[str, Any] | None:
    """Return the description of the cube, if zarr has changed a store so that only it can read it.

    It deletes a shard that becomes all blank. That looks like a loss, unless the edit is `known`
    or has left other shards shorter.
    """
    try:
        metadata = _metadata(path)
        ours = metadata["attributes"]["chunkfinder"]
        if ours["format"] > FORMAT_VERSION or metadata["shape"] != ours["shape"]:
            return None
        if known or not (path / _MANIFEST).exists():
            is_ours = metadata["codecs"][0]["configuration"].get("index_location") == "start"
            return None if is_ours and not known else dict(ours["cube"])
        array = ShardedArray.from_metadata(path, metadata)
        if all(array.file_of(shard).exists() for shard in array.shards):
            return None
        sizes = zip(array.shards, records.load(path / _MANIFEST, Manifest).sizes, strict=True)
        left = [(shard, size) for shard, size in sizes if array.file_of(shard).exists()]
        rewritten = [shard for shard, size in left if array.file_of(shard).stat().st_size != size]
    except (OSError, ValueError, KeyError, TypeError, records.Damaged):
        return None
    if not (rewritten and all(map(array.has_shard, rewritten))):
        return None
    missing = len(array.shards) - len(left)
    warn(f"{path} has been edited with zarr. Its {missing} missing shards are taken to be blank.")
    return dict(ours["cube"])


def _checksum(array: ShardedArray, ours: dict[str, Any]) -> str:
    """Return a digest of all in zarr.json that we read. Others may add attributes of their own."""
    described = array.metadata(), ours["key"], ours["shape"], ours["cube"]
    text = json.dumps(described, sort_keys=True)
    return f"{google_crc32c.value(text.encode()):08x}"


def _metadata(path: Path) -> dict[str, Any]:
    return dict(json.loads((path / _METADATA).read_bytes()))


def _survey(array: ShardedArray) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    found = [array.file_of(shard).stat() for shard in array.shards]
    return np.array([s.st_size for s in found]), np.array([s.st_mtime_ns for s in found])
