"""Clusters, all on loopback. The caller's cluster here has its workers in this process."""

import contextlib
import json
import os
import socket
import time
from collections import Counter
from functools import partial

import numpy as np
import psutil
import pytest
from distributed import Client, LocalCluster, Status
from faults import tasks

from chunkfinder.config.settings import ComputeSettings
from chunkfinder.engine.checkpoint import records
from chunkfinder.engine.lifetime import open_engine
from chunkfinder.engine.schedulers import worker
from chunkfinder.errors import InputError, RunError


def loopback_cluster(workers, memory_limit=0):
    return LocalCluster(
        n_workers=workers,
        threads_per_worker=2,
        processes=False,
        protocol="tcp://",
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        memory_limit=memory_limit,
    )


@pytest.fixture(scope="module")
def client():
    with loopback_cluster(2) as cluster, Client(cluster, set_as_default=False) as client:
        yield client


@pytest.fixture
def started(tmp_path):
    def start(client=None, **compute):
        settings = ComputeSettings(**{"memory": "4 GiB", **compute})
        return open_engine(settings, tmp_path / "scratch", "cube", [], client=client)

    return start


def run(engine, task, items, need=1):
    stage = engine.budget.stage("test", (1, 1, 1), lambda _: need)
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
        run(engine, partial(tasks.alone, tmp_path / "busy"), range(12), need=2 << 30)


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


def test_workers_that_come_late_are_used(started, tmp_path):
    with (
        loopback_cluster(1) as cluster,
        Client(cluster, set_as_default=False) as client,
        started(client) as engine,
    ):
        assert engine.budget.workers == 2
        cluster.scale(2)
        run(engine, partial(tasks.meet, tmp_path, 4), range(4))


def test_an_adaptive_cluster_starts(started):
    with loopback_cluster(0) as cluster, Client(cluster, set_as_default=False) as client:
        cluster.adapt(minimum=0, maximum=1, interval="50ms")
        with started(client) as engine:
            assert run(engine, tasks.square, range(5)) == [0, 1, 4, 9, 16]


def test_the_tasks_of_a_paused_worker_go_to_the_others(started):
    def pause_at_first_result(*_):
        if not found:
            first.loop.add_callback(setattr, first, "status", Status.paused)
        found.append(None)

    with (
        loopback_cluster(2) as cluster,
        Client(cluster, set_as_default=False) as client,
        started(client, timeout=0.1) as engine,
    ):
        (first, second), found = cluster.workers.values(), []
        stage = engine.budget.stage("test", (1, 1, 1), lambda _: 1)
        engine.run(stage, time.sleep, pause_at_first_result, items=[0.05] * 40)
        assert len(found) == 40
        second.loop.add_callback(setattr, second, "status", Status.paused)
        tasks.wait_until(lambda: not cluster.scheduler.running)
        with pytest.raises(RunError, match="every worker paused"):
            run(engine, tasks.square, range(3))


def test_a_worker_s_own_memory_limit_bounds_its_tasks(started, tmp_path):
    with (
        loopback_cluster(1, memory_limit="3 GiB") as cluster,
        Client(cluster, set_as_default=False) as client,
        started(client, memory="64 GiB") as engine,
    ):
        with pytest.raises(InputError, match="own memory limit"):
            engine.budget.stage("planes", (1, 1, 1), lambda _: 3 << 30)
        run(engine, partial(tasks.alone, tmp_path / "busy"), range(8), need=3 << 29)


def test_a_task_is_tried_again_after_an_error_of_the_file_system(started, client, tmp_path):
    with started(client) as engine:
        assert run(engine, partial(tasks.evicted_once, tmp_path / "evicted"), [3]) == [9]


def test_a_wide_node_gets_several_processes_of_a_few_threads(tmp_path):
    compute = ComputeSettings(workers=9, memory="2500 MiB")
    with open_engine(compute, tmp_path / "scratch", "cube", [], voxels=1 << 30) as engine:
        pids = run(engine, partial(tasks.meet, tmp_path, 9), range(9))
    assert sorted(Counter(pids).values()) == [4, 5]
    assert os.getpid() not in pids
