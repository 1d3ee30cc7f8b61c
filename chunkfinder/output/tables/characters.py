"""Whole columns of numbers and text turned into characters, with no loop over the cells.

Every function returns `Characters`: a row of bytes for each position, and a column for each value.
A zero byte is padding that `join` removes, so that cells of different lengths share an array.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Characters = NDArray[np.uint8]

# The most that a float64 is sure to hold, and the fewest that bring a float32 back unchanged.
DOUBLE_DIGITS = 15
SINGLE_DIGITS = 9

_MOST_DECIMALS = 18
_LARGEST_FIXED = 1e18
_LOWEST_PLAIN_EXPONENT = -4
_POWERS = np.array([float(10**n) for n in range(309)])


def integers(values: NDArray[np.integer[Any]]) -> Characters:
    """Whole numbers, like ``%d``."""
    return _signed(np.abs(values).astype(np.uint64), values < 0)


def fixed(
    values: NDArray[np.floating[Any]], decimals: int, missing: str = "nan", infinity: str = "inf"
) -> Characters:
    """Numbers with a set count of decimals, like ``%.3f``. NaN is written as `missing`."""
    decimals = min(decimals, _MOST_DECIMALS)
    size = np.abs(values, dtype=np.float64)
    usual = size < _LARGEST_FIXED
    size[~usual] = 0
    whole = np.floor(size)
    fraction = np.rint((size - whole) * 10.0**decimals).astype(np.uint64)
    carry = fraction == 10**decimals
    fraction[carry] = 0
    parts = [_signed(whole.astype(np.uint64) + carry, values < 0)]
    if decimals:
        parts += [literal(".", len(values)), _digits(fraction, decimals) + ord("0")]
    cells = np.concatenate(parts)
    if usual.all():
        return cells
    return _replace(cells, ~usual, general(values[~usual], missing, infinity))


def general(
    values: NDArray[np.floating[Any]], missing: str = "nan", infinity: str = "inf"
) -> Characters:
    """Numbers to full precision without trailing zeros, like ``%.15g`` (``%.9g`` for float32)."""
    count = SINGLE_DIGITS if values.dtype.itemsize <= 4 else DOUBLE_DIGITS
    finite = np.isfinite(values)
    mantissa, exponent = _decimal(np.where(finite, np.abs(values, dtype=np.float64), 0), count)
    plain = (exponent >= _LOWEST_PLAIN_EXPONENT) & (exponent < count - 1)
    small = plain & (exponent < 0)

    parts = [_mark("-", values < 0)]
    if small.any():
        parts += [_mark("0", small), _mark(".", small)]
        parts += [_mark("0", small & (exponent < -n)) for n in range(1, -exponent[small].min())]
    parts.append(_pointed(_digits(mantissa, count), np.where(plain, exponent, 0).astype(np.int8)))
    if not plain.all():
        suffix = np.concatenate([literal("e", len(values)), integers(exponent)])
        parts.append(suffix * ~plain)
    cells = np.concatenate(parts)
    if finite.all():
        return cells
    odd = values[~finite]
    words = np.where(
        np.isnan(odd), missing, np.where(odd < 0, "-" + infinity.lstrip("+"), infinity)
    )
    return _replace(cells, ~finite, text(words))


def text(values: NDArray[np.str_]) -> Characters:
    """Strings, as UTF-8."""
    codes = np.ascontiguousarray(values).view(np.uint32)
    if codes.max(initial=0) < 128:
        return codes.astype(np.uint8).reshape(len(values), -1).T
    encoded = np.strings.encode(values, "utf-8", "replace")
    return encoded.view(np.uint8).reshape(len(values), -1).T


def literal(word: str, count: int) -> Characters:
    """The same word in each of `count` cells."""
    codes = np.frombuffer(word.encode(), np.uint8)
    return np.broadcast_to(codes[:, None], (len(codes), count))


def lengths(cells: Characters) -> NDArray[np.int32]:
    """The number of bytes in each cell."""
    result: NDArray[np.int32] = (cells != 0).sum(axis=0, dtype=np.int32)
    return result


def right_aligned(cells: Characters, width: int) -> Characters:
    """Characters with spaces before them, to make each at least `width` long."""
    short = width - lengths(cells)
    spaces = np.arange(short.max(initial=0), dtype=np.int32)[:, None] < short
    return np.concatenate([spaces * np.uint8(ord(" ")), cells])


def join(parts: Sequence[Characters]) -> bytes:
    """The first cell of every part, then the second of every part, and so on."""
    return np.concatenate(parts).T.tobytes().translate(None, b"\0")


def _mark(character: str, where: NDArray[np.bool_]) -> Characters:
    return where[None] * np.uint8(ord(character))


def _digits(values: NDArray[np.uint64], count: int) -> Characters:
    """The last `count` decimal digits as numbers, the most significant first."""
    digits = np.empty((count, len(values)), np.uint8)
    for stop in range(count, 0, -9):  # nine at a time, as 32-bit division is much faster
        values, rest = values // 10**9, values
        group = (rest - values * 10**9).astype(np.uint32)
        for place in reversed(range(max(stop - 9, 0), stop)):
            above = group // 10
            digits[place] = group - above * 10
            group = above
    return digits


def _signed(size: NDArray[np.uint64], negative: NDArray[np.bool_]) -> Characters:
    count = len(str(size.max(initial=0)))
    digits = _digits(size, count) + np.uint8(ord("0"))
    for place in range(count - 1):
        digits[place] *= size >= 10 ** (count - 1 - place)
    return np.concatenate([_mark("-", negative), digits]) if negative.any() else digits


def _decimal(size: NDArray[np.float64], count: int) -> tuple[NDArray[np.uint64], NDArray[np.int64]]:
    """A mantissa of `count` digits, and the power of ten that its first digit stands for."""
    exponent = np.floor(np.log10(np.where(size > 0, size, 1))).astype(np.int64)
    mantissa = _scaled(size, count - 1 - exponent)
    # Next to a power of ten, the logarithm or the rounding can leave the exponent out by one.
    for step in (-1, 1):
        wrong = mantissa <= 10 ** (count - 1) if step < 0 else mantissa >= 10**count
        wrong &= size > 0
        exponent[wrong] += step
        mantissa[wrong] = _scaled(size[wrong], count - 1 - exponent[wrong])
    return mantissa.astype(np.uint64), exponent


def _scaled(size: NDArray[np.float64], power: NDArray[np.int64]) -> NDArray[np.float64]:
    """Round size x 10**power. Negative powers divide, since only positive ones are exact."""
    up = np.clip(power, 0, 308)
    scaled = size * _POWERS[up]
    if (up != power).any():
        scaled = scaled * _POWERS[np.maximum(power - up, 0)] / _POWERS[np.maximum(-power, 0)]
    return np.asarray(np.rint(scaled))


def _pointed(digits: Characters, point: NDArray[np.int8]) -> Characters:
    """Digits with a point after number `point` (none if negative), less needless zeros."""
    count = len(digits)
    place = np.arange(count + 1, dtype=np.int8)[:, None]
    last = np.maximum(((digits != 0) * place[:-1]).max(axis=0), point + 1)
    shown = (digits + np.uint8(ord("0"))) * (place[:-1] <= last)
    before = shown * (place[:-1] <= point)
    cells: Characters = ((place == point + 1) & (point >= 0)) * np.uint8(ord("."))
    cells[:-1] += before
    cells[1:] += shown - before
    return cells


def _replace(cells: Characters, where: NDArray[np.bool_], others: Characters) -> Characters:
    extra = np.zeros((len(others), cells.shape[1]), np.uint8)
    extra[:, where] = others
    return np.concatenate([cells * ~where, extra])
