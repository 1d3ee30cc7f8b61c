"""Kernels that find the core of a source in a cutout, and number the shells around it."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from chunkfinder.engine.jit import inner, kernel
from chunkfinder.volumes.volume import Voxels

MOST_SHELLS = 6
OUTSIDE = 255  # as a shell's number


@inner
def flood(
    snr: Voxels,
    footprint: NDArray[np.float64],
    level: float,
    stack: NDArray[np.int16],
    shells: NDArray[np.uint8],
) -> float:
    """Mark the core as shell 0, and return the greatest S/N under the template.

    `footprint` is the template's centre and the offset to its other horn, both as z, y, x; then
    its radius and half its width. Emission above `level` that touches it is part of the core.
    """
    nz, ny, nx = snr.shape
    horn, radius, half_width = footprint[3], footprint[6], footprint[7]
    count, brightest = 0, 0.0
    for z in range(nz):
        along = z - footprint[0]
        own, share = abs(along) <= max(half_width, 0.5), 0.0
        if not own and along * horn > 0 and abs(along) <= abs(horn) + 0.25:
            share = min(0.5 + (abs(along) - half_width) / (abs(horn) - half_width + 1), 1.0)
        centre = footprint[1] + share * footprint[4], footprint[2] + share * footprint[5]
        for y in range(ny if own or share else 0):
            for x in range(nx):
                if (y - centre[0]) ** 2 + (x - centre[1]) ** 2 <= max(radius**2, 0.5):
                    shells[z, y, x], brightest = 0, max(brightest, snr[z, y, x])
                    stack[count, 0], stack[count, 1], stack[count, 2] = z, y, x
                    count += snr[z, y, x] > level
    while count:
        count -= 1
        z0, y0, x0 = int(stack[count, 0]), int(stack[count, 1]), int(stack[count, 2])
        for n in range(6):
            z, y, x = beside(z0, y0, x0, n)
            inside = 0 <= z < nz and 0 <= y < ny and 0 <= x < nx
            if inside and shells[z, y, x] and snr[z, y, x] > level:
                shells[z, y, x] = 0
                stack[count, 0], stack[count, 1], stack[count, 2] = z, y, x
                count += 1
    return brightest


@inner
def beside(z: int, y: int, x: int, n: int) -> tuple[int, int, int]:
    """Return the nth of the six bins that share a face with one."""
    step = 2 * (n & 1) - 1
    return z + step * (n >> 1 == 0), y + step * (n >> 1 == 1), x + step * (n >> 1 == 2)


@kernel
def number_shells(shells: NDArray[np.uint8], steps: Voxels, work: Voxels) -> None:
    """Give each bin its distance from the core, in `steps` along each axis, rounded."""
    flat, far = shells.reshape(-1), np.float32(MOST_SHELLS + 0.5) ** 2
    old, new = work[0].reshape(-1), work[1].reshape(-1)
    for i in range(flat.size):
        old[i] = far if flat[i] else np.float32(0)
    stride = flat.size
    for axis in range(3):
        length = shells.shape[axis]
        span, stride = stride, stride // length
        for i in range(flat.size):
            new[i] = old[i]
        for shift in range(1, min(int((MOST_SHELLS + 0.5) * steps[axis]) + 1, length)):
            cost, offset = (np.float32(shift) / steps[axis]) ** 2, shift * stride
            for start in range(0, flat.size, span):
                lower, upper = np.uint64(start), np.uint64(start + offset)
                for i in range(np.uint64(span - offset)):
                    new[lower + i] = min(new[lower + i], old[upper + i] + cost)
                for i in range(np.uint64(span - offset)):
                    new[upper + i] = min(new[upper + i], old[lower + i] + cost)
        old, new = new, old
    for i in range(flat.size):
        flat[i] = np.uint8(math.sqrt(old[i]) + 0.5) if old[i] < far else OUTSIDE
