"""Batch jobs, in a queue of shell scripts. scripts/cluster_test tries a real one."""

import contextlib
import os
import resource
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import dask.config
import pytest
from faults import tasks

from chunkfinder.config.settings import ComputeSettings
from chunkfinder.engine.lifetime import open_engine
from chunkfinder.engine.schedulers import batch
from chunkfinder.errors import InputError, RunError


class Queue:
    """Jobs wait as files until the test starts them, and end when it deletes those."""

    def __init__(self, folder):
        self.folder, self.jobs, self.running = folder, folder / "jobs", []
        self.jobs.mkdir()
        submit = f"echo >>{folder}/n; id=$(wc -l <{folder}/n); cp $1 {self.jobs}/$id; echo $id"
        unknown = 'echo "qstat: Unknown Job Id $id.server" >&2'
        self.define(sbatch=submit, qsub=submit, squeue=f"ls {self.jobs}")
        self.define(qstat=f"for id; do test -e {self.jobs}/$id || {unknown}; done")
        self.define(scancel=f"rm -f {self.jobs}/$1", qdel=f"rm -f {self.jobs}/$1")

    def define(self, **commands):
        for name, script in commands.items():
            (self.folder / name).write_text(f"#!/bin/sh\n{script}\n")
            (self.folder / name).chmod(0o755)

    def engine(self, scheduler="slurm", **compute):
        interface = "lo0" if sys.platform == "darwin" else "lo"
        settings = ComputeSettings(scheduler=scheduler, workers=1, interface=interface, **compute)
        return open_engine(settings, self.folder / "scratch", "cube", [])

    def start(self, job):
        tasks.wait_until((self.jobs / job).exists)
        environment = {**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)}
        command = ["bash", self.jobs / job]
        self.running.append(
            subprocess.Popen(command, env=environment, stderr=subprocess.DEVNULL, process_group=0)
        )

    def kill(self):
        while self.running:
            with self.running.pop() as job, contextlib.suppress(ProcessLookupError):
                os.killpg(job.pid, signal.SIGKILL)


@pytest.fixture
def queue(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setattr(batch, "_SOONEST", 0.1)
    queue = Queue(tmp_path)
    yield queue
    queue.kill()


def test_a_requeued_job_is_awaited_and_one_that_ends_is_replaced(queue):
    def lose_the_worker(index, _):
        found.append(index)
        if len(found) == 1:
            queue.kill()
            queue.start("1")
        elif len(found) == 12:
            queue.kill()
            (queue.jobs / "1").unlink()
            pool.submit(queue.start, "2")

    found = []
    with ThreadPoolExecutor() as pool:
        pool.submit(queue.start, "1")
        with queue.engine() as engine:
            stage = engine.budget.stage("test", (1, 1, 1), lambda _: 1)
            engine.run(stage, time.sleep, lose_the_worker, items=[0.05] * 40)
    assert sorted(found) == list(range(40))
    assert (queue.folder / "n").read_text() == "\n\n"
    assert not list(queue.jobs.iterdir())


@pytest.mark.parametrize("scheduler", ["slurm", "pbs"])
def test_jobs_cancelled_while_pending_are_noticed(queue, scheduler):
    queue.define(sbatch="echo $$", qsub="echo $$.server")
    with (
        pytest.raises(RunError, match="Every worker job has ended"),
        queue.engine(scheduler, jobs=2),
    ):
        pass


def test_a_queue_that_does_not_answer_has_ended_no_job(queue):
    queue.define(squeue="exit 1")
    with pytest.raises(RunError, match="No worker arrived"), queue.engine(timeout=0.5):
        pass
    assert not list(queue.jobs.iterdir())


def test_pbs_s_answers_are_understood(queue):
    table = "7.head  chunkfinder me 00:01:02 R work\n8.head  chunkfinder me 00:01:02 C work"
    finished = "qstat: 9.head-7 Job has finished, use -x or -H to obtain historical job information"
    queue.define(qstat=f"echo '{table}'; echo '{finished}' >&2; exit 35")
    assert batch._ended_in_pbs({"7", "8", "9"}) == {"8", "9"}


@pytest.mark.parametrize(("scheduler", "line"), [("slurm", "#SBATCH -p hi"), ("pbs", "#PBS -q hi")])
def test_the_site_s_settings_are_kept_beside_the_user_s(queue, scheduler, line):
    site = {
        "job-script-prologue": ["module load site-python"],
        "worker-extra-args": ["--worker-port", "50000:50100"],
        "job-extra-directives": ["--qos=site"],
    }
    queue.define(scancel="", qdel="")
    own = {"queue": "hi", "job_directives": ["--nice"], "job_prologue": ["cd /"], "timeout": 0.1}
    with (
        dask.config.set({f"jobqueue.{scheduler}.{name}": value for name, value in site.items()}),
        pytest.raises(RunError, match="No worker arrived"),
        queue.engine(scheduler, **own),
    ):
        pass
    script = (queue.jobs / "1").read_text()
    for part in (line, "--nice", "cd /", "tls://127.0.0.1", *map(" ".join, site.values())):
        assert part in script
    assert "PRIVATE KEY" not in script


def test_jobs_that_the_queue_refuses(queue):
    queue.define(sbatch="echo no such partition >&2; exit 1")
    with pytest.raises(InputError, match="no such partition"), queue.engine():
        pass


def test_the_open_file_limit_is_raised_for_the_scheduler(queue):
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (limits[1] // 4, limits[1]))
    try:
        with pytest.raises(RunError), queue.engine(timeout=0.1):
            pass
        assert resource.getrlimit(resource.RLIMIT_NOFILE)[0] == limits[1] // 2
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)
