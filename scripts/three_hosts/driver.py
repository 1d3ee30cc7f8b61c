"""The `chunkfinder` command, made to pause after a given task so that a fault strikes mid-stage."""

from __future__ import annotations

import json
import os
import socket
import time
from collections.abc import Callable
from typing import Any

from chunkfinder.cli.main import command
from chunkfinder.engine.schedulers.graphs import GraphRunner
from three_hosts.hosts import ROOT

DONE = ROOT / "done"  # a byte for each task that any driver of this search has recorded
PAUSE = ROOT / "pause"  # after which task, and with workers on how many hosts
PAUSED = ROOT / "paused"  # the driver's answer; deleted to have it go on


def _pause(runner: GraphRunner) -> None:
    after, wanted = json.loads(PAUSE.read_text())
    if DONE.stat().st_size < after:
        return
    # A host can have several workers. If MPI has lost one host, this waits for the job's end.
    while True:
        runner.cluster.survey()
        hosts = {worker.node.partition(".")[0] for worker in runner.cluster.members.values()}
        if len(hosts) >= wanted:
            break
        time.sleep(0.2)
    answer = {"host": socket.gethostname(), "pid": os.getpid(), "workers": sorted(hosts)}
    (ROOT / "answer").write_text(json.dumps(answer))
    (ROOT / "answer").rename(PAUSED)
    while PAUSED.exists():
        time.sleep(0.05)


def _pausing(run: Callable[..., None]) -> Callable[..., None]:
    def stage(runner: GraphRunner, *arguments: Any) -> None:
        def finished(index: int, result: object) -> None:
            arguments[-1](index, result)
            with DONE.open("ab") as file:
                file.write(b".")
            _pause(runner)

        run(runner, *arguments[:-1], finished)

    return stage


if __name__ == "__main__":
    GraphRunner.__call__ = _pausing(GraphRunner.__call__)  # type: ignore[method-assign]
    command()
