"""Line widths, from the integrated spectrum (Duchamp) and from the masked one (SoFiA)."""

from __future__ import annotations

import numpy as np

from chunkfinder.detect.scans import Indices
from chunkfinder.engine.jit import inner, kernel
from chunkfinder.measure.cutouts import Boxes, Reals, batches, held_bytes
from chunkfinder.measure.reducer import Partial, Reducer
from chunkfinder.measure.totals import INTEGRATED, MASKED, spectrum_reduction
from chunkfinder.volumes.volume import Volume

_WIDENING = 8


def line_margins(extents: Indices) -> Indices:
    """The channels on each side of boxes of these extents that a walk for a width seldom leaves."""
    return 6 + extents[:, 0] // 2


def channels_around(boxes: Boxes, channel_count: int, widening: int = 1) -> Indices:
    """The first and stop channel (n, 2) of each box with `widening` times its line margins."""
    margin = line_margins(boxes.extents) * widening
    window = np.stack([boxes.start[:, 0] - margin, boxes.stop[:, 0] + margin], axis=1)
    return np.asarray(np.clip(window, 0, channel_count))


def line_edges(reducer: Reducer, measured: Volume, totals: Partial) -> Reals:
    """The channels (n, 4) at which each line falls to 50%, below and above, and then to 20%.

    `totals` has the spectra over `channels_around`. Longer ones are read where a walk needs them.
    """
    boxes, channel_count = reducer.boxes, measured.shape[0]

    def walk(chosen: Boxes, channels: Indices, result: Partial) -> Reals:
        edges = np.empty((chosen.size, 4))
        own = np.stack([chosen.start[:, 0], chosen.stop[:, 0] - 1], axis=1).astype(np.int64)
        _walk_spectra(result.spectra, result.offsets, channels, own, channel_count, edges)
        return edges

    edges = walk(boxes, channels_around(boxes, channel_count), totals)
    widening = 1
    while len(unfinished := np.flatnonzero(np.isnan(edges).any(axis=1))):
        widening *= _WIDENING
        wider = boxes.select(unfinished)
        channels = channels_around(wider, channel_count, widening)
        sizes = held_bytes(0, channels[:, 1] - channels[:, 0])
        for batch in batches(sizes, reducer.layout.allowance // 2):
            rows = unfinished[batch]
            result = reducer.take(
                spectrum_reduction(measured), channels[batch].astype(np.float64), rows
            )
            edges[rows] = walk(wider.select(batch), channels[batch], result)
    return edges


@inner
def _crossing(spectra: Reals, start: int, step: int, end: int, level: float) -> float:
    """Where the spectrum crosses the level, walking out from `start` by `step`, or else in.

    NaN if the walk out reaches the row `end`, which is not read.
    """
    row = start
    if spectra[row, INTEGRATED] > level:
        while row != end and spectra[row, INTEGRATED] > level:
            row += step
        if row == end:
            return np.nan
        row -= step
    else:
        while spectra[row, INTEGRATED] < level:
            row -= step
        if row == start:
            return 0.0
    inside, outside = spectra[row, INTEGRATED], spectra[row + step, INTEGRATED]
    return float(row - start + step * (inside - level) / (inside - outside))


@kernel
def _walk_spectra(
    spectra: Reals, offsets: Indices, channels: Indices, own: Indices, count: int, edges: Reals
) -> None:
    """Fill `edges`, with NaN where a walk leaves the channels that were read."""
    for i in range(len(own)):
        origin = offsets[i] - channels[i, 0]
        peak = 0.0
        for z in range(own[i, 0], own[i, 1] + 1):
            if spectra[origin + z, INTEGRATED] > peak:
                peak = spectra[origin + z, INTEGRATED]
        for column in range(4):
            side = column % 2
            edges[i, column] = own[i, side]
            if count <= 2 or peak <= 0:
                continue
            # As in Duchamp, a walk down that comes to channel 0 has left the cube.
            first = channels[i, 0] - 1 if channels[i, 0] else 0
            end = channels[i, 1] if side else first
            level = peak * (0.5 if column < 2 else 0.2)
            moved = _crossing(spectra, origin + own[i, side], 2 * side - 1, origin + end, level)
            if moved == moved or channels[i, side] != side * count:
                edges[i, column] += moved


def masked_widths(totals: Partial, first_rows: Indices, lengths: Indices) -> Reals:
    """w20, w50, wm50, the channel of the maximum, and the middle of each width (n, 7).

    Channels count from each source's first. A width that cannot be found is 0, with no middle.
    """
    found = np.zeros((len(lengths), 7))
    found[:, 4:] = np.nan
    _masked_widths(np.ascontiguousarray(totals.spectra[:, MASKED]), first_rows, lengths, found)
    return found


@inner
def _width_at(line: Reals, level: float) -> tuple[float, float]:
    """The distance between the outermost crossings of a level, and their middle."""
    low, high = 0, len(line) - 1
    while low <= high and line[low] < level:
        low += 1
    if low > high:
        return 0.0, np.nan
    while line[high] < level:
        high -= 1
    below = above = 0.0
    if low > 0:
        below = (line[low] - level) / (line[low] - line[low - 1])
    if high < len(line) - 1:
        above = (line[high] - level) / (line[high] - line[high + 1])
    return high - low + below + above, (high + low + above - below) / 2


@inner
def _central_span(line: Reals, total: float) -> float:
    """The channels that hold the central 90% of the flux, or 0 if their ends meet."""
    tail = 0.05 * total
    low, high = 0, len(line) - 1
    below, above = line[low], line[high]
    while below < tail and low < high:
        low += 1
        below += line[low]
    while above < tail and high > low:
        high -= 1
        above += line[high]
    if low >= high:
        return 0.0
    return float(high - low + (below - tail) / line[low] + (above - tail) / line[high])


@kernel
def _masked_widths(spectra: Reals, first_rows: Indices, lengths: Indices, found: Reals) -> None:
    for i in range(len(lengths)):
        line = spectra[first_rows[i] : first_rows[i] + lengths[i]]
        peak, total = 0.0, 0.0
        for z in range(len(line)):
            total += line[z]
            if line[z] > peak:
                peak, found[i, 3] = line[z], z
        if peak > 0:
            found[i, 0], found[i, 4] = _width_at(line, 0.2 * peak)
            found[i, 1], found[i, 5] = _width_at(line, 0.5 * peak)
        span = _central_span(line, total) if total > 0 else 0.0
        if span > 0:
            found[i, 2], found[i, 6] = _width_at(line, 0.45 * total / span)
