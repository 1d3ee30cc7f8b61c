"""The S/N of a faint peak as a rotating disc, averaged over the shapes that the disc could have.

The best of many templates flatters noise, which can choose among them. A galaxy instead fits many
similar shapes at once, and its two halves lie a little apart on the sky. So near the threshold a
peak is judged by its likelihood summed over places, widths and rotations, expressed again as a S/N.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from chunkfinder.detect.finders.matched.peaks import SNR, WIDTH, Peaks, X, Y, Z, neighbours
from chunkfinder.engine.jit import kernel
from chunkfinder.volumes.volume import Voxels

_AMPLITUDE = 5.5  # the S/N that the likelihood is worked out for: about where thresholds fall
_SURE = 8.0  # a peak beyond this needs no second opinion
# A sum over shapes is less than its best term. This restores the scale of S/N, for simulated noise.
_OFFSET = 1.3
# Not every source is a small disc, so the best template still sets these limits.
_MOST_LOSS, _MOST_GAIN = 0.35, 0.8
_WIDEST = 5  # a disc's width, over that of its best template
_REACH = 1.2  # beams from the peak, for either half
_ROTATIONS = 0.25, 0.6  # beams between the halves, on each axis, in two equally likely populations


def weigh_as_discs(
    totals: Voxels,
    widths: NDArray[np.int64],
    by_start: Voxels,
    by_pixel: Voxels,
    step: int,
    beam: float,
    peaks: Peaks,
) -> None:
    """Revise the S/N of the faint peaks, but for those that a stronger one could lend light to.

    The peaks come strongest first, and the other arrays are as `filtering.find_peaks` takes them.
    """
    reach = max(round(_REACH * beam / step), 1)
    offsets = np.arange(2 * reach + 1)
    apart = ((offsets[:, None] - offsets) * step / beam) ** 2
    rotations = np.array([np.exp(-0.5 * apart / spread**2) for spread in _ROTATIONS])
    rotations /= rotations[:, reach].sum(axis=1)[:, None, None]
    # Lines are most often of the middle widths, and may start in any channel.
    logs = np.log(widths)
    likely = np.exp(-0.5 * ((logs - logs.mean()) / max(np.ptp(logs) / 4, 0.5)) ** 2)
    priors = likely / likely.sum() / (np.exp(logs.mean()) + 1) * (step / beam) ** 2 / len(rotations)
    work = np.empty((3, len(offsets), len(offsets)))
    stronger, rows = neighbours(peaks, 1.5 * widths[-1], 3 * beam)
    along = _WIDEST * peaks[rows, WIDTH] + peaks[stronger, WIDTH] / 2
    lit = np.abs(peaks[stronger, Z] - peaks[rows, Z]) < np.minimum(along, widths[-1])
    alone = np.abs(peaks[:, SNR]) < _SURE
    alone[rows[lit & (peaks[stronger, SNR] * peaks[rows, SNR] > 0)]] = False
    faint = peaks[alone]
    _weigh(totals, widths, by_start, by_pixel, step, priors, rotations, work, faint)
    peaks[alone] = faint


@kernel
def _weigh(
    totals: Voxels,
    widths: NDArray[np.int64],
    by_start: Voxels,
    by_pixel: Voxels,
    step: int,
    priors: NDArray[np.float64],
    rotations: NDArray[np.float64],
    work: NDArray[np.float64],
    peaks: Peaks,
) -> None:
    nz, ny, nx = totals.shape[0] - 1, totals.shape[1], totals.shape[2]
    reach, lower, upper, spread = work.shape[1] // 2, work[0], work[1], work[2]
    for peak in peaks:
        snr, total = abs(peak[SNR]), 0.0
        y0, x0 = (
            max(int(peak[Y] / step + 0.5) - reach, 0),
            max(int(peak[X] / step + 0.5) - reach, 0),
        )
        rows, columns = min(2 * reach + 1, ny - y0), min(2 * reach + 1, nx - x0)
        for n in range(len(widths)):
            width, centre = widths[n], int(peak[Z] + 0.5)
            stride = width // 16 + 1
            stop = min(centre, nz - width) + 1 if width <= _WIDEST * peak[WIDTH] else 0
            for start in range(max(centre - width + 1, 0), stop, stride):
                middle, scale = (
                    start + width // 2,
                    math.copysign(_AMPLITUDE, peak[SNR]) * by_start[n, start],
                )
                for j in range(rows):
                    for i in range(columns):
                        y, x = y0 + j, x0 + i
                        factor, between = scale * by_pixel[n, y, x], totals[middle, y, x]
                        lower[j, i] = math.exp(factor * (between - totals[start, y, x]))
                        upper[j, i] = math.exp(factor * (totals[start + width, y, x] - between))
                for rotation in rotations:
                    for j in range(rows):
                        for i in range(columns):
                            spread[j, i] = 0
                        for k in range(rows):
                            for i in range(columns):
                                spread[j, i] += rotation[j, k] * upper[k, i]
                        for i in range(columns):
                            along = 0.0
                            for k in range(columns):
                                along += rotation[i, k] * spread[j, k]
                            total += priors[n] * stride * lower[j, i] * along
        disc = math.log(total) / _AMPLITUDE + _OFFSET if total > 0 else 0.0
        peak[SNR] = math.copysign(min(max(disc, snr - _MOST_LOSS), snr + _MOST_GAIN), peak[SNR])
