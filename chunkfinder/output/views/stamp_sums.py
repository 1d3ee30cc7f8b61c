"""The task that reads some postage stamps, and packs each cell into a byte."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from chunkfinder.detect.run_index import RunIndex
from chunkfinder.detect.scans import LENGTH, Indices, Runs, Sources, X, Y, offsets_of
from chunkfinder.engine.jit import kernel
from chunkfinder.measure.cutouts import Boxes, Cutouts, Labels, Layout, Parts, Reals
from chunkfinder.volumes.volume import Volume, Voxels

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


def read_stamps(
    volume: Volume, index: RunIndex, layout: Layout, channels: Reals, item: tuple[Windows, Sources]
) -> tuple[NDArray[np.uint8], Reals]:
    """Return the codes and the scales of some stamps, given their windows and footprints."""
    windows, flat = item
    start = np.column_stack([windows[f"{axis}0"] for axis in "zyx"]).astype(np.int32)
    stop = start + np.column_stack([windows[f"n{axis}"] for axis in "zyx"]).astype(np.int32)
    labels, signs = windows["row"].astype(np.int32), windows["sign"].astype(np.int8)
    tiles, owners = Boxes(labels, signs, start, start, stop).tiled()
    offsets = offsets_of(panel_shapes(windows).prod(axis=2).ravel())
    sums, weights, marked = np.zeros((3, offsets[-1]))
    for box, parts in Cutouts(tiles, index, layout).slabs():
        parts["row"] = owners[parts["row"]]
        mask, values = index.paint(box), volume.read(box)
        _add_slab(parts, windows, *flat, mask, values, channels, offsets, sums, weights, marked)
        del mask, values
    return _packed(sums / np.where(weights > 0, weights, np.nan), marked > 0, offsets)


def _packed(
    values: Reals, marked: NDArray[np.bool_], offsets: Indices
) -> tuple[NDArray[np.uint8], Reals]:
    low, high = (np.nan_to_num(end.reduceat(values, offsets[:-1])) for end in (np.fmin, np.fmax))
    step, sizes = (high - low) / (MARKED - 2), np.diff(offsets)
    values -= np.repeat(low, sizes)
    values /= np.repeat(np.where(step > 0, step, 1), sizes)
    codes = np.nan_to_num(np.rint(values) + 1, copy=False).astype(np.uint8)
    codes[marked] += MARKED
    return codes, np.column_stack([low, step])


@kernel
def _add_slab(
    parts: Parts,
    windows: Windows,
    footprints: Runs,
    footprint_offsets: Indices,
    mask: Labels,
    values: Voxels,
    channels: Reals,
    offsets: Indices,
    sums: Reals,
    weights: Reals,
    marked: Reals,
) -> None:
    """Add a slab's voxels to their cells. A cell's value is its sum over its weight."""
    for k in range(len(parts)):
        p = parts[k]
        w, panels = windows[p.row], 5 * p.row
        size, depth, reach = int(w.binning), int(w.z_binning), int(w.reach)
        z0, y0, x0, nz, ny, nx = int(w.z0), int(w.y0), int(w.x0), int(w.nz), int(w.ny), int(w.nx)
        first, end = max(int(w.first) - z0 - p.dz, p.z0), min(int(w.end) - z0 - p.dz, p.z1)
        sine, cosine = math.sin(math.radians(w.angle)), math.cos(math.radians(w.angle))
        for y in range(p.y0, p.y1):
            row = (y + p.dy) // size
            for x in range(p.x0, p.x1):
                column = (x + p.dx) // size
                cell = row * ((nx + size - 1) // size) + column
                pixels = min(size, ny - row * size) * min(size, nx - column * size)
                zeroth, second = (
                    offsets[panels + _MOMENT0] + cell,
                    offsets[panels + _MOMENT1] + cell,
                )
                for z in range(first, end):
                    value, channel = values[z, y, x], z + p.dz + z0
                    if value == value:
                        sums[zeroth] += value * channels[channel, _WIDTH] / pixels
                        weights[zeroth] = 1
                    if mask[z, y, x] == p.label:
                        marked[zeroth] = 1
                        if p.sign * value > 0:
                            flux = abs(value * channels[channel, _WIDTH])
                            sums[second] += flux * channels[channel, _SPECTRAL]
                            weights[second] += flux

                right, up = x + p.dx + x0 - w.x, y + p.dy + y0 - w.y
                step = math.floor((up * cosine - right * sine) / size + 0.5) + reach
                if 2 * abs(right * cosine + up * sine) <= w.width and 0 <= step <= 2 * reach:
                    for z in range(p.z0, p.z1):
                        cell = offsets[panels + _PV] + (z + p.dz) // depth * (2 * reach + 1) + step
                        if values[z, y, x] == values[z, y, x]:
                            sums[cell] += values[z, y, x] * channels[0, _SIGN]
                            weights[cell] += 1
                        if mask[z, y, x] == p.label:
                            marked[cell] = 1

        for run in range(footprint_offsets[p.row], footprint_offsets[p.row + 1]):
            y, left = footprints[run, Y] - y0 - p.dy, footprints[run, X] - x0 - p.dx
            for z in range(p.z0, p.z1 if p.y0 <= y < p.y1 else p.z0):
                cell = (z + p.dz) // depth
                scale = channels[z + p.dz + z0, _FLUX] / min(depth, nz - cell * depth)
                for x in range(max(left, p.x0), min(left + footprints[run, LENGTH], p.x1)):
                    value = values[z, y, x]
                    if value == value:
                        sums[offsets[panels + _INTEGRATED] + cell] += value * scale
                        weights[offsets[panels + _INTEGRATED] + cell] = 1
                        if y + p.dy + y0 == w.peak_y and x + p.dx + x0 == w.peak_x:
                            sums[offsets[panels + _PEAK] + cell] += value * channels[0, _SIGN]
                            weights[offsets[panels + _PEAK] + cell] += 1
