"""A product, and the ways of making one that our files and the peers' have in common.

Writers are named rather than imported, so that a run loads only those that it uses.
"""

from __future__ import annotations

from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

from chunkfinder.config.settings import Settings
from chunkfinder.cube.cube import Cube
from chunkfinder.engine.budget import Budget, Stage
from chunkfinder.engine.engine import Engine
from chunkfinder.filters.products import Filtered, Prepared
from chunkfinder.output.findings import Findings
from chunkfinder.output.publish import Target


class Maker(NamedTuple):
    """What writes a product and, if that runs tasks, what plans them."""

    write: Callable[[Findings, Path, Engine], object]
    plan: Callable[[Prepared, Filtered, Cube, Settings, Budget], list[Stage]] | None = None
    draws: bool = False  # with matplotlib


class Product(NamedTuple):
    target: Target
    maker: Maker


def lazy(name: str, **options: object) -> Callable[..., Any]:
    """The function `module:function` of this package, with keyword arguments filled in."""
    module, function = name.split(":")

    def call(*arguments: object) -> Any:
        found = getattr(import_module(f"chunkfinder.output.{module}"), function)
        return found(*arguments, **options)

    return call


def on_driver(name: str, **options: object) -> Maker:
    """A writer that runs no tasks, and so takes no engine."""
    write = lazy(name, **options)
    return Maker(lambda findings, path, engine: write(findings, path))


def mask(**options: object) -> Maker:
    return Maker(lazy("images.mask:write_mask", **options), lazy("images.mask:plan_mask"))


def raw_mask(**options: object) -> Maker:
    write = lazy("images.raw_mask:write_raw_mask", **options)
    return Maker(write, lazy("images.raw_mask:plan_raw_mask"))


def volume(kind: str, axes: str = "input") -> Maker:
    write = lazy("images.cubes:write_cube", kind=kind, axes=axes)
    return Maker(write, lazy("images.cubes:plan_cube", kind=kind))


def maps(name: str, **options: object) -> Maker:
    return Maker(lazy(name, **options), lazy("images.moments:plan_maps"))


def cubelets(name: str, **options: object) -> Maker:
    return Maker(lazy(name, **options), lazy("images.cubelets:plan_cubelets"))


def regions(format: str) -> Maker:
    return on_driver("regions:write_regions", format=format)


def spectra(function: str) -> Maker:
    plan = lazy("spectra:plan_spectra")
    return Maker(lazy(f"spectra:{function}"), lambda prepared, _, *rest: plan(prepared, *rest))


def plots(function: str, **options: object) -> Maker:
    return Maker(lazy(f"plots.files:{function}", **options), lazy("plots.files:plan_plots"), True)
