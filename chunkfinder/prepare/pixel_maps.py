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
from chunkfinder.engine.blocks import WHOLE_SPECTRA, Box, Shape
from chunkfinder.engine.checkpoint.keys import key_of
from chunkfinder.engine.engine import Engine
from chunkfinder.errors import InputError
from chunkfinder.prepare import spectra
from chunkfinder.store.format import StoredVolume
from chunkfinder.store.keep import FILL_BYTES, fill_array
from chunkfinder.store.shards import ShardedArray
from chunkfinder.volumes.volume import Derived, Volume, Voxels, voxel_bytes

_Measure = Callable[[Voxels], NDArray[Any]]


def subtract_continuum(volume: Volume, settings: ContinuumSettings, engine: Engine) -> Volume:
    """Subtract the constant or straight line fitted to each spectrum's line-free channels."""
    if volume.shape[0] <= 2 * settings.shift:
        raise InputError(
            f"continuum.shift: {settings.shift} needs more than {2 * settings.shift} channels, but "
            f"there are {volume.shape[0]}. Lower it, or set continuum to none."
        )
    measure = partial(spectra.continuum_fits, **settings.model_dump())
    fits = _map_pixels(volume, measure, 2, "float64", engine, "fit the continuum")
    return _LessContinuum(volume, fits)


def pixel_spreads(volume: Volume, engine: Engine, name: str) -> Volume:
    """Return the robust noise of each spectrum, as a Volume of one channel."""
    image = _map_pixels(volume, spectra.spectrum_spreads, 1, "float32", engine, name)
    return StoredVolume(image, image.shape, key_of(image))


def sky_of(box: Box, planes: int = 1) -> Box:
    """The pixels of a box, in an array of this many planes."""
    return Box((0, *box.start[1:]), (planes, *box.stop[1:]))


class _LessContinuum(Derived):
    def __init__(self, source: Volume, fits: ShardedArray) -> None:
        super().__init__(source)
        self.fits = fits

    def read(self, box: Box) -> Voxels:
        values = self.source.read(box)
        spectra.subtract_lines(values, box.start[0], self.fits.read(sky_of(box, 2)))
        return values

    def need(self, block: Shape) -> int:
        levels_and_slopes = 2 * 8 * block[1] * block[2] + self.fits.workspace
        return max(self.source.need(block), voxel_bytes(block) + levels_and_slopes)


def _map_pixels(
    volume: Volume, measure: _Measure, planes: int, dtype: str, engine: Engine, name: str
) -> ShardedArray:
    nz, ny, nx = volume.shape

    def need(block: Shape) -> int:
        image = planes * np.dtype(dtype).itemsize * block[1] * block[2]
        return volume.need(block) + image + spectra.spectra_workspace(nz) + FILL_BYTES

    stage = engine.budget.stage(
        name, volume.shape, need, whole=WHOLE_SPECTRA, align=volume.align, reads=volume.voxels_read
    )
    compute = partial(_measure_spectra, volume, measure)
    return fill_array(compute, (planes, ny, nx), dtype, stage, engine)


def _measure_spectra(volume: Volume, measure: _Measure, pixels: Box) -> NDArray[Any]:
    return measure(volume.read(pixels.spanning(WHOLE_SPECTRA, volume.shape)))
