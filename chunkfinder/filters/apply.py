"""Smoothing or reconstruction of a cube, as the settings choose.

Each filter is imported only when it is used, since loading its kernels takes time.
"""

from __future__ import annotations

from chunkfinder.config.sections.search import (
    GaussianSettings,
    HanningSettings,
    WaveletSettings,
    feels_edges,
)
from chunkfinder.engine.blocks import Box, Shape
from chunkfinder.engine.engine import Engine
from chunkfinder.errors import warn
from chunkfinder.filters.trimming import occupied_box
from chunkfinder.store.keep import keep
from chunkfinder.volumes.arithmetic import Cropped, Embedded
from chunkfinder.volumes.volume import Volume

Method = HanningSettings | GaussianSettings | WaveletSettings


def apply_filter(
    data: Volume, method: Method, engine: Engine, *, robust: bool, trim: bool, store: bool
) -> Volume:
    """Return the filtered cube, with the shape of `data`; or `data` itself, if it lacks the axes.

    Parameters
    ----------
    robust
        Wavelets measure the noise by the MADFM, not by the standard deviation.
    trim
        The filter meets the edge of the non-blank data, not that of the cube.
    store
        A smoothed cube is kept in scratch, not computed again at each read.
    """
    trim = trim and feels_edges(method)
    box = occupied_box(data, engine) if trim else Box.of(data.shape)
    if missing := _missing_axis(method, box.shape):
        warn(f"The {method.method} filter is switched off, as the data {missing}.")
        return data
    trimmed = engine.known(box.shape != data.shape, planned=trim)
    volume = Cropped(data, box) if trimmed else data
    if isinstance(method, WaveletSettings):
        from chunkfinder.filters.wavelet import reconstruct

        volume = reconstruct(volume, method, robust, engine)
    else:
        from chunkfinder.filters.smoothing import gaussian, hanning

        if isinstance(method, HanningSettings):
            volume = hanning(volume, method.width)
        else:
            volume = gaussian(volume, method)
        if store:
            volume = keep(volume, engine, method.method)
    return Embedded(volume, box, data.shape) if trimmed else volume


def _missing_axis(method: Method, shape: Shape) -> str | None:
    """What the data lack for this filter, if anything."""
    nz, ny, nx = shape
    if isinstance(method, HanningSettings):
        return "have only one channel" if nz == 1 else None
    if isinstance(method, GaussianSettings):
        return "are a single spectrum" if ny * nx == 1 else None
    if method.dimensions > sum(n > 1 for n in shape):
        return f"({nx} x {ny} x {nz}) have fewer axes than filter.dimensions ({method.dimensions})"
    return None
