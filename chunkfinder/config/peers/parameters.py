"""What the readers of Duchamp's and SoFiA's parameter files share."""

import math
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from chunkfinder.config.draft import Draft, nearest
from chunkfinder.config.sections.values import NUMBER
from chunkfinder.errors import InputError, warn

MAX_PARAMETERS = 500

_QUOTED = re.compile(r"""(["'])(.*?)\1\s*(?:#.*)?""")


class Entry(NamedTuple):
    """One parameter, as a line of a file gives it."""

    line: int
    name: str
    value: str
    source: str = ""  # another file than the first, or with no line, the command line


def value_text(text: str, comment: str) -> str:
    """A value without its quotes, or without the comment that the pattern `comment` begins."""
    quoted = _QUOTED.fullmatch(text.strip())
    return quoted[2] if quoted else re.split(comment, text, maxsplit=1)[0].strip()


class Parameters:
    """A peer's parameters, and the draft into which they are being translated."""

    def __init__(self, path: Path, program: str, defaults: Mapping[str, str]) -> None:
        self.path, self.program, self.defaults = path, program, defaults
        self.given: dict[str, Entry] = {}
        self.draft = Draft(str(path))

    def read(
        self, entries: Iterable[Entry], other_names: Mapping[str, str], strict: bool = True
    ) -> None:
        """Take in a file's lines. An unknown name is refused if `strict`, and else noted."""
        names = {name: name for name in self.defaults} | dict(other_names)
        by_lower = {name.lower(): meant for name, meant in names.items()}
        for count, entry in enumerate(entries, 1):
            place = self._where(entry)
            if count > MAX_PARAMETERS:
                raise InputError(
                    f"{place}: the file passes the limit of {MAX_PARAMETERS} parameters. "
                    "Give each one once."
                )
            name = by_lower.get(entry.name.lower())
            if name is None:
                fault = (
                    f"{place}: {entry.name[:80]!r} is not a {self.program} parameter"
                    f"{'' if strict else ', and is ignored'}. "
                    f"The nearest valid key is {nearest(entry.name, names)}."
                )
                if strict:
                    raise InputError(fault)
                warn(fault)
                continue
            if name in self.given and self.given[name].source == entry.source:
                earlier = f" from line {self.given[name].line}" if entry.line else ""
                warn(
                    f"{place}: {entry.name} is repeated{earlier}. "
                    f"The last value counts, as in {self.program}."
                )
            self.given[name] = entry

    def text(self, name: str) -> str:
        return self.given[name].value if name in self.given else self.defaults[name]

    def place(self, name: str) -> str:
        entry = self.given.get(name)
        return f"{self._where(entry)}: {entry.name}" if entry else f"{self.path}: {name}"

    def _where(self, entry: Entry) -> str:
        return f"{entry.source or self.path}, line {entry.line}" if entry.line else entry.source

    def refusal(self, name: str, reason: str) -> InputError:
        return InputError(f"{self.place(name)} {reason}.")

    def note(self, name: str, remark: str) -> None:
        """Tell the user about a parameter, if the file gives it."""
        if name in self.given:
            warn(f"{self.place(name)} {remark}.")

    def number(self, name: str) -> float:
        text = self.text(name)
        if not re.fullmatch(NUMBER, text) or not math.isfinite(float(text)):
            raise self.refusal(name, f"must be a number; found {text[:80]!r}")
        return float(text)

    def choice(self, name: str, meanings: Mapping[str, Any]) -> Any:
        """What the parameter's word means, whatever its letter case."""
        text = self.text(name)
        if text.lower() not in meanings:
            words = ", ".join(word for word in meanings if word)
            raise self.refusal(name, f"must be one of {words}; found {text[:80]!r}")
        return meanings[text.lower()]

    def set(self, key: str, value: Any, name: str | None = None) -> None:
        """Give one of our settings a value, which the parameter `name` decided."""
        self.draft.put(tuple(key.split(".")), value, self.place(name) if name else str(self.path))

    def copy(self, section: str, **names: str) -> None:
        """Copy parameters, as they are, to the keys of a section. Unset ones are left out."""
        for key, name in names.items():
            if self.text(name) or self.defaults[name]:
                self.set(f"{section}.{key}", self.text(name), name)

    def copy_words(self, section: str, **names: str) -> None:
        """Like `copy`, for choices that we spell as the peer does."""
        for key, name in names.items():
            self.set(f"{section}.{key}", self.text(name).lower(), name)

    def copy_positive(self, section: str, **names: str) -> None:
        """Like `copy`, for parameters that zero or a negative number switches off."""
        for key, name in names.items():
            if self.text(name) and self.number(name) > 0:
                self.set(f"{section}.{key}", self.text(name), name)


def parse_defaults(table: str) -> dict[str, str]:
    """Names and defaults, from words written ``name`` or ``name=default``."""
    return {word.partition("=")[0]: word.partition("=")[2] for word in table.split()}
