"""Whether the noise is even enough for one threshold, judged from patches spread over the sky."""

from __future__ import annotations

import warnings
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from chunkfinder.cube.cube import Cube
from chunkfinder.engine.blocks import Box, Grid, Shape
from chunkfinder.engine.engine import Engine
from chunkfinder.measure.cutouts import Reals
from chunkfinder.measure.doubts.surroundings import beam_area
from chunkfinder.volumes.sweep import patches_need, read_patches
from chunkfinder.volumes.volume import Volume, voxel_bytes

UNEVEN = 1.3  # times the typical noise: a 5 sigma threshold is then below 4 sigma

_PATCHES = 4  # along each sky axis, from edge to edge
_PATCH = 16, 32  # rows and columns
# The scatter of a level from one independent negative value, and how many of those are chance.
_SCATTER, _CHANCE = 1.0, 4.0


class Excess(NamedTuple):
    """The noisiest part of the cube. Positions are in the full cube."""

    ratio: float  # of its noise to the typical noise
    place: tuple[int, ...]  # a channel, or an x and a y


class Unevenness(NamedTuple):
    """Each is None if no part is noisier than `UNEVEN` by more than chance."""

    in_band: Excess | None
    on_sky: Excess | None


def find_unevenness(searched: Volume, cube: Cube, engine: Engine) -> Unevenness:
    """Compare the negative voxels, which hold no sources, between channels and between patches."""
    shape, patches = searched.shape, _patches(searched.shape)
    _, rows, columns = patches[0].shape

    def need(block: Shape) -> int:
        signs_and_copies = 3 * voxel_bytes(block)
        return patches_need(searched, (block[0], rows, columns)) + signs_and_copies

    stage = engine.budget.stage(
        "compare the noise",
        (shape[0], rows, columns),
        need,
        whole=(searched.whole[0], True, True),
        align=(searched.align[0], 1, 1),
        voxels=1 << 16,
        passes=len(patches),
    )
    if not (found := engine.map(stage, partial(_negatives, searched))):
        return Unevenness(None, None)
    sums, counts = np.concatenate(found, axis=1)
    counts[cube.flagged] = 0
    independent = counts / min(beam_area(cube), rows * columns)
    levels = sums / np.where(counts > 0, counts, np.nan)
    in_band, on_sky = (_excess(levels, independent, axis) for axis in (1, 0))
    if in_band:
        in_band = in_band._replace(place=(in_band.place[0] + cube.origin[0],))
    if on_sky:
        _, y, x = patches[on_sky.place[0]].shifted(cube.origin).start
        on_sky = on_sky._replace(place=(x + columns // 2, y + rows // 2))
    return Unevenness(in_band, on_sky)


def _excess(levels: Reals, independent: Reals, axis: int) -> Excess | None:
    """Medians along `axis` keep a bowl or an absorption line from passing for noise."""
    with warnings.catch_warnings(action="ignore"):
        ratios = np.nanmedian(levels, axis=axis)
        ratios /= np.nanmedian(ratios)
        margins = ratios - UNEVEN - _CHANCE * _SCATTER / np.sqrt(independent.sum(axis=axis))
    if not (margins > 0).any():
        return None
    worst = int(np.argmax(np.where(margins > 0, ratios, 0)))
    return Excess(float(ratios[worst]), (worst,))


def _patches(shape: Shape) -> list[Box]:
    """Boxes of one size in the first channel. They depend on the shape of the cube alone."""
    rows, columns = (
        max(min(n, size // _PATCHES), 1) for n, size in zip(_PATCH, shape[1:], strict=True)
    )
    along_y, along_x = (
        np.unique(np.linspace(0, room, _PATCHES).astype(int)).tolist()
        for room in (shape[1] - rows, shape[2] - columns)
    )
    return [Box((0, y, x), (1, y + rows, x + columns)) for y in along_y for x in along_x]


def _negatives(searched: Volume, blocks: Grid) -> NDArray[np.float64]:
    """The size of the sum, and the number, of negative voxels: (2, channels, patches)."""
    patches, first = _patches(searched.shape), blocks.box.start[0]
    found = np.zeros((2, blocks.box.shape[0], len(patches)))
    for block in blocks:
        z0, z1 = block.start[0], block.stop[0]
        boxes = [Box((z0, *start[1:]), (z1, *stop[1:])) for start, stop in patches]
        for number, patch in enumerate(read_patches(searched, boxes)):
            values = patch.reshape(z1 - z0, -1)
            sums = -np.fmin(values, 0).sum(axis=1, dtype=np.float64)
            found[:, z0 - first : z1 - first, number] = sums, (values < 0).sum(axis=1)
    return found
