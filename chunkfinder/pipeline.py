"""The search, from opening the cube to writing the results. A plan is the same code, recorded."""

from __future__ import annotations

import math
from pathlib import Path
from typing import Any, NamedTuple

from chunkfinder.config.idle import warn_of_idle_settings
from chunkfinder.config.settings import Settings
from chunkfinder.cube.cube import Cube
from chunkfinder.cube.padding import warn_of_zero_padding
from chunkfinder.detect.finders.choose import choose_finder
from chunkfinder.detect.sources import find_sources
from chunkfinder.engine.engine import Engine, Timing
from chunkfinder.engine.lifetime import open_engine, take_mpi_role
from chunkfinder.engine.plan.disk import check_disk
from chunkfinder.engine.plan.nodes import plan_budget
from chunkfinder.engine.plan.recorder import Plan, record
from chunkfinder.engine.progress import Progress
from chunkfinder.errors import collecting_warnings
from chunkfinder.measure.catalogue import measure
from chunkfinder.measure.screening.screen import Screening, screen
from chunkfinder.output.advice import advise
from chunkfinder.output.findings import Findings, Found
from chunkfinder.output.products import check_outputs, write_products
from chunkfinder.prepare.prepare import Preparation, prepare
from chunkfinder.readers.convert import convert
from chunkfinder.readers.open import open_cube


class Run(NamedTuple):
    """A finished run."""

    findings: Findings
    files: list[Path]
    timings: list[Timing]


def search(cube: Cube, settings: Settings, engine: Engine) -> Findings:
    """Return the sources, measured, reusing whatever an earlier run left that is still right."""
    finder, steps, rules = choose_finder(settings), Preparation.of(settings), Screening.of(settings)
    with collecting_warnings() as warnings:
        data = cube.calibrated(convert(cube, engine, in_place=not settings.input.convert))
        prepared = prepare(data, cube, steps, engine, finder.smooths_flagged_channels)
        detection = finder.find(prepared, cube, engine)
        if counts := (
            detection.counts if detection.filtered is prepared.unchanged else data.counts()
        ):
            warn_of_zero_padding(counts, cube, settings.input)
        sources = find_sources(detection.mask, prepared, settings.merge, settings.reject, engine)
        screened = screen(sources, prepared, detection.both_signs, cube, rules, engine)
        del sources
        if settings.dilate:
            from chunkfinder.measure.screening.dilation.dilate import dilate

            both_signs = detection.both_signs
            screened = dilate(screened, prepared, both_signs, cube, settings.dilate, engine)
        measured = measure(screened, prepared, detection, cube, settings.measure, engine)
        if settings.known:
            from chunkfinder.measure.known.match import identify

            measured = identify(measured, cube, settings.known)
        advice = advise(Found(cube, prepared, detection, screened, measured), settings, engine)
    return Findings(cube, prepared, detection, screened, measured, settings, warnings, advice)


def voxels_on_disk(cube: Cube) -> int:
    """Return the size by which processes or threads are chosen. Only threads share an array."""
    return math.prod(cube.shape) if cube.path else 0


def plan(cube: Cube, settings: Settings, client: Any = None, held: int = 0) -> Plan:
    """List a run's stages from the header alone, or refuse one that cannot fit in memory.

    `held` is the bytes that the caller will hold meanwhile.
    """
    budget = plan_budget(settings.compute, client, voxels_on_disk(cube)).less(held)
    return record(lambda engine: write_products(search(cube, settings, engine), engine), budget)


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
        planned, directory = plan(cube, settings, client), settings.output.directory
        check_outputs(settings, cube)
        warn_of_idle_settings(settings)
        check_disk(planned, settings.scratch, directory)
        subject = str(cube.path or cube.voxels.key)
        compute, scratch, voxels = settings.compute, settings.scratch, voxels_on_disk(cube)
        with (
            open_engine(compute, scratch, subject, [directory], progress, client, voxels) as engine,
            engine.progress.following(planned.stages),
        ):
            findings = search(cube, settings, engine)
            return Run(findings, write_products(findings, engine), engine.timings)
