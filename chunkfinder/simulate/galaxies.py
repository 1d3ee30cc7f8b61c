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


@dataclass(frozen=True)
class Galaxies:
    """Rotating discs as observed, the beam included; each array has one value a galaxy.

    A galaxy is an elliptical Gaussian on the sky. In each pixel its line is Gaussian, and moves
    along the major axis, so the line of the whole galaxy is Gaussian too.
    """

    x: Values  # the centre, in 0-based pixels and channels
    y: Values
    z: Values
    peak: Values  # the value at the centre, in the cube's unit
    w50: Values  # the FWHM of the integrated line, in channels
    major: Values  # FWHMs on the sky, in pixels
    minor: Values
    angle: Values  # of the major axis, in degrees from +y towards -x
    local_width: Values  # the FWHM of the line in one pixel; the rest of w50 is rotation

    @staticmethod
    def unresolved(
        x: ArrayLike, y: ArrayLike, z: ArrayLike, peak: ArrayLike, w50: ArrayLike, beam_fwhm: float
    ) -> Galaxies:
        """Point sources with Gaussian lines. A single number serves for all of them."""
        columns = np.broadcast_arrays(
            np.atleast_1d(x), y, z, peak, w50, beam_fwhm, beam_fwhm, 0, w50
        )
        return Galaxies(*(column.astype(np.float64) for column in columns))

    def __len__(self) -> int:
        return len(self.x)

    @property
    def flux_total(self) -> Values:
        """The sum of each galaxy's voxels, in a cube that holds all of it and samples it well."""
        volume = self.major * self.minor * self.local_width / FWHM_PER_SIGMA**3
        return np.asarray(self.peak * volume * (2 * math.pi) ** 1.5)

    def bounds(self) -> NDArray[np.int64]:
        """The box outside which each galaxy is zero: rows of start z, y, x and stop z, y, x."""
        sine, cosine = np.sin(np.radians(self.angle)), np.cos(np.radians(self.angle))
        along_y = np.hypot(self.major * cosine, self.minor * sine)
        along_x = np.hypot(self.major * sine, self.minor * cosine)
        reach = np.column_stack([self.w50, along_y, along_x]) * math.sqrt(_EDGE) / FWHM_PER_SIGMA
        centre = np.column_stack([self.z, self.y, self.x])
        return np.hstack([np.ceil(centre - reach), np.floor(centre + reach) + 1]).astype(np.int64)


def scatter_galaxies(
    shape: Shape, count: int, seed: int, beam_fwhm: float, peak: Range, w50: Range, size: Range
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
    return Galaxies(x, y, z, peaks, width, major, minor, angle, local_width)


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
        for z in range(max(box[0], z0), min(box[3], z0 + nz)):
            for y in range(max(box[1], y0), min(box[4], y0 + ny)):
                for x in range(max(box[2], x0), min(box[5], x0 + nx)):
                    dz, dy, dx = z - model[0], y - model[1], x - model[2]
                    along = (dy * model[5] - dx * model[4]) / model[6]
                    across = (dx * model[5] + dy * model[4]) / model[7]
                    line = (dz - model[9] * along) / model[8]
                    distance = along * along + across * across + line * line
                    if distance <= _EDGE:
                        voxels[z - z0, y - y0, x - x0] += model[3] * math.exp(-0.5 * distance)
