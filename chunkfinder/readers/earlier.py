"""Stores that the first release converted, which knew an input by its path, size and time alone."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from chunkfinder.cube.cube import Cube
from chunkfinder.cube.header import cards_of
from chunkfinder.engine.blocks import Box, Grid
from chunkfinder.engine.checkpoint import records
from chunkfinder.engine.checkpoint.keys import fingerprint
from chunkfinder.readers.container import InputVolume, spread_out
from chunkfinder.readers.gzipped import GzipArray
from chunkfinder.store.format import StoredVolume

_PIECE, _PIECES = (4, 32, 256), 64


def earlier_key(cube: Cube) -> str | None:
    """Return the key that the first release gave the cube's voxels, if it is not today's."""
    voxels = cube.voxels
    if not (isinstance(voxels, InputVolume) and voxels.array.earlier_key):
        return None
    return fingerprint(voxels.array.earlier_key, voxels.axes, voxels.region)


def is_copy_of(stored: StoredVolume, cube: Cube) -> bool:
    """Say whether a store has the cube's header, and the same voxels in a sample of places."""
    header = cards_of(stored.attributes.get("header", ""))
    # The beam's cards are now read with their units.
    compared = (key for key in header if key != "HISTORY" and not key.startswith("BM"))
    if stored.shape != cube.shape or any(cube.cards.get(key) != header[key] for key in compared):
        return False
    try:
        pairs = ((stored.read(box), cube.voxels.read(box)) for box in _sample(cube))
        return all(np.array_equal(*pair, equal_nan=True) for pair in pairs)
    except records.Damaged:
        return False


def _sample(cube: Cube) -> Iterator[Box]:
    (nz, ny, nx), voxels = cube.shape, cube.voxels
    if math.prod(cube.shape) <= _PIECES * math.prod(_PIECE):
        yield Box.of(cube.shape)
    elif isinstance(voxels, InputVolume) and isinstance(voxels.array, GzipArray):
        yield Box((0, ny // 2, 0), (min(nz, _PIECES), ny // 2 + 1, nx))  # each read starts afresh
    else:
        grid = Grid(Box.of(cube.shape), _PIECE)
        for index in spread_out(len(grid), _PIECES):
            z, y, x = map(int, np.unravel_index(index, grid.counts))
            yield grid.block_at((z, y, x))
