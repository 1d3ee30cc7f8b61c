"""The Python interface."""

from __future__ import annotations

import contextlib
import math
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from chunkfinder import pipeline
from chunkfinder.config.load import SettingsSource, to_settings
from chunkfinder.config.settings import InputSettings, Settings
from chunkfinder.cube.cube import Cube
from chunkfinder.errors import InputError, collecting_warnings
from chunkfinder.measure.columns import COLUMNS
from chunkfinder.measure.results import Measured
from chunkfinder.output.saved import SavedSources, load_result
from chunkfinder.readers.open import open_cube
from chunkfinder.result import Result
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
) -> Result:
    """Find and measure the sources in a cube.

    Parameters
    ----------
    cube
        A path (FITS, CASA image or zarr), a numpy or dask array, an HDU or a SpectralCube. An
        array with no header is indexed channel, y, x. The default is the settings' ``input.path``.
    config
        A dict shaped like the YAML settings or with dotted keys (``{"grow.snr": 3}``), or the
        path of a YAML, Duchamp or SoFiA file.
        Files are written only if it sets something in ``output``. Work is kept for a later call
        only if it does that or sets ``compute.scratch``.
    preset
        The name of a preset, such as ``"wallaby"``. `config` adds to it or replaces parts of it.
    header
        An astropy Header or WCS that describes an array.
    client
        A ``distributed.Client`` to run on, in place of ``compute.scheduler``. Its workers must
        share the scratch directory.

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
        with _settled(settings, cube) as settings:
            findings = pipeline.run(settings, cube=opened, client=client).findings
    saved = SavedSources(
        findings.measured.sources,
        opened.origin,
        opened.shape,
        opened.image_header(axes="cube"),
        opened.image_header(),
    )
    return Result(
        _table(findings.measured), findings.statistics, findings.warnings, saved, lambda: opened
    )


def open_result(directory: str | os.PathLike[str]) -> Result:
    """Return the `Result` of the finished run whose ``output.directory`` is `directory`.

    Its ``output.products`` must have included ``catalogue`` and ``sources``. The input cube is
    opened only if a cubelet is asked for.
    """
    saved = load_result(directory)
    recorded = saved.record["statistics"]
    numbers: dict[str, Any] = {
        n: math.nan if value is None else value for n, value in recorded.items()
    }
    statistics = Statistics(**numbers | {"growth_threshold": recorded["growth_threshold"]})

    def reopen() -> Cube:
        settings = InputSettings.model_validate(saved.record["settings"]["input"])
        return open_cube(settings.path, settings)

    return Result(saved.catalogue, statistics, saved.record["warnings"], saved, reopen)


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
