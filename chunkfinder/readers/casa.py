"""CASA images, with their masks and beams.

The tables are parsed by casa-formats-io, which is spectral-cube's reader. The tiles are read
here: its dask graph grows with the image and is not safe to share between threads, and it takes
mask0 whichever mask the image names.
"""

from __future__ import annotations

import itertools
import math
import os
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from chunkfinder.cube.header import Cards, cards_of
from chunkfinder.cube.scaling import PIECE_BYTES, Scaling
from chunkfinder.cube.units import conversion
from chunkfinder.engine.blocks import Lengths, Slices, lengths_of
from chunkfinder.engine.checkpoint.keys import fingerprint
from chunkfinder.errors import InputError, warn
from chunkfinder.readers.container import Image, InputFile, StoredArray, shared_part
from chunkfinder.volumes.volume import Voxels

_TYPES = {"float": "f4", "double": "f8", "bool": "?"}
_STRIP_VOXELS = 1 << 18
_STOKES = ("I", "Q", "U", "V")


@dataclass(frozen=True)
class TileFile:
    """An array stored as whole tiles, each in C order, one after another in C order.

    Booleans are bits, the lowest first, and each tile of them fills a whole number of bytes.
    """

    file: InputFile
    shape: Lengths
    tile: Lengths
    dtype: str

    @property
    def grid(self) -> Lengths:
        return tuple(-(-length // side) for length, side in zip(self.shape, self.tile, strict=True))

    @property
    def tile_bytes(self) -> int:
        bits = 1 if np.dtype(self.dtype).kind == "b" else 8 * np.dtype(self.dtype).itemsize
        return -(-math.prod(self.tile) * bits // 8)

    def read(self, slices: Slices) -> NDArray[Any]:
        values = np.empty(lengths_of(slices), self.dtype)
        *outer, across = (
            range(part.start // side, (part.stop - 1) // side + 1)
            for part, side in zip(slices, self.tile, strict=True)
        )
        step = max(_STRIP_VOXELS // math.prod(self.tile), 1)
        with self.file.reading() as descriptor:
            for first in itertools.product(*outer, across[::step]):
                strip = self._strip(descriptor, first, min(step, across.stop - first[-1]))
                corner = (index * side for index, side in zip(first, self.tile, strict=True))
                place = tuple(slice(c, c + n) for c, n in zip(corner, strip.shape, strict=True))
                source, target = shared_part(place, slices)
                values[target] = strip[source]
        return values

    def _strip(self, descriptor: int, first: Lengths, count: int) -> NDArray[Any]:
        """Some tiles that follow one another along the last axis, joined."""
        offset = int(np.ravel_multi_index(first, self.grid)) * self.tile_bytes
        raw = os.pread(descriptor, count * self.tile_bytes, offset)
        tiles = np.frombuffer(raw, np.uint8).reshape(count, self.tile_bytes)
        if np.dtype(self.dtype).kind == "b":
            tiles = np.unpackbits(tiles, axis=1, count=math.prod(self.tile), bitorder="little")
        stacked = tiles.view(self.dtype).reshape(count, *self.tile)
        return np.moveaxis(stacked, 0, -2).reshape(*self.tile[:-1], -1)


class CasaArray(StoredArray):
    """The tiles of a CASA image, with its mask applied."""

    def __init__(self, data: TileFile, mask: TileFile | None, table: InputFile) -> None:
        self.data, self.mask = data, mask
        self.shape, self.chunks = data.shape, data.tile
        self.key = fingerprint(data, mask, table)

    def workspace(self, lengths: Lengths) -> int:
        elements = math.prod(lengths) + 3 * max(_STRIP_VOXELS, math.prod(self.data.tile))
        return PIECE_BYTES + np.dtype(self.data.dtype).itemsize * elements

    def read(self, slices: Slices) -> Voxels:
        voxels = Scaling().apply(self.data.read(slices))
        if self.mask is not None:
            voxels[~self.mask.read(slices)] = np.nan
        return voxels


def open_casa(path: Path) -> Image:
    """Open a CASA image, with a FITS header made from its coordinate system."""
    from casa_formats_io import coordsys_to_astropy_wcs, getdesc

    try:
        with warnings.catch_warnings(action="ignore"):
            description = getdesc(str(path))
            keywords = description["_keywords_"]
            data = _tile_file(path, description["map"]["valueType"])
            mask_name = keywords.get("Image_defaultmask")
            mask = _tile_file(path / mask_name, "bool") if mask_name else None
            _widen_lone_channel(keywords["coords"])
            cards = cards_of(coordsys_to_astropy_wcs(keywords["coords"]))
        cards |= _labels(keywords, cards)
        beams = _beams(keywords.get("imageinfo", {}))
    except InputError:
        raise
    except Exception as error:  # the parser has no exceptions of its own
        raise InputError(
            f"it cannot be read as a CASA image ({type(error).__name__}: {error}); "
            "export it to FITS with CASA's exportfits"
        ) from None
    if mask is not None and mask.shape != data.shape:
        raise InputError(f"its mask {mask_name} has another shape; export it to FITS")
    array = CasaArray(data, mask, InputFile.at(path / "table.dat"))
    array.identify(cards, *(tiles.file for tiles in (data, mask) if tiles is not None))
    return Image(cards, array, beams)


def _tile_file(table: Path, value_type: str) -> TileFile:
    from casa_formats_io.casa_low_level_io.table import CASATable

    if value_type not in _TYPES:
        raise InputError(f"its pixels are {value_type}; give an image of real numbers")
    manager = CASATable.read(str(table), endian=">").column_set.data_managers[0]
    tiles = TileFile(
        InputFile.at(table / "table.f0_TSM0"),
        tuple(map(int, manager.cube_shapes[0][::-1])),
        tuple(map(int, manager.tile_shapes[0][::-1])),
        (">" if manager.big_endian else "<") + _TYPES[value_type],
    )
    if tiles.file.size < tiles.tile_bytes * math.prod(tiles.grid):
        raise InputError(f"{tiles.file.path} is truncated; copy or write the image again")
    return tiles


def _widen_lone_channel(coords: dict[str, Any]) -> None:
    """Add a second frequency to a table of one, as the parser takes the width from two."""
    for name, system in coords.items():
        table = system.get("tabular") if name.startswith("spectral") else None
        if table and len(table["worldvalues"]) == 1:
            width = table["cdelt"][0]
            if not width:
                warn(f"The CASA image's channel has no width; 1 {table['units'][0]} is assumed.")
            table["worldvalues"] = table["worldvalues"][0] + np.array([0, width or 1])


def _labels(keywords: dict[str, Any], wcs: Cards) -> Cards:
    """The keywords that the conversion of the coordinate system leaves out."""
    labels = {"BUNIT": keywords.get("units")}
    labels["OBJECT"] = keywords.get("imageinfo", {}).get("objectname")
    for name, system in keywords["coords"].items():
        if name.startswith("spectral") and "tabular" in system:
            steps = np.diff(system["tabular"]["worldvalues"])
            if steps.size and np.abs(np.cumsum(steps - steps[0])).max() > 0.01 * abs(steps[0]):
                warn("The CASA image's channels are uneven; the first one's width is used for all.")
        elif name.startswith("stokes"):
            axis = next(
                key[5:] for key, value in wcs.items() if key[:5] + str(value) == "CTYPESTOKES"
            )
            codes = [_STOKES.index(s) + 1 if s in _STOKES else 0 for s in system["stokes"]]
            steps = np.unique(np.diff(codes))
            # Planes that no linear axis describes get code 0, and can be chosen by number only.
            is_linear = all(codes) and steps.size <= 1
            labels |= {f"CRPIX{axis}": 1, f"CRVAL{axis}": codes[0] if is_linear else 0}
            labels[f"CDELT{axis}"] = (
                steps[0] if is_linear and steps.size else 1 if is_linear else -1
            )
    return cards_of(labels)


def _beams(info: dict[str, Any]) -> NDArray[np.float64] | None:
    table = info.get("perplanebeams")
    if table is None:
        if "restoringbeam" not in info:
            return None
        table = {"nChannels": 1, "nStokes": 1, "*0": info["restoringbeam"]}
    channels = table["nChannels"]
    rows = []
    for index in range(channels * table["nStokes"]):
        parts = [table[f"*{index}"][name] for name in ("major", "minor", "positionangle")]
        ellipse = [part["value"] * conversion(part["unit"], "deg", "the beam") for part in parts]
        rows.append([*ellipse, index % channels, index // channels])
    return np.nan_to_num(np.array(rows, np.float64))
