"""What follows from the moment-0 map: ellipses, and the mean area of its pixels on the sky."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from chunkfinder.cube.sky_grid import SkyGrid
from chunkfinder.detect.scans import Indices
from chunkfinder.engine.jit import kernel
from chunkfinder.measure.cutouts import Boxes, Cutouts, Labels, Reals
from chunkfinder.measure.reducer import Partial, Reducer, Reduction
from chunkfinder.measure.totals import moment_maps
from chunkfinder.volumes.volume import Volume

_SMALLEST_MINOR = 0.2  # pixels
# Rounding leaves about 1e-16 of the major variance in the minor one when the pixels are in line.
_IN_LINE = 1e-10
# Across a smaller source, the pixels' area is as good as linear in x and y.
_WIDE = 2.0  # degrees
_PIXELS_AT_A_TIME = 1 << 11


class Selection(NamedTuple):
    """The pixels of each map that are above level + noise * sqrt(their voxels)."""

    centre: Reals  # (n, 2): y and x from the anchor, about which moments are taken
    level: Reals | float = 0.0
    noise: Reals | float = 0.0
    weighted: bool = True  # by the map


class Ellipses(NamedTuple):
    """The selected pixels of each source. The first three are NaN where there are none."""

    major_variance: Reals
    minor_variance: Reals
    angle: Reals  # of the major axis, in degrees from +x towards +y: -90 to 90
    diagonal: Reals  # of the box through the outermost pixel centres


class PixelAreas(NamedTuple):
    """The mean solid angle of each source's voxels, in nominal pixels."""

    by_flux: Reals
    plain: Reals


def pixel_areas(
    reducer: Reducer, measured: Volume, grid: SkyGrid, centroid: Reals, average: Reals
) -> PixelAreas:
    """Return the areas at the sources' centres (z, y, x from their anchors), or over wide ones."""
    boxes = reducer.boxes
    _, y, x = np.clip([centroid, average], 0, boxes.extents - 1).transpose(2, 0, 1)
    areas = grid.areas(x + boxes.anchor[:, 2], y + boxes.anchor[:, 1]).reshape(2, -1)
    size = grid.coordinates.pixel_size if grid.coordinates else 0.0
    if len(rows := np.flatnonzero(boxes.extents[:, 1:].max(axis=1) * size > _WIDE)):
        reduction = Reduction("areas", _start_areas, partial(_add_areas, measured, grid))
        sums = reducer.take(reduction, np.empty((len(rows), 0)), rows).sums.T
        means = sums[:2] / sums[2:]
        areas[:, rows] = np.where(np.isfinite(means), means, areas[:, rows])
    return PixelAreas(*areas)


def _start_areas(boxes: Boxes, _: Reals) -> Partial:
    return Partial.empty(boxes.size, sums=4)


def _add_areas(
    measured: Volume, grid: SkyGrid, cutouts: Cutouts, _: Reals, result: Partial
) -> None:
    """Sum the flux and the voxels with their pixels' areas, and then without."""
    boxes, (offsets, flux, counts) = cutouts.boxes, moment_maps(cutouts, measured)
    for row in range(boxes.size):
        own = np.flatnonzero(counts[offsets[row] : offsets[row + 1]])
        for pixels in np.array_split(own, len(own) // _PIXELS_AT_A_TIME + 1):
            y, x = np.divmod(pixels, boxes.stop[row, 2] - boxes.start[row, 2])
            areas = grid.areas(x + boxes.start[row, 2], y + boxes.start[row, 1])
            weights = np.array([flux[offsets[row] + pixels], counts[offsets[row] + pixels]])
            result.sums[row] += [*(weights * areas).sum(axis=1), *weights.sum(axis=1)]


def fit_ellipses(
    reducer: Reducer, measured: Volume, selections: Sequence[Selection]
) -> list[Ellipses]:
    """Return each source's ellipse from the second moments of its map, for each selection."""
    given = np.empty((reducer.boxes.size, len(selections), 5))
    for number, (centre, level, noise, weighted) in enumerate(selections):
        given[:, number, :2] = centre
        given[:, number, 2], given[:, number, 3], given[:, number, 4] = level, noise, weighted
    result = reducer.take(Reduction("shapes", _start, partial(_fill, measured)), given)
    sums = result.sums.reshape(len(given), -1, 4).transpose(1, 2, 0)
    maxima = result.maxima.reshape(len(given), -1, 4).transpose(1, 2, 0)
    return [_finish(*pair) for pair in zip(sums, maxima, strict=True)]


def _start(boxes: Boxes, given: Reals) -> Partial:
    return Partial.empty(boxes.size, sums=4 * given.shape[1], maxima=4 * given.shape[1])


def _fill(measured: Volume, cutouts: Cutouts, given: Reals, result: Partial) -> None:
    boxes = cutouts.boxes
    corners = (boxes.start - boxes.anchor).astype(np.int64)
    maps = moment_maps(cutouts, measured)
    _second_moments(*maps, corners, boxes.extents, given, result.sums, result.maxima)


def _finish(sums: Reals, maxima: Reals) -> Ellipses:
    xx, yy, xy = sums[1:] / sums[0]
    difference = np.hypot(xx - yy, 2 * xy)
    return Ellipses(
        (xx + yy + difference) / 2,
        np.maximum(xx + yy - difference, 0) / 2,
        np.degrees(np.arctan2(2 * xy, xx - yy)) / 2,
        np.hypot(maxima[0] + maxima[1], maxima[2] + maxima[3]),
    )


def full_axes(ellipses: Ellipses) -> tuple[Reals, Reals, NDArray[np.bool_]]:
    """The major and minor axes in pixels, and where the pixels define no ellipse.

    Pixels on a line through the centre give their extents along and across it instead.
    """
    major, minor = ellipses.major_variance, ellipses.minor_variance
    in_line = minor <= _IN_LINE * np.maximum(major, 1e-6)
    return (
        np.where(in_line, np.maximum(ellipses.diagonal, 1), 4 * np.sqrt(major)),
        np.where(in_line, 1, np.maximum(4 * np.sqrt(minor), _SMALLEST_MINOR)),
        in_line | np.isnan(major),
    )


@kernel
def _second_moments(
    offsets: Indices,
    maps: Reals,
    counts: Labels,
    corners: Indices,
    extents: Indices,
    given: Reals,
    sums: Reals,
    maxima: Reals,
) -> None:
    for i in range(len(corners)):
        for number in range(given.shape[1]):
            choice, first, pixel = given[i, number], 4 * number, offsets[i]
            for y in range(corners[i, 1], corners[i, 1] + extents[i, 1]):
                for x in range(corners[i, 2], corners[i, 2] + extents[i, 2]):
                    count, value = counts[pixel], maps[pixel]
                    pixel += 1
                    if count and value > choice[2] + choice[3] * math.sqrt(count):
                        weight = value if choice[4] else 1.0
                        dy, dx = y - choice[0], x - choice[1]
                        terms = (weight, weight * dx * dx, weight * dy * dy, weight * dx * dy)
                        limits = (x, -x, y, -y)
                        for j in range(4):
                            sums[i, first + j] += terms[j]
                            if limits[j] > maxima[i, first + j]:
                                maxima[i, first + j] = limits[j]
