"""The mask cube. Only the parts of the file that hold a source are written, so it is sparse."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import DTypeLike, NDArray

from chunkfinder.detect.run_index import READ_BYTES, RunIndex
from chunkfinder.detect.scans import LENGTH, Runs, X, Y, Z
from chunkfinder.engine.blocks import Box
from chunkfinder.engine.checkpoint.flush import flush_open
from chunkfinder.engine.engine import Engine
from chunkfinder.engine.jit import kernel
from chunkfinder.engine.plan.disk import is_local
from chunkfinder.output.findings import Findings
from chunkfinder.output.images.headers import Axes, with_unit
from chunkfinder.output.images.resume import fill, resume_image
from chunkfinder.store.checksum import checksum_of
from chunkfinder.store.fits_writer import ImageFile
from chunkfinder.store.pages import Written, still_written
from chunkfinder.store.rows import PIECE_BYTES, write_scattered

# A task owns a range of the file, and paints so much of it at a time.
_WINDOW_BYTES = 8 * PIECE_BYTES
# A node's own disk loses nothing by small writes, and the file stays much sparser.
_LOCAL_PIECE_BYTES = 1 << 12


def write_mask(
    findings: Findings, path: Path, engine: Engine, axes: Axes = "input", ids: bool = True
) -> None:
    """Write each voxel's source ID, or without `ids` 1 for any source. Elsewhere it is 0."""
    header = with_unit(findings.cube.image_header(axes=axes), "")
    dtype: DTypeLike = np.int32 if ids else np.int16
    image = resume_image(path, header, dtype, engine)
    index = findings.measured.index
    # The disk taken depends on the sources, so the plan counts none for a sparse file.
    stage = replace(engine.budget, block=None).stage(
        "write mask",
        index.shape,
        lambda _: _WINDOW_BYTES + READ_BYTES,
        task_voxels=1 << 26,
        passes=0,
        files=1,
    )
    piece = _LOCAL_PIECE_BYTES if is_local(path) else PIECE_BYTES
    step = -(-image.data_end // (stage.most_tasks * PIECE_BYTES)) * PIECE_BYTES
    ranges = [(start, start + step) for start in range(0, image.data_end, step)]
    task, valid = partial(_write, index, image, ids, piece), partial(still_written, [image])
    fill(engine, stage, task, [path], ranges if index.run_count else [], valid)


def _write(
    index: RunIndex, image: ImageFile, ids: bool, piece: int, span: tuple[int, int]
) -> Written:
    """Write the pieces of a range of the file that hold a source."""
    size, (_, rows, width) = image.dtype.itemsize, image.stored_shape
    strides = np.array([rows * width, width, 1])[np.argsort(image.order)]
    data, written = np.zeros(min(_WINDOW_BYTES, span[1] - span[0]), np.uint8), []
    with image.path.open("r+b", buffering=0) as file:
        for start in range(span[0], min(span[1], image.data_end), data.size):
            stop = min(start + data.size, span[1], image.data_end)
            voxels = data[: stop - start].view(f"i{size}")
            first = (start - len(image.head)) // size
            touched = np.zeros(-(-data.size // piece) + 1, np.int8)
            for box in _boxes(image, max(first, 0), first + voxels.size):
                for runs, labels in index.pieces(box):
                    values = (labels + 1 if ids else np.ones_like(labels)).astype(image.dtype)
                    as_stored = values.view(voxels.dtype)
                    _paint(runs, as_stored, strides, first, voxels, piece // size, touched)
            edges = piece * np.flatnonzero(np.diff(touched, prepend=0))
            if edges.size:
                edges = np.clip(edges, len(image.head) - start, stop - start)
                spans = edges.reshape(-1, 2)
                write_scattered(file.fileno(), start, spans, data)
                part = data[edges[0] : edges[-1]]
                written.append((0, start + edges[0], part.size, checksum_of(part)))
                _clear(data, spans)
        flush_open(file.fileno())
    return np.array(written, np.int64).reshape(-1, 4)


def _boxes(image: ImageFile, start: int, stop: int) -> Iterator[Box]:
    """Boxes that hold these voxels, counted in the file's order, and not many more."""
    _, rows, width = image.stored_shape
    (s0, m0), (s1, m1) = divmod(start // width, rows), divmod((stop - 1) // width, rows)
    if rows * width <= stop - start:  # one read of a little more is quicker than three
        yield image.box_of((s0, 0, 0), (s1 + 1, rows, width))
        return
    yield image.box_of((s0, m0, 0), (s0 + 1, rows if s1 > s0 else m1 + 1, width))
    if s1 > s0:
        yield image.box_of((s0 + 1, 0, 0), (s1, rows, width))
        yield image.box_of((s1, 0, 0), (s1 + 1, m1 + 1, width))


@kernel
def _clear(data: NDArray[np.uint8], spans: NDArray[np.int64]) -> None:
    for n in range(len(spans)):
        for place in range(np.uint64(spans[n, 0]), np.uint64(spans[n, 1])):
            data[place] = 0


@kernel
def _paint(
    runs: Runs,
    values: NDArray[np.integer],
    strides: NDArray[np.int64],
    first: int,
    voxels: NDArray[np.integer],
    piece: int,
    touched: NDArray[np.int8],
) -> None:
    """Paint runs on the file's voxels from number `first` on, and mark the pieces touched."""
    for n in range(len(runs)):
        place = runs[n, Z] * strides[0] + runs[n, Y] * strides[1] + runs[n, X] * strides[2] - first
        marked = 0  # the end of the piece last marked
        for _ in range(runs[n, LENGTH]):
            if 0 <= place < voxels.size:
                voxels[place] = values[n]
                if place >= marked:
                    touched[place // piece] = 1
                    marked = (place // piece + 1) * piece
            place += strides[2]
