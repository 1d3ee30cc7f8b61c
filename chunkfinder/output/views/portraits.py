"""A portrait of each chosen source: its spectra, and its moment-0 map with its outline."""

from __future__ import annotations

import math
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from chunkfinder.detect.run_index import RunIndex
from chunkfinder.detect.scans import Indices, Sources
from chunkfinder.engine.blocks import Box, Grid, Shape, either, triple
from chunkfinder.engine.engine import Engine
from chunkfinder.engine.plan.budget import Budget, Stage
from chunkfinder.output import apertures
from chunkfinder.output.findings import Found
from chunkfinder.output.footprints import WORKSPACE, Outlines, footprints, source_range, trace
from chunkfinder.output.views.axes import spectral_axis
from chunkfinder.output.views.binning import Frame, Plane, collapse, collapse_need, spread_voxels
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


class _Window(NamedTuple):
    """What to read for one source. Its label in the index of apertures is `slot`."""

    slot: int
    frame: Frame | None  # None reads the peak pixel alone
    pixel: Box  # the peak pixel, in all channels


class _Share(NamedTuple):
    """One block's part of a portrait."""

    slot: int
    block: Box
    spectra: dict[str, NDArray[np.floating]]
    map_part: tuple[Box, Plane] | None


def portrait_bytes(shape: Shape) -> int:
    """The most that one portrait holds while it is gathered."""
    cells = math.prod(min(n, _MOST_CELLS + 1) for n in shape[1:])
    return _SPECTRA_BYTES * shape[0] + _MAP_BYTES * cells


def portrait_stage(findings: Found, count: int, budget: Budget) -> Stage:
    """Return the stage that reads so many portraits."""
    measured = findings.prepared.measured
    volumes = [measured, *_spectrum_volumes(findings).values()]

    def need(block: Shape) -> int:
        reading = max(apertures.aperture_need(volume, block) for volume in volumes)
        return reading + collapse_need(block) + count * portrait_bytes(measured.shape) // 2

    return budget.stage(
        "source spectra and maps",
        measured.shape,
        need,
        whole=either(*(volume.whole for volume in volumes)),
        # Deep blocks, so that few reads make a spectrum.
        align=(measured.shape[0], 64, 64),
        task_voxels=1 << 26,
        held=count * portrait_bytes(measured.shape) + WORKSPACE,
        scratch_bytes=count * portrait_bytes(measured.shape),
        passes=min(count * _MOST_CELLS**2 / math.prod(measured.shape[1:]), 1.0),
    )


def source_frame(source: Sources, shape: Shape) -> Frame:
    """A square of sky around one source, cut to the cube, in the source's channels."""
    start, stop = (corner[0] for corner in source.bounds())
    sizes = stop - start
    side = sizes[1:].max() + 2 * max(sizes[1:].max() // 4, _LEAST_MARGIN)
    margin = triple((0, *(side - sizes[1:]) // 2))
    return Frame.around(Box(triple(start), triple(stop)).padded(margin, shape), _MOST_CELLS)


def draw_portraits(
    findings: Found, rows: Indices, readable: NDArray[np.bool_], stage: Stage, engine: Engine
) -> list[Portrait]:
    """Return the spectra and map of these rows; one not `readable` is read at its peak alone."""
    shape = findings.prepared.measured.shape
    sources = [source_range(findings.measured.sources, row, row + 1) for row in rows]
    frames = [source_frame(source, shape) for source in sources]
    spectra, maps = _read(findings, rows, readable, sources, frames, stage, engine)

    sign, widths = apertures.data_sign(findings), spectral_axis(findings.cube).moment_widths
    scale, columns = apertures.integrated_scale(findings), findings.measured.columns
    areas, portraits = apertures.pixel_areas(findings, rows), []
    for slot, (row, source, frame) in enumerate(zip(rows.tolist(), sources, frames, strict=True)):
        own = spectra[slot]
        if "baseline" in own and "filtered" in own:
            own["filtered"] += own["baseline"]
        lines = {name: np.float32(sign) * line.astype(np.float32) for name, line in own.items()}
        if readable[slot]:
            moment = (
                sign * maps[slot][0] / np.where(maps[slot][1] > 0, frame.pixel_counts(), np.nan)
            )
        else:
            mean = columns["flux_total"][row : row + 1] / columns["n_voxels"][row]
            moment = spread_voxels(source, frame, mean, widths) / frame.pixel_counts()
        portraits.append(
            Portrait(
                row,
                frame,
                moment.astype(np.float32),
                trace(footprints(source, frame.binning), frame.binning),
                lines["peak"],
                lines.get("filtered"),
                lines.get("baseline"),
                (own["integrated"] * scale * areas[slot]).astype(np.float32)
                if readable[slot]
                else None,
            )
        )
    return portraits


def _spectrum_volumes(findings: Found) -> dict[str, Volume]:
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


def _read(
    findings: Found,
    rows: Indices,
    readable: NDArray[np.bool_],
    sources: list[Sources],
    frames: list[Frame],
    stage: Stage,
    engine: Engine,
) -> tuple[list[dict[str, Plane]], list[Plane]]:
    """Each source's spectra by name, and its map's sums over its counts of usable pixels."""
    prepared, shape = findings.prepared, findings.prepared.measured.shape
    ys, xs = (pixels[rows].tolist() for pixels in apertures.peak_pixels(findings))
    windows = [
        _Window(
            slot, frames[slot] if readable[slot] else None, Box((0, y, x), (shape[0], y + 1, x + 1))
        )
        for slot, (y, x) in enumerate(zip(ys, xs, strict=True))
    ]
    # Its first run holds the place in the index of a source that is not read.
    flat = Sources.concatenate(
        [
            footprints(source if read else Sources(source.runs[:1], np.array([0, 1])))
            for source, read in zip(sources, readable, strict=True)
        ]
    )
    volumes = _spectrum_volumes(findings)
    spectra = [{name: np.zeros(shape[0]) for name in (*volumes, "integrated")} for _ in rows]
    maps = [np.zeros((2, *frame.shape)) for frame in frames]

    def add(_: int, shares: list[_Share]) -> None:
        for slot, block, parts, map_part in shares:
            for name, part in parts.items():
                spectra[slot][name][block.slices[0]] += part
            if map_part is not None:
                maps[slot][:, *frames[slot].cells_of(map_part[0])] += map_part[1]

    reaches = np.array([_reach(window) for window in windows])
    items = []
    for blocks in stage.batches if windows else []:
        if (near := apertures.overlapping(reaches[:, 0], reaches[:, 1], blocks.box)).any():
            items.append((blocks, [windows[n] for n in np.flatnonzero(near)]))
    index = apertures.save_apertures(flat, shape, engine)
    widths = spectral_axis(findings.cube).moment_widths
    task = partial(_read_blocks, prepared.measured, volumes, index, widths)
    engine.run(stage, task, add, items=items, checkpoint=False)
    return spectra, maps


def _reach(window: _Window) -> Box:
    """All that is read for a source."""
    if window.frame is None:
        return window.pixel
    return window.frame.box.spanning((True, False, False), window.pixel.stop)


def _read_blocks(
    measured: Volume,
    volumes: dict[str, Volume],
    index: RunIndex,
    widths: Plane,
    item: tuple[Grid, list[_Window]],
) -> list[_Share]:
    blocks, windows = item
    return [
        _read_share(measured, volumes, index, widths, window, blocks.block_at(position))
        for window in windows
        for position in blocks.indices(_reach(window))
    ]


def _read_share(
    measured: Volume,
    volumes: dict[str, Volume],
    index: RunIndex,
    widths: Plane,
    window: _Window,
    block: Box,
) -> _Share:
    """The map needs only the source's channels, and the spectra only its own pixels."""
    slot, frame, pixel = window
    spectra: dict[str, NDArray[np.floating]] = {}
    map_part, pixel = None, pixel.overlap(block)
    if frame is not None and (part := frame.box.overlap(block)).size:
        values = measured.read(part)
        planes = collapse(values, widths[part.slices[0]]), ~np.isnan(np.fmax.reduce(values))
        map_part = part, np.array([frame.add_up(plane, part) for plane in planes])
        del values
    runs, labels = index.read(apertures.sky_box(_reach(window).overlap(block)))
    if (own := labels == slot).any():
        box = apertures.column_around(runs[own], block)
        values = measured.read(box)
        spectra["integrated"] = apertures.sum_apertures(values, box, runs[own], labels[own])[1][0]
        if volumes["peak"].key == measured.key and pixel.size and pixel.overlap(box).size:
            spectra["peak"] = values[pixel.slices_in(box)].flatten()
        del values
    for name, volume in volumes.items() if pixel.size else ():
        if name not in spectra:
            spectra[name] = volume.read(pixel).reshape(-1)
    return _Share(slot, block, spectra, map_part)
