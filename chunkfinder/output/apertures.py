"""Spectra of a block of voxels, summed over the sky pixels of sources."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from chunkfinder.cube.summing import summing_of
from chunkfinder.detect.run_index import BYTES_PER_RUN, READ_BYTES, RunIndex
from chunkfinder.detect.scans import LENGTH, Indices, Runs, Sources, X, Y, ranges
from chunkfinder.engine.blocks import Box, Shape
from chunkfinder.engine.engine import Engine
from chunkfinder.output.findings import Found
from chunkfinder.volumes.volume import Volume, Voxels

_GATHERED = 1 << 19  # voxels copied at a time


def save_apertures(flat: Sources, shape: Shape, engine: Engine) -> RunIndex:
    """Put footprints where a task can read those in its block."""
    return RunIndex.save(flat, (1, shape[1], shape[2]), engine)


def sky_box(box: Box) -> Box:
    """Return where a box lies in a map, or in saved footprints: its sky pixels, at z = 0."""
    return Box((0, *box.start[1:]), (1, *box.stop[1:]))


def aperture_need(volume: Volume, block: Shape) -> int:
    """Bytes to read a block and sum it, if its footprints cover it four times at most."""
    copies, runs_per_pixel, indices_per_pixel = 16 * _GATHERED, 2 * BYTES_PER_RUN, 96
    footprints = (runs_per_pixel + indices_per_pixel) * block[1] * block[2]
    return volume.need(block) + READ_BYTES + copies + footprints


def overlapping(
    start: NDArray[np.integer], stop: NDArray[np.integer], box: Box
) -> NDArray[np.bool_]:
    """Which of the boxes with these corners, both (n, 3), share a voxel with `box`."""
    return np.asarray(((start < box.stop) & (stop > box.start)).all(axis=1))


def column_around(runs: Runs, box: Box) -> Box:
    """The part of a block, in all its channels, that just holds these footprint runs."""
    start = box.start[0], int(runs[:, Y].min()), int(runs[:, X].min())
    stop = box.stop[0], int(runs[:, Y].max()) + 1, int((runs[:, X] + runs[:, LENGTH]).max())
    return Box(start, stop)


def sum_apertures(
    values: Voxels, box: Box, runs: Runs, labels: NDArray[np.int32]
) -> tuple[NDArray[np.int32], NDArray[np.float64]]:
    """The distinct labels, which come sorted, and each one's sum in every channel of `values`.

    `values` holds `box`. Blanks count as zero.
    """
    starts = (runs[:, Y] - box.start[1]).astype(np.int64) * box.shape[2] + runs[:, X] - box.start[2]
    pixels = ranges(starts, runs[:, LENGTH])
    first_runs = np.flatnonzero(np.diff(labels, prepend=-1))
    first_pixels = (np.cumsum(runs[:, LENGTH], dtype=np.int64) - runs[:, LENGTH])[first_runs]
    planes = values.reshape(len(values), -1)
    sums = np.empty((len(values), len(first_runs)))
    step = max(_GATHERED // len(pixels), 1)
    for z in range(0, len(values), step):
        part = np.take(planes[z : z + step], pixels, axis=1)
        part[np.isnan(part)] = 0
        sums[z : z + step] = np.add.reduceat(part, first_pixels, axis=1, dtype=np.float64)
    return labels[first_runs], sums.T


def peak_pixels(findings: Found) -> tuple[Indices, Indices]:
    """The y and x of each source's peak, in the searched region."""
    columns, (_, y0, x0) = findings.measured.columns, findings.cube.origin
    return columns["y_peak"].astype(np.int64) - y0, columns["x_peak"].astype(np.int64) - x0


def data_sign(findings: Found) -> float:
    """The factor that gives the prepared voxels the sign that they have in the input."""
    return -1.0 if findings.prepared.negated else 1.0


def with_continuum(findings: Found, otherwise: Volume) -> tuple[Volume, float]:
    """Return the cube that spectra are taken from, and the factor that gives it the input's sign.

    Optical depth needs the continuum, so where a negative search subtracted one it is the input.
    """
    prepared = findings.prepared
    if prepared.continuum and prepared.unchanged:
        return prepared.unchanged, 1.0
    return otherwise, data_sign(findings)


def integrated_scale(findings: Found) -> NDArray[np.float64]:
    """For each channel, the factor from a sum over nominal pixels to a flux density."""
    return data_sign(findings) / summing_of(findings.cube).divisors


def pixel_areas(findings: Found, rows: Indices | NDArray[np.int32]) -> NDArray[np.float64]:
    """The nominal pixels that each pixel of these sources counts for in a sum."""
    columns, (_, y0, x0) = findings.measured.columns, findings.cube.origin
    x, y = columns["x_average"][rows] - x0, columns["y_average"][rows] - y0
    return summing_of(findings.cube).grid.areas(x, y)
