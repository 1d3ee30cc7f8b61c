"""Running a stage as a dask graph.

Dask places, queues, steals and retries the tasks. The driver hands it the graph a stretch at a
time, so that results cannot pile up on the workers, and collects them in batches. Dask spends a
millisecond or two on each of its tasks, so where ours prove brief it gets several of them as one.
"""

from __future__ import annotations

import asyncio
import itertools
import pickle
import re
import time
import uuid
from collections.abc import Callable, Mapping
from concurrent.futures import Future, wait
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import cloudpickle
from distributed import KilledWorker

from chunkfinder.engine import kernel_cache
from chunkfinder.engine.plan import nodes
from chunkfinder.engine.plan.budget import MIB, Budget, Stage
from chunkfinder.engine.schedulers import worker
from chunkfinder.engine.schedulers.cluster import RERUN, Cluster
from chunkfinder.engine.schedulers.task_file import TaskFile
from chunkfinder.errors import RunError, warn

if TYPE_CHECKING:
    from chunkfinder.config.sections.compute import ComputeSettings

_SURVEY_SECONDS = 1.0
# Between looks for results. The longer, the more of them share the cost of a message.
_SHORTEST_PAUSE, _LONGEST_PAUSE = 0.004, 0.25
_LARGEST_BUNDLE, _BUNDLES_A_THREAD = 16, 4
_RETRIES = 2  # of a task that met an error of the file system
_BYTES_IN_FLIGHT, _MOST_AHEAD = 16 * MIB, 1024  # of results beyond those that keep workers busy

Bundle = tuple[int, ...]  # the indices of the items in one of dask's tasks


@dataclass(frozen=True)
class GraphRunner:
    """Runs stages on a cluster, as `run_on_threads` does in this process."""

    cluster: Cluster
    folder: Path  # this run's own, in scratch
    budget: Budget
    compute: ComputeSettings | None  # for a cluster that others started, whose nodes may change

    def __call__(
        self,
        stage: Stage,
        task: Callable[[Any], Any],
        items: Mapping[int, Any],
        finished: Callable[[int, Any], None],
    ) -> None:
        task_file = TaskFile.pack(task, self.folder / f"task-{uuid.uuid4().hex}")
        graph = _Graph(self, stage, task_file, items)
        try:
            graph.run(finished)
        finally:
            graph.abandon(list(graph.futures))
            self.cluster.answers.clear()
            task_file.path.unlink(missing_ok=True)

    def room(self, stage: Stage) -> tuple[int, list[str] | None]:
        """Return how many tasks a node may run at once, and the workers to use, if not all."""
        budget, compute = self.budget, self.compute
        if compute is None or not self.cluster.members:
            return stage.concurrency, None
        held = stage.peak - stage.concurrency * stage.need - budget.overhead
        used = [nodes.used_on(node, compute) for node in self.cluster.nodes()]
        at_once = min(nodes.tasks_on(node, compute, stage.need, held) for node in used)
        addresses = [member.address for node in used for member in node]
        return at_once, addresses if len(addresses) < len(self.cluster.members) else None


class _Graph:
    """One stage's tasks, on their way through the cluster."""

    def __init__(
        self, runner: GraphRunner, stage: Stage, task: TaskFile, items: Mapping[int, Any]
    ) -> None:
        self._runner, self._cluster = runner, runner.cluster
        self._stage, self._task, self._items = stage, task, items
        self._name = f"{re.sub('[^a-z]+', '_', stage.name.lower())}-{uuid.uuid4().hex}"
        self._serial = itertools.count()
        self._waiting = list(items)[::-1]
        self.futures: dict[Bundle, Any] = {}
        self._fetch: tuple[list[Bundle], Future[list[bytes]]] | None = None
        self._largest = 0  # result of one item, in bytes
        self._seconds = worker.BUNDLE_SECONDS  # that an item takes, going by the latest
        self._confined = False  # some tasks may run only on certain workers
        self._began = self._surveyed = self._staffed = time.monotonic()

    def run(self, finished: Callable[[int, Any], None]) -> None:
        while self._waiting or self.futures:
            if time.monotonic() > self._surveyed + _SURVEY_SECONDS:
                self._survey()
            self._submit()
            if self._fetch is None:
                done = self._await_results()
                answers = {
                    bundle: self._cluster.answers[self.futures[bundle].key] for bundle in done
                }
                self._begin_fetch([bundle for bundle in done if answers[bundle] is None])
                for bundle, answer in answers.items():
                    if answer is not None:
                        self._receive(bundle, answer, finished)
            # A result that went with its worker is computed again, which may take long.
            if self._fetch is not None and wait(self._fetch[1:], _LONGEST_PAUSE).done:
                (done, fetch), self._fetch = self._fetch, None
                for bundle, answer in zip(done, self._fetched(fetch), strict=True):
                    self._receive(bundle, answer, finished)

    def abandon(self, bundles: list[Bundle]) -> None:
        """Withdraw these tasks from dask, and have them wait their turn again."""
        if self._fetch is not None:
            self._fetch[1].cancel()
            self._fetch = None
        for bundle in bundles:
            self._release(bundle)
            self._waiting += bundle

    @property
    def _spare(self) -> int:
        """How many results may be on their way at once. Their size is learnt from the first."""
        largest = self._largest * self._most_in_a_bundle or _BYTES_IN_FLIGHT
        return min(max(_BYTES_IN_FLIGHT // largest, 1), _MOST_AHEAD)

    @property
    def _most_in_a_bundle(self) -> int:
        brief = int(worker.BUNDLE_SECONDS / self._seconds)
        return max(min(brief, MIB // max(self._largest, 1), _LARGEST_BUNDLE), 1)

    def _submit(self) -> None:
        cluster, stage, budget = self._cluster, self._stage, self._runner.budget
        threads = max(sum(member.threads for member in cluster.members.values()), 1)
        # Over two tasks for each thread, or dask would deal them all out and queue none.
        room = 3 * threads + self._spare - len(self.futures)
        if not self._waiting or room < min((threads + self._spare) // 2, len(self._waiting)):
            return
        bundles: list[Bundle] = []
        while self._waiting and len(bundles) < room:
            # They shrink towards the end of the stage, so that the workers finish together.
            size = min(self._most_in_a_bundle, len(self._waiting) // (_BUNDLES_A_THREAD * threads))
            bundles.append(tuple(self._waiting.pop() for _ in range(max(size, 1))))
        at_once, addresses = self._runner.room(stage)
        self._confined |= addresses is not None
        scratch, share = self._runner.folder.parent, stage.concurrency // budget.processes
        if self._runner.compute is None and at_once == budget.workers:
            at_once = 0  # every thread may have one
        order = worker.Order(self._task, scratch, cluster.owner, stage.need, at_once, share)
        common = worker.software(), pickle.dumps(order)
        items = (cloudpickle.dumps([self._items[index] for index in bundle]) for bundle in bundles)
        graph = {(self._name, next(self._serial)): (worker.perform, *common, i) for i in items}
        cluster.answers.update(dict.fromkeys(graph))
        with cluster.talking():
            futures = cluster.client.get(
                graph, list(graph), workers=addresses, retries=_RETRIES, sync=False
            )
        self.futures.update(zip(bundles, futures, strict=True))

    def _await_results(self) -> list[Bundle]:
        def done() -> list[Bundle]:
            found = (bundle for bundle, future in self.futures.items() if future.done())
            return list(itertools.islice(found, self._spare))

        if len(done()) < min(self._spare, len(self.futures)):
            pause = (time.monotonic() - self._began) / 20
            time.sleep(min(max(pause, _SHORTEST_PAUSE), _LONGEST_PAUSE))
        return done()

    def _begin_fetch(self, bundles: list[Bundle]) -> None:
        if bundles:
            cluster, futures = self._cluster, [self.futures[bundle] for bundle in bundles]

            async def gather() -> list[bytes]:
                direct = cluster.connection.direct
                return list(await cluster.client.gather(futures, direct=direct, asynchronous=True))

            with cluster.talking():
                loop = cluster.client.loop.asyncio_loop
                self._fetch = bundles, asyncio.run_coroutine_threadsafe(gather(), loop)

    def _fetched(self, fetch: Future[list[bytes]]) -> list[bytes]:
        error = None if fetch.cancelled() else fetch.exception()
        if isinstance(error, KilledWorker):
            raise RunError(
                f"{error.allowed_failures + 1} workers died on one task of the stage "
                f"'{self._stage.name}'. If they were killed for their memory, lower compute.memory "
                f"to what a node really has. {RERUN}"
            )
        if error is not None and any(future.status == "error" for future in self.futures.values()):
            self._cluster.survey()  # a worker that has just come may be unfit, and this says how
            raise error
        with self._cluster.talking():
            return fetch.result()

    def _receive(self, bundle: Bundle, answer: bytes, finished: Callable[[int, Any], None]) -> None:
        self._release(bundle)
        results, seconds, compiled = pickle.loads(answer)
        self._waiting += bundle[len(results) :]
        self._largest = max(self._largest, len(answer) // len(results))
        self._seconds = max(seconds / len(results), self._seconds / 2, 1e-6)
        for listener in kernel_cache.on_compile if compiled else ():
            listener()
        for index, result in zip(bundle, results, strict=False):
            if isinstance(result, worker.Failure):
                self._cluster.survey()
                raise result.error
            self._cluster.tasks_done += 1
            finished(index, result)

    def _release(self, bundle: Bundle) -> None:
        future = self.futures.pop(bundle)
        self._cluster.answers.pop(future.key, None)
        future.release()

    def _survey(self) -> None:
        cluster = self._cluster
        gone, now = cluster.survey(), time.monotonic()
        self._surveyed = now
        if len(cluster.members) > len(cluster.paused):
            self._staffed = now
        elif now > self._staffed + cluster.connection.timeout:
            raise cluster.deserted()
        if gone:
            warn("A worker left. Any unfinished tasks of its were given to the others.")
        # Dask leaves a paused worker the tasks that it holds but will not start.
        answers = cluster.on_workers(worker.unstarted, cluster.paused).values()
        stuck = {key for keys in answers if isinstance(keys, list) for key in keys}
        stranded = self._confined and (gone or stuck)
        again = [n for n, future in self.futures.items() if stranded or future.key in stuck]
        if again:
            self.abandon(again)
