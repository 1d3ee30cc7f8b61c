"""The peak and the integrated spectrum of every source, written as the workers find them."""

from __future__ import annotations

import os
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from astropy.io import fits
from numpy.typing import NDArray

from chunkfinder.cube.cube import Cube
from chunkfinder.cube.header import header_text
from chunkfinder.cube.summing import summing_of
from chunkfinder.detect.run_index import RunIndex
from chunkfinder.detect.scans import Indices, Sources, X, Y
from chunkfinder.detect.search import detection_scratch
from chunkfinder.engine.blocks import Grid
from chunkfinder.engine.engine import Engine
from chunkfinder.engine.plan.budget import Budget, Stage
from chunkfinder.output import apertures
from chunkfinder.output.findings import Findings
from chunkfinder.output.footprints import WORKSPACE, footprints
from chunkfinder.output.tables import characters
from chunkfinder.output.views.axes import summed_unit
from chunkfinder.volumes.volume import Volume

_FITS_BLOCK = 2880
_TASK_VALUES = 1 << 22  # the most sources times channels in one task's result
_BYTES_PER_VALUE = 48
_TEXT_VALUES = 1 << 20  # held at once while the table is turned into text
_TEXT_WIDTH = 18

Labels = NDArray[np.int32]


class _Spectra(NamedTuple):
    """Sums within one task's box, for its channels."""

    labels: Labels
    first_channel: int
    integrated: NDArray[np.float64]
    peak: NDArray[np.float32]
    has_peak: NDArray[np.bool_]


class Places(NamedTuple):
    """Where spectra are wanted, in the region's pixels."""

    ids: NDArray[np.integer]
    apertures: Sources  # flat, and they may overlap
    y: Indices  # one pixel of each aperture
    x: Indices

    @staticmethod
    def of_sources(findings: Findings) -> Places:
        measured = findings.measured
        covered, peaks = footprints(measured.sources), apertures.peak_pixels(findings)
        return Places(measured.columns["id"], covered, *peaks)


def write_spectra(findings: Findings, path: Path, engine: Engine) -> None:
    """Write a FITS file of two tables: CHANNELS, and SPECTRA with a row for each source.

    `peak` is the spectrum at the peak pixel. `integrated` is the sum, in every channel, over all
    the sky pixels that the source covers, divided by the beam area if the unit is per beam.
    """
    volume, sign = apertures.with_continuum(findings, findings.prepared.measured)
    write_spectra_at(findings, Places.of_sources(findings), volume, sign, path, engine)


def write_spectra_at(
    findings: Findings, places: Places, volume: Volume, sign: float, path: Path, engine: Engine
) -> int:
    """Write such a file for any places, from `sign` times `volume`. Return where its rows start."""
    start = engine.on_disk(_create_tables, findings, len(places.ids), path) or 0
    _fill_rows(findings, places, volume, sign, path, start, engine)
    return start


def read_spectra(
    path: Path, start: int, count: int, cube: Cube, values: int
) -> Iterator[tuple[slice, NDArray[np.void]]]:
    """Yield the `count` rows of such a file, about so many values of a spectrum at a time."""
    row, step = _row_type(cube.shape[0]), max(values // cube.shape[0], 1)
    for first in range(0, count, step):
        size = min(step, count - first)
        yield (
            slice(first, first + size),
            np.fromfile(path, row, size, "", start + first * row.itemsize),
        )


def _create_tables(findings: Findings, count: int, path: Path) -> int:
    """Write the file with spectra of zeros, and return the byte at which those start."""
    cube = findings.cube
    channels = cube.voxels.shape[0]
    axis = [
        fits.Column("channel", "J", array=np.arange(channels) + cube.origin[0]),
        fits.Column(
            "spectral", "D", header_text(findings.measured.units["spectral"]), array=_axis(cube)
        ),
    ]
    primary = fits.PrimaryHDU()
    primary.header["CTYPE"] = header_text(cube.coordinates.spectral_type), "kind of spectral axis"
    fits.HDUList([primary, fits.BinTableHDU.from_columns(axis, name="CHANNELS")]).writeto(
        path, overwrite=True
    )
    columns = [
        fits.Column("id", "J"),
        fits.Column("peak", f"{channels}E", header_text(cube.unit)),
        fits.Column("integrated", f"{channels}D", header_text(summed_unit(cube))),
    ]
    header = fits.BinTableHDU.from_columns(columns, nrows=0, name="SPECTRA").header
    header["NAXIS2"] = count
    with path.open("r+b", buffering=0) as file:
        file.seek(0, os.SEEK_END)
        file.write(header.tostring().encode())
        start = file.tell()
        file.truncate(start + -(-count * _row_type(channels).itemsize // _FITS_BLOCK) * _FITS_BLOCK)
    return start


def write_duchamp_spectra(findings: Findings, path: Path, engine: Engine) -> None:
    """Write a line for each channel: its spectral coordinate, then a column for each source."""
    folder = engine.folder("text spectra", findings.measured.index)
    size = findings.measured.sources.size * _row_type(findings.cube.shape[0]).itemsize
    engine.on_disk(_create_zeros, folder / "rows", size)
    volume, sign = findings.prepared.measured, apertures.data_sign(findings)
    _fill_rows(findings, Places.of_sources(findings), volume, sign, folder / "rows", 0, engine)
    engine.on_disk(_write_columns, findings, folder / "rows", path)
    engine.scratch.free(folder)


def _create_zeros(path: Path, size: int) -> None:
    with path.open("wb") as file:
        file.truncate(size)


def _write_columns(findings: Findings, rows: Path, path: Path) -> None:
    duchamp, count = findings.settings.output.duchamp, findings.measured.sources.size
    kind = "integrated" if duchamp and duchamp.spectral_method == "sum" else "peak"
    channels = findings.cube.voxels.shape[0]
    row, line = _row_type(channels), _TEXT_WIDTH * (count + 1) + 1

    # Columns of one width can be put in place a few sources at a time.
    def place(values: NDArray[np.floating], column: int) -> None:
        text = characters.general(values.T.astype(np.float32).ravel())
        data = memoryview(characters.join([characters.right_aligned(text, _TEXT_WIDTH)]))
        size = _TEXT_WIDTH * len(values)
        for z in range(channels):
            os.pwrite(
                file.fileno(), data[z * size : (z + 1) * size], z * line + column * _TEXT_WIDTH
            )

    with rows.open("rb", buffering=0) as table, path.open("wb", buffering=0) as file:
        for z, value in enumerate(_axis(findings.cube).tolist()):
            os.pwrite(file.fileno(), f"{value:{_TEXT_WIDTH}.11g}".encode(), z * line)
            os.pwrite(file.fileno(), b"\n", (z + 1) * line - 1)
        step = max(_TEXT_VALUES // (4 * channels), 1)
        for first in range(0, count, step):
            data = os.pread(table.fileno(), step * row.itemsize, first * row.itemsize)
            place(np.frombuffer(data, row)[kind], first + 1)


def _axis(cube: Cube) -> NDArray[np.float64]:
    return cube.coordinates.spectral(np.arange(cube.voxels.shape[0], dtype=np.float64))


def _row_type(channels: int) -> np.dtype[np.void]:
    return np.dtype(
        [("id", ">i4"), ("peak", ">f4", (channels,)), ("integrated", ">f8", (channels,))]
    )


def _task_values(budget: Budget) -> int:
    """A task with more than this to sum is split, and each part reads its own sources' pixels."""
    return min(budget.usable // (8 * budget.workers * _BYTES_PER_VALUE), _TASK_VALUES)


def _stage(volume: Volume, budget: Budget) -> Stage:
    result = _BYTES_PER_VALUE * max(_task_values(budget), volume.shape[0])
    whole_spectra = volume.whole[0] or not any(volume.whole[1:])
    return budget.stage(
        "spectra",
        volume.shape,
        lambda block: apertures.aperture_need(volume, block) + result,
        whole=(whole_spectra, *volume.whole[1:]),
        align=volume.align,
        held=WORKSPACE + result,
        scratch_bytes=detection_scratch(volume.shape, budget),
    )


def _fill_rows(
    findings: Findings,
    wanted: Places,
    volume: Volume,
    sign: float,
    path: Path,
    start: int,
    engine: Engine,
) -> None:
    """Add each task's sums to a table of zeros, so that the driver holds no spectrum for long."""
    ids, flat, y, x = wanted
    count, row = len(ids), _row_type(volume.shape[0])
    covered = apertures.save_apertures(flat, volume.shape, engine)
    pixels = np.column_stack([np.zeros_like(y), y, x, np.ones_like(y)]).astype(np.int32)
    peaks = apertures.save_apertures(Sources(pixels, np.arange(count + 1)), volume.shape, engine)
    stage = _stage(volume, engine.budget)
    items = []
    for blocks in stage.batches if engine.known(count, planned=0) else ():
        labels = np.unique(covered.read(apertures.sky_box(blocks.box))[1])
        most = max(_task_values(engine.budget) // blocks.box.shape[0], 1)
        items += [(blocks, labels[n : n + most]) for n in range(0, len(labels), most)]
    scale = sign * np.abs(apertures.integrated_scale(findings))
    areas = summing_of(findings.cube).grid.areas(x, y)[:, None]

    def add(_: int, found: _Spectra) -> None:
        places = (start + found.labels.astype(np.int64) * row.itemsize).tolist()
        with path.open("rb", buffering=0) as file:
            held = b"".join(os.pread(file.fileno(), row.itemsize, place) for place in places)
        rows = np.frombuffer(held, row).copy()
        channels = slice(found.first_channel, found.first_channel + found.peak.shape[1])
        rows["id"] = ids[found.labels]
        rows["integrated"][:, channels] += found.integrated * scale[channels] * areas[found.labels]
        rows["peak"][found.has_peak, channels] = sign * found.peak[found.has_peak]
        with path.open("r+b", buffering=0) as file:
            for place, data in zip(places, rows.view(np.uint8).reshape(len(rows), -1), strict=True):
                os.pwrite(file.fileno(), data.data, place)

    task = partial(_sum_blocks, volume, covered, peaks)
    folder = engine.folder(stage.name, task)
    engine.run(stage, task, add, items=items, kind=_Spectra, folder=folder)
    engine.scratch.free(folder)  # the checkpoints are as large as the table


def _sum_blocks(
    volume: Volume, covered: RunIndex, peaks: RunIndex, item: tuple[Grid, Labels]
) -> _Spectra:
    blocks, wanted = item
    size = len(wanted), blocks.box.shape[0]
    found = _Spectra(
        wanted,
        blocks.box.start[0],
        np.zeros(size),
        np.zeros(size, np.float32),
        np.zeros(len(wanted), np.bool_),
    )
    for block in blocks:
        runs, labels = covered.read(apertures.sky_box(block))
        own = slice(*np.searchsorted(labels, [wanted[0], wanted[-1] + 1]))
        if own.start == own.stop:
            continue
        box = apertures.column_around(runs[own], block)
        values, channels = volume.read(box), box.slices_in(blocks.box)[0]
        labels, sums = apertures.sum_apertures(values, box, runs[own], labels[own])
        found.integrated[np.searchsorted(wanted, labels), channels] += sums

        runs, labels = peaks.read(apertures.sky_box(box))
        own = slice(*np.searchsorted(labels, [wanted[0], wanted[-1] + 1]))
        places = np.searchsorted(wanted, labels[own])
        y, x = runs[own, Y] - box.start[1], runs[own, X] - box.start[2]
        found.peak[places, channels] = values[:, y, x].T
        found.has_peak[places] = True
        del values
    return found
