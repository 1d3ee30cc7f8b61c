"""Kernels for the steps of a dilation, along the spectrum or on the sky.

A voxel's step is the one at which a source would reach it: its distance in channels, or on the sky
rounded up. Sources are labelled in their order of precedence. Once it is known how many steps each
takes, a free voxel belongs to the lowest label that reaches it, so any block can be done alone.
"""

from __future__ import annotations

import math

import numpy as np

from chunkfinder.detect.scans import Indices, Runs
from chunkfinder.engine.jit import inner, kernel
from chunkfinder.measure.cutouts import Labels, Parts, Reals
from chunkfinder.volumes.volume import Voxels

# What a source can meet. Each is kept as minus the first step that meets it, to combine as maxima.
EDGE, BLANK, NEIGHBOUR = range(3)


@inner
def _claim(held: int, label: int) -> int:
    return -label if held == 0 or held < -label else held


@kernel
def claim_along_z(mask: Labels, values: Voxels, steps: Labels) -> None:
    """Mark each voxel that a source reaches with minus its label. Blanks and sources stop it."""
    depth, height, width = mask.shape
    for z in range(depth):
        for y in range(height):
            for x in range(width):
                label = mask[z, y, x]
                if label <= 0:
                    continue
                for way in (-1, 1):
                    for step in range(1, steps[label - 1] + 1):
                        to = z + way * step
                        if not 0 <= to < depth or mask[to, y, x] > 0 or np.isnan(values[to, y, x]):
                            break
                        mask[to, y, x] = _claim(mask[to, y, x], label)


@kernel
def claim_on_sky(mask: Labels, values: Voxels, steps: Labels) -> None:
    """Like `claim_along_z`, but nothing stops a source, and blanks may be marked too."""
    depth, height, width = mask.shape
    for z in range(depth):
        for y in range(height):
            x = 0
            while x < width:
                label, first = mask[z, y, x], x
                x += 1
                if label <= 0:
                    continue
                while x < width and mask[z, y, x] == label:
                    x += 1
                radius = steps[label - 1]
                for row in range(max(y - radius, 0), min(y + radius + 1, height)):
                    half = int(math.sqrt(radius * radius - (row - y) ** 2))
                    line = mask[z, row, max(first - half, 0) : x + half]
                    for i in range(len(line)):
                        line[i] = _claim(line[i], label)


@inner
def _tally(step: int, label: int, held: int, value: float, sums: Reals, met: Reals) -> bool:
    """Add a voxel to its step's sum, and return True; or note why the source cannot have it."""
    if np.isnan(value):
        if step:
            met[BLANK] = max(met[BLANK], -step)
        return False
    if held != 0 and held != label and held > -label:
        met[NEIGHBOUR] = max(met[NEIGHBOUR], -step)
        return False
    sums[step] += value
    return True


@inner
def _step_along_z(
    mask: Labels, values: Voxels, z: int, y: int, x: int, label: int, most: int
) -> int:
    """The step of a voxel outside the source, or more than `most` if none reaches it."""
    nearest = most + 1
    for way in (-1, 1):
        for step in range(1, nearest):
            to = z + way * step
            if not 0 <= to < len(mask):
                break
            if mask[to, y, x] == label:
                nearest = step
            if mask[to, y, x] > 0 or np.isnan(values[to, y, x]):
                break
    return nearest


@kernel
def sum_along_z(
    parts: Parts, mask: Labels, values: Voxels, edges: Indices, sums: Reals, met: Reals
) -> None:
    """Add up the free voxels of each step, in a claimed mask. Step 0 is the source itself.

    `edges` holds the first and the last z, y and x of the cube, in the slab's own pixels.
    """
    most = sums.shape[1] - 1
    for k in range(len(parts)):
        p = parts[k]
        own_sums, own_met = sums[p.row], met[p.row]
        for z in range(p.z0, p.z1):
            for y in range(p.y0, p.y1):
                for x in range(p.x0, p.x1):
                    step, held = 0, mask[z, y, x]
                    if held != p.label:
                        step = _step_along_z(mask, values, z, y, x, p.label, most)
                    if step > most:
                        continue
                    taken = _tally(step, p.label, held, values[z, y, x], own_sums, own_met)
                    if taken and (z == edges[0, 0] or z == edges[1, 0]):
                        own_met[EDGE] = max(own_met[EDGE], -step - 1)


@inner
def _lower_distances(plane: Labels, label: int, y0: int, x0: int, most: int, to: Indices) -> None:
    """Lower the squared distances in `to`, which begins at y0, x0, to those from a source."""
    y1, x1 = y0 + to.shape[0], x0 + to.shape[1]
    for y in range(max(y0 - most, 0), min(y1 + most, plane.shape[0])):
        x, stop = max(x0 - most, 0), min(x1 + most, plane.shape[1])
        while x < stop:
            first = x
            while x < stop and plane[y, x] == label:
                x += 1
            if x > first:
                for row in range(max(y - most, y0), min(y + most + 1, y1)):
                    line, across = to[row - y0], (row - y) ** 2
                    for i in range(max(first - most, x0) - x0, min(x + most, x1) - x0):
                        along = max(first - x0 - i, i + x0 + 1 - x, 0)
                        line[i] = min(line[i], along * along + across)
            x += 1


@kernel
def sum_on_sky(
    parts: Parts, mask: Labels, values: Voxels, edges: Indices, sums: Reals, met: Reals
) -> None:
    """Like `sum_along_z`, for the rings round a source in each of its channels."""
    most = sums.shape[1] - 1
    for k in range(len(parts)):
        p = parts[k]
        own_sums, own_met = sums[p.row], met[p.row]
        squares = np.empty((p.y1 - p.y0, p.x1 - p.x0), np.int64)
        for z in range(p.z0, p.z1):
            squares.fill(most * most + 1)
            _lower_distances(mask[z], p.label, p.y0, p.x0, most, squares)
            for y in range(p.y0, p.y1):
                for x in range(p.x0, p.x1):
                    if squares[y - p.y0, x - p.x0] > most * most:
                        continue
                    step = math.ceil(math.sqrt(squares[y - p.y0, x - p.x0]))
                    _tally(step, p.label, mask[z, y, x], values[z, y, x], own_sums, own_met)
                    if y == edges[0, 1] or y == edges[1, 1] or x == edges[0, 2] or x == edges[1, 2]:
                        own_met[EDGE] = max(own_met[EDGE], -step - 1)


@kernel
def claimed_runs(mask: Labels, values: Voxels, runs: Runs, labels: Labels) -> int:
    """Count the runs of claimed, non-blank voxels, and list those that there is room for."""
    depth, height, width = mask.shape
    count = 0
    for z in range(depth):
        for y in range(height):
            x = 0
            while x < width:
                held, first = mask[z, y, x], x
                while x < width and mask[z, y, x] == held < 0 and not np.isnan(values[z, y, x]):
                    x += 1
                if x == first:
                    x += 1
                    continue
                if count < len(runs):
                    runs[count, 0], runs[count, 1], runs[count, 2] = z, y, first
                    runs[count, 3], labels[count] = x - first, -held - 1
                count += 1
    return count
