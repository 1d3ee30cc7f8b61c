"""Each source's spectrum, noise spectrum, moment maps and cubelet, as FITS images."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from astropy.io import fits

from chunkfinder.config.sections.selavy import (
    CubeletSettings,
    Extraction,
    MomentSettings,
    NoiseSpectraSettings,
    SpectraSettings,
)
from chunkfinder.cube.beam import Beam
from chunkfinder.cube.cube import Cube
from chunkfinder.cube.header import header_text
from chunkfinder.engine.blocks import Box, Grid, triple
from chunkfinder.engine.checkpoint.records import checksum_of_files
from chunkfinder.engine.engine import Engine
from chunkfinder.errors import InputError, warn
from chunkfinder.output.apertures import sky_box
from chunkfinder.output.findings import Findings
from chunkfinder.output.images.headers import with_unit
from chunkfinder.output.images.moments import weighting
from chunkfinder.output.images.projection import Projection, Weighting
from chunkfinder.output.images.resume import fill
from chunkfinder.output.selavy import beams
from chunkfinder.output.selavy.sources import (
    PIECE,
    Reals,
    Rows,
    Source,
    SourceReader,
    around,
    in_channels,
    sky_tiles,
    source_batches,
    sources_in,
)
from chunkfinder.output.views.axes import summed_unit
from chunkfinder.readers.open import open_cube, unpacked
from chunkfinder.store.fits_writer import ImageFile


def extract(
    findings: Findings,
    path: Path,
    engine: Engine,
    kinds: Sequence[tuple[Extraction, str]],
    is_folder: bool,
) -> None:
    """Write some kinds of file in or beside `path`. Each comes with the start of its IDs."""
    options = findings.settings.output.selavy
    history = tuple(line for text in (options.history if options else ()) for line in _cards(text))
    for kind, id_start in kinds:
        cube = _whole_cube(findings, kind, engine)
        reader = SourceReader(cube.voxels, findings.measured.index, findings.cube.origin)
        beam = cube.beam
        if isinstance(kind, SpectraSettings) and kind.beam_log:
            beam = beams.read_beam_log(kind.beam_log, cube)
        reach = _noise_reach(kind, cube) if isinstance(kind, NoiseSpectraSettings) else 0
        rules = replace(weighting(replace(findings, cube=cube)), empty=0.0)
        folder = path if is_folder else path.parent
        writer = _Writer(kind, cube, reader, beam, reach, rules, folder, id_start, history)
        stage = reader.stage("extract", engine.budget, reach)
        batches = source_batches(findings, reader.origin)
        fill(engine, stage, writer.write_batch, [path], batches, writer.has_batch)


def _cards(text: str) -> list[str]:
    """Cut a line of history into pieces of plain text that each fit in a card."""
    plain = "".join(header_text(f"{letter}.")[:-1] for letter in text)
    return textwrap.wrap(plain, 72)


def _whole_cube(findings: Findings, kind: Extraction, engine: Engine) -> Cube:
    """The cube as its file has it, with every channel whatever the searched region."""
    searched, unchanged = findings.cube, findings.prepared.unchanged
    path = kind.cube or searched.path
    if unchanged and path == searched.path and searched.shape == searched.full_shape:
        return replace(searched, voxels=unchanged)
    if path is None:
        raise InputError("Selavy's files need the whole cube. Search a file, or use no region.")
    given = findings.settings.input
    other = unpacked(open_cube(path, given.model_copy(update={"region": None})), engine)
    first = 0 if isinstance(kind, MomentSettings | CubeletSettings) else 1
    if other.shape[first:] != searched.full_shape[first:] or not _same_sky(searched, other):
        axes = "pixels" if first else "pixels and channels"
        raise InputError(
            f"Sources cannot be extracted from {path}: its {axes} "
            f"are not those of {searched.name}. Regrid it, or extract from the input."
        )
    return replace(other, voxels=other.calibrated(other.voxels), flux_scale=1.0)


def _same_sky(searched: Cube, other: Cube) -> bool:
    if not (searched.coordinates.has_sky and other.coordinates.has_sky):
        return True
    (_, ny, nx), (_, y0, x0) = searched.shape, searched.origin
    x, y = np.array([0.25, 0.75]) * nx, np.array([0.25, 0.75]) * ny
    found = np.array(other.coordinates.pixel(*searched.coordinates.sky(x, y)))
    return not (np.abs(found - [x + x0, y + y0]) > 0.5).any()


def _noise_reach(kind: NoiseSpectraSettings, cube: Cube) -> int:
    major = minor = 1.0
    if cube.beam is None:
        warn(f"{cube.name} has no beam, so its noise spectra take the beam as one pixel wide.")
    else:
        major, minor, _ = beams.in_pixels(cube.beam)[cube.beam.typical()]
    return (math.ceil(math.sqrt(kind.area * math.pi * major * minor)) - 1) // 2


@dataclass(frozen=True)
class _Writer:
    kind: Extraction
    cube: Cube
    reader: SourceReader
    beam: Beam | None
    noise_reach: int
    rules: Weighting
    folder: Path
    id_start: str
    history: tuple[str, ...]

    def write_batch(self, rows: Rows) -> int:
        for source in sources_in(rows):
            if isinstance(self.kind, SpectraSettings):
                self._save_spectrum(source, *self._spectrum(source, self.kind))
            elif isinstance(self.kind, MomentSettings):
                self._moments(source, self.kind)
            elif isinstance(self.kind, CubeletSettings):
                self._cubelet(source, self.kind)
            else:
                noise = self.reader.noise(source.centre, self.noise_reach, 0, self.cube.shape[0])
                self._save_spectrum(source, noise, self.cube.unit)
        return checksum_of_files(self._paths(rows), flushing=True)

    def has_batch(self, rows: Rows, checksum: int) -> bool:
        try:
            return checksum_of_files(self._paths(rows)) == checksum
        except FileNotFoundError:
            return False

    def _paths(self, rows: Rows) -> Iterator[Path]:
        return (self._path(stem, n) for n in rows["id"].tolist() for stem in self.kind.stems)

    def _path(self, stem: str, number: int) -> Path:
        return self.folder / f"{stem}_{self.id_start}{number}.fits"

    def _create(self, source: Source, header: fits.Header, which: int = 0) -> ImageFile:
        header["OBJECT"] = header_text(source.name)
        header["OBJID"] = header_text(f"{self.id_start}{source.id}")
        for line in self.history:
            header.add_history(line)
        return ImageFile.of(
            self._path(self.kind.stems[which], source.id), header, np.float32
        ).create()

    def _spectrum(self, source: Source, kind: SpectraSettings) -> tuple[Reals, str]:
        cube, reach = self.cube, (kind.box_width - 1) // 2
        box = source.box if kind.footprint else around(source.centre, reach, cube.shape)
        box = in_channels(box, 0, cube.shape[0])
        sums = self.reader.spectrum(box, source if kind.footprint else None)
        if self.beam is None or not (kind.divide_by_beam and cube.per_beam):
            return sums, cube.unit
        area = self.beam.areas if kind.footprint else beams.sum_over(self.beam, box, source.centre)
        return sums / area, summed_unit(replace(cube, beam=self.beam))

    def _save_spectrum(self, source: Source, values: Reals, unit: str) -> None:
        box = in_channels(around(source.centre, 0, self.cube.shape), 0, len(values))
        image = self._create(source, with_unit(self.cube.image_header(box), unit))
        image.write(Box.of(box.shape), values)

    def _moments(self, source: Source, kind: MomentSettings) -> None:
        whole = source.box.padded((0, kind.margin, kind.margin), self.cube.shape)
        header, names = self.cube.image_header(whole, "sky"), [f"moment{n}" for n in kind.orders]
        images = [
            self._create(source, with_unit(header, self.rules.units[name]), which)
            for which, name in enumerate(names)
        ]
        sign = self.rules.sign
        for tile in sky_tiles(whole):
            projection = Projection(tile.shape[1:], self.rules, -math.inf)
            for box in Grid(tile, PIECE):
                if (mask := self.reader.mask(source, box)).any():
                    voxels = self.cube.voxels.read(box) * np.float32(sign)
                    projection.add(box.start[0], voxels, mask.view(np.uint8))
            has_flux = sign * projection.map("moment0") > 0
            place = sky_box(tile.shifted(triple(-n for n in whole.start)))
            for name, image in zip(names, images, strict=True):
                values = projection.map(name)
                image.write(place, np.where(has_flux | (name == "moment0"), values, np.nan))

    def _cubelet(self, source: Source, kind: CubeletSettings) -> None:
        whole = source.box.padded((kind.margin_z, kind.margin_xy, kind.margin_xy), self.cube.shape)
        image = self._create(source, self.cube.image_header(whole))
        for box in Grid(whole, PIECE):
            image.write(box.shifted(triple(-n for n in whole.start)), self.cube.voxels.read(box))
