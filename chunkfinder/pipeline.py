"""The search, from opening the cube to writing the results."""

from __future__ import annotations

from pathlib import Path
from typing import Any, NamedTuple

from chunkfinder.config.settings import Settings
from chunkfinder.cube.convert import convert
from chunkfinder.cube.cube import Cube
from chunkfinder.cube.open import open_cube
from chunkfinder.cube.padding import warn_of_zero_padding
from chunkfinder.detect.sources import detect
from chunkfinder.engine.engine import Engine, Timing
from chunkfinder.engine.lifetime import check_disk, open_engine, take_mpi_role
from chunkfinder.engine.progress import Progress
from chunkfinder.errors import collecting_warnings
from chunkfinder.filters.apply import apply_filter
from chunkfinder.filters.prepare import prepare
from chunkfinder.measure.catalogue import measure
from chunkfinder.measure.screen import screen
from chunkfinder.output.findings import Findings
from chunkfinder.output.products import check_outputs, write_products
from chunkfinder.planning import plan_cube, signal_of
from chunkfinder.statistics.threshold import find_threshold


class Run(NamedTuple):
    findings: Findings
    files: list[Path]
    timings: list[Timing]


def search(cube: Cube, settings: Settings, engine: Engine) -> Findings:
    """Each step reuses what an earlier run left in scratch, unless something it uses changed."""
    with collecting_warnings() as warnings:
        data = cube.calibrated(convert(cube, engine, in_place=not settings.input.convert))
        prepared = prepare(data, cube, settings, engine)
        filtered = apply_filter(prepared, cube, settings, engine)
        statistics = find_threshold(signal_of(prepared, filtered), cube, settings, engine)
        if counts := (statistics.counts if filtered.volume is data else data.counts()):
            warn_of_zero_padding(counts, cube, settings.input)
        sources = detect(prepared, filtered, statistics, cube, settings, engine)
        screened = screen(sources, prepared, cube, settings, engine)
        del sources
        measured = measure(screened, prepared, filtered, statistics, cube, settings, engine)
    return Findings(settings, cube, prepared, filtered, statistics, screened, measured, warnings)


def run(
    settings: Settings,
    progress: Progress | None = None,
    cube: Cube | None = None,
    client: Any = None,
) -> Run:
    """Check that the whole run can fit, then search the cube and write the products."""
    take_mpi_role(settings.compute)
    with collecting_warnings():
        cube = cube or open_cube(settings.input.path, settings.input)
        plan, directory = plan_cube(cube, settings, client), settings.output.directory
        check_outputs(settings, cube)
        check_disk(plan.stages, plan.scratch, directory)
        subject = str(cube.path or cube.voxels.key)
        with open_engine(
            settings.compute, plan.scratch, subject, [directory], progress, client
        ) as engine:
            findings = search(cube, settings, engine)
            return Run(findings, write_products(findings, engine), engine.timings)
