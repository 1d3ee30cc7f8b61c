"""Starting a cluster, or joining one. Those started here admit only holders of a new TLS key."""

from __future__ import annotations

import contextlib
import functools
import importlib
import importlib.util
import json
import logging
import os
import shlex
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

import psutil

from chunkfinder.engine.plan.budget import Budget
from chunkfinder.engine.schedulers.cluster import Connection
from chunkfinder.errors import InputError, RunError, warn

if TYPE_CHECKING:
    from chunkfinder.config.sections.compute import ComputeSettings

_TIMEOUT, _QUEUE_TIMEOUT = 60.0, 86400.0
_LOOPBACK = "127.0.0.1"
# Each worker is one task at a time on one core, whatever numpy's libraries would like.
_ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}


@contextlib.contextmanager
def connect(
    compute: ComputeSettings, budget: Budget, folder: Path, client: Any
) -> Iterator[Connection]:
    """The cluster that the settings ask for. `folder` is private to this run, in scratch."""
    timeout = compute.timeout or _TIMEOUT
    if client is not None:
        yield Connection(client, "Check that the Client's cluster has workers.", timeout)
        return
    if compute.scheduler == "processes":
        launcher = _local(compute, budget.workers, folder, timeout)
    elif compute.scheduler in ("slurm", "pbs"):
        launcher = _batch(compute, budget, folder)
    elif compute.scheduler == "mpi":
        address, workers = join_mpi(compute.interface, compute.dashboard)
        launcher = _existing(address, timeout, workers)
    else:
        launcher = _existing(compute.scheduler, timeout)
    with launcher as connection:
        yield connection


@contextlib.contextmanager
def _local(
    compute: ComputeSettings, workers: int, folder: Path, timeout: float
) -> Iterator[Connection]:
    # Not multiprocessing, which would run the caller's script again in each worker.
    program = "from chunkfinder.engine.schedulers.worker import serve; serve()"
    command = [sys.executable, "-P", "-c", program]
    environment = {**os.environ, **_ONE_THREAD, "PYTHONPATH": os.pathsep.join(sys.path)}
    processes: list[subprocess.Popen[bytes]] = []
    restarts = 0

    def start() -> subprocess.Popen[bytes]:
        # In a group of its own, so that Ctrl-C reaches the driver alone.
        return subprocess.Popen(
            command, stdin=subprocess.PIPE, bufsize=0, env=environment, process_group=0
        )

    def invite(process: subprocess.Popen[bytes]) -> None:
        assert process.stdin is not None
        with contextlib.suppress(BrokenPipeError):
            process.stdin.write(invitation.encode() + b"\n")

    def tend() -> None:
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
                invite(processes[place])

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

        config = {**_private_config(compute.dashboard), "temporary-directory": str(folder)}
        stack.enter_context(_quiet())
        with dask.config.set(config):
            security = Security()
            cluster: Any = LocalCluster(
                n_workers=0,
                threads_per_worker=1,
                host=_LOOPBACK,
                protocol="tls://",
                security=security,
                silence_logs=False,
                scheduler_kwargs=_dashboard(compute.dashboard),
            )
        stack.enter_context(cluster)
        if not compute.dashboard:
            cluster.loop.add_callback(cluster.scheduler.http_server.stop)
        invitation = json.dumps({"address": cluster.scheduler_address, "config": config})
        for process in processes:
            invite(process)
        client = stack.enter_context(contextlib.closing(Client(cluster, set_as_default=False)))
        stack.callback(kill)  # first, or the scheduler would wait for their tasks
        advice = "The worker processes did not start; try compute.scheduler: threads."
        yield Connection(
            client, advice, timeout, workers, tend=tend, pids=lambda: [p.pid for p in processes]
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


@contextlib.contextmanager
def _batch(compute: ComputeSettings, budget: Budget, folder: Path) -> Iterator[Connection]:
    """Each job is one worker process, with a thread for each of its cores."""
    import dask.config
    from distributed import Client, Security

    jobqueue = _extra("dask_jobqueue", "dask-jobqueue", compute.scheduler)
    kind = jobqueue.SLURMCluster if compute.scheduler == "slurm" else jobqueue.PBSCluster
    submit = kind.job_cls.submit_command
    if any(character.isspace() or character in "\"'`$\\;&|<>()*?#" for character in str(folder)):
        raise InputError(
            f"A batch job's script cannot name {folder.parent}. Set compute.scratch to a path "
            "without spaces or punctuation that a shell would read."
        )
    logs = folder.with_name("worker-logs")
    prologue = [
        # The queue is not asked about its jobs: each says here that it has ended.
        f"trap 'mktemp -q {folder}/ended.XXXXXX >/dev/null' EXIT",
        *(f"export {name}={value}" for name, value in _ONE_THREAD.items()),
        "export DASK_DISTRIBUTED__WORKER__HTTP__ROUTES='[]'",
        *compute.job_prologue,
    ]

    def tend() -> None:
        if len(list(folder.glob("ended.*"))) >= compute.jobs:
            raise RunError(
                f"Every worker job has ended: their logs are in {logs}. If they reached "
                "compute.walltime, run the same command again: it goes on from the work that "
                "is finished."
            )

    with contextlib.ExitStack() as stack:
        stack.enter_context(_quiet())
        with dask.config.set(_private_config(compute.dashboard)):
            cluster = kind(
                job_name="chunkfinder",
                cores=budget.workers,
                processes=1,
                memory=f"{budget.limit} B",
                queue=compute.queue,
                account=compute.account,
                walltime=compute.walltime,
                interface=compute.interface,
                job_extra_directives=list(compute.job_directives) or None,
                job_script_prologue=prologue,
                # The plan bounds a worker's memory; dask would pause it at 80% of the limit.
                worker_extra_args=[
                    *("--memory-limit", "0", "--no-dashboard"),
                    *("--dashboard-address", f"{_LOOPBACK}:0"),
                ],
                python=shlex.quote(sys.executable),
                log_directory=str(logs),
                security=_saved_for_workers(Security(), folder),
                scheduler_options=_dashboard(compute.dashboard),
                silence_logs=False,
            )
        stack.callback(_close_jobs, cluster)

        async def submit_jobs() -> None:
            cluster.scale(jobs=compute.jobs)
            await cluster

        try:
            cluster.sync(submit_jobs)
        except (OSError, RuntimeError, ValueError) as error:
            said = str(error).rpartition("stderr:")[2].strip()
            raise InputError(
                f"`{submit}` did not take the worker jobs: {said}\nCheck compute.scheduler, "
                "queue, account, walltime, workers and memory."
            ) from None
        client = stack.enter_context(contextlib.closing(Client(cluster, set_as_default=False)))
        advice = (
            f"Look at the queue, and at the jobs' logs in {logs}. If the nodes cannot reach this "
            "one, set compute.interface."
        )
        timeout = compute.timeout or _QUEUE_TIMEOUT
        yield Connection(client, advice, timeout, own_allocations=True, tend=tend)


def _saved_for_workers(security: Any, folder: Path) -> Any:
    """Put the workers' credentials in files: a job's script and command line are not private."""
    for field in ("tls_ca_file", "tls_worker_cert", "tls_worker_key"):
        path = folder / f"{field}.pem"
        path.touch(mode=0o600)
        path.write_text(getattr(security, field))
        setattr(security, field, str(path))
    return security


def _close_jobs(cluster: Any) -> None:
    with contextlib.suppress(OSError, RuntimeError, AssertionError):  # jobs that never started
        cluster.close()


@functools.cache
def join_mpi(interface: str | None, dashboard: str | None) -> tuple[str, int]:
    """Make rank 0 the scheduler and ranks 2 and up the workers; those never return.

    Rank 1, the driver, gets the scheduler's address and the number of workers.
    """
    import dask.config

    dask_mpi = _extra("dask_mpi", "dask-mpi", "mpi")
    world = _extra("mpi4py.MPI", "dask-mpi", "mpi").COMM_WORLD
    if world.size < 3:
        raise InputError(
            f"compute.scheduler: mpi needs 3 ranks or more (a scheduler, the driver and the "
            f"workers), but has {world.size}. Start it as `mpirun -n 6 chunkfinder run ...`."
        )
    dask.config.set(world.bcast(_private_config(dashboard) if world.rank == 0 else None))
    if interface is None and len(set(world.allgather(os.uname().nodename))) == 1:
        addresses = psutil.net_if_addrs().items()
        interface = next(n for n, found in addresses if any(a.address == _LOOPBACK for a in found))
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    dask_mpi.initialize(
        comm=world,
        interface=interface,
        protocol="tls",
        memory_limit=0,
        local_directory=None,
        worker_options={"dashboard": False, "dashboard_address": f"{_LOOPBACK}:0"},
        **_dashboard(dashboard),
    )
    return dask.config.get("scheduler-address"), world.size - 2


def _private_config(dashboard: str | None) -> dict[str, Any]:
    """Dask's settings for a cluster with a new key, and no web pages unless they are asked for."""
    from distributed import Security

    keys = Security.temporary()
    config: dict[str, Any] = {
        "distributed.comm.require-encryption": True,
        "distributed.comm.tls.ca-file": keys.tls_ca_file,
        "distributed.worker.http.routes": [],
        "distributed.worker.profile.enabled": False,
    }
    for role in ("client", "scheduler", "worker"):
        config[f"distributed.comm.tls.{role}.key"] = keys.tls_worker_key
        config[f"distributed.comm.tls.{role}.cert"] = keys.tls_worker_cert
    if not dashboard:
        config["distributed.scheduler.http.routes"] = []
    return config


def _dashboard(address: str | None) -> dict[str, Any]:
    if not address:
        return {"dashboard": False, "dashboard_address": f"{_LOOPBACK}:0"}
    if importlib.util.find_spec("bokeh") is None:
        warn("compute.dashboard needs bokeh for its plots: pip install bokeh.")
    host, _, port = address.rpartition(":")
    return {"dashboard": True, "dashboard_address": f"{host or _LOOPBACK}:{port}"}


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
    """Dask logs a traceback for each worker that leaves; we say what that means for the run."""
    loggers = [logging.getLogger(name) for name in ("distributed", "tornado.application")]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


def _extra(module: str, package: str, scheduler: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except (ImportError, RuntimeError) as error:  # mpi4py without an MPI library is the second
        raise InputError(
            f"compute.scheduler: {scheduler} needs {module}, which did not load "
            f"({str(error).splitlines()[0]}). Install it with `pip install {package}`."
        ) from None
