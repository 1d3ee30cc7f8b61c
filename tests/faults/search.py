"""One small search for the fault tests. As a program, it is killed once in each stage."""

import os
import signal
import sys
import traceback
from pathlib import Path

import numpy as np
from astropy.io import fits

from chunkfinder import pipeline
from chunkfinder.config.settings import Settings
from chunkfinder.engine.progress import Progress


def write_cube(path):
    """Noise and four sources, each of which crosses a block's face."""
    voxels = np.random.default_rng(4).normal(size=(32, 40, 48))
    z, y, x = np.indices(voxels.shape)
    for cz, cy, cx in [(16, 20, 24), (6, 19, 8), (15, 7, 38), (26, 33, 23)]:
        voxels += 8 * np.exp(-((z - cz) ** 2 + (y - cy) ** 2 + (x - cx) ** 2) / 10)
    header = fits.Header({"BUNIT": "Jy/beam", "BMAJ": 0.003, "BMIN": 0.003, "BPA": 0.0})
    axes = [("RA---SIN", 30, -0.001), ("DEC--SIN", -40, 0.001), ("FREQ", 1.4e9, 2e4)]
    for number, (kind, value, step) in enumerate(axes, 1):
        names = (f"{name}{number}" for name in ("CTYPE", "CRVAL", "CDELT", "CRPIX"))
        header.update(zip(names, (kind, value, step, 1.0), strict=True))
    fits.writeto(path, voxels.astype(np.float32), header)


def search(cube, directory, progress=None, snr=5, client=None, **compute):
    settings = {
        "input": {"path": cube},
        "filter": {"method": "hanning"},
        "threshold": {"snr": snr},
        "grow": {"snr": 3},
        "output": {"directory": directory, "products": ["catalogue", "mask", "moments"]},
        "compute": {"block": [16, 20, 24], "workers": 2, "memory": "4 GiB", **compute},
    }
    return pipeline.run(Settings.model_validate(settings), progress, client=client)


def results(directory):
    """What a user would find in the output directory."""
    names = sorted(path.name for path in directory.iterdir())
    rows = [
        line for line in (directory / "catalogue.ecsv").read_text().splitlines() if line[0] != "#"
    ]
    images = {name: fits.getdata(directory / name).tobytes() for name in names if ".fits" in name}
    return names, rows, images


class Interrupting(Progress):
    """Calls `fault` once half of the tasks of one stage, given by its number, have finished."""

    def __init__(self, stage, fault):
        self._stages_left, self._fault = stage + 1, fault

    def start(self, stage, tasks, done):
        self._stages_left -= 1
        self._tasks_left = -(-tasks // 2)

    def advance(self):
        self._tasks_left -= 1
        if self._stages_left == self._tasks_left == 0:
            self._fault()


def kill_self():
    os.kill(os.getpid(), signal.SIGKILL)


def kill_in_each_stage(cube, directory):
    """Forks, so that the imports and the kernels are paid for once."""
    timings = search(cube, directory / "whole").timings
    for stage in range(sum(timing.tasks > 0 for timing in timings)):
        if (child := os.fork()) == 0:
            try:
                search(cube, directory / str(stage), Interrupting(stage, kill_self))
            except BaseException:
                traceback.print_exc()
            os._exit(0)
        assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == -signal.SIGKILL, stage


if __name__ == "__main__":
    kill_in_each_stage(*map(Path, sys.argv[1:]))
