"""Blanking: of boxes, channels and catalogued positions, and of data whose noise stands out."""

from __future__ import annotations

import math
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from chunkfinder.config.positions import read_positions
from chunkfinder.config.settings import FlagSettings
from chunkfinder.cube.cube import Cube
from chunkfinder.engine.blocks import Box, Shape, triple
from chunkfinder.engine.engine import Engine
from chunkfinder.engine.jit import kernel
from chunkfinder.errors import InputError, warn
from chunkfinder.prepare.pixel_maps import pixel_spreads, sky_of
from chunkfinder.statistics.channels import measure_channels
from chunkfinder.statistics.noise import MAD_TO_STD, list_spread
from chunkfinder.statistics.quantiles import describe
from chunkfinder.volumes.volume import Derived, Volume, Voxels, voxel_bytes

Flags = NDArray[np.bool_]


class Blanks:
    """Whole channels, boxes, discs on the sky and the pixels where an image exceeds `limit`."""

    def __init__(
        self,
        channels: Flags,
        *,
        boxes: tuple[Box, ...] = (),
        centres: NDArray[np.int32] | None = None,
        radius: float = 0,
        image: Volume | None = None,
        limit: float = np.nan,
    ) -> None:
        self.channels, self.boxes, self.image, self.limit = channels, boxes, image, limit
        self.centres = np.empty((0, 2), np.int32) if centres is None else centres
        self.radius = radius

    def apply(self, values: Voxels, box: Box) -> None:
        """Blank, in place, the voxels of a box."""
        values[self.channels[box.slices[0]]] = np.nan
        for flagged in self.boxes:
            if (shared := flagged.overlap(box)).size:
                values[shared.slices_in(box)] = np.nan
        sky = sky_of(box)
        pixels = np.zeros(sky.shape, bool)
        if self.image is not None:
            np.greater(self.image.read(sky), np.float64(self.limit), out=pixels)
        reach = int(self.radius)
        near = sky.padded((0, reach, reach))
        inside = (self.centres >= near.start[1:]) & (self.centres < near.stop[1:])
        for y, x in self.centres[inside.all(axis=1)].tolist():
            square = Box((0, y, x), (1, y + 1, x + 1)).padded((0, reach, reach)).overlap(sky)
            ys, xs = np.ogrid[square.slices[1:]]
            pixels[square.slices_in(sky)] |= (ys - y) ** 2 + (xs - x) ** 2 <= self.radius**2
        _blank_pixels(values, pixels[0])

    def workspace(self, block: Shape) -> int:
        image = 0 if self.image is None else self.image.need((1, block[1], block[2]))
        mask, centre_tests = block[1] * block[2], 8 * len(self.centres)
        return image + mask + centre_tests


@kernel
def _blank_pixels(values: Voxels, pixels: Flags) -> None:
    for y in range(pixels.shape[0]):
        for z in range(len(values) if pixels[y].any() else 0):
            for x in range(pixels.shape[1]):
                values[z, y, x] = np.float32(np.nan) if pixels[y, x] else values[z, y, x]


class Blanked(Derived):
    """A Volume with more blanks."""

    def __init__(self, source: Volume, blanks: Blanks) -> None:
        super().__init__(source)
        self.blanks = blanks

    def read(self, box: Box) -> Voxels:
        values = self.source.read(box)
        self.blanks.apply(values, box)
        return values

    def need(self, block: Shape) -> int:
        return max(self.source.need(block), voxel_bytes(block) + self.blanks.workspace(block))


class Flagged(Derived):
    """A Volume that is blank wherever another holds a number other than zero."""

    def __init__(self, source: Volume, flags: Volume) -> None:
        super().__init__(source, flags)
        self.flags = flags

    def read(self, box: Box) -> Voxels:
        values, flags = self.source.read(box), self.flags.read(box)
        np.putmask(values, np.abs(flags, out=flags) > 0, np.nan)
        return values

    def need(self, block: Shape) -> int:
        values_and_test = voxel_bytes(block) + math.prod(block)
        return max(self.source.need(block), values_and_test + self.flags.need(block))


def given_blanks(cube: Cube, settings: FlagSettings, channels: Flags) -> Blanks:
    """Return the blanks of `channels`, and of the boxes and positions that `settings` name."""
    shape, boxes = cube.voxels.shape, []
    for region in settings.regions:
        first, last = region[4::-2], region[5::-2]
        if any(n >= length for n, length in zip(first, shape, strict=True)) or min(last) < 0:
            warn(
                f"The box {list(region)} of flag.regions lies outside the searched region "
                f"({shape[2]} x {shape[1]} x {shape[0]}). As in SoFiA, the nearest edge is blanked."
            )
        ends = np.clip([first, last], 0, np.subtract(shape, 1))
        boxes.append(Box(triple(ends[0]), triple(ends[1] + 1)))
    centres = _pixels_of(settings.positions, cube) if settings.positions else None
    return Blanks(channels, boxes=tuple(boxes), centres=centres, radius=settings.radius)


def outlier_blanks(volume: Volume, settings: FlagSettings, engine: Engine) -> Blanks:
    """Find the channels and pixels, as `settings` ask, whose noise is unlike that of the rest."""
    cut = settings.threshold * MAD_TO_STD
    channels = np.zeros(volume.shape[0], bool)
    if settings.channels:
        spreads = measure_channels(volume, list_spread, engine, "flag channels")
        if np.isfinite(spreads[1:]).any():
            departures = np.abs(spreads - np.nanmedian(spreads))
            channels = departures > cut * np.nanmedian(departures[1:])
    if not settings.pixels:
        return Blanks(channels)
    image = pixel_spreads(volume, engine, "flag pixels")
    typical = describe(image, engine, "typical pixel noise", deviation=False).median
    scatter = _Departure(image, typical, omit_first=True)
    spread = describe(scatter, engine, "spread of pixel noise", deviation=False).median
    return Blanks(channels, image=_Departure(image, typical, omit_first=False), limit=cut * spread)


class _Departure(Derived):
    """How far each pixel is from `centre`. SoFiA's estimate of their spread omits the first."""

    def __init__(self, source: Volume, centre: float, omit_first: bool) -> None:
        super().__init__(source)
        self.centre, self.omit_first = np.float32(centre), omit_first

    def read(self, box: Box) -> Voxels:
        values = self.source.read(box)
        values -= self.centre
        if self.omit_first and box.start == (0, 0, 0):
            values[0, 0, 0] = np.nan
        return np.abs(values, out=values)


def _pixels_of(path: Path, cube: Cube) -> NDArray[np.int32]:
    """The pixels (y, x) of the catalogued positions that lie in the searched region."""
    if not cube.coordinates.has_sky:
        raise InputError(
            f"flag.positions needs sky coordinates, and the header of {cube.name} has none. "
            "Give the pixels in flag.regions instead."
        )
    longitudes, latitudes = read_positions(path).T
    if not longitudes.size:
        return np.empty((0, 2), np.int32)
    x, y = cube.coordinates.pixel(longitudes, latitudes)
    pixels = np.trunc(np.stack([y, x], axis=1) + 0.5)
    inside = ((pixels >= 0) & (pixels < cube.voxels.shape[1:])).all(axis=1)
    if not inside.any():
        warn(
            f"No position in {path} (flag.positions) lies in the searched region. They are read "
            f"as {cube.coordinates.lon_name} and {cube.coordinates.lat_name} in degrees."
        )
    return np.array(pixels[inside], np.int32)
