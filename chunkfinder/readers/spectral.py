"""To and from dask arrays and spectral-cube. Both are slow to import, so that waits until use."""

from __future__ import annotations

import sys
from typing import Any

import numpy as np
from astropy.io import fits

from chunkfinder.cube.header import cards_of
from chunkfinder.cube.scaling import Scaling
from chunkfinder.cube.units import parse_unit
from chunkfinder.engine.blocks import Box, Slices, triple
from chunkfinder.errors import InputError
from chunkfinder.readers.arrays import SlicedArray
from chunkfinder.readers.container import Image
from chunkfinder.volumes.volume import Volume, Voxels

_CHUNK = (32, 256, 1024)


def is_spectral_cube(source: object) -> bool:
    module = sys.modules.get("spectral_cube.spectral_cube")
    return module is not None and isinstance(source, module.BaseSpectralCube)


def stokes_component(cube: Any, stokes: int | str | None) -> Any:
    """The SpectralCube, with its masks, that input.stokes chooses from a StokesSpectralCube."""
    names = list(cube.components)
    choices: dict[object, str] = {**dict(enumerate(names)), **{name: name for name in names}}
    if (stokes or 0) not in choices:
        raise InputError(f"input.stokes is {stokes}; choose from {', '.join(names)}")
    return getattr(cube, choices[stokes or 0])


class _Filled:
    """A SpectralCube's data, masked where its mask excludes them."""

    def __init__(self, cube: Any) -> None:
        # spectral-cube's public accessors compute a dask cube on a scheduler of their own choosing.
        self.data, self.mask, self.wcs = cube._data, cube.mask, cube.wcs
        self.shape, self.dtype = cube.shape, self.data.dtype
        self.chunks = getattr(self.data, "chunksize", None)

    def __getitem__(self, slices: Slices) -> Any:
        from dask.base import compute

        include = True if self.mask is None else self.mask.include(self.data, self.wcs, slices)
        values, include = compute(self.data[slices], include, scheduler="synchronous")
        return np.ma.array(values, mask=~np.broadcast_to(include, values.shape))


def open_spectral_cube(cube: Any) -> Image:
    """A SpectralCube with its mask and beams."""
    beams = None
    if (table := getattr(cube, "unmasked_beams", None)) is not None:
        ellipse = [part.to_value("deg") for part in (table.major, table.minor, table.pa)]
        beams = np.nan_to_num(np.c_[*ellipse, np.arange(len(table)), np.zeros(len(table))])
    cards = cards_of(cube.header)
    if not str(cube.unit) and cube.meta.get("BUNIT"):  # one that it could not read, as K(Tmb)
        cards["BUNIT"] = str(cube.meta["BUNIT"])
    return Image(cards, SlicedArray(_Filled(cube), Scaling()), beams)


class _Sliceable:
    def __init__(self, volume: Volume) -> None:
        self.volume, self.shape = volume, volume.shape
        self.dtype, self.ndim = np.dtype(np.float32), 3

    def __getitem__(self, slices: Slices) -> Voxels:
        spans = [part.indices(length) for part, length in zip(slices, self.shape, strict=True)]
        box = Box(triple(span[0] for span in spans), triple(span[1] for span in spans))
        return self.volume.read(box) if box.size else np.empty(box.shape, np.float32)


def as_dask(volume: Volume) -> Any:
    """A Volume as a lazy dask array, indexed z, y, x."""
    import dask.array

    chunks = tuple(
        length if whole else -(-size // step) * step
        for length, whole, size, step in zip(
            volume.shape, volume.whole, _CHUNK, volume.align, strict=True
        )
    )
    # A getitem of our own stops dask from fusing later indexing into these reads.
    return dask.array.from_array(
        _Sliceable(volume),
        chunks=chunks,
        name=f"volume-{volume.key}",
        getitem=_Sliceable.__getitem__,
        meta=np.empty((0, 0, 0), np.float32),
    )


def as_spectral_cube(data: Any, header: fits.Header) -> Any:
    """A lazy SpectralCube of a z, y, x array, with `header` from `image_header(box, "cube")`."""
    import dask.array
    from astropy.wcs import WCS
    from spectral_cube import DaskSpectralCube, LazyMask

    wcs = WCS(header, fix=False)
    if not (wcs.has_celestial and wcs.has_spectral):
        raise InputError("A SpectralCube needs celestial and spectral axes; use the array instead.")
    data = dask.array.asarray(data)
    if data.dtype.kind != "f":  # it fills masked voxels with NaN
        data = data.astype(np.result_type(data.dtype, np.float32))
    unit = header.get("BUNIT", "")
    meta = {"BUNIT": unit if parse_unit(unit) is not None else ""}
    mask = LazyMask(np.isfinite, data=data, wcs=wcs)
    return DaskSpectralCube(data, wcs, mask=mask, meta=meta, header=header)
