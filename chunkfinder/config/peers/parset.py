"""The syntax of an ASKAPsoft parset: ``Program.key = value``, with quotes and continued lines."""

import re
from collections.abc import Iterator
from pathlib import Path

from chunkfinder.config.peers.parameters import Entry
from chunkfinder.errors import InputError, warn

_PREFIX = re.compile(r"\s*selavy\.(?=\w)", re.IGNORECASE)
_QUOTED = re.compile(r""""([^"]*)"|'([^']*)'""")
_MOST_NAMED = 5


def is_selavy_line(line: str) -> bool:
    return _PREFIX.match(line) is not None


def selavy_entries(path: Path, text: str) -> Iterator[Entry]:
    """Give the keys that begin ``Selavy.``, without that, and their values still in quotes."""
    entries: list[tuple[int, str, list[str]]] = []
    for number, line in enumerate(text.split("\n"), 1):
        content, comment = _before(line, "#")
        if comment[:1] in ("'", '"'):
            raise InputError(f"{path}, line {number}: a quote is not closed on its line.")
        content = content.strip().removesuffix("\\").strip()
        key, value = _before(content, "=")
        if value:
            entries.append((number, key.strip(), [value[1:].strip()]))
        elif is_selavy_line(content) or (content and not entries):
            raise InputError(
                f"{path}, line {number}: {content[:80]!r} has no =. Write Selavy.key = value, or "
                "begin a comment with #."
            )
        elif content:
            pieces = entries[-1][2]
            both_quoted = pieces[-1].endswith(("'", '"')) and content.startswith(("'", '"'))
            pieces.append(content if both_quoted else f" {content}")
    prefixes = (key.split(".")[0][:40] for _, key, _ in entries if not _PREFIX.match(key))
    if others := dict.fromkeys(prefixes):
        named = ", ".join(map(repr, list(others)[:_MOST_NAMED]))
        warn(f"{path}: as in Selavy, keys that do not begin with Selavy. are ignored: {named}.")
    for number, key, pieces in entries:
        if prefix := _PREFIX.match(key):
            yield Entry(number, key[prefix.end() :], "".join(pieces).strip())


def unquoted(value: str) -> str:
    return _QUOTED.sub(lambda found: found[1] or found[2] or "", value)


def vector(value: str) -> list[str]:
    """The items of ``[a, b]``. A value without brackets is one item."""
    if not (value.startswith("[") and value.endswith("]")):
        return [unquoted(value)] if value else []
    items = re.findall(r"""(?:[^"',]|"[^"]*"|'[^']*')+""", value[1:-1])
    return [unquoted(item.strip()) for item in items if item.strip()]


def _before(text: str, mark: str) -> tuple[str, str]:
    """Cut text at the first mark outside quotes, or at a quote that is not closed."""
    found = re.match(rf"""(?:[^"'{mark}]|"[^"]*"|'[^']*')*""", text)
    end = found.end() if found else 0
    return text[:end], text[end:]
