"""The maps of the sliding box: each voxel's S/N, middle, noise, threshold and sum."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from chunkfinder.config.sections.search import Quantity
from chunkfinder.engine.blocks import Box, Shape
from chunkfinder.engine.engine import Engine
from chunkfinder.errors import warn
from chunkfinder.output.findings import Findings
from chunkfinder.output.images.headers import with_unit
from chunkfinder.output.images.resume import fill_pages, resume_image
from chunkfinder.store.pages import paged_stage
from chunkfinder.volumes.volume import Volume, Voxels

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
        return box.need(block) + snr.need(block)

    files, size = list(images.values()), sum(image.size for image in images.values())
    stage = paged_stage(
        "write box maps", files, box, engine.budget, need, output_bytes=size, files=len(files)
    )
    fill_pages(
        engine, stage, files, partial(_read, snr, box, findings.statistics.threshold, [*names])
    )


def _read(
    snr: Volume, box: BoxSnr, threshold: float, kinds: list[Quantity], block: Box
) -> list[Voxels]:
    """The S/N is at hand already; the other maps take the boxes again, once for them all."""
    others = [kind for kind in kinds if kind != "snr"]
    maps = box.maps(block, others, threshold) if others else {}
    return [snr.read(block) if kind == "snr" else maps[kind] for kind in kinds]
