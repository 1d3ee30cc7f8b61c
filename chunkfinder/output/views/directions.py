"""The direction on the sky along which each source's position-velocity slice is cut."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from chunkfinder.detect.scans import LENGTH, Indices, Sources, X, Y, Z
from chunkfinder.measure.cutouts import batches
from chunkfinder.measure.results import Measured
from chunkfinder.output.footprints import PIECE, labelled_pieces, source_range


def picked(sources: Sources, rows: Indices) -> Iterator[Sources]:
    """Yield these sources in order, a few at a time. One of many runs is not copied."""
    for some in batches(sources.run_counts[rows], PIECE):
        first = int(rows[some[0]])
        yield (
            sources.select(rows[some]) if some[1:].size else source_range(sources, first, first + 1)
        )


def slice_angles(measured: Measured, rows: Indices) -> NDArray[np.float64]:
    """Return the direction in which each source moves as z rises, in degrees anticlockwise from +y.

    That is `kinematic_angle` where the catalogue has one, and otherwise the tilt of the mask.
    """
    angles = np.concatenate([[], *map(_tilts, picked(measured.sources, rows))])
    if "kinematic_angle" in measured.columns:
        known = measured.columns["kinematic_angle"][rows]
        return np.where(known >= 0, known, angles)
    return angles


def _tilts(sources: Sources) -> NDArray[np.float64]:
    """From the covariance of the voxels' x and y with their z; 0 if there is none."""
    sums, firsts = np.zeros((6, sources.size)), sources.runs[sources.offsets[:-1]]
    for runs, labels in labelled_pieces(sources):
        z, y, x = (runs[:, axis] - firsts[labels, axis].astype(np.float64) for axis in (Z, Y, X))
        x += (runs[:, LENGTH] - 1) / 2
        for total, term in zip(sums, (1, x, y, z, x * z, y * z), strict=True):
            total += np.bincount(labels, term * runs[:, LENGTH], sources.size)
    count, x, y, z, xz, yz = sums
    return np.asarray(np.degrees(np.arctan2(x * z - count * xz, count * yz - y * z)) % 360)
