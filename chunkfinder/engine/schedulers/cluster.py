"""Running tasks on the workers of a `distributed` cluster.

Each task is sent to a chosen worker, a few at a time. That holds every node to the plan's number
of tasks at once, and keeps the scheduler and the driver small however many tasks there are.
"""

from __future__ import annotations

import contextlib
import pickle
import time
import uuid
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, wait
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import cloudpickle

from chunkfinder.engine import kernel_cache
from chunkfinder.engine.memory import release_freed_memory, reuse_freed_memory
from chunkfinder.engine.plan.budget import WORKER_OVERHEAD, Stage
from chunkfinder.engine.schedulers import worker
from chunkfinder.engine.schedulers.task_file import TaskFile
from chunkfinder.engine.schedulers.threads import TRIM_SHARE
from chunkfinder.errors import RunError, warn

_SURVEY_SECONDS = 0.25
# A task that has been on this many workers when they died is taken to be what kills them.
_MOST_DEATHS = 4
# Time for a network file system to show a new file to another node.
_SETTLE_SECONDS = 2.0
_RERUN = "Run the same command again: it goes on from the work that is finished."


@dataclass
class Connection:
    """A cluster, and what its launcher knows of it."""

    client: Any
    advice: str  # what to look at when no worker comes
    timeout: float
    expected: int = 1  # workers to wait for before the first task
    own_allocations: bool = False  # each worker has compute.memory to itself, even on one node
    tend: Callable[[], None] = lambda: None  # replaces dead workers, or raises if none can come
    pids: Callable[[], Iterable[int]] = tuple


@dataclass(frozen=True)
class Member:
    """A worker that has been checked."""

    address: str
    threads: int
    own_memory: int
    node_memory: int
    node: str


class Cluster:
    def __init__(
        self, connection: Connection, folder: Path, owner: str, locks: list[Path], inputs: list[str]
    ) -> None:
        """`folder` is this run's own, in scratch. Workers must see `locks` and `inputs`."""
        self._connection = connection
        self._client = connection.client
        self._folder = folder
        self._owner = owner
        self._files = [str(path) for path in locks], inputs
        self._members: dict[str, Member] = {}

    def nodes(self) -> list[list[Member]]:
        """The workers, grouped by the memory that they share."""
        nodes = defaultdict(list)
        for member in self._members.values():
            nodes[member.node].append(member)
        return list(nodes.values())

    def wait_for_workers(self, count: int) -> None:
        deadline = time.monotonic() + self._connection.timeout
        self._survey()
        while len(self._members) < count:
            if time.monotonic() > deadline:
                if self._members:
                    warn(f"Only {len(self._members)} of {count} workers arrived; using those.")
                    return
                raise RunError(
                    f"No worker arrived in {self._connection.timeout:g} s (compute.timeout). "
                    f"{self._connection.advice} {_RERUN}"
                )
            time.sleep(_SURVEY_SECONDS / 5)
            self._survey()

    def run(
        self,
        stage: Stage,
        task: Callable[[Any], Any],
        items: Mapping[int, Any],
        finished: Callable[[int, Any], None],
    ) -> None:
        task_file = TaskFile.pack(task, self._folder / f"task-{uuid.uuid4().hex}")
        waiting = deque(items)
        sent: dict[Future[bytes], tuple[int, str]] = {}
        deaths: Counter[int] = Counter()
        surveyed = 0.0
        try:
            while waiting or sent:
                if time.monotonic() > surveyed + _SURVEY_SECONDS:
                    self.wait_for_workers(1)
                    surveyed = time.monotonic()
                    waiting.extend(self._recall(stage, sent, deaths))
                load = Counter(address for _, address in sent.values())
                for address, slots in self._vacancies(stage, load, len(waiting)):
                    index = waiting.popleft()
                    trim_above = int(TRIM_SHARE * (WORKER_OVERHEAD + slots * stage.need))
                    order = worker.Order(task_file, self._folder.parent, self._owner, trim_above)
                    sent[self._send(address, order, items[index])] = index, address
                for future in wait(sent, _SURVEY_SECONDS, FIRST_COMPLETED).done:
                    finished(sent.pop(future)[0], self._result(future))
        finally:
            for future in sent:
                future.cancel()
            task_file.path.unlink(missing_ok=True)
        self._on_workers(release_freed_memory, list(self._members))

    def leave(self) -> None:
        """Put back the allocator's settings on workers that outlive this run."""
        with contextlib.suppress(RunError):
            self._on_workers(reuse_freed_memory, list(self._members), False)

    def _vacancies(self, stage: Stage, load: Counter[str], most: int) -> list[tuple[str, int]]:
        """A worker's address and its share of the node's tasks, for each task to send now."""
        places = []
        for members in self.nodes():
            threads = [(turn, m.address) for m in members for turn in range(m.threads)]
            shares = Counter(address for _, address in sorted(threads)[: stage.concurrency])
            if any(min(load[m.address], m.threads) > shares[m.address] for m in members):
                continue  # a worker has joined, and another has yet to finish its old share
            for member in members:
                address, slots = member.address, shares[member.address]
                # A task queued behind each thread hides the round trip to the driver. Near the
                # end of a stage it would only leave other workers idle.
                queue = slots == member.threads and most > 2 * len(self._members) * slots
                turns = range(load[address], 2 * slots if queue else slots)
                places += [(turn, address, slots) for turn in turns]
        return [(address, slots) for _, address, slots in sorted(places)[:most]]

    def _send(self, address: str, order: worker.Order, item: object) -> Future[bytes]:
        with self._scheduler():
            executor = self._client.get_executor(workers=[address], pure=False)
            future: Future[bytes] = executor.submit(
                worker.perform, cloudpickle.dumps((order, item))
            )
        return future

    def _result(self, future: Future[bytes]) -> Any:
        with self._scheduler():
            outcome: worker.Outcome = pickle.loads(future.result())
        if outcome.error is not None:
            raise outcome.error
        if outcome.compiled:
            for listener in kernel_cache.on_compile:
                listener()
        return outcome.result

    def _recall(
        self, stage: Stage, sent: dict[Future[bytes], tuple[int, str]], deaths: Counter[int]
    ) -> Iterator[int]:
        """Take back the tasks of workers that have gone."""
        for future, (index, address) in list(sent.items()):
            if address not in self._members and future.cancel():
                del sent[future]
                deaths[index] += 1
                if deaths[index] == _MOST_DEATHS:
                    raise RunError(
                        f"{_MOST_DEATHS} workers died on one task of the stage '{stage.name}'. If "
                        "they were killed for their memory, lower compute.memory to what a node "
                        f"really has. {_RERUN}"
                    )
                warn("A worker was lost. Its unfinished tasks were given to the others.")
                yield index

    def _survey(self) -> None:
        """Forget the workers that have left, and check those that have come."""
        self._connection.tend()
        with self._scheduler():
            present = self._client.nthreads()
        self._members = {a: member for a, member in self._members.items() if a in present}
        new = [address for address in present if address not in self._members]
        answers = self._on_workers(worker.introduce, new, self._owner, *self._files)
        if any(isinstance(answer, dict) and answer.get("unseen") for answer in answers.values()):
            time.sleep(_SETTLE_SECONDS)
            answers = self._on_workers(worker.introduce, new, self._owner, *self._files)
        for address, answer in answers.items():
            if not isinstance(answer, OSError):  # else it died as we asked
                self._members[address] = self._admit(address, answer)

    def _admit(self, address: str, answer: dict[str, Any] | Exception) -> Member:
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
        node = address if self._connection.own_allocations else answer["host"]
        return Member(address, answer["threads"], answer["own_memory"], answer["node_memory"], node)

    def _on_workers(
        self, function: Callable[..., Any], addresses: list[str], *arguments: object
    ) -> dict[str, Any]:
        """Each worker's answer, or its exception."""
        if not addresses:
            return {}
        with self._scheduler():
            return dict(
                self._client.run(function, *arguments, workers=addresses, on_error="return")
            )

    @contextlib.contextmanager
    def _scheduler(self) -> Iterator[None]:
        try:
            if self._client.status != "running":
                raise CancelledError
            yield
        except (OSError, CancelledError) as error:
            raise RunError(f"The connection to the dask scheduler was lost. {_RERUN}") from error
