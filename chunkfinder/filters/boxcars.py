"""The smoothing of smooth-and-clip: repeated boxcars on the sky, one along the spectrum.

Every mean is summed directly and in one order, so a voxel's value does not depend on where its
block begins, and exact zeros stay zero.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from chunkfinder.engine.blocks import Box, Shape, triple, with_halo
from chunkfinder.engine.jit import inner, kernel
from chunkfinder.engine.vectors import LANES, load, lowest_bit, prefetch, repeated, store, transpose

_Value = TypeVar("_Value", bound=np.generic)
# A C-ordered part of a cube, and the index in the cube of its first element.
Window = tuple[NDArray[_Value], Shape]

# A tile's plane stays in the second cache. A tile is longer where the halo would be much of it.
_AHEAD = 2  # channels; the processor does not foresee steps from one to the next
_TILE_ROWS, _TILE_COLUMNS, _TILE_HALOS = 256, 1024, 8


class _Work(NamedTuple):
    """Where each part lies in one array of workspace, whose rows are `pitch` apart."""

    pitch: int
    slab: int  # from one y to the next in the tile, which comes first and is indexed y, z, x
    plane: int  # one channel, for the passes along y
    strip: int  # 16 of its rows, transposed for the passes along x
    sums: int  # of four neighbours, for a wide boxcar
    size: int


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

    def workspace(self, block: Shape, cube: Shape) -> int:
        """Bytes that `smooth` needs for a box of this shape, beside its input and its output."""
        blank_rows = block[0] * block[1]
        return 4 * (self._layout(self._tile(block), cube).size + LANES) + blank_rows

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
        out, tile = np.empty(box.shape, np.float32), self._tile(box.shape)
        layout = self._layout(tile, cube)
        memory = np.empty(layout.size + LANES, np.float32)
        work = memory[-memory.ctypes.data // 4 % LANES :]  # from the start of a cache line
        _smooth_box(
            voxels, mask, np.float32(replacement), (self.radius_xy, self.passes, self.radius_z),
            cube, tile, tuple(layout), work, np.empty(box.shape[:2], np.bool_), (out, box.start),
        )  # fmt: skip
        return out

    def _tile(self, block: Shape) -> Shape:
        """The shape of the parts that a block is smoothed in, all about equal."""
        depth, reach = (_TILE_HALOS * n for n in self.halo[:2])
        most = max(depth, 1), max(_TILE_ROWS, 2 * reach), max(_TILE_COLUMNS, 2 * reach)
        if not self.passes:  # rows are then independent
            most = max(2 * depth, _TILE_ROWS // 8), 4, _TILE_COLUMNS
        return triple(-(-n // -(-n // m)) for n, m in zip(block, most, strict=True))

    def _layout(self, tile: Shape, cube: Shape) -> _Work:
        radius_z, reach, _ = self.halo
        _, height, width = with_halo(tile, self.halo, cube)
        height += -height % LANES if self.passes else 0
        # Odd numbers keep neighbouring rows out of the same cache sets.
        pitch = (-(-width // LANES) | 1) * LANES
        slab, margins = (tile[0] | 1) * pitch, reach + self.radius_xy
        plane = height * slab + 2 * radius_z * pitch
        strip = plane + (height + margins) * pitch
        sums = strip + (pitch + margins) * LANES
        longest = max(tile[0] + 2 * radius_z, height + margins, pitch + margins)
        return _Work(pitch, slab, plane, strip, sums, sums + longest * LANES)


@kernel
def _smooth_box(
    voxels: Window[np.float32],
    mask: Window[np.uint8],
    replacement: np.float32,
    boxcars: tuple[int, int, int],
    cube: Shape,
    tile: Shape,
    layout: tuple[int, ...],
    work: NDArray[np.float32],
    has_blanks: NDArray[np.bool_],
    result: Window[np.float32],
) -> None:
    """Smooth along z first, so that no channel of the halo is smoothed on the sky."""
    (values, (vz, vy, vx)), (out, (oz, oy, ox)) = voxels, result
    radius, passes, radius_z = boxcars
    pitch, slab, plane, _, sums, _ = layout
    reach, (nz, ny, nx), flat = radius * passes, out.shape, values.reshape(-1)
    ahead = _AHEAD * values.shape[1] * values.shape[2]
    for z0 in range(oz, oz + nz, tile[0]):
        for y0 in range(oy, oy + ny, tile[1]):
            for x0 in range(ox, ox + nx, tile[2]):
                z1, y1 = min(z0 + tile[0], oz + nz), min(y0 + tile[1], oy + ny)
                low, high = max(y0 - reach, 0), min(y1 + reach, cube[1])
                length = min(tile[2], ox + nx - x0)
                left, right = max(x0 - reach, 0), min(x0 + length + reach, cube[2])
                for y in range(low, high):
                    first = (y - low) * slab
                    for z in range(z0 - radius_z, z1 + radius_z):
                        row, filled = first + (z - z0 + radius_z) * pitch, 0
                        if 0 <= z < cube[0]:
                            source = ((z - vz) * values.shape[1] + y - vy) * values.shape[2] - vx
                            filled = right - left
                            for x in range(left, right if radius_z else left, LANES):
                                prefetch(values, source + ahead + x)
                            blanks = _copy_row(flat, source + left, filled, work, row)
                            if z0 <= z < z1 and y0 <= y < y1:
                                has_blanks[z - oz, y - oy] = blanks
                            _replace(mask, z, y, left, right, replacement, work, row)
                        for x in range(np.uint64(row + filled), np.uint64(row + pitch)):
                            work[x] = 0
                    for x in range(0, right - left if radius_z else 0, LANES):
                        _boxcar(work, first + x, pitch, z1 - z0, 2 * radius_z + 1, sums)
                for z in range(z0, z1):
                    first, step = (z - z0) * pitch, slab
                    if passes:
                        _smooth_sky(work, first, high - low, right - left, radius, passes, layout)
                        first, step = plane, pitch
                    for y in range(y0, y1):
                        at, to = np.uint64(first + (y - low) * step + x0 - left), np.uint64(x0 - ox)
                        for i in range(np.uint64(length)):
                            out[z - oz, y - oy, to + i] = work[at + i]
                        for i in range(np.uint64(length if has_blanks[z - oz, y - oy] else 0)):
                            value = values[z - vz, y - vy, np.uint64(x0 - vx) + i]
                            out[z - oz, y - oy, to + i] = work[at + i] if value == value else value


@inner
def _copy_row(
    values: NDArray[np.float32], first: int, length: int, work: NDArray[np.float32], row: int
) -> bool:
    """Copy voxels with zero for each blank, and say whether there was one."""
    blanks = np.int32(0)
    for i in range(np.uint64(length)):
        value = values[np.uint64(first) + i]
        work[np.uint64(row) + i] = value if value == value else np.float32(0)
        blanks = np.int32(blanks + (value != value))
    return bool(blanks)


@inner
def _replace(
    mask: Window[np.uint8],
    z: int,
    y: int,
    left: int,
    right: int,
    replacement: np.float32,
    work: NDArray[np.float32],
    row: int,
) -> None:
    bits, (mz, my, mx) = mask
    if not bits.size:
        return
    first, end, masked = np.uint64(left // 8 - mx), np.uint64((right + 7) // 8 - mx), np.uint8(0)
    for byte in range(first, end):
        masked |= bits[z - mz, y - my, byte]
    for byte in range(first, end if masked else first):
        eight = np.int64(bits[z - mz, y - my, byte])
        while eight:
            x, eight = 8 * (mx + np.int64(byte)) + 7 - lowest_bit(eight), eight & (eight - 1)
            if left <= x < right:
                at = np.uint64(row + x - left)
                work[at] = -replacement if work[at] < 0 else replacement


@inner
def _smooth_sky(
    work: NDArray[np.float32],
    first: int,
    height: int,
    width: int,
    radius: int,
    passes: int,
    layout: tuple[int, ...],
) -> None:
    """Smooth one channel of the tile along x and then y, leaving it at the layout's `plane`."""
    pitch, slab, plane, strip, sums, _ = layout
    reach = radius * passes
    for y in range(0, height, LANES):
        for x in range(0, width, LANES):
            transpose(work, first + y * slab + x, slab, work, strip + (reach + x) * LANES, LANES)
        _boxcars(work, strip, LANES, width, radius, passes, sums)
        for x in range(0, width, LANES):
            transpose(work, strip + x * LANES, LANES, work, plane + (reach + y) * pitch + x, pitch)
    for x in range(0, width, LANES):
        _boxcars(work, plane + x, pitch, height, radius, passes, sums)


@inner
def _boxcars(
    work: NDArray[np.float32], at: int, step: int, length: int, radius: int, passes: int, sums: int
) -> None:
    """Smooth a line of vectors, with zeros beyond it. Each pass moves it `radius` towards `at`."""
    for left in range(passes - 1, -1, -1):
        first = at + left * radius * step
        for n in range(radius):
            store(work, first + n * step, repeated(0))
            store(work, first + (radius + length + n) * step, repeated(0))
        _boxcar(work, first, step, length, 2 * radius + 1, sums)


@inner
def _boxcar(
    work: NDArray[np.float32], at: int, step: int, length: int, count: int, sums: int
) -> None:
    """Set each of `length` vectors to the mean of the odd `count` that begin with it.

    The first three, five or seven are added, then the rest in fours. Neighbouring means share
    those partial sums, which unlike a running sum do not depend on where the line begins.
    """
    scale, end = repeated(np.float32(1 / count)), at + length * step
    head = 3 if count == 3 else 5 if count % 4 == 1 else 7
    if count > head:
        first = at + head * step
        a, b, c = load(work, first), load(work, first + step), load(work, first + 2 * step)
        for n in range(length + count - head - 4):
            d = load(work, first + (n + 3) * step)
            store(work, sums + n * LANES, (a + b + c + d) * scale)
            a, b, c = b, c, d
    a, b = load(work, at), load(work, at + step)
    if head == 3:
        for place in range(at, end, step):
            c = load(work, place + 2 * step)
            store(work, place, (a + b + c) * scale)
            a, b = b, c
    elif head == 5:
        c, d = load(work, at + 2 * step), load(work, at + 3 * step)
        for place in range(at, end, step):
            e = load(work, place + 4 * step)
            store(work, place, (a + b + c + d + e) * scale)
            a, b, c, d = b, c, d, e
    else:
        c, d = load(work, at + 2 * step), load(work, at + 3 * step)
        e, f = load(work, at + 4 * step), load(work, at + 5 * step)
        abc, bcd, cde, def_ = a + b + c, b + c + d, c + d + e, d + e + f
        for place in range(at, end, step):
            g = load(work, place + 6 * step)
            efg = e + f + g
            store(work, place, (abc + d + efg) * scale)
            abc, bcd, cde, def_, d, e, f = bcd, cde, def_, efg, e, f, g
    for n in range(length if count > head else 0):
        mean = load(work, at + n * step)
        for k in range(n, n + count - head, 4):
            mean = mean + load(work, sums + k * LANES)
        store(work, at + n * step, mean)
