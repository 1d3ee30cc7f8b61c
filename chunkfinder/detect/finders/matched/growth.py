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

from chunkfinder.detect.finders.matched import filtering, noise, territories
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
from chunkfinder.detect.scans import Runs
from chunkfinder.engine.blocks import Box, Shape, triple
from chunkfinder.volumes.volume import Volume, Voxels

LEAST_SADDLE = 0.3  # of the fainter of two peaks, for them to be one galaxy
_FOOTPRINT = 0.6  # a template's radius, in FWHMs
_CORE_SNR, _SHELL_SNR = 3.0, 2.0
_SMOOTHING = 0.5, 1.4  # beams: the least and the most that the core is looked for at
_FARTHEST = 16  # beams on the sky, and narrowest widths along the spectrum, beyond a template
_NOISY_CHANNEL = 1.5  # times the expected noise
BYTES_PER_BIN = 48  # of a cutout: its values, smoothings, distances, owners, runs and a stack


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
    centre, horn = np.rint(peak[: X + 1]), peak[HORN:].copy()
    horn[Z] -= np.sign(horn[Z]) * min(abs(horn[Z]), peak[WIDTH] / 2)
    ends = np.array([centre, centre + np.rint(horn)])
    limit = Box(triple(centre), triple(centre + 1)).padded(farthest(bank), binned.shape)
    sky = math.ceil(1.3 * peak[SIZE] + 3.5 * bank.beam)
    reach = np.array([peak[WIDTH] // 2 + 3 * bank.widths[0] + 3, sky, sky])
    while True:
        box = Box(triple(ends.min(axis=0) - reach), triple(ends.max(axis=0) + reach + 1))
        box = box.overlap(limit)
        open_faces = np.array([np.greater(box.start, limit.start), np.less(box.stop, limit.stop)])
        grown, confined = _grow_within(binned.read(box), box.start, open_faces, bank, peaks, row)
        if not confined:
            return grown
        reach *= 2


def _grow_within(
    values: Voxels,
    corner: Shape,
    open_faces: NDArray[np.bool_],
    bank: TemplateBank,
    peaks: Peaks,
    row: int,
) -> tuple[Grown, bool]:
    """Return the mask within a cutout, and whether it reaches a face that could be moved out."""
    peak, blank = peaks[row], np.isnan(values)
    values[blank] = 0
    snr, line = _smoothed_snr(values, peak, bank), 1.3 * bank.widths[0]
    extents = territories.extents_of(peaks, bank.beam, corner)
    rivals = territories.contenders(extents, row, triple(values.shape), bank.beam, line)
    extents, row = extents[rivals], int(np.searchsorted(rivals, row))

    shells, stack = (
        np.full(values.shape, OUTSIDE, np.uint8),
        np.empty((values.size + 1, 3), np.int16),
    )
    radius = _FOOTPRINT * math.hypot(bank.beam, peak[SIZE])
    footprint = np.concatenate([extents[row, : X + 1], peak[HORN:], [radius, peak[WIDTH] / 2]])
    brightest = max(flood(snr, footprint, _CORE_SNR, stack, shells), 1.0)
    steps = np.maximum([bank.widths[0] / 3, *[bank.beam / SKY_SAMPLING] * 2], 1, dtype=np.float32)
    number_shells(shells, steps, np.empty((2, *values.shape), np.float32))
    owners = np.full(values.shape, -1, np.int32)
    territories.share_out(shells, extents, row, bank.beam, line, stack, owners)
    shells[blank] = OUTSIDE

    sums, count = np.zeros((2, MOST_SHELLS + 1)), 1
    territories.sum_shells(values, shells, owners, row, sums)
    # A shell is thinner than the beam, so its noise is correlated over about half of that.
    errors = peak[USUAL_NOISE] * np.sqrt(sums[1] * max(0.6 * bank.beam**2, 1))
    while count < MOST_SHELLS and sums[0, count + 1] > _SHELL_SNR * errors[count + 1]:
        count += 1

    saddles, runs = np.full(len(rivals), -np.inf), np.empty((int(sums[1].sum()), 4), np.int32)
    length, confined = territories.outline(
        snr, shells, owners, row, count, open_faces, saddles, runs
    )
    territories.follow_bridges(snr, owners, extents, row, LEAST_SADDLE * brightest, saddles)
    touching = np.flatnonzero(saddles > -np.inf)
    runs = runs[:length] + np.array([*corner, 0], np.int32)
    flux = float(sums[0, : count + 1].sum())
    return Grown(runs, flux, rivals[touching], saddles[touching] / brightest), confined


def _smoothed_snr(values: Voxels, peak: Peaks, bank: TemplateBank) -> Voxels:
    """Return the S/N after a smoothing that is finer than the peak's template."""
    size = min(max(0.6 * peak[SIZE], _SMOOTHING[0] * bank.beam), _SMOOTHING[1] * bank.beam)
    reach = int(min(max(peak[WIDTH] / 3, bank.widths[0]), 3 * bank.widths[0]) / 2)
    totals = filtering.smooth_sky(values, gaussian_taps(size), spare=1)
    sigma = peak[USUAL_NOISE] * bank.beam / bank.resolution(size)
    measured, error = noise.channel_noise(totals[:-1], bank.independence(size))
    # A channel with interference counts for less, lest the core spread along its stripes.
    noisy = measured > sigma * (_NOISY_CHANNEL + 3 * error)
    weights = np.where(noisy, (sigma / np.where(noisy, measured, 1)) ** 2, 1) / sigma
    taps = np.full(2 * reach + 1, (2 * reach + 1) ** -0.5, np.float32)
    slab = np.empty(totals.shape[::2], np.float32)
    filtering.accumulate(totals, weights.astype(np.float32), taps, slab)
    return np.diff(totals, axis=0)
