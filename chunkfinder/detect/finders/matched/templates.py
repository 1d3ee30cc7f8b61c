"""The bank of templates, and the coarser grid on which it is searched.

A template is a Gaussian on the sky times a boxcar with soft shoulders along the spectrum. The noise
of a radio image is correlated over the beam, so the best filter for a galaxy is its shape *before*
the beam: for a point source, no smoothing at all.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from chunkfinder.config.sections.search import MatchedSettings
from chunkfinder.cube.beam import FWHM_PER_SIGMA
from chunkfinder.cube.cube import Cube
from chunkfinder.cube.units import conversion
from chunkfinder.engine.blocks import Shape
from chunkfinder.errors import InputError, warn

# A galaxy that lies midway between two neighbouring templates loses about 3% of its S/N.
_SIZES = (0.0, 0.6, 1.4, 2.4, 4.0)  # FWHM in beams
_WIDTH_RATIO = math.sqrt(2)
_NARROWEST, _WIDEST = 25.0, 600.0  # km/s: the thermal width of HI, and a giant spiral's rotation
_ASSUMED_BEAM = 3.0  # pixels
_ASSUMED_NARROWEST, _ASSUMED_WIDEST = 3.0, 100.0  # channels
# Very fine channels are chosen to resolve lines that are narrower than a galaxy's.
_MOST_CHANNELS_IN_NARROWEST = 12.0
# Binning leaves at least this many samples across the beam, and across the narrowest line.
SKY_SAMPLING, _LINE_SAMPLING = 2.4, 3.0
_MOST_BINS = 256  # across any template
_LIGHT = 299_792.458  # km/s


@dataclass(frozen=True)
class TemplateBank:
    """Every pair of a size and a width is a template. All lengths are in bins."""

    binning: Shape  # voxels to a bin, along z, y and x
    beam: float  # FWHM of a round beam of the real one's area
    sizes: tuple[float, ...]  # FWHM on the sky, ascending
    widths: tuple[int, ...]  # along the spectrum, ascending

    @staticmethod
    def of(cube: Cube, settings: MatchedSettings) -> TemplateBank:
        """Return the templates that the settings give, or else those that suit the header."""
        nz, ny, nx = cube.shape
        beam, minor = _beam_pixels(cube)
        sizes = settings.sizes or [n * beam for n in _SIZES if n * beam < max(ny, nx) / 2]
        widths = settings.widths or _widths(cube)
        if min(widths) > nz:
            raise InputError(
                f"Every one of filter.widths exceeds the cube's {nz} channels. Give smaller ones."
            )
        across = max(int(math.hypot(minor, min(sizes)) / SKY_SAMPLING), 1)
        along = max(int(min(widths) / _LINE_SAMPLING), 1)
        for name, lengths, step in (("sizes", sizes, across), ("widths", widths, along)):
            if max(lengths) > _MOST_BINS * step:
                raise InputError(
                    f"filter.{name} reaches {max(lengths):g}, but beside the smallest of them "
                    f"the most is {_MOST_BINS * step}. Search the largest in a run of their own."
                )
        bins = {max(round(width / along), 1) for width in widths if width <= nz}
        scaled = tuple(sorted({size / across for size in sizes}))
        return TemplateBank((along, across, across), beam / across, scaled, tuple(sorted(bins)))

    @property
    def shoulder(self) -> NDArray[np.float32]:
        """The weights that soften each boxcar, as turbulence softens the edges of a line."""
        order = 2 * min(self.widths[0] - 1, 2)
        return np.array([math.comb(order, k) / 2**order for k in range(order + 1)], np.float32)

    @property
    def halo(self) -> Shape:
        """How far the largest template reaches from its centre, with room to tell a peak."""
        sky = len(gaussian_taps(self.sizes[-1])) // 2 + self.step(self.sizes[-1])
        return 3 * self.widths[-1] // 4 + len(self.shoulder), sky, sky

    def resolution(self, size: float) -> float:
        """Return the FWHM over which noise is correlated, once it is smoothed to this size."""
        return math.sqrt(self.beam**2 + 2 * size**2)

    def step(self, size: float) -> int:
        """Return the spacing on the sky at which templates of this size are tried."""
        return max(int(self.resolution(size) / SKY_SAMPLING), 1)

    def independence(self, size: float, step: int = 1) -> float:
        """Return what share of an independent sample of the noise's strength each pixel is."""
        half_a_beam_area = 0.57 * self.resolution(size) ** 2
        return min(step**2 / half_a_beam_area, 1.0)


@lru_cache(typed=True)
def gaussian_taps(fwhm: float) -> NDArray[np.float32]:
    """Return a Gaussian of unit sum, cut at three standard deviations. Callers share it."""
    sigma = fwhm / FWHM_PER_SIGMA
    offsets = np.arange(-round(3 * sigma), round(3 * sigma) + 1)
    taps = np.exp(-0.5 * (offsets / (sigma or 1)) ** 2)
    return np.asarray(taps / taps.sum(), np.float32)


def _beam_pixels(cube: Cube) -> tuple[float, float]:
    """Return the FWHM of a round beam of the same area, and that of the minor axis."""
    if cube.beam is None:
        if cube.shape[1] * cube.shape[2] > 1:
            warn(
                f"The matched finder takes the beam of {cube.name} to be {_ASSUMED_BEAM:g} pixels "
                "across. If it is not, set input.beam_fwhm."
            )
        return _ASSUMED_BEAM, _ASSUMED_BEAM
    fwhm = FWHM_PER_SIGMA * math.sqrt(cube.beam.area / (2 * math.pi))
    roundness = cube.beam.minor / cube.beam.major
    return max(fwhm, 1.0), fwhm * math.sqrt(roundness if roundness < 1 else 1)


def _widths(cube: Cube) -> list[float]:
    """Return the widths of galaxies' lines in channels, as far as the band has room for them."""
    channels, narrowest, widest = cube.shape[0], _ASSUMED_NARROWEST, _ASSUMED_WIDEST
    if speed := _channel_speed(cube):
        narrowest, widest = _NARROWEST / speed, _WIDEST / speed
    elif channels > 1:
        warn(
            f"The channels of {cube.name} have no width in velocity, so the matched finder looks "
            f"for lines of {narrowest:g} to {widest:g} channels. To change that, set filter.widths."
        )
    narrowest = max(min(narrowest, _MOST_CHANNELS_IN_NARROWEST, channels / 10), 1.0)
    widest = max(min(widest, 0.8 * channels, 40 * narrowest), narrowest)
    count = int(math.log(widest / narrowest, _WIDTH_RATIO)) + 1
    return [narrowest * _WIDTH_RATIO**n for n in range(count)]


def _channel_speed(cube: Cube) -> float | None:
    """Return the width of the middle channel in km/s, if the header tells."""
    world = cube.coordinates
    if not world.has_spectral:
        return None
    low, high = world.spectral(cube.shape[0] / 2 + np.array([-1.0, 0.0])).tolist()
    step, kind = abs(high - low), world.spectral_type
    if kind in ("VRAD", "VOPT", "VELO"):
        return step * conversion(world.spectral_unit, "km/s", cube.name) or None
    scale = {"ZOPT": 1 + low, "BETA": 1.0}.get(kind, low)
    return _LIGHT * step / abs(scale) if scale and 0 < step < math.inf else None
