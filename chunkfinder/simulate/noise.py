"""Beam-correlated Gaussian noise, in which each voxel depends only on the seed and its position."""

from __future__ import annotations

import math
from functools import cache
from statistics import NormalDist

import numpy as np
from numpy.typing import NDArray

from chunkfinder.cube.beam import FWHM_PER_SIGMA
from chunkfinder.engine.blocks import Box, Shape
from chunkfinder.engine.jit import inner, kernel
from chunkfinder.volumes.volume import Volume, Voxels, voxel_bytes

# The quantile table has a node at every float32 whose last 16 bits are zero: 128 to an octave of
# probability, so that interpolation is as good at 9 sigma as at 1.
_FIRST_NODE = int(np.float32(1).view(np.uint32)) >> 16
_OCTAVES = 63


class Noise(Volume):
    """Gaussian noise, correlated over a circular beam. It goes on beyond the cube's faces.

    Parameters
    ----------
    beam_fwhm
        In pixels.
    sigma
        The standard deviation of a voxel, whatever the correlations.
    realistic
        Whether the noise's autocorrelation is the beam, as in an interferometer's image. If not, it
        is white noise convolved with the beam, whose autocorrelation is sqrt(2) times as wide.
    channel_correlation
        That of neighbouring channels, made by smoothing over three. Hanning smoothing gives 2/3.
    """

    def __init__(
        self,
        shape: Shape,
        seed: int,
        beam_fwhm: float,
        sigma: float = 1.0,
        realistic: bool = False,
        channel_correlation: float = 0.0,
    ) -> None:
        self.shape, self.seed, self.beam_fwhm, self.sigma = shape, seed, beam_fwhm, sigma
        width = beam_fwhm / FWHM_PER_SIGMA
        taps = _root_of_gaussian(width) if realistic else _gaussian(width, math.ceil(3.5 * width))
        self._reach = len(taps) // 2
        self._taps = (taps * math.sqrt(sigma / np.sum(taps**2))).astype(np.float32)
        # The weights (side, 1, side) correlate neighbours by 2 side / (1 + 2 side**2).
        self._side = channel_correlation / (1 + math.sqrt(1 - 2 * channel_correlation**2))

    def read(self, box: Box) -> Voxels:
        if not self._side:
            return self._independent_channels(box)
        planes = self._independent_channels(box.padded((1, 0, 0)))
        voxels = planes[:-2] + planes[2:]
        voxels *= np.float32(self._side)
        voxels += planes[1:-1]
        voxels /= np.float32(math.sqrt(1 + 2 * self._side**2))
        return voxels

    def need(self, block: Shape) -> int:
        work_rows = (1, block[1] + 2 * self._reach + 1, block[2] + 2 * self._reach)
        unsmoothed = voxel_bytes((block[0] + 2, block[1], block[2])) if self._side else 0
        return voxel_bytes(block) + voxel_bytes(work_rows) + unsmoothed

    def _independent_channels(self, box: Box) -> Voxels:
        _, ny, nx = box.shape
        voxels = np.zeros(box.shape, np.float32)
        white = np.empty(nx + 2 * self._reach, np.float32)
        rows = np.empty((ny + 2 * self._reach, nx), np.float32)
        z, y, x = box.padded((0, self._reach, self._reach)).start
        _fill(voxels, np.uint64(self.seed), z, y, x, self._taps, _quantiles(), white, rows)
        return voxels


def _gaussian(sigma: float, reach: int) -> NDArray[np.float64]:
    return np.asarray(np.exp(-0.5 * (np.arange(-reach, reach + 1) / (sigma or 1)) ** 2))


def _root_of_gaussian(sigma: float) -> NDArray[np.float64]:
    """The taps whose autocorrelation is a Gaussian at whole pixels.

    A Gaussian narrower by sqrt(2) would do only for a beam that the pixels sample finely.
    """
    reach, middle = math.ceil(3.5 * sigma / math.sqrt(2)) + 1, math.ceil(10 * sigma) + 16
    power = np.abs(np.fft.rfft(_gaussian(sigma, middle)))
    taps = np.fft.irfft(np.sqrt(power), 2 * middle + 1)
    return np.asarray(taps[np.abs(np.arange(-reach, reach + 1))])


@cache
def _quantiles() -> NDArray[np.float32]:
    """The normal deviate below which lies a fraction n / 2**64, for each node n from 1 to 2**63."""
    bits = (_FIRST_NODE + np.arange(128 * _OCTAVES + 2, dtype=np.uint32)) << np.uint32(16)
    fractions = bits.view(np.float32).astype(np.float64) / 2.0**64
    return np.array(list(map(NormalDist().inv_cdf, fractions.tolist())), np.float32)


@inner
def _scramble(state: np.uint64, index: int) -> np.uint64:
    """Number `index` of the SplitMix64 sequence that starts from `state`."""
    bits = state + np.uint64(index) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@inner
def _deviate(bits: np.uint64, quantiles: NDArray[np.float32]) -> np.float32:
    """A standard normal deviate: the lowest bit gives its sign, and the rest its size."""
    uniform = np.float32(np.int64((bits >> np.uint64(1)) | np.uint64(1))).view(np.uint32)
    node = np.uint64((uniform >> 16) - _FIRST_NODE)
    part = np.float32(uniform & 0xFFFF) * np.float32(1 / 65536)
    size = quantiles[node] + part * (quantiles[node + np.uint64(1)] - quantiles[node])
    return np.float32(size * np.float32(2 * np.int64(bits & np.uint64(1)) - 1))


@kernel
def _fill(
    voxels: Voxels,
    seed: np.uint64,
    z0: int,
    y0: int,
    x0: int,
    taps: NDArray[np.float32],
    quantiles: NDArray[np.float32],
    white: NDArray[np.float32],
    rows: NDArray[np.float32],
) -> None:
    """Add noise to `voxels`. (z0, y0, x0) is the first white voxel that the taps reach."""
    nz, ny, nx = voxels.shape
    for z in range(nz):
        plane = _scramble(_scramble(seed, 1), z0 + z)
        for y in range(len(rows)):
            state = _scramble(plane, y0 + y)
            for x in range(len(white)):
                white[x] = _deviate(_scramble(state, x0 + x), quantiles)
            row = rows[y]
            for x in range(nx):
                row[x] = 0
            for k in range(len(taps)):
                _add_scaled(row, white[k:], taps[k])
        for y in range(ny):
            for k in range(len(taps)):
                _add_scaled(voxels[z, y], rows[y + k], taps[k])


@inner
def _add_scaled(total: Voxels, values: Voxels, weight: np.float32) -> None:
    for x in range(len(total)):
        total[x] += weight * values[x]
