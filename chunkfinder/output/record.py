"""run.json: what was run, what it found and what it cost."""

from __future__ import annotations

import dataclasses
import json
import math
from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path

from chunkfinder._version import __version__
from chunkfinder.engine.engine import Engine
from chunkfinder.output.findings import Findings


def write_record(findings: Findings, path: Path, engine: Engine, products: Sequence[str]) -> None:
    """Write run.json, which lists the file names in `products`. Memory is in bytes."""
    cube = findings.cube
    record = {
        "version": __version__,
        "finished": datetime.now(UTC).isoformat(timespec="seconds"),
        "cube": {
            "name": cube.name,
            "unit": cube.unit,
            "origin": cube.origin,
            "shape": cube.voxels.shape,
        },
        "sources": findings.measured.sources.size,
        "statistics": {name: _number(value) for name, value in vars(findings.statistics).items()},
        "warnings": findings.warnings,
        "advice": findings.advice,
        "products": products,
        "peak_memory": engine.monitor.peak(),
        "memory_limit": engine.budget.limit,
        "stages": [dataclasses.asdict(timing) for timing in engine.timings],
        "settings": findings.settings.model_dump(mode="json"),
    }
    engine.on_disk(path.write_text, json.dumps(record, indent=2, allow_nan=False) + "\n")


def _number(value: float | None) -> float | None:
    """JSON has no NaN or infinity."""
    if value is None or not math.isfinite(value):
        return None
    return value if isinstance(value, int) else float(value)
