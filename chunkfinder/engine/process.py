"""Whether this process is chunkfinder's own, so that its lasting settings are ours to change."""

_is_own = False


def own_process() -> None:
    """Declare that this process runs nothing else: it is the command, or a worker of its."""
    global _is_own
    _is_own = True


def is_own_process() -> bool:
    return _is_own
