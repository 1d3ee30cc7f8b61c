"""The noise of a whole cube as SoFiA measures it: from about a million evenly spaced voxels.

The sample is every s-th voxel of the cube in C order, counted from its end. Each block hands over
its share with their places in the sample, so the blocks do not show.
"""

import math
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from chunkfinder.config.settings import NoiseSettings
from chunkfinder.engine.blocks import Box, Grid, Shape
from chunkfinder.engine.engine import Engine
from chunkfinder.engine.jit import kernel
from chunkfinder.engine.plan.budget import BLOCK_VOXELS, CACHED_VOXELS, Stage
from chunkfinder.engine.plan.footprint import Footprint
from chunkfinder.statistics.noise import joint_extremes, list_noise, list_workspace
from chunkfinder.volumes.volume import Volume, Voxels, voxel_bytes

_TARGET = 999_983
# To read one voxel takes as long as to read so many more in a block.
_READ_COST = 1 << 18


class Visitor(Protocol):
    """Other work on the blocks that are read for the sample, which leaves files in a folder."""

    @property
    def folder(self) -> Path: ...

    def __call__(self, box: Box, voxels: Voxels) -> None: ...


class _Share(NamedTuple):
    """One task's part of the sample."""

    places: NDArray[np.int32]
    values: Voxels
    extremes: Voxels


def sampled_noise(
    volume: Volume,
    settings: NoiseSettings,
    engine: Engine,
    *,
    stage: Stage | None = None,
    visit: Visitor | None = None,
) -> float:
    """Return the noise of `volume` about zero, in its own unit; NaN if it has no voxels to go by.

    A caller with other work on the same voxels gives its own `stage` and a `visit`, whose `key`
    is empty. No block is read if the noise is known from earlier, whichever stage measured it.
    """
    return engine.remember("noise", partial(_measure, volume, settings, stage, visit, engine))


def _measure(
    volume: Volume,
    settings: NoiseSettings,
    stage: Stage | None,
    visit: Visitor | None,
    engine: Engine,
) -> float:
    shape, ends = volume.shape, settings.statistic == "gauss"
    size, stride = math.prod(shape), sample_stride(shape)
    each = volume.voxels_read(Footprint([(0, 1)], [(0, 1)], [(0, 1)]))
    singly = not (visit or ends or any(volume.whole)) and each > 0 and stride > each + _READ_COST
    stage = stage or engine.budget.stage(
        "sample the noise",
        shape,
        lambda block: volume.need(block) + sample_need(block, shape),
        whole=volume.whole,
        align=volume.align,
        voxels=BLOCK_VOXELS if singly else CACHED_VOXELS,
        held=sample_held(shape),
        reads=volume.voxels_read,
    )
    if singly:
        stage = replace(stage, voxels_a_pass=size // stride * each)
    sample, extremes = np.empty(size // stride, np.float32), []

    def take(_: int, share: _Share) -> None:
        sample[share.places] = share.values
        extremes.append(share.extremes)

    places_and_values = 2 * sample.nbytes + 8 * len(stage.grid)
    stage = replace(stage, scratch_bytes=stage.scratch_bytes + places_and_values)
    task = partial(_sample_blocks, volume, ends, singly, visit)
    engine.run(stage, task, take, kind=_Share, folder=visit.folder if visit else None)
    if not extremes:
        return math.nan
    return list_noise(
        lambda: [sample],
        sample.size,
        settings.statistic,
        settings.flux_range,
        holds_first=size % stride == 0,
        extremes=joint_extremes(extremes),
    )


def sample_stride(shape: Shape) -> int:
    """The spacing of the sample. A multiple of the row length would sample a single column."""
    stride = max(math.prod(shape) // _TARGET, 1)
    return stride - 1 if stride > 1 and stride % shape[2] == 0 else stride


def sample_need(block: Shape, shape: Shape) -> int:
    """Bytes with which a task samples blocks of this shape. It has an eighth of a cube at most."""
    stride, rows = sample_stride(shape), block[0] * block[1]
    places_indices_and_values = (2 * 4 + 8 + 4) * rows * (1 + block[2] // stride)
    share_and_copy = 2 * (math.prod(shape) // stride)  # twice 8 bytes, for an eighth of the sample
    return places_indices_and_values + share_and_copy


def sample_held(shape: Shape) -> int:
    """Bytes with which the driver holds the sample and measures it."""
    count = math.prod(shape) // sample_stride(shape)
    return voxel_bytes((1, 1, count)) + list_workspace(count, count)


def _sample_blocks(
    volume: Volume, ends: bool, singly: bool, visit: Visitor | None, blocks: Grid
) -> _Share:
    shares = [_sample_block(volume, ends, singly, visit, box) for box in blocks]
    return _Share(*(np.concatenate(field) for field in zip(*shares, strict=True)))


def _sample_block(
    volume: Volume, ends: bool, singly: bool, visit: Visitor | None, box: Box
) -> _Share:
    places, indices = _sampled_in(*box, volume.shape, sample_stride(volume.shape))
    extremes = np.nan, np.nan
    if singly:
        corners = np.transpose(np.unravel_index(indices, box.shape)) + box.start
        boxes = (Box.of((1, 1, 1)).shifted(corner) for corner in corners.tolist())
        chosen = np.array([volume.read(voxel).item() for voxel in boxes], np.float32)
    else:
        values = volume.read(box)
        if visit is not None:
            visit(box, values)
        chosen = values.reshape(-1).take(indices)
        extremes = joint_extremes([values]) if ends else extremes
    return _Share(places, chosen, np.array(extremes, np.float32))


@kernel
def _sampled_in(
    start: Shape, stop: Shape, shape: Shape, stride: int
) -> tuple[NDArray[np.int32], NDArray[np.int64]]:
    """The places in the sample of a box's voxels, and their indices in the flattened box."""
    (z0, y0, x0), (z1, y1, x1), (nz, ny, nx) = start, stop, shape
    width, count, most = x1 - x0, 0, (z1 - z0) * (y1 - y0) * (1 + (x1 - x0) // stride)
    places, indices = np.empty(most, np.int32), np.empty(most, np.int64)
    for row in range((z1 - z0) * (y1 - y0)):
        z, y = divmod(row, y1 - y0)
        first = ((z0 + z) * ny + y0 + y) * nx + x0 - nz * ny * nx % stride  # from the sample's
        for place in range(-(-first // stride), -(-(first + width) // stride)):
            places[count], indices[count] = place, row * width + place * stride - first
            count += 1
    return places[:count].copy(), indices[:count]
