"""The Python interface."""

from __future__ import annotations

import contextlib
import dataclasses
import math
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from chunkfinder import pipeline
from chunkfinder.config.load import SettingsSource, to_settings
from chunkfinder.config.settings import Settings
from chunkfinder.engine.blocks import triple
from chunkfinder.errors import InputError, collecting_warnings
from chunkfinder.measure.columns import COLUMNS
from chunkfinder.measure.results import Measured
from chunkfinder.output.saved import SavedSources, load_catalogue, load_result
from chunkfinder.readers.open import open_cube
from chunkfinder.result.progress import showing_progress
from chunkfinder.result.result import Result
from chunkfinder.result.voxels import HeldRuns, MaskFile, SourceVoxels
from chunkfinder.statistics.summary import Statistics

if TYPE_CHECKING:
    from astropy.table import Table


def find(
    cube: Any = None,
    config: SettingsSource = None,
    *,
    preset: str | None = None,
    header: Any = None,
    client: Any = None,
    progress: bool | None = None,
) -> Result:
    """Find and measure the sources in a cube.

    Parameters
    ----------
    cube
        A path (FITS, CASA image or zarr), a numpy or dask array, an HDU or a SpectralCube. An
        array with no header is indexed channel, y, x. The default is the settings' ``input.path``.
    config
        A dict shaped like the YAML settings or with dotted keys (``{"grow.snr": 3}``), or the
        path of a YAML, Duchamp, SoFiA or Selavy file.
        Files are written only if it sets something in ``output``. Work is kept for a later call
        only if it does that or sets ``compute.scratch``.
    preset
        The name of a preset, such as ``"wallaby"``. `config` adds to it or replaces parts of it.
    header
        An astropy Header or WCS that describes an array.
    client
        A ``distributed.Client`` to run on, in place of ``compute.scheduler``. Its workers must
        share the scratch directory.
    progress
        Whether to show progress. By default it is shown only in a notebook.

    Returns
    -------
    Result
        The catalogue (an astropy Table with units), statistics, warnings, sources and mask.

    Raises
    ------
    InputError
        For bad settings or input; the message says what to change.
    """
    with collecting_warnings():
        if isinstance(cube, str | os.PathLike) and Path(cube).suffix in (".yaml", ".yml", ".par"):
            raise InputError(f"{cube} is not a cube. Give a file of settings as config=.")
        settings = to_settings(config, preset)
        opened = open_cube(settings.input.path if cube is None else cube, settings.input, header)
        with _settled(settings, cube) as settings, showing_progress(progress) as display:
            findings = pipeline.run(settings, display, opened, client).findings
    saved = SavedSources(
        findings.measured.sources,
        opened.origin,
        opened.shape,
        opened.image_header(axes="cube", standard=True),
        opened.image_header(),
    )
    catalogue, given = _table(findings.measured), settings.model_dump(mode="json")
    return Result(catalogue, findings.statistics, findings.warnings, HeldRuns(saved), given, opened)


def open_result(directory: str | os.PathLike[str]) -> Result:
    """Return the `Result` of the finished run whose ``output.directory`` is `directory`.

    Its ``output.products`` must have included ``catalogue``, and ``mask`` or ``sources``; the
    default ones do. The input cube is opened only if a cubelet or a plot is asked for.
    """
    folder = Path(directory).expanduser().absolute()
    voxels: SourceVoxels
    if (folder / "sources.npz").is_file():
        saved = load_result(folder)
        record, catalogue, voxels = saved.record, saved.catalogue, HeldRuns(saved)
    else:
        record, catalogue = load_catalogue(folder)
        if "mask.fits" not in record["products"]:
            raise InputError(
                f"{folder} has no mask.fits or sources.npz. Run again with mask or sources in "
                "output.products."
            )
        voxels = MaskFile(folder / "mask.fits", catalogue, triple(record["cube"]["origin"]))
    recorded = record["statistics"]
    optional = {field.name for field in dataclasses.fields(Statistics) if field.default is None}
    # JSON has no NaN, so null stands both for that and for a number that does not apply.
    numbers: dict[str, Any] = {
        n: math.nan if value is None and n not in optional else value
        for n, value in recorded.items()
    }
    statistics = Statistics(**numbers)
    return Result(catalogue, statistics, record["warnings"], voxels, record["settings"])


@contextlib.contextmanager
def _settled(settings: Settings, cube: Any) -> Iterator[Settings]:
    """The settings for this cube, with a temporary directory unless they ask for output."""
    given: dict[str, Any] = {}
    if isinstance(cube, str | os.PathLike):
        given["path"] = Path(cube).expanduser().absolute()
    elif cube is not None:
        given["path"] = None
    if isinstance(cube, np.ndarray):
        given["convert"] = False  # it is in memory already
    settings = settings.model_copy(update={"input": settings.input.model_copy(update=given)})
    if settings.output.model_fields_set:
        yield settings
        return
    with tempfile.TemporaryDirectory(prefix="chunkfinder-") as directory:
        output = settings.output.model_copy(update={"directory": Path(directory), "products": ()})
        yield settings.model_copy(update={"output": output})


def _table(measured: Measured) -> Table:
    from astropy.table import Column, Table

    columns = [
        Column(
            values,
            name,
            unit=measured.units.get(name) or None,
            description=COLUMNS[name].description,
            copy=False,
        )
        for name, values in measured.columns.items()
    ]
    return Table(columns, copy=False)
