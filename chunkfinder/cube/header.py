"""FITS header cards, read tolerantly into a plain dict and written back in standard form.

astropy's parser is strict about single cards and slow on long histories, so headers pass through
here first. Commentary is dropped, except for a beam that the history records.
"""

from __future__ import annotations

import math
import re
import unicodedata
from collections import deque
from collections.abc import Mapping

import numpy as np
from astropy.io import fits

from chunkfinder.cube.beam_cards import (
    BEAM_HISTORY,
    CHANNEL_KEYWORD,
    SIZE_KEYWORD,
    history_card,
    size_in_degrees,
)
from chunkfinder.errors import InputError

Value = bool | int | float | str
BITPIX_TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
Cards = dict[str, Value]

CARD_BYTES, RECORD_BYTES = 80, 2880
MOST_HEADER_BYTES = 64 << 20
MOST_KEYWORDS = 20_000
_MOST_BEAM_NOTES = 1000  # the last of the history's cards on beams

_PRINTABLE = bytes(byte if 32 <= byte < 127 else 32 for byte in range(256))
_KEYWORD = re.compile(r"([A-Za-z0-9_-]{1,8}) *=(.*)")
_STRING = re.compile(r"'((?:[^']|'')*)")
_REAL = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[ED][-+]?\d+)?", re.IGNORECASE)
_OLD_MATRIX = re.compile(r"(PC|CD)(?:0(\d\d)0(\d\d)|0(\d)_?0(\d))")


def parse_cards(raw: bytes) -> Cards:
    """The keywords of a header. Of a repeated keyword, the first value counts.

    A value that is neither a number nor a truth value is kept as text, for `number` to refuse.
    """
    text = raw.translate(_PRINTABLE).decode("ascii")
    cards: Cards = {}
    history: deque[str] = deque(maxlen=_MOST_BEAM_NOTES)
    beams_of_channels = 0
    for start in range(0, len(text), CARD_BYTES):
        card = text[start : start + CARD_BYTES]
        if card.startswith(("HISTORY", "COMMENT")):
            if card[0] == "H" and BEAM_HISTORY.search(card):
                history.append(card[7:].strip())
        elif found := _KEYWORD.match(card):
            keyword, field = _modern(found[1].upper()), found[2].strip()
            value = (SIZE_KEYWORD.fullmatch(keyword) and size_in_degrees(field)) or _parse_value(
                field
            )
            if value is not None and keyword not in cards:
                cards[keyword] = value
                beams_of_channels += bool(CHANNEL_KEYWORD.fullmatch(keyword))
            if len(cards) - beams_of_channels > MOST_KEYWORDS:
                raise InputError(f"the header has more than {MOST_KEYWORDS} keywords; remove some")
    cards.pop("END", None)
    if beam := history_card(list(history)):
        cards["HISTORY"] = beam
    return cards


def _modern(keyword: str) -> str:
    if found := _OLD_MATRIX.fullmatch(keyword):
        return f"{found[1]}{int(found[2] or found[4])}_{int(found[3] or found[5])}"
    return keyword


def _parse_value(field: str) -> Value | None:
    if found := _STRING.match(field):
        return found[1].replace("''", "'").strip()
    word = field.partition("/")[0].strip()
    if word in ("T", "F"):
        return word == "T"
    if re.fullmatch(r"[-+]?\d+", word):
        return int(word)
    real = _real(word)
    return (word or None) if real is None else real


def _real(word: str) -> float | None:
    value = float(word.upper().replace("D", "E")) if _REAL.fullmatch(word) else math.nan
    return value if math.isfinite(value) else None


def cards_of(header: object) -> Cards:
    """The keywords of an astropy Header or WCS, of a dict, or of a header's text."""
    if hasattr(header, "to_header"):
        header = header.to_header(relax=True)
    if isinstance(header, fits.Header):
        # Values are taken where they parse: astropy rounds them when it formats a card.
        lines = [_line_of(card) for card in header.cards]
    elif isinstance(header, Mapping):
        lines = [format_card(str(key).upper(), value) for key, value in header.items()]
    elif isinstance(header, str):
        lines = header.splitlines() if "\n" in header else re.findall(".{1,80}", header)
    else:
        raise InputError("a header must be an astropy Header or WCS, a dict, or FITS header text")
    text = "".join(line[:CARD_BYTES].ljust(CARD_BYTES) for line in lines)
    return parse_cards(text.encode("ascii", "replace"))


def _line_of(card: fits.Card) -> str:
    try:
        line = format_card(card.keyword, card.value)
        # A remark on a beam may name its unit.
        return f"{line.rstrip()} / {card.comment}" if SIZE_KEYWORD.fullmatch(card.keyword) else line
    except fits.VerifyError:
        return format_card(card.keyword, "unreadable")


def header_text(value: object) -> str:
    """Any text as printable ASCII that fits in one card."""
    letters = unicodedata.normalize("NFKD", str(value))
    plain = "".join(letter for letter in letters if not unicodedata.combining(letter))
    text = re.sub(r"[^ -~]", "?", re.sub(r"\s", " ", plain))[:68]
    while len(text) + text.count("'") > 68:
        text = text[:-1]
    return text.rstrip("& ")  # a last ampersand would promise a CONTINUE card


def format_card(keyword: str, value: object) -> str:
    """One card of 80 characters, with every digit of a float. Blank if there is no value."""
    if isinstance(value, np.generic):
        value = value.item()
    if keyword == "HISTORY":
        return f"HISTORY {value}"[:CARD_BYTES].ljust(CARD_BYTES)
    if isinstance(value, bool):
        field = "FT"[value].rjust(20)
    elif isinstance(value, int | float):
        field = repr(value).upper().rjust(20)
    elif isinstance(value, str):
        field = "'{:8}'".format(header_text(value).replace("'", "''"))
    else:
        return " " * CARD_BYTES
    return f"{keyword:8}= {field}"[:CARD_BYTES].ljust(CARD_BYTES)


def format_cards(cards: Cards) -> str:
    return "".join(format_card(keyword, value) for keyword, value in cards.items())


def as_header(cards: Cards) -> fits.Header:
    return fits.Header.fromstring(format_cards(cards))


def padded(size: int) -> int:
    """A number of bytes, raised to a whole number of FITS records."""
    return -(-size // RECORD_BYTES) * RECORD_BYTES


def header_bytes(cards_text: str) -> bytes:
    """Cards as they stand in a file: ended, and padded to whole records."""
    return f"{cards_text}END".ljust(padded(len(cards_text) + CARD_BYTES)).encode("ascii")


def text_of(cards: Cards, keyword: str) -> str:
    return str(cards.get(keyword, ""))


def number_or_none(cards: Cards, keyword: str) -> float | None:
    """A keyword's value if it is a finite number, in quotes or not."""
    value = cards.get(keyword)
    if isinstance(value, str):
        return _real(value)
    return None if value is None or isinstance(value, bool) else float(value)


def number(cards: Cards, keyword: str, default: float | None = None) -> float:
    """A keyword's value, which must be a number. Without a default it must be present too."""
    value = number_or_none(cards, keyword) if keyword in cards else default
    if value is None:
        fault = f"is {cards[keyword]!r}, not a number" if keyword in cards else "is missing"
        raise InputError(f"{keyword} {fault}; correct the header")
    return value


def count(cards: Cards, keyword: str, default: int | None = None, least: int = 0) -> int:
    """A keyword's value, which must be a whole number of `least` or more."""
    value = number(cards, keyword, default)
    if value != int(value) or not least <= value < 2**53:
        raise InputError(
            f"{keyword} is {value:g}, not a whole number of {least} or more; correct the header"
        )
    return int(value)
