"""The smoothing of smooth-and-clip: repeated boxcars on the sky, one along the spectrum.

Every mean is summed directly and in one order, so a voxel's value does not depend on where its
block begins, and exact zeros stay zero.
"""

import math
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from chunkfinder.engine.blocks import Box, Grid, Shape
from chunkfinder.engine.jit import inner, kernel

_Value = TypeVar("_Value", bound=np.generic)
# A C-ordered part of a cube, and the index in the cube of its first element.
Window = tuple[NDArray[_Value], Shape]

_LINE = 16  # float32 values in a cache line
_STRETCH = 2048  # values summed at a time, so that partial sums stay in the first cache
_TILE = 1 << 16  # values in a plane of a tile, so that two such planes stay in the second


@dataclass(frozen=True)
class Boxcars:
    """`passes` means of radius `radius_xy` along x and along y, and one of `radius_z` along z."""

    radius_xy: int
    passes: int
    radius_z: int

    @classmethod
    def approximating(cls, fwhm: float, channels: int) -> "Boxcars":
        """SoFiA's stand-in for a Gaussian of `fwhm` pixels, with a boxcar `channels` wide."""
        variance = fwhm**2 / (8 * math.log(2))
        radii = {passes: math.sqrt(3 * variance / passes + 0.25) - 0.5 for passes in range(3, 7)}
        passes = min(radii, key=lambda n: abs(radii[n] - round(radii[n])))
        radius = round(radii[passes])
        return cls(radius, passes if radius else 0, channels // 2)

    @property
    def halo(self) -> Shape:
        """How far the smoothing reaches along z, y and x."""
        reach = self.radius_xy * self.passes
        return self.radius_z, reach, reach

    def workspace(self, outer: Shape) -> int:
        """Bytes that `smooth` needs beside its input, of shape `outer`, and its output."""
        rows = min(outer[1], self._tile_rows(outer[2]) + 2 * self.halo[1])
        channels_in_reach, work_planes = 2 * self.radius_z + 1, 3  # of float32
        return 4 * (channels_in_reach + work_planes) * self._plane_size(rows, outer[2])

    def smooth(
        self,
        voxels: Window[np.float32],
        mask: Window[np.uint8],
        replacement: float,
        box: Box,
        cube: Shape,
    ) -> NDArray[np.float32]:
        """Smooth a box of a cube, given its voxels and its mask of bits as far as the halo.

        Masked voxels count as `replacement` with their own sign. Blanks count as zero, as does
        all beyond the cube in every pass, and stay blank.
        """
        out = np.empty(box.shape, np.float32)
        _, height, width = box.padded(self.halo, cube).shape
        step = self._tile_rows(width)
        size = self._plane_size(min(height, step + 2 * self.halo[1]), width)
        memory = np.empty((2 * self.radius_z + 3) * size + _LINE, np.float32)
        work = memory[-memory.ctypes.data // 4 % _LINE :]
        offsets = np.empty(2 * max(self.radius_xy, self.radius_z) + 1, np.uint64)
        for tile in Grid(box, (cube[0], step, cube[2])):
            work.fill(0)
            _smooth_tile(
                voxels, mask, np.float32(replacement), tuple(tile),
                tuple(tile.padded(self.halo, cube)), (self.radius_xy, self.passes, self.radius_z),
                self._pitch(width), size, work, offsets, (out, box.start),
            )  # fmt: skip
        return out

    def _tile_rows(self, width: int) -> int:
        return max(_TILE // width, 16 * self.halo[1], 1)

    def _pitch(self, width: int) -> int:
        """The length of a row with the zeros that part it from the next."""
        return -(-(width + self.radius_xy) // _LINE) * _LINE

    def _plane_size(self, rows: int, width: int) -> int:
        # The extra lines keep successive planes out of the same cache sets.
        return (rows + 2 * self.radius_xy) * self._pitch(width) + 5 * _LINE


@inner
def _mean_of_shifts(
    work: NDArray[np.float32], target: int, offsets: NDArray[np.uint64], count: int, length: int
) -> None:
    """Set `length` values from `target` to the mean of those from each of `count` offsets.

    `count` is odd. Unsigned indices spare the test for negative ones, which bars vector code.
    """
    scale = np.float32(1 / count)
    head = 3 if count == 3 else 5 if count % 4 == 1 else 7
    for start in range(0, length, _STRETCH):
        n = np.uint64(min(_STRETCH, length - start))
        out, s = work[target + start :], work[start:]
        a, b, c = offsets[0], offsets[1], offsets[2]
        if head == 3:
            for i in range(n):
                out[i] = (s[a + i] + s[b + i] + s[c + i]) * scale
        elif head == 5:
            d, e = offsets[3], offsets[4]
            for i in range(n):
                out[i] = (s[a + i] + s[b + i] + s[c + i] + s[d + i] + s[e + i]) * scale
        else:
            d, e, f, g = offsets[3], offsets[4], offsets[5], offsets[6]
            for i in range(n):
                part = s[a + i] + s[b + i] + s[c + i] + s[d + i]
                out[i] = (part + (s[e + i] + s[f + i] + s[g + i])) * scale
        for k in range(head, count, 4):
            a, b, c, d = offsets[k], offsets[k + 1], offsets[k + 2], offsets[k + 3]
            for i in range(n):
                out[i] += (s[a + i] + s[b + i] + s[c + i] + s[d + i]) * scale


@kernel
def _smooth_tile(
    voxels: Window[np.float32],
    mask: Window[np.uint8],
    replacement: np.float32,
    tile: tuple[Shape, ...],
    outer: tuple[Shape, ...],
    boxcars: tuple[int, int, int],
    pitch: int,
    size: int,
    work: NDArray[np.float32],
    offsets: NDArray[np.uint64],
    result: Window[np.float32],
) -> None:
    """Make the box `tile` of the result from the box `outer` of the voxels.

    `work` is zeroed planes of `size`: a ring of the channels in reach, then two that take turns.
    Smoothing along z comes first, so that no channel of the halo is smoothed on the sky.
    """
    values, (vz, vy, vx) = voxels
    bits, (mz, my, mx) = mask
    out, (oz, oy, _) = result
    (z0, y0, x0), (z1, y1, x1) = tile
    (front, low, left), (back, high, right) = outer
    radius, passes, radius_z = boxcars
    width, ring = right - left, 2 * radius_z + 1
    margin, length = radius * pitch, (high - low) * pitch
    for z in range(front, z1 + radius_z):
        plane = z % ring * size + margin
        for y in range(low, high):
            row = plane + (y - low) * pitch
            if z >= back:
                for i in range(np.uint64(width)):
                    work[np.uint64(row) + i] = 0
                continue
            for i in range(np.uint64(width)):
                value = values[z - vz, y - vy, np.uint64(left - vx) + i]
                work[np.uint64(row) + i] = value if value == value else np.float32(0)
            if not bits.size:
                continue
            masked = np.uint8(0)
            for byte in range(bits.shape[2]):
                masked |= bits[z - mz, y - my, byte]
            for x in range(left, right if masked else left):
                if bits[z - mz, y - my, np.uint64((x >> 3) - mx)] & (128 >> (x & 7)):
                    at = np.uint64(row + x - left)
                    work[at] = -replacement if work[at] < 0 else replacement
        centre = z - radius_z
        if centre < z0:
            continue
        for turn in range(0 if radius_z else 1, 2 * passes + 1):
            target = (ring + turn % 2) * size + margin
            count = 2 * radius + 1 if turn else ring
            step = 1 if turn <= passes else pitch
            for k in range(count):
                channel = (z + 1 + k) % ring * size + margin
                offsets[k] = plane + (k - radius) * step if turn else channel
            _mean_of_shifts(work, target, offsets, count, length)
            if 0 < turn <= passes:
                for y in range(high - low):
                    for gap in range(width, pitch):
                        work[np.uint64(target + y * pitch + gap)] = 0
            plane = target
        for y in range(y0, y1):
            at = np.uint64(plane + (y - low) * pitch + x0 - left)
            for i in range(np.uint64(x1 - x0)):
                value, smoothed = values[centre - vz, y - vy, np.uint64(x0 - vx) + i], work[at + i]
                out[centre - oz, y - oy, i] = smoothed if value == value else value
