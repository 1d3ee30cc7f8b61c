"""Workers in SLURM or PBS jobs.

dask-jobqueue writes, submits and cancels the jobs. Which to replace is decided here, by asking the
queue: dask-jobqueue would cancel a job that is only requeued, and miss one that never starts.
"""

from __future__ import annotations

import contextlib
import itertools
import os
import re
import shlex
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from chunkfinder.engine.checkpoint.flush import flush
from chunkfinder.engine.plan.budget import Budget
from chunkfinder.engine.schedulers.cluster import RERUN, Cluster, Connection
from chunkfinder.engine.schedulers.settings import (
    LOOPBACK,
    ONE_THREAD,
    dashboard_options,
    import_extra,
    private_config,
    quiet,
    raise_open_file_limit,
)
from chunkfinder.engine.schedulers.worker import JOB_VARIABLE
from chunkfinder.errors import InputError, RunError, warn

if TYPE_CHECKING:
    from chunkfinder.config.sections.compute import ComputeSettings

_QUEUE_TIMEOUT = 86400.0
# Seconds between questions to the queue, which all of a site's users share.
_SOONEST, _LATEST, _ANSWER_SECONDS = 1.0, 30.0, 20.0
# Jobs stop being replaced once they have all ended this often with no task finishing.
_MOST_IDLE_ROUNDS = 3


@contextlib.contextmanager
def batch_jobs(compute: ComputeSettings, budget: Budget, folder: Path) -> Iterator[Connection]:
    """Run a scheduler here, and keep `compute.jobs` worker jobs in the queue."""
    import dask.config
    from distributed import Client, Security

    jobqueue = import_extra("dask_jobqueue", "dask-jobqueue", compute.scheduler)
    kind = jobqueue.SLURMCluster if compute.scheduler == "slurm" else jobqueue.PBSCluster
    if any(character.isspace() or character in "\"'`$\\;&|<>()*?#" for character in str(folder)):
        raise InputError(
            f"A batch job's script cannot name {folder.parent}. Set compute.scratch to a path "
            "without spaces or punctuation that a shell would read."
        )
    logs = folder.with_name("worker-logs")
    options = _job_options(compute, budget, logs)
    site = dask.config.get(f"jobqueue.{compute.scheduler}.scheduler-options", None) or {}
    raise_open_file_limit()
    with contextlib.ExitStack() as stack:
        stack.enter_context(quiet())
        with dask.config.set(private_config(compute.dashboard)):
            options["security"] = _saved_for_workers(Security(), folder)
            scheduler = {**site, **dashboard_options(compute.dashboard)}
            cluster = kind(**options, scheduler_options=scheduler, silence_logs=False)
        stack.callback(_ignoring_failure, cluster.close)

        def job(name: str) -> Any:
            # A requeued job must not take its old name, which the scheduler may still hold.
            return kind.job_cls(
                cluster.scheduler_address, f"{name}.${JOB_VARIABLE}", protocol="tls://", **options
            )

        jobs = _Jobs(compute, job, cluster.sync, logs)
        stack.callback(jobs.cancel)
        for _ in range(compute.jobs):
            if (refusal := jobs.submit()) is not None:
                raise InputError(
                    f"`{kind.job_cls.submit_command}` did not take the worker jobs: {refusal}\n"
                    "Check compute.scheduler, queue, account, walltime, workers and memory."
                )
        client = stack.enter_context(contextlib.closing(Client(cluster, set_as_default=False)))
        advice = (
            f"Look at the queue, and at the jobs' logs in {logs}. If the nodes cannot reach this "
            "one, set compute.interface."
        )
        timeout = compute.timeout or _QUEUE_TIMEOUT
        yield Connection(client, advice, timeout, direct=True, tend=jobs.tend)


def _job_options(compute: ComputeSettings, budget: Budget, logs: Path) -> dict[str, Any]:
    """Ours and the user's, added to those of the site's jobqueue.yaml."""
    import dask.config

    def site(*names: str) -> list[str]:
        """A list in that file, under its present name or its old one."""
        found = (dask.config.get(f"jobqueue.{compute.scheduler}.{name}", None) for name in names)
        return list(next(filter(None, found), []))

    return {
        "job_name": "chunkfinder",
        "cores": budget.workers,
        "processes": budget.processes,
        "memory": f"{budget.limit} B",
        "queue": compute.queue,
        "account": compute.account,
        "walltime": compute.walltime,
        "interface": compute.interface,
        "job_extra_directives": [
            *site("job-extra-directives", "job-extra"),
            *compute.job_directives,
        ],
        "job_script_prologue": [
            *site("job-script-prologue", "env-extra"),
            *(f"export {name}={value}" for name, value in ONE_THREAD.items()),
            f"export {JOB_VARIABLE}=$(hostname).$$",
            "export DASK_DISTRIBUTED__WORKER__HTTP__ROUTES='[]'",
            *compute.job_prologue,
        ],
        # The plan bounds a worker's memory; dask would pause it at 80% of the limit.
        "worker_extra_args": [
            *("--memory-limit", "0", "--no-dashboard", "--dashboard-address", f"{LOOPBACK}:0"),
            *site("worker-extra-args", "extra"),
        ],
        "python": shlex.quote(sys.executable),
        "log_directory": str(logs),
    }


class _Jobs:
    """The worker jobs that are in the queue, running or not."""

    def __init__(
        self, compute: ComputeSettings, make: Callable[[str], Any], call: Any, logs: Path
    ) -> None:
        """`make` gives a job of dask-jobqueue's, and `call` runs one of its coroutines."""
        self._compute, self._make, self._call, self._logs = compute, make, call, logs
        self._names = (f"job{number}" for number in itertools.count())
        self._jobs: dict[str, Any] = {}
        self._served: set[str] = set()  # those that have given a worker
        self._owed = self._idle_ends = self._tasks_done = self._workers = 0
        self._changed = self._asked = time.monotonic()

    def submit(self) -> str | None:
        """Submit one job. If it is refused, return what the queue said."""
        job = self._make(name := next(self._names))
        try:
            self._call(job.start)
        except (OSError, RuntimeError, ValueError) as error:
            return str(error).rpartition("stderr:")[2].strip()
        finally:
            if job.job_id:
                self._jobs[name] = job
        return None

    def cancel(self) -> None:
        while self._jobs:
            _ignoring_failure(self._call, self._jobs.popitem()[1].close)

    def tend(self, cluster: Cluster) -> None:
        """Replace the jobs that have ended after some work, and give up when none is left."""
        self._served |= {member.name.partition(".")[0] for member in cluster.members.values()}
        now = time.monotonic()
        if cluster.tasks_done > self._tasks_done:
            self._tasks_done, self._idle_ends = cluster.tasks_done, 0
        if len(cluster.members) < self._workers:
            self._changed = now
        self._workers = len(cluster.members)
        if now < self._asked + min(max((now - self._changed) / 4, _SOONEST), _LATEST):
            return
        self._asked = now
        ask = _ended_in_slurm if self._compute.scheduler == "slurm" else _ended_in_pbs
        ended = ask({job.job_id for job in self._jobs.values()}) if self._jobs else set()
        for name in [name for name, job in self._jobs.items() if job.job_id in ended]:
            self._note_end(name)
        while self._owed and (refusal := self.submit()) is None:
            self._owed -= 1
        if not self._jobs:
            why = f"The queue refused another: {refusal}\n" if self._owed else ""
            raise RunError(
                f"Every worker job has ended: their logs are in {self._logs}. {why}If they were "
                f"too short for a task, raise compute.walltime. {RERUN}"
            )

    def _note_end(self, name: str) -> None:
        job = self._jobs.pop(name)
        _ignoring_failure(self._call, job.close)
        self._idle_ends += 1
        if name not in self._served:
            warn(
                f"The worker job {job.job_id} was cancelled, or failed, before it gave a worker. "
                f"It is not replaced. Any log that it left is in {self._logs}."
            )
        elif self._idle_ends <= _MOST_IDLE_ROUNDS * self._compute.jobs:
            self._owed += 1


def _ended_in_slurm(ids: set[str]) -> set[str]:
    """Those of these jobs that are known to have left the queue. A requeued job has not."""
    answer = _ask("squeue", "--all", "--noheader", "--format=%A", f"--user={os.getuid()}")
    return ids - set(answer.stdout.split()) if answer and not answer.returncode else set()


def _ended_in_pbs(ids: set[str]) -> set[str]:
    if (answer := _ask("qstat", *sorted(ids))) is None:
        return set()
    lines = answer.stderr.splitlines()
    gone = [line for line in lines if re.search("Unknown Job|has finished", line, re.IGNORECASE)]
    gone += re.findall(r"^(\d+)\S*\s.*\s[CF]\s+\S+\s*$", answer.stdout, re.MULTILINE)
    return ids & set(re.findall(r"(?<![\w.-])\d+", "\n".join(gone)))


def _ask(*command: str) -> subprocess.CompletedProcess[str] | None:
    """Run one of the queue's commands. If it does not answer, no job is taken to have ended."""
    # The user's own defaults for squeue could hide our jobs.
    environment = {name: v for name, v in os.environ.items() if not name.startswith("SQUEUE_")}
    try:
        return subprocess.run(
            command, capture_output=True, text=True, timeout=_ANSWER_SECONDS, env=environment
        )
    except (OSError, subprocess.TimeoutExpired):
        return None


def _saved_for_workers(security: Any, folder: Path) -> Any:
    """Put the workers' credentials in files: a job's script and command line are not private."""
    for field in ("tls_ca_file", "tls_worker_cert", "tls_worker_key"):
        path = folder / f"{field}.pem"
        path.touch(mode=0o600)
        path.write_text(getattr(security, field))
        flush(path)
        setattr(security, field, str(path))
    return security


def _ignoring_failure(action: Callable[..., object], *arguments: object) -> None:
    with contextlib.suppress(OSError, RuntimeError, AssertionError):
        action(*arguments)
