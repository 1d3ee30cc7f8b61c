"""The exact median and MADFM of the box around every pixel of a plane.

A tile of the plane is sorted once, which gives each pixel a rank. A box is then a set of bits over
the ranks: those of its rows, and of its columns. Each column of boxes keeps three cursors in that
set, at the median and one MADFM to either side. A step down the column moves them only a few
places, so a box costs its width and not its area.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba.extending import intrinsic
from numpy.typing import NDArray

from chunkfinder.engine.jit import inner, kernel

Floats = NDArray[np.float32]
Ranks = NDArray[np.int32]
Bits = NDArray[np.uint64]

# A longer tile sorts less of its halo again, but spreads the ranks of a box more thinly.
_LEAST_TILE, _MOST_TILE = 16, 128
_BLANK = 2**31 - 1  # the rank of a blank
_ONE = np.uint64(1)
_MEDIAN, _LOW, _HIGH, _END = range(4)  # the cursors; the last stays beyond every value


def sliding_median(padded: Floats, rows: int, columns: int) -> tuple[Floats, Floats]:
    """Return the median and the MADFM of every box of `rows` by `columns` that fits in a plane.

    `padded` is C-ordered (planes, y, x), and the results are smaller by one box less a pixel.
    They are numpy's for the box's non-blank values, or NaN where the central pixel is blank.
    """
    planes, ny, nx = padded.shape
    shape = planes, ny - rows + 1, nx - columns + 1
    median, madfm = np.full(shape, np.nan, np.float32), np.full(shape, np.nan, np.float32)
    height, width = _tile(rows, shape[1]), _tile(columns, shape[2])
    _slide(padded, rows, columns, height, width, median, madfm)
    return median, madfm


def median_workspace(rows: int, columns: int) -> int:
    """Return the bytes that `sliding_median` holds beside its input and its results."""
    pixels = (_MOST_TILE + rows) * (_MOST_TILE + columns)
    keys_ranks_and_values, sets_of_bits = 2 * 8 + 4 + 4, (_MOST_TILE + 2) / 8
    return int(pixels * (keys_ranks_and_values + sets_of_bits))


def _tile(box: int, length: int) -> int:
    """The length of equal tiles that cover an axis."""
    tiles = -(-length // min(max(2 * box, _LEAST_TILE), _MOST_TILE))
    return -(-length // tiles)


def _instruction(emit: Callable[[Any, Any, Any], Any]) -> Callable[[np.uint64], int]:
    """Give kernels one of the processor's operations on bits, which numba does not offer."""

    def typed(_: Any, word: Any) -> Any:
        from numba import types

        def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
            return emit(builder, arguments[0], context.get_constant(types.boolean, False))

        return types.int64(types.uint64), generate

    return intrinsic(typed)  # type: ignore[no-any-return]


_ones = _instruction(lambda builder, word, _: builder.ctpop(word))
_trailing_zeros = _instruction(lambda builder, word, flag: builder.cttz(word, flag))
_leading_zeros = _instruction(lambda builder, word, flag: builder.ctlz(word, flag))


@kernel
def _slide(
    padded: Floats, rows: int, columns: int, height: int, width: int, median: Floats, madfm: Floats
) -> None:
    pixels = (height + rows - 1) * (width + columns - 1)
    keys, values = np.empty((2, pixels), np.uint64), np.empty(pixels, np.float32)
    flat_ranks = np.empty(pixels, np.int32)
    sets = np.empty((width + 1, pixels // 64 + 1), np.uint64)
    for z in range(padded.shape[0]):
        for y in range(0, median.shape[1], height):
            for x in range(0, median.shape[2], width):
                tile = padded[z, y : y + height + rows - 1, x : x + width + columns - 1]
                ranks = flat_ranks[: tile.size].reshape(tile.shape)
                if _rank(tile, keys, flat_ranks, values):
                    medians, madfms = median[z, y:, x:], madfm[z, y:, x:]
                    _slide_tile(ranks, values, rows, columns, sets, medians, madfms)


@inner
def _rank(tile: Floats, keys: Bits, ranks: Ranks, values: Floats) -> int:
    """Sort the non-blank pixels into `values`, note their `ranks`, and return their number."""
    starts, count = np.zeros((4, 256), np.uint32), 0
    for y in range(tile.shape[0]):
        for x in range(tile.shape[1]):
            place = y * tile.shape[1] + x
            ranks[place] = _BLANK
            if tile[y, x] == tile[y, x]:
                bits = np.int64(np.float32(tile[y, x]).view(np.int32))
                ordered = (bits ^ (bits >> 31 | 1 << 31)) & 0xFFFFFFFF
                keys[0, count] = np.uint64(ordered << 32 | place)
                count += 1
                for digit in range(4):
                    starts[digit, ordered >> 8 * digit & 255] += 1
    for digit in range(4):  # a radix sort, a byte at a time
        source, target, start, total = keys[digit % 2], keys[1 - digit % 2], starts[digit], 0
        for n in range(256):
            start[n], total = total, total + start[n]
        for n in range(count):
            byte = source[n] >> np.uint64(32 + 8 * digit) & np.uint64(255)
            target[start[byte]] = source[n]
            start[byte] += 1
    for n in range(count):
        ordered = np.int64(keys[0, n] >> np.uint64(32))
        ranks[keys[0, n] & np.uint64(0xFFFFFFFF)] = n
        values[n] = np.int32(ordered ^ ((ordered >> 31) - 1 | 1 << 31)).view(np.float32)
    return count


@inner
def _toggle(bits: Bits, ranks: Ranks) -> None:
    for rank in ranks:
        if rank != _BLANK:
            bits[np.uint64(rank >> 6)] ^= _ONE << np.uint64(rank & 63)


@inner
def _slide_tile(
    ranks: Ranks, values: Floats, rows: int, columns: int, sets: Bits, median: Floats, madfm: Floats
) -> None:
    """Row x of `sets` holds the columns of the boxes at x, and its last row the current rows."""
    width, band = ranks.shape[1] - columns + 1, len(sets) - 1
    sets[0] = sets[band] = 0
    for x in range(ranks.shape[1]):
        if x >= columns:
            for word in range(sets.shape[1]):
                sets[x - columns + 1, word] = sets[x - columns, word]
            _toggle(sets[x - columns + 1], ranks[:, x - columns])
        _toggle(sets[max(x - columns + 1, 0)], ranks[:, x])

    # A cursor is a rank, and `below` the number of the box's values with a lower one.
    cursors, below = np.zeros((4, width), np.int32), np.zeros((4, width), np.int32)
    cursors[_END] = _BLANK
    no_row, lowest = np.full(ranks.shape[1], _BLANK, np.int32), np.full(width, -1)
    for y in range(ranks.shape[0]):
        entering, leaving = ranks[y], ranks[y - rows] if y >= rows else no_row
        _toggle(sets[band], entering)
        _toggle(sets[band], leaving)
        for cursor in range(4):
            _recount(entering, leaving, columns, cursors[cursor], below[cursor])
        for x in range(width if y >= rows - 1 else 0):
            if ranks[y - rows // 2, x + columns // 2] == _BLANK:
                continue
            count = int(below[_END, x])
            half = (count - 1) // 2
            at = _seek(sets, x, cursors[_MEDIAN, x], below[_MEDIAN, x], half)
            middle = _mean(values[at], values[at if count % 2 else _next(sets, x, at)])

            # The values within a MADFM of the median are neighbours in rank: find the first.
            first = min(lowest[x] if lowest[x] >= 0 else count // 4, count - 1 - half)
            low = _seek(sets, x, cursors[_LOW, x], below[_LOW, x], first)
            high = _seek(sets, x, cursors[_HIGH, x], below[_HIGH, x], first + half)
            under = over = np.float32(np.inf)  # the deviations just outside them
            while first > 0:
                before = _previous(sets, x, low)
                under = middle - values[before]
                if under >= values[high] - middle:
                    break
                first, low, high = first - 1, before, _previous(sets, x, high)
                under = np.float32(np.inf)
            while first + half + 1 < count:
                after = _next(sets, x, high)
                over = values[after] - middle
                if over >= middle - values[low]:
                    break
                under, over = middle - values[low], np.float32(np.inf)
                first, low, high = first + 1, _next(sets, x, low), after
            deviation = max(middle - values[low], values[high] - middle)

            median[y - rows + 1, x] = middle
            madfm[y - rows + 1, x] = _mean(deviation, deviation if count % 2 else min(under, over))
            cursors[_MEDIAN, x], cursors[_LOW, x], cursors[_HIGH, x] = at, low, high
            below[_MEDIAN, x], below[_LOW, x], below[_HIGH, x] = half, first, first + half
            lowest[x] = first


@inner
def _recount(entering: Ranks, leaving: Ranks, columns: int, cursors: Ranks, below: Ranks) -> None:
    """Move a row of boxes down by one. The long loop is across them, so that it vectorises."""
    for offset in range(0, columns - 7, 8):
        _add_columns(entering, leaving, offset, 8, cursors, below)
    for offset in range(columns - columns % 8, columns):
        _add_columns(entering, leaving, offset, 1, cursors, below)


@inner
def _add_columns(
    entering: Ranks, leaving: Ranks, offset: int, count: int, cursors: Ranks, below: Ranks
) -> None:
    for x in range(len(cursors)):
        total = below[x]
        for n in range(count):  # a constant, so that this loop is unrolled
            place = np.uint64(x + offset + n)
            total = np.int32(total + (entering[place] < cursors[x]) - (leaving[place] < cursors[x]))
        below[x] = total


@inner
def _mean(first: np.float32, second: np.float32) -> np.float32:
    return np.float32(0.5 * (np.float64(first) + np.float64(second)) + 0.0)  # never -0


@inner
def _members(sets: Bits, x: int, word: int) -> np.uint64:
    """Which of 64 consecutive ranks are in the box."""
    place = np.uint64(word)
    return np.uint64(sets[np.uint64(x), place] & sets[np.uint64(len(sets) - 1), place])


@inner
def _seek(sets: Bits, x: int, cursor: int, below: int, wanted: int) -> int:
    """The rank of the box's value that has `wanted` others below it."""
    word = cursor >> 6
    bits = _members(sets, x, word)
    skip = wanted - below + _ones(bits & (_ONE << np.uint64(cursor & 63)) - _ONE)
    while skip < 0:
        word -= 1
        bits = _members(sets, x, word)
        skip += _ones(bits)
    while skip >= _ones(bits):
        word, skip = word + 1, skip - _ones(bits)
        bits = _members(sets, x, word)
    rank = np.int64(64 * word)
    for span in (32, 16, 8, 4, 2, 1):  # without a branch, which would be guessed wrongly
        lower = _ones(bits & (_ONE << np.uint64(span)) - _ONE)
        beyond = -np.int64(skip >= lower)
        rank, skip = rank + (span & beyond), skip - int(lower & beyond)
        bits >>= np.uint64(span & beyond)
    return int(rank)


@inner
def _next(sets: Bits, x: int, rank: int) -> int:
    word = rank >> 6
    bits = _members(sets, x, word) & ~_ONE << np.uint64(rank & 63)
    while not bits:
        word += 1
        bits = _members(sets, x, word)
    return 64 * word + _trailing_zeros(bits)


@inner
def _previous(sets: Bits, x: int, rank: int) -> int:
    word = rank >> 6
    bits = _members(sets, x, word) & (_ONE << np.uint64(rank & 63)) - _ONE
    while not bits:
        word -= 1
        bits = _members(sets, x, word)
    return 64 * word + 63 - _leading_zeros(bits)
