"""The filtered, residual, baseline and noise cubes."""

from __future__ import annotations

from functools import partial
from pathlib import Path
from typing import Literal

import numpy as np

from chunkfinder.config.settings import Settings
from chunkfinder.cube.cube import Cube
from chunkfinder.cube.fits_writer import ImageFile
from chunkfinder.cube.volume import Volume, voxel_bytes
from chunkfinder.engine.blocks import Grid, Shape
from chunkfinder.engine.budget import Budget, Stage
from chunkfinder.engine.engine import Engine
from chunkfinder.errors import warn
from chunkfinder.filters.arithmetic import Negated
from chunkfinder.filters.products import Filtered, Prepared
from chunkfinder.filters.saved import as_saved
from chunkfinder.filters.views import Difference
from chunkfinder.output.findings import Findings
from chunkfinder.output.images.headers import Axes, with_unit
from chunkfinder.output.images.resume import fill, resume_image

Kind = Literal["filtered", "residual", "baseline", "noise", "prepared"]

_NEEDS = {"residual": "a filter that makes a cube", "baseline": "baseline", "noise": "scale_noise"}


def plan_cube(
    prepared: Prepared,
    filtered: Filtered,
    cube: Cube,
    settings: Settings,
    budget: Budget,
    kind: Kind,
) -> list[Stage]:
    volume = _volume(kind, prepared, filtered, settings)
    return [] if volume is None else [_stage(kind, volume, budget)]


def write_cube(
    findings: Findings, path: Path, engine: Engine, kind: Kind, axes: Axes = "input"
) -> None:
    """Write one of the cubes of the search. Those in flux have the input's sign, but `prepared`."""
    settings = findings.settings
    volume = _volume(kind, findings.prepared, findings.filtered, settings)
    if volume is None:
        warn(f"{path.name} is not written: it needs {_NEEDS[kind]} in the settings.")
        return
    header = findings.cube.image_header(None, axes=axes)
    scaled = settings.scale_noise or settings.input.noise
    if scaled and kind in ("filtered", "residual"):
        header = with_unit(header, "")
    image = resume_image(path, header, np.float32)
    fill(engine, _stage(kind, volume, engine.budget), partial(_copy, volume, image), [path])


def _volume(
    kind: Kind, prepared: Prepared, filtered: Filtered, settings: Settings
) -> Volume | None:
    if kind == "residual":
        if filtered.volume is prepared.searched:
            return None
        residual = Difference(prepared.searched, filtered.volume)
        return Negated(residual) if settings.input.negate else residual
    return {
        "filtered": as_saved(filtered.volume, prepared, settings),
        "prepared": prepared.searched,
        "baseline": prepared.baseline,
        "noise": prepared.noise,
    }[kind]


def _stage(kind: Kind, volume: Volume, budget: Budget) -> Stage:
    def need(block: Shape) -> int:
        return volume.need(block) + 2 * voxel_bytes(block)

    return budget.stage(
        f"write {kind}",
        volume.shape,
        need,
        whole=volume.whole,
        align=volume.align,
        output_bytes=voxel_bytes(volume.shape),
        files=1,
    )


def _copy(volume: Volume, image: ImageFile, blocks: Grid) -> None:
    for box in blocks:
        image.write(box, volume.read(box))
