"""Kernels that share a cutout among peaks: each bin belongs to the one whose emission is nearest.

A peak's rivals are the rows of `extents`, which all that judge a bin must list in the same order.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from chunkfinder.detect.finders.matched.peaks import SIZE, SNR, WIDTH, Indices, Peaks, X, Y, Z
from chunkfinder.detect.finders.matched.shells import OUTSIDE, beside
from chunkfinder.detect.scans import Runs
from chunkfinder.engine.jit import inner
from chunkfinder.volumes.volume import Voxels

# A row for each peak: z, y and x, then the radius and half the width of its emission.
Extents = NDArray[np.float64]
_RADIUS, _HALF_WIDTH = 3, 4
_EDGE_SNR = 3.0


def extents_of(peaks: Peaks, beam: float) -> Extents:
    """Return how far each peak's template stays above the noise."""
    sizes, snr = (peaks[:, column].astype(np.float64) for column in (SIZE, SNR))
    radii = 0.5 * np.sqrt((beam**2 + sizes**2) * (np.log2(snr / _EDGE_SNR) + 0.5))
    # Rounded, so that no last bit can differ between the cutouts that judge one bin.
    places = np.rint(peaks[:, : X + 1] * 64.0) / 64
    return np.column_stack([places, np.rint(radii * 64) / 64, peaks[:, WIDTH] / 2])


@inner
def contenders(
    peaks: Peaks, extents: Extents, row: int, bounds: Indices, beam: float, line: float
) -> tuple[Indices, Extents]:
    """Return the rows that may be nearer than one peak to some bin of a cutout, and its own.

    Their extents are returned too, placed in the cutout. The rows of `bounds` are the cutout's
    start and stop, and how far from the peak a rival can be.
    """
    rows, offsets, count = np.zeros(len(peaks), np.int64), np.zeros(3), 0
    for axis in range(3):
        place = extents[row, axis]
        offsets[axis] = max(place - bounds[0, axis], bounds[1, axis] - place)
    most = _distance(offsets, extents[row], beam, line)
    for other in range(len(peaks)):
        near = True
        for axis in range(3):
            near &= abs(peaks[other, axis] - peaks[row, axis]) <= bounds[2, axis]
            place = extents[other, axis]
            offsets[axis] = max(bounds[0, axis] - place, place - bounds[1, axis], 0.0)
        if near and _distance(offsets, extents[other], beam, line) <= most:
            rows[count] = other
            count += 1
    placed = np.zeros((count, extents.shape[1]))
    for n in range(count):
        for column in range(extents.shape[1]):
            placed[n, column] = extents[rows[n], column] - (bounds[0, column] if column <= X else 0)
    return rows[:count], placed


@inner
def _distance(offsets: Extents, extent: Extents, beam: float, line: float) -> float:
    """Return how far beyond a peak's emission a place at these offsets from it lies."""
    across = max(math.hypot(offsets[Y], offsets[X]) - extent[_RADIUS], 0.0)
    along = max(offsets[Z] - extent[_HALF_WIDTH], 0.0)
    return math.hypot(across / beam, along / line)


@inner
def _nearest(extents: Extents, z: int, y: int, x: int, beam: float, line: float) -> int:
    """Return the row of the nearest peak, with `beam` and `line` as the units of distance."""
    owner, least = 0, np.inf
    for row in range(len(extents) if len(extents) > 1 else 0):
        radius, half_width = extents[row, _RADIUS], extents[row, _HALF_WIDTH]
        along = abs(z - extents[row, Z])
        distance = (max(along - half_width, 0) / line) ** 2
        if distance > max(least, 0):
            continue
        across = math.sqrt((y - extents[row, Y]) ** 2 + (x - extents[row, X]) ** 2)
        distance += (max(across - radius, 0) / beam) ** 2
        if distance == 0:  # within the emission, the centre is the nearest
            distance = max(across / radius, along / (half_width + 0.5)) - 1
        if distance < least:
            owner, least = row, distance
    return owner


@inner
def share_out(
    shells: NDArray[np.uint8],
    extents: Extents,
    row: int,
    beam: float,
    line: float,
    stack: NDArray[np.int16],
    owners: NDArray[np.int32],
) -> None:
    """Fill in the owners of one peak's territory and of its border, as far as the shells go."""
    nz, ny, nx = shells.shape
    for axis in range(3):
        stack[0, axis] = min(max(int(extents[row, axis] + 0.5), 0), shells.shape[axis] - 1)
    z, y, x = int(stack[0, 0]), int(stack[0, 1]), int(stack[0, 2])
    owners[z, y, x], count = _nearest(extents, z, y, x, beam, line), 1

    def claims(z: int, y: int, x: int) -> bool:
        if owners[z, y, x] >= 0 or shells[z, y, x] == OUTSIDE:
            return False
        owners[z, y, x] = _nearest(extents, z, y, x, beam, line) if len(extents) > 1 else 0
        return bool(owners[z, y, x] == row)

    # The stack holds runs along x that are the peak's, but whose neighbours have not been tried.
    stack[0, 3] = x + 1
    while count:
        count -= 1
        z0, y0 = int(stack[count, 0]), int(stack[count, 1])
        first, stop = int(stack[count, 2]), int(stack[count, 3])
        while first > 0 and claims(z0, y0, first - 1):
            first -= 1
        while stop < nx and claims(z0, y0, stop):
            stop += 1
        for n in range(4):
            z, y, _ = beside(z0, y0, 0, n)
            end = -1
            for x in range(first, stop if 0 <= z < nz and 0 <= y < ny else first):
                if claims(z, y, x):
                    if x != end:
                        stack[count, 0], stack[count, 1], stack[count, 2] = z, y, x
                        count += 1
                    stack[count - 1, 3] = end = x + 1


@inner
def sum_shells(
    values: Voxels,
    shells: NDArray[np.uint8],
    owners: NDArray[np.int32],
    row: int,
    sums: NDArray[np.float64],
) -> None:
    """Add up the values, and count the bins, that one peak owns in each shell."""
    flat, numbers, rows = values.reshape(-1), shells.reshape(-1), owners.reshape(-1)
    for i in range(flat.size):
        if rows[i] == row and numbers[i] != OUTSIDE:
            sums[0, numbers[i]] += flat[i]
            sums[1, numbers[i]] += 1


@inner
def outline(
    snr: Voxels,
    shells: NDArray[np.uint8],
    owners: NDArray[np.int32],
    row: int,
    last_shell: int,
    open_faces: Indices,
    saddles: NDArray[np.float64],
    runs: Runs,
) -> tuple[int, bool]:
    """List a peak's runs and its saddles. Return how many, and whether they reach an open face."""
    nz, ny, nx = shells.shape
    count, confined = 0, False
    for z in range(nz):
        for y in range(ny):
            end = -1
            for x in range(nx):
                if owners[z, y, x] != row or shells[z, y, x] > last_shell:
                    continue
                if x != end:
                    runs[count, 0], runs[count, 1], runs[count, 2], runs[count, 3] = z, y, x, 0
                    count += 1
                runs[count - 1, 3] += 1
                end = x + 1
                for n in range(6):
                    k, j, i = beside(z, y, x, n)
                    if not (0 <= k < nz and 0 <= j < ny and 0 <= i < nx):
                        confined |= open_faces[n & 1, n >> 1] != 0
                        continue
                    other = owners[k, j, i]
                    if other >= 0 and other != row:
                        saddles[other] = max(saddles[other], min(snr[z, y, x], snr[k, j, i]))
    return count, confined


@inner
def follow_bridges(
    snr: Voxels,
    owners: NDArray[np.int32],
    extents: Extents,
    row: int,
    least: float,
    saddles: NDArray[np.float64],
) -> None:
    """Note each rival to whose territory a straight path leads that stays above `least`.

    The emission of a large, dim disc can be too faint for any mask to cross, and still be there.
    """
    (nz, ny, nx), z0, y0, x0 = snr.shape, extents[row, Z], extents[row, Y], extents[row, X]
    for rival in range(len(extents)):
        dz, dy, dx = extents[rival, Z] - z0, extents[rival, Y] - y0, extents[rival, X] - x0
        count, lowest = int(2 * max(abs(dz), abs(dy), abs(dx))) + 1, np.inf
        for n in range(count + 1 if rival != row else 0):
            z, y = math.floor(z0 + dz * n / count + 0.5), math.floor(y0 + dy * n / count + 0.5)
            x = math.floor(x0 + dx * n / count + 0.5)
            if not (0 <= z < nz and 0 <= y < ny and 0 <= x < nx):
                break
            lowest = min(lowest, snr[z, y, x])
            if owners[z, y, x] == rival and lowest >= least:
                saddles[rival] = max(saddles[rival], lowest)
            if owners[z, y, x] != row:
                break
