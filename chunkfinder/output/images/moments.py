"""Maps of the whole field: moments under the mask, the detection map and the 2D mask."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path

import numpy as np

from chunkfinder.detect.run_index import READ_BYTES, RunIndex
from chunkfinder.engine.blocks import Box, Grid, Shape
from chunkfinder.engine.engine import Engine
from chunkfinder.engine.plan.budget import Budget, Stage
from chunkfinder.output.apertures import data_sign, sky_box
from chunkfinder.output.findings import Findings
from chunkfinder.output.images.headers import with_unit
from chunkfinder.output.images.projection import BYTES_PER_PIXEL, MAP_TYPES, Projection, Weighting
from chunkfinder.output.images.relay import relay
from chunkfinder.output.images.resume import resume_image
from chunkfinder.store.fits_writer import ImageFile
from chunkfinder.volumes.volume import Volume, voxel_bytes


def weighting(findings: Findings) -> Weighting:
    """Our moments: each channel has its own width, and the input's sign is restored."""
    cube = findings.cube
    coordinates, z = cube.coordinates, np.arange(cube.voxels.shape[0], dtype=np.float64)
    is_spectral = coordinates.has_spectral and cube.has_spectral_axis
    widths, unit = np.ones(len(z)), "pix"
    if is_spectral:
        widths = np.abs(coordinates.spectral(z + 0.5) - coordinates.spectral(z - 0.5))
        widths, unit = widths * coordinates.line_scale, coordinates.spectral_unit
    integrated = _product(cube.unit, coordinates.line_unit) if is_spectral else cube.unit
    units = {"moment0": integrated, "moment1": unit, "moment2": unit}
    return Weighting(coordinates.spectral(z), widths, data_sign(findings), math.nan, units)


def write_maps(
    findings: Findings,
    path: Path,
    engine: Engine,
    names: Mapping[str, str],
    weigh: Callable[[Findings], Weighting] = weighting,
    rms: float = math.nan,
) -> None:
    """Write a map of each kind in `names`, under that name, beside `path`. `snr` needs `rms`."""
    volume, rules = findings.prepared.measured, weigh(findings)
    header = findings.cube.image_header(None, axes="sky")
    images = {
        kind: resume_image(
            path.with_name(name),
            with_unit(header, rules.units.get(kind, "")),
            MAP_TYPES[kind],
            engine,
        )
        for kind, name in names.items()
    }
    size = sum(image.size for image in images.values())
    stage = projecting_stage("write maps", volume, engine.budget, size, len(images))
    # One pixel may hold several sources, so no source's own noise can set the level here.
    level = -math.inf if findings.settings.output.moment_snr is None else 0.0
    task = partial(
        _write, volume, findings.measured.index, rules, level, rms, images, stage.grid.block
    )
    relay(engine, stage, task, images.values(), sky_tiles(stage.grid.box, stage.grid.block))


def write_map(findings: Findings, path: Path, engine: Engine, kind: str) -> None:
    """Write one of Duchamp's maps: 0 where there is no source, and in the sign of the search."""
    rules = dataclasses.replace(weighting(findings), empty=0.0, sign=1.0)
    write_maps(findings, path, engine, {kind: path.name}, lambda _: rules)


def projecting_stage(
    name: str, volume: Volume, budget: Budget, output_bytes: int = 0, files: int = 0
) -> Stage:
    """A stage whose tasks hold a block, its mask, and the sums for its tile of sky."""

    def need(block: Shape) -> int:
        nz, ny, nx = block
        padded = nz, ny + 1, nx + 1
        maps, mask_and_copies = BYTES_PER_PIXEL * ny * nx, 4 * voxel_bytes(padded)
        strip_and_copies = 4 * len(MAP_TYPES) * voxel_bytes((1, ny, volume.shape[2]))
        return volume.need(padded) + mask_and_copies + maps + strip_and_copies + READ_BYTES

    return budget.stage(
        name,
        volume.shape,
        need,
        whole=(volume.whole[0], False, False),
        align=volume.align,
        voxels=1 << 21,
        scratch_bytes=output_bytes,
        output_bytes=output_bytes,
        files=files,
    )


def sky_tiles(box: Box, block: Shape) -> Grid:
    """The box cut into columns that span all of its channels."""
    return Grid(box, (box.shape[0], *block[1:]))


def _write(
    volume: Volume,
    index: RunIndex,
    rules: Weighting,
    level: float,
    rms: float,
    images: Mapping[str, ImageFile],
    block: Shape,
    tiles: Grid,
) -> None:
    needs_voxels = any(kind.startswith(("moment", "snr")) for kind in images)
    for tile in tiles:
        projection = Projection(tile.shape[1:], rules, level)
        for box in Grid(tile, block):
            mask = index.paint(box)
            if mask.any():
                voxels = volume.read(box) if needs_voxels else np.zeros(box.shape, np.float32)
                projection.add(box.start[0], voxels, mask)
        for kind, image in images.items():
            image.write(sky_box(tile), projection.map(kind, rms))


def _product(brightness: str, spectral: str) -> str:
    """The product of two units, in the FITS syntax."""
    if not brightness:
        return ""
    import astropy.units as u

    try:
        return str((u.Unit(brightness) * u.Unit(spectral)).to_string("fits"))
    except ValueError:
        return f"{brightness} {spectral}"
