"""The exact running median along each spectrum."""

import numpy as np
from numpy.typing import NDArray

from chunkfinder.engine.jit import kernel
from chunkfinder.statistics.selection import Floats

# Spectra handled side by side: a few vectors' worth, so that their windows stay in the cache.
_LANES = 128


def running_median(spectra: Floats, width: int) -> Floats:
    """The median of the non-blank values in a centred window, cut short at the ends.

    `spectra` has the axes channel, spectrum. An even `width` is raised by one. Blanks stay blank.
    """
    reach = min(width // 2, spectra.shape[0] - 1)
    medians = np.empty_like(spectra)
    window = np.empty((2 * reach + 2, _LANES), np.float32)
    leaving, entering, carried = (np.empty(_LANES, np.float32) for _ in range(3))
    _slide(spectra, medians, reach, window, leaving, entering, carried, np.empty(_LANES, np.int64))
    return medians


def running_median_workspace(channels: int, width: int) -> int:
    """Bytes that `running_median` needs beside its argument and its result."""
    window_rows, work_rows = min(width, 2 * channels), 8  # of float32, one for each lane
    return 4 * _LANES * (window_rows + work_rows)


@kernel
def _slide(
    spectra: Floats,
    medians: Floats,
    reach: int,
    window: Floats,
    leaving: Floats,
    entering: Floats,
    carried: Floats,
    counts: NDArray[np.int64],
) -> None:
    """Keep each spectrum's window sorted, with infinity for a missing value.

    One sweep without branches takes the old value out and puts the new one in, so the spectra
    go through it together.
    """
    channels, total = spectra.shape
    missing = np.float32(np.inf)
    for first in range(0, total, _LANES):
        lanes = min(_LANES, total - first)
        for lane in range(_LANES):
            counts[lane] = 0
            for rank in range(window.shape[0]):
                window[rank, lane] = missing

        for centre in range(-reach, channels):
            for lane in range(lanes):
                old = new = missing
                if centre > reach:
                    old = spectra[centre - reach - 1, first + lane]
                if centre + reach < channels:
                    new = spectra[centre + reach, first + lane]
                leaving[lane] = old if old < missing else missing
                entering[lane] = new if new < missing else missing
                carried[lane] = -missing
                counts[lane] += int(new < missing) - int(old < missing)

            for rank in range(window.shape[0] - 1):
                for lane in range(_LANES):
                    here, above = window[rank, lane], window[rank + 1, lane]
                    kept = here if here < leaving[lane] else above
                    below, new = carried[lane], entering[lane]
                    placed = below if below > new else new
                    window[rank, lane] = placed if placed < kept else kept
                    carried[lane] = kept

            if centre >= 0:
                for lane in range(lanes):
                    value, count = spectra[centre, first + lane], counts[lane]
                    if value == value:
                        lower, upper = window[(count - 1) // 2, lane], window[count // 2, lane]
                        value = np.float32(0.5 * (np.float64(lower) + np.float64(upper)))
                    medians[centre, first + lane] = value
