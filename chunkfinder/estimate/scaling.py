"""From what a piece cost, and the disks' rates, to the time of each stage of the whole run."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

from chunkfinder.engine.plan.budget import Stage
from chunkfinder.engine.plan.steps import kind_of, voxels_worked
from chunkfinder.estimate.disks import DiskRates
from chunkfinder.estimate.trial import Trial

_LEAST_GROWING = 0.25  # the share of a cost that grows with the work, whatever two timings say
_AROUND_SOURCES = "grow masks", "screen", "measure", "source pictures"


class Machine(NamedTuple):
    """Where the run will be."""

    cores: int  # on each node
    nodes: int
    cache_bytes: int  # that a node has free for its page cache
    disks: DiskRates
    stolen: float = 0.0  # the share of the cores' time that a virtual machine's host takes


class Input(NamedTuple):
    """What reading the cube's own file takes, beyond what the piece's plain copy does."""

    voxels: int
    stored_bytes: int
    decoding_seconds: float = 0.0  # for each voxel
    unpacking_rate: float = math.inf  # bytes a second, of a gzip file


def stage_seconds(
    stages: Sequence[Stage],
    trials: Sequence[Trial],
    given: Input,
    machine: Machine,
    unrounded: Sequence[Stage] = (),
) -> list[float]:
    """Return the wall time of each stage of the whole cube's plan.

    The last trial is the larger. `unrounded` has the same stages, counting only the voxels that
    they use of the chunks that they read.
    """
    disks, times = machine.disks, []
    fits = 4 * given.voxels <= machine.cache_bytes * machine.nodes
    uncached = 1 - machine.cache_bytes * machine.nodes / given.stored_bytes
    is_copied = is_cached = False
    for stage, computed in zip(stages, unrounded or stages, strict=True):
        cpu, written = _scaled(computed, trials, given)
        voxels = stage.voxels_read * _share_read(stage, trials[-1])
        passes, reading = voxels / given.voxels, 0.0
        if is_copied:
            reading = 0.0 if fits else 4 * voxels / disks.read_back
        elif stage.name != "unpack":
            cpu += given.decoding_seconds * voxels
            from_disk = 0 if is_cached else min(passes, 1) if fits else passes
            reading = from_disk * given.stored_bytes / disks.input
            reading = max(reading, uncached * _short_rows(stage, trials[-1], given) / disks.rows)
        is_cached |= fits and passes > 0.5
        is_copied |= stage.name in ("unpack", "convert")
        at_once = min(stage.concurrency, machine.cores) * machine.nodes
        if stage.name == "unpack" or not _is_of_sources(stage):
            at_once = min(at_once, len(stage.tasks))
        disk = (reading + written / disks.write) / min(machine.nodes, at_once)
        # One task computes while another waits for the disk, so the truth lies between the
        # greater of the two times and their sum.
        times.append(math.hypot(cpu / at_once / (1 - machine.stolen), disk))
    return times


def _is_of_sources(stage: Stage) -> bool:
    """Whether a stage's tasks are batches of sources, which a plan cannot count."""
    return stage.grid.box.size == 1


def _share_read(stage: Stage, trial: Trial) -> float:
    """How much of its planned reading a stage does. A plan allows for sources everywhere."""
    kind = kind_of(stage.name)
    planned = sum(other.voxels_read for other in trial.stages if kind_of(other.name) == kind)
    return min(trial.read[kind] / (4 * planned), 1) if planned and kind in trial.read else 1


def _short_rows(stage: Stage, trial: Trial, given: Input) -> float:
    """How many rows of the sources' boxes a stage reads, each from a place of its own."""
    if stage.name not in _AROUND_SOURCES:
        return 0.0
    voxels = stage.voxels_read * _share_read(stage, trial)
    return (voxels or trial.read.get(stage.name, 0) / 4 * given.voxels / trial.voxels) / trial.width


def _scaled(stage: Stage, trials: Sequence[Trial], given: Input) -> tuple[float, float]:
    """The CPU time of a stage's tasks, and the bytes that they write."""
    if stage.name == "unpack":
        return stage.scratch_bytes / given.unpacking_rate, stage.scratch_bytes
    if not (points := [point for trial in trials if (point := _point(stage, trial, given))]):
        is_store = stage.scratch_bytes >= 4 * given.voxels  # less may be a mere allowance
        return voxels_worked(stage) * _usual_rate(trials[-1]), stage.scratch_bytes * is_store
    shares, seconds, written = zip(*points, strict=True)
    return _extended(shares, seconds), _extended(shares, written)


def _point(stage: Stage, trial: Trial, given: Input) -> tuple[float, float, float] | None:
    """For a trial's stage of this kind: its share of this one's work, its time and its writes.

    The count is of the stages that were planned, so each bears a part of any rounds that only the
    data called for.
    """
    kind = kind_of(stage.name)
    if not (alike := [other for other in trial.stages if kind_of(other.name) == kind]):
        return None
    share, worked = trial.voxels / given.voxels, sum(map(voxels_worked, alike)) / len(alike)
    # A large cube may be spared a pass, but then does that work in an earlier one.
    if worked and stage.passes and not _is_of_sources(stage):
        share = worked / voxels_worked(stage)
    return share, trial.seconds.get(kind, 0) / len(alike), trial.written.get(kind, 0) / len(alike)


def _extended(shares: Sequence[float], costs: Sequence[float]) -> float:
    """The cost of all the work, on the line through the costs of two shares of it.

    Part of a cost is fixed: the sample of the noise, for one, is the same size in any cube.
    """
    slope = average = costs[-1] / shares[-1]
    if shares[-1] >= 2 * shares[0]:
        slope = (costs[-1] - costs[0]) / (shares[-1] - shares[0])
        slope = min(max(slope, _LEAST_GROWING * average), average)
    return costs[-1] + slope * (1 - shares[-1])


def _usual_rate(trial: Trial) -> float:
    work = sum(map(voxels_worked, trial.stages))
    return sum(trial.seconds.values()) / work if work else 0.0
