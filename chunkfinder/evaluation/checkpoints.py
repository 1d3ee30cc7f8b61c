"""Keeps the small result of each of many searches, and none of their working files."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

from chunkfinder.engine.engine import Engine

Result = TypeVar("Result")

_KEPT = "finished"


@contextlib.contextmanager
def tidying(engine: Engine) -> Iterator[None]:
    """Free the scratch that the block began to use, once it succeeds, but for `finished`."""
    earlier = set(engine.scratch.used)
    yield
    for folder in engine.scratch.used - earlier:
        if not folder.name.startswith(_KEPT):
            engine.scratch.free(folder)


def finished(engine: Engine, compute: Callable[[], Result], kind: Any = None) -> Result:
    """The result of `compute`, from an earlier run if one got to its end."""
    with tidying(engine):
        return engine.remember(_KEPT, compute, kind)
