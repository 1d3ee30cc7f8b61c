"""SoFiA's catalogue, as a VOTable and as text, from our survey columns."""

from __future__ import annotations

from collections.abc import Callable
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from chunkfinder.config.settings import SofiaOutputSettings
from chunkfinder.cube.axes import axis_type
from chunkfinder.measure.flags import Flag, has_flag
from chunkfinder.measure.names import numbered_names, without_letters
from chunkfinder.output.catalogue import CREATOR
from chunkfinder.output.findings import Findings
from chunkfinder.output.tables import votable
from chunkfinder.output.tables.table import (
    Dialect,
    Field,
    Table,
    encode_lines,
    quoted,
    write_aligned,
)

_DENSITY = "phot.flux.density"
_WIDTH = "spect.line.width"
# SoFiA's name, ours, and SoFiA's UCD.
_COLUMNS = [
    ("name", "survey_name", "meta.id"),
    ("id", "id", "meta.id"),
    *((a, f"{a}_positive", f"pos.cartesian.{a}") for a in "xyz"),
    *(
        (f"{a}_{end}", f"{a}_{end}", f"pos.cartesian.{a};stat.{end}")
        for a in "xyz"
        for end in ("min", "max")
    ),
    ("n_pix", "n_voxels", "meta.number;instr.pixel"),
    ("f_min", "flux_min", f"{_DENSITY};stat.min"),
    ("f_max", "flux_max", f"{_DENSITY};stat.max"),
    ("f_sum", "flux_sum", "phot.flux"),
    ("rel", "reliability", "stat.probability"),
    ("flag", "flags", "meta.code.qual"),
    ("fill", "fill", "stat.filling"),
    ("mean", "snr_mean", f"{_DENSITY};stat.mean"),
    ("std", "snr_std", f"{_DENSITY};stat.stdev"),
    ("skew", "skewness", "stat.param"),
    ("kurt", "kurtosis", "stat.param"),
    ("rms", "local_rms", "instr.det.noise"),
    ("w20", "w20_masked", _WIDTH),
    ("w50", "w50_masked", _WIDTH),
    ("wm50", "wm50", _WIDTH),
    *(
        (f"{theirs}_{short}", f"{ours}_{long}", ucd)
        for theirs, ours in (("ell", "ellipse"), ("ell3s", "ellipse_3sigma"))
        for short, long, ucd in (
            ("maj", "major", "phys.angSize"),
            ("min", "minor", "phys.angSize"),
            ("pa", "angle", "pos.posAng"),
        )
    ),
    ("kin_pa", "kinematic_angle", "pos.posAng"),
    *((f"err_{a}", f"{a}_positive_error", f"stat.error;pos.cartesian.{a}") for a in "xyz"),
    ("err_f_sum", "flux_sum_error", "stat.error;phot.flux"),
]
# Version 2.7 drops some columns, and puts others after wm50 and at the end of those above.
_DROPPED = ("fill", "mean", "std", "skew", "kurt")
_MIDDLES = [(name, name, "pos.cartesian.z") for name in ("z_w20", "z_w50", "z_wm50")]
_RATIOS = [("snr", "snr", "stat.snr"), ("snr_max", "snr_max", "stat.snr;stat.max")]
_PEAKS = [
    ("x_peak", "x_map_peak", "pos.cartesian.x"),
    ("y_peak", "y_map_peak", "pos.cartesian.y"),
    ("z_peak", "z_line_peak", "pos.cartesian.z"),
]
_SKY = {
    "RA": (("ra", "pos.eq.ra"), ("dec", "pos.eq.dec")),
    "GLON": (("l", "pos.galactic.lon"), ("b", "pos.galactic.lat")),
}
_SPECTRAL = {
    "FREQ": ("freq", "em.freq"),
    "VRAD": ("v_rad", "spect.dopplerVeloc.radio"),
    "VOPT": ("v_opt", "spect.dopplerVeloc.opt"),
    "VELO": ("v_app", "spect.dopplerVeloc"),
}
_FLAGS = Flag.SPATIAL_EDGE | Flag.SPECTRAL_EDGE | Flag.BLANK_IN_REACH
_MET = 8  # SoFiA's bit for a dilation that met another source
# Readers of the text catalogue, the Image Pipeline among them, count lines to find the names.
_LINES_BEFORE_TITLES = 17
_KEY = ["Header rows:", "  1 = column number", "  2 = parameter name", "  3 = parameter unit", ""]


def write_xml(findings: Findings, path: Path, options: SofiaOutputSettings) -> None:
    """Write the VOTable with SoFiA's columns."""
    parameters = [
        votable.Parameter("Time", _now(), "time.creation"),
        votable.Parameter("Creator", CREATOR, "meta.id;meta.software"),
        *(votable.Parameter(name, value) for name, value in options.parameters.items()),
    ]
    table = sofia_table(findings, options)
    votable.write_votable(
        table, path, "SoFiA source catalogue", parameters, findings.cube.coordinates
    )


def write_text(findings: Findings, path: Path, options: SofiaOutputSettings) -> None:
    write_listing(sofia_table(findings, options), path, "Source catalogue")


def write_listing(table: Table, path: Path, title: str) -> None:
    """A text table under lines of column numbers, names and units."""
    notes = [f"{title}, in the layout of SoFiA", f"Creator: {CREATOR}", f"Time:    {_now()}"]
    gap = [""] * (_LINES_BEFORE_TITLES - len(notes) - len(_KEY))
    titles = [
        [str(n + 1) for n in range(len(table.fields))],
        [field.name for field in table.fields],
        [field.unit or "-" for field in table.fields],
    ]
    with path.open("wb") as file:
        file.write(encode_lines([f"# {line}".rstrip() for line in notes + gap + _KEY]))
        write_aligned(file, table, Dialect("  ", quote=quoted), titles, rule=False)


def sofia_unit(unit: str) -> str:
    return votable.vo_unit(unit).replace(".", "*")


def spectral_column(findings: Findings) -> tuple[str, str]:
    """The name and UCD of the spectral coordinate."""
    cube = findings.cube
    kind = cube.coordinates.spectral_type
    # SoFiA goes by CTYPE as it is written, so an AIPS VELO-LSR is v_app whatever it stands for.
    written = "" if cube.axes.z is None else axis_type(cube.cards, cube.axes.z)
    if written.startswith("VELO") and findings.settings.input.spectral_type is None:
        kind = "VELO"
    return _SPECTRAL.get(kind, (kind.lower(), "spect"))


def source_names(findings: Findings, options: SofiaOutputSettings) -> NDArray[np.str_]:
    if options.wcs:
        return without_letters(findings.measured.columns["survey_name"])
    stem = f"{findings.settings.measure.name_prefix or 'SoFiA'}-"
    return numbered_names(findings.measured.sources.size, stem, 4)


def sofia_table(findings: Findings, options: SofiaOutputSettings) -> Table:
    """Return the catalogue with SoFiA's column names, units and flags."""
    cube, measured = findings.cube, findings.measured
    origin = dict(zip("zyx", cube.origin, strict=True))
    # Every source touches an end of a cube this thin, which our flag does not count.
    thin = int(Flag.SPECTRAL_EDGE) if cube.voxels.shape[0] <= 2 else 0
    changes: dict[str, Callable[[NDArray[Any]], NDArray[Any]]] = {
        "rel": np.nan_to_num,
        "flag": lambda flags: flags & int(_FLAGS) | has_flag(flags, Flag.NEIGHBOUR) * _MET | thin,
    }

    columns, layout = dict(measured.columns), _COLUMNS
    columns["survey_name"] = source_names(findings, options)
    if options.version != "2.5":
        layout = [column for column in _COLUMNS if column[0] not in _DROPPED]
        after = [column[0] for column in layout].index("wm50") + 1
        layout = [*layout[:after], *_MIDDLES, *layout[after:], *_RATIOS]
        columns["snr"] = _ratio(columns["flux_sum"], columns["flux_sum_error"])
        columns["snr_max"] = _ratio(columns["flux_max"], columns["local_rms"])

    def field(name: str, ours: str, ucd: str) -> Field:
        values = columns[ours]
        # SoFiA's offset leaves out the peak positions.
        local = ucd.startswith("pos.cartesian") and (name.endswith("_peak") or not options.offset)

        def take(rows: slice) -> NDArray[Any]:
            part = values[rows] - origin[name[0]] if local else values[rows]
            part = changes[name](part) if name in changes else part
            return part.astype(np.int64) if part.dtype.kind == "i" else part

        unit = cube.unit if name in ("mean", "std") else measured.units.get(ours, "")
        return Field(name, take, sofia_unit(unit), ucd)

    centre, peak = _world_columns(findings) if options.wcs else ([], [])
    fields = [field(*column) for column in (*layout, *centre, *_PEAKS, *peak)]
    return Table(fields, measured.sources.size)


def _ratio(signal: NDArray[np.float64], noise: NDArray[np.float64]) -> NDArray[np.float64]:
    return signal / np.where(noise > 0, noise, np.nan)


def _world_columns(
    findings: Findings,
) -> tuple[list[tuple[str, str, str]], list[tuple[str, str, str]]]:
    """The columns of the centroid's world coordinates, and those of the peak's."""
    coordinates, axes = findings.cube.coordinates, []
    if coordinates.has_sky:
        longitude, latitude = _SKY.get(coordinates.lon_name, (("lon", "pos"), ("lat", "pos")))
        axes += [(*longitude, "longitude", "map"), (*latitude, "latitude", "map")]
    if coordinates.has_spectral:
        axes.append((*spectral_column(findings), "spectral", "line"))
    return (
        [(name, f"{ours}_positive", ucd) for name, ucd, ours, _ in axes],
        [(f"{name}_peak", f"{ours}_{peak}_peak", ucd) for name, ucd, ours, peak in axes],
    )


def _now() -> str:
    return datetime.now(UTC).strftime("%a, %d %b %Y, %H:%M:%S")
