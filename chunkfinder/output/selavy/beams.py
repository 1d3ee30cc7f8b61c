"""The beam in pixels, and ASKAPsoft's log of each channel's beam."""

from __future__ import annotations

import math
import re
from pathlib import Path

import numpy as np

from chunkfinder.config.sections.values import NUMBER
from chunkfinder.config.text import read_text
from chunkfinder.cube.beam import FWHM_PER_SIGMA, Beam
from chunkfinder.cube.cube import Cube
from chunkfinder.engine.blocks import Box, Shape
from chunkfinder.errors import InputError
from chunkfinder.output.selavy.sources import Reals

_MOST_BYTES = 16 << 20
_ROW = re.compile(rf"([0-9]{{1,9}})\s+({NUMBER})\s+({NUMBER})\s+({NUMBER})")
_GAUSSIAN_AREA = 2 * math.pi / FWHM_PER_SIGMA**2


def read_beam_log(path: Path, cube: Cube) -> Beam:
    """Read lines of channel, BMAJ, BMIN (arcsec) and BPA (degrees). A beam of 0 becomes NaN."""
    rows = []
    for number, line in enumerate(read_text(path, _MOST_BYTES).split("\n"), 1):
        if content := line.partition("#")[0].strip():
            if not (row := _ROW.fullmatch(content)):
                raise InputError(
                    f"{path}, line {number}: a beam log has a channel, BMAJ, BMIN and BPA on each "
                    f"line, parted by spaces; found {content[:80]!r}."
                )
            rows.append([float(word) for word in row.groups()])
    table, count = np.array(sorted(rows)).reshape(-1, 4), cube.shape[0]
    if not np.array_equal(table[:, 0], np.arange(count)):
        raise InputError(f"{path} must list each of the channels 0 to {count - 1} once.")
    if not cube.coordinates.has_sky:
        raise InputError(f"{path} gives beams in arcsec, but {cube.name} has no celestial WCS.")
    ellipses = np.where((table[:, 1:2] > 0) & (table[:, 2:3] > 0), table[:, 1:], np.nan)
    ellipses[:, :2] /= 3600
    areas = _GAUSSIAN_AREA * ellipses[:, 0] * ellipses[:, 1] / cube.coordinates.pixel_size**2
    return Beam(areas, ellipses)


def in_pixels(beam: Beam) -> Reals:
    """Return each channel's major and minor FWHM in pixels, and position angle in radians."""
    major, minor, angle = beam.ellipses.T
    ratio = np.nan_to_num(major / minor, nan=1.0)
    width = np.sqrt(beam.areas / _GAUSSIAN_AREA * ratio)
    return np.column_stack([width, width / ratio, np.radians(angle)])


def gaussian(dx: Reals, dy: Reals | float, shape: Reals) -> Reals:
    """A Gaussian of unit peak. `shape` is two FWHMs and the first's angle from +y towards -x."""
    major, minor, angle = shape
    along = dy * np.cos(angle) - dx * np.sin(angle)
    across = dx * np.cos(angle) + dy * np.sin(angle)
    squares = (along / major) ** 2 + (across / minor) ** 2
    return np.asarray(np.exp(-0.5 * FWHM_PER_SIGMA**2 * squares))


def sum_over(beam: Beam, box: Box, centre: Shape) -> Reals:
    """Return, for each channel, the sum over a box's sky pixels of a beam at `centre`."""
    shapes, sums = in_pixels(beam).T[:, :, None], np.zeros(len(beam.areas))
    dx = np.arange(box.start[2], box.stop[2], dtype=np.float64) - centre[2]
    for y in range(box.start[1], box.stop[1]):
        sums += gaussian(dx, y - centre[1], shapes).sum(axis=1)
    return sums
