"""SoFiA's values. It runs with almost any, so each odd one is read as it would be, and noted."""

import math
import re

from chunkfinder.config.peers.parameters import Parameters
from chunkfinder.config.sections.values import NUMBER

SWITCH = dict.fromkeys(("true", "yes", "1"), True) | dict.fromkeys(("false", "no", "0", ""), False)
_LARGEST_PIXEL = 999_999_999


class SofiaParameters(Parameters):
    """Reads switches, words, numbers and lists by SoFiA's rules."""

    def on(self, name: str) -> bool:
        return SWITCH[self.word(name, *SWITCH, otherwise="false")]

    def word(self, name: str, *words: str, otherwise: str) -> str:
        """One of `words`, in any letter case. SoFiA takes any other as `otherwise`."""
        text = self.text(name)
        word = text.lower()
        if word not in (*words, otherwise):
            self._taken(name, otherwise, ", as in SoFiA")
            return otherwise
        if word in SWITCH and "true" in words:
            if SWITCH[word] and text != "true":
                self._taken(name, "true", ", though SoFiA would take it as false")
        elif word not in (text, otherwise):
            self._taken(name, word, f", though SoFiA would take it as {otherwise}")
        return word

    def number(self, name: str, least: float = -math.inf, most: float = math.inf) -> float:
        """The number that a value begins with, or the nearest within these limits."""
        text = self.text(name)
        value = self._leading(name, text, whole="." not in self.defaults[name])
        if not least <= value <= most:
            value = min(max(value, least), most)
            self._taken(name, f"{value:g}")
        elif not _spells(text, value):
            self._taken(name, f"{value:g}", ", as in SoFiA")
        return value

    def numbers(self, name: str, whole: bool = True) -> list[float]:
        """A list with commas between its items, which may stand in brackets."""
        text = self.text(name).strip("[]() ")
        items = [item.strip() for item in text.split(",")] if text else []
        if "" in items:
            raise self.refusal(name, "has an empty item. Remove the spare comma")
        values = [self._leading(name, item, whole) for item in items]
        if not all(map(_spells, items, values)):
            self._taken(name, ", ".join(f"{value:g}" for value in values), ", as in SoFiA")
        return [min(value, _LARGEST_PIXEL) for value in values]

    def copy_numbers(self, section: str, least: float = -math.inf, **names: str) -> None:
        """Like `copy`, for numbers. One below `least` is raised to it."""
        for key, name in names.items():
            self.set(f"{section}.{key}", self.number(name, least), name)

    def copy_positive(self, section: str, **names: str) -> None:
        for key, name in names.items():
            if (value := self.number(name)) > 0:
                self.set(f"{section}.{key}", value, name)

    def _leading(self, name: str, text: str, whole: bool) -> float:
        found = re.match(NUMBER, text or "0")
        # SoFiA would read 3,5 as 3 and a word as 0, which nobody means.
        if not found or not math.isfinite(float(found[0])) or re.match(r"[-+\d. ]*,\s*\d", text):
            raise self.refusal(name, f"must be a number; found {text[:80]!r}")
        return int(float(found[0])) if whole else float(found[0])

    def _taken(self, name: str, value: str, remark: str = "") -> None:
        self.note(name, f"= {self.text(name)[:80] or 'nothing'} is taken as {value}{remark}")


def _spells(text: str, value: float) -> bool:
    return re.fullmatch(NUMBER, text) is not None and float(text) == value
