"""The start and end of a run: its budget, locks, workers and clean-up."""

from __future__ import annotations

import contextlib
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
from chunkfinder.engine.plan.disk import explaining_full_disk
from chunkfinder.engine.plan.nodes import fit_to_nodes
from chunkfinder.engine.plan.nodes import plan_budget as plan_budget
from chunkfinder.engine.process import end_imports
from chunkfinder.engine.progress import Progress
from chunkfinder.errors import warn

if TYPE_CHECKING:
    from chunkfinder.config.sections.compute import ComputeSettings


class Terminated(KeyboardInterrupt):
    """SIGTERM arrived, as it does at a batch job's time limit. The run stops as for Ctrl-C."""


def take_mpi_role(compute: ComputeSettings) -> None:
    """Under MPI, return only on the rank that drives the run. Otherwise do nothing.

    `open_engine` does this too; call it sooner so that only one rank plans and prints.
    """
    if compute.scheduler == "mpi":
        from chunkfinder.engine.schedulers.launch import join_mpi

        end_imports()
        join_mpi(compute.interface, compute.dashboard)


@contextlib.contextmanager
def open_engine(
    compute: ComputeSettings,
    scratch: Path,
    subject: str,
    locks: list[Path],
    progress: Progress | None = None,
    client: Any = None,
    voxels: int = 0,
) -> Iterator[Engine]:
    """Yield an engine with its workers running, and `scratch` and `locks` to itself.

    `subject` is the input's path, or a name for an input in memory. When the run succeeds, the
    work on that subject which it did not use is deleted from `scratch`. A `distributed.Client`
    takes the place of `compute.scheduler`, and is left open. `voxels` is as for `plan_budget`.
    """
    end_imports()
    if client is None:
        take_mpi_role(compute)
    scratch = scratch.absolute()
    directories = [scratch, *(path.absolute() for path in locks)]
    engine = Engine(plan_budget(compute, client, voxels), Scratch(scratch, subject), progress)
    with contextlib.ExitStack() as stack:
        stack.enter_context(stopping_on_sigterm())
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
    from chunkfinder.engine.schedulers.graphs import GraphRunner
    from chunkfinder.engine.schedulers.launch import connect

    ours = client is None and compute.scheduler in ("auto", "processes", "slurm", "pbs")
    if ours and compute.scheduler in ("slurm", "pbs"):
        engine.progress.note("Waiting for the first worker job to start")
    folder = engine.folder("cluster", owner)
    try:
        if ours:
            folder.chmod(0o700)  # it will hold the key; others' workers may be another user's
        with connect(compute, engine.budget, folder, client) as connection:
            engine.monitor.children = connection.pids
            cluster, expected = Cluster(connection, owner, directories, inputs), connection.expected
            try:
                if (count := cluster.wait_for_workers(expected)) < expected:
                    warn(f"Only {count} of {expected} workers arrived; using those.")
                if not ours:
                    engine.budget = fit_to_nodes(engine.budget, compute, cluster.nodes())
                engine.runner = GraphRunner(
                    cluster, folder, engine.budget, None if ours else compute
                )
                yield
            finally:
                if not ours:
                    cluster.leave()
    finally:
        engine.scratch.free(folder)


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
def stopping_on_sigterm() -> Iterator[None]:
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
