"""How many detections are false, from those of the opposite sign and from the theory of noise.

The peaks of smooth Gaussian noise above a S/N of t are as many as (t^2 - 1) exp(-t^2 / 2) times the
number of resolution elements (Adler 1981). The opposite sign sets the scale of that curve where it
has enough peaks, and adds to it wherever it clearly exceeds it, as artefacts make it do.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from chunkfinder.detect.finders.matched.templates import TemplateBank

Reals = NDArray[np.float64]

# Below this the list of peaks is not complete, as judging them as discs reorders them.
LEAST_SNR = 4.75
_PEAKS_PER_ELEMENT = (4 * math.log(2)) ** 1.5 / (2 * math.pi) ** 2
# Neighbouring templates share their peaks. This many are distinct, in simulated noise.
_DISTINCT_SHARE = 0.55
_THEORY_IS_WORTH = 5  # peaks of the opposite sign
_CHANCE = 1.5  # standard deviations by which the opposite sign may exceed the curve by chance
_OCTAVE = 1.5  # real sources are counted from a S/N to this many times it


@dataclass(frozen=True)
class Calibration:
    """The S/N of the candidates of each sign, ascending, and the false ones above the least."""

    found: Reals
    opposite: Reals
    noise_peaks: float

    @staticmethod
    def of(found: Reals, opposite: Reals, bins: int, bank: TemplateBank) -> Calibration:
        """Calibrate a search of so many non-blank bins."""
        found, opposite = found[found >= LEAST_SNR], opposite[opposite >= LEAST_SNR]
        elements = sum(
            bins / (bank.resolution(size) ** 2 * (width + 1))
            for size in bank.sizes
            for width in bank.widths
        )
        theory = _DISTINCT_SHARE * _PEAKS_PER_ELEMENT * elements * float(_tail(LEAST_SNR))
        # Only peaks that noise could have made say how much noise there is.
        seen = np.count_nonzero(opposite < LEAST_SNR + 1) / (1 - _share_above(LEAST_SNR + 1))
        scaled = theory * (seen + _THEORY_IS_WORTH) / (theory + _THEORY_IS_WORTH)
        return Calibration(np.sort(found), np.sort(opposite), float(scaled))

    def false_above(self, snr: Reals | float) -> Reals:
        """Return the expected number of false candidates of at least this S/N."""
        noise, opposite = self.noise_peaks * _share_above(snr), _count_above(self.opposite, snr)
        return np.asarray(noise + np.maximum(opposite - noise - _CHANCE * np.sqrt(opposite), 0))

    def threshold(self, false_fraction: float) -> float:
        """Return the lowest S/N above which no more than this share is expected to be false."""
        allowed = false_fraction * _count_above(self.found, self.found)
        passing = self.found[self.false_above(self.found) <= allowed]
        lowest = passing.min(initial=np.inf)
        # Between candidates, the level that one more would have had to reach is the more telling.
        levels = np.arange(LEAST_SNR, 2 * LEAST_SNR, 0.01)
        count = int(_count_above(self.found, lowest)) + 1
        enough = self.false_above(levels) <= false_fraction * count
        enough &= levels > self.found[self.found < lowest].max(initial=0)
        return float(min(levels[enough].min(initial=np.inf), lowest))

    def reliability(self, snr: Reals) -> Reals:
        """Return the share of the candidates of about each S/N that are real."""
        high = _OCTAVE * snr
        false = self.false_above(snr) - self.false_above(high)
        real = np.maximum(_count_above(self.found, snr) - _count_above(self.found, high) - false, 1)
        # Noise crowds to the bottom of that range, where real sources and artefacts do not.
        noise = self.noise_peaks * (_share_above(snr) - _share_above(high))
        slope = snr - 2 * snr / (snr**2 - 1)
        crowded = self.noise_peaks * _share_above(snr) * slope * snr * math.log(_OCTAVE)
        return np.asarray(real / (real + crowded + np.maximum(false - noise, 0)))


def _tail(snr: Reals | float) -> Reals:
    return np.asarray((np.square(snr) - 1) * np.exp(-np.square(snr) / 2))


def _share_above(snr: Reals | float) -> Reals:
    return _tail(snr) / _tail(LEAST_SNR)


def _count_above(ascending: Reals, snr: Reals | float) -> NDArray[np.int64]:
    return np.asarray(len(ascending) - np.searchsorted(ascending, snr))
