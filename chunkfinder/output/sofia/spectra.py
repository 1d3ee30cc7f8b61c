"""SoFiA's spectra of each source: under its mask, and through the sky pixels that it covers."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from chunkfinder.config.settings import SofiaOutputSettings
from chunkfinder.detect.run_index import RunIndex
from chunkfinder.engine.blocks import Box, Grid, Shape, triple
from chunkfinder.engine.checkpoint.records import checksum_of_files
from chunkfinder.engine.engine import Engine
from chunkfinder.measure.columns import is_physical
from chunkfinder.output.findings import Findings
from chunkfinder.output.images.moments import projecting_stage, sky_tiles
from chunkfinder.output.images.projection import Weighting
from chunkfinder.output.images.resume import fill
from chunkfinder.output.sofia.catalogue import sofia_unit, spectral_column, write_listing
from chunkfinder.output.tables.table import Field, Table
from chunkfinder.volumes.volume import Volume, Voxels

SHARED_VOXELS = 1 << 26  # a source whose spectra read more than this is summed by many tasks
_BATCH, _MOST_TASKS, _MOST_SHARES = 16, 4096, 256
_SUM, _COUNT, _PEAK = range(3)

Rows = NDArray[np.int64]  # for each source: its ID, and its box's start and stop
Sums = NDArray[np.float64]  # (masked and aperture, sum and count and peak, the region's channels)


def write_spectra(
    findings: Findings,
    folder: Path,
    engine: Engine,
    options: SofiaOutputSettings,
    base: str,
    weighting: Weighting,
) -> None:
    """Write each source's `_spec.txt` in `folder` and, from version 2.7, `_spec_aperture.txt`."""
    volume, cube, measured = findings.prepared.measured, findings.cube, findings.measured
    margins = {"spec": findings.settings.output.cubelet_margin_z}
    if options.version != "2.5":
        margin = options.aperture_margin
        margins["spec_aperture"] = cube.shape[0] if margin is None else margin
    area, unit = 1.0, cube.unit
    if is_physical(cube, findings.settings.measure.physical) and cube.beam is not None:
        area, unit = cube.beam.area, unit.split("/")[0].strip()
    spectral_unit = weighting.units.get("moment1")
    titles = [
        ("chan", ""),
        None if spectral_unit is None else (spectral_column(findings)[0], spectral_unit),
        ("f_sum", sofia_unit(unit)),
        ("n_pix", ""),
        ("f_peak", sofia_unit(cube.unit)) if options.version == "2.8" else None,
    ]
    stage = dataclasses.replace(projecting_stage("write spectra", volume, engine.budget), passes=0)
    first = cube.origin[0] if options.offset else 0
    writer = _Writer(
        volume, measured.index, stage.grid.block, folder, base, margins, titles, first,
        weighting.spectral, area,
    )  # fmt: skip

    rows = np.column_stack([measured.columns["id"], *measured.sources.bounds()]).astype(np.int64)
    extents = rows[:, 4:] - rows[:, 1:4]
    depths = np.minimum(extents[:, 0] + 2 * max(margins.values()), cube.shape[0])
    shared = depths * extents[:, 1] * extents[:, 2] > SHARED_VOXELS
    for row in rows[shared]:
        shares = [(row, tiles) for tiles in writer.tiles(row).batches(_MOST_SHARES)]
        sums = np.stack(fill(engine, stage, writer.add_up, [folder], shares))
        total = sums.sum(axis=0)
        total[:, _PEAK] = sums[:, :, _PEAK].max(axis=0)
        writer.write(row, total)
    rows = rows[~shared]
    batches = np.array_split(rows, min(-(-len(rows) // _BATCH), _MOST_TASKS)) if len(rows) else []
    fill(engine, stage, writer.write_batch, [folder], batches, writer.has_batch)


@dataclass(frozen=True)
class _Writer:
    volume: Volume
    index: RunIndex
    block: Shape
    folder: Path
    base: str
    margins: dict[str, int]  # in channels, by the end of the file's name
    titles: Sequence[tuple[str, str] | None]  # each column's name and unit; None leaves it out
    first_channel: int
    spectral: NDArray[np.float64]
    beam_area: float

    def write_batch(self, rows: Rows) -> int:
        for row in rows:
            self.write(row, self.add_up((row, self.tiles(row))))
        return checksum_of_files(self._paths(rows), flushing=True)

    def has_batch(self, rows: Rows, checksum: int) -> bool:
        try:
            return checksum_of_files(self._paths(rows)) == checksum
        except FileNotFoundError:
            return False

    def tiles(self, row: Rows) -> Grid:
        return sky_tiles(_box(row), self.block)

    def add_up(self, share: tuple[Rows, Grid]) -> Sums:
        """Sum one source over some tiles of its box."""
        number, tiles = share[0][0], share[1]
        sums = np.zeros((2, 3, self.volume.shape[0]))
        sums[:, _PEAK] = -np.inf
        for tile in tiles:
            covered = np.zeros(tile.shape[1:], bool)
            for box in Grid(tile, self.block):
                if (mask := self.index.paint(box) == number).any():
                    _add(self.volume.read(box), mask, sums[0, :, box.slices[0]], count_blanks=True)
                    covered |= mask.any(axis=0)
            if "spec_aperture" in self.margins and covered.any():
                column = tile.padded((self.margins["spec_aperture"], 0, 0), self.volume.shape)
                for box in Grid(column, self.block):
                    _add(self.volume.read(box), covered, sums[1, :, box.slices[0]])
        return sums

    def write(self, row: Rows, sums: Sums) -> None:
        for (end, margin), (flux, counts, peaks) in zip(self.margins.items(), sums, strict=False):
            z = np.arange(len(flux))[_box(row).padded((margin, 0, 0), self.volume.shape).slices[0]]
            columns = (
                z + self.first_channel,
                self.spectral[z],
                flux[z] / self.beam_area,
                counts[z].astype(np.int64),
                np.nan_to_num(peaks[z], neginf=0),
            )
            fields = [
                Field(title[0], values.__getitem__, title[1])
                for title, values in zip(self.titles, columns, strict=True)
                if title
            ]
            write_listing(
                Table(fields, len(z)), self._path(row[0], end), "Integrated source spectrum"
            )

    def _path(self, number: int, end: str) -> Path:
        return self.folder / f"{self.base}_{number}_{end}.txt"

    def _paths(self, rows: Rows) -> Iterator[Path]:
        return (self._path(number, end) for number in rows[:, 0] for end in self.margins)


def _box(row: Rows) -> Box:
    return Box(triple(row[1:4]), triple(row[4:]))


def _add(values: Voxels, chosen: NDArray[np.bool_], sums: Sums, count_blanks: bool = False) -> None:
    used = chosen & ~np.isnan(values)
    sums[_SUM] += values.sum(axis=(1, 2), where=used, dtype=float)
    sums[_COUNT] += (chosen if count_blanks else used).sum(axis=(1, 2))
    sums[_PEAK] = np.maximum(sums[_PEAK], values.max(axis=(1, 2), where=used, initial=-np.inf))
