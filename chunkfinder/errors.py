"""The failures that reach the user as one message, and warnings."""

import contextlib
import logging
from collections.abc import Iterator
from contextvars import ContextVar

log = logging.getLogger("chunkfinder")
_collected: ContextVar[list[str] | None] = ContextVar("warnings", default=None)
_silent = ContextVar("silent", default=False)


class InputError(ValueError):
    """Bad settings or input. The message names the cause and the way out (exit status 2)."""


class RunError(RuntimeError):
    """A run failed for a known reason that is not its input, such as a full disk (status 1)."""


def warn(message: str) -> None:
    """Tell the user something that may affect the result. A run keeps these in its record."""
    if _silent.get():
        return
    collected = _collected.get()
    if collected is not None:
        if message in collected:
            return
        collected.append(message)
    log.warning("%s", message)


@contextlib.contextmanager
def collecting_warnings() -> Iterator[list[str]]:
    """Give the list that `warn` adds each new message to. Nested uses share the outermost list."""
    outer = _collected.get()
    collected = [] if outer is None else outer
    token = _collected.set(collected)
    try:
        yield collected
    finally:
        _collected.reset(token)


@contextlib.contextmanager
def silencing_warnings() -> Iterator[None]:
    """Have `warn` do nothing."""
    token = _silent.set(True)
    try:
        yield
    finally:
        _silent.reset(token)
