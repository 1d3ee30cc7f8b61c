"""SoFiA's moment maps, cubelets and noise."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from chunkfinder.config.settings import NoiseSettings, SofiaOutputSettings
from chunkfinder.engine.engine import Engine
from chunkfinder.output.catalogue import CREATOR
from chunkfinder.output.findings import Findings
from chunkfinder.output.images.cubelets import Layout, cut_out
from chunkfinder.output.images.moments import write_maps
from chunkfinder.output.images.projection import Weighting
from chunkfinder.output.sofia.catalogue import (
    source_names,
)
from chunkfinder.output.sofia.spectra import write_spectra
from chunkfinder.output.tables.table import Dialect, Field, Table, encode_lines, write_rows
from chunkfinder.statistics.sampled import sampled_noise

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
    layout = Layout(images, weighting, counts_channels="moment1" not in weighting.units)
    cut_out(findings, folder, engine, layout, source_names(findings, options))
    write_spectra(findings, folder, engine, options, base, weighting)


def write_snr_map(
    findings: Findings, path: Path, engine: Engine, options: SofiaOutputSettings
) -> None:
    """Write the S/N of moment 0. It comes from the prepared cube, whose noise is the most even."""
    searched = findings.prepared.searched
    rms = sampled_noise(searched, NoiseSettings(), engine)
    findings = replace(findings, prepared=replace(findings.prepared, measured=searched))
    write_maps(
        findings, path, engine, {"snr": path.name}, partial(sofia_weighting, options=options), rms
    )


def write_noise_spectrum(findings: Findings, path: Path) -> None:
    """Write each channel's noise, as text."""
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
