"""Maps of the whole field: moment 0 of the sources, detected channels, and one channel."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from chunkfinder.cube.volume import Volume, voxel_bytes
from chunkfinder.detect.run_index import BYTES_PER_RUN, READ_BYTES, RunIndex
from chunkfinder.detect.scans import LENGTH, Indices, X, Y, Z, ranges
from chunkfinder.engine.blocks import Box, Grid, Shape, triple
from chunkfinder.engine.budget import Budget, Stage
from chunkfinder.engine.engine import Engine
from chunkfinder.engine.records import fingerprint
from chunkfinder.output.apertures import data_sign, overlapping
from chunkfinder.output.findings import Findings
from chunkfinder.output.footprints import PIECE
from chunkfinder.output.views.axes import spectral_axis
from chunkfinder.output.views.binning import Frame, Plane, spread_voxels

MOST_CELLS = 768  # along each side
_PIECE_BYTES = 96 * PIECE  # to put a piece of runs or voxels into cells


class _Patch(NamedTuple):
    box: Box
    cells: Plane


class Field(NamedTuple):
    """Each cell is the mean of its pixels. The first two maps are NaN where no source lies."""

    frame: Frame
    moment: NDArray[np.float32]
    channels: NDArray[np.float32]  # detected channels in each pixel
    backdrop: NDArray[np.float32] | None  # one channel of the cube; NaN where that is blank
    estimated: int  # sources whose flux was spread evenly over their voxels, not read


def plan_field(volume: Volume, budget: Budget, whole_plane: bool, passes: float) -> list[Stage]:
    stages = [_moment_stage(volume, budget, passes)]
    return [*stages, _backdrop_stage(volume, budget)] if whole_plane else stages


def map_field(findings: Findings, read: Indices | None, whole_plane: bool, engine: Engine) -> Field:
    """Read the voxels of the sources in `read` (None for all), and one plane if asked."""
    volume, measured = findings.prepared.measured, findings.measured
    sources, frame = measured.sources, Frame.around(Box.of(volume.shape), MOST_CELLS)
    widths = spectral_axis(findings.cube).widths
    channels = spread_voxels(sources, frame, np.ones(sources.size), np.ones(len(widths)))

    if read is None or len(read) == sources.size:
        index, moment, estimated = measured.index, np.zeros(frame.shape), 0
    else:
        means = measured.columns["flux_total"] / measured.columns["n_voxels"]
        means[read] = 0
        moment, estimated = spread_voxels(sources, frame, means, widths), sources.size - len(read)
        sources = sources.select(read)
        index = RunIndex.save(sources, volume.shape, engine.scratch)

    def add(_: int, patch: _Patch | None) -> None:
        if patch is not None:
            moment[frame.cells_of(patch.box)] += data_sign(findings) * patch.cells

    if index.run_count:
        stage = _moment_stage(volume, engine.budget, 1.0)
        batches = stage.batches
        if read is not None:  # so few that most of a large cube holds none
            start, stop = sources.bounds()
            batches = [b for b in batches if overlapping(start, stop, b.box).any()]
        task = partial(_moment_of_blocks, volume, index, widths, frame)
        key = fingerprint(volume.key, index.key, widths, read is None)
        engine.run(stage, task, add, items=batches, key=key, kind=_Patch | None)
    pixels = np.where(channels > 0, frame.pixel_counts(), np.nan)
    return Field(
        frame,
        (moment / pixels).astype(np.float32),
        (channels / pixels).astype(np.float32),
        _backdrop(findings, frame, engine) if whole_plane else None,
        estimated,
    )


def _map_bytes(volume: Volume) -> int:
    ny, nx = Frame.around(Box.of(volume.shape), MOST_CELLS).shape
    return 8 * ny * (nx + 2)


def _moment_stage(volume: Volume, budget: Budget, passes: float) -> Stage:
    def need(block: Shape) -> int:
        runs = BYTES_PER_RUN * block[0] * block[1] * -(-block[2] // 2) + READ_BYTES
        return volume.need(block) + runs + _PIECE_BYTES + _map_bytes(volume)

    return budget.stage(
        "field map",
        volume.shape,
        need,
        whole=volume.whole,
        align=volume.align,
        voxels=1 << 20,
        held=8 * _map_bytes(volume) + _PIECE_BYTES,
        passes=passes,
    )


def _moment_of_blocks(
    volume: Volume, index: RunIndex, widths: Plane, frame: Frame, blocks: Grid
) -> _Patch | None:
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
    return None if total is None else _Patch(blocks.box, total)


def _backdrop_stage(volume: Volume, budget: Budget) -> Stage:
    return budget.stage(
        "field edges",
        (1, *volume.shape[1:]),
        lambda block: volume.need(block) + 4 * voxel_bytes(block) + 4 * _map_bytes(volume),
        whole=volume.whole,
        align=(1, *volume.align[1:]),
        voxels=1 << 20,
        held=8 * _map_bytes(volume) + _PIECE_BYTES,
        passes=1 / volume.shape[0],
    )


def _backdrop(findings: Findings, frame: Frame, engine: Engine) -> NDArray[np.float32] | None:
    """The middle one of the channels that are not flagged."""
    volume, usable = findings.prepared.measured, np.flatnonzero(~findings.cube.flagged)
    if not len(usable):
        return None
    sums = np.zeros((2, *frame.shape))

    def add(_: int, result: tuple[Box, Plane]) -> None:
        sums[:, *frame.cells_of(result[0])] += result[1]

    task = partial(_channel_of_blocks, volume, int(usable[len(usable) // 2]), frame.binning)
    engine.run(_backdrop_stage(volume, engine.budget), task, add)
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
