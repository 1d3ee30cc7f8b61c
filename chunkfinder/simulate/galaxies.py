"""Model galaxies, and a Volume that adds them to any other as its blocks are read."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from chunkfinder.cube.beam import FWHM_PER_SIGMA
from chunkfinder.engine.blocks import Box, Shape
from chunkfinder.engine.jit import kernel
from chunkfinder.volumes.volume import Derived, Volume, Voxels

Values = NDArray[np.float64]
Range = tuple[float, float]

# A model ends at this squared distance in sigma, which leaves out 0.002% of its flux.
_EDGE = 25.0
# The share of the integrated line's variance that rotation gives a fully resolved galaxy.
_ROTATION = 0.8
# A horned line falls off over this share of its w50, but over no fewer channels than these.
_FLANK_SHARE, _LEAST_FLANK = 0.2, 2.0
_DIPS = (0.15, 0.45)  # the range of its depth between the horns


@dataclass(frozen=True)
class Galaxies:
    """Rotating discs as observed, the beam included; each array has one value a galaxy.

    In each channel a galaxy is an elliptical Gaussian, which moves along the major axis from one
    channel to the next. The line of the whole galaxy is Gaussian if `horns` is 0. Otherwise that
    Gaussian is parted at its peak, and between the halves it is 1 - dip (1 - 3 u**4 + 2 u**6),
    where u runs from -1 at one horn to 1 at the other.
    """

    x: Values  # the centre, in 0-based pixels and channels
    y: Values
    z: Values
    peak: Values  # the highest value, in the cube's unit
    w50: Values  # the FWHM of the integrated line, in channels
    major: Values  # FWHMs on the sky, in pixels, of a Gaussian with the same second moments
    minor: Values
    angle: Values  # of the major axis, in degrees from +y towards -x
    local_width: Values  # the FWHM of the line in one pixel; the rest of w50 is rotation
    horns: Values  # the distance between them, in channels
    dip: Values  # how far the middle of the line lies below the horns, as a share of them

    @staticmethod
    def unresolved(
        x: ArrayLike, y: ArrayLike, z: ArrayLike, peak: ArrayLike, w50: ArrayLike, beam_fwhm: float
    ) -> Galaxies:
        """Point sources with Gaussian lines. A single number serves for all of them."""
        columns = np.broadcast_arrays(
            np.atleast_1d(x), y, z, peak, w50, beam_fwhm, beam_fwhm, 0, w50, 0, 0
        )
        return Galaxies(*(column.astype(np.float64) for column in columns))

    def __len__(self) -> int:
        return len(self.x)

    @property
    def flux_total(self) -> Values:
        """The sum of each galaxy's voxels, in a cube that holds all of it and samples it well."""
        volume = self.major * self.minor * self.local_width / FWHM_PER_SIGMA**3
        over_gaussian = self._line_moments()[0] / self.w50
        return np.asarray(self.peak * volume * (2 * math.pi) ** 1.5 * over_gaussian)

    @property
    def channel_major(self) -> Values:
        """The FWHM along the major axis in any one channel, in pixels."""
        return np.asarray(self.major * self.local_width / self.w50)

    @property
    def drift(self) -> Values:
        """The pixels that the image moves along the major axis from one channel to the next."""
        rotation = np.sqrt(np.maximum(self.major**2 - self.channel_major**2, 0))
        return np.asarray(rotation / self._line_moments()[1])

    def log_line(self, which: NDArray[np.int64], z: NDArray[np.int64]) -> Values:
        """The logarithm of these galaxies' lines in these channels, relative to their peaks."""
        horn, offset = self.horns[which] / 2, np.abs(z - self.z[which])
        flank = (self.w50[which] - 2 * horn) / FWHM_PER_SIGMA
        u = np.divide(offset, horn, out=np.ones(len(offset)), where=offset < horn)
        between = np.log1p(-self.dip[which] * (1 - 3 * u**4 + 2 * u**6))
        return np.asarray(between - 0.5 * (np.maximum(offset - horn, 0) / flank) ** 2)

    def _line_moments(self) -> tuple[Values, Values]:
        """The FWHMs of the Gaussians with the line's area and peak, and with its variance."""
        area_per_fwhm = math.sqrt(2 * math.pi) / FWHM_PER_SIGMA
        horn, flanks = self.horns / 2, self.w50 - self.horns
        sigma = flanks / FWHM_PER_SIGMA
        width = flanks + self.horns * (1 - 24 / 35 * self.dip) / area_per_fwhm
        between = 2 * horn**3 * (1 / 3 - 8 / 63 * self.dip)
        outside = area_per_fwhm * flanks * (horn**2 + sigma**2) + 4 * horn * sigma**2
        return width, FWHM_PER_SIGMA * np.sqrt((between + outside) / (area_per_fwhm * width))

    def bounds(self) -> NDArray[np.int64]:
        """The box outside which each galaxy is zero: rows of start z, y, x and stop z, y, x."""
        sine, cosine = np.sin(np.radians(self.angle)), np.cos(np.radians(self.angle))
        along_y = np.hypot(self.major * cosine, self.minor * sine)
        along_x = np.hypot(self.major * sine, self.minor * cosine)
        widths = np.column_stack([self.w50 - self.horns, along_y, along_x])
        reach = widths * math.sqrt(_EDGE) / FWHM_PER_SIGMA
        reach[:, 0] += self.horns / 2
        centre = np.column_stack([self.z, self.y, self.x])
        return np.hstack([np.ceil(centre - reach), np.floor(centre + reach) + 1]).astype(np.int64)


def scatter_galaxies(
    shape: Shape,
    count: int,
    seed: int,
    beam_fwhm: float,
    peak: Range,
    w50: Range,
    size: Range,
    horned: bool = False,
) -> Galaxies:
    """Random galaxies, as far apart as their number allows.

    Each property is uniform in its range. `size` is the FWHM of the major axis before the beam,
    in pixels; (0, 0) gives point sources.
    """
    random = np.random.default_rng(seed)
    sky = math.hypot(size[1], beam_fwhm)
    z, y, x = _spread_out(shape, count, np.array([w50[1], sky, sky]), random).T
    width, length = random.uniform(*w50, count), random.uniform(*size, count)
    major = np.hypot(length, beam_fwhm)
    minor = np.hypot(length * random.uniform(0.3, 1, count), beam_fwhm)
    local_width = width * np.sqrt(1 - _ROTATION * (length / major) ** 2)
    peaks, angle = random.uniform(*peak, count), random.uniform(0, 360, count)
    horns = dip = np.zeros(count)
    if horned:
        flanks = np.maximum(_FLANK_SHARE * width, _LEAST_FLANK)
        horns = np.maximum(width - flanks, 0)
        # Horns that are closer than their own width blend into one flat top.
        dip = random.uniform(*_DIPS, count) * np.minimum(horns / (2 * flanks), 1)
    return Galaxies(x, y, z, peaks, width, major, minor, angle, local_width, horns, dip)


def _spread_out(shape: Shape, count: int, fwhm: Values, random: np.random.Generator) -> Values:
    """Positions (z, y, x), each in a cell of its own and away from that cell's faces."""
    lengths = np.array(shape)
    scale = np.max(lengths / fwhm)
    while np.prod(cells := np.maximum(lengths // (scale * fwhm), 1).astype(np.int64)) < count:
        scale *= 0.97
    chosen = np.sort(random.choice(np.prod(cells), count, replace=False))
    cell = lengths / cells
    freedom = np.maximum(cell - 3 * fwhm, np.minimum(cell - 1, 1).clip(0))
    middles = (np.column_stack(np.unravel_index(chosen, tuple(cells))) + 0.5) * cell - 0.5
    return np.asarray(middles + random.uniform(-0.5, 0.5, (count, 3)) * freedom)


class Injected(Derived):
    """A Volume with galaxies added to it. Blank voxels stay blank."""

    def __init__(self, source: Volume, galaxies: Galaxies) -> None:
        g = galaxies
        angle = np.radians(g.angle)
        widths = np.column_stack([g.major, g.minor, g.local_width]) / FWHM_PER_SIGMA
        shear = np.sqrt(np.maximum(g.w50**2 - g.local_width**2, 0)) / FWHM_PER_SIGMA
        columns = [g.z, g.y, g.x, g.peak, np.sin(angle), np.cos(angle), *widths.T, shear]
        flank, channel_major = np.array([g.w50 - g.horns, g.channel_major]) / FWHM_PER_SIGMA
        columns += [g.horns / 2, g.dip, flank, channel_major, g.drift]
        self._models = np.ascontiguousarray(np.column_stack(columns), np.float64)
        self._bounds = np.ascontiguousarray(g.bounds())
        super().__init__(source)

    def read(self, box: Box) -> Voxels:
        voxels = self.source.read(box)
        _add_models(voxels, *box.start, self._bounds, self._models)
        return voxels

    def need(self, block: Shape) -> int:
        # A task in another process gets its own copy of the models.
        return self.source.need(block) + self._models.nbytes + self._bounds.nbytes


@kernel
def _add_models(
    voxels: Voxels, z0: int, y0: int, x0: int, bounds: NDArray[np.int64], models: Values
) -> None:
    """Add each model in turn, so that the rounding where two overlap is the same in any block."""
    nz, ny, nx = voxels.shape
    for n in range(len(models)):
        box, model = bounds[n], models[n]
        peak, sine, cosine, major, minor, local, shear = model[3:10]
        horn, dip, flank, channel_major, drift = model[10:15]
        for z in range(max(box[0], z0), min(box[3], z0 + nz)):
            dz, height = z - model[0], peak
            if abs(dz) < horn:
                u2 = (dz / horn) ** 2
                height *= 1 - dip * (1 - 3 * u2 * u2 + 2 * u2 * u2 * u2)
            for y in range(max(box[1], y0), min(box[4], y0 + ny)):
                for x in range(max(box[2], x0), min(box[5], x0 + nx)):
                    dy, dx = y - model[1], x - model[2]
                    across = (dx * cosine + dy * sine) / minor
                    if horn > 0:
                        along = (dy * cosine - dx * sine - drift * dz) / channel_major
                        line = max(abs(dz) - horn, 0.0) / flank
                    else:
                        along = (dy * cosine - dx * sine) / major
                        line = (dz - shear * along) / local
                    distance = along * along + across * across + line * line
                    if distance <= _EDGE:
                        voxels[z - z0, y - y0, x - x0] += height * math.exp(-0.5 * distance)
