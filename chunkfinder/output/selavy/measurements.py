"""What the HI catalogue needs from each source's voxels, beyond our own columns."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from chunkfinder.engine.blocks import Grid
from chunkfinder.engine.engine import Engine
from chunkfinder.output.findings import Findings
from chunkfinder.output.selavy import beams, models
from chunkfinder.output.selavy.sources import (
    PIECE,
    Reals,
    Rows,
    Source,
    SourceReader,
    in_channels,
    source_batches,
    sources_in,
)

# In the sign of the search, the cube's unit, and pixels, channels and radians. A fit has a row of
# values and a row of errors.
MEASURED = np.dtype(
    [
        *((name, "f8") for name in ("max", "min", "mean", "stddev", "rms", "noise")),
        *((name, "f8") for name in ("flux", "flux_error", "resolved")),
        ("gaussian", "f8", (2, 3)),
        ("busy", "f8", (2, 8)),
    ]
)
_NOISE_REACH = 50
_MOST_CELLS = 128  # along each side of a map that is fitted; a larger source is binned
_LEAST_MARGIN = 10  # channels on each side of a line that is fitted
_FITTING_BYTES = 96 << 20  # scipy, which stays resident
_BYTES_PER_SOURCE = MEASURED.itemsize + 1200  # with the catalogue's columns


def measure_sources(findings: Findings, widths: Reals, engine: Engine) -> NDArray[np.void]:
    """Return a record of `MEASURED` for each source. `widths` are the channels', for the flux."""
    cube, count = findings.cube, findings.measured.sources.size
    reader = SourceReader(findings.prepared.measured, findings.measured.index)
    shapes = None if cube.beam is None else beams.in_pixels(cube.beam)
    areas = np.ones(cube.shape[0]) if cube.beam is None else cube.beam.areas
    divisors = areas if cube.per_beam else np.ones_like(areas)
    libraries = _FITTING_BYTES * (1 if engine.budget.shared else engine.budget.workers)
    stage = reader.stage("fit", engine.budget, _NOISE_REACH, libraries + count * _BYTES_PER_SOURCE)
    batches, found = source_batches(findings, reader.origin), np.zeros(count, MEASURED)

    def take(number: int, values: Reals) -> None:
        found[batches[number]["id"] - 1] = values.reshape(-1).view(MEASURED)

    engine.run(stage, _Measurer(reader, widths, areas, divisors, shapes).batch, take, items=batches)
    return found


@dataclass(frozen=True)
class _Measurer:
    reader: SourceReader
    widths: Reals
    areas: Reals  # of the beam, in pixels
    divisors: Reals  # from a sum over pixels to a flux density
    beam_shapes: Reals | None

    def batch(self, rows: Rows) -> Reals:
        values = np.full((len(rows), MEASURED.itemsize // 8), np.nan)
        for record, source in zip(values.view(MEASURED)[:, 0], sources_in(rows), strict=True):
            z = source.peak[0]
            record["noise"] = self.reader.noise(source.peak, _NOISE_REACH, z, z + 1)[0]
            image, binning = self._add_up(source, record)
            self._fit_map(source, image, binning, record)
            self._fit_line(source, record)
        return values

    def _add_up(self, source: Source, record: np.void) -> tuple[models.Map, int]:
        """Record the statistics of a source's voxels. Return its map, and that map's binning."""
        _, ny, nx = source.box.shape
        binning = -(-max(ny, nx) // _MOST_CELLS)
        rows, columns = -(-ny // binning), -(-nx // binning)
        sums, voxels = np.zeros((2, rows * columns))
        squares = flux = variance = 0.0
        least, most = math.inf, -math.inf
        for box in Grid(source.box, PIECE):
            if not (mask := self.reader.mask(source, box)).any():
                continue
            data = self.reader.volume.read(box)
            for plane, inside, z in zip(data, mask, range(box.start[0], box.stop[0]), strict=True):
                y, x = np.nonzero(inside & ~np.isnan(plane))
                values, scale = plane[y, x].astype(np.float64), self.widths[z] / self.divisors[z]
                y, x = (
                    (n + box.start[axis] - source.box.start[axis]) // binning
                    for axis, n in ((1, y), (2, x))
                )
                np.add.at(sums, y * columns + x, values)
                np.add.at(voxels, y * columns + x, 1.0)
                least, most = values.min(initial=least), values.max(initial=most)
                squares, flux = squares + (values**2).sum(), flux + values.sum() * scale
                variance += len(values) * scale**2
        if count := voxels.sum():
            mean = sums.sum() / count
            record["max"], record["min"], record["mean"] = most, least, mean
            record["rms"] = math.sqrt(squares / count)
            record["stddev"] = math.sqrt(max(squares / count - mean**2, 0))
        record["flux"], record["flux_error"] = flux, record["noise"] * math.sqrt(variance)
        cells = np.flatnonzero(voxels)
        up, along = (binning * n.astype(np.float64) for n in np.divmod(cells, columns))
        noise = record["noise"] if record["noise"] > 0 else record["rms"]
        return models.Map(along, up, sums[cells], noise * np.sqrt(voxels[cells])), binning

    def _fit_map(self, source: Source, image: models.Map, binning: int, record: np.void) -> None:
        record["resolved"], z = 0, source.peak[0]
        if (fit := models.fit_gaussian(image)) is None:
            return
        # The pixels of a beam share their noise, so they count as one.
        shared = math.sqrt(max(self.areas[z], 1)) if record["noise"] > 0 else np.nan
        record["gaussian"] = fit.values, fit.errors * shared
        if self.beam_shapes is not None:
            # The mask cuts off a faint source's wings, so a beam may fail by being too wide.
            beam = self.beam_shapes[z]
            is_larger = fit.values[0] * fit.values[1] > beam[0] * beam[1]
            record["resolved"] = is_larger and (binning > 1 or not models.beam_fits(image, beam))

    def _fit_line(self, source: Source, record: np.void) -> None:
        (first, _, _), (stop, _, _) = source.box
        margin = max(stop - first, _LEAST_MARGIN)
        low, high = max(first - margin, 0), min(stop + margin, len(self.widths))
        sums = self.reader.spectrum(in_channels(source.box, low, high), source)
        channels = np.arange(low, high, dtype=np.float64)
        fit = models.fit_busy_function(channels, sums / self.divisors[low:high], first, stop - 1)
        if fit is not None:
            record["busy"] = fit.values, fit.errors
