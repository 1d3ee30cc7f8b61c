"""The estimate of a run's time: a few seconds of trials on this machine, scaled by the plan."""

from __future__ import annotations

import math
import shutil
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import psutil

from chunkfinder.config.settings import Settings
from chunkfinder.cube.cube import Cube
from chunkfinder.engine.blocks import Box, Grid
from chunkfinder.engine.lifetime import stopping_on_sigterm
from chunkfinder.engine.plan import resources
from chunkfinder.engine.plan.disk import nearest_existing
from chunkfinder.engine.plan.recorder import Plan
from chunkfinder.engine.progress import Progress
from chunkfinder.errors import silencing_warnings
from chunkfinder.estimate.disks import measure_disks, unpacking_rate
from chunkfinder.estimate.piece import Piece, cut_piece, gzip_array, piece_shape
from chunkfinder.estimate.scaling import Input, Machine, stage_seconds
from chunkfinder.estimate.trial import Trial, run_trial, unrounded_stages
from chunkfinder.readers.container import InputVolume
from chunkfinder.readers.fits_reader import FitsArray

_FIRST_VOXELS, _MOST_VOXELS = 1 << 20, 1 << 25
# Of CPU time for the second piece, at the first one's rate. Fixed costs make it take under half.
_TRIAL_SECONDS = 8.0
# The driver's time for fewer sources than this is lost among its other work.
_MANY_SOURCES = 1000
_DECODED_VOXELS = 1 << 21


class Estimate(NamedTuple):
    """The wall time of a run that starts from nothing, and what that assumes."""

    stages: list[float]  # seconds, for each of the plan's
    driver: float  # seconds of start-up, and between the stages
    machine: Machine
    is_noise: bool  # the trial was on noise, not on the cube's own voxels

    @property
    def seconds(self) -> float:
        return self.driver + sum(self.stages)


class _Notes(Progress):
    """Passes on only the notes, such as that kernels are being compiled."""

    def __init__(self, progress: Progress) -> None:
        self._progress, self.compiled = progress, False

    def note(self, message: str) -> None:
        self._progress.note(message)
        self.compiled = True


def estimate(cube: Cube, settings: Settings, plan: Plan, progress: Progress) -> Estimate | str:
    """Return how long the planned run will take, or why that cannot be said.

    This works on threads, in a temporary folder on the scratch disk, whatever the scheduler.
    """
    start_up = time.process_time()  # the run's imports and planning are this process's
    try:
        parent = nearest_existing(settings.scratch)
        with (
            stopping_on_sigterm(),
            silencing_warnings(),
            tempfile.TemporaryDirectory(prefix="chunkfinder-trial-", dir=parent) as folder,
        ):
            found = _calibrate(cube, settings, plan, Path(folder), _Notes(progress))
    except Exception as error:  # the plan stands without its estimate
        return str(error) or type(error).__name__
    # Worker processes import the libraries again.
    return found._replace(driver=found.driver + start_up * (1 if plan.budget.shared else 2))


def _calibrate(cube: Cube, settings: Settings, plan: Plan, folder: Path, notes: _Notes) -> Estimate:
    voxels = math.prod(cube.shape)
    in_one_task = any(stage.passes and stage.grid.block == cube.shape for stage in plan.stages)

    def attempt(size: int) -> tuple[Trial, Piece]:
        shape = piece_shape(cube.shape, size, settings, in_one_task)
        piece = cut_piece(cube, _as_planned(settings, cube), shape, folder / "piece", room)
        try:
            return run_trial(piece, plan, notes), piece
        finally:
            shutil.rmtree(folder / "piece")

    # The first trial loads what the run needs, and shows how large a piece there is time for.
    room = plan.budget.usable // 2
    trial, piece = attempt(_FIRST_VOXELS)
    first = trial
    affordable = _TRIAL_SECONDS * first.voxels / max(sum(first.seconds.values()), 1e-6)
    if voxels > first.voxels:
        trial, piece = attempt(int(min(max(affordable, 4 * _FIRST_VOXELS), _MOST_VOXELS)))

    driver = max(first.driver_seconds, trial.driver_seconds)
    driver += 0 if notes.compiled else first.loading_seconds
    if trial.sources - first.sources >= _MANY_SOURCES:
        each = (trial.driver_seconds - first.driver_seconds) / (trial.voxels - first.voxels)
        driver += max(each, 0) * (voxels - trial.voxels)
    machine = _machine(cube, settings, plan, folder)._replace(stolen=trial.stolen)
    exact = unrounded_stages(cube, settings, plan)
    seconds = stage_seconds(plan.stages, [first, trial], _input(cube, room), machine, exact)
    return Estimate(seconds, driver, machine, piece.is_noise)


def _as_planned(settings: Settings, cube: Cube) -> Settings:
    """Settings that read the piece from a store if the run reads the cube from one."""
    convert = settings.input.convert or not isinstance(cube.voxels, InputVolume)
    return settings.model_copy(
        update={"input": settings.input.model_copy(update={"convert": convert})}
    )


def _machine(cube: Cube, settings: Settings, plan: Plan, folder: Path) -> Machine:
    assert cube.path is not None
    cores, nodes = plan.budget.workers, 1
    if settings.compute.scheduler in ("slurm", "pbs"):
        nodes = settings.compute.jobs
    elif settings.compute.scheduler in ("auto", "threads", "processes"):
        cores = min(cores, resources.available_cores())
    cache = min(psutil.virtual_memory().available, resources.available_memory())
    fits = 4 * math.prod(cube.shape) <= cache
    array = cube.voxels.array if isinstance(cube.voxels, InputVolume) else None
    row_bytes = array.shape[-1] * array.dtype.itemsize if isinstance(array, FitsArray) else 0
    return Machine(cores, nodes, cache, measure_disks(cube.path, folder, cores, fits, row_bytes))


def _input(cube: Cube, room: int) -> Input:
    volume, voxels = cube.voxels, math.prod(cube.shape)
    if packed := gzip_array(volume):
        rate = unpacking_rate(packed.plain.file.path)
        return Input(voxels, voxels * packed.plain.dtype.itemsize, unpacking_rate=rate)
    if not isinstance(volume, InputVolume):
        return Input(voxels, 4 * voxels)
    if isinstance(array := volume.array, FitsArray) and array.dtype == ">f4":
        return Input(voxels, 4 * voxels)
    itemsize = array.dtype.itemsize if isinstance(array, FitsArray) else 4
    return Input(voxels, itemsize * voxels, _decoding_seconds(volume, room))


def _decoding_seconds(volume: InputVolume, room: int) -> float:
    """The CPU time for each voxel of reading a format other than plain FITS."""
    grid = Grid(Box.of(volume.shape), volume.long_reads)
    if volume.need(next(iter(grid)).shape) > room:
        return 0.0
    began, voxels = time.thread_time(), 0
    for box in grid:
        voxels += volume.read(box).size
        if voxels >= _DECODED_VOXELS or time.thread_time() - began > 0.5:
            break
    return (time.thread_time() - began) / voxels
