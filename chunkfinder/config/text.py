"""The one place where text that people wrote is decoded."""

import codecs
import re
from pathlib import Path

from chunkfinder.errors import InputError

MAX_SETTINGS_BYTES = 1 << 20

# UTF-32 comes first, because its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
_UNDECODED = re.compile("[\udc80-\udcff]")
_CONTROL = re.compile("[\x00-\x08\x0b\x0e-\x1f\x7f]")
_COMMENT = re.compile(r"""(?:^|^(?:[^"'#]|"[^"]*"|'[^']*')*\s)#""")
# What word processors and web pages put in place of a space, a minus sign or a quote.
_TYPOGRAPHY = str.maketrans("\u00a0\u2212\u201c\u201d\f", ' -"" ', "\ufeff\u200b")


def read_text(path: Path, limit: int = MAX_SETTINGS_BYTES) -> str:
    """The text of a UTF-8, UTF-16 or UTF-32 file of at most `limit` bytes, with ``\\n`` line ends.

    Bytes of an old code page are allowed in ``#`` comments, where their meaning cannot matter.
    """
    try:
        with open(path, "rb") as file:
            data = file.read(limit + 1)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check the path.") from None
    if len(data) > limit:
        raise InputError(
            f"{path} is larger than {limit >> 20} MiB, the limit for this kind of text file. "
            "Check that it is the file you meant."
        )
    encoding = _encoding(data)
    try:
        text = data.decode(encoding, "surrogateescape" if encoding == "utf-8" else "strict")
    except UnicodeDecodeError:
        raise InputError(f"{path} is damaged, or is not text. Save it as UTF-8.") from None
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    text = text.rstrip("\x1a\x00").translate(_TYPOGRAPHY)
    if control := _CONTROL.search(text):
        line = text.count("\n", 0, control.start()) + 1
        raise InputError(
            f"{path} is not plain text: line {line} holds the byte {ord(control[0]):#04x}. "
            "Check that it is the file you meant, and save it as UTF-8."
        )
    return _without_code_page(path, text) if _UNDECODED.search(text) else text


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # With no mark, UTF-16 shows by the zero half of each ASCII character.
    even, odd = data[0::2].count(0), data[1::2].count(0)
    if abs(even - odd) > len(data) // 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8"


def _without_code_page(path: Path, text: str) -> str:
    for number, line in enumerate(text.split("\n"), 1):
        found = _UNDECODED.search(line)
        if found and not _COMMENT.match(line[: found.start()]):
            raise InputError(
                f"{path}, line {number}: the byte {ord(found[0]) & 0xFF:#04x} is not UTF-8, and "
                "its meaning depends on the code page. Save the file as UTF-8."
            )
    return _UNDECODED.sub("?", text)
