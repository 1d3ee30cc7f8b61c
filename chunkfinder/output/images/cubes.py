"""The filtered, residual, baseline and noise cubes."""

from __future__ import annotations

from pathlib import Path
from typing import Literal

import numpy as np

from chunkfinder.engine.engine import Engine
from chunkfinder.errors import warn
from chunkfinder.output.findings import Findings
from chunkfinder.output.images.headers import Axes, with_unit
from chunkfinder.output.images.resume import copy_to_image, resume_image
from chunkfinder.prepare.prepared import Prepared
from chunkfinder.prepare.saved import as_saved
from chunkfinder.volumes.arithmetic import Difference, Negated
from chunkfinder.volumes.volume import Volume

CubeKind = Literal["filtered", "residual", "baseline", "noise", "prepared"]

_NEEDS = {"residual": "a filter that makes a cube", "baseline": "baseline", "noise": "scale_noise"}


def write_cube(
    findings: Findings, path: Path, engine: Engine, kind: CubeKind, axes: Axes = "input"
) -> None:
    """Write one of the cubes of the search. Those in flux have the input's sign, but `prepared`."""
    box = findings.detection.box  # its S/N is among the box maps
    volume = _volume(kind, findings.prepared, box.source if box else findings.detection.filtered)
    if volume is None:
        warn(f"{path.name} is not written: it needs {_NEEDS[kind]} in the settings.")
        return
    header = findings.cube.image_header(None, axes=axes)
    if findings.prepared.rescaled and kind in ("filtered", "residual"):
        header = with_unit(header, "")
    copy_to_image(volume, resume_image(path, header, np.float32, engine), engine, f"write {kind}")


def _volume(kind: CubeKind, prepared: Prepared, filtered: Volume) -> Volume | None:
    if kind == "residual":
        if filtered is prepared.searched:
            return None
        residual = Difference(prepared.searched, filtered)
        return Negated(residual) if prepared.negated else residual
    return {
        "filtered": as_saved(filtered, prepared),
        "prepared": prepared.searched,
        "baseline": prepared.baseline,
        "noise": prepared.noise,
    }[kind]
