"""Duchamp's catalogue columns, from ours."""

from __future__ import annotations

import dataclasses
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from chunkfinder.config.settings import DuchampOutputSettings, GaussianSettings, HanningSettings
from chunkfinder.measure import names
from chunkfinder.measure.flags import Flag, has_flag
from chunkfinder.output.catalogue import catalogue_field
from chunkfinder.output.findings import Findings
from chunkfinder.output.tables.table import Field, Table, replace_all

_LETTERS = {
    "w": Flag.UNRESOLVED_SHAPE,
    "N": Flag.NEGATIVE_BOX,
    "E": Flag.SPATIAL_EDGE | Flag.BLANK_BESIDE,
    "S": Flag.SPECTRAL_EDGE | Flag.BLANK_IN_SPECTRUM,
    "F": Flag.FLAGGED_CHANNEL,
}
_ARCSEC_IN = {"arcsec": 1, "arcmin": 60, "deg": 3600}


def duchamp_table(findings: Findings, options: DuchampOutputSettings, sexagesimal: bool) -> Table:
    """The columns of the results file, in order. The VOTable has no sexagesimal ones."""
    settings, coordinates = findings.settings, findings.cube.coordinates
    columns = findings.measured.columns
    flux, velocity = options.precision_flux, options.precision_velocity

    def field(title: str, name: str, decimals: int | None = None, unit: str = "") -> Field:
        """Our column under Duchamp's title; an angle in arcsec is converted to `unit`."""
        ours, values = catalogue_field(findings, name), columns[name]
        scale = _ARCSEC_IN[unit] if unit and ours.unit == "arcsec" else 1
        if decimals is not None and not title.endswith(("PA", "_cent")):
            decimals = max(decimals, _decimals_to_show(values, scale))
        if scale != 1:
            ours = dataclasses.replace(ours, take=lambda rows: values[rows] / scale, unit=unit)
        shown = "" if ours.unit == "pix" and name not in ("major", "minor") else ours.unit
        return dataclasses.replace(ours, name=title, unit=shown, decimals=decimals)

    def text(title: str, name: str, spell: Any) -> Field:
        take = lambda rows: spell(columns[name][rows])  # noqa: E731
        return dataclasses.replace(field(title, name), take=take, unit="", description="")

    sky = coordinates.has_sky
    lon, lat = (coordinates.lon_name, coordinates.lat_name) if sky else ("RA", "DEC")
    spectral = coordinates.spectral_type if coordinates.has_spectral else "VEL"
    pixel = coordinates.pixel_size if sky else 1.0
    size_unit = "deg" if pixel > 0.01 else "arcsec" if pixel < 0.001 else "arcmin"
    has_noise = settings.threshold.flux is None
    has_errors = has_noise and not isinstance(settings.filter, HanningSettings | GaussianSettings)

    named = text("Name", "name", lambda v: replace_all(names.without_letters(v), {" ": "_"}))
    fields = [field("ObjID", "id"), named]
    fields += [field(axis.upper(), axis, 1) for axis in "xyz"]
    if sky and sexagesimal:
        places = names.sexagesimal_decimals(pixel)
        fields.append(text(lon, "longitude", lambda v: names.sexagesimal_longitude(v, lon, places)))
        fields.append(text(lat, "latitude", lambda v: names.sexagesimal_latitude(v, places)))
    suffix = "" if sky else "JD"
    fields += [field(lon + suffix, "longitude", 6), field(lat + suffix, "latitude", 6)]
    fields += [field(spectral, "spectral", velocity)] if sky or coordinates.has_spectral else []
    fields += [
        field("MAJ", "major", 2, size_unit),
        field("MIN", "minor", 2, size_unit),
        field("PA", "position_angle", 2),
        field(f"w_{lon}", "longitude_extent", 2, "arcmin"),
        field(f"w_{lat}", "latitude_extent", 2, "arcmin"),
        field("w_50", "w50", velocity),
        field("w_20", "w20", velocity),
        field(f"w_{spectral}", "spectral_extent", velocity),
    ]
    for title, name in (("F_int", "flux_integrated"), ("F_tot", "flux_total")):
        fields.append(field(title, name, flux))
        fields += [field(f"e{title}", f"{name}_error", flux)] if has_errors else []
    fields.append(field("F_peak", "flux_peak", flux))
    fields += [field("S/Nmax", "snr_peak", options.precision_snr)] if has_noise else []
    for axis in "xyz":
        fields += [
            field(f"{axis.upper()}1", f"{axis}_min"),
            field(f"{axis.upper()}2", f"{axis}_max"),
        ]
    fields += [
        field("Nvoxel", "n_voxels"),
        field("Nchan", "n_channels"),
        field("Nspatpix", "n_pixels"),
        text("Flag", "flags", _flag_letters),
    ]
    for title, name, decimals in (
        ("av", "average", 1),
        ("cent", "centroid", 1),
        ("peak", "peak", None),
    ):
        fields += [field(f"{a.upper()}_{title}", f"{a}_{name}", decimals) for a in "xyz"]
    return Table(fields, findings.measured.sources.size)


def _decimals_to_show(values: NDArray[np.float64], scale: float) -> int:
    """Enough for the smallest value below 1 to keep two figures."""
    size = np.abs(values)
    smallest = float(size.min(where=size > 0, initial=scale)) / scale
    return math.floor(2 - math.log10(smallest)) if 0 < smallest < 1 else 0


def _flag_letters(flags: NDArray[np.int32]) -> NDArray[np.str_]:
    letters = np.full(len(flags), "")
    for letter, bits in _LETTERS.items():
        letters = np.strings.add(letters, np.where(has_flag(flags, bits), letter, ""))
    return np.where(letters == "", "-", letters)
