"""The mask of one peak, grown until its flux converges.

The core is the template's own footprint, with whatever significant emission is connected to it.
Shells are then added round the core for as long as they bring flux. Shells follow the core's shape
and not the noise, so they add the faint wings of a galaxy without biasing its flux.

Each bin belongs to the nearest peak, and a mask keeps only its own. So masks never overlap, and
each can be made by itself however large the galaxy that they add up to.
"""

from __future__ import annotations

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from chunkfinder.detect.finders.matched import filtering, noise, territories
from chunkfinder.detect.finders.matched.noise import Levels
from chunkfinder.detect.finders.matched.peaks import (
    HORN,
    SIZE,
    USUAL_NOISE,
    WIDTH,
    Indices,
    Peaks,
    X,
    Z,
)
from chunkfinder.detect.finders.matched.shells import MOST_SHELLS, OUTSIDE, flood, number_shells
from chunkfinder.detect.finders.matched.templates import SKY_SAMPLING, TemplateBank, gaussian_taps
from chunkfinder.detect.finders.matched.territories import Extents
from chunkfinder.detect.scans import Runs
from chunkfinder.engine.blocks import Box, Shape
from chunkfinder.engine.jit import kernel
from chunkfinder.volumes.volume import Volume, Voxels

LEAST_SADDLE = 0.3  # of the fainter of two peaks, for them to be one galaxy
_FOOTPRINT = 0.6  # a template's radius, in FWHMs
_CORE_SNR, _SHELL_SNR = 3.0, 2.0
_SMOOTHING = 0.5, 1.4  # beams: the least and the most that the core is looked for at
_FARTHEST = 16  # beams on the sky, and narrowest widths along the spectrum, beyond a template
_NOISY_CHANNEL = 1.5  # times the expected noise
BYTES_PER_BIN = 50  # of a cutout: its values, smoothings, distances, owners, runs and a stack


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


def rivalry(bank: TemplateBank) -> Shape:
    """Return how far apart two peaks can be and still contend for a bin."""
    along, up, across = farthest(bank)
    return 2 * along + 2, 2 * up + 2, 2 * across + 2


def grow(binned: Volume, bank: TemplateBank, peaks: Peaks, extents: Extents, row: int) -> Grown:
    """Return the mask of one of `peaks`, which hold all that are within `rivalry` of it."""
    # This runs for every peak and holds the GIL, so it keeps to plain numbers.
    peak = peaks[row]
    centre, horn = [round(place) for place in peak[: X + 1].tolist()], peak[HORN:].tolist()
    horn[Z] = math.copysign(max(abs(horn[Z]) - float(peak[WIDTH]) / 2, 0), horn[Z])
    ends = [sorted((at, at + round(offset))) for at, offset in zip(centre, horn, strict=True)]
    limits = [
        (max(at - most, 0), min(at + most + 1, length))
        for at, most, length in zip(centre, farthest(bank), binned.shape, strict=True)
    ]
    sky = math.ceil(1.3 * peak[SIZE] + 3.5 * bank.beam)
    reach = [int(peak[WIDTH]) // 2 + 3 * bank.widths[0] + 3, sky, sky]
    while True:
        axes = [
            (max(first - n, low), min(last + n + 1, high), first - n > low, last + n + 1 < high)
            for (first, last), n, (low, high) in zip(ends, reach, limits, strict=True)
        ]
        start, stop, *open_faces = zip(*axes, strict=True)
        values = np.ascontiguousarray(binned.read(Box(start, stop)))
        bounds = np.array([start, stop, rivalry(bank), *open_faces], np.int64)
        grown, confined = _grow_within(values, bounds, bank, peaks, extents, row)
        if not confined:
            return grown
        reach = [2 * n for n in reach]


def _grow_within(
    values: Voxels, bounds: Indices, bank: TemplateBank, peaks: Peaks, extents: Extents, row: int
) -> tuple[Grown, bool]:
    """Return the mask within a cutout, and whether it reaches a face that could be moved out.

    The rows of `bounds` are the cutout's start and stop, `rivalry`, and whether each lower face
    and each upper face could be moved.
    """
    peak, blank = peaks[row], np.empty(values.shape, np.bool_)
    _zero_blanks(values, blank)
    snr, radius = _smoothed_snr(values, peak, bank), _FOOTPRINT * math.hypot(bank.beam, peak[SIZE])
    # A shell is thinner than the beam, so its noise is correlated over about half of that.
    correlated = max(0.6 * bank.beam**2, 1.0)
    given = peaks, extents, row, bounds, radius, bank.beam, bank.widths[0], correlated
    runs, fluxes, neighbours, saddles, confined = _mask(values, blank, snr, *given)
    return Grown(runs, float(fluxes.sum()), neighbours, saddles), confined


@kernel
def _mask(
    values: Voxels,
    blank: NDArray[np.bool_],
    snr: Voxels,
    peaks: Peaks,
    extents: Extents,
    row: int,
    bounds: Indices,
    radius: float,
    beam: float,
    narrowest: int,
    correlated: float,
) -> tuple[Runs, NDArray[np.float64], Indices, NDArray[np.float64], bool]:
    """Return the runs, each shell's flux, the neighbours, the saddles, and whether confined."""
    peak, line = peaks[row], 1.3 * narrowest
    rivals, extents = territories.contenders(peaks, extents, row, bounds, beam, line)
    own = 0
    while rivals[own] != row:
        own += 1

    shells, owners = np.empty(values.shape, np.uint8), np.empty(values.shape, np.int32)
    numbers, owned, blanks = shells.reshape(-1), owners.reshape(-1), blank.reshape(-1)
    for i in range(values.size):
        numbers[i], owned[i] = OUTSIDE, -1
    stack = np.empty((values.size + 1, 4), np.int16)
    footprint, steps = np.zeros(8), np.zeros(3, np.float32)
    for axis in range(3):
        footprint[axis], footprint[3 + axis] = extents[own, axis], peak[HORN + axis]
        steps[axis] = max(beam / SKY_SAMPLING if axis else narrowest / 3, 1.0)
    footprint[6], footprint[7] = radius, peak[WIDTH] / 2
    brightest = max(flood(snr, footprint, _CORE_SNR, stack, shells), 1.0)
    number_shells(shells, steps, np.empty((2, *values.shape), np.float32))
    territories.share_out(shells, extents, own, beam, line, stack, owners)
    for i in range(values.size):
        numbers[i] = OUTSIDE if blanks[i] else numbers[i]

    sums, count, bins = np.zeros((2, MOST_SHELLS + 1)), 1, 0
    territories.sum_shells(values, shells, owners, own, sums)
    while count < MOST_SHELLS:
        error = peak[USUAL_NOISE] * math.sqrt(sums[1, count + 1] * correlated)
        if not sums[0, count + 1] > _SHELL_SNR * error:
            break
        count += 1
    for shell in range(count + 1):
        bins += int(sums[1, shell])

    saddles, runs = np.zeros(len(rivals)), np.empty((bins, 4), np.int32)
    for rival in range(len(rivals)):
        saddles[rival] = -np.inf
    length, confined = territories.outline(
        snr, shells, owners, own, count, bounds[3:], saddles, runs
    )
    territories.follow_bridges(snr, owners, extents, own, LEAST_SADDLE * brightest, saddles)
    placed, touching = np.empty((length, 4), np.int32), 0
    for n in range(length):
        for column in range(4):
            placed[n, column] = runs[n, column] + (bounds[0, column] if column <= X else 0)
    for rival in range(len(rivals)):
        if saddles[rival] > -np.inf:
            rivals[touching], saddles[touching] = rivals[rival], saddles[rival] / brightest
            touching += 1
    return placed, sums[0, : count + 1], rivals[:touching], saddles[:touching], confined


def _smoothed_snr(values: Voxels, peak: Peaks, bank: TemplateBank) -> Voxels:
    """Return the S/N after a smoothing that is finer than the peak's template."""
    size = min(max(0.6 * peak[SIZE], _SMOOTHING[0] * bank.beam), _SMOOTHING[1] * bank.beam)
    reach = int(min(max(peak[WIDTH] / 3, bank.widths[0]), 3 * bank.widths[0]) / 2)
    totals = filtering.smooth_sky(values, gaussian_taps(size), spare=1)
    sigma = peak[USUAL_NOISE] * bank.beam / bank.resolution(size)
    measured, error = noise.channel_noise(totals[:-1], bank.independence(size))
    weights = np.empty(len(values), np.float32)
    _weigh_channels(float(sigma), measured, error, weights)
    filtering.accumulate(totals, weights, _boxcar(2 * reach + 1))
    return np.asarray(totals[1:] - totals[:-1])


@cache
def _boxcar(width: int) -> Voxels:
    """Return the taps of a boxcar that leaves white noise as strong as it was."""
    return np.full(width, width**-0.5, np.float32)


@kernel
def _weigh_channels(sigma: float, measured: Levels, error: Levels, weights: Voxels) -> None:
    """Let a channel with interference count for less, lest the core spread along its stripes."""
    for z in range(len(weights)):
        noisy = measured[z] > sigma * (_NOISY_CHANNEL + 3 * error[z])
        weights[z] = ((sigma / measured[z]) ** 2 if noisy else 1.0) / sigma


@kernel
def _zero_blanks(values: Voxels, blank: NDArray[np.bool_]) -> None:
    flat, marks = values.reshape(-1), blank.reshape(-1)
    for i in range(flat.size):
        value = flat[i]
        marks[i], flat[i] = value != value, value if value == value else np.float32(0)
