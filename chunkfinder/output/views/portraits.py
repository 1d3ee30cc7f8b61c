"""A portrait of each chosen source: its spectra, and its moment-0 map with its outline."""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from chunkfinder.detect.scans import Indices, Sources, offsets_of
from chunkfinder.engine.blocks import Box, Shape, triple
from chunkfinder.engine.engine import Engine
from chunkfinder.output import apertures
from chunkfinder.output.findings import Found
from chunkfinder.output.footprints import Outlines, footprints, source_range, trace
from chunkfinder.output.views.axes import spectral_axis
from chunkfinder.output.views.binning import Frame, spread_voxels
from chunkfinder.output.views.directions import picked
from chunkfinder.output.views.field import field_frame
from chunkfinder.output.views.portrait_sums import (
    TABLE_COLUMNS,
    Portraiture,
    Share,
    Subjects,
    map_offsets,
    table_row,
)
from chunkfinder.volumes.arithmetic import Difference, Negated
from chunkfinder.volumes.volume import Volume

_MOST_CELLS = 128  # along each side of a map
_LEAST_MARGIN = 6  # pixels
_SPECTRA_BYTES, _MAP_BYTES = 48, 24  # of one portrait, for each channel and for each cell


class Portrait(NamedTuple):
    """Spectra cover the whole band, and all values have the sign that they have in the input."""

    row: int  # in the catalogue
    frame: Frame  # its channels are the source's
    moment: NDArray[np.float32]  # of every pixel in the frame, detected or not
    outlines: Outlines
    peak: NDArray[np.float32]  # at the peak pixel
    filtered: NDArray[np.float32] | None  # the same after the filter, with the baseline put back
    baseline: NDArray[np.float32] | None
    integrated: NDArray[np.float32] | None  # None if the source was too large to read


def portrait_bytes(shape: Shape) -> int:
    """The most that one portrait holds while it is gathered."""
    cells = math.prod(min(n, _MOST_CELLS + 1) for n in shape[1:])
    return _SPECTRA_BYTES * shape[0] + _MAP_BYTES * cells


def portrait_share(shape: Shape, count: int) -> float:
    """Return about how much of a cube so many portraits read."""
    return min(count * _MOST_CELLS**2 / math.prod(shape[1:]), 1.0)


class PortraitGallery:
    """Says what a task is to read for the portraits of some rows, and collects its sums.

    A slot is a portrait's place in the catalogue's order. One that is not `readable` is read at
    its peak alone.
    """

    def __init__(
        self, findings: Found, rows: Indices, readable: NDArray[np.bool_], engine: Engine
    ) -> None:
        measured, order = findings.prepared.measured, np.argsort(rows)
        self._findings, self._slots = findings, np.argsort(order)
        self._rows, self._readable = rows[order], readable[order]
        chosen = [*picked(findings.measured.sources, self._rows)]
        self._flat = Sources.concatenate([*map(footprints, chosen)])
        corners = [np.array(some.bounds()) for some in chosen]
        start, stop = np.concatenate([np.empty((2, 0, 3), np.int64), *corners], axis=1)
        self._frames = [_frame(*pair, measured.shape) for pair in zip(start, stop, strict=True)]

        ys, xs = (pixels[self._rows] for pixels in apertures.peak_pixels(findings))
        table = [table_row(*given) for given in zip(self._frames, ys, xs, strict=True)]
        self._table = np.array(table, np.int64).reshape(len(rows), TABLE_COLUMNS)
        self._map_boxes = np.array([frame.box for frame in self._frames], np.int64).reshape(
            -1, 2, 3
        )
        self._map_boxes[~self._readable] = 0
        peaks, whole = np.column_stack([ys, ys, xs]), self._readable[:, None]
        self._columns = np.stack(
            [np.where(whole, start, peaks), np.where(whole, stop, peaks + 1)], 1
        )
        self._columns[:, :, 0] = 0, measured.shape[0]

        volumes, self._field = spectrum_volumes(findings), field_frame(measured)
        self.portraiture = Portraiture(
            apertures.save_apertures(self._flat, measured.shape, engine),
            spectral_axis(findings.cube).moment_widths,
            {n: v for n, v in volumes.items() if n != "peak" or v.key != measured.key},
            self._field.binning,
        )
        self.moment = np.zeros(self._field.shape)
        self._spectra = {
            n: np.zeros((len(rows), measured.shape[0])) for n in (*volumes, "integrated")
        }
        self._maps = [np.zeros(frame.shape) for frame in self._frames]
        self._usable = [np.zeros(frame.shape, bool) for frame in self._frames]

    def subjects_in(self, part: Box) -> Subjects:
        """Return the portraits that need voxels from a part of the cube."""
        maps, columns = (np.clip(boxes, *part) for boxes in (self._map_boxes, self._columns))
        near = [(boxes[:, 1] > boxes[:, 0]).all(axis=1) for boxes in (maps, columns)]
        slots = np.flatnonzero(near[0] | near[1])
        boxes = (maps[slots, 0], maps[slots, 1]), (columns[slots, 0], columns[slots, 1])
        return Subjects(part, slots, self._rows[slots], self._table[slots], *boxes)

    def add(self, subjects: Subjects, share: Share) -> None:
        """Take in one task's sums."""
        self.moment[self._field.cells_of(subjects.part)] += share.field
        for name, lines in share.spectra.items():
            self._spectra[name][subjects.slots, subjects.part.slices[0]] += lines
        offsets = map_offsets(subjects).tolist()
        for n, slot in enumerate(subjects.slots.tolist()):
            cells, shape = slice(offsets[n], offsets[n + 1]), self._maps[slot].shape
            self._maps[slot] += share.maps[cells].reshape(shape)
            self._usable[slot] |= share.usable[cells].reshape(shape)

    def portraits(self) -> list[Portrait]:
        """Return the portraits, in the order in which their rows were given."""
        findings, spectra = self._findings, self._spectra
        sign, widths = apertures.data_sign(findings), self.portraiture.widths
        scale, columns = apertures.integrated_scale(findings), findings.measured.columns
        areas, outlines = apertures.pixel_areas(findings, self._rows), self._outlines()
        if "baseline" in spectra and "filtered" in spectra:
            spectra["filtered"] += spectra["baseline"]
        portraits = []
        for slot in self._slots.tolist():
            row, frame, integrated = int(self._rows[slot]), self._frames[slot], None
            lines = {
                n: np.float32(sign) * own[slot].astype(np.float32) for n, own in spectra.items()
            }
            if self._readable[slot]:
                pixels = np.where(self._usable[slot], frame.pixel_counts(), np.nan)
                moment = sign * self._maps[slot] / pixels
                integrated = (spectra["integrated"][slot] * scale * areas[slot]).astype(np.float32)
            else:
                mean = columns["flux_total"][row : row + 1] / columns["n_voxels"][row]
                source = source_range(findings.measured.sources, row, row + 1)
                moment = spread_voxels(source, frame, mean, widths) / frame.pixel_counts()
            drawn = lines["peak"], lines.get("filtered"), lines.get("baseline"), integrated
            portraits.append(
                Portrait(row, frame, moment.astype(np.float32), outlines[slot], *drawn)
            )
        return portraits

    def _outlines(self) -> dict[int, Outlines]:
        """The outlines by slot. Those that share a binning are traced together."""
        binnings, found = np.array([frame.binning for frame in self._frames]), {}
        for binning in set(binnings.tolist()):
            slots = iter(np.flatnonzero(binnings == binning).tolist())
            for some in picked(self._flat, np.flatnonzero(binnings == binning)):
                x, y, offsets, labels, holes = trace(footprints(some, binning), binning)
                ends = offsets_of(np.bincount(labels)).tolist()
                for first, stop in itertools.pairwise(ends):
                    own, kept = offsets[first : stop + 1], slice(offsets[first], offsets[stop])
                    rest = own - own[0], np.zeros(stop - first, np.int64), holes[first:stop]
                    found[next(slots)] = Outlines(x[kept], y[kept], *rest)
        return found


def _frame(start: Indices, stop: Indices, shape: Shape) -> Frame:
    """A square of sky around one source's box, cut to the cube, in the source's channels."""
    box = Box(triple(start), triple(stop))
    _, ny, nx = box.shape
    side = max(ny, nx) + 2 * max(max(ny, nx) // 4, _LEAST_MARGIN)
    return Frame.around(box.padded((0, (side - ny) // 2, (side - nx) // 2), shape), _MOST_CELLS)


def spectrum_volumes(findings: Found) -> dict[str, Volume]:
    """The cubes to show at the peak pixel, all in the unit of the threshold."""
    prepared, filtered = findings.prepared, findings.detection.filtered
    if findings.detection.box is not None:
        return {"peak": filtered}
    rescaled = prepared.rescaled
    volumes = {"peak": prepared.searched if rescaled else prepared.measured}
    if filtered is not prepared.searched:
        volumes["filtered"] = filtered
    if prepared.baseline is not None and not rescaled:
        # It was fitted before any change of sign, and the data are drawn with it left in.
        volumes["baseline"] = Negated(prepared.baseline) if prepared.negated else prepared.baseline
        if prepared.negated or prepared.measured is prepared.searched:
            volumes["peak"] = Difference(prepared.measured, Negated(volumes["baseline"]))
    return volumes
