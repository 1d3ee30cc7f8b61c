"""The keys by which finished work is found again.

Nobody lists what a piece of work depends on. Its key comes from the function that does it, the
arguments of that function, and the source of every module that those import, directly or not. So
a change to any of them makes the work new, and a change to nothing else does.
"""

from __future__ import annotations

import dataclasses
import hashlib
import json
import os
import re
from functools import cache, cached_property, partial
from pathlib import Path
from types import MethodType
from typing import Any

import numpy as np

_PACKAGE = Path(__file__).parents[2]
_PLAIN = str, bytes, int, float, range, Path, np.ndarray, np.generic, np.dtype
_IMPORT = re.compile(rb"^ *from chunkfinder([\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


def fingerprint(*values: object) -> str:
    """Return a digest of plain data that is the same in every release, as an input's must be."""
    text = json.dumps(values, default=_plain, sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:20]


def key_of(*work: object) -> str:
    """Return the key of some work: functions, `functools.partial`s of them, and their arguments.

    An object counts as its class and its fields, or else as its `key` if it has one. An empty
    `key` says that the object, an engine or a cache for instance, has no bearing on any result.
    """
    modules: set[str] = set()
    described = _describe(work, modules)
    return fingerprint(described, [_code_version(module) for module in sorted(modules)])


def attributes_of(value: object) -> dict[str, Any]:
    """Return an object's attributes, less those that it works out from the others."""
    cached = (n for n in vars(value) if isinstance(getattr(type(value), n, None), cached_property))
    return {name: vars(value)[name] for name in vars(value).keys() - set(cached)}


def _plain(value: Any) -> object:
    if isinstance(value, np.ndarray):
        digest = hashlib.sha256(np.ascontiguousarray(value).data).hexdigest()
        return value.dtype.str, value.shape, digest
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, bytes | Path | np.dtype | range):
        return str(value)
    return [getattr(value, field.name) for field in dataclasses.fields(value)]


def _describe(value: Any, modules: set[str]) -> object:
    """Turn a value into plain data, and note the modules whose code it brings."""
    if isinstance(value, _PLAIN):
        return value
    if value is None or type(value) in (tuple, list):
        return value and [_describe(item, modules) for item in value]
    if isinstance(value, dict):
        return {str(name): _describe(item, modules) for name, item in value.items()}
    if isinstance(value, partial):
        return _describe((value.func, value.args, value.keywords), modules)
    if isinstance(value, MethodType):
        return _describe((value.__func__, value.__self__), modules)
    if hasattr(value, "__qualname__"):  # a function or a class
        modules.add(value.__module__ or "")
        captured = [cell.cell_contents for cell in getattr(value, "__closure__", None) or ()]
        return value.__module__, value.__qualname__, _describe(captured, modules)
    if isinstance(key := getattr(value, "key", None), str):
        return key or None
    parts = tuple(value) if isinstance(value, tuple) else attributes_of(value)
    return _describe((type(value), parts), modules)


@cache
def _code_version(module: str) -> str:
    """Return a digest of the source of one of our modules, and of all that it imports."""
    package, _, name = module.partition(".")
    digests: dict[str, bytes] = {}
    waiting = [name] if package == "chunkfinder" else []
    while waiting:
        if (name := waiting.pop()) not in digests:
            digests[name], imported = _read_module(name)
            waiting += imported
    return hashlib.sha256(b"".join(digests[name] for name in sorted(digests))).hexdigest()


@cache
def _read_module(name: str) -> tuple[bytes, list[str]]:
    """Return the digest of a module's source, and the modules that it imports."""
    source = Path(_source_file(name)).read_bytes()
    imported = []
    for package, names in _IMPORT.findall(source):
        parent = package.decode().lstrip(".")
        if _is_module(parent):
            imported.append(parent)
        else:  # a package, so the names are modules
            imported += [f"{parent}.{name}" for name in re.findall(r"\w+", names.decode())]
    return hashlib.sha256(source).digest(), [n for n in imported if _is_module(n)]


@cache
def _is_module(name: str) -> bool:
    return os.path.isfile(_source_file(name))


def _source_file(module: str) -> str:
    return f"{_PACKAGE}/{module.strip('.').replace('.', '/')}.py"
