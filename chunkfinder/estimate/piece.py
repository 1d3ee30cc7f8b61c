"""A small copy of part of a cube, with settings that search it and touch nothing else."""

from __future__ import annotations

import itertools
import math
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from chunkfinder.config.sections.search import WaveletSettings
from chunkfinder.config.sections.selavy import Extraction, SelavyOutputSettings
from chunkfinder.config.settings import ComputeSettings, Settings
from chunkfinder.cube.cube import Cube
from chunkfinder.engine.blocks import Box, Grid, Shape, triple
from chunkfinder.readers.container import InputVolume
from chunkfinder.readers.gzipped import GzipArray
from chunkfinder.readers.open import open_companion, open_cube
from chunkfinder.store.fits_writer import create_image
from chunkfinder.volumes.volume import Volume, Voxels

# The settings that name a cube of the input's shape.
_COMPANIONS = {
    "input": ("weights", "noise", "gain", "primary_beam", "mask", "filtered"),
    "flag": ("cube",),
    "weight_cutoff": ("weights",),
    "threshold": ("weights",),
    "sliding_box": ("saved",),
}
_DIVISORS = ("weights", "noise", "gain", "primary_beam")
# Off the centre, where a cube is likely to have its brightest source or the Milky Way.
_PLACE = 0.38
_SLAB_VOXELS = 1 << 20
_READ_SECONDS = 1.5
_SMALL_GZIP_BYTES = 1 << 23
_SHORTEST_SIDE = 32


class Piece(NamedTuple):
    """A piece on disk. It `is_noise` if the cube's own voxels were blank or out of reach."""

    cube: Cube
    settings: Settings
    is_noise: bool


def piece_shape(shape: Shape, voxels: int, settings: Settings, in_one_task: bool) -> Shape:
    """Return a shape of at most so many voxels, in which each costs about what it does in `shape`.

    A wavelet has more scales on a longer axis, so its axes are the last to be cut. Unless a 3D one
    takes the cube `in_one_task` it goes plane by plane, and small planes would overstate its cost.
    """
    dimensions = settings.filter.dimensions if isinstance(settings.filter, WaveletSettings) else 0
    aspect: tuple[float, float, float] = 1.5, 1, 1.9  # z, y, x
    fewest = _SHORTEST_SIDE  # channels
    if dimensions == 2:
        aspect, fewest = (1 / 1024, 1, 1), 4
    elif dimensions == 3:
        aspect, fewest = (1 if in_one_task else 1 / 1024, 1, 1), 2 * _SHORTEST_SIDE
    elif dimensions == 1 or settings.baseline or settings.continuum:
        aspect = 64, 1, 4
    elif settings.sliding_box:
        aspect, fewest = (1 / 16, 1, 1), 4
    sides = list(shape)
    while math.prod(sides) > voxels:
        long = [a for a in range(3) if sides[a] > (_SHORTEST_SIDE if a else fewest)]
        axis = max(long or range(3), key=lambda a: sides[a] / aspect[a])
        sides[axis] = 1 << (sides[axis] - 1).bit_length() - 1
    return triple(sides)


def cut_piece(cube: Cube, settings: Settings, shape: Shape, folder: Path, room: int) -> Piece:
    """Copy a box of the cube, and of its companions, to a new folder, within `room` bytes."""
    folder.mkdir()
    start = triple(int(_PLACE * (n - side)) for n, side in zip(cube.shape, shape, strict=True))
    box = Box.of(shape).shifted(start)
    header = cube.image_header(box, "cube" if cube.has_spectral_axis else "sky")

    def copy(volume: Volume, name: str, stand_in: Iterator[Voxels], scale: float = 1) -> bool:
        """Write the box, and say whether the stand-in took its place."""
        slabs = _slabs(volume, box, room)
        first = list(itertools.islice(slabs, 1))
        is_missing = not first or (name == "cube" and not _has_noise(first[0]))
        own = (slab * np.float32(scale) for slab in itertools.chain(first, slabs))
        image = create_image(folder / f"{name}.fits", header, np.float32)
        for slab, voxels in zip(
            _in_slabs(Box.of(shape)), stand_in if is_missing else own, strict=False
        ):
            image.write(slab, voxels[: slab.shape[0]])
        return is_missing

    is_noise = copy(cube.voxels, "cube", _noise(cube, settings, shape), cube.flux_scale)
    changes: dict[str, dict[str, Any]] = {section: {} for section in _COMPANIONS}
    for section, keys in _COMPANIONS.items():
        for key in keys:
            if path := getattr(getattr(settings, section), key, None):
                level = np.full(_in_slabs(box).block, key in _DIVISORS, np.float32)
                name = f"{section}.{key}"
                copy(open_companion(path, cube), name, itertools.repeat(level))
                changes[section][key] = folder / f"{name}.fits"
    changes["input"] |= {"path": folder / "cube.fits", "region": None, "stokes": None}
    changes["input"] |= {"flagged_channels": (), "flux_unit": None}
    changes["flag"] |= {"regions": ()}
    changes |= {"statistics": {"region": None}, "reliability": {"required": False}}
    changes["output"] = _outputs_in(folder / "results", settings)
    sections = {name: _with(getattr(settings, name), **new) for name, new in changes.items()}
    settings = _with(settings, **sections, compute=ComputeSettings(scheduler="threads"))
    return Piece(open_cube(settings.input.path, settings.input), settings, is_noise)


def gzip_array(volume: Volume) -> GzipArray | None:
    """Return the gzip file's array that a Volume is read from, if it is."""
    array = volume.array if isinstance(volume, InputVolume) else None
    return array if isinstance(array, GzipArray) else None


def _in_slabs(box: Box) -> Grid:
    nz, ny, nx = box.shape
    return Grid(box, (min(max(_SLAB_VOXELS // (ny * nx), 1), nz), ny, nx))


def _slabs(volume: Volume, box: Box, room: int) -> Iterator[Voxels]:
    """The box, a few channels at a time. If reading is slow, the last to be read are repeated."""
    grid, packed = _in_slabs(box), gzip_array(volume)
    if volume.need(grid.block) > room or (packed and packed.stored_bytes > _SMALL_GZIP_BYTES):
        return
    deadline = time.monotonic() + _READ_SECONDS
    for number, slab in enumerate(grid):
        if not number or time.monotonic() < deadline:
            voxels = volume.read(slab)
        yield voxels


def _has_noise(voxels: Voxels) -> bool:
    return 2 * int(np.count_nonzero(np.abs(voxels) > 0)) > voxels.size


def _noise(cube: Cube, settings: Settings, shape: Shape) -> Iterator[Voxels]:
    """Slabs of white noise, so faint that any level given as a flux is five sigma or more."""
    fluxes = [level.flux for level in (settings.threshold, settings.grow) if level and level.flux]
    sigma = min((abs(cube.flux(flux)) / 5 for flux in fluxes), default=0) or 1
    generator, slab = np.random.default_rng(0), _in_slabs(Box.of(shape)).block
    while True:
        yield generator.standard_normal(slab, np.float32) * np.float32(sigma)


def _outputs_in(directory: Path, settings: Settings) -> dict[str, Any]:
    """The changes to `output` that put every file in this directory."""
    duchamp, selavy = settings.output.duchamp, settings.output.selavy
    files = {kind: directory / kind for kind in duchamp.files} if duchamp else {}
    return {
        "directory": directory,
        "duchamp": _with(duchamp, files=files),
        "selavy": selavy and _plainly_named(selavy),
    }


def _plainly_named(selavy: SelavyOutputSettings) -> SelavyOutputSettings:
    """Selavy's names may be whole paths. Its other inputs do not fit the piece."""
    kinds = {
        name: _with(kind, base=f"{name}/{Path(kind.base).name}", cube=None, beam_log=None)
        for name, kind in selavy
        if isinstance(kind, Extraction)
    }
    maps = {quantity: f"selavy_{quantity}.fits" for quantity in selavy.box_maps}
    names = {"box_maps": maps, "hi_catalogue": selavy.hi_catalogue and "hi"}
    return selavy.model_copy(update=kinds | names)


def _with(section: Any, **changes: Any) -> Any:
    """A section with those of the changes that it has keys for; None, if it is switched off."""
    keys = type(section).model_fields if section else ()
    return section and section.model_copy(update={k: v for k, v in changes.items() if k in keys})
