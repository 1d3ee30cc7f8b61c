"""Postage stamps: small pictures of many sources, each from one box around it.

A stamp has five panels. They are held end to end, a byte to a cell, so that thousands fit in the
report. `pictures.py` reads them.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from chunkfinder.detect.scans import Indices, Sources, offsets_of, ranges
from chunkfinder.engine.blocks import Shape
from chunkfinder.engine.engine import Engine
from chunkfinder.measure.flags import Flag
from chunkfinder.output import apertures
from chunkfinder.output.findings import Found
from chunkfinder.output.footprints import footprints
from chunkfinder.output.views import stamp_sums
from chunkfinder.output.views.axes import spectral_axis
from chunkfinder.output.views.directions import picked, slice_angles
from chunkfinder.output.views.stamp_sums import MARKED, PANELS, Packed, Sheet, Windows, panel_shapes

LARGEST_BOX = 1 << 28  # voxels; one task reads a stamp
_FINE_CELLS, _COARSE_CELLS = 128, 40  # along a side of a map; a spectrum has twice as many
_LEAST_PIXELS, _LEAST_CHANNELS = 6, 16  # around a source
_SMALL_BOX, _SMALL_STAMP_BYTES = 1 << 14, 1 << 11  # those of a source the size of the beam
_STAMP_BYTES = 512  # beside its cells: a window, a footprint, and the scale of each panel


class Panel(NamedTuple):
    values: NDArray[np.float64]  # y by x; channel by offset for the slice; NaN where blank
    marked: NDArray[np.bool_]  # the cells that hold some of the source's voxels


class Stamp(NamedTuple):
    """The five panels of one source."""

    window: np.void  # one of `Windows`
    moment0: Panel
    moment1: Panel
    pv: Panel
    integrated: Panel
    peak: Panel


class Stamps(NamedTuple):
    """Values have the sign of the input. Panel p of stamp i is number `i * len(PANELS) + p`."""

    table: NDArray[np.float64]  # a row for each stamp, with the fields of `Windows`
    codes: NDArray[np.uint8]  # 0 for a blank, or else 1 + (value - low) / step; plus MARKED
    scales: NDArray[np.float64]  # low and step

    @property
    def windows(self) -> Windows:
        return self.table.view(stamp_sums.WINDOW).ravel()

    def of_row(self, row: int) -> Stamp | None:
        """Return the stamp of a row of the catalogue, if it has one."""
        windows = self.windows
        if not len(found := np.flatnonzero(windows["row"] == row)):
            return None
        shapes = panel_shapes(windows[: found[0] + 1]).reshape(-1, 2)
        offsets, panels = offsets_of(shapes.prod(axis=1)), []
        for n in range(len(shapes) - len(PANELS), len(shapes)):
            codes = self.codes[offsets[n] : offsets[n + 1]].reshape(shapes[n])
            levels, (low, step) = codes % MARKED, self.scales[n]
            values = np.where(levels > 0, low + (levels - 1.0) * step, np.nan)
            panels.append(Panel(values, codes >= MARKED))
        return Stamp(windows[found[0]], *panels)


def stamp_windows(findings: Found, rows: Indices, fine: int) -> Windows:
    """Return what to read for these rows, less any too large. The first `fine` get more cells."""
    cube, columns = findings.cube, findings.measured.columns

    def zyx(suffix: str) -> NDArray[np.float64]:
        pixels = np.column_stack([columns[axis + suffix][rows] for axis in "zyx"])
        return np.asarray(pixels - cube.origin)

    first, end = zyx("_min"), zyx("_max") + 1
    sizes = end - first
    widest = sizes[:, 1:].max(axis=1, keepdims=True)
    side = widest + 2 * np.maximum(widest // 4, _LEAST_PIXELS)
    margin = np.hstack([np.maximum(sizes[:, :1] // 2, _LEAST_CHANNELS), (side - sizes[:, 1:]) // 2])
    start, stop = np.maximum(first - margin, 0), np.minimum(end + margin, cube.shape)
    extents = stop - start
    cells = np.where(np.arange(len(rows)) < fine, _FINE_CELLS, _COARSE_CELLS)

    windows = np.zeros(len(rows), stamp_sums.WINDOW)
    windows["row"], windows["first"], windows["end"] = rows, first[:, 0], end[:, 0]
    for n, axis in enumerate("zyx"):
        windows[f"{axis}0"], windows[f"n{axis}"] = start[:, n], extents[:, n]
    windows["binning"] = -(-extents[:, 1:].max(axis=1) // cells)
    windows["z_binning"] = -(-extents[:, 0] // (2 * cells))
    windows["reach"] = extents[:, 1:].max(axis=1) // (2 * windows["binning"])
    _, windows["peak_y"], windows["peak_x"] = zyx("_peak").T
    # A centroid leaves the source if its voxels nearly cancel.
    _, windows["y"], windows["x"] = np.clip(zyx(""), first, end - 1).T
    # Two cells wide, so that every step along the slice holds a pixel at any angle.
    beam = np.sqrt(np.nan_to_num(cube.beam.area)) if cube.beam else 0
    windows["width"] = np.maximum(2 * windows["binning"], beam)
    windows["sign"] = np.where(columns["flags"][rows] & Flag.NEGATIVE, -1, 1)
    return np.asarray(windows[extents.prod(axis=1) <= LARGEST_BOX])


def stamp_bytes(windows: Windows) -> Indices:
    """Return what the driver holds for each stamp."""
    return np.asarray(panel_shapes(windows).prod(axis=2).sum(axis=1) + _STAMP_BYTES)


def stamp_costs(shape: Shape, windows: Windows, most: int, engine: Engine) -> tuple[int, float]:
    """Return the bytes that the driver holds for these stamps, and their share of the cube.

    A plan knows of no sources, and allows for `most` small ones, or as many as fill the cube.
    """
    share = min(most * _SMALL_BOX / math.prod(shape), 1.0)
    planned = int(share * math.prod(shape) / _SMALL_BOX * _SMALL_STAMP_BYTES)
    size = engine.known(
        int(stamp_bytes(windows).sum()), min(planned, engine.budget.for_driver // 2)
    )
    return size, share


class StampAlbum:
    """Hands out windows to tasks, and collects their stamps."""

    def __init__(self, findings: Found, windows: Windows) -> None:
        measured, axis = findings.measured, spectral_axis(findings.cube)
        self.windows, self.rows = windows.copy(), windows["row"].astype(np.int64)
        self.windows["angle"] = slice_angles(measured, self.rows)
        self.cells = panel_shapes(windows).prod(axis=2).sum(axis=1)
        sign = np.full(findings.cube.shape[0], apertures.data_sign(findings))
        self.channels = np.column_stack(
            [sign, sign * axis.moment_widths, apertures.integrated_scale(findings), axis.values]
        )
        self._flat = Sources.concatenate([*map(footprints, picked(measured.sources, self.rows))])
        self._areas, self._offsets = (
            apertures.pixel_areas(findings, self.rows),
            offsets_of(self.cells),
        )
        self._codes = np.zeros(self._offsets[-1], np.uint8)
        self._scales = np.zeros((len(windows), len(PANELS), 2))

    def sheet(self, own: Indices) -> Sheet:
        """Return what a task needs for the windows with these numbers."""
        return Sheet(self.windows[own], self._flat.select(own))

    def add(self, own: Indices, packed: Packed) -> None:
        """Take in a sheet's stamps."""
        self._codes[ranges(self._offsets[own], self.cells[own])] = packed.codes
        self._scales[own] = packed.scales.reshape(-1, len(PANELS), 2)
        self._scales[own, PANELS.index("integrated")] *= self._areas[own, None]

    def stamps(self) -> Stamps:
        table = self.windows.view(np.float64).reshape(-1, len(stamp_sums.FIELDS))
        return Stamps(table, self._codes, self._scales.reshape(-1, 2))
