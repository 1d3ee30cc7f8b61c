"""One catalogue from those of many cubes, copied a few rows at a time."""

from __future__ import annotations

import csv
import json
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TextIO

from chunkfinder.engine.checkpoint.lock import locked
from chunkfinder.errors import warn
from chunkfinder.output.publish import Publisher, Target

NAME = "joined_catalogue.ecsv"
_KEY = "joined"
_CUBE = {"name": "cube", "datatype": "string", "description": "The directory of its cube's results"}
# What the positions mean, beyond their units.
_FRAMES = ("frame", "equinox", "spectral_type", "specsys")
_BYTES_AT_A_TIME = 1 << 20


class _Header(NamedTuple):
    columns: list[dict[str, Any]]  # as ECSV describes them
    meta: dict[str, Any]


def check_joined(directory: Path, overwrite: bool) -> None:
    """Refuse, before any work, a joined catalogue that cannot be written."""
    _publisher(directory).check(overwrite)


def write_joined(catalogues: Mapping[str, Path], failed: Sequence[str], directory: Path) -> Path:
    """Join ECSV catalogues, given by the names of their cubes, and return the new file."""
    publisher = _publisher(directory)
    with locked([directory]):
        publisher.finish_swap()
        publisher.resume(target := publisher.targets[0], _KEY, reuse=False)
        with publisher.staged(target, _KEY).open("w", encoding="utf-8", errors="replace") as file:
            _join(catalogues, failed, file)
        publisher.complete(target, _KEY)
        publisher.swap(_KEY)
    return target.paths[0]


def _publisher(directory: Path) -> Publisher:
    return Publisher(directory, _KEY, [Target(NAME, (directory / NAME,))], [])


def _join(catalogues: Mapping[str, Path], failed: Sequence[str], joined: TextIO) -> None:
    columns: dict[tuple[object, ...], dict[str, Any]] = {}
    metas = {}
    for name, path in catalogues.items():
        with path.open(encoding="utf-8") as file:
            own, metas[name] = _read_header(file)
        _add_columns(columns, own, name)
    shared = {k: v for k, v in metas[name].items() if all(m.get(k) == v for m in metas.values())}
    cubes = {name: {k: m[k] for k in m if k not in shared} for name, m in metas.items()}
    for key in _FRAMES:
        if len(values := {str(meta[key]) for meta in cubes.values() if key in meta}) > 1:
            warn(
                f"The cubes differ in {key} ({', '.join(sorted(values))}). In {NAME}, each "
                "source's position is as its own cube gives it."
            )
    described = [_CUBE, *columns.values()]
    lines = ["%ECSV 1.0", "---", "datatype:", *(f"- {json.dumps(entry)}" for entry in described)]
    lines.append("meta: " + json.dumps(shared | {"cubes": cubes, "failed": list(failed)}))
    joined.writelines(f"# {line}\n" for line in lines)
    joined.write(" ".join(entry["name"] for entry in described) + "\n")
    for name, path in catalogues.items():
        with path.open(encoding="utf-8") as file:
            places = {_meaning(entry): n for n, entry in enumerate(_read_header(file).columns)}
            joined.writelines(_rows(file, name, [places.get(meaning) for meaning in columns]))


def _read_header(file: TextIO) -> _Header:
    """Read up to the first row. Our catalogues write each part of their YAML header as JSON."""
    columns, meta = [], {}
    while (line := file.readline()).startswith("#"):
        if line.startswith("# - "):
            columns.append(json.loads(line.removeprefix("# - ")))
        elif line.startswith("# meta: "):
            meta = json.loads(line.removeprefix("# meta: "))
    return _Header(columns, meta)


def _meaning(entry: Mapping[str, Any]) -> tuple[object, ...]:
    return entry["name"], entry["datatype"], entry.get("unit"), entry.get("meta", {}).get("ucd")


def _add_columns(
    columns: dict[tuple[object, ...], dict[str, Any]], own: list[dict[str, Any]], cube: str
) -> None:
    """Values in another unit, or of another kind, never share a column: they get a numbered one."""
    numbered = []
    for entry in own:
        if _meaning(entry) not in columns:
            name = entry["name"]
            if earlier := sum(meaning[0] == name for meaning in columns):
                numbered.append(name := f"{name}_{earlier + 1}")
            columns[_meaning(entry)] = entry | {"name": name}
    if numbered:
        warn(
            f"{cube} has other units or axes than the cubes before it, so in {NAME} its values "
            f"are in columns of their own, such as {', '.join(numbered[:3])}. input.flux_unit, "
            "input.spectral_type and input.spectral_unit can make them agree."
        )


def _rows(file: TextIO, cube: str, places: list[int | None]) -> Iterator[str]:
    """A catalogue's rows, with its cells at these places; an empty cell stands for None."""
    start = _quoted(cube) + " "
    while lines := file.readlines(_BYTES_AT_A_TIME):
        if places == list(range(len(places))):
            yield start + start.join(lines)
            continue
        for cells in csv.reader(lines, delimiter=" "):
            yield start + " ".join(_quoted("" if n is None else cells[n]) for n in places) + "\n"


def _quoted(text: str) -> str:
    return '"' + text.replace('"', '""') + '"'
