"""What one task sums for the portraits: maps, spectra, and their voxels in the field's map."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from chunkfinder.detect.run_index import RunIndex
from chunkfinder.detect.scans import LENGTH, Indices, Runs, X, Y, Z, offsets_of
from chunkfinder.engine.blocks import Box, Shape
from chunkfinder.engine.jit import kernel
from chunkfinder.measure.cutouts import Labels, Reals
from chunkfinder.output.apertures import sky_box
from chunkfinder.output.views.binning import Frame, Plane
from chunkfinder.output.views.stamp_sums import piece_of
from chunkfinder.volumes.sweep import Corners, Pieces, cell_shape, sweep
from chunkfinder.volumes.volume import Volume, Voxels

# Columns of `Subjects.table`: a map's binning, first cell and shape in cells; the peak's pixel.
TABLE_COLUMNS = 7
_BINNING, _BOTTOM, _LEFT, _ROWS, _COLUMNS, _PEAK_Y, _PEAK_X = range(TABLE_COLUMNS)
_INTEGRATED, _PEAK = range(2)


class Portraiture(NamedTuple):
    """What all the tasks share."""

    footprints: RunIndex  # labelled by row among the portraits, in the catalogue's order
    widths: Plane  # of the channels
    others: dict[str, Volume]  # to read at the peak pixel, beside the measured cube
    field_binning: int


class Subjects(NamedTuple):
    """The portraits that reach into one part of the cube, in the catalogue's order."""

    part: Box
    slots: Indices  # their labels among the footprints
    rows: Indices  # in the catalogue
    table: Indices
    maps: tuple[Corners, Corners]  # boxes, cut to the part, that may be empty
    columns: tuple[Corners, Corners]  # under the footprints, in all the part's channels


class Share(NamedTuple):
    """One part's sums for its subjects."""

    maps: Reals  # whole frames, end to end
    usable: NDArray[np.bool_]  # the cells that had a voxel that is not blank
    spectra: dict[str, Reals]  # subject by channel of the part; 0 if the pixels lie elsewhere
    field: Plane  # the field's cells that the part covers


def table_row(frame: Frame, y: int, x: int) -> tuple[int, ...]:
    """Return a row of `Subjects.table`, for a portrait with this frame and this peak pixel."""
    return frame.binning, *frame.corner, *frame.shape, y, x


def map_offsets(subjects: Subjects) -> Indices:
    """Return where each subject's map starts in a `Share`."""
    return offsets_of(subjects.table[:, _ROWS] * subjects.table[:, _COLUMNS])


class PortraitSums:
    """Adds up the reads of a sweep, whose boxes from number `first` on are maps, then columns."""

    def __init__(self, portraiture: Portraiture, subjects: Subjects) -> None:
        self._given, self._subjects = portraiture, subjects
        self._offsets = map_offsets(subjects)
        self._maps, self._usable = np.zeros(self._offsets[-1]), np.zeros(self._offsets[-1], bool)
        self._spectra = np.zeros((2, len(subjects.rows), subjects.part.shape[0]))
        self._frame = Frame(subjects.part, portraiture.field_binning)
        self._field = np.zeros(self._frame.shape)

    def add_boxes(
        self, values: Voxels, box: Box, maps: Pieces, columns: Pieces, first: int
    ) -> None:
        """Add a read's pieces of maps and of columns."""
        subjects, (z0, y0, x0) = self._subjects, box.start
        if len(maps):
            frames = subjects.table, self._offsets, self._maps, self._usable
            _add_maps(values, z0, y0, x0, maps, first, self._given.widths, *frames)
        first += len(subjects.rows)
        spectra = subjects.slots, subjects.table, subjects.part.start[0], self._spectra
        for runs, labels in self._given.footprints.pieces(sky_box(box)) if len(columns) else ():
            _add_spectra(values, z0, y0, x0, columns, first, runs, labels, *spectra)

    def add_runs(
        self, values: Voxels, box: Box, maps: Pieces, first: int, runs: Runs, labels: Labels
    ) -> None:
        """Add to the field's map the sources' own voxels in a read's pieces of maps."""
        given = maps, first, runs, labels, self._subjects.rows, self._given.widths
        (z0, y0, x0), (bottom, left) = box.start, self._frame.corner
        _add_to_field(values, z0, y0, x0, *given, self._frame.binning, bottom, left, self._field)

    def finish(self, block: Shape) -> Share:
        """Read the other cubes at the peak pixels, and return all the sums."""
        part, pixels = self._subjects.part, self._subjects.table[:, [_PEAK_Y, _PEAK_Y, _PEAK_X]]
        start, stop = np.maximum(pixels, part.start), np.minimum(pixels + 1, part.stop)
        start[:, 0], stop[:, 0] = part.start[0], part.stop[0]
        spectra = {"integrated": self._spectra[_INTEGRATED], "peak": self._spectra[_PEAK]}
        for name, volume in self._given.others.items():
            spectra[name] = lines = np.zeros_like(spectra["peak"])
            for box, pieces in sweep(volume, start, stop, cell_shape(volume, block)):
                values, (_, y, x) = volume.read(box), (pieces[:, 1:4] - box.start).T
                channels = slice(box.start[0] - part.start[0], box.stop[0] - part.start[0])
                lines[pieces[:, 0], channels] = values[:, y, x].T
                del values
        return Share(self._maps, self._usable, spectra, self._field)


@kernel
def _add_maps(
    values: Voxels,
    z0: int,
    y0: int,
    x0: int,
    pieces: Pieces,
    first: int,
    widths: Plane,
    table: Indices,
    offsets: Indices,
    sums: Reals,
    usable: NDArray[np.bool_],
) -> None:
    for k in range(len(pieces)):
        i, left = pieces[k, 0] - first, pieces[k, 3]
        size = table[i, _BINNING]
        for y in range(pieces[k, 2], pieces[k, 5]):
            row = offsets[i] + (y // size - table[i, _BOTTOM]) * table[i, _COLUMNS]
            origin, spare = row + left // size - table[i, _LEFT], size - left % size
            for z in range(pieces[k, 1], pieces[k, 4]):
                cell, room = np.uint64(origin), spare
                for x in range(np.uint64(left - x0), np.uint64(pieces[k, 6] - x0)):
                    value = values[np.uint64(z - z0), np.uint64(y - y0), x]
                    if value == value:
                        sums[cell] += value * widths[np.uint64(z)]
                        usable[cell] = True
                    room -= 1
                    if not room:
                        cell, room = cell + np.uint64(1), size


@kernel
def _add_spectra(
    values: Voxels,
    z0: int,
    y0: int,
    x0: int,
    pieces: Pieces,
    first: int,
    runs: Runs,
    labels: Labels,
    slots: Indices,
    table: Indices,
    channel: int,
    spectra: Reals,
) -> None:
    """Add the pixels of these runs of footprints. `spectra` begin at `channel`."""
    for n in range(len(runs)):
        k, y = piece_of(pieces, first, slots, labels[n]), runs[n, Y]
        if k < 0 or not pieces[k, 2] <= y < pieces[k, 5]:
            continue
        i = pieces[k, 0] - first
        left, right = max(runs[n, X], pieces[k, 3]), min(runs[n, X] + runs[n, LENGTH], pieces[k, 6])
        has_peak = y == table[i, _PEAK_Y] and left <= table[i, _PEAK_X] < right
        for z in range(pieces[k, 1], pieces[k, 4] if left < right else 0):
            total = 0.0
            for x in range(np.uint64(left - x0), np.uint64(right - x0)):
                value = values[np.uint64(z - z0), np.uint64(y - y0), x]
                total += value if value == value else 0.0
            spectra[_INTEGRATED, i, z - channel] += total
            if has_peak:
                spectra[_PEAK, i, z - channel] = values[z - z0, y - y0, table[i, _PEAK_X] - x0]


@kernel
def _add_to_field(
    values: Voxels,
    z0: int,
    y0: int,
    x0: int,
    pieces: Pieces,
    first: int,
    runs: Runs,
    labels: Labels,
    rows: Indices,
    widths: Plane,
    size: int,
    bottom: int,
    left: int,
    cells: Plane,
) -> None:
    """Add to a map, whose first cell is `bottom` and `left`, the runs in their sources' pieces."""
    for n in range(len(runs)):
        k, z, y = piece_of(pieces, first, rows, labels[n]), runs[n, Z], runs[n, Y]
        if k >= 0 and pieces[k, 1] <= z < pieces[k, 4] and pieces[k, 2] <= y < pieces[k, 5]:
            stop = min(runs[n, X] + runs[n, LENGTH], pieces[k, 6])
            for x in range(max(runs[n, X], pieces[k, 3]), stop):
                value = values[z - z0, y - y0, x - x0]
                if value == value:
                    cells[y // size - bottom, x // size - left] += value * widths[z]
