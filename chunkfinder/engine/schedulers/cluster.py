"""The workers of a `distributed` cluster: who is there, and whether they can do this run's work."""

from __future__ import annotations

import contextlib
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from chunkfinder.engine.memory import reuse_freed_memory
from chunkfinder.engine.plan.nodes import Member
from chunkfinder.engine.schedulers import worker
from chunkfinder.errors import RunError

RERUN = "Run the same command again: it goes on from the work that is finished."
# Time for a network file system to show a new file to another node.
_SETTLE_SECONDS = 2.0
_WAIT_SECONDS = 0.05


@dataclass
class Connection:
    """A cluster, and what its launcher knows of it."""

    client: Any
    advice: str  # what to look at when no worker comes
    timeout: float
    expected: int = 1  # workers to wait for before the first task
    direct: bool = False  # the driver can reach the workers, and not just the scheduler
    # Replaces dead workers, or raises if none can come.
    tend: Callable[[Cluster], None] = lambda _: None
    pids: Callable[[], Iterable[int]] = tuple


class Cluster:
    """The workers that a run has met. `survey` keeps them up to date."""

    def __init__(
        self, connection: Connection, owner: str, locks: list[Path], inputs: list[str]
    ) -> None:
        """`owner` names the run in its `locks`. Workers must see those, and the `inputs`."""
        self.connection, self.client, self.owner = connection, connection.client, owner
        self.members: dict[str, Member] = {}
        self.paused: list[str] = []  # dask starts no task on a worker near its memory limit
        self.tasks_done = 0
        self.answers: dict[object, bytes | None] = {}  # by the keys of the tasks that are out
        with self.talking():
            self.client.subscribe_topic(worker.TOPIC, self._hear)
        self._files = [str(path) for path in locks], inputs

    def nodes(self) -> list[list[Member]]:
        """The workers, grouped by the memory that they share. Paused ones come last."""
        nodes = defaultdict(list)
        for member in sorted(self.members.values(), key=lambda m: m.address in self.paused):
            nodes[member.node].append(member)
        return list(nodes.values())

    def wait_for_workers(self, count: int) -> int:
        """Wait for so many workers, or for one if the rest are late. Return how many there are."""
        began = time.monotonic()
        with self.talking():  # an adaptive cluster starts a worker only for a task
            bait = self.client.submit(time.time, pure=False)
        try:
            while True:
                self.survey()
                late = time.monotonic() > began + self.connection.timeout
                if len(self.members) >= count or (late and self.members):
                    return len(self.members)
                if late:
                    raise self.deserted()
                time.sleep(min(_WAIT_SECONDS + (time.monotonic() - began) / 50, 1.0))
        finally:
            bait.release()

    def deserted(self) -> RunError:
        """The error for a cluster that has had no worker to run a task on for too long."""
        waited = f"{self.connection.timeout:g} s (compute.timeout)"
        if self.paused:
            return RunError(
                f"Dask has kept every worker paused for {waited}, as they are near their memory "
                f"limits. Free the data that they hold, or restart them. {RERUN}"
            )
        return RunError(f"No worker arrived in {waited}. {self.connection.advice} {RERUN}")

    def survey(self) -> set[str]:
        """Check the workers that have come, forget those that have left, and return those."""
        self.connection.tend(self)
        with self.talking():
            present = self.client.run_on_scheduler(worker.statuses)
        self.paused = [address for address, status in present.items() if status == "paused"]
        gone = set(self.members) - set(present)
        for address in gone:
            del self.members[address]
        new = [address for address in present if address not in self.members]
        answers = self.on_workers(worker.introduce, new, self.owner, *self._files)
        if any(isinstance(answer, dict) and answer.get("unseen") for answer in answers.values()):
            time.sleep(_SETTLE_SECONDS)
            answers = self.on_workers(worker.introduce, new, self.owner, *self._files)
        for address, answer in answers.items():
            if not isinstance(answer, OSError):  # else it died as we asked
                self.members[address] = _admit(address, answer)
        return gone

    def leave(self) -> None:
        """Put back the allocator's settings on workers that outlive this run."""
        with contextlib.suppress(RunError), self.talking():
            self.client.unsubscribe_topic(worker.TOPIC)
            self.on_workers(reuse_freed_memory, list(self.members), False)

    def on_workers(
        self, function: Callable[..., Any], addresses: list[str], *arguments: object
    ) -> dict[str, Any]:
        """Each worker's answer, or its exception."""
        if not addresses:
            return {}
        with self.talking():
            return dict(self.client.run(function, *arguments, workers=addresses, on_error="return"))

    def _hear(self, event: tuple[float, dict[str, Any]]) -> None:
        if (key := tuple(event[1]["key"])) in self.answers:
            self.answers[key] = event[1]["answer"]

    @contextlib.contextmanager
    def talking(self) -> Iterator[None]:
        """Say so plainly if the scheduler has gone."""
        try:
            if self.client.status != "running":
                raise CancelledError
            yield
        except (OSError, CancelledError) as error:
            raise RunError(f"The connection to the dask scheduler was lost. {RERUN}") from error


def _admit(address: str, answer: dict[str, Any] | Exception) -> Member:
    if isinstance(answer, Exception):
        answer = {"software": f"another version, or none ({answer!r})"}
    if answer["software"] != worker.software():
        raise RunError(
            f"This is {worker.software()}, but the worker {address} runs "
            f"{answer['software']}. Install the same version for the workers, and start "
            "them again."
        )
    if answer["unseen"]:
        raise RunError(
            f"The worker {address} on {answer['host']} cannot see {answer['unseen'][0]}. "
            "Workers read and write the files themselves: put the input, output.directory "
            "and compute.scratch on a shared file system, at the same path on every node."
        )
    return Member(address, **answer["member"])
