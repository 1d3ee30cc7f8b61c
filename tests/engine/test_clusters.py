"""Clusters, all on loopback. The caller's cluster here has its workers in this process."""

import contextlib
import json
import os
import socket
import sys
from dataclasses import replace
from functools import partial

import numpy as np
import psutil
import pytest
from distributed import Client, LocalCluster
from faults import tasks

from chunkfinder.config.settings import ComputeSettings
from chunkfinder.engine.checkpoint import records
from chunkfinder.engine.lifetime import open_engine
from chunkfinder.engine.schedulers import worker
from chunkfinder.errors import InputError, RunError


def loopback_cluster(workers):
    return LocalCluster(
        n_workers=workers,
        threads_per_worker=2,
        processes=False,
        protocol="tcp://",
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        memory_limit=0,
    )


@pytest.fixture(scope="module")
def client():
    with loopback_cluster(2) as cluster, Client(cluster, set_as_default=False) as client:
        yield client


@pytest.fixture
def started(tmp_path):
    def start(client=None, **compute):
        settings = ComputeSettings(memory="4 GiB", **compute)
        return open_engine(settings, tmp_path / "scratch", "cube", [], client=client)

    return start


def run(engine, task, items, **changes):
    stage = replace(engine.budget.stage("test", (1, 1, 1), lambda _: 1), **changes)
    return engine.map(stage, task, items=items, checkpoint=False)


def listening(process):
    return {c.laddr for c in process.net_connections() if c.status == psutil.CONN_LISTEN}


def test_local_workers_are_private_and_outlive_a_kill(started, tmp_path):
    driver = psutil.Process()
    ports, others = listening(driver), driver.children()
    with started(scheduler="processes", workers=2) as engine:
        workers = [process for process in driver.children() if process not in others]
        for address in set().union(*map(listening, [driver, *workers])) - ports:
            assert address.ip == "127.0.0.1"
            with socket.create_connection(address) as stranger:
                stranger.sendall(b"GET /health HTTP/1.0\r\n\r\n")
                with contextlib.suppress(ConnectionError):
                    assert stranger.recv(1) in (b"", b"\x15")  # TLS hangs up, or sends an alert
        array = np.random.default_rng(1).random((20, 50_000))
        sums, pids, writeable = zip(
            *run(engine, partial(tasks.row_sum, array), range(20)), strict=True
        )
        assert np.array_equal(np.concatenate(sums), [row.sum() for row in array])
        assert set(pids) == {process.pid for process in workers}
        assert all(writeable)
        assert engine.timings[0].peak_bytes > driver.memory_info().rss
        squares = run(engine, partial(tasks.die_once, tmp_path / "died"), range(12))
        assert squares == [n * n for n in range(12)]
    assert driver.children() == others
    assert list(tmp_path.iterdir()) == [tmp_path / "died"]


@pytest.mark.parametrize("by", ["client", "address", "file"])
def test_an_existing_cluster_is_used_and_left_running(started, client, tmp_path, by):
    path = tmp_path / "scheduler.json"
    path.write_text(json.dumps({"address": client.scheduler.address}))
    options = {
        "client": {"client": client},
        "address": {"scheduler": client.scheduler.address},
        "file": {"scheduler": str(path)},
    }
    with started(**options[by]) as engine:
        assert (engine.budget.workers, engine.budget.shared) == (4, False)
        assert run(engine, tasks.square, range(30)) == [n * n for n in range(30)]
    assert client.submit(tasks.square, 3).result() == 9


def test_a_node_runs_no_more_tasks_at_once_than_planned(started, client, tmp_path):
    with started(client) as engine:
        run(engine, partial(tasks.alone, tmp_path / "busy"), range(12), concurrency=1)


def test_a_task_s_error_reaches_the_driver_whole(started, client, tmp_path):
    task = partial(tasks.fail, records.Damaged("cut short", tmp_path))
    with pytest.raises(records.Damaged, match="cut short") as caught, started(client) as engine:
        run(engine, task, range(9))
    assert caught.value.path == tmp_path


def test_workers_of_another_version_are_refused(started, client, monkeypatch):
    versions = iter(["chunkfinder 0.0"] * 2)
    monkeypatch.setattr(worker, "software", lambda: next(versions, "chunkfinder 9"))
    with pytest.raises(RunError, match=r"runs chunkfinder 0\.0"), started(client):
        pass


def test_workers_that_cannot_see_the_files_are_refused(started, client, monkeypatch):
    monkeypatch.setattr(worker, "lock_owner", lambda _: "")
    monkeypatch.setattr("chunkfinder.engine.schedulers.cluster._SETTLE_SECONDS", 0)
    with pytest.raises(RunError, match=r"cannot see .*scratch"), started(client):
        pass


def test_workers_that_never_arrive(started):
    with (
        loopback_cluster(0) as cluster,
        Client(cluster, set_as_default=False) as client,
        pytest.raises(RunError, match="No worker arrived"),
        started(client, timeout=0.1),
    ):
        pass


def test_a_scheduler_that_is_not_there(started, tmp_path):
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        for scheduler in (address, str(tmp_path / "absent.json")):
            with (
                pytest.raises(InputError, match=r"compute\.scheduler"),
                started(scheduler=scheduler, timeout=0.2),
            ):
                pass


@pytest.fixture
def queue(tmp_path, monkeypatch, started):
    """Stand in for a batch system with this shell script, which gets the job's script as $1."""
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")

    def start(submit, **compute):
        scripts = {"sbatch": submit, "qsub": submit}
        scripts |= dict.fromkeys(["scancel", "qdel"], f"touch {tmp_path}/cancelled")
        for name, script in scripts.items():
            (tmp_path / name).write_text(f"#!/bin/sh\n{script}\n")
            (tmp_path / name).chmod(0o755)
        return started(interface="lo0" if sys.platform == "darwin" else "lo", **compute)

    return start


@pytest.mark.parametrize(("scheduler", "line"), [("slurm", "#SBATCH -p hi"), ("pbs", "#PBS -q hi")])
def test_jobs_that_end_without_a_worker(queue, tmp_path, scheduler, line):
    submit = f"cp $1 {tmp_path}/job; bash $1 >/dev/null; echo 7"
    with (
        pytest.raises(RunError, match="Every worker job has ended"),
        queue(submit, scheduler=scheduler, queue="hi", jobs=2, job_prologue=["exit 1"]),
    ):
        pass
    script = (tmp_path / "job").read_text()
    assert line in script
    assert "tls://127.0.0.1" in script
    assert "PRIVATE KEY" not in script
    assert (tmp_path / "cancelled").exists()


def test_jobs_that_the_queue_refuses(queue):
    with (
        pytest.raises(InputError, match="no such partition"),
        queue("echo no such partition >&2; exit 1", scheduler="slurm"),
    ):
        pass
