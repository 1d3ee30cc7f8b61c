"""Settings written in YAML.

Values stay text until the setting that they belong to reads them. So ``1e-3`` is a number,
``2024`` can name a directory, and ``04:00:00`` or ``007`` is never turned into something else.
"""

import re
import warnings
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, get_args

from ruamel.yaml import YAML, events
from ruamel.yaml.error import YAMLError

from chunkfinder.config.draft import Draft, Key
from chunkfinder.config.sections.compute import as_scheduler
from chunkfinder.config.sections.section import Section, fields_of, section_types
from chunkfinder.config.sections.values import FilePath, as_path
from chunkfinder.config.settings import Settings
from chunkfinder.errors import InputError

MAX_DEPTH = 16
MAX_VALUES = 50_000

# To YAML the * of [1:10,1:10,*] starts an alias, so such a subsection is put in quotes.
_BARE_SUBSECTION = re.compile(r"(?<=region:) +(\[(?=[0-9:, ]*\*)[0-9:*, ]{1,200}\])")
_TAGS = {f"tag:yaml.org,2002:{name}" for name in ("str", "int", "float", "bool", "seq", "map")}


def read_yaml(path: Path, text: str) -> Draft:
    """The settings in a YAML file. Its relative paths start from its own directory."""
    draft = Draft(str(path))
    values = _Builder(str(path), draft.origins).build(text)
    if not isinstance(values, dict | None):
        raise InputError(
            f"{path} is neither a cube nor settings. Give a FITS file, YAML with sections such as "
            "'input:', or a Duchamp, SoFiA or Selavy parameter file."
        )
    # A pipe has no directory of its own.
    base = path.parent if path.is_file() and path.parts[:2] != ("/", "dev") else Path()
    draft.values = _anchored(values or {}, [Settings], base)
    return draft


def read_value(name: str, text: str, origin: str) -> Any:
    """One value as ``--set`` gives it: a YAML list, mapping or quoted text, or else plain text."""
    if name == "region" and "*" in text and text.startswith("["):
        return text
    if text.startswith(("[", "{", '"', "'")) and not text.startswith("{cube}"):
        return _Builder(origin, {}, numbered=False).build(text)
    return None if _is_null(text) else text


def _is_null(text: str) -> bool:
    return text in ("", "~", "null", "Null", "NULL")


def _anchored(values: dict[str, Any], kinds: list[type[Section]], base: Path) -> dict[str, Any]:
    values, fields = dict(values), fields_of(kinds)
    for name, value in values.items():
        annotation = fields[name].annotation if name in fields else None
        if isinstance(value, dict) and section_types(annotation):
            values[name] = _anchored(value, section_types(annotation), base)
        elif isinstance(value, str) and value.lower() != "none" and name in fields:
            # A bad value is left for its setting to report.
            with suppress(ValueError):
                if name == "scheduler":
                    values[name] = as_scheduler(value, base)
                elif annotation is Path or get_args(annotation) == (FilePath, type(None)):
                    values[name] = as_path(value, base)
    return values


class _Builder:
    """Makes dicts, lists and text from the parser's events, within the limits."""

    def __init__(self, source: str, origins: dict[Key, str], numbered: bool = True) -> None:
        self.source, self.origins, self.numbered = source, origins, numbered
        self.anchors: dict[str, tuple[Any, int, int]] = {}  # value, size, depth
        self.count = self.deepest = 0

    def build(self, text: str) -> Any:
        # YAML forbids tabs, which editors put in all the same.
        text = _BARE_SUBSECTION.sub(r' "\1"', text.expandtabs(8))
        stream = YAML(typ="safe", pure=True).parse(text)
        value = None
        try:
            with warnings.catch_warnings(action="ignore"):
                for event in stream:
                    if isinstance(event, events.NodeEvent):
                        found = self._value(event, stream, (), 0)
                        if value is not None and found is not None:
                            raise self._fault(event, "a second document begins; remove the ---")
                        value = value if found is None else found
        except (YAMLError, ValueError, AssertionError, OverflowError) as error:
            if isinstance(error, InputError):
                raise
            raise self._unparsed(error) from None
        return value

    def _value(self, event: Any, stream: Iterator[Any], key: Key, depth: int) -> Any:
        before, outer_deepest = self.count, self.deepest
        if isinstance(event, events.AliasEvent):
            if event.anchor not in self.anchors:
                raise self._fault(event, f"*{event.anchor} names no anchor; put text in quotes")
            value, size, height = self.anchors[event.anchor]
            self._count(event, size, depth + height)
            return value
        if event.tag not in (None, *_TAGS):
            raise self._fault(event, f"the tag {event.tag} is not allowed; write a plain value")
        self.deepest = 0
        self._count(event, 1 + len(getattr(event, "value", "")) // 100, depth)
        if isinstance(event, events.ScalarEvent):
            value = None if event.style is None and _is_null(event.value) else event.value
        elif isinstance(event, events.SequenceStartEvent):
            value = []
            while not isinstance(item := next(stream), events.SequenceEndEvent):
                value.append(self._value(item, stream, key, depth + 1))
        else:
            value = self._mapping(stream, key, depth + 1)
        if event.anchor:
            self.anchors[event.anchor] = value, self.count - before, self.deepest - depth
        self.deepest = max(self.deepest, outer_deepest)
        return value

    def _mapping(self, stream: Iterator[Any], key: Key, depth: int) -> dict[str, Any]:
        values: dict[str, Any] = {}
        lines: dict[str, int] = {}
        while not isinstance(event := next(stream), events.MappingEndEvent):
            name = self._value(event, stream, key, depth)
            if not isinstance(name, str):
                raise self._fault(event, "a key must be a name, such as 'threshold'")
            if name in lines:
                raise self._fault(
                    event, f"{'.'.join((*key, name))} is repeated from line {lines[name]}; keep one"
                )
            lines[name] = event.start_mark.line + 1
            self.origins[(*key, name)] = self._place(event.start_mark)
            values[name] = self._value(next(stream), stream, (*key, name), depth)
        if isinstance(values.get("<<"), dict):
            return {**values.pop("<<"), **values}
        return values

    def _count(self, event: Any, size: int, depth: int) -> None:
        self.count += size
        self.deepest = max(self.deepest, depth)
        if depth > MAX_DEPTH:
            raise self._fault(event, f"values nest deeper than the limit of {MAX_DEPTH} levels")
        if self.count > MAX_VALUES:
            raise self._fault(
                event,
                f"the settings pass the limit of {MAX_VALUES} values, counting aliases in full",
            )

    def _place(self, mark: Any) -> str:
        return f"{self.source}, line {mark.line + 1}" if self.numbered and mark else self.source

    def _fault(self, event: Any, text: str) -> InputError:
        return InputError(f"{self._place(event.start_mark)}: {text}.")

    def _unparsed(self, error: Exception) -> InputError:
        mark = getattr(error, "problem_mark", None)
        problem = getattr(error, "problem", None) or str(error).partition("\n")[0]
        opened = getattr(error, "context_mark", None)
        if self.numbered and mark and opened and opened.line != mark.line:
            problem += f", in what begins on line {opened.line + 1}"
        return InputError(
            f"{self._place(mark)}: this is not valid YAML: {problem}. Check the indentation and "
            "brackets, and that a space follows each colon."
        )
