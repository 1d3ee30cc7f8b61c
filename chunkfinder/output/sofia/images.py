"""SoFiA's moment maps, cubelets, spectra and noise."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from chunkfinder.config.settings import SofiaOutputSettings
from chunkfinder.engine.blocks import Box
from chunkfinder.engine.engine import Engine
from chunkfinder.measure.columns import is_physical
from chunkfinder.output.catalogue import CREATOR
from chunkfinder.output.findings import Findings
from chunkfinder.output.images.cubelets import Layout, Spectrum, cut_out
from chunkfinder.output.images.projection import Weighting
from chunkfinder.output.sofia.catalogue import (
    sofia_unit,
    source_names,
    spectral_column,
    write_listing,
)
from chunkfinder.output.tables.table import Dialect, Field, Table, encode_lines, write_rows

_CUBELET_FILES = {
    "cube": "cube", "mask": "mask", "moment0": "mom0", "moment1": "mom1", "moment2": "mom2",
    "channels": "chan", "snr": "snr",
}  # fmt: skip
_SLICES = ("pv", "pv_min", "pv_mask", "pv_min_mask")


def write_cubelets(
    findings: Findings, folder: Path, engine: Engine, options: SofiaOutputSettings, base: str
) -> None:
    """Write SoFiA's files for each source in `folder`, with names that begin with `base`."""
    files = _CUBELET_FILES | {kind: kind for kind in _SLICES if "pv" in options.files}
    images = {kind: f"{base}_{{}}_{name}.fits" for kind, name in files.items()}
    weighting = sofia_weighting(findings, options)
    spectrum = f"{base}_{{}}_spec.txt", _spectrum_writer(findings, options, weighting)
    layout = Layout(images, weighting, spectrum)
    cut_out(findings, folder, engine, layout, source_names(findings, options))


def write_noise_spectrum(findings: Findings, path: Path) -> None:
    noise = findings.prepared.channel_noise
    assert noise is not None  # this file is asked for only with scaling by channel
    channels = np.arange(len(noise))
    table = Table(
        [Field("Channel", channels.__getitem__), Field("Noise", noise.__getitem__)], len(noise)
    )
    with path.open("wb") as file:
        notes = ["# Measured noise spectrum", f"# Creator: {CREATOR}", "#", "# Channel\tNoise"]
        file.write(encode_lines(notes))
        write_rows(file, table, Dialect("\t"))


def sofia_weighting(findings: Findings, options: SofiaOutputSettings) -> Weighting:
    """Return SoFiA's moments: the header's width for every channel, and the sign of the search."""
    cube = findings.cube
    z = np.arange(cube.voxels.shape[0], dtype=np.float64)
    if not (options.wcs and cube.coordinates.has_spectral):
        return Weighting(z, np.ones(len(z)), 1.0, 0.0, {"moment0": cube.unit})
    unit = cube.coordinates.spectral_unit
    units = {"moment0": cube.unit and f"{cube.unit}*{unit}", "moment1": unit, "moment2": unit}
    widths = np.full(len(z), abs(cube.coordinates.cdelt[2]))
    return Weighting(cube.coordinates.spectral(z), widths, 1.0, 0.0, units)


@dataclass(frozen=True)
class _SpectrumWriter:
    channels: NDArray[np.int64]  # these three cover the region's channels
    spectral: NDArray[np.float64]
    beam_area: float
    titles: Sequence[tuple[str, str] | None]  # each column's name and unit; None leaves it out

    def __call__(self, path: Path, box: Box, spectrum: Spectrum) -> None:
        z = box.slices[0]
        flux, counts = spectrum[0] / self.beam_area, spectrum[1].astype(np.int64)
        columns = zip(self.titles, (self.channels[z], self.spectral[z], flux, counts), strict=True)
        fields = [
            Field(title[0], values.__getitem__, title[1]) for title, values in columns if title
        ]
        write_listing(Table(fields, len(flux)), path, "Integrated source spectrum")


def _spectrum_writer(
    findings: Findings, options: SofiaOutputSettings, weighting: Weighting
) -> _SpectrumWriter:
    cube = findings.cube
    channels = np.arange(cube.voxels.shape[0]) + (cube.origin[0] if options.offset else 0)
    area, unit = 1.0, cube.unit
    if is_physical(cube, findings.settings.measure.physical) and cube.beam is not None:
        area, unit = cube.beam.area, unit.split("/")[0].strip()
    spectral_unit = weighting.units.get("moment1")
    spectral = None if spectral_unit is None else (spectral_column(findings)[0], spectral_unit)
    titles = [("chan", ""), spectral, ("f_sum", sofia_unit(unit)), ("n_pix", "")]
    return _SpectrumWriter(channels, weighting.spectral, area, titles)
