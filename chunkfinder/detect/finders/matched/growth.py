"""The mask of one peak, grown until its flux converges.

The core is the template's own footprint, with whatever significant emission is connected to it.
Shells are then added round the core for as long as they bring flux. Shells follow the core's shape
and not the noise, so they add the faint wings of a galaxy without biasing its flux.

Each bin belongs to the nearest peak, and a mask keeps only its own. So masks never overlap, and
each can be made by itself however large the galaxy that they add up to.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from chunkfinder.detect.finders.matched import filtering, noise
from chunkfinder.detect.finders.matched.peaks import NOISE, SIZE, SNR, WIDTH, Indices, Peaks, X, Y, Z
from chunkfinder.detect.finders.matched.templates import SKY_SAMPLING, TemplateBank, gaussian_taps
from chunkfinder.detect.scans import Runs
from chunkfinder.engine.blocks import Box, Shape, triple
from chunkfinder.engine.jit import inner, kernel
from chunkfinder.volumes.volume import Volume, Voxels

CORE_SNR = 3.0
_FEWEST_SHELLS, _MOST_SHELLS = 2, 6
_SHELL_SNR = 2.0
_OUTSIDE = 255  # as a shell's number
_SMOOTHING = 0.5, 1.4  # beams: the least and the most that the core is looked for at
_FARTHEST = 16  # beams on the sky, and narrowest widths along the spectrum, beyond a template
_NOISY_CHANNEL = 1.5  # times the expected noise
BYTES_PER_BIN = 40  # of the box: its values, smoothings, distances, owners and the flood's stack


class Grown(NamedTuple):
    """One peak's mask, and the peaks whose territory it borders on."""

    runs: Runs  # of bins
    flux: float
    neighbours: Indices  # their rows
    saddles: NDArray[np.float64]  # the brightest place on each border, over this peak's brightness


def farthest(bank: TemplateBank) -> Shape:
    """Return how far any mask can reach from its peak, in bins."""
    sky = math.ceil(bank.sizes[-1] + _FARTHEST * bank.beam)
    return bank.widths[-1] // 2 + _FARTHEST * bank.widths[0], sky, sky


def grow(binned: Volume, bank: TemplateBank, peaks: Peaks, row: int) -> Grown:
    """Return the mask of one of `peaks`, which hold all that are within twice `farthest` of it."""
    peak = peaks[row]
    centre = triple(np.rint(peak[: X + 1]))
    sky = math.ceil(0.5 * math.hypot(bank.beam, peak[SIZE]) + 0.7 * peak[SIZE] + 3 * bank.beam)
    near = int(peak[WIDTH]) // 2 + 4 * bank.widths[0], sky, sky
    for reach in (triple(map(min, near, farthest(bank))), farthest(bank)):
        box = Box(centre, centre).padded(reach, binned.shape)
        box = Box(box.start, triple(map(min, np.add(box.stop, 1), binned.shape)))
        grown, confined = _grow_within(binned, box, bank, peaks, row)
        if not confined:
            break
    return grown


def _grow_within(
    binned: Volume, box: Box, bank: TemplateBank, peaks: Peaks, row: int
) -> tuple[Grown, bool]:
    """Return the mask within a box, and whether the box cut it short."""
    peak, values = peaks[row], binned.read(box)
    blank = np.isnan(values)
    values[blank] = 0
    snr, corner = _smoothed_snr(values, peak, bank), np.array(box.start)

    shells = np.full(box.shape, _OUTSIDE, np.uint8)
    radius = 0.5 * math.hypot(bank.beam, peak[SIZE])
    stack = np.empty((box.size, 3), np.int16)
    brightest = _flood(snr, peak[: X + 1] - corner, radius, peak[WIDTH] / 2, stack, shells)
    del stack
    steps = np.array([max(bank.widths[0] / 3, 1), *[max(bank.beam / SKY_SAMPLING, 1)] * 2])
    _number_shells(shells, steps.astype(np.float32), np.empty((2, *box.shape), np.float32))
    shells[blank] = _OUTSIDE

    owners = np.full(box.shape, -1, np.int32)
    sums = np.zeros((2, _MOST_SHELLS + 1))
    metric = bank.beam, 1.3 * bank.widths[0]
    _share_out(values, shells, peaks, _rivals(peaks, row, box, metric), corner, metric, owners, sums)
    errors = peak[NOISE] * np.sqrt(sums[1] * max(0.6 * bank.beam**2, 1))
    count = _FEWEST_SHELLS
    while count < _MOST_SHELLS and sums[0, count + 1] > _SHELL_SNR * errors[count + 1]:
        count += 1

    saddles, runs = np.full(len(peaks), -np.inf), np.empty((box.size // 2 + box.size // box.shape[2], 4), np.int32)
    open_faces = np.array([np.greater(box.start, 0), np.less(box.stop, binned.shape)])
    length, confined = _outline(snr, shells, owners, row, count, open_faces, saddles, runs)
    runs = runs[:length] + np.array([*box.start, 0], np.int32)
    touching = np.flatnonzero(saddles > -np.inf)
    flux = float(sums[0, : count + 1].sum())
    return Grown(runs, flux, touching, saddles[touching] / max(brightest, 1.0)), confined


def _smoothed_snr(values: Voxels, peak: Peaks, bank: TemplateBank) -> Voxels:
    """Return the S/N after a smoothing that is finer than the peak's template."""
    size = min(max(0.6 * peak[SIZE], _SMOOTHING[0] * bank.beam), _SMOOTHING[1] * bank.beam)
    reach = int(min(max(peak[WIDTH] / 3, bank.widths[0]), 3 * bank.widths[0]) / 2)
    totals = filtering.smooth_sky(values, gaussian_taps(size), spare=1)
    sigma = peak[NOISE] * bank.beam / bank.resolution(size)
    per_pixel = min(1 / (0.57 * bank.resolution(size) ** 2), 1.0)
    measured, error = noise.channel_noise(totals[:-1], per_pixel)
    # A channel with interference counts for less, lest the core spread along its stripes.
    noisy = measured > sigma * (_NOISY_CHANNEL + 3 * error)
    weights = np.where(noisy, (sigma / np.where(noisy, measured, 1)) ** 2, 1) / sigma
    taps = np.full(2 * reach + 1, (2 * reach + 1) ** -0.5, np.float32)
    slab = np.empty(totals.shape[::2], np.float32)
    filtering.accumulate(totals, weights.astype(np.float32), taps, slab)
    return np.diff(totals, axis=0)


@inner
def _distance(peak: Peaks, z: float, y: float, x: float, metric: tuple[float, float]) -> float:
    """Return how far a place is outside a peak's emission; inside it, a little less than zero."""
    beam, line = metric
    radius = 0.5 * math.hypot(beam, peak[SIZE]) * math.sqrt(math.log2(peak[SNR] / CORE_SNR) + 0.5)
    across, along = math.hypot(y - peak[Y], x - peak[X]), abs(z - peak[Z])
    outside = math.hypot(max(across - radius, 0) / beam, max(along - peak[WIDTH] / 2, 0) / line)
    return float(outside or max(across / radius, 2 * along / (peak[WIDTH] + 1)) - 1)


def _rivals(peaks: Peaks, row: int, box: Box, metric: tuple[float, float]) -> Indices:
    rows = np.empty(len(peaks) + 1, np.int64)
    return rows[: _list_rivals(peaks, row, np.array(box) - [[0], [1]], metric, rows)]


@kernel
def _list_rivals(
    peaks: Peaks, row: int, corners: Indices, metric: tuple[float, float], rows: Indices
) -> int:
    """List a peak, then every one that may be the nearest somewhere between two corners."""
    most = 0.0
    for n in range(8):
        z, y, x = corners[n & 1, 0], corners[n >> 1 & 1, 1], corners[n >> 2, 2]
        most = max(most, _distance(peaks[row], float(z), float(y), float(x), metric))
    rows[0], count = row, 1
    for other in range(len(peaks)):
        z = min(max(float(peaks[other, Z]), corners[0, 0]), corners[1, 0])
        y = min(max(float(peaks[other, Y]), corners[0, 1]), corners[1, 1])
        x = min(max(float(peaks[other, X]), corners[0, 2]), corners[1, 2])
        if other != row and _distance(peaks[other], z, y, x, metric) <= most:
            rows[count] = other
            count += 1
    return count


@kernel
def _flood(
    snr: Voxels,
    centre: NDArray[np.float64],
    radius: float,
    half_width: float,
    stack: NDArray[np.int16],
    shells: NDArray[np.uint8],
) -> float:
    """Mark the core as shell 0, and return the greatest S/N under the template."""
    nz, ny, nx = snr.shape
    count, brightest = 0, 0.0
    for z in range(nz):
        for y in range(ny if abs(z - centre[0]) <= max(half_width, 0.5) else 0):
            for x in range(nx):
                if (y - centre[1]) ** 2 + (x - centre[2]) ** 2 <= max(radius**2, 0.5):
                    shells[z, y, x], brightest = 0, max(brightest, snr[z, y, x])
                    stack[count, 0], stack[count, 1], stack[count, 2] = z, y, x
                    count += snr[z, y, x] > CORE_SNR
    while count:
        count -= 1
        z0, y0, x0 = int(stack[count, 0]), int(stack[count, 1]), int(stack[count, 2])
        for n in range(6):
            z, y, x = _beside(z0, y0, x0, n)
            inside = 0 <= z < nz and 0 <= y < ny and 0 <= x < nx
            if inside and shells[z, y, x] and snr[z, y, x] > CORE_SNR:
                shells[z, y, x] = 0
                stack[count, 0], stack[count, 1], stack[count, 2] = z, y, x
                count += 1
    return brightest


@inner
def _beside(z: int, y: int, x: int, n: int) -> tuple[int, int, int]:
    """Return the nth of the six bins that share a face with one."""
    step = 2 * (n & 1) - 1
    return z + step * (n >> 1 == 0), y + step * (n >> 1 == 1), x + step * (n >> 1 == 2)


@kernel
def _number_shells(shells: NDArray[np.uint8], steps: Voxels, work: Voxels) -> None:
    """Give each bin its distance from the core, in `steps` along each axis, rounded."""
    flat, far = shells.reshape(-1), np.float32(_MOST_SHELLS + 0.5) ** 2
    old, new = work[0].reshape(-1), work[1].reshape(-1)
    for i in range(flat.size):
        old[i] = far if flat[i] else np.float32(0)
    stride = flat.size
    for axis in range(3):
        length = shells.shape[axis]
        span, stride = stride, stride // length
        for i in range(flat.size):
            new[i] = old[i]
        for shift in range(1, min(int((_MOST_SHELLS + 0.5) * steps[axis]) + 1, length)):
            cost, offset = (np.float32(shift) / steps[axis]) ** 2, shift * stride
            for start in range(0, flat.size, span):
                lower, upper = np.uint64(start), np.uint64(start + offset)
                for i in range(np.uint64(span - offset)):
                    new[lower + i] = min(new[lower + i], old[upper + i] + cost)
                for i in range(np.uint64(span - offset)):
                    new[upper + i] = min(new[upper + i], old[lower + i] + cost)
        old, new = new, old
    for i in range(flat.size):
        flat[i] = np.uint8(math.sqrt(old[i]) + 0.5) if old[i] < far else _OUTSIDE


@kernel
def _share_out(
    values: Voxels,
    shells: NDArray[np.uint8],
    peaks: Peaks,
    rivals: Indices,
    corner: Indices,
    metric: tuple[float, float],
    owners: NDArray[np.int32],
    sums: NDArray[np.float64],
) -> None:
    """Find the nearest peak to each bin, and the sum and count of the first rival's by shell."""
    for k in range(shells.shape[0]):
        for j in range(shells.shape[1]):
            for i in range(shells.shape[2]):
                if shells[k, j, i] == _OUTSIDE:
                    continue
                z, y, x = float(k + corner[0]), float(j + corner[1]), float(i + corner[2])
                owner, least = rivals[0], np.inf
                for rival in rivals[: len(rivals) if len(rivals) > 1 else 0]:
                    distance = _distance(peaks[rival], z, y, x, metric)
                    if distance < least or (distance == least and rival < owner):
                        owner, least = rival, distance
                owners[k, j, i] = owner
                if owner == rivals[0]:
                    sums[0, shells[k, j, i]] += values[k, j, i]
                    sums[1, shells[k, j, i]] += 1


@kernel
def _outline(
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
                    k, j, i = _beside(z, y, x, n)
                    if not (0 <= k < nz and 0 <= j < ny and 0 <= i < nx):
                        confined |= open_faces[n & 1, n >> 1]
                    elif (other := owners[k, j, i]) >= 0 and other != row:
                        saddles[other] = max(saddles[other], min(snr[z, y, x], snr[k, j, i]))
    return count, confined
