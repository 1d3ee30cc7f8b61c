"""A real run on a piece of the cube, which measures the CPU time and the writes of each stage."""

from __future__ import annotations

import contextlib
import math
import resource
import threading
import time
from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from difflib import get_close_matches
from functools import partial
from itertools import compress
from typing import Any

import psutil
from numba.core import event

from chunkfinder import pipeline
from chunkfinder.config.settings import Settings
from chunkfinder.cube.cube import Cube
from chunkfinder.engine.blocks import NO_AXES, Shape
from chunkfinder.engine.engine import Engine
from chunkfinder.engine.lifetime import open_engine
from chunkfinder.engine.plan.budget import Budget, Stage
from chunkfinder.engine.plan.footprint import ExactFootprint, Footprint
from chunkfinder.engine.plan.recorder import Plan, record
from chunkfinder.engine.plan.steps import kind_of
from chunkfinder.engine.progress import Progress
from chunkfinder.engine.schedulers.threads import run_on_threads
from chunkfinder.errors import InputError
from chunkfinder.estimate.piece import Piece
from chunkfinder.output.products import write_products

_THREADS = 2  # enough that tasks share the caches and the memory's bandwidth, as in the run
# A stage pays once for the fresh memory of its first blocks. With a run's larger blocks that cost
# would grow with the piece, and be taken for the cost of its voxels.
_BLOCK_VOXELS = 1 << 20
_FEWEST_SECONDS = 0.3  # the system counts them in hundredths
_BLOCK_BYTES = 512  # the unit of getrusage's counts


def _sums() -> dict[str, float]:
    return defaultdict(float)


@dataclass
class Trial:
    """What a piece cost. Seconds are CPU time, so other work on the machine adds little."""

    voxels: int
    stages: list[Stage]  # as planned; the data may have called for more rounds
    seconds: dict[str, float] = field(default_factory=_sums)  # of the tasks, by `kind_of`
    written: dict[str, float] = field(default_factory=_sums)  # bytes, likewise
    read: dict[str, float] = field(default_factory=_sums)  # bytes, where the system counts them
    driver_seconds: float = 0.0  # outside the tasks
    loading_seconds: float = 0.0  # of kernels; in neither of the others
    sources: int = 0
    width: int = 1  # of the piece's rows, which are short enough to be read whole
    given_seconds: float = 0.0  # of CPU time that the whole machine had while the tasks ran
    stolen_seconds: float = 0.0  # that it asked for, and its host gave to others

    @property
    def stolen(self) -> float:
        """The share of its time that a virtual machine's busy core spent waiting for the host."""
        asked = self.given_seconds + self.stolen_seconds
        return self.stolen_seconds / asked if self.given_seconds >= _FEWEST_SECONDS else 0.0


class _Unrounded(Budget):
    """Its stages count the voxels that they compute with, though they read whole chunks."""

    def stage(self, name: str, shape: Shape, need: Any, **options: Any) -> Stage:
        stage = super().stage(name, shape, need, **options)
        if not (reads := options.get("reads")):
            return stage
        boxes = ExactFootprint(*Footprint.of(stage.grid))
        halo = options.get("halo", (0, 0, 0))
        return replace(stage, voxels_a_pass=reads(boxes.padded(halo, shape)))


@dataclass(frozen=True)
class _Imitating(_Unrounded):
    """Plans a piece like the large cube, whose stages are of these `kinds`."""

    kinds: frozenset[str] = frozenset()

    def stage(self, name: str, shape: Shape, need: Any, **options: Any) -> Stage:
        spanned = compress(shape, options.get("whole", NO_AXES))
        if 1 < math.prod(spanned) == math.prod(shape) and kind_of(name) not in self.kinds:
            raise InputError(f"The cube is too large for one task of the stage '{name}'.")
        options["voxels"] = min(options.get("voxels", _BLOCK_VOXELS), _BLOCK_VOXELS)
        stage = super().stage(name, shape, need, **options)
        if "task_voxels" not in options or not stage.passes:
            return stage
        # A small cube is cut into many small tasks, whose overheads a large one would not have.
        return replace(stage, most_tasks=max(math.prod(shape) // options["task_voxels"], _THREADS))


class _Loading(event.Listener):  # type: ignore[misc]
    """The CPU time in which each thread has loaded or compiled kernels."""

    def __init__(self) -> None:
        self.seconds = defaultdict[int, float](float)
        self._depth = Counter[int]()

    def on_start(self, _: object) -> None:
        self._nest(1)

    def on_end(self, _: object) -> None:
        self._nest(-1)

    def other_seconds(self) -> float:
        """A clock of this thread's CPU time that stands still while it loads."""
        return time.thread_time() - self.seconds[threading.get_ident()]

    def _nest(self, step: int) -> None:
        thread = threading.get_ident()
        self._depth[thread] += step
        if self._depth[thread] == max(step, 0):
            self.seconds[thread] -= step * time.thread_time()


def run_trial(piece: Piece, whole: Plan, progress: Progress) -> Trial:
    """Search a piece and write its products on threads, by the route of the `whole` cube's plan."""
    settings, plan = piece.settings, _like(piece, whole)
    shape = piece.cube.shape
    trial, loading = Trial(math.prod(shape), plan.stages, width=shape[2]), _Loading()

    def runner(stage: Stage, task: Any, items: Mapping[int, Any], finished: Any) -> None:
        kind = _planned_kind(stage, plan.stages)
        seconds, written, read = list[float](), _bytes_written(), _bytes_read()

        def timed(item: Any) -> Any:
            began = loading.other_seconds()
            try:
                return task(item)
            finally:
                seconds.append(loading.other_seconds() - began)

        before = psutil.cpu_times()
        run_on_threads(stage, timed, items, finished)
        after = psutil.cpu_times()
        trial.given_seconds += after.user + after.system - before.user - before.system
        trial.stolen_seconds += getattr(after, "steal", 0) - getattr(before, "steal", 0)
        trial.seconds[kind] += sum(seconds)
        trial.written[kind] += _bytes_written() - written
        if read:
            trial.read[kind] += _bytes_read() - read

    locks = [settings.output.directory]
    with open_engine(settings.compute, settings.scratch, "piece", locks, progress) as engine:
        engine.budget, engine.runner = plan.budget, runner
        with event.install_listener("numba:compiler_lock", loading):
            began = loading.other_seconds()
            trial.sources = _flow(piece.cube, settings, engine)
            trial.driver_seconds = loading.other_seconds() - began
    trial.loading_seconds = sum(loading.seconds.values())
    return trial


def _planned_kind(stage: Stage, planned: list[Stage]) -> str:
    """A stage that only the data call for counts towards the planned one that is most like it."""
    kind, kinds = kind_of(stage.name), [kind_of(other.name) for other in planned]
    fuller = [other for other in kinds if kind.startswith(other)]  # "measure wide sources"
    return max(fuller, key=len) if fuller else get_close_matches(kind, kinds, 1, cutoff=0)[0]


def unrounded_stages(cube: Cube, settings: Settings, plan: Plan) -> list[Stage]:
    """Return a plan's stages with their voxels counted as a trial's are."""
    return record(partial(_flow, cube, settings), _Unrounded(**vars(plan.budget))).stages


def _flow(cube: Cube, settings: Settings, engine: Engine) -> int:
    findings = pipeline.search(cube, settings, engine)
    write_products(findings, engine)
    return findings.measured.sources.size


def _like(piece: Piece, whole: Plan) -> Plan:
    """Return the piece's plan, which holds it in memory only if the whole cube's does."""
    kinds, given = frozenset(kind_of(stage.name) for stage in whole.stages), whole.budget
    shared = any(stage.passes and not stage.voxels_read for stage in whole.stages)
    workers = min(given.workers, _THREADS)
    budget = _Imitating(given.limit, given.overhead, workers, given.block, shared, kinds=kinds)
    return record(partial(_flow, piece.cube, piece.settings), budget)


def _bytes_written() -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_oublock * _BLOCK_BYTES


def _bytes_read() -> int:
    """From the page cache too. Only Linux counts them; elsewhere this is 0."""
    with contextlib.suppress(AttributeError, OSError, psutil.Error):
        return int(psutil.Process().io_counters().read_chars)
    return 0
