"""What limits a run on many cores, and the model of docs/scale.md."""

from __future__ import annotations

import argparse
import math
import tempfile
import time
from collections import Counter
from pathlib import Path
from typing import Any

from benchmarks import gil, stand_ins
from benchmarks.survey_size import SHAPE, write_sparse
from chunkfinder import pipeline
from chunkfinder.config.load import to_settings
from chunkfinder.engine import engine
from chunkfinder.readers.open import open_cube

GIB = 1 << 30
TASK_SECONDS = 0.004  # of the driver and scheduler, for a task that travels alone
STAGE_SECONDS = 1.0  # to hand out a stage's first tasks and to notice its last
SOURCES_SECONDS = 100.0  # a bound on the driver's own work for a million sources
NODE_CORES, NODE_RATE, SYSTEM_RATE = 128, 2 * GIB, 10 * GIB  # bytes a second


def stage_seconds(tasks: int, cpu: float, moved: float, cores: int) -> float:
    """The model: a stage takes as long as its cores, its file system or its driver need."""
    rate = min(SYSTEM_RATE, NODE_RATE * math.ceil(cores / NODE_CORES))
    computing = math.ceil(tasks / cores) * cpu / tasks
    return max(computing, moved / rate, tasks * TASK_SECONDS) + STAGE_SECONDS


def check(workers: int) -> None:
    """Time stages of sleeping tasks, beside what the model says."""
    with stand_ins.engine_on(workers) as running:
        stand_ins.run_stage(running, "warm up", 2 * workers, 0.0)
        began = time.process_time()
        time.sleep(5)
        idle = (time.process_time() - began) / 5
        print(f"{workers} workers. With no tasks, the driver takes {idle:.0%} of a core.")
        print("tasks  each, s  model, s  measured, s  driver, ms a task  less idle")
        for tasks, each in ((4096, 0.0), (8 * workers, 8.0), (workers + 1, 20.0)):
            wall, cpu = stand_ins.run_stage(running, "stand-in", tasks, each)
            model = stage_seconds(tasks, tasks * each, 0, workers)
            costs = f"{1e3 * cpu / tasks:18.2f} {1e3 * (cpu - idle * wall) / tasks:10.2f}"
            print(f"{tasks:5} {each:8} {model:9.1f} {wall:12.1f} {costs}")


def project(cube: Path, preset: str) -> None:
    """Time each stage's tasks on a cube, and put those times to the plan for 2 TB."""
    cpu, run_on_threads = Counter[str](), engine.run_on_threads

    def timed(stage: Any, task: Any, *rest: Any) -> None:
        def one(item: Any) -> Any:
            began = time.thread_time()
            try:
                return task(item)
            finally:
                cpu[stage.name] += time.thread_time() - began

        run_on_threads(stage, one, *rest)

    def settings(path: Path, name: str, **compute: Any) -> Any:
        places = {"input": {"path": path}, "output": {"directory": Path(folder, name)}}
        return to_settings({"preset": preset, "compute": compute, **places})

    engine.run_on_threads = timed
    with tempfile.TemporaryDirectory() as folder:
        for name in ("compiling", "timed"):
            cpu.clear()
            began = time.thread_time()
            found = pipeline.run(settings(cube, name, workers=1, memory="1 GiB")).findings
        serial, scale = time.thread_time() - began, math.prod(SHAPE) / math.prod(found.cube.shape)
        print(f"{preset}: {cpu.total():.1f} s in tasks and {serial:.1f} s in the driver")
        write_sparse(survey := Path(folder, "survey.fits"))
        for cores in (16, 128, 1024):
            node = min(cores, NODE_CORES)
            large = settings(survey, "large", scheduler="slurm", workers=node)
            stages = pipeline.plan(open_cube(survey, large.input), large).stages
            repeats, total, moved = Counter(s.name for s in stages), serial + SOURCES_SECONDS, 0.0
            for stage in stages:
                size = 4 * stage.voxels_read + stage.scratch_bytes + stage.output_bytes
                work = cpu[stage.name] * scale / repeats[stage.name]
                at_once = cores * stage.concurrency // node
                total += stage_seconds(len(stage.tasks), work, size, at_once)
                moved += size
            work, terabytes = cpu.total() * scale / 3600, moved / 1e12
            print(f"{cores:5} cores: {total / 3600:5.2f} h ({work:.0f} core-h, {terabytes:.0f} TB)")


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/scaling", description=__doc__)
    commands = parser.add_subparsers(required=True)
    for name, function in (("gil", gil.measure), ("project", project)):
        command = commands.add_parser(name, help=(function.__doc__ or "").splitlines()[0])
        command.add_argument("cube", type=Path)
        command.add_argument("preset")
        command.set_defaults(function=function)
    command = commands.add_parser("check", help=check.__doc__)
    command.add_argument("workers", type=int)
    command.set_defaults(function=check)
    options = vars(parser.parse_args())
    options.pop("function")(**options)


if __name__ == "__main__":
    main()
