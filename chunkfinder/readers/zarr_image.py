"""Other tools' zarr arrays, and xarray's objects, read as xarray and xradio read them."""

from __future__ import annotations

import base64
import copy
import math
import struct
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from chunkfinder.cube.header import Cards, cards_of, number
from chunkfinder.cube.scaling import Scaling
from chunkfinder.engine.blocks import Slices
from chunkfinder.engine.checkpoint.keys import fingerprint
from chunkfinder.errors import InputError
from chunkfinder.readers import labelled
from chunkfinder.readers.arrays import SlicedArray
from chunkfinder.readers.container import Image, InputFile, spread_out

_SAMPLED_CHUNKS, _SAMPLED_BYTES = 32, 1 << 12


class _Decoded:
    """An array with its axes in another order, masked where it is flagged or holds a fill value."""

    def __init__(
        self, data: Any, order: Sequence[int], blanks: Sequence[float], flags: Any, unsigned: bool
    ) -> None:
        self.data, self.order, self.blanks, self.flags = data, order, blanks, flags
        self.dtype = np.dtype(data.dtype.str.replace("i", "u") if unsigned else data.dtype)
        self.shape = tuple(data.shape[axis] for axis in order)
        chunks = getattr(data, "chunksize", None) or getattr(data, "chunks", None)
        self.chunks = chunks and tuple(chunks[axis] for axis in order)

    def __getitem__(self, slices: Slices) -> Any:
        stored = tuple(slices[self.order.index(axis)] for axis in range(len(slices)))
        part = self.data[stored]
        values = part.compute(scheduler="synchronous") if hasattr(part, "compute") else part
        mask = np.isin(values, np.array(self.blanks).astype(values.dtype))
        if self.flags is not None:
            mask |= self.flags[stored] != 0
        return np.ma.array(values.view(self.dtype), mask=mask).transpose(self.order)


class ZarrArray(SlicedArray):
    """A zarr array on disk. Its key comes from a few chunks, until it is `surveyed`."""

    def __init__(
        self, data: Any, scaling: Scaling, folders: list[Path], key: str, as_ever: bool
    ) -> None:
        """`as_ever` says that the first release read the same voxels from it."""
        super().__init__(data, scaling, key)
        self.folders, self.as_ever = folders, as_ever

    def surveyed(self) -> ZarrArray:
        """Return the array under a key that changes with the size or time of any chunk."""
        array, found = copy.copy(self), [_folder_identity(folder) for folder in self.folders]
        array.key = fingerprint(self.key, found)
        array.earlier_key = found[0] if self.as_ever else ""
        return array


def open_zarr(path: Path, member: str | None, plain: bool = False) -> Image:
    """An array, or one of a group's. If `plain`, its attributes and axes' names are not used."""
    try:
        with warnings.catch_warnings(action="ignore"):  # of types that zarr has yet to standardise
            node, folder, variables, attributes = _find(path, member)
    except InputError:
        raise
    except Exception as error:  # zarr reports bad metadata in many ways
        raise InputError(f"its zarr metadata cannot be read ({error}); write it again") from None
    name, folders = folder.name, [folder]
    flag = attributes.get("flag") or f"FLAG_{name}"
    flags = variables.get(flag) if isinstance(flag, str) else None
    if flags is not None:
        if flags.shape != node.shape:
            raise InputError(f"its flags, {flag}, have another shape; write it again")
        folders.append(folder.parent / flag)
    names = () if plain else _axis_names(node)
    cards, data, scaling = _interpret(node, names, {} if plain else attributes, variables, flags)
    sample = list(_some_chunks(node, folder))
    key = fingerprint(folder.resolve(), repr(node.metadata.to_dict()), cards, scaling, sample)
    array = ZarrArray(data, scaling, folders, key, as_ever=data is node)
    array.content = fingerprint(cards, [digest for _, digest in sample])
    choices = attributes.get("beam_fit_params"), f"BEAM_FIT_PARAMS_{name}", "BEAM"
    beams = next((variables[n] for n in choices if isinstance(n, str) and n in variables), None)
    is_table = beams is not None and beams.ndim == 4 and beams.shape[3] == 3
    return Image(cards, array, labelled.beam_table(beams) if is_table else None)


def open_labelled(source: Any) -> Image:
    """An xarray DataArray, whose values are decoded already, or a zarr array, whose are not."""
    if hasattr(source, "dims"):
        attributes = {key: source.attrs[key] for key in ("header", "units") if key in source.attrs}
        names = [str(name) for name in source.dims]
        cards, data, scaling = _interpret(source.data, names, attributes, source.coords, None)
    else:
        cards, data, scaling = _interpret(source, _axis_names(source), dict(source.attrs), {}, None)
    return Image(cards, SlicedArray(data, scaling))


def _find(path: Path, member: str | None) -> tuple[Any, Path, dict[str, Any], dict[str, Any]]:
    """The array, its folder, the arrays beside it, and its attributes over its group's."""
    import zarr

    node: Any = zarr.open(store=path, mode="r")
    if isinstance(node, zarr.Array):
        grouped = any((path.parent / name).is_file() for name in ("zarr.json", ".zgroup"))
        if not (grouped and _axis_names(node)):
            return node, path, {}, dict(node.attrs)
        path, member, node = path.parent, path.name, zarr.open(store=path.parent, mode="r")
    arrays = dict(node.arrays())
    lists = (str(array.attrs.get("coordinates", "")).split() for array in (node, *arrays.values()))
    coordinates = {name for names in lists for name in names}
    cubes = [name for name, array in arrays.items() if array.ndim > 1 and name not in coordinates]
    member = member or (cubes[0] if len(cubes) == 1 else "SKY")
    if member not in arrays:
        choices = " or ".join(f"[{name}]" for name in sorted(cubes or arrays)[:10])
        raise InputError(f"it is a zarr group; end the path with {choices or 'an array'}")
    return arrays[member], path / member, arrays, dict(node.attrs) | dict(arrays[member].attrs)


def _axis_names(node: Any) -> list[str]:
    names = getattr(node.metadata, "dimension_names", None) or node.attrs.get("_ARRAY_DIMENSIONS")
    return [str(name) for name in names] if names and len(names) == node.ndim else []


def _interpret(
    data: Any,
    names: Sequence[str],
    attributes: Mapping[str, Any],
    variables: labelled.Variables,
    flags: Any,
) -> tuple[Cards, Any, Scaling]:
    """The header, the array as the header describes it, and its scaling by the CF conventions."""
    cards, order = cards_of(attributes.get("header") or {}), tuple(range(data.ndim))
    try:
        if names and "CTYPE1" not in cards:
            order = labelled.standard_order(names, data.shape)
            fits_order = [names[axis] for axis in order[::-1]]
            cards |= cards_of(labelled.axis_cards(fits_order, variables, attributes))
        blanks = list(_fill_values(data, attributes))
    except InputError:
        raise
    except (KeyError, IndexError, TypeError, ValueError, ZeroDivisionError, struct.error) as error:
        raise InputError(
            f"its coordinates or fill value are not as xarray and xradio write them ({error!r}); "
            "correct them, or give it a header attribute"
        ) from None
    if isinstance(unit := attributes.get("units"), str):
        cards.setdefault("BUNIT", unit)
    packing = cards_of(
        {"BSCALE": attributes.get("scale_factor"), "BZERO": attributes.get("add_offset")}
    )
    scale, zero = number(packing, "BSCALE", 1.0), number(packing, "BZERO", 0.0)
    unsigned = str(attributes.get("_Unsigned")).lower() == "true" and data.dtype.kind == "i"
    is_simple = order == tuple(sorted(order)) and flags is None and not unsigned
    if is_simple and blanks in ([], [attributes.get("_FillValue")]):
        return cards, data, Scaling(scale, zero, next(iter(blanks), None))
    return cards, _Decoded(data, order, blanks, flags, unsigned), Scaling(scale, zero)


def _fill_values(data: Any, attributes: Mapping[str, Any]) -> Iterator[float]:
    given = [attributes.get("_FillValue"), *np.ravel(attributes.get("missing_value", [])).tolist()]
    if "_ARRAY_DIMENSIONS" in attributes:  # in format 2, xarray makes zarr's fill value its own
        given.append(data.fill_value)
    for value in given:
        if isinstance(value, str):  # in format 3, it spells out the bytes of a float
            is_word = value.lower().lstrip("-") in ("nan", "inf", "infinity")
            value = None if is_word else struct.unpack("<d", base64.b64decode(value))[0]
        if value is not None and math.isfinite(value):
            yield value.item() if isinstance(value, np.generic) else value


def _some_chunks(node: Any, folder: Path) -> Iterator[tuple[InputFile, str]]:
    """A few of the array's files, each with a digest of its first bytes."""
    grid = [-(-n // size) for n, size in zip(node.shape, node.shards or node.chunks, strict=True)]
    for index in spread_out(math.prod(grid), _SAMPLED_CHUNKS):
        place = tuple(map(int, np.unravel_index(index, grid)))
        if (path := folder / node.metadata.encode_chunk_key(place)).is_file():
            with path.open("rb") as file:
                yield InputFile.at(path), fingerprint(file.read(_SAMPLED_BYTES))


def _folder_identity(folder: Path) -> str:
    """Changes when any file in the folder does, in whatever order they are listed."""
    total = 0
    for path in folder.rglob("*"):
        if path.is_file():
            status = path.stat()
            total += int(fingerprint(path.resolve(), status.st_size, status.st_mtime_ns), 16)
    return fingerprint(total)
