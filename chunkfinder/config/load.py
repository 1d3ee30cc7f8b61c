"""From whatever the user has (YAML, a peer's file, a cube, a dict) to `Settings`."""

import contextlib
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from chunkfinder.config.draft import Draft
from chunkfinder.config.peers.duchamp import is_duchamp_line, read_duchamp
from chunkfinder.config.peers.parameters import Entry
from chunkfinder.config.peers.parset import is_selavy_line
from chunkfinder.config.peers.selavy import read_selavy
from chunkfinder.config.peers.sofia.lines import file_entries, is_sofia_line, word_entry
from chunkfinder.config.peers.sofia.read import read_sofia
from chunkfinder.config.presets.files import preset_files
from chunkfinder.config.settings import Settings
from chunkfinder.config.text import read_text
from chunkfinder.config.yaml_reader import MAX_DEPTH, read_value, read_yaml
from chunkfinder.errors import InputError

SettingsSource = Settings | Mapping[str, Any] | str | os.PathLike[str] | None
Change = tuple[str, Any, str]  # a dotted key, its value, and where that was written

_CUBE_NAME = re.compile(r"\.(fits?|fts|fz|gz|bz2|zarr|image|im)$|\]$", re.IGNORECASE)
_CUBE_STARTS = (b"SIMPLE  =", b"\x1f\x8b", b"BZh")
_YAML_LINE = re.compile(r"""\s*(?:["']?\w+["']?\s*:(?:\s|$)|[-{])""")


def load_settings(
    path: str | os.PathLike[str] | None, overrides: Iterable[str] = (), more: Sequence[str] = ()
) -> Settings:
    """Read and check the settings in a file, whose kind is told from its content.

    `path` is YAML or another finder's file; a cube, to search with the defaults; or None, for the
    defaults alone. Each override is ``KEY=VALUE``, as ``--set`` takes it, and its paths start from
    the working directory. The overrides lie over the file, and the file over any preset.
    As on SoFiA's command line, `path` and `more` may be SoFiA files and ``key=value`` words.
    """
    return _load(path, [_parse_override(text) for text in overrides], more)


def to_settings(source: SettingsSource, preset: str | None = None) -> Settings:
    """Settings from nothing (the defaults), a file, or a dict.

    The dict is shaped like the YAML, or has dotted keys as ``--set`` does, or both. `preset`
    replaces any preset that the source names.
    """
    changes: list[Change] = [] if preset is None else [("preset", preset, "preset")]
    if isinstance(source, Settings):
        if preset is None:
            return source
        source = source.model_dump(exclude_unset=True)
    if isinstance(source, Mapping):
        dotted = {k: v for k, v in source.items() if isinstance(k, str) and "." in k[1:-1]}
        nested = {key: value for key, value in source.items() if key not in dotted}
        changes += [(key, value, "settings") for key, value in dotted.items()]
        return _settle(Draft("settings", nested), changes)
    if source is None or isinstance(source, str | os.PathLike):
        return _load(source, changes)
    raise InputError(
        f"settings must be a dict, a Settings or the path of a file, not {type(source).__name__}."
    )


def _load(
    path: str | os.PathLike[str] | None, changes: list[Change], more: Sequence[str] = ()
) -> Settings:
    if path is None:
        return _settle(Draft("settings"), changes)
    path = Path(os.path.expanduser(path))
    overrides = {key: value for key, value, _ in changes}
    if more or _is_word(str(path)):
        draft = _read_arguments([str(path), *more], overrides)
    else:
        draft = _read(path, overrides)
    settings = _settle(draft, changes)
    if settings.output.duchamp is not None:
        # A Duchamp file may replace any file that it names as an output, but not itself.
        outputs = {output.resolve() for output in settings.output.duchamp.files.values()}
        if path.resolve() in outputs:
            raise InputError(f"{path} names itself as an output. Give that output another name.")
    return settings


def _settle(draft: Draft, changes: list[Change]) -> Settings:
    """Put the preset under a draft and the changes over it, and check the whole."""
    own = replace(draft, values=dict(draft.values), origins=dict(draft.origins))
    for key, value, origin in changes:
        own.put(tuple(key.split(".")), value, origin)
    name = _preset_name(own)
    if name is not None:
        file = preset_files()[name]
        draft.lay_over(read_yaml(file, read_text(file)))
        draft.source += f", with the preset {name}"
    for key, value, origin in changes:
        draft.override(tuple(key.split(".")), value, origin)
    draft.values["preset"] = name
    settings = draft.check()
    # `find` writes files only if the user sets something in output, whatever a preset sets.
    if name is not None and not own.values.get("output"):
        settings.output.model_fields_set.clear()
    return settings


def _preset_name(draft: Draft) -> str | None:
    given, names = draft.values.get("preset"), list(preset_files())
    name = str(given).strip().lower()
    if name == "none":
        return None
    if name not in names:
        raise InputError(
            f"{draft.origins.get(('preset',), draft.source)}: there is no preset "
            f"{str(given)[:80]!r}. The presets are {', '.join(names)}."
        )
    return name


def is_cube(path: Path) -> bool:
    """Whether a path names a cube, sound or not, rather than a file of settings."""
    if os.path.isdir(path) or _CUBE_NAME.search(path.name):
        return True
    # Looking into a pipe would use up its first bytes.
    if not (os.path.isfile(path) and os.access(path, os.R_OK)):
        return False
    with open(path, "rb") as file:
        return file.read(16).startswith(_CUBE_STARTS)


def cube_stem(path: Path) -> str:
    """A file's name without its endings, such as .fits.gz or an extension in brackets."""
    return re.sub(r"(\.\w+)?(\.gz|\.fz|\.bz2)?(\[.*\])?$", "", path.absolute().name, count=1)


def _read(path: Path, overrides: Mapping[str, Any]) -> Draft:
    if is_cube(path):
        return Draft(str(path), {"input": {"path": path}})
    text = read_text(path)
    lines = [line for line in text.split("\n") if line.strip() and line.lstrip()[0] != "#"]
    yaml = sum(_YAML_LINE.match(line) is not None for line in lines)
    duchamp, sofia = sum(map(is_duchamp_line, lines)), sum(map(is_sofia_line, lines))
    selavy = any(map(is_selavy_line, lines))  # a parset may hold many other programs' keys
    if (selavy or max(sofia, duchamp) > yaml) and str(overrides.get("preset")).lower() != "none":
        raise InputError(
            f"{path} is a Duchamp, SoFiA or Selavy file, which describes a whole search, so it "
            "takes no preset. Give the cube in its place, or leave the preset out."
        )
    if selavy:
        return read_selavy(path, text, overrides)
    if sofia > max(yaml, duchamp):
        return read_sofia(path, file_entries(path, text), overrides)
    if duchamp > yaml:
        return read_duchamp(path, text, overrides)
    return read_yaml(path, text)


def is_sofia_argument(argument: str) -> bool:
    """Whether a word on the command line is SoFiA's ``key=value``, or names one of its files."""
    path = Path(os.path.expanduser(argument))
    if _is_word(argument) or path.suffix == ".par":
        return True
    with contextlib.suppress(InputError):
        return os.path.isfile(path) and not is_cube(path) and _is_sofia_text(read_text(path))
    return False


def _is_sofia_text(text: str) -> bool:
    lines = text.split("\n")
    return any(map(is_sofia_line, lines)) and not any(map(is_selavy_line, lines))


def _is_word(argument: str) -> bool:
    return is_sofia_line(argument) and not os.path.exists(argument)


def _read_arguments(arguments: Sequence[str], overrides: Mapping[str, Any]) -> Draft:
    """Read SoFiA's command line: files and words, in order."""
    if str(overrides.get("preset")).lower() != "none":
        raise InputError("SoFiA's parameters describe a whole search. Leave the preset out.")
    entries: list[Entry] = []
    for argument in arguments:
        path = Path(os.path.expanduser(argument))
        if _is_word(argument):
            entries.append(word_entry(argument))
        elif not is_cube(path) and _is_sofia_text(text := read_text(path)):
            entries += file_entries(path, text)
        else:
            raise InputError(
                f"{path} is not a SoFiA parameter file, and only those go with other files or with "
                "key=value words. Give one cube or settings file, and changes as --set KEY=VALUE."
            )
    first = "the command line" if _is_word(arguments[0]) else arguments[0]
    return read_sofia(Path(first), entries, overrides)


def _parse_override(text: str) -> Change:
    key, equals, value = (part.strip() for part in text.partition("="))
    origin = f"--preset {value[:100]}" if key == "preset" else f"--set {text[:100]}"
    if not equals or not all(key.split(".")) or key.count(".") >= MAX_DEPTH:
        raise InputError(f"{origin}: write it as KEY=VALUE, such as --set threshold.snr=4.")
    return key, read_value(key.rpartition(".")[2], value, origin), origin
