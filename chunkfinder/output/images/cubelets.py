"""Cubelets: for each source, its part of the cube, its mask, and maps and slices.

A task writes all the files of a batch of sources, a block at a time. A very large source is
shared out by tiles of sky instead.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from astropy.io import fits
from numpy.typing import DTypeLike, NDArray

from chunkfinder.cube.cube import Cube
from chunkfinder.cube.header import Cards, header_text
from chunkfinder.detect.run_index import RunIndex
from chunkfinder.engine.blocks import Box, Grid, Shape, triple
from chunkfinder.engine.checkpoint.records import checksum_of_files
from chunkfinder.engine.engine import Engine
from chunkfinder.engine.plan.budget import Budget, Stage
from chunkfinder.errors import InputError
from chunkfinder.output.apertures import sky_box
from chunkfinder.output.findings import Findings
from chunkfinder.output.images.headers import with_unit
from chunkfinder.output.images.moments import projecting_stage, sky_tiles, weighting
from chunkfinder.output.images.projection import MAP_TYPES, Projection, Weighting
from chunkfinder.output.images.relay import relay
from chunkfinder.output.images.resume import copy_to_image, fill, resume_image
from chunkfinder.output.images.slices import Line, slice_header
from chunkfinder.output.images.source_mask import SourceMask
from chunkfinder.output.views.directions import slice_angles
from chunkfinder.store.fits_writer import ImageFile
from chunkfinder.volumes.arithmetic import Cropped, Negated
from chunkfinder.volumes.volume import Volume

SHARED_VOXELS = 1 << 26  # a cubelet larger than this is written by many tasks
_BATCH, _MOST_TASKS = 16, 4096
_SLICE_TURNS = {"pv": 0.0, "pv_mask": 0.0, "pv_min": 90.0, "pv_min_mask": 90.0}

Images = dict[str, ImageFile]


@dataclass(frozen=True)
class Layout:
    """Which files a source gets. File names are patterns in which {} is the ID."""

    images: Mapping[str, str]  # by kind: cube, mask, a kind of map, or a slice
    weighting: Weighting
    counts_channels: bool = False  # the spectral coordinate is the channel, from a cubelet's first
    observed: Volume | None = None  # what the cube image shows, if not the measured voxels


class Cutout(NamedTuple):
    """One source's cubelet: its box, and what its other products need."""

    id: int
    box: Box
    name: str
    rms: float
    x: float  # the slices' centre, in the region's pixels, and the first one's direction
    y: float
    angle: float


def write_cubelets(findings: Findings, folder: Path, engine: Engine) -> None:
    """Write each source's part of the cube, and what is made from it, in `folder`."""
    kinds = ["cube", "mask", "moment0"]
    kinds += ["moment1", "moment2"] if findings.cube.has_spectral_axis else []
    layout = Layout({kind: f"{{}}_{kind}.fits" for kind in kinds}, weighting(findings))
    if findings.prepared.continuum:
        layout = dataclasses.replace(layout, observed=findings.prepared.unchanged)
    cut_out(findings, folder, engine, layout, findings.measured.columns["name"])


def write_slices(findings: Findings, folder: Path, engine: Engine) -> None:
    """Write each source's position-velocity slices, along its motion and across, in `folder`."""
    if findings.cube.shape[0] == 1:
        raise InputError("A slice needs more than one channel. Take pv out of output.products.")
    measured = findings.measured
    angles = slice_angles(measured, np.arange(measured.sources.size))
    columns = measured.columns | {"kinematic_angle": angles}
    aimed = dataclasses.replace(findings, measured=dataclasses.replace(measured, columns=columns))
    layout = Layout({kind: f"{{}}_{kind}.fits" for kind in _SLICE_TURNS}, weighting(findings))
    cut_out(aimed, folder, engine, layout, measured.columns["name"])


def cut_out(
    findings: Findings, folder: Path, engine: Engine, layout: Layout, names: NDArray[np.str_]
) -> None:
    """Write every source's files in `folder`. `names` go into their headers."""
    volume, measured = findings.prepared.measured, findings.measured
    stage = _stage(volume, engine.budget)
    described = dataclasses.replace(findings.cube, voxels=volume)
    cutter = _Cutter(
        described, measured.index, layout, folder, stage.grid.block,
        findings.settings.output.moment_snr,
    )  # fmt: skip
    rows = _rows(findings, names)
    shared = np.prod(rows["stop"] - rows["start"], axis=1, dtype=np.int64) > SHARED_VOXELS
    if shared.any():
        _write_shared(cutter, list(_cutouts(rows[shared])), stage, engine)
        rows = rows[~shared]
    batches = np.array_split(rows, min(-(-len(rows) // _BATCH), _MOST_TASKS)) if len(rows) else []
    fill(engine, stage, cutter.write_batch, [folder], batches, cutter.has_batch)


def _stage(volume: Volume, budget: Budget) -> Stage:
    return dataclasses.replace(projecting_stage("write cubelets", volume, budget), passes=0)


def _rows(findings: Findings, names: NDArray[np.str_]) -> NDArray[np.void]:
    """The fields of each source's Cutout, as one array that batches are slices of."""
    columns, output = findings.measured.columns, findings.settings.output
    margin = np.array([output.cubelet_margin_z, *[output.cubelet_margin_xy] * 2])
    start, stop = findings.measured.sources.bounds()
    numbers = [(name, "f8") for name in ("rms", "x", "y", "angle")]
    corners = [("start", "i4", 3), ("stop", "i4", 3)]
    rows = np.empty(len(start), [("id", "i4"), *corners, ("name", names.dtype), *numbers])
    rows["id"], rows["name"] = columns["id"], names
    rows["start"] = np.maximum(start - margin, 0)
    rows["stop"] = np.minimum(stop + margin, findings.cube.voxels.shape)
    noise: float | NDArray[np.float64] = findings.statistics.spread
    if findings.detection.box is not None or findings.prepared.rescaled:
        # The statistics are then those of a ratio, and not in the unit of the voxels.
        noise = columns["flux_total_error"] / np.sqrt(columns["n_voxels"])
    rows["rms"] = columns.get("local_rms", noise)
    rows["x"] = columns.get("x_positive", columns["x"]) - findings.cube.origin[2]
    rows["y"] = columns.get("y_positive", columns["y"]) - findings.cube.origin[1]
    rows["angle"] = columns.get("kinematic_angle", 0.0)
    return rows


def _cutouts(rows: NDArray[np.void]) -> Iterator[Cutout]:
    for number, start, stop, *rest in rows.tolist():
        yield Cutout(number, Box(triple(start), triple(stop)), *rest)


def _write_shared(cutter: _Cutter, cutouts: list[Cutout], stage: Stage, engine: Engine) -> None:
    for cutout in cutouts:
        images = cutter.create(cutout, partial(resume_image, engine=engine))
        if "cube" in images:
            measured, sign = cutter.cube.voxels, cutter.layout.weighting.sign
            shown = cutter.layout.observed or (Negated(measured) if sign < 0 else measured)
            own = SourceMask(cutter.index, cutout.box, cutout.id)
            for kind, volume in (("cube", Cropped(shown, cutout.box)), ("mask", own)):
                copy_to_image(volume, images.pop(kind), engine, stage.name)
        task, tiles = partial(cutter.fill, cutout, images), sky_tiles(cutout.box, cutter.block)
        relay(engine, stage, task, images.values(), tiles)


@dataclass(frozen=True)
class _Cutter:
    cube: Cube  # with the measured voxels
    index: RunIndex
    layout: Layout
    folder: Path
    block: Shape
    moment_snr: float | None

    def write_batch(self, rows: NDArray[np.void]) -> int:
        for cutout in _cutouts(rows):
            images = self.create(cutout, lambda *image: ImageFile.of(*image).create())
            self.fill(cutout, images, sky_tiles(cutout.box, self.block))
        return checksum_of_files(self._paths(rows), flushing=True)

    def has_batch(self, rows: NDArray[np.void], checksum: int) -> bool:
        try:
            return checksum_of_files(self._paths(rows)) == checksum
        except FileNotFoundError:
            return False

    def create(
        self, cutout: Cutout, make: Callable[[Path, fits.Header | Cards, DTypeLike], ImageFile]
    ) -> Images:
        cubelet, sky = (self.cube.image_cards(cutout.box, axes) for axes in ("cube", "sky"))
        cubelet["OBJECT"] = sky["OBJECT"] = header_text(cutout.name)
        coordinates, images = self.cube.coordinates, {}
        for kind, pattern in self.layout.images.items():
            header: Any = cubelet
            dtype: DTypeLike = np.uint8 if kind.endswith("mask") else np.float32
            if kind in MAP_TYPES:
                header = with_unit(sky, self.layout.weighting.units.get(kind, ""))
                dtype = MAP_TYPES[kind]
            elif kind in _SLICE_TURNS:
                step = coordinates.pixel_size if coordinates.has_sky else 0.0
                angle = cutout.angle + _SLICE_TURNS[kind]
                header = slice_header(cubelet, len(self._line(cutout, kind).x), step, angle)
            header = with_unit(header, "") if kind.endswith("mask") else header
            images[kind] = make(self._path(pattern, cutout.id), header, dtype)
        return images

    def fill(self, cutout: Cutout, images: Images, tiles: Grid) -> None:
        """Write the given tiles of every image."""
        rules, whole = self.layout.weighting, cutout.box
        if self.layout.counts_channels:
            rules = dataclasses.replace(rules, spectral=rules.spectral - whole.start[0])
        level = -math.inf if self.moment_snr is None else self.moment_snr * cutout.rms
        inward = triple(-n for n in whole.start)
        lines = {kind: self._line(cutout, kind) for kind in images if kind in _SLICE_TURNS}
        for tile in tiles:
            projection = Projection(tile.shape[1:], rules, level)
            for box in Grid(tile, self.block):
                # Slices interpolate, so need the next row and column too.
                held = Box(box.start, triple(np.add(box.stop, (0, 1, 1)))).overlap(whole)
                held = held if lines else box
                all_voxels = self.cube.voxels.read(held)
                all_mask = (self.index.paint(held) == cutout.id).view(np.uint8)
                voxels, mask = all_voxels[box.slices_in(held)], all_mask[box.slices_in(held)]
                projection.add(box.start[0], voxels, mask)
                all_voxels *= rules.sign

                local = box.shifted(inward)
                if "cube" in images:
                    observed = self.layout.observed
                    images["cube"].write(local, observed.read(box) if observed else voxels)
                    images["mask"].write(local, mask)
                for kind, line in lines.items():
                    values = all_mask if kind.endswith("mask") else all_voxels
                    _write_slice(images[kind], line, values, box, held, whole)
            for kind in images.keys() & MAP_TYPES:
                images[kind].write(sky_box(tile.shifted(inward)), projection.map(kind, cutout.rms))

    def _line(self, cutout: Cutout, kind: str) -> Line:
        return Line.through(cutout.x, cutout.y, cutout.angle + _SLICE_TURNS[kind], cutout.box)

    def _path(self, pattern: str, number: int) -> Path:
        before, _, after = pattern.rpartition("{}")
        return self.folder / f"{before}{number}{after}"

    def _paths(self, rows: NDArray[np.void]) -> Iterator[Path]:
        patterns = self.layout.images.values()
        return (self._path(p, n) for n in rows["id"].tolist() for p in patterns)


def _write_slice(
    image: ImageFile, line: Line, values: NDArray[np.generic], box: Box, held: Box, whole: Box
) -> None:
    """Write the points of a slice that lie in a block."""
    z0, z1 = box.start[0] - whole.start[0], box.stop[0] - whole.start[0]
    is_mask = values.dtype == np.uint8

    def write(points: slice, samples: NDArray[np.generic]) -> None:
        if points.stop > points.start:
            place = Box((z0, 0, points.start), (z1, 1, points.stop))
            if image.axes.z is None:  # without a spectral WCS the second axis counts as y
                place = Box((0, z0, points.start), (1, z1, points.stop))
            image.write(place, samples)

    points = line.within(box, whole)
    samples = line.sample(points, values, held)
    write(points, samples >= 0.5 if is_mask else samples)
    if box.start[1:] == whole.start[1:] and not is_mask:  # one tile blanks what none samples
        inside = line.within(whole, whole)
        for ends in (slice(0, inside.start), slice(inside.stop, len(line.x))):
            write(ends, np.full((z1 - z0, ends.stop - ends.start), np.nan))
