"""The table of known objects and their spectra, from one read of the cube."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from chunkfinder.config.sections.output import KnownSettings
from chunkfinder.engine.engine import Engine
from chunkfinder.measure.columns import is_image, ucd_of, unit_of
from chunkfinder.measure.cutouts import Reals
from chunkfinder.measure.doubts.surroundings import beam_area
from chunkfinder.measure.known import forced
from chunkfinder.measure.known.columns import KNOWN_OBJECTS
from chunkfinder.measure.physical.derive import mass_per_flux
from chunkfinder.measure.physical.distances import luminosity_distance
from chunkfinder.measure.physical.doppler import rest_velocity_steps
from chunkfinder.measure.results import Columns
from chunkfinder.measure.world import channels_of
from chunkfinder.output import apertures
from chunkfinder.output.catalogue import table_context
from chunkfinder.output.findings import Findings
from chunkfinder.output.spectra import Places, read_spectra, write_spectra_at
from chunkfinder.output.tables.delimited import write_ecsv
from chunkfinder.output.tables.table import Field, Table

TABLE, SPECTRA = "known.ecsv", "known_spectra.fits"

_VALUES_AT_A_TIME = 1 << 17  # of spectra; measuring them takes about a dozen float64 copies


def write_known(findings: Findings, path: Path, engine: Engine, settings: KnownSettings) -> None:
    """Write the table at `path`, and beside it the spectra of the objects that lie in the field."""
    cube, prepared, known = findings.cube, findings.prepared, findings.measured.known
    rows = np.flatnonzero(forced.in_field(known["x"], known["y"], cube))
    x, y, z = (known[axis][rows] for axis in "xyz")
    circles = forced.circles(x, y, cube, settings)
    places = Places(rows + 1, circles, np.rint(y).astype(np.int64), np.rint(x).astype(np.int64))
    volume, sign = apertures.with_continuum(findings, prepared.unfiltered)
    held = circles.nbytes + sum(values.nbytes for values in known.values())
    with engine.holding(held):
        start = write_spectra_at(findings, places, volume, sign, path.with_name(SPECTRA), engine)

    def write_table() -> None:
        shares = forced.enclosed_shares(circles, x, y, z, cube)
        pixels = circles.voxel_counts().astype(np.float64)
        flux, error = np.full((2, len(known["x"])), np.nan)
        found = _fluxes(findings, path.with_name(SPECTRA), start, z, pixels, settings)
        flux[rows], error[rows] = np.array(found) / shares
        columns = _columns(findings, flux, error, settings)
        fields = [
            Field(
                c.name,
                columns[c.name].__getitem__,
                unit_of(c, cube),
                ucd_of(c, cube),
                c.description,
            )
            for c in KNOWN_OBJECTS
            if c.name in columns
        ]
        write_ecsv(Table(fields, len(flux)), path, table_context(findings))

    engine.on_disk(write_table)


def _fluxes(
    findings: Findings, path: Path, start: int, z: Reals, pixels: Reals, settings: KnownSettings
) -> tuple[Reals, Reals]:
    """The flux in each aperture, and its error. `start` is where the file's spectra begin."""
    cube, channels = findings.cube, channels_of(findings.cube)
    spans = np.ones(len(z))
    if is_image(cube):
        z = np.zeros(len(z))
    else:
        steps = rest_velocity_steps(cube)
        spans = settings.width / np.interp(
            np.nan_to_num(z, nan=len(steps) / 2), range(len(steps)), steps
        )
    flux, noise, gain, lagged = *np.empty((3, len(z))), np.zeros(4)
    for rows, table in read_spectra(path, start, len(z), cube, _VALUES_AT_A_TIME):
        spectra = np.where(np.isnan(table["peak"]) | cube.flagged, np.nan, table["integrated"])
        lines = forced.measure_lines(spectra, z[rows], spans[rows], channels.widths)
        flux[rows], noise[rows], gain[rows] = lines[:3]
        lagged += lines.lagged
    # A spectrum too short to give its own noise takes the search's, if that is a voxel's.
    if findings.detection.has_voxel_noise and not findings.prepared.rescaled:
        summed = np.sqrt(pixels * np.minimum(pixels, beam_area(cube))) / np.median(
            channels.summing.divisors
        )
        noise = np.where(np.isnan(noise), findings.statistics.spread * summed, noise)
    return flux, noise * gain * forced.correlation_factor(lagged)


def _columns(findings: Findings, flux: Reals, error: Reals, settings: KnownSettings) -> Columns:
    cube, columns = findings.cube, dict(findings.measured.known)
    sign, z = apertures.data_sign(findings), columns["z"]
    with np.errstate(divide="ignore", invalid="ignore"):
        snr = sign * flux / error
    detected = snr >= settings.snr
    # A resolved galaxy can be faint in the aperture, but what the search found has no upper limit.
    matched = columns["id"] > 0
    limit = sign * (np.fmax(sign * flux, 0) + settings.snr * error)
    limit[detected | matched] = np.nan
    statuses = {
        "outside": ~forced.in_field(columns["x"], columns["y"], cube) | np.isinf(z),
        "detected": detected,
        "blank": np.isnan(error) & np.isnan(flux),
        "no_redshift": np.isnan(flux),
        "no_noise": np.isnan(error),
        "catalogued": matched,
    }
    columns |= {"row": np.arange(1, len(z) + 1, dtype=np.int32), "snr": snr, "flux_limit": limit}
    columns |= {"flux_integrated": flux, "flux_integrated_error": error}
    columns["status"] = np.select(list(statuses.values()), list(statuses), "limit")
    z = np.where(np.isinf(z), np.nan, z)
    if "hi_mass" in findings.measured.columns:
        distance = luminosity_distance(columns["redshift"], findings.settings.measure.cosmology)
        scale = mass_per_flux(cube, np.nan_to_num(z), distance)
        columns["hi_mass"] = np.where(detected, scale * flux, np.nan)
        columns["hi_mass_limit"] = scale * limit
    z0, y0, x0 = cube.origin
    return columns | {"x": columns["x"] + x0, "y": columns["y"] + y0, "z": z + z0}
