"""Sources that are likely pieces of one: they almost touch, or faint emission joins them."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from chunkfinder.cube.cube import Cube
from chunkfinder.detect.run_index import RunIndex
from chunkfinder.detect.scans import Indices, ranges
from chunkfinder.engine.engine import Engine
from chunkfinder.engine.jit import inner, kernel
from chunkfinder.engine.plan.budget import Stage
from chunkfinder.measure.cutouts import Boxes, Labels, Reals
from chunkfinder.measure.doubts.surroundings import beam_area, free_flux, sky_margin, summed_noise
from chunkfinder.measure.physical.doppler import rest_velocity_steps
from chunkfinder.measure.reducer import Holding, run_measurement
from chunkfinder.volumes.volume import Volume

TOUCHING_CHANNELS = 4  # or fewer between two boxes, and a beam or less on the sky
BRIDGED_BEAMS, BRIDGED_SPEED = 3, 500.0  # the widest gap that emission is looked for in; km/s
BRIDGE_SNR = 3.0

_BRIDGED_CHANNELS = 16, 256  # the limits of that gap
_CELL = 32  # pixels, at least; a box is compared only with those in the same cells of the sky
_MOST_TRIED = 128  # boxes that follow one in its cell, so that a crowded cube takes linear time


def group_pieces(
    boxes: Boxes,
    noise: Reals,
    searched: Volume,
    cube: Cube,
    index: RunIndex,
    stage: Stage,
    engine: Engine,
) -> Indices:
    """Return a number for each source, which the pieces of one object share.

    `noise` is that of the voxels of `searched` around each source.
    """
    margin, groups = sky_margin(cube), np.arange(boxes.size)
    speed = np.nan_to_num(np.median(rest_velocity_steps(cube)), nan=BRIDGED_SPEED) or BRIDGED_SPEED
    channels = int(np.clip(BRIDGED_SPEED / speed, *_BRIDGED_CHANNELS))
    _neighbours(boxes, np.array([TOUCHING_CHANNELS, margin, margin]), groups, join=True)
    reach = np.array([channels, BRIDGED_BEAMS * margin, BRIDGED_BEAMS * margin])
    nearest = _neighbours(boxes, reach, groups, join=False)

    own = np.flatnonzero(nearest >= 0)
    own = own[(nearest[nearest[own]] != own) | (own < nearest[own])]  # a mutual pair counts once
    other = nearest[own]
    gaps = _between(boxes.select(own), boxes.select(other), margin, cube)
    # Only the gaps between close pairs are read, which is no pass over the cube.
    stage = replace(stage, name="look between sources", passes=0)
    free, holding = partial(free_flux, searched), Holding((searched,))
    no_halo, no_spectra = (0, 0, 0), np.zeros(gaps.size, np.int64)
    if found := run_measurement(free, gaps, index, no_halo, stage, engine, no_spectra, holding):
        level = np.maximum(noise[own], noise[other])
        joined = found["flux"] > BRIDGE_SNR * summed_noise(level, found["count"], beam_area(cube))
        _join_pairs(own[joined], other[joined], groups)
    while not np.array_equal(roots := groups[groups], groups):
        groups = roots
    return groups


def brightest_pieces(groups: Indices, flux: Reals) -> Labels:
    """Return the ID of the brightest source in each one's group, or 0 if it is alone there."""
    order = np.argsort(-np.abs(flux), kind="stable")
    numbers, first, counts = np.unique(groups[order], return_index=True, return_counts=True)
    ids = np.where(counts > 1, order[first] + 1, 0).astype(np.int32)
    return ids[np.searchsorted(numbers, groups)]


def _between(first: Boxes, second: Boxes, margin: int, cube: Cube) -> Boxes:
    """The middle third of the widest gap between two boxes, which their own wings leave clear.

    Along the other axes it runs from middle to middle, and takes in any overlap. On the sky it
    spans a beam or more.
    """
    low, high = np.minimum(first.stop, second.stop), np.maximum(first.start, second.start)
    widest = np.argmax((high - low) / [TOUCHING_CHANNELS, margin, margin], axis=1)
    is_gap, third = widest[:, None] == np.arange(3), (high - low) // 3
    middles = np.stack([first.start + first.stop, second.start + second.stop]) // 2
    start = np.where(is_gap, low + third, np.minimum(middles.min(axis=0), high))
    stop = np.where(is_gap, high - third, np.maximum(middles.max(axis=0), low))
    lacking = (np.maximum([1, margin, margin] - (stop - start), 0) + 1) // 2
    start = np.maximum(start - lacking, 0).astype(np.int32)
    stop = np.minimum(stop + lacking, cube.shape).astype(np.int32)
    return Boxes(np.arange(first.size, dtype=np.int32), first.sign, start, start, stop)


def _neighbours(boxes: Boxes, reach: Indices, groups: Indices, join: bool) -> Indices:
    """Join the groups of boxes with gaps within `reach`, or find each one's nearest in another."""
    nearest = np.full(boxes.size, -1)
    if boxes.size > 1:
        rows, cells = _in_cells(boxes, int(reach[1]))
        distances = np.full(boxes.size, np.inf)
        corners = boxes.start[rows], boxes.stop[rows]
        _sweep(rows, cells, *corners, boxes.sign, reach, join, groups, nearest, distances)
    return nearest


def _in_cells(boxes: Boxes, reach: int) -> tuple[Indices, Indices]:
    """The row of each box for each cell that it or its reach meets, by cell and first channel."""
    side = max(_CELL, 4 * reach)
    first, last = boxes.start[:, 1:] // side, (boxes.stop[:, 1:] + reach) // side
    across = last - first + 1
    counts = across.prod(axis=1, dtype=np.int64)
    rows = np.repeat(np.arange(boxes.size), counts)
    y, x = np.divmod(ranges(np.zeros_like(counts), counts), across[rows, 1])
    cells = (first[rows, 0] + y) * (int(last[:, 1].max()) + 1) + first[rows, 1] + x
    del y, x
    order = np.lexsort((boxes.start[rows, 0], cells))
    return rows[order], cells[order]


@inner
def _root(groups: Indices, row: int) -> int:
    while groups[row] != row:
        groups[row] = groups[groups[row]]
        row = groups[row]
    return row


@kernel
def _join_pairs(first: Indices, second: Indices, groups: Indices) -> None:
    for k in range(len(first)):
        groups[_root(groups, first[k])] = _root(groups, second[k])


@kernel
def _sweep(
    rows: Indices,
    cells: Indices,
    start: Labels,
    stop: Labels,
    signs: NDArray[np.int8],
    reach: Indices,
    join: bool,
    groups: Indices,
    nearest: Indices,
    distances: Reals,
) -> None:
    """The first four have an entry for each box in each of its cells, as `_in_cells` gives."""
    for i in range(len(rows)):
        for j in range(i + 1, len(rows) if join else min(i + 1 + _MOST_TRIED, len(rows))):
            dz = max(start[j, 0] - stop[i, 0], 0)
            if cells[j] != cells[i] or dz > reach[0]:
                break
            dx = max(start[j, 2] - stop[i, 2], start[i, 2] - stop[j, 2], 0)
            dy = max(start[j, 1] - stop[i, 1], start[i, 1] - stop[j, 1], 0)
            if dx > reach[2] or dy > reach[1] or signs[rows[i]] != signs[rows[j]]:
                continue
            a, b = _root(groups, rows[i]), _root(groups, rows[j])
            if join:
                groups[a] = b
            elif a != b:
                distance = (dz / reach[0]) ** 2 + (dy / reach[1]) ** 2 + (dx / reach[2]) ** 2
                for own, other in ((rows[i], rows[j]), (rows[j], rows[i])):
                    if distance < distances[own]:
                        distances[own], nearest[own] = distance, other
