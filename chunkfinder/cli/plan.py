"""What `chunkfinder plan` prints."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

from chunkfinder.cli.display import duration, plural, short_path
from chunkfinder.cli.summary import aligned, describe_cube
from chunkfinder.engine.plan.budget import Stage, format_bytes
from chunkfinder.engine.plan.steps import step_of

if TYPE_CHECKING:
    from chunkfinder.config.settings import Settings
    from chunkfinder.cube.cube import Cube
    from chunkfinder.engine.plan.recorder import Plan
    from chunkfinder.estimate.calibrate import Estimate

_MOST_ROWS = 10  # with the heading, start-up and the totals, a screen of 24 lines
_NOTICEABLE = 0.1


class _Row(NamedTuple):
    name: str
    stages: list[Stage]
    seconds: float

    def __or__(self, other: _Row) -> _Row:
        return _Row(self.name, self.stages + other.stages, self.seconds + other.seconds)

    @property
    def voxels_read(self) -> float:
        return sum(stage.voxels_read for stage in self.stages)


def summarise_plan(
    plan: Plan,
    cube: Cube,
    settings: Settings,
    estimate: Estimate | str | None = None,
    detail: bool = False,
) -> str:
    """Each step's memory, disk and time, or with `detail` each stage's, and the totals.

    An `estimate` that is text says why there is none.
    """
    budget, stages, voxels = plan.budget, plan.stages, math.prod(cube.voxels.shape)
    times = None if estimate is None or isinstance(estimate, str) else estimate.stages
    rows = [_Row(s.name, [s], t) for s, t in zip(stages, times or [0] * len(stages), strict=True)]
    heading = ["stage", "block (z, y, x)", "tasks", "at once"] if detail else ["step", "stages"]
    table = [[*heading, "memory", "reads", "scratch", "output", "time"]]
    table += [_cells(row, voxels, detail) for row in (rows if detail else _steps(rows))]
    if estimate is not None and not isinstance(estimate, str):
        table.append(
            ["start-up and driver", *[""] * (len(table[0]) - 2), duration(estimate.driver)]
        )
    peak = max((stage.peak for stage in stages), default=budget.overhead)
    scratch = format_bytes(plan.scratch_bytes)
    reads = sum(stage.voxels_read for stage in stages)
    written = sum(stage.output_bytes for stage in stages)
    output = f"about {format_bytes(written)} and " if written else ""
    return "\n".join(
        [
            f"{describe_cube(cube)} ({format_bytes(4 * voxels)} as float32)",
            "",
            *aligned(table if times else [cells[:-1] for cells in table], left=0),
            "",
            *([] if estimate is None else _time(estimate, settings)),
            f"Workers  {budget.workers} ({settings.compute.scheduler})",
            f"Memory   at most {format_bytes(peak)} of the {format_bytes(budget.limit)} allowed",
            f"Reading  about {reads / voxels:.1f} times the cube, halos included: "
            + format_bytes(4 * reads),
            f"Scratch  at most {scratch} in {short_path(settings.scratch)}",
            f"Output   {output}what the sources take, in {short_path(settings.output.directory)}",
            f"Files    about {plan.scratch_files:,} in scratch, beside small checkpoints",
        ]
    )


def _steps(rows: list[_Row]) -> list[_Row]:
    """One row for all the rounds of a step. If those are too many, the least share one too."""
    steps: dict[str, _Row] = {}
    for row in rows:
        name = step_of(row.name)
        steps[name] = steps[name] | row if name in steps else row._replace(name=name)
    if len(steps) > _MOST_ROWS:
        ranked = sorted(steps.values(), key=lambda row: (row.seconds, row.voxels_read))
        rest = _Row(f"{len(steps) - _MOST_ROWS + 1} lesser steps (--detail)", [], 0)
        for row in ranked[: len(steps) - _MOST_ROWS + 1]:
            rest |= steps.pop(row.name)
        steps[rest.name] = rest
    return list(steps.values())


def _cells(row: _Row, voxels: int, detail: bool) -> list[str]:
    stages, shape = row.stages, [str(len(row.stages))]
    if detail:
        grid, tasks = stages[0].grid, len(stages[0].tasks)
        at_once = min(stages[0].concurrency, tasks)
        shape = [", ".join(map(str, grid.block)), f"{tasks:,}", str(at_once)]
    # A round frees the scratch of an earlier one, so theirs is not summed.
    written = max(s.scratch_bytes for s in stages), sum(s.output_bytes for s in stages)
    return [
        row.name,
        *shape,
        format_bytes(max(stage.peak for stage in stages)),
        f"{row.voxels_read / voxels:.3g}" if detail else f"{row.voxels_read / voxels:.2f}",
        *(format_bytes(size) if size else "-" for size in written),
        duration(row.seconds),
    ]


def _time(estimate: Estimate | str, settings: Settings) -> list[str]:
    if isinstance(estimate, str):
        return [f"No estimate of the time, as the trial on a piece of the cube failed: {estimate}"]
    machine, scheduler = estimate.machine, settings.compute.scheduler
    cores = plural(machine.cores, "idle core")
    if scheduler in ("slurm", "pbs"):
        where = f"{plural(machine.nodes, 'job')} of {cores}, each with this node's speed and disks"
    elif scheduler in ("auto", "threads", "processes"):
        where = f"{cores} of this machine"
    else:
        where = f"one node like this, with {cores}; the cluster was not asked its size"
    piece = "noise, no sources" if estimate.is_noise else "a piece of the cube"
    read, write = map(format_bytes, machine.disks[:2])
    if machine.stolen >= _NOTICEABLE:
        where += f" (which lose {machine.stolen:.0%} to its host)"
    return [
        f"Estimated time  {duration(estimate.seconds)} on {where}",
        f"  from a trial on {piece}; reading {read}/s, writing {write}/s",
    ]
