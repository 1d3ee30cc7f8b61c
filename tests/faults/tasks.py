"""Tasks for tests of the engine, in a module that worker processes can import."""

import errno
import os
import signal
import time
from functools import partial
from pathlib import Path

import numpy as np


def square(item):
    return item * item


def row_sum(array, row):
    return np.array([array[row].sum()]), os.getpid(), array.flags.writeable


def fail(error, item):
    raise error


def die_once(marker, item):
    if item == 3 and not marker.exists():
        marker.touch()
        os.kill(os.getpid(), signal.SIGKILL)
    return item * item


def alone(marker, item):
    """Fails if another task is running."""
    marker.touch(exist_ok=False)
    time.sleep(0.01)
    marker.unlink()


def meet(folder, count, item):
    """Ends only once so many tasks have begun."""
    (folder / f"here-{item}").touch()
    wait_until(lambda: len(list(folder.glob("here-*"))) >= count)
    return os.getpid()


def evicted_once(marker, item):
    if not marker.exists():
        marker.touch()
        raise OSError(errno.EIO, "Input/output error")
    return item * item


def endless(folder, item):
    """Say that it has started, and whether it was stopped."""
    try:
        (folder / f"started-{os.getpid()}").touch()
        for _ in range(12000):
            time.sleep(0.01)
    except BaseException:
        (folder / "stopped").touch()
        raise


def drive_endless(scheduler, folder):
    from chunkfinder.config.sections.compute import ComputeSettings
    from chunkfinder.engine.lifetime import open_engine

    compute = ComputeSettings(scheduler=scheduler, workers=1, memory="4 GiB")
    with open_engine(compute, Path(folder, "scratch"), "", []) as engine:
        stage = engine.budget.stage("endless", (1, 1, 1), lambda _: 1)
        engine.map(stage, partial(endless, Path(folder)))


def wait_until(condition):
    for _ in range(6000):
        if condition():
            return
        time.sleep(0.02)
    raise AssertionError("the condition never held")
