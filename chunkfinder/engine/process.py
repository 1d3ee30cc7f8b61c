"""Whether this process is chunkfinder's own, so that its lasting settings are ours to change."""

import gc

_is_own = False
_WHILE_IMPORTING, _WHILE_WORKING = (1_000_000, 2, 2), (100_000, 2, 2)


def own_process() -> None:
    """Declare that this process runs nothing else: it is the command, or a worker of its."""
    global _is_own
    _is_own = True


def is_own_process() -> bool:
    return _is_own


def spare_imports_from_collection() -> None:
    """Hold back the garbage collector until `end_imports`.

    Its passes over the objects that the libraries create are a fifth of a small search's time.
    """
    gc.set_threshold(*_WHILE_IMPORTING)


def end_imports() -> None:
    """If the collector was held back, let it run, on the objects that are made from now on."""
    if _is_own and gc.get_threshold() == _WHILE_IMPORTING:
        gc.freeze()
        gc.set_threshold(*_WHILE_WORKING)
