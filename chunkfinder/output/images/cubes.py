"""The filtered, residual, baseline and noise cubes, and the mask before merging."""

from __future__ import annotations

import math
from functools import partial
from pathlib import Path
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from chunkfinder.config.settings import Settings
from chunkfinder.cube.cube import Cube
from chunkfinder.cube.fits_writer import ImageFile
from chunkfinder.cube.volume import Derived, Volume, Voxels, voxel_bytes
from chunkfinder.engine.blocks import Box, Grid, Shape
from chunkfinder.engine.budget import Budget, Stage
from chunkfinder.engine.engine import Engine
from chunkfinder.errors import warn
from chunkfinder.filters.products import Filtered, Prepared
from chunkfinder.filters.views import Difference
from chunkfinder.output.findings import Findings
from chunkfinder.output.images.headers import Axes, with_unit
from chunkfinder.output.images.resume import fill, resume_image

Kind = Literal["filtered", "residual", "baseline", "noise", "raw_mask", "prepared"]

_NEEDS = {"residual": "a filter that makes a cube", "baseline": "baseline", "noise": "scale_noise"}


def plan_cube(
    prepared: Prepared,
    filtered: Filtered,
    cube: Cube,
    settings: Settings,
    budget: Budget,
    kind: Kind,
) -> list[Stage]:
    volume = _volume(kind, prepared, filtered)
    return [] if volume is None else [_stage(kind, volume, budget)]


def write_cube(
    findings: Findings, path: Path, engine: Engine, kind: Kind, axes: Axes = "input"
) -> None:
    """Write one of the cubes of the search. Those in flux have the input's sign, but `prepared`."""
    settings = findings.settings
    volume = _volume(kind, findings.prepared, findings.filtered)
    if volume is None:
        warn(f"{path.name} is not written: it needs {_NEEDS[kind]} in the settings.")
        return
    header = findings.cube.image_header(None, axes=axes)
    scaled = settings.scale_noise or settings.input.noise
    if kind == "raw_mask" or (scaled and kind in ("filtered", "residual")):
        header = with_unit(header, "")
    if kind == "raw_mask" and findings.filtered.mask is None:
        two_sided = settings.reliability is not None
        volume = _Detected(volume, findings.statistics.threshold, findings.cube.flagged, two_sided)
    negate = settings.input.negate and kind in ("filtered", "residual")
    image = resume_image(path, header, np.uint8 if kind == "raw_mask" else np.float32)
    fill(engine, _stage(kind, volume, engine.budget), partial(_copy, volume, image, negate), [path])


def _volume(kind: Kind, prepared: Prepared, filtered: Filtered) -> Volume | None:
    if kind == "residual":
        is_filtered = filtered.volume is not prepared.searched
        return Difference(prepared.searched, filtered.volume) if is_filtered else None
    return {
        "filtered": filtered.volume,
        "prepared": prepared.searched,
        "baseline": prepared.baseline,
        "noise": prepared.noise,
        "raw_mask": filtered.mask or filtered.volume,
    }[kind]


def _stage(kind: Kind, volume: Volume, budget: Budget) -> Stage:
    def need(block: Shape) -> int:
        return volume.need(block) + 2 * voxel_bytes(block)

    return budget.stage(
        f"write {kind.replace('_', ' ')}",
        volume.shape,
        need,
        whole=volume.whole,
        align=volume.align,
        output_bytes=math.prod(volume.shape) * (1 if kind == "raw_mask" else 4),
        files=1,
    )


def _copy(volume: Volume, image: ImageFile, negate: bool, blocks: Grid) -> None:
    for box in blocks:
        voxels = volume.read(box)
        image.write(box, np.negative(voxels, out=voxels) if negate else voxels)


class _Detected(Derived):
    """1 where a voxel passes the threshold."""

    def __init__(
        self, source: Volume, threshold: float, flagged: NDArray[np.bool_], two_sided: bool
    ) -> None:
        super().__init__(source, "detected", threshold, flagged, two_sided)
        self._threshold, self._flagged, self._two_sided = threshold, flagged, two_sided

    def read(self, box: Box) -> Voxels:
        voxels = self.source.read(box)
        if self._two_sided:
            np.abs(voxels, out=voxels)
        np.greater(voxels, np.float32(self._threshold), out=voxels)
        voxels[self._flagged[box.slices[0]]] = 0
        return voxels
