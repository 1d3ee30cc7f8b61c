"""What one task sums for its postage stamps, and how it packs each cell into a byte."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from chunkfinder.detect.scans import LENGTH, Indices, Runs, Sources, X, Y, Z, offsets_of
from chunkfinder.engine.blocks import Box
from chunkfinder.engine.jit import inner, kernel
from chunkfinder.measure.cutouts import Labels, Reals
from chunkfinder.volumes.sweep import Corners, Pieces
from chunkfinder.volumes.volume import Voxels

PANELS = ("moment0", "moment1", "pv", "integrated", "peak")
_MOMENT0, _MOMENT1, _PV, _INTEGRATED, _PEAK = range(len(PANELS))
MARKED = 128  # the bit of a cell's byte that says it holds some of the source

# A record for each stamp, in the region's pixels. All are float64, so that they are also a table.
Windows = NDArray[Any]
FIELDS = (
    "row", "sign",  # in the catalogue; -1 if it was measured on the negated data
    "z0", "y0", "x0", "nz", "ny", "nx",  # the box that is read
    "first", "end",  # the source's own channels
    "binning", "z_binning",  # pixels along a cell's side, and channels in a cell
    "peak_y", "peak_x",
    "y", "x", "angle",  # the slice's middle, and its direction in degrees anticlockwise from +y
    "reach", "width",  # its cells on each side of the middle one, and its width in pixels
)  # fmt: skip
WINDOW = np.dtype([(name, np.float64) for name in FIELDS], align=True)
# For each channel: the factors to the input's sign, to moment 0 and to a flux density, and its
# spectral coordinate.
_SIGN, _WIDTH, _FLUX, _SPECTRAL = range(4)


def panel_shapes(windows: Windows) -> Indices:
    """Return the rows and columns of cells, indexed by stamp and panel."""
    ny, nx = (-(-windows[name] // windows["binning"]) for name in ("ny", "nx"))
    nz, one = -(-windows["nz"] // windows["z_binning"]), np.ones(len(windows))
    shapes = [(ny, nx), (ny, nx), (nz, 2 * windows["reach"] + 1), (one, nz), (one, nz)]
    return np.moveaxis(np.array(shapes, np.int64), -1, 0)


def corners_of(windows: Windows) -> tuple[Corners, Corners]:
    """Return the start and the stop of each window's box."""
    start = np.column_stack([windows[f"{axis}0"] for axis in "zyx"]).astype(np.int64)
    return start, start + np.column_stack([windows[f"n{axis}"] for axis in "zyx"]).astype(np.int64)


class Sheet(NamedTuple):
    """The stamps of one task, in the catalogue's order."""

    windows: Windows
    footprints: Sources


class Packed(NamedTuple):
    """A sheet's part of `stamps.Stamps`."""

    codes: NDArray[np.uint8]
    scales: Reals


class StampSums:
    """Adds up the reads of a sweep, whose first boxes are the sheet's windows.

    A cell's value is its sum over its weight.
    """

    def __init__(self, channels: Reals, sheet: Sheet) -> None:
        windows, self._flat = sheet
        self.corners, self._rows = corners_of(windows), windows["row"].astype(np.int64)
        self._offsets = offsets_of(panel_shapes(windows).prod(axis=2).ravel())
        self._sums, self._weights = np.zeros((2, self._offsets[-1]))
        self._codes = np.zeros(self._offsets[-1], np.uint8)
        turns = np.radians(windows["angle"]).tolist()
        directions = np.array([(math.sin(turn), math.cos(turn)) for turn in turns]).reshape(-1, 2)
        self._cells = windows, directions, channels, self._offsets, self._sums, self._weights

    def add_boxes(self, values: Voxels, box: Box, pieces: Pieces) -> None:
        """Add what needs no mask, from a read's pieces of windows."""
        steps = np.empty(box.shape[2], np.int64)
        (z0, y0, x0), (footprints, offsets) = box.start, self._flat
        _add_boxes(values, z0, y0, x0, pieces, footprints, offsets, steps, *self._cells)

    def add_runs(
        self, values: Voxels, box: Box, pieces: Pieces, runs: Runs, labels: Labels
    ) -> None:
        """Add the sources' own voxels, from some of the runs in a read."""
        _add_runs(values, *box.start, pieces, runs, labels, self._rows, self._codes, *self._cells)

    def packed(self) -> Packed:
        """Return a byte for each cell, and the scale of each panel."""
        scales = np.zeros((len(self._offsets) - 1, 2))
        _pack(self._offsets, self._sums, self._weights, self._codes, scales)
        return Packed(self._codes, scales)


@inner
def piece_of(pieces: Pieces, first: int, labels: Indices, label: int) -> int:
    """Return the piece whose box has a label, or -1. `labels` rise, from box number `first` on."""
    low, high = 0, len(pieces)
    while low < high:
        middle = (low + high) // 2
        found = labels[pieces[middle, 0] - first]
        if found == label:
            return middle
        low, high = (middle + 1, high) if found < label else (low, middle)
    return -1


@inner
def _step(w: Any, sine: float, cosine: float, y: int, x: int) -> int:
    """A pixel's cell along the slice, or -1 if it lies outside."""
    right, up = x - w.x, y - w.y
    if 2 * abs(right * cosine + up * sine) > w.width:
        return -1
    step = math.floor((up * cosine - right * sine) / w.binning + 0.5) + int(w.reach)
    return step if 0 <= step <= 2 * w.reach else -1


@kernel
def _add_boxes(
    values: Voxels,
    z0: int,
    y0: int,
    x0: int,
    pieces: Pieces,
    footprints: Runs,
    footprint_offsets: Indices,
    steps: Indices,
    windows: Windows,
    directions: Reals,
    channels: Reals,
    offsets: Indices,
    sums: Reals,
    weights: Reals,
) -> None:
    """Add to moment 0, the slice and the spectra. The read begins at z0, y0, x0."""
    sign = channels[0, _SIGN]
    for k in range(len(pieces)):
        i, low, high, left, right = (
            pieces[k, 0],
            pieces[k, 1],
            pieces[k, 4],
            pieces[k, 3],
            pieces[k, 6],
        )
        w, panels = windows[i], 5 * i
        size, depth, length = int(w.binning), int(w.z_binning), 2 * int(w.reach) + 1
        front, bottom, side = int(w.z0), int(w.y0), int(w.x0)
        nz, ny, nx = int(w.nz), int(w.ny), int(w.nx)
        for y in range(pieces[k, 2], pieces[k, 5]):
            row, j = (y - bottom) // size, np.uint64(y - y0)
            origin, tall = (
                offsets[panels + _MOMENT0] + row * -(-nx // size),
                min(size, ny - row * size),
            )
            begin, end = right, left  # of the pixels on the slice
            for x in range(left, right):
                steps[x - x0] = _step(w, directions[i, 0], directions[i, 1], y, x)
                if steps[x - x0] >= 0:
                    begin, end = min(begin, x), x + 1
            for z in range(max(int(w.first), low), min(int(w.end), high)):
                plane, width = np.uint64(z - z0), channels[z, _WIDTH]
                if size == 1:  # the usual case, in a loop that vectorises
                    cell, start = np.uint64(origin + left - side), np.uint64(left - x0)
                    for n in range(np.uint64(right - left)):
                        value = values[plane, j, start + n]
                        sums[cell + n] += value * width if value == value else 0.0
                        weights[cell + n] = 1.0 if value == value else weights[cell + n]
                    continue
                for column in range((left - side) // size, (right - 1 - side) // size + 1):
                    first, pixels = side + column * size, tall * min(size, nx - column * size)
                    for x in range(max(first, left), min(first + size, right)):
                        value = values[plane, j, np.uint64(x - x0)]
                        if value == value:
                            sums[np.uint64(origin + column)] += value * width / pixels
                            weights[np.uint64(origin + column)] = 1
            for z in range(low, high if begin < end else low):
                line = offsets[panels + _PV] + _cell(z - front, depth) * length
                for n in range(np.uint64(begin - x0), np.uint64(end - x0)):
                    value = values[np.uint64(z - z0), j, n]
                    if steps[n] >= 0 and value == value:
                        sums[np.uint64(line + steps[n])] += value * sign
                        weights[np.uint64(line + steps[n])] += 1

        for run in range(footprint_offsets[i], footprint_offsets[i + 1]):
            y, first = footprints[run, Y], footprints[run, X]
            begin, end = max(first, left), min(first + footprints[run, LENGTH], right)
            if not (pieces[k, 2] <= y < pieces[k, 5] and begin < end):
                continue
            has_peak = y == w.peak_y and begin <= w.peak_x < end
            for z in range(low, high):
                place = _cell(z - front, depth)
                scale = channels[z, _FLUX] / min(depth, nz - place * depth)
                line, seen = offsets[panels + _INTEGRATED] + place, False
                total = sums[line]
                for n in range(np.uint64(begin - x0), np.uint64(end - x0)):
                    value = values[np.uint64(z - z0), np.uint64(y - y0), n]
                    if value == value:
                        total, seen = total + value * scale, True
                if seen:
                    sums[line], weights[line] = total, 1
                if has_peak:
                    value = values[z - z0, y - y0, int(w.peak_x) - x0]
                    if value == value:
                        sums[offsets[panels + _PEAK] + place] += value * sign
                        weights[offsets[panels + _PEAK] + place] += 1


@inner
def _cell(place: int, size: int) -> int:
    """A division is slow, and most stamps have no need of one."""
    return place if size == 1 else place // size


@kernel
def _add_runs(
    values: Voxels,
    z0: int,
    y0: int,
    x0: int,
    pieces: Pieces,
    runs: Runs,
    labels: Labels,
    rows: Indices,
    codes: NDArray[np.uint8],
    windows: Windows,
    directions: Reals,
    channels: Reals,
    offsets: Indices,
    sums: Reals,
    weights: Reals,
) -> None:
    """Add to moment 1, and mark the cells. A window holds all of its source."""
    for n in range(len(runs)):
        k = piece_of(pieces, 0, rows, labels[n])
        if k < 0:
            continue
        i, z, y = pieces[k, 0], runs[n, Z], runs[n, Y]
        w, panels = windows[i], 5 * i
        size, side = int(w.binning), int(w.x0)
        row = _cell(y - int(w.y0), size) * _cell(int(w.nx) + size - 1, size)
        line = _cell(z - int(w.z0), int(w.z_binning)) * (2 * int(w.reach) + 1)
        for x in range(runs[n, X], runs[n, X] + runs[n, LENGTH]):
            cell, value = row + _cell(x - side, size), values[z - z0, y - y0, x - x0]
            codes[offsets[panels + _MOMENT0] + cell] = MARKED
            if w.sign * value > 0:
                flux = abs(value * channels[z, _WIDTH])
                sums[offsets[panels + _MOMENT1] + cell] += flux * channels[z, _SPECTRAL]
                weights[offsets[panels + _MOMENT1] + cell] += flux
            step = _step(w, directions[i, 0], directions[i, 1], y, x)
            if step >= 0:
                codes[offsets[panels + _PV] + line + step] = MARKED


@kernel
def _pack(
    offsets: Indices, sums: Reals, weights: Reals, codes: NDArray[np.uint8], scales: Reals
) -> None:
    """Add each cell's level to its code, and find each panel's lowest value and step."""
    for panel in range(len(scales)):
        low, high = np.inf, -np.inf
        for cell in range(offsets[panel], offsets[panel + 1]):
            value = sums[cell] = sums[cell] / weights[cell] if weights[cell] > 0 else np.nan
            low, high = (value if value < low else low), (value if value > high else high)
        if low > high:
            continue
        step = (high - low) / (MARKED - 2)
        scales[panel, 0], scales[panel, 1] = low, step
        for cell in range(offsets[panel], offsets[panel + 1]):
            if sums[cell] == sums[cell]:
                codes[cell] += np.uint8(np.rint((sums[cell] - low) / (step if step > 0 else 1)) + 1)
