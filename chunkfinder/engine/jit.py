"""The one place that sets numba's options."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

from chunkfinder.engine.kernel_cache import KernelCache

_Function = TypeVar("_Function", bound=Callable[..., Any])

# No fastmath: reordered sums would let the blocks show. numpy's error model lets loops that
# divide vectorise.
_OPTIONS = {"nogil": True, "error_model": "numpy"}


def kernel(function: _Function) -> _Function:
    """Compile a function on its first call, and keep the machine code for later runs."""
    compiled = numba.njit(no_cfunc_wrapper=True, **_OPTIONS)(function)
    if compiled is not function:  # NUMBA_DISABLE_JIT leaves it as it is
        compiled._cache = KernelCache(compiled)
    return cast(_Function, compiled)


def inner(function: _Function) -> _Function:
    """Compile a function that only kernels call. It needs no Python wrapper, so costs less."""
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, **_OPTIONS}
    return cast(_Function, numba.njit(**options)(function))
