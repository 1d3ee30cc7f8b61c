"""The stage that measures the sources, then sorts and numbers them."""

from __future__ import annotations

import re

import numpy as np

from chunkfinder.config.settings import NoiseSettings, Settings, WaveletSettings
from chunkfinder.cube.cube import Cube
from chunkfinder.cube.volume import Volume
from chunkfinder.detect.run_index import RunIndex
from chunkfinder.detect.scans import Indices, Sources
from chunkfinder.engine.blocks import Shape
from chunkfinder.engine.budget import Budget, Stage
from chunkfinder.engine.engine import Engine
from chunkfinder.engine.records import fingerprint
from chunkfinder.filters.products import Filtered, Prepared
from chunkfinder.measure import world
from chunkfinder.measure.columns import STANDARD, SURVEY, Column, column_unit, is_physical
from chunkfinder.measure.gather import plan_gather, run_recipe
from chunkfinder.measure.patch import Boxes
from chunkfinder.measure.recipe import Measurement
from chunkfinder.measure.results import Columns, Measured, Screened
from chunkfinder.measure.widths import channels_around
from chunkfinder.statistics.sampled import plan_sampled_noise, sampled_noise
from chunkfinder.statistics.threshold import Statistics

_HALO: Shape = (1, 1, 1)  # to see blank neighbours
_BYTES_PER_COLUMN = 12  # of one source, on the driver, with the copies made while sorting
_PIXEL_POSITION = re.compile("([xyz])(_(min|max|average|centroid|positive|(map_|line_)?peak))?")
_WITHOUT_WCS = {"longitude": "x", "latitude": "y"}


def measure(
    screened: Screened,
    prepared: Prepared,
    filtered: Filtered,
    statistics: Statistics,
    cube: Cube,
    settings: Settings,
    engine: Engine,
) -> Measured:
    """Measure every source, and put them in the order that `measure.sort` asks for."""
    options, sources, shape = settings.measure, screened.sources, prepared.measured.shape
    wanted = _wanted(settings)
    units = {column.name: column_unit(column.name, cube, options.physical) for column in wanted}
    if not sources.size:
        columns = {column.name: np.empty(0, column.dtype) for column in wanted}
        return Measured(sources, RunIndex.save(sources, shape, engine.scratch), columns, units)

    boxes = Boxes.of(sources, screened.negative)
    columns = _from_voxels(sources, boxes, prepared, filtered, cube, settings, engine)
    columns["reliability"] = np.full(sources.size, np.nan)
    columns |= screened.columns | {"flags": columns["flags"] | screened.columns.get("flags", 0)}
    for axis in "xyz":
        columns[axis] = columns[f"{axis}_{options.centre}"]
    world.add_bounds(columns, boxes, cube)
    world.add_world(columns, cube)
    world.add_errors(columns, cube, _voxel_noise(prepared, statistics, settings, engine))
    if options.survey_columns:
        world.add_survey(columns, boxes, cube, is_physical(cube, options.physical))
    height = columns.pop("filtered_peak") - boxes.sign * statistics.middle
    columns["snr_peak"] = height / (statistics.spread or np.nan)
    if settings.input.negate:
        for name in ("flux_total", "flux_integrated", "flux_peak"):
            columns[name] *= -1
    del boxes, height

    order = _order(columns, sources, cube, options.sort)
    origin = dict(zip("zyx", cube.origin, strict=True))
    for name in columns:
        columns[name] = columns[name][order]
        if position := _PIXEL_POSITION.fullmatch(name):
            columns[name] += origin[position[1]]
    columns["id"] = np.arange(1, sources.size + 1)
    world.add_names(columns, cube, options.name_prefix)
    columns = {c.name: np.asarray(columns.pop(c.name), c.dtype) for c in wanted}
    sources = sources.select(order)
    return Measured(sources, RunIndex.save(sources, shape, engine.scratch), columns, units)


def plan_measure(
    prepared: Prepared, filtered: Filtered, cube: Cube, settings: Settings, budget: Budget
) -> list[Stage]:
    """The stages of `measure`, as if every block held a source."""
    unsmoothed = _noise_volume(prepared, settings)
    noise = [] if unsmoothed is None else plan_sampled_noise(unsmoothed, NoiseSettings(), budget)
    return [_stage(prepared, filtered, budget), *noise]


def _wanted(settings: Settings) -> tuple[Column, ...]:
    return STANDARD + SURVEY if settings.measure.survey_columns else STANDARD


def _distinct_filtered(prepared: Prepared, filtered: Filtered) -> Volume | None:
    return None if filtered.volume is prepared.measured else filtered.volume


def _stage(prepared: Prepared, filtered: Filtered, budget: Budget, held: int = 0) -> Stage:
    other = _distinct_filtered(prepared, filtered)
    volumes = [prepared.measured] if other is None else [prepared.measured, other]
    return plan_gather("measure", volumes, _HALO, budget, held)


def _from_voxels(
    sources: Sources,
    boxes: Boxes,
    prepared: Prepared,
    filtered: Filtered,
    cube: Cube,
    settings: Settings,
    engine: Engine,
) -> Columns:
    measured, options = prepared.measured, settings.measure
    held = sources.nbytes + sources.size * len(_wanted(settings)) * _BYTES_PER_COLUMN
    stage = _stage(prepared, filtered, engine.budget, held)
    choices = world.channels_of(cube), options.centre, options.survey_columns
    recipe = Measurement(measured, _distinct_filtered(prepared, filtered), *choices)
    key = fingerprint(measured.key, filtered.volume.key, choices)
    index = RunIndex.save(sources, measured.shape, engine.scratch)
    channels = np.diff(channels_around(boxes, measured.shape[0]))[:, 0]
    return run_recipe(recipe, boxes, index, _HALO, stage, engine, key, channels)


def _noise_volume(prepared: Prepared, settings: Settings) -> Volume | None:
    """The cube whose noise the fluxes have, unless the search's statistics already give that."""
    if settings.input.noise or settings.input.weights or settings.scale_noise:
        return prepared.measured
    if settings.filter is None or isinstance(settings.filter, WaveletSettings):
        return None
    return prepared.searched


def _voxel_noise(
    prepared: Prepared, statistics: Statistics, settings: Settings, engine: Engine
) -> float:
    volume = _noise_volume(prepared, settings)
    return statistics.spread if volume is None else sampled_noise(volume, NoiseSettings(), engine)


def _order(columns: Columns, sources: Sources, cube: Cube, sort: str) -> Indices:
    """The rows by the sort key, NaN last, and among equals by their first voxel."""
    name, shape = sort.removeprefix("-"), cube.shape

    def places(rows: Indices) -> Indices:
        return np.asarray(np.ravel_multi_index(tuple(sources.runs[rows, :3].T), shape))

    if name == "last_voxel":
        key = places(sources.offsets[1:] - 1)
    else:
        key = columns[name if cube.coordinates.has_sky else _WITHOUT_WCS.get(name, name)]
    return np.lexsort((places(sources.offsets[:-1]), key if name == sort else -key))
