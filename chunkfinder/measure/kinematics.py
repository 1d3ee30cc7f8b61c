"""The direction in which a source's emission moves from channel to channel."""

from __future__ import annotations

from functools import partial

import numpy as np
from numpy.typing import NDArray

from chunkfinder.detect.scans import Indices, ranges
from chunkfinder.engine.jit import kernel
from chunkfinder.measure.cutouts import Boxes, Cutouts, Labels, Parts, Reals
from chunkfinder.measure.packs import frame
from chunkfinder.measure.reducer import Partial, Reducer, Reduction
from chunkfinder.volumes.volume import Volume, Voxels

UNKNOWN = -1.0


def kinematic_angles(reducer: Reducer, measured: Volume, levels: Reals) -> Reals:
    """Degrees anticlockwise from +y, from each channel's centroid of the voxels above a level."""
    result = reducer.take(Reduction("kinematics", _start, partial(_fill, measured)), levels)
    count, lengths = reducer.boxes.size, result.lengths
    bright = result.spectra[:, 0] > 0
    owner = np.repeat(np.arange(count), lengths)[bright]
    channel = ranges(np.zeros_like(lengths), lengths)[bright]
    flux = result.spectra[bright, 0]
    x, y = result.spectra[bright, 1] / flux, result.spectra[bright, 2] / flux

    def mean(values: Reals, weights: Reals | NDArray[np.bool_]) -> Reals:
        return np.bincount(owner, values * weights, count) / np.bincount(owner, weights, count)

    weights = flux * flux
    dx, dy = x - mean(x, weights)[owner], y - mean(y, weights)[owner]
    axis = np.arctan2(2 * mean(dx * dy, weights), mean(dx * dx - dy * dy, weights)) / 2

    along = x * np.cos(axis)[owner] + y * np.sin(axis)[owner]
    half = lengths[owner] // 2
    drift = mean(along, channel >= lengths[owner] - half) - mean(along, channel < half)
    first, last = np.diff(owner, prepend=-1) > 0, np.diff(owner, append=count) > 0
    drift = np.where(np.isnan(drift), mean(along, last) - mean(along, first), drift)
    angles = (np.degrees(axis) + np.where(drift < 0, 90, -90)) % 360
    return np.where(np.bincount(owner, minlength=count) < 2, UNKNOWN, angles)


def _start(boxes: Boxes, levels: Reals) -> Partial:
    return Partial.empty(np.ascontiguousarray(boxes.extents[:, 0]), spectra=3)


def _fill(measured: Volume, cutouts: Cutouts, levels: Reals, result: Partial) -> None:
    offsets = result.offsets
    for frames, parts in cutouts.frames():
        mask, values = frames.paint(), frames.read(measured, parts)
        _add_to_centroids(parts, mask, values, levels, offsets, result.spectra)
        del mask, values


@kernel
def _add_to_centroids(
    parts: Parts, masks: Labels, voxels: Voxels, levels: Reals, offsets: Indices, spectra: Reals
) -> None:
    for k in range(len(parts)):
        p = parts[k]
        mask, values = frame(masks, p), frame(voxels, p)
        for z in range(p.z0, p.z1):
            row = offsets[p.row] + z + p.dz
            for y in range(p.y0, p.y1):
                for x in range(p.x0, p.x1):
                    value = float(p.sign) * values[z, y, x]
                    if mask[z, y, x] == p.label and value > levels[p.row]:
                        spectra[row, 0] += value
                        spectra[row, 1] += value * (x + p.dx)
                        spectra[row, 2] += value * (y + p.dy)
