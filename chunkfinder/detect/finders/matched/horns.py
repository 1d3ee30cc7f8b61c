"""The other horn of a galaxy whose peak holds only one.

In a rotating disc the two horns of the line lie a little apart on the sky, and one is often the
brighter, so the best template may cover that one alone. The other is then too faint to be found
anywhere in the cube, but not too faint to be found in the few places where it can be.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from chunkfinder.detect.finders.matched.calibration import LEAST_SNR
from chunkfinder.detect.finders.matched.peaks import HORN, SIZE, SNR, WIDTH, Peaks, X, Y, Z
from chunkfinder.engine.jit import kernel
from chunkfinder.volumes.volume import Voxels

# A horn is judged by its squared S/N, less a cost for each way in which it is unlikely.
_USUAL_OFFSET, _LARGEST_OFFSET = 0.7, 1.8  # on the sky, in FWHMs of the first horn
_WIDTH_COST = 2.0  # of a horn that is e times as wide as the first, or as narrow
_SPAN_COST = 12.0  # of making the line as wide as the widest galaxy's
_LEAST_BRIGHTNESS = 0.5  # that a horn should have, as a share of the first one's
_GAP_COST = 3.0  # of a gap as wide as the two horns together
_BRIDGE = 0.35  # how bright a disc is between its horns, as a share of their mean brightness
# A horn brighter than this could as well be another galaxy, and only a bridge can tell.
_MOST_MERIT = 16.0
_LEAST_MERIT = 8.0  # noise alone reaches this beside one peak in ten


@kernel
def find_horns(
    totals: Voxels,
    widths: NDArray[np.int64],
    by_start: Voxels,
    by_pixel: Voxels,
    step: int,
    beam: float,
    peaks: Peaks,
) -> None:
    """Fill in each peak's other horn, if it has one. The S/N is as `find_peaks` takes it."""
    nz, ny, nx = totals.shape[0] - 1, totals.shape[1], totals.shape[2]
    for row in range(len(peaks)):
        peak = peaks[row]
        if peak[SNR] < LEAST_SNR:  # it will get no mask
            continue
        own = int(peak[WIDTH])
        first = int(peak[Z] - (own - 1) / 2 + 0.5)
        fwhm = math.hypot(beam, min(peak[SIZE], 2 * beam)) / step
        y0, x0, reach = peak[Y] / step, peak[X] / step, _LARGEST_OFFSET * fwhm
        best, horn = 0.0, (0, 0, 0, 0, 0.0, 0.0)
        for n in range(len(widths)):
            width = widths[n]
            for gap in range(
                0, min(widths[-1] - own - width, 3 * (own + width)) + 1, width // 4 + 1
            ):
                cost = _GAP_COST * gap / (own + width) + _WIDTH_COST * math.log(width / own) ** 2
                cost += _SPAN_COST * ((own + gap + width) ** 2 - own**2) / max(widths[-1], 64) ** 2
                faintest = _LEAST_BRIGHTNESS * peak[SNR] * math.sqrt(width / own)
                for start in (first + own + gap, first - gap - width):
                    if start < 0 or start + width > nz:
                        continue
                    for y in range(max(math.ceil(y0 - reach), 0), min(int(y0 + reach) + 1, ny)):
                        for x in range(max(math.ceil(x0 - reach), 0), min(int(x0 + reach) + 1, nx)):
                            scale = by_start[n, start] * by_pixel[n, y, x]
                            snr = (totals[start + width, y, x] - totals[start, y, x]) * scale
                            if snr * abs(snr) - cost <= best:  # and the rest only takes away
                                continue
                            offset = ((y - y0) ** 2 + (x - x0) ** 2) / (_USUAL_OFFSET * fwhm) ** 2
                            merit = snr * abs(snr) - max(faintest - snr, 0) ** 2 - cost - offset
                            if merit > best:
                                best = merit
                                horn = start, width, y, x, snr, scale * math.sqrt(width)
        if not best:
            continue
        start, width, y, x, snr, scale = horn
        low, high = (first + own, start) if start > first else (start + width, first)
        merit = best - max(snr * snr - _MOST_MERIT, 0)
        if high > low:
            j, i = min(int((y + y0) / 2 + 0.5), ny - 1), min(int((x + x0) / 2 + 0.5), nx - 1)
            bridge = (totals[high, j, i] - totals[low, j, i]) * scale / math.sqrt(high - low)
            brightness = min(snr / math.sqrt(width), peak[SNR] / math.sqrt(own))
            expected = _BRIDGE * brightness * math.sqrt(high - low)
            merit += min(2 * expected * bridge - expected**2, _MOST_MERIT)
        if merit > _LEAST_MERIT:
            peak[HORN + Z] = (start + width - 1 if start > first else start) - peak[Z]
            peak[HORN + Y], peak[HORN + X] = (y - y0) * step, (x - x0) * step
