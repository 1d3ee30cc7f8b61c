"""A product: where it goes, and what writes it."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from chunkfinder.engine.engine import Engine
from chunkfinder.output.findings import Findings
from chunkfinder.output.publish import Target
from chunkfinder.output.views.gather import Views, gather_views

Write = Callable[[Findings, Path, Engine], object]


class Product(NamedTuple):
    """One file, or a few that are made together."""

    target: Target
    write: Write
    draws: bool = False  # with matplotlib


def on_driver(write: Callable[[Findings, Path], object]) -> Write:
    """Wrap a writer that runs no tasks, and so takes no engine."""
    return lambda findings, path, engine: engine.on_disk(write, findings, path)


def from_views(draw: Callable[[Findings, Views, Path], object]) -> Write:
    """Wrap a writer that draws what `gather_views` reads from the cube."""

    def write(findings: Findings, path: Path, engine: Engine) -> None:
        engine.on_disk(draw, findings, gather_views(findings, engine), path)

    return write
