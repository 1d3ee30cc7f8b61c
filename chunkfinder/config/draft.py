"""Settings as they were written, and the checking that turns them into `Settings`."""

import difflib
import re
import reprlib
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from chunkfinder.config.sections.search import Level
from chunkfinder.config.sections.section import Section, fields_of, section_types, spell_out
from chunkfinder.config.settings import Settings
from chunkfinder.errors import InputError

Key = tuple[str, ...]

_MOST_ERRORS = 5
_METHOD = ("filter", "method")
_FILTERS = section_types(Settings.model_fields["filter"].annotation)
_METHODS = " or ".join(
    ", ".join(kind.model_fields["method"].default for kind in _FILTERS).rsplit(", ", 1)
)
_PLAIN_WORDS = {
    "int_parsing": "must be a whole number",
    "int_parsing_size": "must be a smaller number",
    "int_type": "must be a whole number",
    "int_from_float": "must be a whole number",
    "float_parsing": "must be a number",
    "float_type": "must be a number",
    "bool_parsing": "must be true or false",
    "bool_type": "must be true or false",
    "string_type": "must be text",
    "tuple_type": "must be a list",
    "missing": "must be three sizes: [z, y, x]",
    "too_long": "must be three sizes: [z, y, x]",
    "union_tag_not_found": f"needs a method: {_METHODS}",
}
_short = reprlib.Repr()
_short.maxstring, _short.maxlevel, _short.maxlist = 80, 2, 8


def nearest(name: str, names: Iterable[str]) -> str:
    """The name most like this one, whatever the letter case."""
    by_lower = {valid.lower(): valid for valid in names}
    return by_lower[difflib.get_close_matches(name.lower()[:100], by_lower, 1, 0.0)[0]]


@dataclass
class Draft:
    """Nested values, not yet checked, with the place where each was written."""

    source: str
    values: dict[str, Any] = field(default_factory=dict)
    origins: dict[Key, str] = field(default_factory=dict)
    _overridden: set[Key] = field(default_factory=set)

    def put(self, key: Key, value: Any, origin: str) -> None:
        """Set one value, making and switching on the sections above it."""
        values, kinds = self.values, list[type[Section]]([Settings])
        for name in key[:-1]:
            known = fields_of(kinds).get(name)
            inner = values.get(name) if known is None else spell_out(known, values.get(name))
            kinds = [] if known is None else section_types(known.annotation)
            # A copy, because an alias in a YAML file makes two keys share one mapping.
            values[name] = dict(inner) if isinstance(inner, dict) else {}
            values = values[name]
        values[key[-1]] = value
        self.origins = {k: v for k, v in self.origins.items() if k[: len(key)] != key}
        self.origins[key] = origin

    def override(self, key: Key, value: Any, origin: str) -> None:
        """Like `put`, but first drop the values that this one makes meaningless."""
        section = key[:-1]
        stale = _displaced(key, value, self._section(section))
        if key == _METHOD:
            stale = [other for other in stale if (*section, other) not in self._overridden]
        self.put(key, value, origin)
        self._overridden.add(key)
        for other in stale:
            self._section(section).pop(other, None)

    def lay_over(self, preset: "Draft") -> None:
        """Take from a preset each value that these settings neither give nor make meaningless."""
        self.values = _merged(preset.values, self.values, ())
        self.origins = {k: v for k, v in preset.origins.items() if k not in self.origins} | (
            self.origins
        )

    def _section(self, key: Key) -> dict[str, Any]:
        values: Any = self.values
        for name in key:
            values = values.get(name) if isinstance(values, dict) else None
        return values if isinstance(values, dict) else {}

    def check(self) -> Settings:
        """The settings, or an InputError that gives the place and the cure of each fault."""
        try:
            return Settings.model_validate(self.values)
        except ValidationError as error:
            faults: dict[Key, list[ErrorDetails]] = {}
            for fault in error.errors():
                faults.setdefault(_key_of(fault), []).append(fault)
        lines = [self._explain(key, found) for key, found in list(faults.items())[:_MOST_ERRORS]]
        if len(faults) > _MOST_ERRORS:
            lines.append(f"... and {len(faults) - _MOST_ERRORS} more.")
        raise InputError("\n".join(lines))

    def _explain(self, key: Key, faults: list[ErrorDetails]) -> str:
        fault, name = faults[0], ".".join(key)
        if fault["type"] in ("extra_forbidden", "invalid_key"):
            text = f"{_short.repr(name)} is not a setting{_suggestion(key, fault)}"
        elif fault["type"] == "union_tag_invalid":
            text = f"{name}.method must be {_METHODS}; found {_short.repr(fault['ctx']['tag'])}"
            key = (*key, "method")
        elif fault["type"] in ("model_type", "model_attributes_type"):
            keys = ", ".join(fields_of(_kinds_at(key)))
            text = f"{name} must be a section with keys ({keys}); found {_shown(fault)}"
        else:
            # A value that may take several forms has one fault for each form.
            forms = list(dict.fromkeys(map(requirement, faults)))
            text = " or ".join([forms[0], *(form.removeprefix("must be ") for form in forms[1:])])
            if not _kinds_at(key) and fault["type"] != "missing":
                text = text.replace("; did", f"; found {_shown(fault)}; did", 1)
                text += "" if text.endswith("?") else f"; found {_shown(fault)}"
            text = f"{name} {text}".strip()
        return f"{self._origin(key)}: {text}{'' if text.endswith('?') else '.'}"

    def _origin(self, key: Key) -> str:
        """Where a key was written; failing that, the last key within it, or its section."""
        while key:
            within = [place for k, place in self.origins.items() if k[: len(key)] == key]
            if within:
                return self.origins.get(key, within[-1])
            key = key[:-1]
        return self.source


def _displaced(key: Key, value: Any, section: Mapping[str, Any]) -> list[str]:
    """The other keys of a section that mean nothing once `key` has this value."""
    kinds, name = _kinds_at(key[:-1]), key[-1]
    if kinds and issubclass(kinds[0], Level) and name in kinds[0].alternatives:
        others = [other for other in kinds[0].alternatives if other != name]
        return [] if str(value).lower() == "none" else others
    if key == _METHOD and section.get("method", value) != value:
        return [other for other in section if other != name]
    return []


def _merged(under: Mapping[str, Any], over: Mapping[str, Any], key: Key) -> dict[str, Any]:
    """Two sets of values for the section at `key`, as one. Those of `over` win."""
    stale = {old for name, new in over.items() for old in _displaced((*key, name), new, under)}
    values = {name: value for name, value in under.items() if name not in stale}
    fields = fields_of(_kinds_at(key))
    for name, value in over.items():
        if name in values and _kinds_at((*key, name)) and str(value).lower() != "none":
            below, above = (spell_out(fields[name], v) for v in (values[name], value))
            if isinstance(below, Mapping) and isinstance(above, Mapping):
                value = _merged(below, above, (*key, name))
        elif name in values and value is None and fields[name].default_factory:
            continue  # a heading with nothing under it, of a section that is always on
        values[name] = value
    return values


def _kinds_at(key: Key) -> list[type[Section]]:
    kinds: list[type[Section]] = [Settings]
    for name in key:
        known = fields_of(kinds).get(name)
        kinds = [] if known is None else section_types(known.annotation)
    return kinds


def _key_of(fault: ErrorDetails) -> Key:
    """The setting at fault, without the list indices and union members that pydantic adds."""
    place = list(fault["loc"])
    if place[:1] == ["filter"]:
        del place[1:2]
    key: Key = ()
    for name in place:
        if not _kinds_at(key):
            break
        key = (*key, str(name))
    return key


def requirement(fault: ErrorDetails) -> str:
    """What pydantic found wrong with a value, in words that follow the value's name."""
    text = _PLAIN_WORDS.get(fault["type"], fault["msg"]).removeprefix("Value error, ")
    text = re.sub(r"^(Input|String|Value) should", "must", text)
    return text.replace("greater than or equal to", "at least").replace(
        "less than or equal to", "at most"
    )


def _shown(fault: ErrorDetails) -> str:
    return "nothing" if fault["input"] is None else _short.repr(fault["input"])


def _all_keys(key: Key = ()) -> Iterator[Key]:
    for name in fields_of(_kinds_at(key)):
        yield (*key, name)
        yield from _all_keys((*key, name))


def _suggestion(key: Key, fault: ErrorDetails) -> str:
    section, name = key[:-1], key[-1]
    kinds = _kinds_at(section)
    if section == ("filter",):
        method = fault["loc"][1]
        own = [kind for kind in kinds if kind.model_fields["method"].default == method]
        if name in fields_of(kinds):
            return f" of the method {method}, which takes {', '.join(fields_of(own))}"
        kinds = own
    if "." in name and tuple(name.split(".")) in set(_all_keys()):
        outer, inner = name.rsplit(".", 1)
        return f" as it is written. Put {inner} inside a section called {outer}"
    closest = nearest(name, fields_of(kinds))
    text = f". The nearest valid key is {'.'.join((*section, closest))}"
    elsewhere = [".".join(other) for other in _all_keys() if other[-1] == name]
    return f". Did you mean {' or '.join(elsewhere[:3])}?{text[1:]}" if elsewhere else text
