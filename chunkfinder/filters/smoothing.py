"""Hanning smoothing of each spectrum, and Gaussian smoothing of each channel.

Both read blanks and the outside of the cube as zero, and leave blanks blank.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from chunkfinder.config.sections.search import GaussianSettings
from chunkfinder.cube.beam import FWHM_PER_SIGMA
from chunkfinder.engine.blocks import Box, Shape, triple, with_halo
from chunkfinder.errors import InputError
from chunkfinder.filters.convolution import convolve
from chunkfinder.volumes.volume import Derived, Volume, Voxels, voxel_bytes

# A tilted kernel costs a multiplication for each of its pixels at each voxel.
_WIDEST_TILTED = 1001
# The indices and weights that `convolve` makes for each element of a window.
_BYTES_PER_TAP = 64


class Smoothed(Derived):
    """A Volume convolved with each of `windows` in turn.

    With a `total`, each voxel is multiplied by that over the weight that fell on usable voxels.
    The outer `rim` rows and columns are blanked.
    """

    def __init__(
        self, source: Volume, windows: Sequence[Voxels], total: float | None = None, rim: int = 0
    ) -> None:
        super().__init__(source)
        self.windows, self.total, self.rim = windows, total, rim
        self.halo = triple(sum(window.shape[a] // 2 for window in windows) for a in range(3))

    def read(self, box: Box) -> Voxels:
        outer, known = box.padded(self.halo), box.padded(self.halo, self.shape)
        values = self.source.read(known)
        usable = values == values
        padded = np.zeros(outer.shape, np.float32)
        np.copyto(padded[known.slices_in(outer)], values, where=usable)
        del values
        result = convolve(padded, self.windows).copy()

        if self.total is not None:
            padded.fill(0)
            padded[known.slices_in(outer)] = usable
            weight = convolve(padded, self.windows)
            with np.errstate(all="ignore"):  # blank voxels may have no weight at all
                result *= np.divide(np.float32(self.total), weight, out=weight)
            del weight
        del padded

        result[~usable[box.slices_in(known)]] = np.nan
        result[np.isinf(result)] = np.nan
        if self.rim:
            y, x = (np.arange(box.start[a], box.stop[a]) for a in (1, 2))
            result[:, (y < self.rim) | (y >= self.shape[1] - self.rim)] = np.nan
            result[:, :, (x < self.rim) | (x >= self.shape[2] - self.rim)] = np.nan
        return result

    def need(self, block: Shape) -> int:
        known = with_halo(block, self.halo, self.shape)
        padded = triple(b + 2 * h for b, h in zip(block, self.halo, strict=True))
        taps = _BYTES_PER_TAP * sum(window.size for window in self.windows)
        usable_mask, small_buffers = math.prod(known), 1 << 17
        working = voxel_bytes(known) + usable_mask + voxel_bytes(padded) + taps
        return max(self.source.need(known), working) + small_buffers


def hanning(source: Volume, width: int) -> Smoothed:
    """Smooth each spectrum with a Hanning window `width` channels wide, raised to odd."""
    half = width // 2 + 1
    reach = min(half, source.shape[0]) - 1
    weights = (1 + np.cos(np.pi * np.arange(-reach, reach + 1) / half)) / (2 * half)
    return Smoothed(source, [weights.astype(np.float32)[:, None, None]])


def gaussian(source: Volume, settings: GaussianSettings) -> Smoothed:
    """Smooth each channel with an elliptical Gaussian of unit integral, cut off on a square."""
    _, ny, nx = source.shape
    major = settings.fwhm / FWHM_PER_SIGMA
    minor = (settings.fwhm_minor or settings.fwhm) / FWHM_PER_SIGMA
    reach = math.ceil(major * math.sqrt(-2 * math.log(settings.cutoff)))
    if settings.edges == "truncate" and 2 * reach >= min(ny, nx):
        raise InputError(
            f"filter.edges: truncate blanks {reach} pixels at each edge, which leaves nothing of "
            f"an image of {nx} x {ny}. Raise filter.cutoff, lower filter.fwhm, or choose the "
            "edges equal or scale."
        )

    windows = _gaussian_windows(major, minor, settings.angle, reach)
    total = math.prod(float(window.sum()) for window in windows)
    return Smoothed(
        source,
        [_within_reach(window, ny, nx) for window in windows],
        total if settings.edges == "scale" else None,
        reach if settings.edges == "truncate" else 0,
    )


def _gaussian_windows(major: float, minor: float, angle: float, reach: int) -> list[np.ndarray]:
    """The kernel as a row and a column where it is separable, or else whole; axes y, x."""
    dx = np.arange(-reach, reach + 1)[None, :]
    dy = dx.T
    if major == minor or angle % 90 == 0:
        across, up = (major, minor) if angle % 180 == 90 else (minor, major)
        return [
            np.exp(-0.5 * (offset / sigma) ** 2) / (math.sqrt(2 * math.pi) * sigma)
            for offset, sigma in ((dx, across), (dy, up))
        ]
    if dx.size > _WIDEST_TILTED:
        raise InputError(
            f"filter.fwhm and filter.cutoff make a tilted kernel {dx.size} pixels wide; the most "
            f"is {_WIDEST_TILTED}. Raise filter.cutoff, or set filter.angle to a multiple of 90."
        )
    cos, sin = math.cos(math.radians(angle)), math.sin(math.radians(angle))
    u, v = (dy * cos - dx * sin) / major, (dx * cos + dy * sin) / minor
    return [np.exp(-0.5 * (u**2 + v**2)) / (2 * math.pi * major * minor)]


def _within_reach(window: np.ndarray, ny: int, nx: int) -> Voxels:
    """A 2D window as 3D float32, less the taps that fall outside the image wherever it is put."""
    cut_y, cut_x = max(window.shape[0] // 2 - ny + 1, 0), max(window.shape[1] // 2 - nx + 1, 0)
    kept = window[cut_y : window.shape[0] - cut_y, cut_x : window.shape[1] - cut_x]
    return kept.astype(np.float32)[None]
