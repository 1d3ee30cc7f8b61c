"""Whatever runs a search, and whatever befalls it, the result is that of an undisturbed run."""

import contextlib
import json
import os
import resource
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest
from astropy.io import fits
from distributed import Client
from faults import tasks
from faults.search import Interrupting, results, search, write_cube

import chunkfinder
from chunkfinder.errors import RunError

ENVIRONMENT = {
    **os.environ,
    "PYTHONPATH": os.pathsep.join([str(Path(__file__).parents[1]), *sys.path]),
}


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    root = tmp_path_factory.mktemp("whole")
    cube, directory = root / "cube.fits", root / "results"
    write_cube(cube)
    timings = [timing for timing in search(cube, directory).timings if timing.tasks]
    assert len(results(directory)[1]) == 1 + 4
    return SimpleNamespace(
        cube=cube, directory=directory, timings=timings, results=results(directory)
    )


@pytest.fixture(scope="module")
def scheduler_file(tmp_path_factory):
    """`dask scheduler` and two `dask worker` processes, on loopback."""
    path = tmp_path_factory.mktemp("cluster") / "scheduler.json"
    common = ["--scheduler-file", path, "--host", "127.0.0.1", "--no-dashboard"]
    common += ["--dashboard-address", "127.0.0.1:0"]
    worker = ["worker", "--no-nanny", "--nthreads", "1"]
    with contextlib.ExitStack() as stack:
        for role in (["scheduler", "--port", "0"], worker, worker):
            command = [sys.executable, "-m", "dask", *role, *common]
            process = subprocess.Popen(command, env=ENVIRONMENT, stderr=subprocess.DEVNULL)
            stack.enter_context(process)
            stack.callback(process.kill)
        with Client(scheduler_file=str(path), set_as_default=False, timeout=120) as client:
            client.wait_for_workers(2, timeout=120)
        yield path


def test_a_running_cluster_gives_the_same_result(whole, scheduler_file, tmp_path):
    search(whole.cube, tmp_path, scheduler=str(scheduler_file))
    assert results(tmp_path) == whole.results


def test_an_array_is_searched_on_the_caller_s_client(whole, scheduler_file):
    voxels, header = fits.getdata(whole.cube, header=True)
    config = {"threshold": {"snr": 4}, "compute": {"block": [16, 20, 24], "memory": "4 GiB"}}
    with Client(scheduler_file=str(scheduler_file), set_as_default=False) as client:
        found = chunkfinder.find(voxels, config, header=header, client=client)
    expected = chunkfinder.find(whole.cube, config)
    assert found.statistics == expected.statistics
    assert list(found.catalogue["n_voxels"]) == list(expected.catalogue["n_voxels"])


def test_worker_processes_give_the_same_result_though_one_is_killed(whole, tmp_path):
    others, killed = psutil.Process().children(), []

    def kill_a_worker():
        killed.append(next(p for p in psutil.Process().children() if p not in others))
        killed[0].kill()

    search(whole.cube, tmp_path, Interrupting(0, kill_a_worker), scheduler="processes")
    assert killed
    assert results(tmp_path) == whole.results


def test_a_driver_killed_in_each_stage_goes_on_from_there(whole, tmp_path):
    command = [sys.executable, "-m", "faults.search", whole.cube, tmp_path]
    subprocess.run(command, env=ENVIRONMENT, check=True)
    for number, stage in enumerate(whole.timings):
        directory = tmp_path / str(number)
        timings = search(whole.cube, directory).timings
        assert results(directory) == whole.results, stage.name
        later = sum(timing.tasks for timing in whole.timings[number + 1 :])
        redone = sum(timing.tasks - timing.reused for timing in timings)
        assert redone <= stage.tasks // 2 + later, stage.name


@pytest.mark.parametrize("where", ["processes", "running cluster"])
def test_the_workers_of_a_killed_driver_stop(where, scheduler_file, tmp_path):
    local = where == "processes"
    scheduler = "processes" if local else json.loads(scheduler_file.read_text())["address"]
    script = "import sys; from faults.tasks import drive_endless; drive_endless(*sys.argv[1:])"
    command = [sys.executable, "-c", script, scheduler, tmp_path]
    with subprocess.Popen(command, env=ENVIRONMENT) as driver:
        try:
            tasks.wait_until(lambda: list(tmp_path.glob("started-*")))
            workers = psutil.Process(driver.pid).children()
        finally:
            driver.kill()

    def is_dead(process):
        with contextlib.suppress(psutil.NoSuchProcess):
            return process.status() == psutil.STATUS_ZOMBIE
        return True

    assert len(workers) == local
    tasks.wait_until(lambda: is_dead(workers[0]) if local else (tmp_path / "stopped").exists())


@pytest.mark.parametrize("stage", ["first", "middle", "last"])
def test_a_disk_that_fills_is_a_clear_error_and_the_rerun_finishes(whole, tmp_path, stage):
    """The limit on a file's size makes every write fail, as a full disk does."""
    number = {"first": 0, "middle": len(whole.timings) // 2, "last": len(whole.timings) - 1}[stage]
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    fill = Interrupting(number, lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (40, limits[1])))
    try:
        with pytest.raises(RunError, match="Make room"):
            search(whole.cube, tmp_path, fill)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert not (tmp_path / "catalogue.ecsv").exists()
    search(whole.cube, tmp_path)
    assert results(tmp_path) == whole.results


def cut_short(path):
    os.truncate(path, path.stat().st_size // 2)


def scratch_files(scratch):
    """The largest file of each kind in each folder."""
    files = sorted((p for p in scratch.rglob("*") if p.is_file()), key=lambda p: p.stat().st_size)
    kinds = {(p.parent, p.suffix == ".journal" or p.name.strip("0123456789.")): p for p in files}
    return sorted(p.relative_to(scratch) for p in kinds.values() if p.name != ".chunkfinder")


@pytest.mark.parametrize("spoil", [cut_short, Path.unlink])
def test_damaged_scratch_files_are_remade(whole, tmp_path, spoil):
    [scratch] = whole.directory.glob("*scratch")
    for number, name in enumerate(scratch_files(scratch)):
        directory = tmp_path / str(number)
        shutil.copytree(scratch, directory / scratch.name)
        spoil(directory / scratch.name / name)
        search(whole.cube, directory)
        assert results(directory) == whole.results, name


@pytest.mark.parametrize("spoil", [cut_short, Path.unlink])
def test_a_shard_lost_during_a_run_is_never_read_as_blank_sky(whole, tmp_path, spoil):
    def lose_shards():
        for path in tmp_path.glob("*scratch/*/*.zarr/c*"):
            spoil(path)

    with pytest.raises(RunError, match="Run the same command again"):
        search(whole.cube, tmp_path, Interrupting(1, lose_shards))
    search(whole.cube, tmp_path)
    assert results(tmp_path) == whole.results


def test_a_change_redoes_just_what_depends_on_it(whole, tmp_path):
    def worked(**changes):
        timings = search(cube, tmp_path / "results", **changes).timings
        return [timing.name for timing in timings if timing.reused < timing.tasks]

    cube = shutil.copy(whole.cube, tmp_path)
    everything = worked()
    assert all(name.startswith("write") for name in worked())
    after_a_new_threshold = worked(snr=6)
    assert after_a_new_threshold
    assert not set(after_a_new_threshold) & set(everything[:2])
    with fits.open(cube, mode="update") as file:
        file[0].data[3, 3, 3] += 1
    assert worked() == everything
