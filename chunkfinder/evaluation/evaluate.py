"""An evaluation, from its checks to its files."""

from __future__ import annotations

import math
import os
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from chunkfinder import pipeline
from chunkfinder._version import __version__
from chunkfinder.config.settings import Settings
from chunkfinder.cube.beam import FWHM_PER_SIGMA
from chunkfinder.cube.cube import Cube
from chunkfinder.engine.checkpoint.records import replacing
from chunkfinder.engine.lifetime import open_engine, take_mpi_role
from chunkfinder.engine.plan.budget import MIB, Budget, format_bytes
from chunkfinder.engine.plan.disk import check_disk
from chunkfinder.engine.progress import Progress
from chunkfinder.errors import InputError, collecting_warnings
from chunkfinder.evaluation import matching
from chunkfinder.evaluation.options import FOR_SIMULATED_CUBES, Trials
from chunkfinder.evaluation.placing import Placer
from chunkfinder.evaluation.realisations import Realisations, changed
from chunkfinder.evaluation.tables import make_tables
from chunkfinder.readers.open import open_cube
from chunkfinder.simulate.cube import simulated_header, simulated_noise

if TYPE_CHECKING:
    from astropy.table import Table

_FIGURE = "evaluation.png"
_BYTES_PER_ROW = 2500  # of injected.ecsv, while astropy writes it
_BYTES_PER_GALAXY = 4000  # of the realisation in hand, with the places tried for it


class Evaluation(NamedTuple):
    cube: Cube  # has no path if the cubes were simulated
    noise: float
    tables: dict[str, Table]
    files: list[Path]


def evaluate(settings: Settings, trials: Trials, progress: Progress | None = None) -> Evaluation:
    """Inject galaxies into the settings' cube, or into noise if they name none, and search it.

    The results and the scratch go in folders of their own, so a normal run's are left alone.
    """
    take_mpi_role(settings.compute)
    directory = settings.output.directory / "evaluation"
    scratch = (settings.compute.scratch or directory) / "chunkfinder-evaluation"
    _check(settings, directory)
    with collecting_warnings() as warnings:
        # Read in place: a store would be one more copy of the cube for each realisation.
        search = changed(settings, "input", convert=False)
        search = changed(search, "output", products=(), duchamp=None, sofia=None)
        if settings.input.path is None:
            cube, trials = _simulated_cube(search, trials)
        else:
            cube = open_cube(settings.input.path, search.input)
        placer, plan = Placer(cube, trials, search), pipeline.plan(cube, search)
        held = _held(placer, trials, plan.budget)
        placer.plan(cube.voxels, plan.budget.less(held))
        check_disk(pipeline.plan(cube, search, held=held), scratch, directory)
        subject, voxels = str(cube.path or "simulation"), pipeline.voxels_on_disk(cube)
        with open_engine(
            settings.compute, scratch, subject, [directory], progress, None, voxels
        ) as engine:
            engine.budget = engine.budget.less(held)
            outcome = Realisations(cube, search, trials, placer, engine).run()
            tables = make_tables(outcome, cube)
            unused = {"beam", "noise", *FOR_SIMULATED_CUBES} if cube.path else set()
            meta = {
                "version": __version__,
                "noise": outcome.noise,
                "options": trials.model_dump(mode="json", exclude=unused),
                "settings": settings.model_dump(mode="json", exclude={"output", "compute"}),
                "warnings": list(warnings),
            }
            return Evaluation(cube, outcome.noise, tables, _write(tables, meta, cube, directory))


def _check(settings: Settings, directory: Path) -> None:
    if settings.input.filtered is not None:
        raise InputError(
            "input.filtered was made without the injected sources, so they could not be found. "
            "Add --set input.filtered=none."
        )
    if not settings.output.overwrite and os.path.lexists(directory / _FIGURE):
        raise InputError(
            f"{directory} holds an evaluation, and output.overwrite is false. Move it, choose "
            "another output.directory, or set output.overwrite to true."
        )


def _simulated_cube(settings: Settings, trials: Trials) -> tuple[Cube, Trials]:
    """The header of the simulated cubes, with the settings' beam if they give one."""
    given = settings.input
    from_area = given.beam_area and FWHM_PER_SIGMA * math.sqrt(given.beam_area / (2 * math.pi))
    beam = given.beam_fwhm or from_area or trials.beam
    if not 0.5 <= beam <= 100:
        raise InputError(
            f"A simulated beam's FWHM must be 0.5 to 100 pixels, not {beam:g}. Change "
            "input.beam_fwhm or input.beam_area."
        )
    given = given.model_copy(update={"beam_fwhm": None, "beam_area": None})
    empty = np.broadcast_to(np.float32(0), trials.shape)
    cube = open_cube(empty, given, simulated_header(trials.shape, beam))
    trials = trials.model_copy(update={"beam": beam})
    noise = simulated_noise(trials, cube.shape, 0, 1.0)
    cube = replace(cube, name="The simulated cube", voxels=noise)
    return cube, trials


def _held(placer: Placer, trials: Trials, budget: Budget) -> int:
    """What the driver holds beside a search. Refused if that is more than its share."""
    size = placer.most * (trials.realisations * _BYTES_PER_ROW + _BYTES_PER_GALAXY)
    size += placer.footprint_runs * matching.BYTES_PER_RUN + matching.WORKSPACE
    if size > budget.for_driver:
        raise InputError(
            f"The injected sources need {format_bytes(size)}, too much for a compute.memory of "
            f"{format_bytes(budget.limit)}. Set it to {(budget.overhead + 2 * size) // MIB + 1} "
            "MiB or more, or lower --sources or --realisations."
        )
    return size


def _write(
    tables: dict[str, Table], meta: dict[str, object], cube: Cube, directory: Path
) -> list[Path]:
    from chunkfinder.evaluation.figure import write_figure

    figure, paths = directory / _FIGURE, [directory / f"{name}.ecsv" for name in tables]
    # The old files go first, so that a kill cannot leave those of two evaluations side by side.
    for path in (figure, *paths):
        path.unlink(missing_ok=True)
    for path, table in zip(paths, tables.values(), strict=True):
        table.meta.update(meta)
        with replacing(path) as temporary:
            table.write(temporary, format="ascii.ecsv")
    place = cube.name if cube.path else "simulated cubes"
    with replacing(figure) as temporary:
        write_figure(tables, f"Sources injected into {place}: {len(tables['injected'])}", temporary)
    return [*paths, figure]
