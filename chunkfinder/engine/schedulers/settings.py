"""How the clusters that we start are set up. They admit only holders of a new TLS key."""

from __future__ import annotations

import contextlib
import importlib
import importlib.util
import logging
import resource
from collections.abc import Iterator
from types import ModuleType
from typing import Any

from chunkfinder.errors import InputError, warn

LOOPBACK = "127.0.0.1"
# Each task has one core, whatever numpy's libraries would like.
ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}


def raise_open_file_limit() -> None:
    """Do as `dask scheduler` does: a scheduler holds about three connections to each worker."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with contextlib.suppress(OSError, ValueError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, hard // 2), hard))


def private_config(dashboard: str | None) -> dict[str, Any]:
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


def dashboard_options(address: str | None) -> dict[str, Any]:
    """Return the scheduler's arguments for a dashboard at this address, or for none."""
    if not address:
        return {"dashboard": False, "dashboard_address": f"{LOOPBACK}:0"}
    if importlib.util.find_spec("bokeh") is None:
        warn("compute.dashboard needs bokeh for its plots: pip install bokeh.")
    host, _, port = address.rpartition(":")
    return {"dashboard": True, "dashboard_address": f"{host or LOOPBACK}:{port}"}


@contextlib.contextmanager
def quiet() -> Iterator[None]:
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


def import_extra(module: str, package: str, scheduler: str) -> ModuleType:
    """Import a module that only one scheduler needs, or say how to install it."""
    try:
        return importlib.import_module(module)
    except (ImportError, RuntimeError) as error:  # mpi4py without an MPI library is the second
        raise InputError(
            f"compute.scheduler: {scheduler} needs {module}, which did not load "
            f"({str(error).splitlines()[0]}). Install it with `pip install {package}`."
        ) from None
