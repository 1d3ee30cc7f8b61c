"""The maps of the sliding box: each voxel's S/N, middle, noise, threshold and sum."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from chunkfinder.config.sections.search import Quantity
from chunkfinder.engine.blocks import Grid, Shape
from chunkfinder.engine.engine import Engine
from chunkfinder.errors import warn
from chunkfinder.output.findings import Findings
from chunkfinder.output.images.headers import with_unit
from chunkfinder.output.images.resume import fill, resume_image
from chunkfinder.store.fits_writer import ImageFile
from chunkfinder.volumes.volume import Volume, voxel_bytes

if TYPE_CHECKING:
    from chunkfinder.filters.sliding_box import BoxSnr


def write_box_maps(
    findings: Findings, path: Path, engine: Engine, names: Mapping[Quantity, str]
) -> None:
    """Write each map under its name, beside `path`. They have the sign of the search."""
    snr, box = findings.detection.filtered, findings.detection.box
    if box is None:
        warn(f"{path.name} is not written: it needs sliding_box in the settings.")
        return
    header = findings.cube.image_header()
    images = {
        kind: resume_image(
            path.with_name(name),
            with_unit(header, "") if kind == "snr" or findings.prepared.rescaled else header,
            np.float32,
            engine,
        )
        for kind, name in names.items()
    }

    def need(block: Shape) -> int:
        copy_to_write = voxel_bytes(block)
        return max(box.need(block), snr.need(block)) + copy_to_write

    stage = engine.budget.stage(
        "write box maps",
        box.shape,
        need,
        whole=box.whole,
        align=box.align,
        output_bytes=sum(image.size for image in images.values()),
        files=len(images),
    )
    task = partial(_write, snr, box, findings.statistics.threshold, images)
    fill(engine, stage, task, [image.path for image in images.values()])


def _write(
    snr: Volume, box: BoxSnr, threshold: float, images: Mapping[Quantity, ImageFile], blocks: Grid
) -> None:
    """The S/N is at hand already; the other maps take the boxes again, once for them all."""
    others = [kind for kind in images if kind != "snr"]
    for block in blocks:
        if "snr" in images:
            images["snr"].write(block, snr.read(block))
        maps = box.maps(block, others, threshold) if others else {}
        for kind in others:
            images[kind].write(block, maps.pop(kind))
