"""A second look at each source, in a box that reaches a beam beyond its mask."""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from chunkfinder.cube.beam import FWHM_PER_SIGMA
from chunkfinder.cube.cube import Cube
from chunkfinder.detect.scans import Indices
from chunkfinder.engine.jit import kernel
from chunkfinder.measure.cutouts import Boxes, Cutouts, Labels, Parts, Reals
from chunkfinder.measure.flags import Flag, flags_where
from chunkfinder.measure.packs import frame
from chunkfinder.measure.reducer import Partial, Reducer, Reduction
from chunkfinder.measure.results import Columns
from chunkfinder.volumes.volume import Volume, Voxels

# In standard deviations. It is high, as the noise beside a peak of noise tends to be positive too.
SIGNIFICANT = 4.0
MUCH_FLUX = 0.25  # of that in the mask

_NARROWEST_MARGIN, _WIDEST_MARGIN = 2, 16  # pixels
_FEWEST_CHANNELS = 3
_MAJOR_PER_FWHM = 0.94  # what the `major` column is, for a Gaussian
_WEIGHT_REACH = 2.0  # in standard deviations, which the box must hold

# Columns of the sums. FREE voxels belong to no source. SQUARES are the mask's squared offsets from
# the centroid along z, y and x. WEIGHTED is the moment-0 map times 1, y, x, yy, xx and xy.
OWN, FREE, FREE_COUNT, NEGATIVE_SQUARES, NEGATIVE_COUNT, SQUARES, WEIGHTED = 0, 1, 2, 3, 4, 5, 8
_SUMS = 14


def beam_area(cube: Cube) -> float:
    """Return the number of pixels that share their noise."""
    return max(cube.beam.area, 1.0) if cube.beam else 1.0


def sky_margin(cube: Cube) -> int:
    """Return the beam's FWHM in whole pixels, within limits that bound the size of a read."""
    fwhm = FWHM_PER_SIGMA * math.sqrt(beam_area(cube) / (2 * math.pi))
    return min(max(round(fwhm), _NARROWEST_MARGIN), _WIDEST_MARGIN)


def margins_around(extents: Indices, margin: int) -> Indices:
    """Return how far `surroundings` looks beyond boxes of these extents, in z, y and x."""
    margins: Indices = np.full(extents.shape, margin)
    margins[:, 0] = np.maximum(extents[:, 0] // 2, _FEWEST_CHANNELS)
    return margins


def surroundings(
    searched: Volume, margin: int, area: float, reducer: Reducer, found: Columns
) -> Columns:
    """Measure the flux outside each mask, and a size that does not depend on where the mask ends.

    Parameters
    ----------
    searched
        The cube without its baseline, which would pass for flux. Its unit does not matter.
    margin, area
        From `sky_margin` and `beam_area`.
    found
        What `SourceParameters` measured.
    """
    boxes = reducer.boxes
    centres = np.column_stack([found[f"{axis}_centroid"] for axis in "zyx"])
    centres = np.clip(centres, boxes.start, boxes.stop - 1) - boxes.anchor
    widths = np.fmax(found["major"] / _MAJOR_PER_FWHM, margin) / FWHM_PER_SIGMA
    widths = np.minimum(widths, (boxes.extents[:, 1:].max(axis=1) / 2 + margin) / _WEIGHT_REACH)
    given = np.column_stack([centres, widths, boxes.extents])
    reduction = Reduction("surroundings", _start, partial(_fill_around, searched, margin))
    sums = reducer.take(reduction, given).sums
    noise = np.sqrt(sums[:, NEGATIVE_SQUARES] / np.maximum(sums[:, NEGATIVE_COUNT], 1))
    outside = sums[:, FREE] / np.where(sums[:, OWN] > 0, sums[:, OWN], np.nan)
    much = sums[:, FREE] > SIGNIFICANT * summed_noise(noise, sums[:, FREE_COUNT], area)
    much &= outside > MUCH_FLUX
    return {
        "flags": found["flags"] | flags_where(Flag.FLUX_OUTSIDE, much),
        "outside_ratio": outside,
        "nearby_noise": noise.astype(np.float32),
        "mask_variances": (sums[:, SQUARES:WEIGHTED] / found["n_voxels"][:, None]).astype("f4"),
        "covariance": _unweighted(sums[:, WEIGHTED:], widths**2).astype(np.float32),
    }


def free_flux(searched: Volume, reducer: Reducer) -> Columns:
    """Measure the sum and the number of the voxels in each box that belong to no source."""
    reduction = Reduction("free voxels", _start, partial(_fill, searched))
    sums = reducer.take(reduction, np.ones((reducer.boxes.size, 4))).sums
    return {"flux": sums[:, FREE], "count": sums[:, FREE_COUNT]}


def summed_noise(noise: Reals, count: Reals, area: float) -> Reals:
    """Return the noise of a sum of `count` voxels, which is shared over `area` pixels."""
    return np.asarray(noise * np.sqrt(count * np.minimum(area, count)))


def _unweighted(moments: Reals, weight_variance: Reals) -> Reals:
    """The yy, xx and xy variances of the Gaussian that has these moments once it is weighted.

    Multiplying Gaussians adds their inverse covariances. NaN where no Gaussian would do.
    """
    y, x, yy, xx, xy = (moments[:, 1:] / moments[:, :1]).T
    yy, xx, xy = yy - y * y, xx - x * x, xy - x * y
    determinant = yy * xx - xy * xy
    shift = determinant / weight_variance
    scale = 1 - (yy + xx - shift) / weight_variance
    valid = (moments[:, 0] > 0) & (determinant > 0) & (scale > 0) & (yy > 0) & (yy > shift)
    scale[~valid] = np.nan
    return np.asarray(np.column_stack([yy - shift, xx - shift, xy]) / scale[:, None])


def _start(boxes: Boxes, given: Reals) -> Partial:
    return Partial.empty(boxes.size, sums=_SUMS)


def _fill_around(
    searched: Volume, margin: int, cutouts: Cutouts, given: Reals, result: Partial
) -> None:
    boxes, extents = cutouts.boxes, given[:, 4:].astype(np.int64)
    margins = margins_around(extents, margin)
    # The part of a wide source in one tile grows only on the sides where the source ends.
    start = np.maximum(boxes.start - margins * (boxes.start == boxes.anchor), 0)
    stop = np.minimum(boxes.stop + margins * (boxes.stop == boxes.anchor + extents), searched.shape)
    _fill(searched, cutouts.resized(start.astype(np.int32), stop.astype(np.int32)), given, result)


def _fill(searched: Volume, cutouts: Cutouts, given: Reals, result: Partial) -> None:
    for frames, parts in cutouts.frames():
        weights = np.empty(int((parts["ny"] + parts["nx"]).max()))
        _add_around(
            parts, frames.paint(), frames.read(searched, parts), given, weights, result.sums
        )


@kernel
def _add_around(
    parts: Parts, masks: Labels, voxels: Voxels, given: Reals, weights: Reals, sums: Reals
) -> None:
    """A row of `given` starts with the centre (z, y, x) and the width of the Gaussian weight."""
    for k in range(len(parts)):
        p = parts[k]
        mask, values = frame(masks, p), frame(voxels, p)
        total, centre, sign, rows = sums[p.row], given[p.row], float(p.sign), p.ny
        for y in range(p.y0, p.y1):
            weights[y] = math.exp(-0.5 * ((y + p.dy - centre[1]) / centre[3]) ** 2)
        for x in range(p.x0, p.x1):
            weights[rows + x] = math.exp(-0.5 * ((x + p.dx - centre[2]) / centre[3]) ** 2)
        for z in range(p.z0, p.z1):
            for y in range(p.y0, p.y1):
                dz, dy = z + p.dz - centre[0], y + p.dy - centre[1]
                free, count, squares, negatives = 0.0, 0, 0.0, 0
                flux, first, second = 0.0, 0.0, 0.0
                for x in range(p.x0, p.x1):
                    value, dx = sign * values[z, y, x], x + p.dx - centre[2]
                    if value != value:
                        continue
                    if mask[z, y, x] == 0:
                        below = min(value, 0.0)
                        free, count = free + value, count + 1
                        squares, negatives = squares + below * below, negatives + (value < 0)
                    elif mask[z, y, x] == p.label:
                        total[OWN] += value
                        total[SQUARES] += dz * dz
                        total[SQUARES + 1] += dy * dy
                        total[SQUARES + 2] += dx * dx
                    else:
                        continue
                    value *= weights[y] * weights[rows + x]
                    flux, first, second = flux + value, first + value * dx, second + value * dx * dx
                total[FREE] += free
                total[FREE_COUNT] += count
                total[NEGATIVE_SQUARES] += squares
                total[NEGATIVE_COUNT] += negatives
                moments = (flux, flux * dy, first, flux * dy * dy, second, first * dy)
                for j in range(6):
                    total[WEIGHTED + j] += moments[j]
