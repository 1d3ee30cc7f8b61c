"""Opens any kind of cube, reading its header and a sample that tells it from others."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from chunkfinder.config.settings import InputSettings
from chunkfinder.cube.axes import AxisOrder, axis_type, chosen_planes, region_box
from chunkfinder.cube.beam import ellipses_of_cards, ellipses_of_plane, read_beam
from chunkfinder.cube.coordinates import Floats, read_coordinates
from chunkfinder.cube.cube import Cube
from chunkfinder.cube.header import Cards, cards_of, count, text_of
from chunkfinder.cube.scaling import Calibrated, Scaling
from chunkfinder.cube.sky_grid import read_grid
from chunkfinder.cube.units import conversion, parse_unit, unit_text
from chunkfinder.cube.wcs_cards import keeping_axes
from chunkfinder.engine.blocks import Box, triple
from chunkfinder.engine.engine import Engine
from chunkfinder.errors import InputError, warn
from chunkfinder.readers.arrays import open_object
from chunkfinder.readers.casa import open_casa
from chunkfinder.readers.container import Image, InputVolume, StoredArray
from chunkfinder.readers.fits_file import open_fits
from chunkfinder.readers.gzipped import STREAM_BYTES, GzipArray
from chunkfinder.readers.spectral import is_spectral_cube, open_spectral_cube, stokes_component
from chunkfinder.readers.zarr_image import ZarrArray, open_labelled, open_zarr
from chunkfinder.store.format import edited_store, is_store, open_store
from chunkfinder.volumes.arithmetic import Cropped
from chunkfinder.volumes.volume import Volume


class _Contents(NamedTuple):
    """A container's header, and the box of the full cube that it holds."""

    cards: Cards
    beams: Floats | None
    axes: AxisOrder
    held: Box
    data: StoredArray | Volume  # a Volume for a store, which holds one plane as z, y, x
    provenance: tuple[str, str]

    def volume(self, axes: AxisOrder, region: Box) -> Volume:
        if isinstance(self.data, StoredArray):
            return InputVolume(self.data, axes, region)
        if region == self.held:
            return self.data
        return Cropped(self.data, region.shifted(triple(-start for start in self.held.start)))


def open_cube(source: Any, settings: InputSettings | None = None, header: Any = None) -> Cube:
    """Open the region and the plane of a cube that the settings choose.

    `source` is a path (FITS, CASA image or zarr, with an optional ``[extension]``), a numpy or
    dask array, an HDU, an HDUList or a SpectralCube. `header` (an astropy Header or WCS, a dict
    or text) describes an array, or replaces the header that the source has. Of a file's voxels only
    a sample is read; the Cube's are indexed z, y, x, whatever the file's order.
    """
    settings = settings or InputSettings()
    if source is None:
        raise InputError("There is no cube to search; set input.path.")
    is_path = isinstance(source, str | os.PathLike)
    with _blaming(source if is_path else f"The {type(source).__name__}"):
        path, member = _locate(source) if is_path else (None, None)
        stokes = settings.stokes
        if hasattr(source, "stokes_data"):  # a StokesSpectralCube
            source, stokes = stokes_component(source, stokes), None
        contents = _open(path or source, member, header)
        cards, axes = contents.cards, _choose_planes(contents, stokes, settings.region)
        region = contents.held
        if settings.region is not None:
            region = region_box(axes, settings.region, region, "input.region")
        flagged = np.zeros(region.shape[0], bool)
        for first, last in settings.flagged_channels:
            if first >= axes.shape[0]:
                warn(
                    f"input.flagged_channels: {first} is beyond the cube, whose channels are 0 to "
                    f"{axes.shape[0] - 1}."
                )
            flagged[max(first - region.start[0], 0) : max(last + 1 - region.start[0], 0)] = True
        unit, scale = _flux_unit(cards, settings.flux_unit)
        coordinates = read_coordinates(cards, axes, region.start, settings)
        table = ellipses_of_plane(contents.beams, axes.stokes_plane, axes.shape[0])
        table = ellipses_of_cards(cards, axes.shape[0]) if table is None else table
        table = None if table is None else table[region.slices[0]]
        per_beam = unit.endswith("/beam")
        grid = read_grid(coordinates, region.shape, settings.pixel_scale, per_beam)
        return Cube(
            name=path.name if path else "cube",
            path=path,
            voxels=contents.volume(axes, region),
            origin=region.start,
            axes=axes,
            cards=cards,
            coordinates=coordinates,
            beam=read_beam(cards, table, flagged, coordinates, grid, settings, per_beam),
            beam_table=contents.beams,
            flagged=flagged,
            unit=unit,
            flux_scale=scale,
            zeros_are_blank=settings.zeros_are_blank,
            provenance=contents.provenance,
            grid=grid,
            nominal_pixels=settings.pixel_scale == "nominal",
        )


def open_companion(path: Path, cube: Cube, engine: Engine | None = None) -> Volume:
    """Open the searched region of a cube of weights, noise, gain, mask or filtered voxels.

    The file has the shape of the full cube, or of the region. Given an engine, a gzip file is
    unpacked, and so can be read quickly.
    """
    with _blaming(path):
        contents = _open(*_locate(path), None)
        axes, held = contents.axes, contents.held
        has_types = any(axis_type(contents.cards, axis) for axis in range(len(axes.lengths)))
        if not has_types and axes.lengths == cube.axes.lengths:
            axes = cube.axes
        elif axes.stokes is not None and axes.lengths[axes.stokes] > cube.axes.stokes_plane:
            axes = axes.with_plane(axes.stokes, cube.axes.stokes_plane)
        if axes.shape == cube.full_shape and held.overlap(cube.region) == cube.region:
            volume = contents.volume(axes, cube.region)
        elif held.shape == cube.shape:
            volume = contents.volume(axes, held)
        else:
            raise InputError(
                "it is {2} x {1} x {0}, but {3} is {6} x {5} x {4}; give a cube of that size, or "
                "of the region's".format(*held.shape, cube.name, *cube.full_shape)
            )
    return (
        volume if engine is None else _unpacked(engine.on_disk(surveyed, volume) or volume, engine)
    )


def surveyed(volume: Volume) -> Volume:
    """Return the volume; a zarr array under a key that covers every chunk, which a run needs."""
    if isinstance(volume, InputVolume) and isinstance(volume.array, ZarrArray):
        return InputVolume(volume.array.surveyed(), volume.axes, volume.region)
    return volume


def unpacked(cube: Cube, engine: Engine) -> Cube:
    """Return the cube, with a gzip file's voxels unpacked to scratch under the same key."""
    return replace(cube, voxels=_unpacked(cube.voxels, engine))


def free_unpacked(cube: Cube, engine: Engine) -> None:
    """Delete what `unpacked` wrote."""
    if isinstance(cube.voxels, InputVolume) and isinstance(array := cube.voxels.array, GzipArray):
        engine.scratch.free(engine.scratch.folder("unpacked", array.key))


def _unpacked(volume: Volume, engine: Engine) -> Volume:
    if not (isinstance(volume, InputVolume) and isinstance(array := volume.array, GzipArray)):
        return volume
    folder, size = engine.scratch.folder("unpacked", array.key), array.stored_bytes
    stage = engine.budget.stage(
        "unpack",
        (1, 1, 1),
        lambda _: STREAM_BYTES,
        reads=lambda _: size / 4,
        scratch_bytes=size,
        files=1,
    )
    if not engine.on_disk(array.is_unpacked, target := folder / "voxels"):
        engine.map(stage, array.unpack, items=[target], checkpoint=False)
    plain = engine.on_disk(array.unpacked, target) or array.plain
    return InputVolume(plain, volume.axes, volume.region)


@contextmanager
def _blaming(subject: object) -> Iterator[None]:
    """Put the file's name in front of whatever is wrong with it."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{subject}: {str(error).rstrip('.')}.") from None
    except OSError as error:
        reason = error.strerror or error
        raise InputError(f"{subject}: it cannot be read ({reason}); check the path.") from None


def _locate(source: Any) -> tuple[Path, str | None]:
    """The file, and the extension named in brackets after it. A real name may end so too."""
    path = Path(os.path.expanduser(os.fsdecode(source))).absolute()
    found = re.fullmatch(r"(.+)\[([^\[\]]+)\]", path.name)
    if found is None or path.exists():
        return path, None
    return path.with_name(found[1]), found[2].strip().strip("'\"")


def _open(source: Any, member: str | None, header: Any) -> _Contents:
    if type(source).__module__.startswith(("zarr.", "xarray.")) and hasattr(source, "dtype"):
        image = (
            open_labelled(source)
            if header is None
            else open_object(getattr(source, "data", source))
        )
    elif not isinstance(source, Path):
        image = open_spectral_cube(source) if is_spectral_cube(source) else open_object(source)
    elif not source.exists():
        raise InputError("there is no such file; check the path")
    elif source.is_file():
        image = open_fits(source, member)
    elif (source / "table.dat").is_file():
        image = open_casa(source)
    elif any((source / name).is_file() for name in ("zarr.json", ".zarray", ".zgroup")):
        if is_store(source):
            return _open_store(source, member)
        image = open_zarr(source, member)
    else:
        raise InputError("it is not a FITS file, a CASA image or a zarr array; give one of those")
    lengths = image.array.shape[::-1]
    cards = image.cards if header is None else _given_cards(header, image)
    cards = cards | {"NAXIS": len(lengths)} | {f"NAXIS{i}": n for i, n in enumerate(lengths, 1)}
    axes = AxisOrder.find(cards, lengths)
    provenance = str(source.resolve()) if isinstance(source, Path) else "", image.array.content
    return _Contents(cards, image.beams, axes, Box.of(axes.shape), image.array, provenance)


def _given_cards(header: Any, image: Image) -> Cards:
    """The caller's header. An array may lack the header's axes of length 1, as if squeezed."""
    cards = cards_of(header)
    if "BUNIT" in image.cards and (len(image.cards) == 1 or "BUNIT" not in cards):
        cards["BUNIT"] = image.cards["BUNIT"]  # a Quantity knows its own unit best
    if "NAXIS1" not in cards:
        return cards
    stated = [count(cards, f"NAXIS{axis + 1}") for axis in range(count(cards, "NAXIS"))]
    lengths = list(image.array.shape[::-1])
    if stated[: len(lengths)] == lengths and set(stated[len(lengths) :]) <= {1}:
        return cards
    kept = [axis + 1 for axis, length in enumerate(stated) if length > 1]
    if [stated[axis - 1] for axis in kept] != lengths:
        raise InputError(
            f"its shape is {image.array.shape}, but the header's NAXISn give "
            f"{tuple(stated[::-1])}; pass the header that belongs to it"
        )
    return keeping_axes(cards, kept)


def _open_store(path: Path, member: str | None) -> _Contents:
    volume: Volume
    if (saved := edited_store(path, known=member == "edited")) is not None:
        array = open_zarr(path, None, plain=True).array
        plain = AxisOrder.find({}, array.shape[::-1])
        volume = surveyed(InputVolume(array, plain, Box.of(plain.shape)))
    else:
        volume = stored = open_store(path)
        saved = stored.attributes
        if stored.counts() is None:  # it was touched, so zarr may have put infinities in it
            volume = Calibrated(stored, Scaling())
    try:
        cards = cards_of(saved["header"])
        axes = AxisOrder.find(cards, tuple(saved["axis_lengths"]))
        axes = replace(axes, planes=tuple(saved["planes"]))
        beams = None if saved["beams"] is None else np.array(saved["beams"], float).reshape(-1, 5)
        held = Box.of(volume.shape).shifted(triple(saved["origin"]))
        source = saved["source"]["path"]
    except (KeyError, TypeError, ValueError):
        raise InputError("it holds no header; make a store with `chunkfinder convert`") from None
    return _Contents(cards, beams, axes, held, volume, (str(Path(source or path).resolve()), ""))


def _choose_planes(contents: _Contents, stokes: int | str | None, region: object) -> AxisOrder:
    """On each axis other than x, y and z, the plane that the settings choose, or the first."""
    axes, cards = contents.axes, contents.cards
    planes = chosen_planes(axes, cards, stokes, region)
    for axis, length in enumerate(axes.lengths):
        setting = "input.stokes" if axis == axes.stokes else "input.region"
        if not isinstance(contents.data, StoredArray):
            if planes.get(axis, axes.planes[axis]) != axes.planes[axis]:
                raise InputError(
                    f"{setting} chooses plane {planes[axis]} of axis {axis + 1}, but the store "
                    f"holds only plane {axes.planes[axis]}; convert the cube with that setting"
                )
        elif axis in planes:
            axes = axes.with_plane(axis, planes[axis])
        elif axis not in axes.zyx and length > 1:
            warn(
                f"Axis {axis + 1} ({axis_type(cards, axis) or 'no type'}) has {length} planes, and "
                f"only the first is searched. Choose another with {setting}."
            )
    return axes


def _flux_unit(cards: Cards, wanted: str | None) -> tuple[str, float]:
    """The unit of the search, and the factor from the stored values to it."""
    written = text_of(cards, "BUNIT")
    parsed = parse_unit(written)
    unit = "" if parsed is None else unit_text(parsed)
    if parsed is None:
        warn(f"BUNIT is {written!r}, which is not a known unit. Fluxes are given without one.")
    elif written.upper() == written != unit and unit.startswith(("mJy", "MJy")):
        warn(f"BUNIT is {written!r}, which is read as {unit}. If that is wrong, correct it.")
    if wanted is None:
        return unit, 1.0
    if not unit:
        raise InputError("input.flux_unit needs a known BUNIT; correct the header or leave it out")
    scale = conversion(unit, wanted, "input.flux_unit")
    return unit_text(parse_unit(wanted)), scale
