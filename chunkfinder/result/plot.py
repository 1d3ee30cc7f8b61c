"""One source's figure, drawn from the input cube by the code of the `plots` product."""

from __future__ import annotations

import io
import math
import tempfile
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from chunkfinder.config.settings import ComputeSettings, Settings
from chunkfinder.cube.cube import Cube
from chunkfinder.detect.finders.finder import Detection
from chunkfinder.detect.run_index import RunIndex
from chunkfinder.detect.scans import Sources
from chunkfinder.engine.engine import Engine
from chunkfinder.engine.lifetime import open_engine
from chunkfinder.measure.columns import COLUMNS, column_unit
from chunkfinder.measure.results import Measured, Screened
from chunkfinder.output.findings import Findings
from chunkfinder.output.plots import style
from chunkfinder.output.plots.source import SourceFigure
from chunkfinder.output.views.pictures import draw_pictures, picture_stage
from chunkfinder.output.views.stamps import stamp_windows
from chunkfinder.prepare.prepared import Prepared
from chunkfinder.statistics.summary import Statistics
from chunkfinder.volumes.arithmetic import Negated

if TYPE_CHECKING:
    from astropy.table import Table
    from matplotlib.figure import Figure

_NOTEBOOK_DPI = 90


def source_figure(cube: Cube, source: Sources, row: Table, negated: bool) -> Figure:
    """Return the figure of one source, whose catalogue is the one `row`. It is read in blocks."""
    with (
        tempfile.TemporaryDirectory(prefix="chunkfinder-") as scratch,
        open_engine(ComputeSettings(), Path(scratch), "plot", []) as engine,
    ):
        findings, rows = _findings(cube, source, row, negated, engine), np.array([0])
        windows = stamp_windows(findings, rows, 1)
        stage = picture_stage(findings, 1, windows, 1, engine)
        (portrait,), stamps, _ = draw_pictures(
            findings, rows, np.array([True]), windows, stage, engine
        )
    with style.house_style():
        figure = SourceFigure(findings, kinematics=True).draw(portrait, stamps.of_row(0))
    # A notebook knows how to show a bare Figure only once pyplot has been used.
    vars(figure)["_repr_png_"] = partial(_png, figure)
    return figure


def _findings(cube: Cube, source: Sources, row: Table, negated: bool, engine: Engine) -> Findings:
    """A search of the unprepared cube that found just this source, and has no threshold."""
    data = cube.calibrated(cube.voxels)
    data = Negated(data) if negated else data
    columns = {name: np.asarray(row[name]) for name in row.colnames if name in COLUMNS}
    units = {name: column_unit(name, cube) for name in columns}
    measured = Measured(source, RunIndex.save(source, cube.shape, engine), columns, units)
    undrawn: Any = None
    unknown = Statistics(0, math.nan, math.nan, math.nan, math.nan, math.nan, math.nan)
    detection = Detection(mask=undrawn, filtered=data, statistics=unknown, counts=undrawn)
    prepared = Prepared(data, data, negated)
    return Findings(cube, prepared, detection, Screened(source), measured, Settings(), [])


def _png(figure: Figure) -> bytes:
    file = io.BytesIO()
    with style.house_style():
        figure.savefig(file, format="png", dpi=_NOTEBOOK_DPI)
    return file.getvalue()
