"""Writes the report: the data, the styles and the scripts, all inside one HTML file."""

from __future__ import annotations

import base64
import hashlib
import html
import itertools
import json
from importlib.resources import files
from pathlib import Path
from string import Template
from typing import Any, TextIO

import numpy as np
from numpy.typing import NDArray

from chunkfinder.engine.engine import Engine
from chunkfinder.output.findings import Findings
from chunkfinder.output.report.content import Content, report_content
from chunkfinder.output.tables.table import one_line
from chunkfinder.output.views.gather import Views, gather_views
from chunkfinder.output.views.noise import channel_noise

_SCRIPTS = (
    "data", "chart", "sky", "map", "stamps", "marks", "table", "source", "vetting", "diagnostics",
    "main",
)  # fmt: skip
_ENCODED = 3 << 18  # bytes at a time; a multiple of 3, so that the pieces join


def write_report(findings: Findings, path: Path, engine: Engine) -> None:
    """Write a page that opens from disk and asks for nothing from anywhere else."""
    views = gather_views(findings, engine)
    noise = np.empty(0)
    channels, rows, columns = findings.cube.shape
    if channels > 1 and rows * columns > 1:
        noise = channel_noise(findings.prepared.measured, engine)
    engine.on_disk(_write_page, findings, views, noise, path)


def _write_page(findings: Findings, views: Views, noise: NDArray[np.float64], path: Path) -> None:
    style = _asset("report.css")
    script = "\n".join(['"use strict";', *(_asset(f"{name}.js") for name in _SCRIPTS)])
    head, tail = _asset("page.html").split("$data")
    title = html.escape(one_line(findings.cube.name))
    hashes = {"style_hash": _digest(style), "script_hash": _digest(script)}
    with path.open("w", encoding="utf-8", newline="\n") as file:
        file.write(Template(head).substitute(title=title, style=style, **hashes))
        _embed(file, report_content(findings, views, noise))
        file.write(Template(tail).substitute(script=script))


def _asset(name: str) -> str:
    return (files("chunkfinder.output.report") / name).read_text(encoding="utf-8")


def _digest(text: str) -> str:
    """What the page's security policy needs to allow this text, and no other, to run."""
    return base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()


def _embed(file: TextIO, content: Content) -> None:
    """Write the content as JSON, and each array as an element that is decoded on first use."""
    numbers = itertools.count()

    def expand(value: Any) -> object:
        if isinstance(value, np.generic):
            return value.item()
        if not isinstance(value, np.ndarray):
            return value()
        name = f"array{next(numbers)}"
        data = np.ascontiguousarray(value, value.dtype.newbyteorder("<")).ravel().view(np.uint8)
        file.write(f'<script type="text/plain" id="{name}">')
        for start in range(0, len(data), _ENCODED):
            file.write(base64.b64encode(data[start : start + _ENCODED].data).decode())
        file.write("</script>\n")
        return {"array": name, "type": value.dtype.name}

    # With no < in it, no text can end the element or open a comment.
    text = json.dumps(content, default=expand, allow_nan=False).replace("<", r"\u003c")
    file.write(f'<script type="application/json" id="content">{text}</script>')
