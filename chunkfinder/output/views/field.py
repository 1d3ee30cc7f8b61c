"""Maps of the whole field: moment 0 of the sources, detected channels, and one channel."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from chunkfinder.detect.run_index import BYTES_PER_RUN, READ_BYTES, RunIndex
from chunkfinder.detect.scans import LENGTH, Indices, X, Y, Z, ranges
from chunkfinder.engine.blocks import Box, Grid, Shape, triple
from chunkfinder.engine.engine import Engine
from chunkfinder.engine.plan.budget import Budget, Stage
from chunkfinder.output.apertures import data_sign
from chunkfinder.output.findings import Found
from chunkfinder.output.footprints import PIECE
from chunkfinder.output.views.axes import spectral_axis
from chunkfinder.output.views.binning import Frame, Plane, spread_voxels
from chunkfinder.volumes.volume import Volume, voxel_bytes

MOST_CELLS = 768  # along each side
_PIECE_BYTES = 96 * PIECE  # to put a piece of runs or voxels into cells


class _MapPart(NamedTuple):
    box: Box
    cells: Plane


class Field(NamedTuple):
    """Each cell is the mean of its pixels. The first two maps are NaN where no source lies."""

    frame: Frame
    moment: NDArray[np.float32]
    channels: NDArray[np.float32]  # detected channels in each pixel
    backdrop: NDArray[np.float32] | None  # one channel of the cube; NaN where that is blank
    estimated: int  # sources whose flux was spread evenly over their voxels, not read


def field_frame(volume: Volume) -> Frame:
    return Frame.around(Box.of(volume.shape), MOST_CELLS)


def map_field(
    findings: Found, moment: Plane, read: Indices | None, whole_plane: bool, engine: Engine
) -> Field:
    """Map the field, as y, x, with a plane of the cube if asked.

    `moment` has the sums of the voxels of the sources in `read`, or of all if that is None.
    """
    sources, columns = findings.measured.sources, findings.measured.columns
    frame = field_frame(findings.prepared.measured)
    widths = spectral_axis(findings.cube).moment_widths
    channels = spread_voxels(sources, frame, np.ones(sources.size), np.ones(len(widths)))
    moment, estimated = data_sign(findings) * moment + 0, 0  # adding 0 leaves no -0
    if read is not None and (estimated := sources.size - len(read)):
        means = columns["flux_total"] / columns["n_voxels"]
        means[read] = 0
        moment += spread_voxels(sources, frame, means, widths)
    pixels = np.where(channels > 0, frame.pixel_counts(), np.nan)
    return Field(
        frame,
        (moment / pixels).astype(np.float32),
        (channels / pixels).astype(np.float32),
        _backdrop(findings, frame, engine) if whole_plane else None,
        estimated,
    )


def sum_sources(findings: Found, engine: Engine) -> Plane:
    """Read every source, and return the sum of voxels times channel widths in the field's cells."""
    volume, measured = findings.prepared.measured, findings.measured
    frame, widths = field_frame(volume), spectral_axis(findings.cube).moment_widths
    moment = np.zeros(frame.shape)

    def add(_: int, part: _MapPart | None) -> None:
        if part is not None:
            moment[frame.cells_of(part.box)] += part.cells

    stage = _moment_stage(volume, engine.budget)
    task = partial(_moment_of_blocks, volume, measured.index, widths, frame)
    layers = stage.tasks.counts[0] + 2  # of maps in the checkpoints, and in the result
    stage = replace(stage, scratch_bytes=2 * layers * map_bytes(volume))
    batches = stage.batches if measured.sources.size else []
    engine.run(stage, task, add, items=batches, kind=_MapPart | None)
    return moment


def map_bytes(volume: Volume) -> int:
    """Return the size of one map of the field."""
    ny, nx = field_frame(volume).shape
    return np.float64().itemsize * ny * (nx + 2)  # `spread_voxels` adds two cells to a row


def _moment_stage(volume: Volume, budget: Budget) -> Stage:
    def need(block: Shape) -> int:
        most_runs = block[0] * block[1] * -(-block[2] // 2)
        runs = BYTES_PER_RUN * most_runs + READ_BYTES
        return volume.need(block) + runs + _PIECE_BYTES + map_bytes(volume)

    return budget.stage(
        "field map",
        volume.shape,
        need,
        whole=volume.whole,
        align=volume.align,
        voxels=1 << 20,
        held=8 * map_bytes(volume) + _PIECE_BYTES,
    )


def _moment_of_blocks(
    volume: Volume, index: RunIndex, widths: Plane, frame: Frame, blocks: Grid
) -> _MapPart | None:
    own, size = Frame(blocks.box, frame.binning), frame.binning
    total = None
    for block in blocks:
        runs = index.read(block)[0]
        if not len(runs):
            continue
        stop = runs[:, Z].max() + 1, runs[:, Y].max() + 1, (runs[:, X] + runs[:, LENGTH]).max()
        box = Box(triple(runs[:, :3].min(axis=0)), triple(stop))
        values = volume.read(box)
        total = np.zeros(own.shape) if total is None else total
        step = max(PIECE // int(runs[:, LENGTH].max()), 1)
        for first in range(0, len(runs), step):
            part = runs[first : first + step]
            z, y = (np.repeat(part[:, axis], part[:, LENGTH]) for axis in (Z, Y))
            x = ranges(part[:, X], part[:, LENGTH])
            voxels = values[z - box.start[0], y - box.start[1], x - box.start[2]]
            cells = (y // size - own.corner[0]) * own.shape[1] + x // size - own.corner[1]
            np.add.at(total.reshape(-1), cells, np.nan_to_num(voxels) * widths[z])
        del values
    return None if total is None else _MapPart(blocks.box, total)


def _backdrop_stage(volume: Volume, budget: Budget) -> Stage:
    return budget.stage(
        "field edges",
        (1, *volume.shape[1:]),
        lambda block: volume.need(block) + 4 * voxel_bytes(block) + 4 * map_bytes(volume),
        whole=volume.whole,
        align=(1, *volume.align[1:]),
        voxels=1 << 20,
        held=8 * map_bytes(volume) + _PIECE_BYTES,
    )


def _backdrop(findings: Found, frame: Frame, engine: Engine) -> NDArray[np.float32] | None:
    """The middle one of the channels that are not flagged."""
    volume, usable = findings.prepared.measured, np.flatnonzero(~findings.cube.flagged)
    if not len(usable):
        return None
    sums = np.zeros((2, *frame.shape))

    def add(_: int, result: tuple[Box, Plane]) -> None:
        sums[:, *frame.cells_of(result[0])] += result[1]

    task = partial(_channel_of_blocks, volume, int(usable[len(usable) // 2]), frame.binning)
    engine.run(_backdrop_stage(volume, engine.budget), task, add, checkpoint=False)
    if not sums[1].any():
        return None
    means = data_sign(findings) * sums[0] / np.where(sums[1] > 0, sums[1], np.nan)
    return np.asarray(means, np.float32)


def _channel_of_blocks(volume: Volume, z: int, binning: int, blocks: Grid) -> tuple[Box, Plane]:
    own = Frame(blocks.box, binning)
    sums = np.zeros((2, *own.shape))
    for box in blocks:
        plane = volume.read(box.shifted((z, 0, 0)))[0]
        parts = np.nan_to_num(plane), plane == plane
        sums[:, *own.cells_of(box)] += [own.add_up(part, box) for part in parts]
    return blocks.box, sums
