"""Find and measure sources in spectral-line cubes far larger than memory.

The names in `__all__` are the whole Python interface. Every submodule is private.
"""

from typing import TYPE_CHECKING

from chunkfinder._version import __version__
from chunkfinder.errors import InputError, RunError

if TYPE_CHECKING:
    from chunkfinder.api import find, open_result
    from chunkfinder.result.result import Result

__all__ = ["InputError", "Result", "RunError", "__version__", "find", "open_result"]


def __getattr__(name: str) -> object:
    # Imported on first use, so that the command's --help need not load numpy.
    if name in __all__:
        from chunkfinder import api

        return getattr(api, name)
    raise AttributeError(f"module 'chunkfinder' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
