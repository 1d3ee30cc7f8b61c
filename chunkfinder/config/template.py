"""Settings written out as commented YAML."""

import re
import textwrap
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from chunkfinder.config.sections.section import Section, section_types
from chunkfinder.config.settings import OutputSettings, Settings

_PLAIN = re.compile(r"(?!(?:null|Null|NULL)$)(?:[\w/]|-\w)[\w./+-]*(?: [\w./+-]+)*|\.")


def to_yaml(settings: Settings, directory: Path, heading: str = "") -> str:
    """YAML that reads back as these settings when it is saved in `directory`.

    Every setting is described. Those that are unset, and the sections that are off, are comments.
    A preset is written out and not named, so that a setting taken out of the file is really off.
    """
    lines = [f"# {_escaped(line)}".rstrip() for line in heading.splitlines()]
    for name in Settings.model_fields:
        if name != "preset":
            lines += ["", *_entry(settings, name, directory.absolute())]
    return "\n".join(lines).lstrip("\n") + "\n"


def yaml_value(value: Any, directory: Path | None = None) -> str:
    """One value in YAML. A path inside `directory` is written relative to it."""
    if isinstance(value, list | tuple):
        return f"[{', '.join(yaml_value(item, directory) for item in value)}]"
    if isinstance(value, Path):
        inside = directory is not None and value.is_relative_to(directory)
        text = str(value.relative_to(directory) if directory and inside else value)
        value = f"./{text}" if text.startswith("~") or text.lower() == "none" else text
    if not isinstance(value, str):
        return repr(value).lower().removesuffix(".0")
    if _PLAIN.fullmatch(value):
        return value
    return '"' + _escaped(value.replace("\\", "\\\\").replace('"', '\\"')) + '"'


def _escaped(text: str) -> str:
    # read_text would change curly quotes and minus signs.
    return "".join(
        c if c.isprintable() and c not in "\u2212\u201c\u201d" else f"\\U{ord(c):08x}" for c in text
    )


def _entry(section: Section, name: str, directory: Path) -> Iterator[str]:
    field, value = type(section).model_fields[name], getattr(section, name)
    yield from (f"# {line}" for line in textwrap.wrap(field.description or "", 92))
    if isinstance(value, Section):
        yield f"{name}:"
        # The names of Duchamp's files start from the output directory.
        base = directory
        if isinstance(section, OutputSettings) and name == "duchamp":
            base = section.directory
        for inner in type(value).model_fields:
            yield from (f"  {line}" for line in _entry(value, inner, base))
    elif kinds := section_types(field.annotation):
        yield from (f"# {name}: {_one_line(kind())}" for kind in kinds)
    elif isinstance(value, Mapping):
        yield f"{name}:" if value else f"{name}: {{}}"
        for key, item in value.items():
            yield f"  {yaml_value(key)}: {yaml_value(item, directory)}"
    elif value is None and field.default is None:
        yield f"# {name}:"
    elif name == "memory":
        yield f"{name}: {value >> 20} MiB" if value % (1 << 20) == 0 else f"{name}: {value}"
    else:
        yield f"{name}: {yaml_value(value, directory)}"


def _one_line(section: Section) -> str:
    """A section that is off, with the first few of its defaults."""
    given = [(key, value) for key, value in section if value not in (None, {})]
    items = [
        f"{key}: {yaml_value(value)}" for key, value in given if not isinstance(value, Section)
    ]
    return f"{{{', '.join(items[:3])}}}"
