"""Pairs the sources of two of our catalogues by position, so the cubes need not share pixels."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
from astropy import units
from astropy.table import Column, Table

from chunkfinder.cube.coordinates import Floats
from chunkfinder.cube.matching import Places, match_places
from chunkfinder.errors import InputError, warn
from chunkfinder.measure.known.angles import converted
from chunkfinder.measure.known.lists import frame_of, read_table
from chunkfinder.measure.physical.doppler import LIGHT_KMS

_ARCSEC = 3600.0
_NEEDED = (
    "id", "name", "x", "y", "longitude", "latitude", "spectral", "flux_integrated",
    "spectral_extent", "longitude_extent", "latitude_extent", "x_min", "x_max", "y_min", "y_max",
    "z_min", "z_max",
)  # fmt: skip


def read_catalogue(path: Path) -> Table:
    """Return the catalogue of a run, given its output directory or the file itself."""
    if path.is_dir():
        files = [path / f"catalogue.{suffix}" for suffix in ("fits", "ecsv", "xml")]
        if not (present := [file for file in files if file.is_file()]):
            raise InputError(
                f"{path} has no catalogue.ecsv, .fits or .xml. Give the output.directory of a run "
                "that wrote one."
            )
        path = present[0] if len(present) == 1 or not files[1].is_file() else files[1]
    table = read_table(path)
    if table is None or not set(_NEEDED) <= set(table.colnames):
        raise InputError(
            f"{path} is not a chunkfinder catalogue in ECSV, FITS or VOTable. To match any other "
            "list, give it to a run as known.path."
        )
    return table


def pair_catalogues(first: Table, second: Table, radius: float | None, subject: str) -> Table:
    """Return a row for each pair, then for each source of one catalogue alone.

    Two sources can pair if the position of one is within the extent of the other, or within
    `radius` arcseconds, and likewise along the spectrum. `subject` names both, for messages.
    """
    has_sky = [np.isfinite(_values(t, "longitude")).any() for t in (first, second) if len(t)]
    on_sky = all(has_sky)
    if any(has_sky) and not on_sky:
        warn(f"Of {subject}, only one has sky positions, so they are compared in pixels.")
    a, b = (
        _places(table, band, on_sky, radius or 0.0)
        for table, band in zip((first, second), _bands(first, second, subject), strict=True)
    )
    if on_sky and frame_of(first).name:
        moved = converted(b.longitude, b.latitude, frame_of(second), frame_of(first), subject)
        b = b._replace(longitude=moved[0], latitude=moved[1])
    near = match_places(a, b, on_sky)
    pairs = near.one_to_one()
    pairs = pairs.select(np.argsort(pairs.first))
    only_a = np.setdiff1d(np.arange(len(first)), pairs.first)
    only_b = np.setdiff1d(np.arange(len(second)), pairs.second)
    rows_a = np.concatenate([pairs.first, only_a, np.full(len(only_b), -1)])
    rows_b = np.concatenate([pairs.second, np.full(len(only_a), -1), only_b])

    table = Table()
    for side, source, rows in (("a", first, rows_a), ("b", second, rows_b)):
        # A row of -1 takes the value that is appended.
        table[f"id_{side}"] = np.append(np.asarray(source["id"]), 0)[rows]
        table[f"name_{side}"] = np.append(np.asarray(source["name"]).astype(str), "")[rows]
        flux = np.append(_values(source, "flux_integrated"), np.nan)[rows]
        table[f"flux_{side}"] = Column(flux, unit=source["flux_integrated"].unit)
    separation = np.full(len(table), np.nan)
    separation[: len(pairs.first)] = pairs.separation * (_ARCSEC if on_sky else 1)
    table["separation"] = Column(separation, unit="arcsec" if on_sky else "pix")
    scale = _factor(second["flux_integrated"].unit, first["flux_integrated"].unit)
    with np.errstate(divide="ignore", invalid="ignore"):
        table["flux_ratio"] = scale * _values(table, "flux_b") / _values(table, "flux_a")

    within = [np.zeros(len(pairs.first), np.int64)]
    swapped = near._replace(first=near.second, second=near.first)
    for own, other, found, rows in (
        (first, second, near, only_a),
        (second, first, swapped, only_b),
    ):
        ids, closest = np.zeros(len(own), np.int64), found.closest()
        ids[closest.first] = np.asarray(other["id"])[closest.second]
        within.append(ids[rows])
    table["within"] = np.concatenate(within)
    return table


def _values(table: Table, name: str) -> Floats:
    return np.asarray(np.ma.filled(table[name].astype(np.float64), np.nan))


def _factor(given: Any, wanted: Any) -> float:
    """From one column's unit to another's; NaN if they are of different kinds."""
    if str(given) == str(wanted):
        return 1.0
    try:
        return float(units.Unit(given or "").to(wanted or ""))
    except (ValueError, TypeError):
        return np.nan


def _bands(first: Table, second: Table, subject: str) -> list[tuple[Floats, Floats]]:
    """Each catalogue's spectral positions and extents, on a scale that both have."""
    tables = first, second
    kinds = {table.meta.get("spectral_type") for table in tables}
    scale = _factor(second["spectral"].unit, first["spectral"].unit)
    if len(kinds) > 1 and all("redshift" in table.colnames for table in tables):
        with np.errstate(divide="ignore", invalid="ignore"):
            speeds = [_values(t, "w20_rest") / _values(t, "w20") for t in tables]
        return [
            (LIGHT_KMS * np.log1p(_values(t, "redshift")), _values(t, "spectral_extent") * speed)
            for t, speed in zip(tables, speeds, strict=True)
        ]
    if np.isnan(scale) or len(kinds - {None}) > 1:
        raise InputError(
            f"{subject} have different kinds of spectral axis, and no redshifts to compare. Run "
            "one again with the other's input.spectral_type."
        )
    return [
        (_values(t, "spectral") * factor, _values(t, "spectral_extent") * factor)
        for t, factor in zip(tables, (1.0, scale), strict=True)
    ]


def _places(table: Table, band: tuple[Floats, Floats], on_sky: bool, radius: float) -> Places:
    x, y, z = (_values(table, f"{a}_max") - _values(table, f"{a}_min") for a in "xyz")
    spectral, extent = band[0], np.nan_to_num(band[1])
    # An extent runs between the middles of channels, so a single channel has none.
    channel = np.median(extent[z > 0] / z[z > 0]) if (z > 0).any() else 0.0
    depth = np.maximum(extent / 2 + channel, 1e-9 * np.abs(spectral))
    if not on_sky:
        reach = np.maximum((np.maximum(x, y) + 1) / 2, radius)
        return Places(_values(table, "x"), _values(table, "y"), spectral, reach, depth)
    size = np.fmax(_values(table, "longitude_extent"), _values(table, "latitude_extent"))
    position = _values(table, "longitude"), _values(table, "latitude")
    return Places(*position, spectral, np.fmax(size / 2, radius) / _ARCSEC, depth)
