"""The HI emission catalogue of the CSIRO ASKAP Science Data Archive, as a VOTable and as text."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from chunkfinder.cube.cube import Cube
from chunkfinder.cube.units import conversion
from chunkfinder.engine.engine import Engine
from chunkfinder.errors import InputError, warn
from chunkfinder.measure import names
from chunkfinder.output.apertures import data_sign
from chunkfinder.output.catalogue import CREATOR
from chunkfinder.output.findings import Findings
from chunkfinder.output.selavy.measurements import measure_sources
from chunkfinder.output.selavy.sources import Reals
from chunkfinder.output.selavy.world import World
from chunkfinder.output.tables import votable
from chunkfinder.output.tables.table import Dialect, Field, Table, replace_all, write_aligned
from chunkfinder.output.views.axes import summed_unit

VERSION = "casda.sl_hi_emission_object_v0.11"

_WIDTHS = ("w50", "cw50", "w20", "cw20")
_AXES = {"maj_axis": "smajAxis", "min_axis": "sminAxis", "pos_ang": "posAng"}
_FREQUENCY, _VELOCITY = "em.freq", "spect.dopplerVeloc.opt;em.line.HI"
_FLUX = "phot.flux.density;askap:arith.integrated;em.radio"
_MAIN = ";meta.main"
_VOXEL_UCDS = {
    "max": "stat.max", "min": "stat.min", "mean": "stat.mean", "stddev": "stat.stdev",
    "rms": "askap:stat.rms",
}  # fmt: skip

Values = NDArray[Any] | float


def id_start(id_base: str | None) -> str:
    """Return what comes before a source's number in its object_id."""
    return f"{id_base}_emission_" if id_base else "emission_"


def write_hi_catalogue(findings: Findings, path: Path, engine: Engine, id_base: str | None) -> None:
    """Write the VOTable at `path`, and the text beside it."""
    world = World.of(findings.cube)
    widths = world.steps(np.arange(findings.cube.shape[0], dtype=np.float64))[1]
    measured = measure_sources(findings, widths, engine)
    engine.on_disk(_write, _Columns(findings, world, measured), id_base, path)


def _write(columns: _Columns, id_base: str | None, path: Path) -> None:
    findings, fields = columns.findings, list(columns.fields(id_base))
    count = findings.measured.sources.size
    parameters = [
        votable.Parameter("table_version", VERSION, "meta.version"),
        votable.Parameter("imageFile", findings.cube.name, "meta.file;meta.fits"),
        votable.Parameter("creator", CREATOR),
    ]
    described = [replace(field, unit=votable.vo_unit(field.unit)) for field in fields]
    frame = columns.world.equatorial
    votable.write_votable(Table(described, count), path, "HI Emission", parameters, frame)

    def without_spaces(values: NDArray[np.str_]) -> NDArray[np.str_]:
        return replace_all(np.where(values == "", "-", values), {" ": "_"})

    units = [f"[{field.unit.replace(' ', '.')}]" if field.unit else "--" for field in fields]
    with path.with_suffix(".txt").open("wb") as file:
        titles = [[field.name for field in fields], units]
        write_aligned(file, Table(fields, count), Dialect(" ", quote=without_spaces), titles, False)


@dataclass(frozen=True)
class _Columns:
    """The catalogue's columns, in its order. Those that Selavy leaves at 0 are 0 here too."""

    findings: Findings
    world: World
    measured: NDArray[np.void]

    def fields(self, id_base: str | None) -> Iterator[Field]:
        ours = self.findings.measured.columns
        ids = np.strings.add(id_start(id_base), ours["id"].astype(f"U{len(str(len(ours['id'])))}"))
        yield self._field("object_id", ids, "", "meta.id;meta.main")
        yield self._field("object_name", ours["name"], "", "meta.id")
        for part in (self._positions, self._shape, self._line, self._fluxes, self._widths):
            yield from part()
        yield from self._busy_function()
        yield self._field("flag_resolved", self.measured["resolved"].astype("i4"), "", "meta.code")
        for name in ("flag_s2", "flag_s3"):
            yield self._field(name, np.zeros(len(ids), "i4"), "", "meta.code")

    def _field(self, name: str, values: Values, unit: str, ucd: str) -> Field:
        column = np.broadcast_to(values, len(self.measured))
        return Field(name, column.__getitem__, unit, ucd, identifier=f"col_{name}")

    def _pair(
        self, name: str, values: Values, unit: str, ucd: str, errors: Values = 0.0
    ) -> Iterator[Field]:
        """A column and its error."""
        yield self._field(name, values, unit, ucd)
        unit = "arcsec" if ucd.startswith("pos.") else unit
        yield self._field(f"{name}_err", errors, unit, "stat.error;" + ucd.removesuffix(_MAIN))

    def _place(self, axis: str, kind: str) -> Reals:
        """Positions in the pixels of the searched region."""
        origin = self.findings.cube.origin["zyx".index(axis)]
        return np.asarray(self.findings.measured.columns[f"{axis}_{kind}"] - float(origin))

    def _positions(self) -> Iterator[Field]:
        places = {
            suffix: self.world.sky(self._place("x", kind), self._place("y", kind))
            for suffix, kind in (("w", "centroid"), ("uw", "average"))
        }
        coordinates = self.findings.cube.coordinates
        decimals = names.sexagesimal_decimals(coordinates.pixel_size)
        hours = names.sexagesimal_longitude(places["w"][0], "RA", decimals)
        degrees = names.sexagesimal_latitude(places["w"][1], decimals)
        yield self._field("ra_hms_w", hours, "h:m:s", "pos.eq.ra")
        yield self._field("dec_dms_w", degrees, "deg:arcmin:arcsec", "pos.eq.dec")
        for suffix, (ra, dec, _, _) in places.items():
            main = _MAIN if suffix == "w" else ""
            yield from self._pair(f"ra_deg_{suffix}", ra, "deg", f"pos.eq.ra{main}")
            yield from self._pair(f"dec_deg_{suffix}", dec, "deg", f"pos.eq.dec{main}")
        for suffix, (_, _, longitude, latitude) in places.items():
            yield from self._pair(f"glong_{suffix}", longitude, "deg", f"pos.galactic.lon{_MAIN}")
            yield from self._pair(f"glat_{suffix}", latitude, "deg", f"pos.galactic.lat{_MAIN}")

    def _shape(self) -> Iterator[Field]:
        ours, coordinates = self.findings.measured.columns, self.findings.cube.coordinates
        size = "arcsec" if coordinates.has_sky else "pix"
        pixel = 3600 * coordinates.pixel_size if coordinates.has_sky else 1.0
        units, fits = (size, size, "deg"), self.measured["gaussian"] * [pixel, pixel, 180 / np.pi]
        for n, (name, word) in enumerate(_AXES.items()):
            values = ours[("major", "minor", "position_angle")[n]]
            yield self._field(name, values, units[n], f"askap:src.{word};em.radio")
        for n, (name, word) in enumerate(_AXES.items()):
            ucd = f"askap:src.{word};em.radio;stat.fit"
            yield from self._pair(f"{name}_fit", fits[:, 0, n], units[n], ucd, fits[:, 1, n])
        for axis, word in (("x", "instr.pixel"), ("y", "instr.pixel"), ("z", "spect.binSize")):
            extent = ours[f"{axis}_max"] - ours[f"{axis}_min"] + 1
            yield self._field(f"size_{axis}", extent, "", f"askap:src.size;{word}")
        yield self._field("n_vox", ours["n_voxels"], "", "askap:src.size;askap:instr.voxel")
        for kind in ("2d", "3d"):
            yield from self._pair(f"asymmetry_{kind}", 0.0, "", f"askap:src.asymmetry.{kind}")

    def _line(self) -> Iterator[Field]:
        kinds = ("average", "centroid", "peak")
        uw, w, peak = (self.world.spectral(self._place("z", kind)) for kind in kinds)
        for n, (name, unit, ucd) in enumerate(
            (("freq", "MHz", _FREQUENCY), ("vel", "km/s", _VELOCITY))
        ):
            yield from self._pair(f"{name}_uw", uw[n], unit, ucd)
            yield from self._pair(f"{name}_w", w[n], unit, ucd + _MAIN)
            yield self._field(f"{name}_peak", peak[n], unit, f"{ucd};phot.flux.density;stat.max")

    def _fluxes(self) -> Iterator[Field]:
        found, sign = self.measured, data_sign(self.findings)
        scale, unit = _integrated_unit(self.findings.cube)
        flux, error = sign * scale * found["flux"], scale * found["flux_error"]
        yield from self._pair("integ_flux", flux, unit, _FLUX, error)
        scale, unit = _in_unit(self.findings.cube.unit, "mJy/beam")
        for name, word in _VOXEL_UCDS.items():
            mirrored = {"max": "min", "min": "max"}.get(name, name) if sign < 0 else name
            values = scale * found[mirrored] * (1 if name in ("stddev", "rms") else sign)
            ucd = f"askap:phot.flux.density.voxel;{word};em.radio"
            yield self._field(f"flux_voxel_{name}", values, unit, ucd)
        ucd = "stat.stdev;phot.flux.density"
        yield self._field("rms_imagecube", scale * found["noise"], unit, ucd)

    def _steps(self) -> tuple[Reals, Reals, Reals]:
        """The width of a channel at each line's middle: in MHz, km/s and the cube's own unit."""
        z = (self._place("z", "min") + self._place("z", "max")) / 2
        spectral = self.findings.cube.coordinates.spectral
        frequency, velocity = self.world.steps(z)
        return frequency, velocity, np.abs(spectral(z + 0.5) - spectral(z - 0.5))

    def _widths(self) -> Iterator[Field]:
        ours, (frequency, velocity, own) = self.findings.measured.columns, self._steps()
        for name in _WIDTHS:
            width = ours[name] / own * frequency * 1e3 if name in ours else 0.0
            yield from self._pair(f"{name}_freq", width, "kHz", "askap:em.freq.width")
        for name in _WIDTHS:
            width = ours[name] / own * velocity if name in ours else 0.0
            ucd = "askap:" * (2 if name.endswith("20") else 1) + "spect.dopplerVeloc.width"
            yield from self._pair(f"{name}_vel", width, "km/s", ucd)
        clipped = (
            ("freq_{}_clip_uw", "MHz", _FREQUENCY),
            ("vel_{}_clip_uw", "km/s", _VELOCITY),
            ("freq_{}_clip_w", "MHz", _FREQUENCY),
            ("vel_{}_clip_w", "km/s", _VELOCITY),
            ("integ_flux_{}_clip", _integrated_unit(self.findings.cube)[1], _FLUX),
        )
        for pattern, unit, ucd in clipped:
            for name in _WIDTHS:
                yield from self._pair(pattern.format(name), 0.0, unit, ucd)

    def _busy_function(self) -> Iterator[Field]:
        cube, (frequency, velocity, _) = self.findings.cube, self._steps()
        scale, unit = _integrated_unit(cube)
        for n, name in enumerate(("a", "w", "b1", "b2", "xe", "xp", "c", "n")):
            values, errors = self.measured["busy"][:, :, n].T
            factor: Values = 1.0
            shown = ""
            if name == "a":
                values, factor, shown = values * data_sign(self.findings), scale * velocity, unit
            elif name in ("w", "xe", "xp"):
                values, factor, shown = values + (name != "w") * cube.origin[0], frequency, "MHz"
            yield from self._pair(
                f"bf_{name}", values * factor, shown, "stat.fit.param", errors * factor
            )


def _integrated_unit(cube: Cube) -> tuple[float, str]:
    scale, unit = _in_unit(summed_unit(cube), "Jy")
    above, *below = unit.split("/")
    divisors = f"({' '.join([*below, 's'])})" if below else "s"
    return scale, f"{above} km/{divisors}" if unit else ""


def _in_unit(unit: str, wanted: str) -> tuple[float, str]:
    """The factor to a unit of the catalogue, and that unit; or 1 and the cube's, if they differ."""
    try:
        return conversion(unit, wanted, "BUNIT"), wanted
    except InputError:
        warn(f"The HI catalogue's fluxes keep the unit {unit!r}, which is not a kind of {wanted}.")
        return 1.0, unit
