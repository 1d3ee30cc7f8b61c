"""The kinds of value that settings take, each with the forms in which it may be written."""

import os
import re
from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field, PlainValidator

FLOAT32_MAX = 3.4e38
NUMBER = r"[-+]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_SUBSECTION_ENTRY = r"\s*(?:\*(?::[0-9]{1,9})?|[0-9]{1,9}(?:\s*:\s*[0-9]{1,9}){0,2})\s*"

Bounds = tuple[int, int, int, int, int, int]
"""x0, x1, y0, y1, z0, z1: 0-based and inclusive."""


def _no_switch(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("must be a number")
    return value


def _whole(value: Any) -> Any:
    if isinstance(value, str) and "e" in value.lower() and re.fullmatch(NUMBER, value):
        return float(value)
    return _no_switch(value)


def one_line(text: str) -> str:
    if re.search(r"[\x00-\x1f\x7f\ud800-\udfff]", text):
        raise ValueError("must be one line of text, with no control characters")
    return text


def as_path(value: Any, base: Path = Path()) -> Path:
    """An absolute path, with ``~`` expanded. A relative one starts from `base`."""
    text = os.fspath(value) if isinstance(value, os.PathLike) else value
    if not isinstance(text, str) or not text.strip():
        raise ValueError("must be a path")
    if re.search(r"[\x00-\x1f\ud800-\udc7f\udd00-\udfff]", text) or len(text) > 4096:
        raise ValueError("must be a path of at most 4096 characters, none a control character")
    if any(len(os.fsencode(part)) > 255 for part in Path(text).parts):
        raise ValueError("has a name longer than 255 bytes")
    return (base / os.path.expanduser(text)).absolute()


def as_list(value: Any) -> Any:
    """Let a list be written as one item, or as items with commas between them."""
    if isinstance(value, str):
        return [item.strip() for item in value.split(",")] if value.strip() else []
    return [value] if isinstance(value, int | float) else value


def _quantity(value: Any, example: str) -> tuple[float, str]:
    """Split ``35 mJy/beam`` into its number and its unit, which may be empty."""
    found = None
    if isinstance(value, str | int | float) or hasattr(value, "unit"):
        found = re.fullmatch(rf"({NUMBER})\s*([^\W\d_].*|%|)", str(value).strip())
    if found is None or abs(float(found[1])) > FLOAT32_MAX or len(found[2]) > 68:
        raise ValueError(f"must be a finite number, with or without a unit, such as {example}")
    return float(found[1]), one_line(found[2])


def _flux(value: Any) -> float | str:
    number, unit = _quantity(value, "35 mJy/beam")
    return f"{number!r} {unit}" if unit else number


def _frequency(value: Any) -> float:
    number, unit = _quantity(value, "1420.405752 MHz")
    scale = {"": 1.0, "hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9, "thz": 1e12}.get(unit.lower())
    if scale is None or number <= 0:
        raise ValueError("must be a positive frequency in Hz, kHz, MHz, GHz or THz")
    return number * scale


def _bytes(value: Any) -> int:
    number, unit = _quantity(value, "8 GiB")
    found = re.fullmatch(r"(?:([kmgtp])(i?))?b?", unit.lower())
    if found is None or number <= 0:
        raise ValueError("must be a positive size such as 8 GiB or 500 MB")
    power = "kmgtp".index(found[1]) + 1 if found[1] else 0
    size = int(number * (1024 if found[2] else 1000) ** power)
    if not 0 < size < 2**62:
        raise ValueError("must be between one byte and 4000 PiB")
    return size


def _bounds(value: Any) -> Bounds:
    items = as_list(value)
    if isinstance(items, list | tuple) and len(items) == 6:
        texts = [str(item) for item in items]
        if all(re.fullmatch(r"[-+]?[0-9]{1,9}", text) for text in texts):
            x0, x1, y0, y1, z0, z1 = map(int, texts)
            if x0 > x1 or y0 > y1 or z0 > z1:
                raise ValueError(
                    "has a lower bound above its upper one; the order is x0, x1, y0, y1, z0, z1"
                )
            return x0, x1, y0, y1, z0, z1
    raise ValueError("must be six whole numbers: x0, x1, y0, y1, z0, z1")


def _subsection(value: Any) -> str:
    if isinstance(value, list | tuple) and any(":" in str(item) for item in value):
        # YAML reads [1:10,1:10,5:9] without quotes as a list.
        value = f"[{','.join(map(str, value))}]"
    pattern = rf"\[{_SUBSECTION_ENTRY}(?:,{_SUBSECTION_ENTRY}){{0,8}}\]"
    if not isinstance(value, str) or not re.fullmatch(pattern, value.strip()):
        raise ValueError('must be a subsection in quotes, such as "[35:64,35:64,*]"')
    return "".join(value.split())


def _region(value: Any) -> str | Bounds:
    items = as_list(value)
    if isinstance(items, list | tuple) and len(items) == 6 and not str(items[0]).startswith("["):
        return _bounds(items)
    try:
        return _subsection(value)
    except ValueError as error:
        raise ValueError(f"{error}, or six whole numbers: x0, x1, y0, y1, z0, z1") from None


def _boxes(value: Any) -> tuple[Bounds, ...]:
    items = as_list(value)
    if not isinstance(items, list | tuple):
        raise ValueError("must be a list of boxes, each x0, x1, y0, y1, z0, z1")
    if not any(isinstance(item, list | tuple) for item in items):
        items = [items[start : start + 6] for start in range(0, len(items), 6)]
    return tuple(_bounds(item) for item in items)


def _channel_ranges(value: Any) -> tuple[tuple[int, int], ...]:
    items = as_list(value)
    ranges = []
    for item in items if isinstance(items, list | tuple) else [items]:
        is_pair = isinstance(item, list | tuple) and len(item) == 2
        text = f"{item[0]}-{item[1]}" if is_pair else str(item)
        found = re.fullmatch(r"([0-9]{1,9})(?:\s*-\s*([0-9]{1,9}))?", text)
        if found is None:
            raise ValueError("must list 0-based channels and ranges, such as 5,6,12-20")
        first, last = int(found[1]), int(found[2] or found[1])
        if first > last:
            raise ValueError(f"has a range that runs backwards; write {last}-{first}")
        ranges.append((first, last))
    return tuple(ranges)


def _stokes(value: Any) -> int | str:
    if re.fullmatch("[0-9]{1,9}", str(value)):
        return int(value)
    if isinstance(value, str) and value.upper() in ("I", "Q", "U", "V"):
        return value.upper()
    raise ValueError("must be I, Q, U, V or a 0-based plane number")


Integer = Annotated[int, BeforeValidator(_whole)]
Real = Annotated[float, BeforeValidator(_no_switch)]
Count = Annotated[Integer, Field(ge=0, lt=2**62)]
PositiveCount = Annotated[Integer, Field(ge=1, lt=2**62)]
Length = Annotated[Integer, Field(ge=0, le=1_000_000)]
PositiveLength = Annotated[Integer, Field(ge=1, le=1_000_000)]
Distance = Annotated[Real, Field(ge=0, le=1_000_000)]
Positive = Annotated[Real, Field(gt=0, le=1_000_000)]
Sigma = Annotated[Real, Field(ge=0, le=1_000_000)]
Fraction = Annotated[Real, Field(ge=0, le=1)]
Text = Annotated[str, Field(min_length=1, max_length=255), AfterValidator(one_line)]
FilePath = Annotated[Path, BeforeValidator(as_path)]
Flux = Annotated[float | str, PlainValidator(_flux)]
Frequency = Annotated[float, PlainValidator(_frequency)]
Bytes = Annotated[int, PlainValidator(_bytes)]
Subsection = Annotated[str, PlainValidator(_subsection)]
Region = Annotated[str | Bounds, BeforeValidator(_region)]
Boxes = Annotated[tuple[Bounds, ...], BeforeValidator(_boxes)]
ChannelRanges = Annotated[tuple[tuple[int, int], ...], BeforeValidator(_channel_ranges)]
Stokes = Annotated[int | str, PlainValidator(_stokes)]
Listed = BeforeValidator(as_list)
