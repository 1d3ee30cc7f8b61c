"""The settings in SoFiA's files and on its command line: one ``group.key = value`` each."""

import re
from collections.abc import Iterator
from pathlib import Path

from chunkfinder.config.peers.parameters import Entry, value_text
from chunkfinder.errors import InputError

_LINE = re.compile(r"\s*\w+\.\w+\s*=")
_COMMENT = re.compile(r"[#;%!]|//|[\W_]*$")  # or a rule of dashes
_SOFIA_1 = re.compile(r"(steps\.do|import\.|writeCat\.)\w+|SCfind\.(kernels|rmsMode|edgeMode)")


def is_sofia_line(line: str) -> bool:
    return _LINE.match(line) is not None


def file_entries(path: Path, text: str) -> list[Entry]:
    """Return a file's settings. A line with no = is taken as a name, which nothing will match."""
    entries = list(_entries(path, text))
    old = next((entry for entry in entries if _SOFIA_1.fullmatch(entry.name)), None)
    if old is not None and not any(entry.name == "input.data" for entry in entries):
        raise InputError(
            f"{path} is a parameter file of SoFiA 1 (line {old.line} sets {old.name[:80]}), whose "
            "settings and methods differ from SoFiA 2's. Write a SoFiA 2 file, or start from "
            "'chunkfinder init CUBE'."
        )
    return entries


def word_entry(word: str) -> Entry:
    """Return the setting in a ``key=value`` word. The shell has dealt with quotes and comments."""
    name, _, value = word.partition("=")
    return Entry(0, name.strip(), value.strip(), "the command line")


def _entries(path: Path, text: str) -> Iterator[Entry]:
    for number, line in enumerate(text.split("\n"), 1):
        if _COMMENT.match(line.strip()):
            continue
        content = line.partition("#")[0].strip()
        if "=" in content:
            name, _, value = line.partition("=")
            yield Entry(number, name.strip(), value_text(value, "#"), str(path))
        elif content:
            yield Entry(number, f"{content} (not written as key = value)", "", str(path))
