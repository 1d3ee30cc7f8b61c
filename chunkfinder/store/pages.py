"""Writing one FITS image from many nodes: in long pieces, and each page of it from one task.

A network file system sends whole pages back to its server, so two nodes that write different bytes
of a page can undo each other. Here a block holds whole rows of the file. Its task writes from the
first page that starts in it, and computes enough of the next rows to finish its last page.
"""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from chunkfinder.engine.blocks import Box, Grid, Shape, triple
from chunkfinder.engine.checkpoint.flush import begin_flush, flush
from chunkfinder.engine.plan.budget import Budget, Stage
from chunkfinder.store.checksum import checksum_of
from chunkfinder.store.fits_writer import ImageFile
from chunkfinder.store.rows import PIECE_BYTES, Bytes, write_fully_or_raise
from chunkfinder.volumes.volume import Volume, Voxels

PAGE_BYTES = 1 << 16  # the largest page of any common processor

Written = NDArray[np.int64]
"""A row for each stretch that a task wrote: which image, the offset, the length and the CRC-32C."""


def paged_stage(
    name: str,
    images: Sequence[ImageFile],
    volume: Volume,
    budget: Budget,
    need: Callable[[Shape], int] | None = None,
    **options: Any,
) -> Stage:
    """Return the blocks in which `write_pages` copies a Volume to images of one layout.

    `need` stands in for the Volume's own, and `options` are those of `Budget.stage`.
    """
    image = images[0]
    slow, middle, fast = image.order
    rows = -(-PIECE_BYTES // (image.dtype.itemsize * volume.shape[fast]))
    whole, align = list(volume.whole), list(volume.align)
    whole[fast], whole[middle] = True, whole[middle] or rows >= volume.shape[middle]
    align[middle] *= -(-rows // align[middle])

    def reading_and_writing(block: Shape) -> int:
        reach = list(block)
        if block[middle] < volume.shape[middle]:
            reach[middle] = min(block[middle] + _rows_in_a_page(image), volume.shape[middle])
        ends = 2 * PAGE_BYTES * block[slow] if reach != list(block) else 2 * PAGE_BYTES
        as_stored = len(images) * (image.dtype.itemsize * math.prod(reach) + ends)
        return (need or volume.need)(triple(reach)) + 2 * as_stored

    z, y, x = whole
    return budget.stage(
        name,
        volume.shape,
        reading_and_writing,
        whole=(z, y, x),
        align=triple(align),
        reads=volume.voxels_read,
        **options,
    )


def write_pages(
    images: Sequence[ImageFile], read: Callable[[Box], Sequence[NDArray[Any]]], blocks: Grid
) -> Written:
    """Write the pages that start in these blocks. `read` gives a box of each image."""
    written = []
    for block in blocks:
        first, length, step, stretches = _stretches(images, read, block)
        for number, image in enumerate(images):
            with image.path.open("r+b", buffering=0) as file:
                for n, data in enumerate(stretches[number]):
                    origin = len(image.head) + first + n * step
                    start = _page_from(origin) if first + n * step else origin
                    stop = min(_page_from(origin + length), image.data_end)
                    if start < stop:
                        own = data[start - origin : stop - origin]
                        write_fully_or_raise(file.fileno(), own, start)
                        written.append((number, start, own.size, checksum_of(own)))
                begin_flush(file.fileno())
        del stretches
    for image in images:
        flush(image.path)
    return np.array(written, np.int64).reshape(-1, 4)


def one_volume(volume: Volume, box: Box) -> list[Voxels]:
    """The `read` of `write_pages`, for one image of a Volume."""
    return [volume.read(box)]


def still_written(images: Sequence[ImageFile], _: object, written: Written) -> bool:
    """Read back what a task of an earlier run wrote. What has changed is wiped, to be redone."""
    intact = True
    for number, offset, length, checksum in written.tolist():
        with images[number].path.open("r+b", buffering=0) as file:
            data = np.empty(length, np.uint8)
            if (
                os.preadv(file.fileno(), [data.data], offset) < length
                or checksum_of(data) != checksum
            ):
                data[:], intact = 0, False
                write_fully_or_raise(file.fileno(), data, offset)
                flush(images[number].path)
    return intact


def _page_from(offset: int) -> int:
    return -(-offset // PAGE_BYTES) * PAGE_BYTES


def _rows_in_a_page(image: ImageFile) -> int:
    return -(-PAGE_BYTES // (image.dtype.itemsize * image.stored_shape[2]))


def _stretches(
    images: Sequence[ImageFile], read: Callable[[Box], Sequence[NDArray[Any]]], block: Box
) -> tuple[int, int, int, list[Bytes]]:
    """Compute a block, and the page that follows each contiguous stretch of it.

    Returns the first stretch's offset in the data, the length of each and the step between them,
    in bytes, and for each image an array with a row for each stretch.
    """
    image = images[0]
    planes, rows, width = image.stored_shape
    (s0, m0, _), (s1, m1, _) = ([corner[axis] for axis in image.order] for corner in block)
    extra, row_bytes = _rows_in_a_page(image), width * image.dtype.itemsize
    one_stretch = m1 - m0 == rows
    shape = (s1 - s0, m1 - m0 + extra, width)
    if one_stretch:
        shape = (1, (s1 - s0) * rows + extra, width)
    stored = [np.empty(shape, image.dtype) for _ in images]

    def copy(start: Shape, stop: Shape, first_row: int) -> None:
        box = image.box_of(start, (min(stop[0], planes), min(stop[1], rows), width))
        for target, voxels in zip(stored, read(box) if box.size else (), strict=False):
            voxels = image.axes.from_zyx(voxels)
            if one_stretch:
                voxels = voxels.reshape(1, -1, width)[:, : shape[1] - first_row]
            target[: len(voxels), first_row : first_row + voxels.shape[1]] = voxels

    copy((s0, m0, 0), (s1, m1 + extra, width), 0)
    if one_stretch:
        copy((s1, 0, 0), (s1 + -(-extra // rows), extra, width), (s1 - s0) * rows)
    elif m1 + extra > rows:  # the page runs on into the next plane
        copy((s0 + 1, 0, 0), (s1 + 1, m1 + extra - rows, width), rows - m0)
    first, length = (s0 * rows + m0) * row_bytes, (shape[1] - extra) * row_bytes
    return first, length, rows * row_bytes, [a.reshape(len(a), -1).view(np.uint8) for a in stored]
