"""The three ways to run on the hosts. In each, the driver is on node1."""

from __future__ import annotations

import shlex
import time
from abc import ABC, abstractmethod
from pathlib import Path

from three_hosts.hosts import LOGS, NAMES, ROOT, SHARED, Host, shell, wait_until_idle

CONFIGS = Path(__file__).parents[2] / "configs"
_SBATCH = f"sbatch --parsable --chdir={ROOT} --open-mode=append"


class Launcher(ABC):
    """Starts one search, and starts it again as a user would."""

    worker_hosts = 3
    outlives_a_host = True

    def __init__(self, hosts: dict[str, Host], arguments: list[str]) -> None:
        self.hosts, self.arguments = hosts, shlex.join(arguments)

    @abstractmethod
    def start(self) -> None: ...

    def status(self) -> int | None:
        """The driver's exit status, once it has ended."""
        return self._driver.poll()

    def job_on(self, host: str) -> str:
        return shell(f"squeue -ho %A --states=RUNNING --nodelist={host}").split()[0]

    def close(self) -> None:
        shell("scancel --user=root")
        wait_until_idle()

    def _drive(self, *settings: str) -> None:
        changes = shlex.join(f"--set=compute.{setting}" for setting in settings)
        command = f"chunkfinder run {self.arguments} {changes}"
        self._driver = self.hosts["node1"].spawn("driver", command)


class Slurm(Launcher):
    """chunkfinder submits a job for each host."""

    def start(self) -> None:
        self._drive("scheduler=slurm", "jobs=3", "workers=1", "job_directives=--exclusive")


class SchedulerFile(Launcher):
    """The user runs a scheduler, and a job on each host that keeps a worker going."""

    def __init__(self, hosts: dict[str, Host], arguments: list[str]) -> None:
        super().__init__(hosts, arguments)
        self._file = SHARED / f"scheduler-{time.time_ns()}.json"
        common = f"--scheduler-file {self._file} --interface eth0 --no-dashboard"
        hosts["node1"].spawn("scheduler", f"dask scheduler --pid-file {ROOT}/pid {common}")
        worker = f"while true; do dask worker --nthreads 1 --no-nanny {common}; done"
        for name in NAMES:
            shell(f"{_SBATCH} --nodelist={name} --output={LOGS}/{name}-worker --wrap '{worker}'")

    def start(self) -> None:
        self._drive(f"scheduler={self._file}")

    def close(self) -> None:
        super().close()
        self.hosts["node1"].shell(f"kill -KILL $(cat {ROOT}/pid)")


class Mpi(Launcher):
    """The project's own job script: the scheduler and the driver on node1, workers elsewhere."""

    worker_hosts = 2
    outlives_a_host = False  # mpirun ends every rank, and the user submits the job again

    def start(self) -> None:
        size = "--nodes=3 --ntasks=4 --ntasks-per-node=2 --mem=6G"
        script = f"{CONFIGS}/slurm_mpi.sh {self.arguments}"
        self._job = shell(f"{_SBATCH} {size} --output={LOGS}/node1-driver {script}")
        self._asked = 0.0

    def status(self) -> int | None:
        if time.monotonic() < self._asked + 1:
            return None
        state = shell(f"squeue -ho %T --states=all --jobs={self._job}")
        if state in ("COMPLETED", "FAILED", "CANCELLED", "NODE_FAIL"):
            return int(state != "COMPLETED")
        self._asked = time.monotonic()
        return None


LAUNCHERS = {"slurm": Slurm, "mpi": Mpi, "file": SchedulerFile}
