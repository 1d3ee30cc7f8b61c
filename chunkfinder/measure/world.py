"""From measurements in the region's pixels to the catalogue's units, for all sources at once."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from chunkfinder.cube.cube import Cube
from chunkfinder.measure import names
from chunkfinder.measure.columns import is_image
from chunkfinder.measure.cutouts import Boxes, Reals
from chunkfinder.measure.flags import Flag, flags_where
from chunkfinder.measure.parameters import Channels
from chunkfinder.measure.results import Columns

_ARCSEC = 3600.0
_AT_A_TIME = 1 << 16  # wcslib's workspace is many times the size of the positions


def channels_of(cube: Cube) -> Channels:
    count = cube.shape[0]
    widths = np.ones(count)
    if not is_image(cube):
        values = cube.coordinates.spectral(np.arange(count + 1.0))
        widths[0] = abs(values[1] - values[0])
        widths[1:] = np.abs(values[2:] - values[:-2]) / 2
    if cube.beam is None:
        return Channels(widths, np.ones(count), np.full(count, np.nan), cube.flagged)
    areas = np.asarray(cube.beam.areas, np.float64)
    return Channels(widths, areas if cube.per_beam else np.ones(count), areas, cube.flagged)


def _sky(cube: Cube, x: np.ndarray, y: np.ndarray) -> tuple[Reals, Reals]:
    longitude, latitude = np.full(len(x), np.nan), np.full(len(x), np.nan)
    if cube.coordinates.has_sky:
        for first in range(0, len(x), _AT_A_TIME):
            rows = slice(first, first + _AT_A_TIME)
            longitude[rows], latitude[rows] = cube.coordinates.sky(x[rows] * 1.0, y[rows] * 1.0)
    return longitude % 360, latitude


def _spectral(cube: Cube, z: np.ndarray) -> Reals:
    values = np.zeros(len(z))
    if cube.has_spectral_axis:
        for first in range(0, len(z), _AT_A_TIME):
            rows = slice(first, first + _AT_A_TIME)
            values[rows] = cube.coordinates.spectral(z[rows] * 1.0)
    return values


def _distance(cube: Cube, low: np.ndarray, high: np.ndarray) -> Reals:
    return np.abs(_spectral(cube, high) - _spectral(cube, low))


def add_bounds(columns: Columns, boxes: Boxes, cube: Cube) -> None:
    """The bounding box, and the flags that follow from it."""
    shape = cube.shape
    for number, axis in enumerate("zyx"):
        columns[f"{axis}_min"] = boxes.start[:, number]
        columns[f"{axis}_max"] = boxes.stop[:, number] - 1
    at_edge = (boxes.start == 0) | (boxes.stop == shape)
    flagged_below = np.concatenate([[0], np.cumsum(cube.flagged)])
    first, stop = np.maximum(boxes.start[:, 0] - 1, 0), np.minimum(boxes.stop[:, 0] + 1, shape[0])
    columns["flags"] |= (
        flags_where(Flag.SPATIAL_EDGE, at_edge[:, 1] | at_edge[:, 2])
        | flags_where(Flag.SPECTRAL_EDGE, at_edge[:, 0] & (shape[0] > 2))
        | flags_where(Flag.FLAGGED_CHANNEL, flagged_below[stop] > flagged_below[first])
        | flags_where(Flag.NEGATIVE, boxes.sign < 0)
    )
    if "edge_flags" in columns:  # from SoFiA's dilation, which has its own rule
        columns["flags"] &= ~int(Flag.SPATIAL_EDGE | Flag.SPECTRAL_EDGE)
        columns["flags"] |= columns.pop("edge_flags")


def add_world(columns: Columns, cube: Cube) -> None:
    """Sky and spectral positions, widths and sizes, given x, y and z and the bounds."""
    longitude, latitude = _sky(cube, columns["x"], columns["y"])
    columns["longitude"], columns["latitude"] = longitude, latitude
    columns["spectral"] = _spectral(cube, columns["z"])
    edges = columns.pop("line_edges")
    columns["w50"] = _distance(cube, edges[:, 0], edges[:, 1])
    columns["w20"] = _distance(cube, edges[:, 2], edges[:, 3])
    columns["spectral_extent"] = _distance(cube, columns["z_min"], columns["z_max"])

    low = _sky(cube, columns["x_min"] - 0.5, columns["y_min"] - 0.5)
    high = _sky(cube, columns["x_max"] + 0.5, columns["y_max"] + 0.5)
    half_chord = np.cos(np.radians(latitude)) * np.abs(np.sin(np.radians(high[0] - low[0]) / 2))
    columns["longitude_extent"] = 2 * np.degrees(np.arcsin(half_chord)) * _ARCSEC
    columns["latitude_extent"] = np.abs(high[1] - low[1]) * _ARCSEC
    if cube.coordinates.has_sky:
        columns["flags"] |= flags_where(Flag.OFF_SKY, np.isnan(longitude + latitude))
        for name in ("major", "minor"):
            columns[name] *= cube.coordinates.pixel_size * _ARCSEC


def add_errors(columns: Columns, cube: Cube, noise: float) -> None:
    """The errors of the fluxes, given the noise of one voxel."""
    z = columns["z"]
    step = 1.0 if is_image(cube) else _distance(cube, z, z + 1)
    columns["flux_total_error"] = noise * np.sqrt(columns["n_voxels"])
    columns["flux_total_error_beam"] = noise * columns.pop("noise_total_beam")
    columns["flux_integrated_error"] = noise * step * columns.pop("noise_integrated")
    columns["flux_integrated_error_beam"] = noise * step * columns.pop("noise_integrated_beam")


def add_survey(columns: Columns, boxes: Boxes, cube: Cube, physical: bool) -> None:
    """The survey columns that need the cube's coordinates or its beam."""
    for place, channel in (("positive", "positive"), ("map_peak", "line_peak")):
        sky = _sky(cube, columns[f"x_{place}"], columns[f"y_{place}"])
        columns[f"longitude_{place}"], columns[f"latitude_{place}"] = sky
        columns[f"spectral_{channel}"] = _spectral(cube, columns[f"z_{channel}"])
    count, noise = columns["n_voxels"], columns["local_rms"]
    columns.setdefault("fill", count / boxes.extents.prod(axis=1))  # dilation leaves the old one
    flux_in_beams, beams = columns.pop("flux_in_beams"), columns.pop("beams")
    if not physical:
        columns["flux_sum"] = columns["flux_total"].copy()
        columns["flux_sum_error"] = noise * np.sqrt(count)
        return
    step = 1.0 if is_image(cube) else abs(cube.coordinates.cdelt[2])
    columns["flux_sum"] = flux_in_beams * step
    columns["flux_sum_error"] = noise * np.sqrt(beams) * step
    for name in ("w20_masked", "w50_masked", "wm50"):
        columns[name] *= step
    for axis in "xyz":
        columns[f"{axis}_positive_error"] *= np.sqrt(count / beams)


def add_names(columns: Columns, cube: Cube, prefix: str | None) -> None:
    """Names for sources in catalogue order. One without a sky position is named by its number."""
    frame = cube.coordinates.lon_name, cube.coordinates.equinox
    lead = f"{prefix} " if prefix else ""
    named = names.position_names(columns["longitude"], columns["latitude"], *frame, lead)
    columns["name"] = names.made_unique(_or_numbered(named, f"{lead}Obj", 1), columns["z"])
    if "longitude_positive" in columns:
        position = columns["longitude_positive"], columns["latitude_positive"]
        named = names.survey_names(*position, *frame, prefix or "")
        named = _or_numbered(named, f"{prefix}-" if prefix else "Obj", 4)
        columns["survey_name"] = names.made_unique(named, columns["z"])


def _or_numbered(named: NDArray[np.str_], stem: str, digits: int) -> NDArray[np.str_]:
    missing = named == ""
    if not missing.any():
        return named
    numbered = names.numbered_names(len(named), stem, digits)
    return numbered if missing.all() else np.where(missing, numbered, named)
