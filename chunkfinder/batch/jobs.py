"""The directory and the settings of each of many cubes."""

from __future__ import annotations

import os
import re
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from chunkfinder.config.load import cube_stem
from chunkfinder.config.sections.section import Section
from chunkfinder.config.sections.values import as_path
from chunkfinder.config.settings import OutputSettings, Settings
from chunkfinder.config.template import yaml_value
from chunkfinder.errors import InputError, warn

# In a path among the settings, this stands for each cube's own name.
PLACEHOLDER = "{cube}"


class Job(NamedTuple):
    """The search of one cube."""

    name: str  # of its directory, and of its rows in the joined catalogue
    settings: Settings


def make_jobs(
    cubes: Sequence[Path], load: Callable[[list[str]], Settings]
) -> tuple[list[Job], Settings]:
    """Return a job for each cube, and the settings of the whole, without opening any cube.

    `load` gives the user's settings with further overrides, each as ``KEY=VALUE``.
    """
    paths = _distinct(cubes)
    whole = load([f"input.path={yaml_value(paths[0])}"])
    products = list(dict.fromkeys([*whole.output.products, "catalogue"]))
    jobs = []
    for path, name in zip(paths, directory_names(paths), strict=True):
        directory = whole.output.directory / name
        own = {"input.path": path, "output.directory": directory, "output.products": products}
        settings = load([f"{key}={yaml_value(value)}" for key, value in own.items()])
        jobs.append(Job(name, _filled_in(settings, cube_stem(path))))
    _refuse_shared_files(jobs)
    return jobs, whole


def directory_names(paths: Sequence[Path]) -> list[str]:
    """Each cube's name without its ending, or where two share that, enough to tell them apart."""
    names = [cube_stem(path).lstrip(".") or "cube" for path in paths]
    # Some file systems ignore case.
    for shared in [name for name, n in Counter(map(str.casefold, names)).items() if n > 1]:
        rows = [row for row, name in enumerate(names) if name.casefold() == shared]
        common = os.path.commonpath([paths[row].parent for row in rows])
        for row in rows:
            names[row] = re.sub(r"\W+", "_", str(paths[row].relative_to(common))).strip("_")
    first: dict[str, Path] = {}
    for name, path in zip(names, paths, strict=True):
        if (other := first.setdefault(name.casefold(), path)) != path:
            raise InputError(
                f"The results of {other} and {path} would both go in {name}. Rename one of them."
            )
    return names


def _distinct(cubes: Sequence[Path]) -> list[Path]:
    paths: dict[str, Path] = {}
    for cube in cubes:
        if cube.suffix.lower() in (".yaml", ".yml", ".par", ".in"):
            raise InputError(f"{cube} is not a cube. Give one file of settings, before the cubes.")
        path = Path(os.path.expanduser(cube)).absolute()
        if (real := os.path.realpath(path)) in paths:
            warn(f"{cube} is named more than once, and is searched once.")
        paths.setdefault(real, path)
    return list(paths.values())


def _filled_in(section: Any, stem: str) -> Any:
    """The settings with a cube's name in place of the placeholder in their paths."""
    changes = {}
    for name, value in section:
        if isinstance(value, Section):
            changes[name] = _filled_in(value, stem)
        elif isinstance(value, Path) and name not in ("path", "directory"):
            changes[name] = Path(str(value).replace(PLACEHOLDER, stem))
    return section.model_copy(update=changes)


def _refuse_shared_files(jobs: Sequence[Job]) -> None:
    """A Duchamp or Selavy file may give whole paths, which each cube would overwrite."""
    owners: dict[Path, str] = {}
    for name, settings in jobs:
        for path in _named_outputs(settings.output):
            if owners.setdefault(path.resolve(), name) != name:
                raise InputError(
                    f"{owners[path.resolve()]} and {name} would both write {path}. With many "
                    "cubes, name each output without a directory."
                )


def _named_outputs(output: OutputSettings) -> list[Path]:
    names: list[object] = [*output.duchamp.files.values()] if output.duchamp else []
    if selavy := output.selavy:
        names += [selavy.hi_catalogue, *selavy.box_maps.values()]
        names += [extraction.base for extraction in selavy.extractions]
    return [as_path(name, output.directory) for name in names if name]
