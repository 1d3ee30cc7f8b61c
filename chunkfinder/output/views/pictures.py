"""The stage that reads portraits and stamps together, in one sweep of the parts that they show."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from chunkfinder.detect.run_index import READ_BYTES, RunIndex
from chunkfinder.detect.scans import Indices
from chunkfinder.engine.blocks import Box, Shape, either
from chunkfinder.engine.engine import Engine
from chunkfinder.engine.plan.budget import Stage
from chunkfinder.measure.cutouts import Reals, batches, cell_numbers
from chunkfinder.output.findings import Found
from chunkfinder.output.footprints import WORKSPACE
from chunkfinder.output.views.binning import Plane
from chunkfinder.output.views.field import map_bytes
from chunkfinder.output.views.portrait_sums import PortraitSums, Portraiture, Share, Subjects
from chunkfinder.output.views.portraits import (
    Portrait,
    PortraitGallery,
    portrait_bytes,
    portrait_share,
    spectrum_volumes,
)
from chunkfinder.output.views.stamp_sums import Packed, Sheet, StampSums, Windows, corners_of
from chunkfinder.output.views.stamps import StampAlbum, Stamps, stamp_costs
from chunkfinder.volumes.sweep import cell_shape, long_rows, sweep
from chunkfinder.volumes.volume import Volume

_TASK_VOXELS, _MOST_TASKS = 1 << 26, 4096
_FEWEST_CELLS, _VOXELS_PER_CELL = 1 << 17, 2  # of the stamps that a task holds, and of its block
_CELL_BYTES = 32  # a sum, a weight, a mark and a code, and a share of the pieces of a sweep


class Pictures(NamedTuple):
    portraits: list[Portrait]
    stamps: Stamps
    moment: Plane  # of the whole field, from the voxels of the portraits that were read


def picture_stage(
    findings: Found, portraits: int, windows: Windows, most: int, engine: Engine
) -> Stage:
    """Return the stage that reads so many portraits, and these stamps of the `most` wanted."""
    measured = findings.prepared.measured
    shape, volumes = measured.shape, [measured, *spectrum_volumes(findings).values()]
    stamp_bytes, stamp_share = stamp_costs(shape, windows, most, engine)
    gallery, field = portraits * portrait_bytes(shape), map_bytes(measured)

    def need(block: Shape) -> int:
        reading = max(volume.need(cell_shape(volume, block)) for volume in volumes) + READ_BYTES
        return reading + _CELL_BYTES * _task_cells(block) + gallery + field

    stage = engine.budget.stage(
        "source pictures",
        shape,
        need,
        whole=either(*(volume.whole for volume in volumes)),
        # Deep and wide blocks, so that few stamps reach into another task's part of the cube.
        align=(shape[0], 16, long_rows(measured)),
        voxels=1 << 22,
        held=gallery + stamp_bytes + field + WORKSPACE,
        scratch_bytes=gallery + stamp_bytes,
        passes=min(portrait_share(shape, portraits) + stamp_share, 1.0),
    )
    tasks = max(math.prod(shape) // _TASK_VOXELS, engine.budget.workers)
    return replace(stage, most_tasks=min(tasks, _MOST_TASKS))


def draw_pictures(
    findings: Found,
    rows: Indices,
    readable: NDArray[np.bool_],
    windows: Windows,
    stage: Stage,
    engine: Engine,
) -> Pictures:
    """Return the portraits of these rows, and a stamp for each window.

    A portrait that is not `readable` is read at its peak alone.
    """
    gallery, album = (
        PortraitGallery(findings, rows, readable, engine),
        StampAlbum(findings, windows),
    )
    items, stamps = [], []
    for part, own in _share_out(album, stage):
        if len((subjects := gallery.subjects_in(part)).slots) or len(own):
            items.append((subjects, album.sheet(own)))
            stamps.append(own)

    def take(number: int, result: tuple[Share, Packed]) -> None:
        gallery.add(items[number][0], result[0])
        album.add(stamps[number], result[1])

    given = findings.prepared.measured, findings.measured.index, stage.grid.block
    task = partial(_read, *given, gallery.portraiture, album.channels)
    engine.run(stage, task, take, items=items, checkpoint=False)
    return Pictures(gallery.portraits(), album.stamps(), gallery.moment)


def _task_cells(block: Shape) -> int:
    return max(math.prod(block) // _VOXELS_PER_CELL, _FEWEST_CELLS)


def _share_out(album: StampAlbum, stage: Stage) -> Iterator[tuple[Box, Indices]]:
    """Cut the cube into parts, each with the stamps whose middles it holds."""
    middles = np.add(*corners_of(album.windows)) // 2
    homes = cell_numbers(middles, stage.tasks.block, stage.grid.box.shape)
    order = np.lexsort((middles[:, 0], homes))
    ends = np.searchsorted(homes[order], np.arange(len(stage.tasks) + 1))
    for number, ((z0, y0, x0), (z1, y1, x1)) in enumerate(stage.tasks):
        own = order[ends[number] : ends[number + 1]]
        shares = [own[some] for some in batches(album.cells[own], _task_cells(stage.grid.block))]
        cuts = [z0, *(int(middles[share[0], 0]) for share in shares[1:]), z1]
        for n, share in enumerate(shares or [own]):
            yield (
                Box((cuts[n], y0, x0), (cuts[n + 1], y1, x1)),
                share[np.argsort(album.rows[share])],
            )


def _read(
    volume: Volume,
    index: RunIndex,
    block: Shape,
    portraiture: Portraiture,
    channels: Reals,
    item: tuple[Subjects, Sheet],
) -> tuple[Share, Packed]:
    portraits, stamps = PortraitSums(portraiture, item[0]), StampSums(channels, item[1])
    boxes = stamps.corners, item[0].maps, item[0].columns
    firsts = np.cumsum([0, *(start.shape[0] for start, _ in boxes)])
    start, stop = (np.concatenate(corners) for corners in zip(*boxes, strict=True))
    for box, pieces in sweep(volume, start, stop, cell_shape(volume, block)):
        values, (_, a, b, _) = volume.read(box), pieces[:, 0].searchsorted(firsts).tolist()
        if a:
            stamps.add_boxes(values, box, pieces[:a])
        if a < len(pieces):
            portraits.add_boxes(values, box, pieces[a:b], pieces[b:], firsts[1])
        for runs, labels in index.pieces(box) if b else ():
            if a:
                stamps.add_runs(values, box, pieces[:a], runs, labels)
            if a < b:
                portraits.add_runs(values, box, pieces[a:b], firsts[1], runs, labels)
        del values
    return portraits.finish(block), stamps.packed()
