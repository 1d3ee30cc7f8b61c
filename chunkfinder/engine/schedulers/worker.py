"""What runs on a worker of a cluster."""

from __future__ import annotations

import json
import os
import pickle
import platform
import socket
import sys
import threading
import traceback
from pathlib import Path
from typing import Any, NamedTuple

from chunkfinder import _version
from chunkfinder.engine import kernel_cache
from chunkfinder.engine.checkpoint.lock import lock_owner
from chunkfinder.engine.memory import release_freed_memory, reuse_freed_memory
from chunkfinder.engine.plan.resources import available_memory
from chunkfinder.engine.schedulers.task_file import TaskFile
from chunkfinder.engine.schedulers.threads import Stopped, Stopper
from chunkfinder.errors import RunError

_WATCH_SECONDS = 0.1


class Order(NamedTuple):
    """What the tasks of a stage have in common."""

    task: TaskFile
    scratch: Path
    owner: str  # the run, as the lock on its scratch directory names it
    trim_above: int


class Outcome(NamedTuple):
    result: Any
    error: Exception | None
    compiled: bool


def software() -> str:
    """What a worker and the driver must have in common."""
    python = ".".join(platform.python_version_tuple()[:2])
    return f"chunkfinder {_version.__version__} on Python {python}"


def introduce(owner: str, locks: list[str], inputs: list[str], dask_worker: Any) -> dict[str, Any]:
    """Describe this worker, in plain types that another version can read."""
    reuse_freed_memory()
    unseen = [path for path in locks if lock_owner(Path(path)) != owner]
    return {
        "software": software(),
        "host": socket.gethostname(),
        "unseen": unseen + [path for path in inputs if not os.access(path, os.R_OK)],
        "threads": dask_worker.state.nthreads,
        "own_memory": dask_worker.memory_manager.memory_limit or available_memory(),
        "node_memory": available_memory(),
    }


def perform(packed: bytes) -> bytes:
    """Run one task. It comes and goes pickled, so dask neither searches nor alters it."""
    import cloudpickle
    from distributed import get_worker

    order, item = pickle.loads(packed)
    worker, stopper, ended = get_worker(), Stopper(), threading.Event()
    state = worker.state.tasks[worker.get_current_task()]

    def watch() -> None:
        # dask marks the tasks of a driver that stopped or died, but lets them run on.
        while not ended.wait(_WATCH_SECONDS):
            if state.state == "cancelled":
                stopper.stop()
                return

    threading.Thread(target=watch, daemon=True).start()
    compiled = threading.Event()
    kernel_cache.on_compile.append(compiled.set)
    try:
        if lock_owner(order.scratch) != order.owner:
            raise Stopped
        outcome = Outcome(stopper.call(order.task.unpack(), item), None, compiled.is_set())
    except Stopped:
        lost = RunError(f"This run lost its lock on {order.scratch}. Run the same command again.")
        outcome = Outcome(None, lost, False)
    except Exception as error:
        error.add_note(f"On the worker {worker.address}:\n{traceback.format_exc()}")
        outcome = Outcome(None, error.with_traceback(None), False)
    finally:
        ended.set()
        kernel_cache.on_compile.remove(compiled.set)
    release_freed_memory(above=order.trim_above)
    answer: bytes = cloudpickle.dumps(outcome)
    return answer


def serve() -> None:
    """Work for the driver that started this process, and die with it.

    The address and the credentials come on standard input, where no other user can read them.
    """
    import asyncio
    import logging

    import dask.config
    from distributed import Security, Worker

    def die_with_driver() -> None:
        sys.stdin.read()
        os._exit(0)

    async def work(address: str, config: dict[str, Any]) -> None:
        dask.config.set(config)
        async with Worker(
            address,
            host="127.0.0.1",
            protocol="tls",
            security=Security(),
            nthreads=1,
            memory_limit=0,
            dashboard=False,
            dashboard_address="127.0.0.1:0",
        ) as worker:
            worker.http_server.stop()
            await worker.finished()

    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    if line := sys.stdin.readline():
        threading.Thread(target=die_with_driver, daemon=True).start()
        asyncio.run(work(**json.loads(line)))
    os._exit(0)
