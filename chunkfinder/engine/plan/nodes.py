"""Sharing a node's cores and memory among processes and threads."""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from chunkfinder.engine.plan import resources
from chunkfinder.engine.plan.budget import (
    DRIVER_OVERHEAD,
    MIB,
    WORKER_OVERHEAD,
    Budget,
    format_bytes,
)
from chunkfinder.errors import warn

if TYPE_CHECKING:
    from chunkfinder.config.sections.compute import ComputeSettings

# Of the memory allowed; the rest is for the page cache and whatever else the job runs.
_DEFAULT_SHARE = 0.75
# A worker process is not worth its overhead with less than this for its blocks and the driver's.
_LEAST_ROOM = 128 * MIB
# A batch job's nodes are not this one, so its defaults cannot follow this one.
_JOB_CORES, _JOB_MEMORY_PER_CORE = 8, 2048 * MIB
# Threads of one process take turns to run Python, so beyond this many a node gets several
# processes, of a few threads each. Their libraries may take a part of the memory limit.
_MOST_THREADS, _FEW_THREADS, _OVERHEAD_SHARE = 8, 4, 0.25
# Threads finish a smaller cube in about the time that processes take to start.
_WORTH_PROCESSES = 1 << 30  # voxels


@dataclass(frozen=True)
class Member:
    """A worker of a cluster, once it has been checked."""

    address: str
    name: str
    node: str  # the same for workers that share `compute.memory`
    threads: int
    own_memory: int  # dask's limit for this process, or 0
    node_memory: int


def plan_budget(compute: ComputeSettings, client: Any = None, voxels: int = 0) -> Budget:
    """Return the memory and workers of one node, or of one batch job. This starts nothing.

    `voxels` is the size of the cube, if it is on disk. For a cluster that others start, this node
    stands in until the workers are met.
    """
    limit = compute.memory or int(_DEFAULT_SHARE * resources.available_memory())
    workers = compute.workers or resources.available_cores()
    scheduler, processes = compute.scheduler if client is None else "client", 1
    if scheduler == "auto" and voxels >= _WORTH_PROCESSES:
        processes = min(math.ceil(workers / _FEW_THREADS), _most_processes(workers, limit))
    elif scheduler == "processes":
        workers = processes = _fitting(workers, limit, asked=bool(compute.workers))
    elif scheduler in ("slurm", "pbs"):
        workers = compute.workers or _JOB_CORES
        limit = compute.memory or workers * _JOB_MEMORY_PER_CORE
        # dask-jobqueue gives every process of a job the same number of threads.
        even = (n for n in range(1, _most_processes(workers, limit) + 1) if workers % n == 0)
        processes = min(even, key=lambda n: abs(math.log(workers / n / _FEW_THREADS)))
    if scheduler in ("auto", "threads") and processes == 1:
        return Budget(limit, DRIVER_OVERHEAD, workers, compute.block)
    return Budget(limit, _overhead(processes), workers, compute.block, False, processes)


def fit_to_nodes(budget: Budget, compute: ComputeSettings, nodes: list[list[Member]]) -> Budget:
    """Return a budget that holds on every node, and worker, of a cluster that others started."""
    limit = min(_allowed(compute, node) for node in nodes)
    present = min(max(map(len, nodes)), compute.workers or math.inf)
    processes = _fitting(int(present), limit, asked=True)
    threads = max(sum(member.threads for member in node[:processes]) for node in nodes)
    own = [member.own_memory for node in nodes for member in node if member.own_memory]
    return dataclasses.replace(
        budget,
        limit=limit,
        overhead=_overhead(processes),
        workers=min(compute.workers or threads, threads),
        processes=processes,
        per_process=room_in_process(min(own)) if own else None,
    )


def used_on(node: list[Member], compute: ComputeSettings) -> list[Member]:
    """Return those of a node's workers that the settings leave room for."""
    fitting = _fitting(len(node), _allowed(compute, node), asked=False)
    return node[: min(fitting, compute.workers or fitting)]


def tasks_on(node: list[Member], compute: ComputeSettings, need: int, held: int) -> int:
    """Return how many tasks of `need` bytes may run at once on these workers of one node."""
    limit = compute.memory or int(_DEFAULT_SHARE * node[0].node_memory)
    fitting = max((limit - _overhead(len(node)) - held) // max(need, 1), 1)
    return min(fitting, compute.workers or fitting)


def room_in_process(limit: int) -> int:
    """Return the bytes for tasks in a worker with this limit. Dask pauses it at 80% of that."""
    return max(int(_DEFAULT_SHARE * limit) - WORKER_OVERHEAD, limit // 8)


def _allowed(compute: ComputeSettings, node: list[Member]) -> int:
    own = sum(member.own_memory or member.node_memory for member in node)
    return compute.memory or int(_DEFAULT_SHARE * min(own, node[0].node_memory))


def _most_processes(workers: int, limit: int) -> int:
    affordable = int(_OVERHEAD_SHARE * limit) // WORKER_OVERHEAD
    return max(affordable, 1) if workers > _MOST_THREADS else 1


def _fitting(processes: int, limit: int, asked: bool) -> int:
    """As many of these worker processes as the memory limit has room for, and at least one."""
    fitting = max((limit - DRIVER_OVERHEAD) // (WORKER_OVERHEAD + _LEAST_ROOM), 1)
    if asked and fitting < processes:
        warn(
            f"compute.memory, {format_bytes(limit)} for a whole node, has room for {fitting} of "
            f"the {processes} worker processes there. Raise it, or use threads, which need less."
        )
    return min(fitting, processes)


def _overhead(processes: int) -> int:
    return DRIVER_OVERHEAD + processes * WORKER_OVERHEAD
