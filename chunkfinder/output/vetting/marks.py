"""The file of marks that the report exports, and which source each mark belongs to."""

from __future__ import annotations

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from chunkfinder.cube.cube import Cube
from chunkfinder.cube.matching import Matches, Places, match_places
from chunkfinder.errors import InputError

FORMAT, VERSION = "chunkfinder marks", 1
PIXELS = "pixels"  # the frame of a cube without a sky WCS
# The catalogue's columns that say which source a mark belongs to.
MATCHED_COLUMNS = (
    "id", "x_peak", "y_peak", "z_peak", "x", "y", "x_min", "x_max", "y_min", "y_max",
    "longitude", "latitude", "longitude_extent", "latitude_extent", "spectral", "spectral_extent",
)  # fmt: skip
_SYSTEM = ("frame", "equinox", "spectral_type", "specsys")
_LARGEST_FILE = 64 << 20  # a report's 100,000 rows, each with a long note
_LEAST_PIXELS, _LEAST_CHANNELS = 2.0, 1.5

Positive = Annotated[float, Field(gt=0)]
Columns = Mapping[str, NDArray[Any]]


class Mark(BaseModel):
    """One source's verdict. Angles are in degrees, and spectral values in SI units or channels."""

    model_config = ConfigDict(allow_inf_nan=False)

    id: Annotated[int, Field(ge=1, lt=1 << 31)]
    name: str
    peak: tuple[int, int, int]  # x, y and z
    mark: Literal["real", "false", "unsure", ""]
    note: str
    longitude: float | None
    latitude: float | None
    radius: Positive  # half the source's extent
    spectral: float | None
    depth: Positive


class MarksFile(BaseModel):
    """The marks that a report exports."""

    model_config = ConfigDict(allow_inf_nan=False)

    frame: str
    axis: str
    least_radius: Positive
    least_depth: Positive
    marks: list[Mark]


def coordinate_system(context: Mapping[str, Any]) -> dict[str, str]:
    """Name the sky frame and the spectral axis of a catalogue, given its metadata."""
    frame, equinox = context.get("frame") or PIXELS, context.get("equinox")
    if (frame, equinox) == ("fk5", 2000):
        frame = "icrs"  # they differ by far less than any source's size
    elif frame.startswith("fk") and equinox:
        frame += f" {equinox:g}"
    axis = f"{context.get('spectral_type') or 'channels'} {context.get('specsys', '')}"
    return {"frame": frame, "axis": axis.strip()}


def marks_header(cube: Cube) -> dict[str, Any]:
    """Return all that the exported file holds but the marks."""
    coordinates = cube.coordinates
    system = coordinate_system({name: getattr(coordinates, name) for name in _SYSTEM})
    radius, middle = _LEAST_PIXELS, (cube.shape[0] - 1) / 2
    if system["frame"] != PIXELS:
        beam = float(np.nan_to_num(cube.beam.major)) if cube.beam else 0.0
        radius = max(radius * coordinates.pixel_size, beam / 2)
    channel = abs(coordinates.spectral(middle + 0.5) - coordinates.spectral(middle - 0.5))
    depth = _LEAST_CHANNELS * float(np.nan_to_num(channel) or 1) / coordinates.spectral_scale
    least = {"least_radius": radius, "least_depth": depth}
    return {"format": FORMAT, "version": VERSION, "cube": cube.name, **system, **least}


def read_marks(path: Path) -> MarksFile:
    """Read an exported file, or say what is wrong with it."""
    again = "Give a file made by the report's Export button."
    try:
        if path.stat().st_size > _LARGEST_FILE:
            raise InputError(f"{path} is larger than {_LARGEST_FILE >> 20} MiB. {again}")
        content = json.loads(path.read_bytes())
    except OSError as error:
        raise InputError(f"{path} cannot be read ({error.strerror}). {again}") from None
    except (json.JSONDecodeError, UnicodeError, RecursionError) as error:
        raise InputError(f"{path} is damaged, or is not JSON ({error}). {again}") from None
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise InputError(f"{path} does not hold marks. {again}")
    if content.get("version") != VERSION:
        raise InputError(
            f"{path} has format version {content.get('version')!r}, and this chunkfinder reads "
            f"version {VERSION}. Use the release that made the report, or a later one."
        )
    try:
        return MarksFile.model_validate(content)
    except ValidationError as error:
        fault = error.errors()[0]
        where = " ".join(str(n + 1 if isinstance(n, int) else n) for n in fault["loc"])
        raise InputError(f"{path}: {where.replace('marks', 'entry')}: {fault['msg']}.") from None


def match_marks(file: MarksFile, columns: Columns, to_si: float) -> Matches:
    """Pair marks (first) with rows of a catalogue (second), each at most once.

    A mark goes to the source that it was made on. Failing that, it goes to the closest source such
    that each lies within the other's extent, so a speck's mark never passes to a galaxy around it.
    """

    def field(name: str) -> NDArray[np.float64]:
        return np.array([getattr(mark, name) for mark in file.marks], np.float64)

    on_sky = file.frame != PIXELS
    if on_sky:
        position = columns["longitude"], columns["latitude"]
        extent = np.fmax(columns["longitude_extent"], columns["latitude_extent"]) / 3600
    else:
        position = columns["x"], columns["y"]
        extent = np.fmax(*(columns[f"{axis}_max"] - columns[f"{axis}_min"] + 1 for axis in "xy"))
    radius = np.fmax(extent / 2, file.least_radius)
    depth = np.fmax(columns["spectral_extent"] * to_si / 2, file.least_depth)
    marked = Places(*map(field, ("longitude", "latitude", "spectral", "radius", "depth")))
    near = match_places(marked, Places(*position, columns["spectral"] * to_si, 0.0, 0.0), on_sky)
    too_far = (near.separation > radius[near.second]) | (np.abs(near.offset) > depth[near.second])

    rows = np.minimum(np.searchsorted(columns["id"], field("id")), len(columns["id"]) - 1)
    same = [
        n
        for n, (mark, row) in enumerate(zip(file.marks, rows, strict=True))
        if row >= 0
        and (mark.id, mark.name) == (columns["id"][row], columns["name"][row])
        and mark.peak == tuple(columns[f"{axis}_peak"][row] for axis in "xyz")
    ]
    own = Matches(np.array(same, np.int64), rows[same], np.zeros(len(same)), np.zeros(len(same)))
    pairs = zip(own, near.select(~too_far), strict=True)
    return Matches._make(map(np.concatenate, pairs)).one_to_one()
