"""Compiled kernels on disk, in place of numba's own cache.

Numba's fails where nothing is writable, keeps an index that two processes can corrupt, trusts a
damaged file, and misses a change to a function or constant in another file. Here each kernel and
signature has one file, renamed into place, under a checksum that covers all that was compiled.
"""

from __future__ import annotations

import contextlib
import hashlib
import os
import pickle
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

from chunkfinder.engine.checkpoint.records import replacing

_DIGEST_SIZE = hashlib.sha256().digest_size
# This leans on numba's internals. If a release moves them, kernels are compiled afresh instead.
_NUMBA_CHANGED = (AttributeError, ImportError, TypeError)

# Each is called, on the thread that compiles, when a kernel is not in the cache.
on_compile: list[Callable[[], None]] = []


class KernelCache:
    """What a numba dispatcher asks of its cache."""

    cache_path = None

    def __init__(self, dispatcher: Any) -> None:
        self._dispatcher = dispatcher
        self._function = dispatcher.py_func

    def load_overload(self, signature: Any, context: Any) -> Any:
        with contextlib.suppress(*_NUMBA_CHANGED):
            if (result := self._load(signature, context)) is not None:
                return result
        for listener in on_compile:
            listener()
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        with contextlib.suppress(*_NUMBA_CHANGED):
            self._save(signature, result)

    def _load(self, signature: Any, context: Any) -> Any:
        from numba.core.compiler import CompileResult
        from numba.core.runtime import rtsys

        name, source = self._name(signature, context.codegen()), self._source()
        for directory in self._directories():
            try:
                content = (directory / name).read_bytes()
            except OSError:
                continue
            checksum, payload = content[:_DIGEST_SIZE], content[_DIGEST_SIZE:]
            if checksum == hashlib.sha256(source + payload).digest():
                # Machine code needs numba's runtime alone. Numba itself would load the whole
                # compiler here, which takes longer than a small search.
                rtsys.initialize(context)
                return CompileResult._rebuild(context, *pickle.loads(payload))
        return None

    def _save(self, signature: Any, result: Any) -> None:
        from numba.core.serialize import dumps

        if result.library.has_dynamic_globals:  # addresses, good for this process only
            return
        name, payload = self._name(signature, result.codegen), dumps(result._reduce())
        for directory in self._directories():
            with contextlib.suppress(OSError):
                directory.mkdir(parents=True, exist_ok=True)
                with replacing(directory / name) as temporary:
                    temporary.write_bytes(
                        hashlib.sha256(self._source() + payload).digest() + payload
                    )
                return

    def _name(self, signature: Any, codegen: Any) -> str:
        """Nodes with different processors share a directory, so the processor is in the name."""
        target = repr((signature, codegen.magic_tuple(), sys.implementation.cache_tag))
        digest = hashlib.sha256(target.encode()).hexdigest()[:16]
        return f"{self._function.__module__}.{self._function.__name__}-{digest}.nbc"

    def _source(self) -> bytes:
        import numba

        versions = numba.__version__, np.__version__, numba.config.BOUNDSCHECK
        return repr((versions, list(_ingredients(self._dispatcher, set())))).encode()

    def _directories(self) -> Iterator[Path]:
        """Where to look, best first. A kernel is saved in the first that can be written."""
        if chosen := os.environ.get("NUMBA_CACHE_DIR"):
            yield Path(chosen) / "chunkfinder"
        else:
            yield Path(self._function.__code__.co_filename).parent / "__pycache__"
            home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
            if os.path.isabs(home):
                yield Path(home) / "chunkfinder"
        with contextlib.suppress(OSError):
            private = Path(tempfile.gettempdir()) / f"chunkfinder-kernels-{os.getuid()}"
            private.mkdir(mode=0o700, exist_ok=True)
            status = private.lstat()
            # Whoever can write here can run code as this user.
            if status.st_uid == os.getuid() and not status.st_mode & 0o077:
                yield private


def _ingredients(value: Any, seen: set[int]) -> Iterator[object]:
    """All that decides a kernel's machine code: its own, its callees' and their constants."""
    if hasattr(value, "py_func"):
        yield sorted(value.targetoptions.items())
        value = value.py_func
    value = getattr(value, "_defn", value)  # the function behind an intrinsic
    if isinstance(value, FunctionType):
        if id(value) in seen or value.__module__.partition(".")[0] in ("numpy", "numba"):
            return
        seen.add(id(value))
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        yield from _ingredients((value.__code__, value.__defaults__, *cells), seen)
        for used in _globals_used(value.__code__, value.__globals__):
            yield from _ingredients(used, seen)
    elif isinstance(value, CodeType):
        yield value.co_code, value.co_names, value.co_argcount
        yield from _ingredients(value.co_consts, seen)
    elif isinstance(value, tuple):
        yield len(value), getattr(value, "_fields", None)
        for item in value:
            yield from _ingredients(item, seen)
    elif isinstance(value, np.ndarray):
        yield value.dtype.str, value.shape, value.tobytes()
    elif isinstance(value, type):
        members = getattr(value, "__members__", {}).values()
        yield value.__name__, getattr(value, "_fields", None), list(members)
    elif isinstance(value, int | float | complex | str | np.generic | np.dtype | None):
        yield value


def _globals_used(code: CodeType, namespace: dict[str, Any]) -> Iterator[object]:
    for name in code.co_names:
        value = namespace.get(name)
        if not isinstance(value, ModuleType):
            yield value
        elif value.__name__.partition(".")[0] not in ("numpy", "numba", "math"):
            yield from (vars(value).get(attribute) for attribute in code.co_names)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _globals_used(constant, namespace)
