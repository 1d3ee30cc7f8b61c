"""The start and end of a run: its budget, locks, workers and clean-up."""

from __future__ import annotations

import contextlib
import dataclasses
import os
import signal
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from chunkfinder.engine import kernel_cache
from chunkfinder.engine.checkpoint import records
from chunkfinder.engine.checkpoint.lock import locked
from chunkfinder.engine.checkpoint.scratch import Scratch
from chunkfinder.engine.engine import Engine
from chunkfinder.engine.memory import release_freed_memory, reuse_freed_memory
from chunkfinder.engine.plan import resources
from chunkfinder.engine.plan.budget import (
    DRIVER_OVERHEAD,
    MIB,
    WORKER_OVERHEAD,
    Budget,
    format_bytes,
)
from chunkfinder.engine.plan.disk import explaining_full_disk
from chunkfinder.engine.progress import Progress
from chunkfinder.errors import warn

if TYPE_CHECKING:
    from chunkfinder.config.sections.compute import ComputeSettings
    from chunkfinder.engine.schedulers.cluster import Member

# Of the memory allowed; the rest is for the page cache and whatever else the job runs.
_DEFAULT_SHARE = 0.75
# A worker process is not worth its overhead with less than this for its blocks and the driver's.
_LEAST_ROOM = 128 * MIB
# A batch job's nodes are not this one, so its defaults cannot follow this one.
_JOB_CORES, _JOB_MEMORY_PER_CORE = 8, 2048 * MIB


class Terminated(KeyboardInterrupt):
    """SIGTERM arrived, as it does at a batch job's time limit. The run stops as for Ctrl-C."""


def plan_budget(compute: ComputeSettings, client: Any = None) -> Budget:
    """Return the memory and workers of one node, or of one batch job. This starts nothing.

    For a cluster that others start, this node stands in until the workers are met.
    """
    limit = compute.memory or int(_DEFAULT_SHARE * resources.available_memory())
    workers = compute.workers or resources.available_cores()
    if client is None and compute.scheduler == "threads":
        return Budget(limit, DRIVER_OVERHEAD, workers, compute.block)
    processes = 1
    if client is None and compute.scheduler == "processes":
        workers = processes = _fitting(workers, limit, asked=bool(compute.workers))
    elif client is None and compute.scheduler in ("slurm", "pbs"):
        workers = compute.workers or _JOB_CORES
        limit = compute.memory or workers * _JOB_MEMORY_PER_CORE
    return Budget(limit, _overhead(processes), workers, compute.block, shared=False)


def take_mpi_role(compute: ComputeSettings) -> None:
    """Under MPI, return only on the rank that drives the run. Otherwise do nothing.

    `open_engine` does this too; call it sooner so that only one rank plans and prints.
    """
    if compute.scheduler == "mpi":
        from chunkfinder.engine.schedulers.launch import join_mpi

        join_mpi(compute.interface, compute.dashboard)


@contextlib.contextmanager
def open_engine(
    compute: ComputeSettings,
    scratch: Path,
    subject: str,
    locks: list[Path],
    progress: Progress | None = None,
    client: Any = None,
) -> Iterator[Engine]:
    """Yield an engine with its workers running, and `scratch` and `locks` to itself.

    `subject` is the input's path, or a name for an input in memory. When the run succeeds, the
    work on that subject which it did not use is deleted from `scratch`. A `distributed.Client`
    takes the place of `compute.scheduler`, and is left open.
    """
    if client is None:
        take_mpi_role(compute)
    scratch = scratch.absolute()
    directories = [scratch, *(path.absolute() for path in locks)]
    engine = Engine(plan_budget(compute, client), Scratch(scratch, subject), progress)
    with contextlib.ExitStack() as stack:
        stack.enter_context(_stopping_on_sigterm())
        stack.enter_context(explaining_full_disk(directories))
        owner = stack.enter_context(locked(directories))
        engine.scratch.sweep()
        reuse_freed_memory()
        stack.callback(release_freed_memory)
        stack.callback(reuse_freed_memory, False)
        stack.enter_context(engine.monitor.sampling())
        stack.enter_context(_announcing_compilation(engine.progress))
        try:
            with contextlib.ExitStack() as workers:
                if not engine.budget.shared:
                    inputs = [os.path.abspath(subject)] if os.path.exists(subject) else []
                    workers.enter_context(
                        _on_cluster(engine, compute, client, owner, directories, inputs)
                    )
                yield engine
        except records.Damaged as damage:
            engine.scratch.discard(damage)
            raise
        engine.scratch.prune()
        if not engine.budget.shared:  # a worker may have been killed
            engine.scratch.sweep()


@contextlib.contextmanager
def _on_cluster(
    engine: Engine,
    compute: ComputeSettings,
    client: Any,
    owner: str,
    directories: list[Path],
    inputs: list[str],
) -> Iterator[None]:
    from chunkfinder.engine.schedulers.cluster import Cluster
    from chunkfinder.engine.schedulers.launch import connect

    ours = client is None and compute.scheduler in ("processes", "slurm", "pbs")
    if ours and compute.scheduler != "processes":
        engine.progress.note("Waiting for the first worker job to start")
    folder = engine.folder("cluster", owner)
    try:
        if ours:
            folder.chmod(0o700)  # it will hold the key; others' workers may be another user's
        with connect(compute, engine.budget, folder, client) as connection:
            engine.monitor.children = connection.pids
            cluster = Cluster(connection, folder, owner, directories, inputs)
            cluster.wait_for_workers(connection.expected)
            engine.runner = cluster.run
            if not ours:
                engine.budget = _fit_to_nodes(engine.budget, compute, cluster.nodes())
            yield
            if not ours:
                cluster.leave()
    finally:
        engine.scratch.free(folder)


def _fit_to_nodes(budget: Budget, compute: ComputeSettings, nodes: list[list[Member]]) -> Budget:
    """A budget that holds on every node of a cluster that others started."""
    memory = min(min(sum(m.own_memory for m in node), node[0].node_memory) for node in nodes)
    threads = max(sum(member.threads for member in node) for node in nodes)
    limit = compute.memory or int(_DEFAULT_SHARE * memory)
    workers = min(compute.workers or threads, threads)
    processes = min(max(map(len, nodes)), workers)
    if (fitting := _fitting(processes, limit, asked=True)) < processes:
        workers = processes = fitting
    return dataclasses.replace(budget, limit=limit, overhead=_overhead(processes), workers=workers)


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


@contextlib.contextmanager
def _announcing_compilation(progress: Progress) -> Iterator[None]:
    once = threading.Lock()

    def announce() -> None:
        if once.acquire(blocking=False):
            progress.note("Compiling the kernels for this machine; later runs reuse them")

    kernel_cache.on_compile.append(announce)
    try:
        yield
    finally:
        kernel_cache.on_compile.remove(announce)


@contextlib.contextmanager
def _stopping_on_sigterm() -> Iterator[None]:
    """Unwind on SIGTERM, so that worker jobs are cancelled. A caller's own handler is kept."""

    def stop(*_: object) -> None:
        raise Terminated

    on_main_thread = threading.current_thread() is threading.main_thread()
    if not on_main_thread or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield
        return
    signal.signal(signal.SIGTERM, stop)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
