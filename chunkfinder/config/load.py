"""From whatever the user has (YAML, a peer's file, a cube, a dict) to `Settings`."""

import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from chunkfinder.config.draft import Draft
from chunkfinder.config.peers.duchamp import is_duchamp_line, read_duchamp
from chunkfinder.config.peers.sofia import is_sofia_line, read_sofia
from chunkfinder.config.settings import Settings
from chunkfinder.config.text import read_text
from chunkfinder.config.yaml_reader import MAX_DEPTH, read_value, read_yaml
from chunkfinder.errors import InputError

SettingsSource = Settings | Mapping[str, Any] | str | os.PathLike[str] | None

_CUBE_NAME = re.compile(r"\.(fits?|fts|fz|gz|bz2|zarr|image|im)$|\]$", re.IGNORECASE)
_CUBE_STARTS = (b"SIMPLE  =", b"\x1f\x8b", b"BZh")
_YAML_LINE = re.compile(r"""\s*(?:["']?\w+["']?\s*:(?:\s|$)|[-{])""")


def load_settings(path: str | os.PathLike[str] | None, overrides: Iterable[str] = ()) -> Settings:
    """Read and check the settings in a file, whose kind is told from its content.

    `path` is a YAML, Duchamp or SoFiA file; a cube, to search with the defaults; or None, for the
    defaults alone. Each override is ``KEY=VALUE``, as ``--set`` takes it, and its paths start from
    the working directory.
    """
    changes = [_parse_override(text) for text in overrides]
    draft = Draft("settings")
    if path is not None:
        path = Path(os.path.expanduser(path))
        draft = _read(path, {key: value for key, value, _ in changes})
    for key, value, origin in changes:
        draft.override(tuple(key.split(".")), value, origin)
    settings = draft.check()
    if isinstance(path, Path) and settings.output.duchamp is not None:
        # A Duchamp file may replace any file that it names as an output, but not itself.
        outputs = {output.resolve() for output in settings.output.duchamp.files.values()}
        if path.resolve() in outputs:
            raise InputError(f"{path} names itself as an output. Give that output another name.")
    return settings


def to_settings(source: SettingsSource) -> Settings:
    """Settings from nothing (the defaults), a nested dict shaped like the YAML, or a file."""
    if isinstance(source, Settings):
        return source
    if isinstance(source, Mapping):
        return Draft("settings", dict(source)).check()
    if source is None or isinstance(source, str | os.PathLike):
        return load_settings(source)
    raise InputError(
        f"settings must be a dict, a Settings or the path of a file, not {type(source).__name__}."
    )


def is_cube(path: Path) -> bool:
    """Whether a path names a cube, sound or not, rather than a file of settings."""
    if os.path.isdir(path) or _CUBE_NAME.search(path.name):
        return True
    # Looking into a pipe would use up its first bytes.
    if not (os.path.isfile(path) and os.access(path, os.R_OK)):
        return False
    with open(path, "rb") as file:
        return file.read(16).startswith(_CUBE_STARTS)


def _read(path: Path, overrides: Mapping[str, Any]) -> Draft:
    if is_cube(path):
        return Draft(str(path), {"input": {"path": path}})
    text = read_text(path)
    lines = [line for line in text.split("\n") if line.strip() and line.lstrip()[0] != "#"]
    yaml = sum(_YAML_LINE.match(line) is not None for line in lines)
    duchamp, sofia = sum(map(is_duchamp_line, lines)), sum(map(is_sofia_line, lines))
    if sofia > max(yaml, duchamp):
        return read_sofia(path, text, overrides)
    if duchamp > yaml:
        return read_duchamp(path, text, overrides)
    return read_yaml(path, text)


def _parse_override(text: str) -> tuple[str, Any, str]:
    key, equals, value = (part.strip() for part in text.partition("="))
    origin = f"--set {text[:100]}"
    if not equals or not all(key.split(".")) or key.count(".") >= MAX_DEPTH:
        raise InputError(f"{origin}: write it as KEY=VALUE, such as --set threshold.snr=4.")
    return key, read_value(key.rpartition(".")[2], value, origin), origin
