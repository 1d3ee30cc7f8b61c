"""A cluster of many workers whose tasks only sleep, to time the driver and the scheduler.

The workers share a few processes, since two cores could not hold a process for each. The
scheduler runs in the driver's process, as it does for `slurm`, and all of it speaks TLS.
"""

from __future__ import annotations

import asyncio
import contextlib
import logging
import multiprocessing
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import dask.config
from distributed import Client, LocalCluster, Security, Worker

from chunkfinder.config.settings import ComputeSettings
from chunkfinder.engine.engine import Engine
from chunkfinder.engine.lifetime import open_engine
from chunkfinder.engine.schedulers.settings import (
    LOOPBACK,
    dashboard_options,
    private_config,
    raise_open_file_limit,
)

_PROCESSES = 2


def sleep(seconds: float) -> float:
    time.sleep(seconds)
    return seconds


def _serve(address: str, config: dict[str, Any], count: int) -> None:
    async def work() -> None:
        options = {"host": LOOPBACK, "protocol": "tls", "nthreads": 1, "memory_limit": 0}
        options |= {"security": Security(), **dashboard_options(None)}
        workers = [await Worker(address, **options) for _ in range(count)]
        await workers[0].finished()

    rarely = ("admin.tick.interval", "admin.system-monitor.interval")
    dask.config.set(config | {f"distributed.{name}": "60s" for name in rarely})
    logging.disable(logging.CRITICAL)
    asyncio.run(work())


@contextlib.contextmanager
def engine_on(workers: int) -> Iterator[Engine]:
    """Yield an engine with so many workers of one thread."""
    logging.disable(logging.CRITICAL)
    raise_open_file_limit()
    config = private_config(None)
    with contextlib.ExitStack() as stack:
        stack.enter_context(dask.config.set(config))
        options = {"host": LOOPBACK, "protocol": "tls://", "security": Security()}
        cluster = LocalCluster(n_workers=0, scheduler_kwargs=dashboard_options(None), **options)
        client = stack.enter_context(Client(stack.enter_context(cluster)))
        for number in range(_PROCESSES):
            arguments = cluster.scheduler_address, config, len(range(number, workers, _PROCESSES))
            process = multiprocessing.get_context("spawn").Process(target=_serve, args=arguments)
            process.start()
            stack.callback(process.kill)
        client.wait_for_workers(workers, timeout=300)
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        compute = ComputeSettings.model_validate({"memory": f"{workers + 1} GiB"})
        yield stack.enter_context(open_engine(compute, scratch, "stand-ins", [], client=client))


def run_stage(engine: Engine, name: str, tasks: int, seconds: float) -> tuple[float, float]:
    """Run a checkpointed stage. Return its wall time, and this process's CPU time."""
    stage = engine.budget.stage(name, (1, 1, 1), lambda _: 1)
    began = time.perf_counter(), time.process_time()
    folder = engine.folder(name, time.time())
    engine.map(stage, sleep, items=[seconds] * tasks, folder=folder)
    return time.perf_counter() - began[0], time.process_time() - began[1]
