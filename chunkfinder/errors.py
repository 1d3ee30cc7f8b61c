"""The failures that reach the user as one message, and warnings."""

import logging

log = logging.getLogger("chunkfinder")


class InputError(ValueError):
    """Bad settings or input. The message names the cause and the way out (exit status 2)."""


class RunError(RuntimeError):
    """A run failed for a known reason that is not its input, such as a full disk (status 1)."""


def warn(message: str) -> None:
    """Tell the user something that may affect the result. A run keeps these in its record."""
    log.warning("%s", message)
