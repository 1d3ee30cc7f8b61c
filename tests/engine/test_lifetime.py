import errno
import fcntl
import os
import signal
import threading
from dataclasses import replace
from functools import partial
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
from faults import tasks

from chunkfinder.config.settings import ComputeSettings
from chunkfinder.engine import memory
from chunkfinder.engine.checkpoint import lock, records
from chunkfinder.engine.lifetime import Terminated, open_engine
from chunkfinder.engine.plan.budget import MIB
from chunkfinder.engine.plan.disk import check_disk
from chunkfinder.engine.plan.recorder import Plan
from chunkfinder.errors import InputError, RunError


@pytest.fixture
def started(tmp_path):
    def start(subject="cube", scratch="scratch", output="results"):
        compute = ComputeSettings(workers=2, memory="2 GiB")
        return open_engine(compute, tmp_path / scratch, subject, [tmp_path / output])

    return start


def stage_of(engine):
    return engine.budget.stage("test", (1, 1, 1), lambda _: 1)


@pytest.mark.parametrize("other", [{"scratch": "other"}, {"output": "other"}])
def test_a_second_run_is_refused_while_the_first_lives(started, tmp_path, other):
    with started():
        with pytest.raises(InputError, match=f"process {os.getpid()}"), started(**other):
            pass
        assert lock.lock_owner(tmp_path / "results")
    with started(**other):
        pass
    assert not list(tmp_path.iterdir())


def test_one_directory_may_be_both_scratch_and_output(started):
    with started(scratch="both", output="both"):
        pass


def test_a_file_in_the_way_is_named(started, tmp_path):
    (tmp_path / "results").touch()
    with pytest.raises(InputError, match="results: it is not a directory"), started():
        pass


def test_without_file_locks_the_heartbeat_tells_the_living_from_the_dead(tmp_path, monkeypatch):
    monkeypatch.setattr(lock, "_HEARTBEAT", 0.01)
    monkeypatch.setattr(fcntl, "flock", lambda *_: tasks.fail(OSError(errno.ENOSYS, ""), None))
    path = tmp_path / lock.LOCK_NAME
    path.write_text("another-node 12 abc")
    with lock.locked([tmp_path]):
        before = path.stat().st_mtime
        beat = partial(tasks.wait_until, lambda: path.stat().st_mtime > before + 0.1)
        monkeypatch.setattr(lock, "time", SimpleNamespace(time=lambda: 0, sleep=lambda _: beat()))
        with pytest.raises(InputError, match="Another"), lock.locked([tmp_path]):
            pass


def test_success_prunes_only_unused_work_on_the_same_subject(started, tmp_path):
    with started("other cube") as engine:
        other = engine.scratch.folder("store", "a")
    with started() as engine:
        old, kept = engine.scratch.folder("store", "b"), engine.scratch.folder("counts", "c")
    theirs = tmp_path / "scratch" / "store-0123456789abcdef0123"
    theirs.mkdir()
    with pytest.raises(ZeroDivisionError), started():
        raise ZeroDivisionError
    assert old.exists()
    with started() as engine:
        engine.scratch.folder("counts", "c")
    assert set((tmp_path / "scratch").iterdir()) == {other, kept, theirs}


def test_what_a_kill_left_half_written_or_half_deleted_is_swept(started, tmp_path, monkeypatch):
    with started() as engine, monkeypatch.context() as patch:
        kept, freed = engine.scratch.folder("store", "a"), engine.scratch.folder("store", "b")
        (kept / ".shard.0123.part").touch()
        (freed / "shard").touch()
        (freed / ".chunkfinder").unlink()
        patch.setattr("shutil.rmtree", lambda *_, **__: None)
        engine.scratch.free(freed)
    with started():
        left = {path.name for path in (tmp_path / "scratch").rglob("*")}
    assert left == {kept.name, ".chunkfinder", lock.LOCK_NAME}


def test_work_in_a_later_format_is_refused_and_left(started, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("chunkfinder.engine.checkpoint.scratch._FORMAT", 2)
        with started() as engine:
            folder = engine.scratch.folder("test", "k")
    with pytest.raises(InputError, match="later release"), started() as engine:
        engine.scratch.folder("test", "k")
    assert folder.is_dir()


@pytest.mark.parametrize("code", [errno.ENOSPC, errno.EDQUOT])
def test_a_full_disk_is_a_clear_error(started, code):
    task = partial(tasks.fail, OSError(code, os.strerror(code)))
    with pytest.raises(RunError, match=r"disk.*same command again"), started() as engine:
        engine.map(stage_of(engine), task)


class Opaque:
    """Work whose key does not follow from its function."""

    key = "k"

    def __init__(self, function):
        self.function = function

    def __call__(self, *_):
        self.function()


@pytest.mark.parametrize("stored_by", ["remember", "run"])
def test_damage_found_mid_run_is_remade_by_the_next(started, stored_by):
    def attempt(spoil):
        with started() as engine:

            def write():
                records.save(engine.folder("test", work) / "data", np.arange(9))

            work = Opaque(write)
            path = engine.folder("test", work) / "data"
            if stored_by == "remember":
                engine.remember("test", work)
            else:
                engine.map(
                    stage_of(engine), work, valid=lambda *_: path.exists(), folder=path.parent
                )
            if spoil:
                path.write_bytes(path.read_bytes()[:-1] + b"x")
            return records.load(path)

    with pytest.raises(records.Damaged, match="same command again"):
        attempt(spoil=True)
    assert attempt(spoil=False).tolist() == list(range(9))


@pytest.mark.parametrize("cut", [1, 30, 70])
def test_a_journal_cut_short_loses_only_its_tail(started, tmp_path, cut):
    for attempt in range(3):
        with started() as engine:
            found = engine.map(stage_of(engine), tasks.square, items=range(10))
        assert found == [n * n for n in range(10)]
        assert engine.timings[0].reused in ([0], [8, 9], [10])[attempt]
        if attempt == 0:
            [journal] = tmp_path.rglob("*.journal")
            journal.write_bytes(journal.read_bytes()[:-cut])


@pytest.mark.parametrize(
    ("number", "raised"), [(signal.SIGINT, KeyboardInterrupt), (signal.SIGTERM, Terminated)]
)
def test_a_signal_stops_a_task_part_way(started, tmp_path, number, raised):
    def send():
        tasks.wait_until(lambda: list(tmp_path.glob("started-*")))
        signal.pthread_kill(threading.main_thread().ident, number)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Thread(target=send).start()
    with pytest.raises(raised), started() as engine:
        engine.map(stage_of(engine), partial(tasks.endless, tmp_path), items=range(50))
    signal.signal(signal.SIGINT, before)
    tasks.wait_until((tmp_path / "stopped").exists)
    assert not (tmp_path / "results").exists()


def test_a_stage_reports_its_peak_and_gives_its_memory_back(started):
    def task(_):
        blocks = [np.ones(8 * MIB, np.uint8) for _ in range(16)]
        tasks.wait_until(lambda: engine.monitor.peak() > before + 100 * MIB)
        return len(blocks)

    with started() as engine:
        engine.map(stage_of(engine), tasks.square, items=[1])
        before = psutil.Process().memory_info().rss
        engine.map(stage_of(engine), task, items=range(4), checkpoint=False)
        assert engine.timings[1].peak_bytes > before + 100 * MIB
        assert psutil.Process().memory_info().rss < before + 32 * MIB


@pytest.mark.parametrize(
    ("grown", "allowed", "released"), [(50, 400, False), (120, 400, True), (50, 260, True)]
)
def test_a_little_freed_memory_is_kept_for_the_next_stage(monkeypatch, grown, allowed, released):
    size, calls = SimpleNamespace(rss=200 * MIB), []
    monkeypatch.setattr(psutil.Process, "memory_info", lambda _: size)
    monkeypatch.setattr(memory, "is_own_process", lambda: True)
    monkeypatch.setattr(memory, "release_freed_memory", lambda: calls.append(size.rss))
    spare = memory.SpareMemory()
    spare.release(allowed * MIB)
    size.rss += grown * MIB
    spare.release(allowed * MIB)
    assert (size.rss in calls) == released


def test_the_disk_check_allows_for_earlier_work(started, tmp_path, monkeypatch):
    disk = SimpleNamespace(f_bavail=1000, f_frsize=1, f_favail=50, f_files=100)
    monkeypatch.setattr(os, "statvfs", lambda _: disk)
    check = partial(check_disk, scratch=tmp_path / "scratch", output=tmp_path / "new" / "results")
    with started() as engine:
        stage = replace(stage_of(engine), scratch_bytes=900, output_bytes=200)
        (tmp_path / "scratch" / "theirs").write_bytes(bytes(500))
        with pytest.raises(InputError, match=r"1\.074 KiB.*1000 B is free"):
            check(Plan([stage], engine.budget, 900, 0))
        (engine.scratch.folder("store", "a") / "shard").write_bytes(bytes(500))
        check(Plan([stage], engine.budget, 900, 0))
        with pytest.raises(InputError, match="files"):
            check(Plan([stage], engine.budget, 900, 60))
