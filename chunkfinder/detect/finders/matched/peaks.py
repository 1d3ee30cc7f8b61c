"""Peaks of the templates, and which of them are one and the same feature.

Peaks are rows of an array, in bins. One feature makes a peak in many templates, so they are taken
from the strongest down, and each is credited only with what the earlier ones do not explain.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from chunkfinder.detect.finders.matched.templates import TemplateBank
from chunkfinder.engine.jit import inner, kernel

# The columns:
#   Z, Y, X, SIZE, WIDTH   the template
#   SNR                    negative for the opposite sign
#   NOISE                  of one bin there, were channels independent and pixels correlated over
#                          the beam; the root mean square over the template's channels
#   USUAL_NOISE            the same, but for any few channels that are much noisier than the rest
#   HORN + Z, Y or X       the offset to the far end of the line's other horn, or else 0
Peaks = NDArray[np.float32]
Z, Y, X, SIZE, WIDTH, SNR, NOISE, USUAL_NOISE, HORN = range(9)
COLUMNS = HORN + 3
Indices = NDArray[np.int64]

LEAST_SNR = 4.5  # noise alone passes this once in about a thousand cubic beams by line widths
# Real galaxies are not quite like any template, so a peak with less of its own is just the misfit.
_LEAST_SHARE = 0.3
_SAME = 0.7  # templates that overlap more than this are one peak
_FOUR_LN2 = 4 * math.log(2)


def distinct(peaks: Peaks, bank: TemplateBank) -> Peaks:
    """Return the peaks that stronger ones do not explain, strongest first, with their own S/N."""
    return _unexplained(peaks, bank, True)


def once_each(peaks: Peaks, bank: TemplateBank) -> Peaks:
    """Return distinct peaks strongest first, less those that a second window found again."""
    return _unexplained(peaks, bank, False)


def _unexplained(peaks: Peaks, bank: TemplateBank, subtract: bool) -> Peaks:
    peaks = peaks[np.lexsort((*peaks.T[::-1], -np.abs(peaks[:, SNR])))]
    reach = bank.widths[-1], 1.5 * bank.resolution(bank.sizes[-1])
    cells, counts = _cells(peaks, *reach)
    kept = np.zeros(len(peaks), bool)
    _explain(peaks, bank.beam, subtract, cells, counts, *_lists(counts, len(peaks)), kept)
    return peaks[kept]


def neighbours(peaks: Peaks, channels: float, pixels: float) -> tuple[Indices, Indices]:
    """Return the pairs of rows whose centres are within these distances, each pair once."""
    cells, counts = _cells(peaks, channels, pixels)
    pairs = np.empty((0, 2), np.int64)
    for _ in range(2):  # to count them, then to list them
        count = _pair(peaks, channels, pixels, cells, counts, *_lists(counts, len(peaks)), pairs)
        pairs = pairs if count == len(pairs) else np.empty((count, 2), np.int64)
    return pairs[:, 0], pairs[:, 1]


@kernel
def connect(labels: Indices, first: Indices, second: Indices) -> None:
    """Join these pairs of rows in `labels`, which gives the first row of each one's group."""
    for k in range(len(first)):
        a, b = first[k], second[k]
        while labels[a] != a:
            labels[a] = labels[labels[a]]
            a = labels[a]
        while labels[b] != b:
            labels[b] = labels[labels[b]]
            b = labels[b]
        labels[max(a, b)] = min(a, b)
    for row in range(len(labels)):
        labels[row] = labels[labels[row]]


def _cells(peaks: Peaks, channels: float, pixels: float) -> tuple[Indices, Indices]:
    """Return each peak's place on a grid of this spacing with an empty rim, and its shape."""
    places = (peaks[:, : X + 1] // np.array([channels, pixels, pixels])).astype(np.int64)
    places += 1 - places.min(axis=0, initial=np.iinfo(np.int32).max)
    counts = places.max(axis=0, initial=0) + 2
    return (places[:, 0] * counts[1] + places[:, 1]) * counts[2] + places[:, 2], counts


def _lists(counts: Indices, rows: int) -> tuple[Indices, Indices]:
    """Return empty linked lists: the last row in each cell, and the row before each row."""
    return np.full(counts.prod(), -1, np.int64), np.empty(rows, np.int64)


@inner
def _around(cell: int, counts: Indices, n: int) -> int:
    """Return the nth of the 27 cells in and around one."""
    return int(cell + ((n // 9 - 1) * counts[1] + n // 3 % 3 - 1) * counts[2] + n % 3 - 1)


@inner
def _overlap(p: Peaks, q: Peaks, beam: float) -> float:
    """Return the correlation of two templates, in noise that is correlated over the beam."""
    a, b = p[WIDTH] + 1, q[WIDTH] + 1  # the shoulders add about a bin
    shared = min(a, b, (a + b) / 2 - abs(p[Z] - q[Z]))
    if shared <= 0:
        return 0.0
    spread = beam**2 + p[SIZE] ** 2 + q[SIZE] ** 2
    alike = math.sqrt((beam**2 + 2 * p[SIZE] ** 2) * (beam**2 + 2 * q[SIZE] ** 2)) / spread
    apart = ((p[Y] - q[Y]) ** 2 + (p[X] - q[X]) ** 2) / spread
    return float(shared / math.sqrt(a * b) * alike * math.exp(-_FOUR_LN2 * apart))


@kernel
def _explain(
    peaks: Peaks,
    beam: float,
    subtract: bool,
    cells: Indices,
    counts: Indices,
    last: Indices,
    before: Indices,
    kept: NDArray[np.bool_],
) -> None:
    for row in range(len(peaks)):
        snr = peaks[row, SNR]
        own = abs(snr)
        for n in range(27):
            other = last[_around(cells[row], counts, n)]
            while other >= 0:
                if peaks[other, SNR] * snr > 0:
                    overlap = _overlap(peaks[row], peaks[other], beam)
                    if subtract or overlap > _SAME:
                        own -= abs(peaks[other, SNR]) * (overlap if subtract else 1)
                other = before[other]
        if own >= max(LEAST_SNR * subtract, _LEAST_SHARE * abs(snr)):
            peaks[row, SNR], kept[row] = math.copysign(own, snr), True
            before[row], last[cells[row]] = last[cells[row]], row


@kernel
def _pair(
    peaks: Peaks,
    channels: float,
    pixels: float,
    cells: Indices,
    counts: Indices,
    last: Indices,
    before: Indices,
    pairs: Indices,
) -> int:
    count = 0
    for row in range(len(peaks)):
        p = peaks[row]
        for n in range(27):
            other = last[_around(cells[row], counts, n)]
            while other >= 0:
                q = peaks[other]
                if abs(p[Z] - q[Z]) <= channels and math.hypot(p[Y] - q[Y], p[X] - q[X]) <= pixels:
                    if count < len(pairs):
                        pairs[count, 0], pairs[count, 1] = other, row
                    count += 1
                other = before[other]
        before[row], last[cells[row]] = last[cells[row]], row
    return count
