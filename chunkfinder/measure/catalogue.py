"""The stage that measures the sources, then sorts and numbers them."""

from __future__ import annotations

import re
from collections.abc import Callable
from functools import partial

import numpy as np

from chunkfinder.config.sections.output import MeasureSettings
from chunkfinder.config.settings import NoiseSettings
from chunkfinder.cube.cube import Cube
from chunkfinder.detect.finders.finder import Detection
from chunkfinder.detect.run_index import RunIndex
from chunkfinder.detect.scans import Indices, Sources
from chunkfinder.engine.blocks import Shape
from chunkfinder.engine.engine import Engine
from chunkfinder.measure import world
from chunkfinder.measure.columns import COLUMNS, STANDARD, SURVEY, Column, column_unit, is_physical
from chunkfinder.measure.cutouts import Boxes
from chunkfinder.measure.doubts.pieces import brightest_pieces, group_pieces
from chunkfinder.measure.doubts.surroundings import (
    beam_area,
    margins_around,
    sky_margin,
    surroundings,
)
from chunkfinder.measure.flags import Flag, flags_where
from chunkfinder.measure.parameters import SourceParameters
from chunkfinder.measure.physical.absorption import Absorption
from chunkfinder.measure.physical.derive import add_physical, physical_columns
from chunkfinder.measure.physical.doppler import rest_velocity_steps
from chunkfinder.measure.reducer import Holding, Reducer, measuring_stage, run_measurement
from chunkfinder.measure.results import Columns, Measured, Screened
from chunkfinder.measure.widths import channels_around, line_margins
from chunkfinder.prepare.prepared import Prepared
from chunkfinder.statistics.sampled import sampled_noise

_HALO: Shape = (1, 1, 1)  # to see blank neighbours
_BYTES_PER_COLUMN = 12  # of one source, on the driver, with the copies made while sorting
_PIXEL_POSITION = re.compile(
    "([xyz])(_(min|max|average|centroid|positive|w20|wm?50|(map_|line_)?peak))?"
)
_CENTROID_SNR = 3.0
_WITHOUT_WCS = {"longitude": "x", "latitude": "y"}

_Further = Callable[[Reducer, Columns], Columns]  # a measurement that builds on the earlier ones


def measure(
    screened: Screened,
    prepared: Prepared,
    detection: Detection,
    cube: Cube,
    options: MeasureSettings,
    engine: Engine,
) -> Measured:
    """Measure every source, and number them in the order that `options.sort` asks for.

    Returns
    -------
    Measured
        The catalogue's columns, with their units. Pixel positions are 0-based in the full cube.
    """
    sources, shape, statistics = screened.sources, cube.shape, detection.statistics
    wanted = STANDARD + SURVEY if options.survey_columns else STANDARD
    wanted += (physical := physical_columns(cube, prepared))
    units = {column.name: column_unit(column.name, cube, options.physical) for column in wanted}
    filtered = None if detection.filtered is prepared.measured else detection.filtered
    centre = "centroid" if options.centre == "adaptive" else options.centre
    parameters = SourceParameters(
        prepared.measured, filtered, world.channels_of(cube), centre, options.survey_columns
    )
    boxes, noise = Boxes.of(sources, screened.negative), statistics.spread
    columns = _from_voxels(sources, boxes, parameters, prepared, cube, wanted, engine)
    lacks_noise = prepared.rescaled or not detection.has_voxel_noise
    if lacks_noise and not detection.annotations and engine.known(sources.size, planned=1):
        noise = sampled_noise(prepared.unfiltered, NoiseSettings(), engine)
    if not sources.size:
        columns = {column.name: np.empty(0, column.dtype) for column in wanted}
        return Measured(sources, RunIndex.save(sources, shape, engine), columns, units)

    columns["reliability"] = np.full(sources.size, np.nan)
    columns["snr_matched"] = np.full(sources.size, np.nan)
    columns |= detection.annotations.of(sources, shape) if detection.annotations else {}
    columns |= screened.columns | {"flags": columns["flags"] | screened.columns.get("flags", 0)}
    for axis in "xyz":
        columns[axis] = columns[f"{axis}_{centre}"]
    if options.centre == "adaptive":  # noise throws the centroid of a weak sum far off
        error = columns.get("summed_noise", noise) * columns["noise_total_beam"]
        weak = np.abs(columns["flux_total"]) < _CENTROID_SNR * error
        columns |= {a: np.where(weak, columns[f"{a}_average"], columns[a]) for a in "xyz"}
    world.add_bounds(columns, boxes, cube)
    world.add_world(columns, cube)
    world.add_errors(columns, cube, noise)
    if options.survey_columns:
        world.add_survey(columns, boxes, cube, is_physical(cube, options.physical))
    height = columns.pop("filtered_peak") - boxes.sign * statistics.middle
    columns["snr_peak"] = height / (statistics.spread or np.nan)
    if prepared.negated:
        for name in ("flux_total", "flux_integrated", "flux_peak"):
            columns[name] *= -1
    del boxes, height
    add_physical(columns, physical, cube, options.cosmology)

    order = _order(columns, sources, cube, options.sort)
    origin = dict(zip("zyx", cube.origin, strict=True))
    for name in columns:
        columns[name] = columns[name][order]
        if position := _PIXEL_POSITION.fullmatch(name):
            columns[name] += origin[position[1]]
    columns["id"] = np.arange(1, sources.size + 1)
    columns["piece_of"] = brightest_pieces(columns["piece_of"], columns["flux_total"])
    columns["flags"] |= flags_where(Flag.PIECE, columns["piece_of"] > 0)
    world.add_names(columns, cube, options.name_prefix)
    columns = {c.name: np.asarray(columns.pop(c.name), c.dtype) for c in wanted}
    sources = sources.select(order)
    return Measured(sources, RunIndex.save(sources, shape, engine), columns, units)


def _from_voxels(
    sources: Sources,
    boxes: Boxes,
    parameters: SourceParameters,
    prepared: Prepared,
    cube: Cube,
    wanted: tuple[Column, ...],
    engine: Engine,
) -> Columns:
    """Read the voxels in and around each source. `piece_of` is as yet a number for its group."""
    searched, margin = prepared.searched, sky_margin(cube)
    further: list[_Further] = [partial(surroundings, searched, margin, beam_area(cube))]
    volumes = [parameters.measured, parameters.filtered, searched]
    if prepared.unchanged and prepared.continuum and COLUMNS["continuum"] in wanted:
        further.append(
            Absorption(prepared.unchanged, prepared.continuum, rest_velocity_steps(cube))
        )
        volumes.append(prepared.continuum)
    shape, held = cube.shape, sources.nbytes + sources.size * len(wanted) * _BYTES_PER_COLUMN
    read = [volume for volume in dict.fromkeys(volumes) if volume is not None]
    stage = measuring_stage("measure", read, (1, margin + 1, margin + 1), engine.budget, held)
    index = RunIndex.save(sources, shape, engine)
    channels = np.diff(channels_around(boxes, shape[0]))[:, 0]
    measurement = partial(_in_turn, parameters, further)
    holding = Holding((parameters.measured, searched), partial(_margins, margin))
    columns = run_measurement(measurement, boxes, index, _HALO, stage, engine, channels, holding)
    noise = columns.pop("nearby_noise", np.empty(0))
    columns["piece_of"] = group_pieces(boxes, noise, searched, cube, index, stage, engine)
    return columns


def _margins(margin: int, extents: Indices) -> Indices:
    """How far beyond each box its measurements read, but for the rare line that goes further."""
    margins = margins_around(extents, margin)
    margins[:, 0] = np.maximum(margins[:, 0], line_margins(extents) + _HALO[0])
    return margins


def _in_turn(parameters: SourceParameters, further: list[_Further], reducer: Reducer) -> Columns:
    found = parameters(reducer)
    with np.errstate(divide="ignore", invalid="ignore"):
        for measurement in further:
            found |= measurement(reducer, found)
    return found


def _order(columns: Columns, sources: Sources, cube: Cube, sort: str) -> Indices:
    """The rows by the sort key, NaN last, and among equals by their first voxel."""
    name, shape = sort.removeprefix("-"), cube.shape

    def places(rows: Indices) -> Indices:
        return np.asarray(np.ravel_multi_index(tuple(sources.runs[rows, :3].T), shape))

    if name == "last_voxel":  # dilation leaves the old one, as SoFiA keeps its numbers
        key = columns.get(name, places(sources.offsets[1:] - 1))
    else:
        key = columns[name if cube.coordinates.has_sky else _WITHOUT_WCS.get(name, name)]
    return np.lexsort((places(sources.offsets[:-1]), key if name == sort else -key))
