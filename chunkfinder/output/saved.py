"""The sources file, and the loading of a finished run."""

from __future__ import annotations

import json
import os
import zipfile
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from chunkfinder.detect.scans import Sources
from chunkfinder.engine.blocks import Shape, triple
from chunkfinder.errors import InputError

if TYPE_CHECKING:
    from astropy.io import fits
    from astropy.table import Table

    from chunkfinder.output.findings import Findings

_FORMAT, _VERSION = "chunkfinder sources", 1
_MISMATCH = "The files in {} list different sources. Run the search again."


@dataclass(frozen=True)
class SavedSources:
    """The sources of a run, with the headers from which their mask can be made."""

    sources: Sources  # in the searched region's pixels; source i has the ID i + 1
    origin: Shape
    shape: Shape
    header: fits.Header  # of the region, with the axes x, y and z
    input_header: fits.Header  # the same, with the input's own axes


@dataclass(frozen=True)
class Saved(SavedSources):
    """A finished run, as read from its output directory."""

    catalogue: Table
    record: dict[str, Any]  # run.json


def write_sources(findings: Findings, path: Path) -> None:
    """Write the runs as a compressed archive that `numpy.load` reads."""
    cube, sources = findings.cube, findings.measured.sources
    with path.open("wb") as file:
        np.savez_compressed(
            file,
            format=_FORMAT,
            version=_VERSION,
            runs=sources.runs,
            offsets=sources.offsets,
            origin=cube.origin,
            shape=cube.voxels.shape,
            header=cube.image_header(None, axes="cube", standard=True)
            .tostring(padding=False)
            .encode("ascii"),
            input_header=cube.image_header().tostring(padding=False).encode("ascii"),
        )


def load_sources(path: Path) -> SavedSources:
    """Read the sources that a run saved."""
    from astropy.io import fits

    try:
        with path.open("rb") as file, np.load(file) as archive:
            kind, version = str(archive["format"]), int(archive["version"])
            if (kind, version) == (_FORMAT, _VERSION):
                return SavedSources(
                    Sources(archive["runs"], archive["offsets"]),
                    triple(archive["origin"]),
                    triple(archive["shape"]),
                    fits.Header.fromstring(archive["header"].item()),
                    fits.Header.fromstring(archive["input_header"].item()),
                )
    except (OSError, ValueError, KeyError, EOFError, TypeError, zipfile.BadZipFile, zlib.error):
        raise InputError(
            f"{path} is damaged, or is not a chunkfinder sources file. Run the search again."
        ) from None
    raise InputError(
        f"{path} has format version {version}, and this chunkfinder reads version {_VERSION}. "
        "Use the release that wrote it, or run the search again."
    )


def load_result(directory: str | os.PathLike[str]) -> Saved:
    """Load a run whose `output.products` included `catalogue` and `sources`."""
    folder = Path(directory)
    record, catalogue = load_catalogue(folder)
    if not (folder / "sources.npz").is_file():
        raise InputError(f"{folder} has no sources.npz. Run again with sources in output.products.")
    saved = load_sources(folder / "sources.npz")
    if saved.sources.size != len(catalogue):
        raise InputError(_MISMATCH.format(folder))
    return Saved(**vars(saved), catalogue=catalogue, record=record)


def load_catalogue(folder: Path) -> tuple[dict[str, Any], Table]:
    """Return a finished run's record (run.json) and its catalogue."""
    from astropy.table import Table

    try:
        record = json.loads((folder / "run.json").read_text())
        count = record["sources"]
    except (OSError, ValueError, KeyError, TypeError):
        raise InputError(
            f"{folder} holds no finished run: run.json is missing or damaged. "
            "Give the output.directory of a run that has finished."
        ) from None
    if not (path := folder / "catalogue.ecsv").is_file():
        raise InputError(
            f"{folder} has no {path.name}. Run again with catalogue in output.products."
        )
    try:
        catalogue = Table.read(path, format="ascii.ecsv", encoding="utf-8")
    except ValueError as error:
        raise InputError(f"{path} is damaged. Run the search again.") from error
    if len(catalogue) != count:
        raise InputError(_MISMATCH.format(folder))
    return record, catalogue
