"""Each launcher must give the catalogue and mask of one process, with and without faults."""

from __future__ import annotations

import functools
import itertools
import json
import os
import signal
import subprocess
import sys
import time
from fnmatch import fnmatch
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.table import Table

from three_hosts.driver import DONE, PAUSE, PAUSED
from three_hosts.hosts import LOGS, ROOT, SHARED, Host, build, shell, show_logs, wait_for
from three_hosts.launchers import LAUNCHERS, Launcher

# A cube this small has too few negative detections for a preset's own limits.
PRESETS = {"wallaby": ["reject.min_size_xy=3"], "faint": []}
_CUBE = "--shape 96,72,72 --sources 8 --peak 8 --quiet"
_BLOCK = "compute.block=[32,24,72]"
_OUTAGE = 16  # seconds: longer than dask waits, so the host's tasks go to the others
_ENVIRONMENT = {
    "DASK_DISTRIBUTED__COMM__TIMEOUTS__TCP": "11s",
    "DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT": "15s",
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_hwloc_base_binding_policy": "none",  # the hosts share their cores
    "OMPI_MCA_mpi_yield_when_idle": "1",
}


def kill_a_host(launcher: Launcher, driver: dict) -> None:
    launcher.hosts["node3"].crash()
    PAUSED.unlink()
    time.sleep(_OUTAGE)
    launcher.hosts["node3"].boot()


def requeue_a_job(launcher: Launcher, driver: dict) -> None:
    shell(f"scontrol requeue {launcher.job_on('node2')}")
    time.sleep(3)
    PAUSED.unlink()


def kill_the_driver(launcher: Launcher, driver: dict) -> None:
    launcher.hosts[driver["host"]].shell(f"kill -KILL {driver['pid']}")
    PAUSED.unlink()
    wait_for("the driver's end", lambda: launcher.status() is not None)
    launcher.start()


def cut_off_a_host(launcher: Launcher, driver: dict) -> None:
    launcher.hosts["node2"].connect(False)
    PAUSED.unlink()
    time.sleep(_OUTAGE)
    launcher.hosts["node2"].connect(True)


def go_on(launcher: Launcher, driver: dict) -> None:
    PAUSED.unlink()


FAULTS = kill_a_host, requeue_a_job, kill_the_driver, cut_off_a_host


def arguments(cube: Path, preset: str, output: Path, *more: str) -> list[str]:
    changes = [
        *PRESETS[preset],
        *more,
        _BLOCK,
        f"output.directory={output}",
        "compute.memory=2 GiB",
    ]
    return [str(cube), f"--preset={preset}", *(f"--set={change}" for change in changes)]


@functools.cache
def search_alone(preset: str) -> int:
    """Search with one process, on the head node's own disk. Return the number of tasks."""
    alone = arguments(ROOT / "cube.fits", preset, ROOT / preset, "compute.workers=1")
    command = [sys.executable, "-m", "chunkfinder", "run", *alone, "--quiet"]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    stages = json.loads((ROOT / preset / "run.json").read_text())["stages"]
    return sum(stage["tasks"] for stage in stages)


def search(hosts: dict[str, Host], kind: str, preset: str, faults: tuple, spacing: int) -> int:
    """Run a search, with a fault every `spacing` tasks. Return how many tasks were recorded."""
    output, steps = SHARED / "results", [go_on, *faults]
    hosts["node1"].shell(f"rm -rf {output}")
    (LOGS / "node1-driver").write_text("")
    DONE.write_text("")
    more = "compute.interface=eth0", "compute.timeout=240"
    launcher = LAUNCHERS[kind](hosts, arguments(SHARED / "cube.fits", preset, output, *more))

    def pause_at(step: int) -> None:
        after = 1 + step * spacing if step < len(steps) else sys.maxsize
        PAUSE.with_suffix(".new").write_text(json.dumps([after, launcher.worker_hosts]))
        PAUSE.with_suffix(".new").rename(PAUSE)

    def has_paused_or_ended() -> bool:
        nonlocal may_rerun
        if launcher.status() and may_rerun:
            may_rerun = False
            launcher.start()
        return PAUSED.exists() or launcher.status() is not None

    may_rerun = False
    pause_at(0)
    launcher.start()
    for number, step in enumerate(steps):
        wait_for(step.__name__, has_paused_or_ended, 600)
        assert PAUSED.exists(), f"the run ended with {launcher.status()} before {step.__name__}"
        driver = json.loads(PAUSED.read_text())
        assert len(driver["workers"]) == launcher.worker_hosts, f"workers on {driver['workers']}"
        pause_at(number + 1)
        step(launcher, driver)
        may_rerun = step in (kill_a_host, cut_off_a_host) and not launcher.outlives_a_host
    wait_for("the run's end", has_paused_or_ended, 600)
    assert launcher.status() == 0, "the run failed"
    launcher.close()
    # Read by a host that was not the driver's.
    hosts["node3"].shell(f"cp {output}/{{catalogue.ecsv,mask.fits}} {ROOT}/found")
    return DONE.stat().st_size


def compare(found: Path, expected: Path) -> int:
    """Fail unless two runs agree, and return the number of sources."""
    assert np.array_equal(*(fits.getdata(folder / "mask.fits") for folder in (found, expected)))
    ours, theirs = (Table.read(folder / "catalogue.ecsv") for folder in (found, expected))
    assert ours.colnames == theirs.colnames
    assert len(ours) == len(theirs) > 0
    for name in ours.colnames:
        a, b = np.asarray(ours[name]), np.asarray(theirs[name])
        same = np.allclose(a, b, 1e-10, 1e-10, True) if a.dtype.kind == "f" else (a == b).all()
        assert same, f"the column {name} differs"
    return len(ours)


def main(patterns: list[str]) -> None:
    began = time.monotonic()
    os.environ.update(_ENVIRONMENT)
    os.environ["PATH"] = f"{ROOT}/bin:{Path(sys.executable).parent}:{os.environ['PATH']}:/usr/sbin"
    hosts = build()
    shell(f"""
        mkdir {ROOT}/{{bin,found}}
        printf '#!/bin/sh\\nexec python -m three_hosts.driver "$@"\\n' >{ROOT}/bin/chunkfinder
        chmod +x {ROOT}/bin/chunkfinder
        python -m chunkfinder simulate {ROOT}/cube.fits {_CUBE}""")
    hosts["node2"].shell(f"cp {ROOT}/cube.fits {SHARED}")
    passed = 0
    for weather, preset, kind in itertools.product(("faults", "calm"), PRESETS, LAUNCHERS):
        if not any(fnmatch(name := f"{kind}-{preset}-{weather}", given) for given in patterns):
            continue
        tasks, start = search_alone(preset), time.monotonic()
        faults = FAULTS if weather == "faults" else ()
        done = search(hosts, kind, preset, faults, tasks // (len(FAULTS) + 1))
        sources = compare(ROOT / "found", ROOT / preset)
        # A cluster has a few more, which add up histograms, however short the search.
        assert done <= 1.15 * tasks + 4, f"{done} tasks were run, and one process needs {tasks}"
        seconds, passed = time.monotonic() - start, passed + 1
        print(f"ok {name}: {sources} sources, {done} tasks, {seconds:.0f} s", flush=True)
    assert passed, f"no search matches {patterns}"
    print(f"{time.monotonic() - began:.0f} s in all\ncluster: {passed} passed, 0 failed")


if __name__ == "__main__":
    for number in (signal.SIGINT, signal.SIGTERM):  # a namespace's first process has no defaults
        signal.signal(number, lambda *_: os._exit(1))
    try:
        main(sys.argv[1:] or ["*"])
    except Exception:
        if LOGS.exists():
            show_logs()
        raise
