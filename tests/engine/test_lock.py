import errno
import fcntl
import itertools
import os
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest

from chunkfinder.engine.checkpoint import lock
from chunkfinder.errors import InputError

RUNS = 4


def no_locks(*_):
    raise OSError(errno.ENOSYS, "")


def locks_within_a_node(*_):
    """Every run is alone on its node, and so gets its lock."""


@pytest.mark.parametrize("flock", [no_locks, locks_within_a_node])
@pytest.mark.parametrize("left", [None, "", "dead-node 12 abc"])
def test_one_of_several_runs_started_together_gets_the_lock(tmp_path, monkeypatch, flock, left):
    nodes, delays = itertools.count(), itertools.count(1)
    start, tried = threading.Barrier(RUNS, timeout=30), threading.Barrier(RUNS, timeout=30)

    def slow_write(file, data):
        time.sleep(0.02 * next(delays))
        return os.write(file, data)

    monkeypatch.setattr(fcntl, "flock", flock)
    monkeypatch.setattr(lock, "_HEARTBEAT", 0.5)
    monkeypatch.setattr(lock, "os", SimpleNamespace(**vars(os) | {"write": slow_write}))
    monkeypatch.setattr(lock, "socket", SimpleNamespace(gethostname=lambda: f"n{next(nodes)}"))
    if left is not None:
        (tmp_path / lock.LOCK_NAME).write_text(left)
        os.utime(tmp_path / lock.LOCK_NAME, (0, 0))

    def run(_):
        start.wait()
        try:
            with lock.locked([tmp_path]) as owner:
                tried.wait()
                return lock.lock_owner(tmp_path) == owner
        except InputError:
            tried.wait()
            return "refused"

    with ThreadPoolExecutor(RUNS) as pool:
        outcomes = list(pool.map(run, range(RUNS)))
    assert [outcome for outcome in outcomes if outcome != "refused"] == [True]


def test_a_run_taken_for_dead_leaves_its_successors_lock(tmp_path):
    with lock.locked([tmp_path]):
        (tmp_path / lock.LOCK_NAME).write_text("another-node 12 abc")
    assert lock.lock_owner(tmp_path) == "another-node 12 abc"


def test_free_directories_are_locked_without_waiting(tmp_path, monkeypatch):
    monkeypatch.setattr(lock, "time", SimpleNamespace(sleep=lambda _: pytest.fail("it waited")))
    for _ in range(2):
        with lock.locked([tmp_path, tmp_path / "scratch"]) as owner:
            assert lock.lock_owner(tmp_path) == owner
