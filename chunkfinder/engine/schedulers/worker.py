"""What runs on a worker of a cluster."""

from __future__ import annotations

import contextlib
import errno
import json
import os
import pickle
import platform
import socket
import sys
import threading
import time
import traceback
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from chunkfinder import _version
from chunkfinder.engine import kernel_cache
from chunkfinder.engine.checkpoint.lock import lock_owner
from chunkfinder.engine.checkpoint.records import Damaged
from chunkfinder.engine.memory import crowded_at, release_freed_memory, reuse_freed_memory
from chunkfinder.engine.plan.budget import WORKER_OVERHEAD, format_bytes
from chunkfinder.engine.plan.nodes import room_in_process
from chunkfinder.engine.plan.resources import available_memory
from chunkfinder.engine.process import own_process
from chunkfinder.engine.schedulers.slots import slot
from chunkfinder.engine.schedulers.task_file import TaskFile
from chunkfinder.engine.schedulers.threads import Stopped, Stopper
from chunkfinder.errors import RunError

JOB_VARIABLE = "CHUNKFINDER_JOB"  # tells apart batch jobs that share a node
# A result this small goes to the driver as an event too, which spares it a request.
TOPIC, _SMALL_BYTES = "chunkfinder", 1 << 12
# Brief tasks travel in bundles. No more of a bundle is begun after this long.
BUNDLE_SECONDS = 1.0
_WATCH_SECONDS, _RETRY_SECONDS = 0.1, 0.5
# What a network file system gives a node that it has evicted, or cannot reach for now.
_PASSING = (errno.EIO, errno.ESTALE, errno.ESHUTDOWN, errno.ENOTCONN, errno.ETIMEDOUT)


class Order(NamedTuple):
    """What the tasks of a stage have in common."""

    task: TaskFile
    scratch: Path
    owner: str  # the run, as the lock on its scratch directory names it
    need: int  # bytes for one task
    at_once: int  # tasks on a node; 0 for as many as it has threads
    share: int  # tasks' worth of freed memory that a process may keep


class Failure(NamedTuple):
    """The result of a task that raised an error which another try would raise too."""

    error: Exception


class Outcome(NamedTuple):
    """What became of a bundle of items."""

    results: list[Any]  # of the first so many
    seconds: float
    compiled: bool  # a kernel


def software() -> str:
    """What a worker and the driver must have in common."""
    python = ".".join(platform.python_version_tuple()[:2])
    return f"chunkfinder {_version.__version__} on Python {python}"


def introduce(owner: str, locks: list[str], inputs: list[str], dask_worker: Any) -> dict[str, Any]:
    """Describe this worker, in plain types that another version can read."""
    if JOB_VARIABLE in os.environ:  # a batch job that the driver submitted
        own_process()
    reuse_freed_memory()
    unseen = [path for path in locks if lock_owner(Path(path)) != owner]
    return {
        "software": software(),
        "host": socket.gethostname(),
        "unseen": unseen + [path for path in inputs if not os.access(path, os.R_OK)],
        "member": {
            "name": str(dask_worker.name),
            "node": _node(),
            "threads": dask_worker.state.nthreads,
            "own_memory": dask_worker.memory_manager.memory_limit or 0,
            "node_memory": available_memory(),
        },
    }


def statuses(dask_scheduler: Any) -> dict[str, str]:
    """On the scheduler: whether each worker is running or paused, leaving out any other."""
    found = {address: state.status.name for address, state in dask_scheduler.workers.items()}
    return {address: status for address, status in found.items() if status in ("running", "paused")}


def unstarted(dask_worker: Any) -> list[Any]:
    """The keys of the tasks that this worker holds, and has not begun."""
    return [task.key for task in dask_worker.state.ready]


def perform(drivers_software: str, packed_order: bytes, packed_items: bytes) -> bytes:
    """Run the task on a bundle of items, and return the Outcome.

    All of it comes and goes pickled, so dask neither searches nor alters it.
    """
    import cloudpickle
    from distributed import Reschedule, get_worker

    if drivers_software != software():
        raise RunError(f"A worker runs {software()}, and the driver {drivers_software}.")
    order: Order = pickle.loads(packed_order)
    worker, stopper, ended = get_worker(), Stopper(), threading.Event()
    state = worker.state.tasks[worker.get_current_task()]

    def watch() -> None:
        # dask marks the tasks of a driver that stopped or died, but lets them run on.
        while not ended.wait(_WATCH_SECONDS):
            if state.state == "cancelled" or worker.status.name in ("closing", "closed"):
                stopper.stop()
                return

    threading.Thread(target=watch, daemon=True).start()
    compiled, results, began = threading.Event(), [], time.monotonic()
    kernel_cache.on_compile.append(compiled.set)
    try:
        for item in pickle.loads(packed_items):
            results.append(stopper.call(partial(_in_turn, order, worker), item))
            if time.monotonic() > began + BUNDLE_SECONDS:
                break
    except Stopped:
        raise Reschedule from None
    except Exception as error:
        error.add_note(f"On the worker {worker.address}:\n{traceback.format_exc()}")
        if _may_pass(error):
            time.sleep(_RETRY_SECONDS)
            raise  # for dask to try again
        results.append(Failure(error.with_traceback(None)))
    finally:
        ended.set()
        kernel_cache.on_compile.remove(compiled.set)
    if not worker.state.ready:  # the stage may be over, and the driver want the memory
        release_freed_memory()
    answer: bytes = cloudpickle.dumps(Outcome(results, time.monotonic() - began, compiled.is_set()))
    if len(answer) <= _SMALL_BYTES:
        worker.log_event(TOPIC, {"key": state.key, "answer": answer})
    return answer


def _in_turn(order: Order, worker: Any, item: object) -> Any:
    """Run a task once there is memory for it, both in this process and on its node."""
    share, limit = order.share, worker.memory_manager.memory_limit
    with contextlib.ExitStack() as stack:
        if (
            limit
            and (fitting := room_in_process(limit) // max(order.need, 1)) < worker.state.nthreads
        ):
            if not fitting:
                raise RunError(
                    f"The worker {worker.address} has a memory limit of {format_bytes(limit)}, too "
                    f"little for a task of {format_bytes(order.need)}. Run the same command "
                    "again, and the tasks will be planned to fit it."
                )
            share = min(share, fitting)
            stack.enter_context(slot(f"{order.owner} {worker.address}", fitting))
        if order.at_once:
            stack.enter_context(slot(f"{order.owner} {_node()}", order.at_once))
        if lock_owner(order.scratch) != order.owner:
            message = f"This run lost its lock on {order.scratch}. Run the same command again."
            raise _LostLock(message)
        result = order.task.unpack()(item)
        release_freed_memory(above=crowded_at(WORKER_OVERHEAD + share * order.need, share))
        return result


class _LostLock(RunError):
    """Another run has taken over, or this node cannot read the lock just now."""


def _may_pass(error: BaseException) -> bool:
    """Whether an error may be this node's trouble with the file system, and not the files'."""
    causes = error, error.__cause__
    passing = any(isinstance(cause, OSError) and cause.errno in _PASSING for cause in causes)
    return passing or isinstance(error, Damaged | _LostLock)


def _node() -> str:
    return os.environ.get(JOB_VARIABLE) or socket.gethostname()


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

    async def work(address: str, config: dict[str, Any], threads: int) -> None:
        dask.config.set(config)
        async with Worker(
            address,
            host="127.0.0.1",
            protocol="tls",
            security=Security(),
            nthreads=threads,
            memory_limit=0,
            dashboard=False,
            dashboard_address="127.0.0.1:0",
        ) as worker:
            worker.http_server.stop()
            await worker.finished()

    own_process()
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    if line := sys.stdin.readline():
        threading.Thread(target=die_with_driver, daemon=True).start()
        asyncio.run(work(**json.loads(line)))
    os._exit(0)
