"""Region files for DS9, CASA and Karma. Every shape encloses all of its source's pixels."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from chunkfinder.cube.cube import Cube
from chunkfinder.detect.scans import Indices, Sources, offsets_of
from chunkfinder.output.findings import Findings
from chunkfinder.output.footprints import PIECE, Outlines, footprints, source_slices, trace
from chunkfinder.output.tables import characters
from chunkfinder.output.tables.table import SLICE_ROWS, one_line

Format = Literal["ds9", "casa", "karma"]
Floats = NDArray[np.float64]

_MOST_CELLS = 1024  # a very large source is outlined in at most this many cells a side
_DECIMALS = {True: 9, False: 3}  # of degrees (4 microarcseconds), and of pixels
_DUCHAMP_SHAPES = {"borders": "outline", "circles": "circle", "ellipses": "ellipse"}
_FRAMES = {  # DS9's name and CASA's, by frame and equinox
    ("icrs", None): ("icrs", "ICRS"),
    ("fk5", 2000): ("fk5", "J2000"),
    ("fk4", 1950): ("fk4", "B1950"),
    ("galactic", None): ("galactic", "GALACTIC"),
}


class _System(NamedTuple):
    """How a file gives positions: on the sky, or else as pixels of the full cube."""

    cube: Cube
    format: Format
    on_sky: bool
    frame: str

    @staticmethod
    def of(cube: Cube, format: Format) -> _System:
        sky = cube.coordinates
        names = None
        if sky.has_sky:
            names = _FRAMES.get((sky.frame, None)) or _FRAMES.get((sky.frame, sky.equinox))  # type: ignore[arg-type]
        if format == "karma":  # uses whatever world coordinates the image has
            return _System(cube, format, sky.has_sky, "W" if sky.has_sky else "P")
        ds9, casa = names or ("image", "")
        return _System(cube, format, names is not None, ds9 if format == "ds9" else casa)

    def positions(self, x: Floats, y: Floats) -> tuple[Floats, Floats]:
        if self.on_sky:
            return self.cube.coordinates.sky(x, y)
        first = 1 if self.format == "ds9" else 0
        return x + self.cube.origin[2] + first, y + self.cube.origin[1] + first

    def heading(self) -> str:
        note = f"# Sources that chunkfinder found in {one_line(self.cube.name)}\n"
        if self.format == "ds9":
            # DS9 ends a comment at a semicolon.
            note = note.replace(";", ",")
            return f"# Region file format: DS9 version 4.1\n{note}global color=red\n{self.frame}\n"
        if self.format == "casa":
            return f"#CRTFv0\n{note}global color=red\n"
        return f"{note}COLOR RED\nCOORD {self.frame}\nPA SKY\n"

    def rows(self, pattern: str, *columns: NDArray[Any]) -> characters.Characters:
        """A pattern with each {} filled from a column. @ stands for the unit, and & the frame."""
        unit, frame = ("deg", f"coord={self.frame}, ") if self.on_sky else ("pix", "")
        words = pattern.replace("@", unit).replace("&", frame).split("{}")
        parts = [characters.literal(words[0], len(columns[0]))]
        for column, word in zip(columns, words[1:], strict=True):
            whole = column.dtype.kind == "i"
            parts.append(
                characters.integers(column)
                if whole
                else characters.fixed(column, _DECIMALS[self.on_sky])
            )
            parts.append(characters.literal(word, len(column)))
        return np.concatenate(parts)


def write_regions(findings: Findings, path: Path, format: Format) -> None:
    """Mark each source, labelled with its ID, in the shape that the settings name."""
    output, system = findings.settings.output, _System.of(findings.cube, format)
    shape = _DUCHAMP_SHAPES[output.duchamp.annotation] if output.duchamp else output.region_shape
    columns, (_, y0, x0) = findings.measured.columns, findings.cube.origin
    with path.open("wb") as file:
        file.write(system.heading().encode())
        for first, sources in source_slices(findings.measured.sources):
            rows = slice(first, first + sources.size)
            ids = columns["id"][rows]
            centres = system.positions(columns["x"][rows] - x0, columns["y"][rows] - y0)
            outlines = _placed_outlines(sources, system)
            if not len(outlines.x):
                continue
            if shape == "outline":
                file.writelines(_polygons(system, outlines, ids))
            else:
                file.writelines(_rounds(system, outlines, ids, centres, shape == "circle"))
            if format == "karma":
                placed = np.isfinite(centres[0])
                labels = system.rows("TEXT {} {} {}\n", *(c[placed] for c in (*centres, ids)))
                file.write(characters.join([labels]))


def _placed_outlines(sources: Sources, system: _System) -> Outlines:
    """Outer outlines in the file's coordinates, less any corners that fall off the sky."""
    binning = 1
    if len(sources.runs) > PIECE:
        start, stop = sources.bounds()
        binning = -(-int((stop - start)[0, 1:].max()) // _MOST_CELLS)
    outlines = trace(footprints(sources, binning), binning)
    x, y = system.positions(outlines.x, outlines.y)
    sizes, usable = np.diff(outlines.offsets), np.isfinite(x) & np.isfinite(y)
    counts = np.add.reduceat(usable, outlines.offsets[:-1], dtype=np.int64)
    kept = ~outlines.holes & (counts > 2)
    usable &= np.repeat(kept, sizes)
    return Outlines(
        x[usable], y[usable], offsets_of(counts[kept]), outlines.labels[kept], outlines.holes[kept]
    )


def _slices(count: int) -> Iterator[slice]:
    return (slice(start, start + SLICE_ROWS) for start in range(0, count, SLICE_ROWS))


def _polygons(system: _System, outlines: Outlines, ids: Indices) -> Iterator[bytes]:
    """Each corner is a row of text; a polygon's first and last also open and close its line."""
    x, y, offsets = outlines.x, outlines.y, outlines.offsets
    for part in _slices(len(x)):
        corner = np.arange(*part.indices(len(x)))
        polygon = np.searchsorted(offsets, corner, side="right") - 1
        first, last = corner == offsets[polygon], corner == offsets[polygon + 1] - 1
        if system.format == "karma":
            after = np.where(last, offsets[polygon], corner + 1)
            lines = system.rows("LINE {} {} {} {}\n", x[part], y[part], x[after], y[after])
            yield characters.join([lines])
            continue
        opening, pair, comma, closing = {
            "ds9": ("polygon(", "{},{}", ",", ") # text={{}}\n"),
            "casa": ("poly[", "[{}@, {}@]", ", ", '] &label="{}"\n'),
        }[system.format]
        yield characters.join(
            [
                characters.literal(opening, len(corner)) * first,
                system.rows(pair, x[part], y[part]),
                characters.literal(comma, len(corner)) * ~last,
                system.rows(closing, ids[outlines.labels[polygon]]) * last,
            ]
        )


def _rounds(
    system: _System, outlines: Outlines, ids: Indices, centres: tuple[Floats, Floats], circles: bool
) -> Iterator[bytes]:
    """Circles or ellipses about the catalogue's positions."""
    labels = np.repeat(outlines.labels, np.diff(outlines.offsets))
    u, v = _offsets(outlines.x, outlines.y, centres[0][labels], centres[1][labels], system.on_sky)
    starts = np.flatnonzero(np.diff(labels, prepend=-1))
    major, minor, angle = _enclose(u, v, starts, circles)
    placed = np.isfinite(major)
    which = labels[starts][placed]
    if system.format != "ds9":
        angle = (angle - 90) % 180  # from north, where DS9's is from west
    sizes = (major,) if circles else (major, minor, angle)
    columns = (centres[0][which], centres[1][which], *(size[placed] for size in sizes))
    pattern = {
        ("ds9", True): "circle({},{},{}) # text={{}}\n",
        ("ds9", False): "ellipse({},{},{},{},{}) # text={{}}\n",
        ("casa", True): 'circle[[{}@, {}@], {}@] &label="{}"\n',
        ("casa", False): 'ellipse[[{}@, {}@], [{}@, {}@], {}deg] &label="{}"\n',
        ("karma", True): "CIRCLE {} {} {}\n",
        ("karma", False): "ELLIPSE {} {} {} {} {}\n",
    }[system.format, circles]
    labelled = columns if system.format == "karma" else (*columns, ids[which])
    for part in _slices(len(which)):
        yield characters.join([system.rows(pattern, *(column[part] for column in labelled))])


def _offsets(x: Floats, y: Floats, x0: Floats, y0: Floats, on_sky: bool) -> tuple[Floats, Floats]:
    """Distances west and north of a centre, along great circles; in pixels, along x and y."""
    if not on_sky:
        return x - x0, y - y0
    turn, latitude, centre = np.radians([x - x0, y, y0])
    east = np.cos(latitude) * np.sin(turn)
    north = np.sin(latitude) * np.cos(centre) - np.cos(latitude) * np.sin(centre) * np.cos(turn)
    ahead = np.sin(latitude) * np.sin(centre) + np.cos(latitude) * np.cos(centre) * np.cos(turn)
    distance, direction = np.arctan2(np.hypot(east, north), ahead), np.arctan2(north, -east)
    return np.degrees(distance) * np.cos(direction), np.degrees(distance) * np.sin(direction)


def _enclose(u: Floats, v: Floats, starts: Indices, circles: bool) -> tuple[Floats, Floats, Floats]:
    """Semi-axes and angle from +u of the ellipse around each group of points.

    It has the shape of their second moments, and is just large enough to hold them all.
    """
    group = np.repeat(np.arange(len(starts)), np.diff(starts, append=len(u)))
    uu, vv, uv = (np.add.reduceat(product, starts) for product in (u * u, v * v, u * v))
    angle, split = np.arctan2(2 * uv, uu - vv) / 2, np.hypot(uu - vv, 2 * uv)
    ratio = np.ones(len(starts)) if circles else np.sqrt((uu + vv - split) / (uu + vv + split))
    cosine, sine = np.cos(angle)[group], np.sin(angle)[group]
    radii = np.hypot(u * cosine + v * sine, (v * cosine - u * sine) / ratio[group])
    major = np.maximum.reduceat(radii, starts)
    return major, major * ratio, np.degrees(angle) % 180
