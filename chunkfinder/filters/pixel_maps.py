"""Steps that judge each spectrum as a whole: continuum subtraction, and the noise of each pixel.

What they find is kept in scratch as images, and applied as the cube is read.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from chunkfinder.config.settings import ContinuumSettings
from chunkfinder.cube.shards import ShardedArray
from chunkfinder.cube.store_format import StoredVolume
from chunkfinder.cube.volume import Derived, Volume, Voxels, voxel_bytes
from chunkfinder.engine.blocks import WHOLE_SPECTRA, Box, Shape
from chunkfinder.engine.records import fingerprint
from chunkfinder.errors import InputError
from chunkfinder.filters import spectra
from chunkfinder.filters.work import FILL_BYTES, Work

_Measure = Callable[[Voxels], NDArray[Any]]


def subtract_continuum(volume: Volume, settings: ContinuumSettings, work: Work) -> Volume:
    """`volume` less the constant or straight line fitted to each spectrum's line-free channels."""
    if volume.shape[0] <= 2 * settings.shift:
        raise InputError(
            f"continuum.shift: {settings.shift} needs more than {2 * settings.shift} channels, but "
            f"there are {volume.shape[0]}. Lower it, or set continuum to none."
        )
    measure = partial(spectra.continuum_fits, **settings.model_dump())
    key = fingerprint(volume.key, settings)
    fits = _map_pixels(volume, measure, 2, "float64", work, "fit the continuum", key)
    return _LessContinuum(volume, fits, settings)


def pixel_spreads(volume: Volume, work: Work, name: str) -> Volume:
    """The robust noise of each spectrum, as a Volume of one channel."""
    key = fingerprint(volume.key, "spread of each spectrum")
    image = _map_pixels(volume, spectra.spectrum_spreads, 1, "float32", work, name, key)
    return StoredVolume(image, image.shape, key)


def sky_of(box: Box, planes: int = 1) -> Box:
    """The pixels of a box, in an array of this many planes."""
    return Box((0, *box.start[1:]), (planes, *box.stop[1:]))


class _LessContinuum(Derived):
    def __init__(self, source: Volume, fits: ShardedArray, settings: ContinuumSettings) -> None:
        super().__init__(source, "less continuum", settings)
        self.fits = fits

    def read(self, box: Box) -> Voxels:
        values = self.source.read(box)
        spectra.subtract_lines(values, box.start[0], self.fits.read(sky_of(box, 2)))
        return values

    def need(self, block: Shape) -> int:
        fits = 16 * block[1] * block[2] + self.fits.workspace
        return max(self.source.need(block), voxel_bytes(block) + fits)


def _map_pixels(
    volume: Volume, measure: _Measure, planes: int, dtype: str, work: Work, name: str, key: str
) -> ShardedArray:
    nz, ny, nx = volume.shape

    def need(block: Shape) -> int:
        image = planes * np.dtype(dtype).itemsize * block[1] * block[2]
        return volume.need(block) + image + spectra.spectra_workspace(nz) + FILL_BYTES

    stage = work.budget.stage(name, volume.shape, need, whole=WHOLE_SPECTRA, align=volume.align)
    compute = partial(_measure_spectra, volume, measure)
    return work.fill(compute, (planes, ny, nx), dtype, stage, (1, 1, 1), key)


def _measure_spectra(volume: Volume, measure: _Measure, pixels: Box) -> NDArray[Any]:
    return measure(volume.read(pixels.spanning(WHOLE_SPECTRA, volume.shape)))
