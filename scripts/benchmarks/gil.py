"""The share of the tasks' CPU time for which they hold the GIL, by stage. Needs a C compiler."""

from __future__ import annotations

import ctypes
import subprocess
import sysconfig
import tempfile
from collections import Counter
from pathlib import Path
from typing import Any

import chunkfinder
from chunkfinder.engine import engine
from chunkfinder.engine.plan import budget

# A timer of CPU time interrupts whichever thread is running, which then notes its own state.
_SAMPLER = """
#include <Python.h>
#include <signal.h>
#include <sys/time.h>
long samples, held;
static __thread int in_task __attribute__((tls_model("initial-exec")));
static void sample(int number) { samples += in_task; held += in_task && PyGILState_Check(); }
void mark(int inside) { in_task = inside; }
void every(long microseconds) {
    struct sigaction action = {.sa_handler = sample, .sa_flags = SA_RESTART};
    struct itimerval timer = {{0, microseconds}, {0, microseconds}};
    sigaction(SIGPROF, &action, NULL);
    setitimer(ITIMER_PROF, &timer, NULL);
}
"""


def measure(cube: Path, preset: str) -> None:
    """Print the share of task time for which the GIL is held, in a search on one thread.

    Each stage is one task, since at 2 TB a task has 1e8 voxels. A first search compiles.
    """
    with tempfile.TemporaryDirectory() as folder:
        include, library = sysconfig.get_paths()["include"], f"{folder}/sampler.so"
        command = ["cc", "-O2", "-shared", "-fPIC", f"-I{include}", "-xc", "-", "-o", library]
        subprocess.run(command, input=_SAMPLER, text=True, check=True)
        sampler, samples, held = ctypes.CDLL(library), Counter[str](), Counter[str]()
        run_on_threads = engine.run_on_threads

        def sampled(stage: Any, task: Any, *rest: Any) -> None:
            def marked(item: Any) -> Any:
                sampler.mark(1)
                try:
                    return task(item)
                finally:
                    sampler.mark(0)

            run_on_threads(stage, marked, *rest)
            name = stage.name.partition(": ")[2] if stage.name[:6] == "kernel" else stage.name
            for counter, symbol in ((samples, "samples"), (held, "held")):
                count = ctypes.c_long.in_dll(sampler, symbol)
                counter[name or "kernel"] += count.value
                count.value = 0

        engine.run_on_threads = sampled
        budget._FEWEST_TASKS = budget._MOST_TASKS = 1
        sampler.every(1000)
        try:
            for number in range(2):
                samples.clear()
                held.clear()
                output = {"directory": f"{folder}/{number}"}
                compute = {"workers": 1, "memory": "1 GiB"}
                chunkfinder.find(cube, {"preset": preset, "output": output, "compute": compute})
        finally:
            sampler.every(0)
            engine.run_on_threads = run_on_threads
    for name, count in held.most_common():
        print(f"{name:40} {count:6} of {samples[name]:6} samples")
    print(f"{preset}: {held.total() / samples.total():.1%} of {samples.total():,} samples")
