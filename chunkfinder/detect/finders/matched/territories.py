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
from chunkfinder.engine.blocks import Shape
from chunkfinder.engine.jit import inner, kernel
from chunkfinder.volumes.volume import Voxels

# A row for each peak: z, y and x in the cutout, then the radius and half the width of its emission.
Extents = NDArray[np.float64]
_RADIUS, _HALF_WIDTH = 3, 4
_EDGE_SNR = 3.0


def extents_of(peaks: Peaks, beam: float, corner: Shape) -> Extents:
    """Return how far each peak's template stays above the noise."""
    sizes, snr = (peaks[:, column].astype(np.float64) for column in (SIZE, SNR))
    radii = 0.5 * np.sqrt((beam**2 + sizes**2) * (np.log2(snr / _EDGE_SNR) + 0.5))
    # Rounded, so that no last bit can differ between the cutouts that judge one bin.
    places = np.rint(peaks[:, : X + 1] * 64.0) / 64 - corner
    return np.column_stack([places, np.rint(radii * 64) / 64, peaks[:, WIDTH] / 2])


def contenders(extents: Extents, row: int, shape: Shape, beam: float, line: float) -> Indices:
    """Return the rows that may be nearer than one peak to some bin of a cutout, and its own."""

    def distances(offsets: Extents, extents: Extents) -> NDArray[np.float64]:
        across = np.maximum(np.hypot(offsets[:, Y], offsets[:, X]) - extents[:, _RADIUS], 0)
        along = np.maximum(offsets[:, Z] - extents[:, _HALF_WIDTH], 0)
        return np.asarray(np.hypot(across / beam, along / line))

    places, own = extents[:, : X + 1], extents[row : row + 1]
    gaps = np.maximum(np.maximum(-places, places - shape), 0)
    most = distances(np.maximum(own[:, : X + 1], shape - own[:, : X + 1]), own)
    return np.flatnonzero(distances(gaps, extents) <= most)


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


@kernel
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
    while count:
        count -= 1
        z0, y0, x0 = int(stack[count, 0]), int(stack[count, 1]), int(stack[count, 2])
        for n in range(6):
            z, y, x = beside(z0, y0, x0, n)
            inside = 0 <= z < nz and 0 <= y < ny and 0 <= x < nx
            if inside and owners[z, y, x] < 0 and shells[z, y, x] != OUTSIDE:
                owners[z, y, x] = _nearest(extents, z, y, x, beam, line)
                if owners[z, y, x] == row:
                    stack[count, 0], stack[count, 1], stack[count, 2] = z, y, x
                    count += 1


@kernel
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


@kernel
def outline(
    snr: Voxels,
    shells: NDArray[np.uint8],
    owners: NDArray[np.int32],
    row: int,
    last_shell: int,
    open_faces: NDArray[np.bool_],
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
                        confined |= open_faces[n & 1, n >> 1]
                        continue
                    other = owners[k, j, i]
                    if other >= 0 and other != row:
                        saddles[other] = max(saddles[other], min(snr[z, y, x], snr[k, j, i]))
    return count, confined


@kernel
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
