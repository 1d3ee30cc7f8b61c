"""From measurements in the region's pixels to the catalogue's units, for all sources at once."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from chunkfinder.cube.cube import Cube
from chunkfinder.cube.sky_grid import SkyGrid
from chunkfinder.cube.summing import summing_of
from chunkfinder.measure import names
from chunkfinder.measure.columns import is_image
from chunkfinder.measure.cutouts import Boxes, Reals
from chunkfinder.measure.flags import Flag, flags_where
from chunkfinder.measure.parameters import Channels
from chunkfinder.measure.results import Columns

_ARCSEC = 3600.0
_CLEARLY_MORE = 1.01
_AT_A_TIME = 1 << 16  # wcslib's workspace is many times the size of the positions


def channels_of(cube: Cube) -> Channels:
    """Return the width and the beam of each channel, which turn sums into fluxes."""
    count = cube.shape[0]
    widths = np.ones(count)
    if not is_image(cube):
        values = cube.coordinates.spectral(np.arange(count + 1.0))
        widths[0] = abs(values[1] - values[0])
        widths[1:] = np.abs(values[2:] - values[:-2]) / 2
        widths *= cube.coordinates.line_scale
    beam = cube.beam
    areas, grid = (beam.areas, beam.grid) if beam else (np.full(count, np.nan), SkyGrid())
    return Channels(widths, summing_of(cube), areas, grid, cube.flagged)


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

    x, y = ((columns[f"{axis}_min"] - 0.5, columns[f"{axis}_max"] + 0.5) for axis in "xy")
    extents = _extents(cube, x, y, latitude)
    if not cube.nominal_pixels:  # on a rotated grid, Duchamp's one diagonal can miss the width
        other = _extents(cube, x, y[::-1], latitude)
        extents = np.where(other > _CLEARLY_MORE * extents, other, extents)
    columns["longitude_extent"], columns["latitude_extent"] = extents * _ARCSEC
    if cube.coordinates.has_sky:
        columns["flags"] |= flags_where(Flag.OFF_SKY, np.isnan(longitude + latitude))
        ellipse = (columns[name] for name in ("major", "minor", "position_angle"))
        major, minor, angle = cube.grid.ellipses(columns["x"], columns["y"], *ellipse)
        size = cube.coordinates.pixel_size * _ARCSEC
        columns |= {"major": major * size, "minor": minor * size, "position_angle": angle}


def _extents(cube: Cube, x: Sequence[Reals], y: Sequence[Reals], latitude: Reals) -> Reals:
    """The degrees along longitude and along latitude from one corner of each box to another."""
    low, high = _sky(cube, x[0], y[0]), _sky(cube, x[1], y[1])
    shrinking = np.cos(np.radians(latitude))
    half_chord = shrinking * np.abs(np.sin(np.radians(high[0] - low[0]) / 2))
    along = 2 * np.degrees(np.arcsin(half_chord))
    rows = np.flatnonzero(np.abs(x[1] - x[0]) * cube.coordinates.pixel_size > 180)
    if len(rows) and not cube.nominal_pixels:  # the corners are then closer the other way round
        steps = np.linspace([x[0][rows], y[0][rows]], [x[1][rows], y[1][rows]], 5, axis=1)
        path = np.unwrap(cube.coordinates.sky(*steps)[0], period=360, axis=0)
        along[rows] = np.abs(path[-1] - path[0]) * shrinking[rows]
    return np.array([along, np.abs(high[1] - low[1])])


def add_errors(columns: Columns, cube: Cube, noise: float) -> None:
    """The errors of the fluxes, from the noise of one voxel or else each source's own."""
    voxel, summed = (columns.pop(name, noise) for name in ("voxel_noise", "summed_noise"))
    z = columns["z"]
    step = 1.0 if is_image(cube) else _distance(cube, z, z + 1) * cube.coordinates.line_scale
    columns["flux_total_error"] = voxel * np.sqrt(columns["n_voxels"])
    columns["flux_total_error_beam"] = summed * columns.pop("noise_total_beam")
    columns["flux_integrated_error"] = voxel * step * columns.pop("noise_integrated")
    columns["flux_integrated_error_beam"] = summed * step * columns.pop("noise_integrated_beam")
    if (share := columns.pop("mask_uncertainty", None)) is not None:
        for flux in ("flux_total", "flux_integrated"):
            error = f"{flux}_error_beam"
            columns[error] = np.hypot(columns[error], share * columns[flux])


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
    width = 1.0 if is_image(cube) else step * cube.coordinates.line_scale
    columns["flux_sum"] = flux_in_beams * width
    columns["flux_sum_error"] = noise * np.sqrt(beams) * width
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
