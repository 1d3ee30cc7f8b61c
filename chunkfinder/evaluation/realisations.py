"""Searches many realisations of injected galaxies, in simulated noise or in the user's cube."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from chunkfinder import pipeline
from chunkfinder.config.settings import Settings
from chunkfinder.cube.cube import Cube
from chunkfinder.detect.finders.choose import choose_finder
from chunkfinder.detect.finders.levels import noise_sample
from chunkfinder.detect.run_index import RunIndex
from chunkfinder.detect.scans import Indices, Sources
from chunkfinder.engine.checkpoint.keys import key_of
from chunkfinder.engine.engine import Engine
from chunkfinder.engine.progress import Progress
from chunkfinder.errors import InputError, warn
from chunkfinder.evaluation.checkpoints import finished, tidying
from chunkfinder.evaluation.matching import BYTES_PER_RUN
from chunkfinder.evaluation.options import Trials
from chunkfinder.evaluation.placing import Obstacles, Placer
from chunkfinder.evaluation.scoring import Score, count_above_cuts, ranking, score
from chunkfinder.prepare.prepare import Preparation, prepare
from chunkfinder.prepare.prepared import Prepared
from chunkfinder.readers.open import open_companion, unpacked
from chunkfinder.simulate.cube import simulated_noise
from chunkfinder.simulate.galaxies import Injected
from chunkfinder.statistics.quantiles import Distribution

# The stages of a smaller cube pass too quickly to be worth showing.
_SHOWN_VOXELS = 1 << 27


class Reference(NamedTuple):
    """What the user's cube gives with nothing injected."""

    noise: float
    sources: Sources
    detections: Indices  # at each of scoring.CUTS


class Outcome(NamedTuple):
    """The scores of all the searches of an evaluation."""

    scores: list[Score]
    noise: float
    reference: Reference | None  # None for simulated cubes
    opposite: Indices | None  # its detections of the other sign, if they could be counted
    rank: str  # the column on which the cuts are made


def changed(settings: Settings, section: str, **values: Any) -> Settings:
    """Return a copy of the settings with these values in one section, unvalidated."""
    part = getattr(settings, section).model_copy(update=values)
    return settings.model_copy(update={section: part})


@dataclass(frozen=True)
class Realisations:
    """The searches of an evaluation, each with new galaxies."""

    cube: Cube  # without a path, it gives only the header of the simulated cubes
    settings: Settings
    trials: Trials
    placer: Placer
    engine: Engine

    @cached_property
    def key(self) -> str:
        """What every one of the searches depends on, the files that the settings name included."""
        return key_of(self.cube, *_what_matters(self.cube, self.settings))

    def run(self) -> Outcome:
        engine, progress = self.engine, self.engine.progress
        if math.prod(self.cube.shape) < _SHOWN_VOXELS:
            engine.progress = Progress()
        with tidying(engine):
            cube, noise = self.cube, self.trials.noise * self.cube.flux_scale
            reference = obstacles = opposite = None
            if cube.path is not None:
                progress.note("Searching the cube as it is")
                cube = unpacked(cube, engine)
                prepared = prepare(
                    cube.calibrated(cube.voxels),
                    cube,
                    Preparation.of(self.settings),
                    engine,
                    choose_finder(self.settings).smooths_flagged_channels,
                )
                compute = partial(self._reference, cube, prepared)
                reference = finished(engine, compute, Reference)
                noise, known = reference.noise, reference.sources
                index = RunIndex.save(known, cube.shape, engine)
                obstacles = Obstacles(prepared.searched, index)
                engine.budget = engine.budget.less(BYTES_PER_RUN * len(known.runs))
                progress.note("Searching it for the opposite sign")
                opposite = self._opposite(cube)
            scores, count = [], self.trials.realisations
            population = self.trials.model_copy(update={"realisations": 1})
            for number in range(count):
                progress.note(f"Realisation {number + 1} of {count}")
                realise = partial(
                    self._realise, number, population, cube, noise, reference, obstacles
                )
                scores.append(finished(engine, realise, Score))
        return Outcome(scores, noise, reference, opposite, ranking(self.settings))

    def _reference(self, cube: Cube, prepared: Prepared) -> Reference:
        settings, engine = self.settings, self.engine
        sample = noise_sample(prepared.unfiltered, cube, settings.statistics)
        noise = Distribution(sample, engine, "statistics").summarise().spread(robust=True)
        if not noise > 0:
            raise InputError(
                f"The noise of {cube.name} is {noise}, and --peak is in units of it. Blank any "
                "padding with input.zeros_are_blank, or set statistics.region."
            )
        found = pipeline.search(cube, settings, engine).measured
        return Reference(noise, found.sources, count_above_cuts(found.columns[ranking(settings)]))

    def _opposite(self, cube: Cube) -> Indices | None:
        try:
            return finished(self.engine, partial(self._count_opposite, cube))
        except InputError as error:  # such as too many detections; completeness needs none of them
            warn(f"Reliability is unknown, as the search for the opposite sign failed. {error}")
            return None

    def _count_opposite(self, cube: Cube) -> Indices:
        settings = changed(self.settings, "input", negate=not self.settings.input.negate, mask=None)
        found = pipeline.search(cube, settings, self.engine).measured
        return count_above_cuts(found.columns[ranking(settings)])

    def _realise(
        self,
        number: int,
        trials: Trials,
        cube: Cube,
        noise: float,
        reference: Reference | None,
        obstacles: Obstacles | None,
    ) -> Score:
        random = np.random.default_rng([trials.seed, number])
        background = cube.calibrated(cube.voxels)
        if reference is None:
            background = simulated_noise(trials, cube.shape, int(random.integers(1 << 62)), noise)
        unit = -noise if self.settings.input.negate else noise
        galaxies = self.placer.galaxies(random, unit, obstacles, self.engine)
        injected = replace(
            cube, voxels=Injected(background, galaxies), flux_scale=1.0, zeros_are_blank=False
        )
        found = pipeline.search(injected, self.settings, self.engine).measured
        known = Sources.empty() if reference is None else reference.sources
        return score(galaxies, found, known, cube, noise, ranking(self.settings))


def _what_matters(cube: Cube, settings: Settings) -> Iterator[object]:
    """The settings that a search's results depend on, and the identity of the files they name."""
    yield settings.model_dump(mode="json", exclude={"output", "compute"})
    given = settings.input
    companions = given.weights, given.noise, given.gain, given.mask, given.primary_beam
    for path in (*companions, settings.flag.cube):
        yield path and open_companion(path, cube)
    for section in (settings.flag, settings.reliability):
        path = section.positions if section else None
        yield path and (path.read_text(errors="replace") if path.is_file() else "")
