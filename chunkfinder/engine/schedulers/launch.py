"""Starting a cluster, or joining one."""

from __future__ import annotations

import contextlib
import functools
import json
import logging
import os
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import psutil

from chunkfinder.engine.plan.budget import Budget
from chunkfinder.engine.schedulers.batch import batch_jobs
from chunkfinder.engine.schedulers.cluster import Cluster, Connection
from chunkfinder.engine.schedulers.settings import (
    LOOPBACK,
    ONE_THREAD,
    dashboard_options,
    import_extra,
    private_config,
    quiet,
    raise_open_file_limit,
)
from chunkfinder.errors import InputError, RunError

if TYPE_CHECKING:
    from chunkfinder.config.sections.compute import ComputeSettings

_TIMEOUT = 60.0


@contextlib.contextmanager
def connect(
    compute: ComputeSettings, budget: Budget, folder: Path, client: Any
) -> Iterator[Connection]:
    """The cluster that the settings ask for. `folder` is private to this run, in scratch."""
    timeout = compute.timeout or _TIMEOUT
    if client is not None:
        yield Connection(client, "Check that the Client's cluster has workers.", timeout)
        return
    if compute.scheduler in ("auto", "processes"):
        launcher = _local(compute, budget, folder, timeout)
    elif compute.scheduler in ("slurm", "pbs"):
        launcher = batch_jobs(compute, budget, folder)
    elif compute.scheduler == "mpi":
        address, workers = join_mpi(compute.interface, compute.dashboard)
        launcher = _existing(address, timeout, workers)
    else:
        launcher = _existing(compute.scheduler, timeout)
    with launcher as connection:
        yield connection


@contextlib.contextmanager
def _local(
    compute: ComputeSettings, budget: Budget, folder: Path, timeout: float
) -> Iterator[Connection]:
    # Not multiprocessing, which would run the caller's script again in each worker.
    program = "from chunkfinder.engine.schedulers.worker import serve; serve()"
    command = [sys.executable, "-P", "-c", program]
    environment = {**os.environ, **ONE_THREAD, "PYTHONPATH": os.pathsep.join(sys.path)}
    processes: list[subprocess.Popen[bytes]] = []
    workers, restarts = budget.processes, 0

    def start() -> subprocess.Popen[bytes]:
        # In a group of its own, so that Ctrl-C reaches the driver alone.
        return subprocess.Popen(
            command, stdin=subprocess.PIPE, bufsize=0, env=environment, process_group=0
        )

    def invite(place: int) -> None:
        threads = len(range(place, budget.workers, workers))
        invitation = {"address": cluster.scheduler_address, "config": config, "threads": threads}
        pipe = processes[place].stdin
        assert pipe is not None
        with contextlib.suppress(BrokenPipeError):
            pipe.write(json.dumps(invitation).encode() + b"\n")

    def tend(_: Cluster) -> None:
        nonlocal restarts
        for place, process in enumerate(processes):
            if process.poll() is not None:
                process.communicate()
                restarts += 1
                if restarts > 10 * workers:
                    raise RunError(
                        f"Worker processes keep dying, the last with status {process.returncode}. "
                        "If they are killed for their memory, lower compute.memory."
                    )
                processes[place] = start()
                invite(place)

    def kill() -> None:
        while processes:
            process = processes.pop()
            process.kill()
            process.communicate()

    with contextlib.ExitStack() as stack:
        stack.callback(kill)
        processes.extend(start() for _ in range(workers))  # they import while we do

        import dask.config
        from distributed import Client, LocalCluster, Security

        config = {**private_config(compute.dashboard), "temporary-directory": str(folder)}
        stack.enter_context(quiet())
        raise_open_file_limit()
        with dask.config.set(config):
            security = Security()
            cluster: Any = LocalCluster(
                n_workers=0,
                threads_per_worker=1,
                host=LOOPBACK,
                protocol="tls://",
                security=security,
                silence_logs=False,
                scheduler_kwargs=dashboard_options(compute.dashboard),
            )
        stack.enter_context(cluster)
        if not compute.dashboard:
            cluster.loop.add_callback(cluster.scheduler.http_server.stop)
        for place in range(workers):
            invite(place)
        client = stack.enter_context(contextlib.closing(Client(cluster, set_as_default=False)))
        stack.callback(kill)  # first, or the scheduler would wait for their tasks
        advice = "The worker processes did not start; try compute.scheduler: threads."
        yield Connection(
            client, advice, timeout, workers, True, tend, lambda: [p.pid for p in processes]
        )


@contextlib.contextmanager
def _existing(scheduler: str, timeout: float, workers: int = 1) -> Iterator[Connection]:
    from distributed import Client

    address = scheduler if "://" in scheduler else _address_in(Path(scheduler), timeout)
    try:
        client = Client(address, timeout=timeout, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(
            f"compute.scheduler: no dask scheduler answered at {address} ({error}). Check the "
            "address, and that the scheduler runs; for tls://, that dask's configuration has "
            "the credentials."
        ) from None
    with contextlib.closing(client):
        advice = f"Start some with `dask worker {address}`, or look at their logs."
        yield Connection(client, advice, timeout, workers)


def _address_in(path: Path, timeout: float) -> str:
    """A batch script starts the scheduler just before us, so its file may not be there yet."""
    deadline = time.monotonic() + timeout
    while True:
        with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
            return str(json.loads(path.read_text())["address"])
        if time.monotonic() > deadline:
            problem = "is not a dask scheduler file" if path.exists() else "does not exist"
            raise InputError(
                f"compute.scheduler: {path} {problem} after {timeout:g} s (compute.timeout). "
                "Write it with `dask scheduler --scheduler-file`."
            )
        time.sleep(0.1)


@functools.cache
def join_mpi(interface: str | None, dashboard: str | None) -> tuple[str, int]:
    """Make rank 0 the scheduler and ranks 2 and up the workers; those never return.

    Rank 1, the driver, gets the scheduler's address and the number of workers.
    """
    import dask.config

    dask_mpi = import_extra("dask_mpi", "dask-mpi", "mpi")
    world = import_extra("mpi4py.MPI", "dask-mpi", "mpi").COMM_WORLD
    if world.size < 3:
        raise InputError(
            f"compute.scheduler: mpi needs 3 ranks or more (a scheduler, the driver and the "
            f"workers), but has {world.size}. Start it as `mpirun -n 6 chunkfinder run ...`."
        )
    dask.config.set(world.bcast(private_config(dashboard) if world.rank == 0 else None))
    if interface is None and len(set(world.allgather(os.uname().nodename))) == 1:
        addresses = psutil.net_if_addrs().items()
        interface = next(n for n, found in addresses if any(a.address == LOOPBACK for a in found))
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    raise_open_file_limit()
    dask_mpi.initialize(
        comm=world,
        interface=interface,
        protocol="tls",
        memory_limit=0,
        local_directory=None,
        worker_options={"dashboard": False, "dashboard_address": f"{LOOPBACK}:0"},
        **dashboard_options(dashboard),
    )
    return dask.config.get("scheduler-address"), world.size - 2
