"""The mask as a tile-compressed FITS image, which is never whole in memory or on disk.

Each task deflates the tiles that hold sources into a part of the table's heap. All empty tiles
of one shape point at the same few bytes.
"""

from __future__ import annotations

import dataclasses
import math
import shutil
import zlib
from functools import partial
from pathlib import Path

import numpy as np
from astropy.io import fits
from numpy.typing import NDArray

from chunkfinder.cube.axes import AxisOrder
from chunkfinder.cube.header import cards_of
from chunkfinder.detect.run_index import READ_BYTES, RunIndex
from chunkfinder.engine.blocks import Box, Grid, Shape
from chunkfinder.engine.checkpoint.records import checksum_of_files, has_size, replacing
from chunkfinder.engine.engine import Engine
from chunkfinder.engine.plan.budget import Budget, Stage
from chunkfinder.output.findings import Findings
from chunkfinder.output.images.headers import with_unit
from chunkfinder.output.images.resume import fill
from chunkfinder.output.tables.fits_table import end_extension, start_extension, table_header

_TILE_ROWS, _TILE_COLUMNS = 512, 1024
_SMALLEST_TILE = 1 << 14  # voxels; a smaller plane shares its tile with the next
_GZIP = 31  # zlib's name for the gzip wrapper


def write_tiled_mask(findings: Findings, path: Path, engine: Engine) -> None:
    """Write each voxel's source ID, or 0, as a tile-compressed image with the input's axes."""
    image = with_unit(findings.cube.image_header(axes="input"), "")
    lengths = tuple(image[f"NAXIS{axis}"] for axis in range(1, image["NAXIS"] + 1))
    axes = AxisOrder.find(cards_of(image), lengths)
    stage = _stage(findings.cube.shape, engine.budget)

    def has_part(tiles: Grid, found: NDArray[np.int64]) -> bool:
        part = _part(path, tiles)
        return has_size(part, int(found[:-1].sum())) and checksum_of_files([part]) == found[-1]

    task = partial(_compress, findings.measured.index, axes, path)
    found = fill(engine, stage, task, [path], valid=has_part)
    engine.on_disk(_assemble, path, image, axes, stage, [sizes[:-1] for sizes in found])


def _assemble(
    path: Path, image: fits.Header, axes: AxisOrder, stage: Stage, found: list[NDArray[np.int64]]
) -> None:
    """Write the table, given the compressed size of each tile, and join the parts of its heap."""
    grid, batches = stage.grid, stage.batches

    # For each tile, its length and its place in the heap.
    descriptors, empties = _empty_tiles(grid)
    end = len(empties)
    for tiles, sizes in zip(batches, found, strict=True):
        corner = np.floor_divide(tiles.box.start, grid.block)
        used = np.flatnonzero(sizes)
        places = tuple(np.add(np.unravel_index(used, tiles.counts), corner[:, None]))
        descriptors[places] = np.column_stack([sizes, end + np.cumsum(sizes) - sizes])[used]
        end += int(sizes.sum())
    rows = np.stack([axes.from_zyx(descriptors[..., n]).ravel() for n in range(2)], axis=1)
    wide = end >= 1 << 31
    with path.open("wb") as file:
        start_extension(file, _header(image, axes, grid, rows, end, wide))
        file.write(rows.astype(">i8" if wide else ">i4").tobytes() + empties)
        for tiles in batches:
            with _part(path, tiles).open("rb") as part:
                shutil.copyfileobj(part, file)
        end_extension(file)


def _stage(shape: Shape, budget: Budget) -> Stage:
    """The tiles belong to the file's format, so compute.block does not choose them."""
    rows, columns = min(shape[1], _TILE_ROWS), min(shape[2], _TILE_COLUMNS)
    tile = max(_SMALLEST_TILE // (rows * columns), 1), rows, columns
    return dataclasses.replace(budget, block=tile).stage(
        "compress mask",
        shape,
        lambda block: 16 * math.prod(block) + READ_BYTES,
        held=80 * len(Grid(Box.of(shape), tile)),
        passes=0,
        files=1,
    )


def _part(path: Path, tiles: Grid) -> Path:
    return path.with_name(f".{tiles.box.label}.part")


def _compress(index: RunIndex, axes: AxisOrder, path: Path, tiles: Grid) -> NDArray[np.int64]:
    """Write a part of the heap. Return the size of each tile, and then the part's checksum."""
    sizes = np.zeros(len(tiles) + 1, np.int64)
    with replacing(_part(path, tiles)) as temporary, temporary.open("wb") as file:
        for n, box in enumerate(tiles):
            mask = index.paint(box)
            if mask.any():
                stored = np.ascontiguousarray(axes.from_zyx(mask), ">i4")
                sizes[n] = file.write(zlib.compress(stored.data, 1, _GZIP))
    sizes[-1] = checksum_of_files([_part(path, tiles)])
    return sizes


def _empty_tiles(grid: Grid) -> tuple[NDArray[np.int64], bytes]:
    """Descriptors that make every tile empty, and the start of the heap that they point into."""
    z, y, x = (
        np.minimum(step, length - np.arange(0, length, step))
        for length, step in zip(grid.box.shape, grid.block, strict=True)
    )
    voxels = z[:, None, None] * y[:, None] * x
    descriptors, heap = np.empty((*voxels.shape, 2), np.int64), b""
    for count in np.unique(voxels).tolist():
        zeros = zlib.compress(bytes(4 * count), 6, _GZIP)
        descriptors[voxels == count] = len(zeros), len(heap)
        heap += zeros
    return descriptors, heap


def _header(
    image: fits.Header, axes: AxisOrder, grid: Grid, rows: NDArray[np.int64], heap: int, wide: bool
) -> fits.Header:
    header = table_header(16 if wide else 8, len(rows), 1, heap)
    header.update(TTYPE1="COMPRESSED_DATA", TFORM1=f"1{'Q' if wide else 'P'}B({rows[:, 0].max()})")
    header.update(ZIMAGE=True, ZCMPTYPE="GZIP_1", ZBITPIX=32, ZNAXIS=len(axes.lengths))
    spans = axes.slices(Box.of(grid.block))[::-1]
    for n, (length, span) in enumerate(zip(axes.lengths, spans, strict=True), 1):
        header.update({f"ZNAXIS{n}": length, f"ZTILE{n}": span.stop - span.start})
    header.update(EXTNAME="MASK", WCSAXES=len(axes.lengths))
    structure = ("SIMPLE", "BITPIX", "NAXIS", "WCSAXES")
    header.extend(card for card in image.cards if not card.keyword.startswith(structure))
    return header
