"""An opened cube: the voxels of the searched region, and all that its header says of them."""

from __future__ import annotations

import datetime
import re
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

import numpy as np
from astropy.io import fits
from numpy.typing import NDArray

from chunkfinder.cube.axes import AxisOrder, is_off_sky, region_box
from chunkfinder.cube.beam import Beam
from chunkfinder.cube.coordinates import Coordinates, Floats
from chunkfinder.cube.header import Cards, as_header, format_cards, text_of
from chunkfinder.cube.image_cards import image_cards
from chunkfinder.cube.scaling import Calibrated, Scaling
from chunkfinder.cube.sky_grid import SkyGrid
from chunkfinder.cube.units import conversion
from chunkfinder.engine.blocks import Box, Shape, triple
from chunkfinder.engine.checkpoint.keys import key_of
from chunkfinder.errors import InputError
from chunkfinder.volumes.volume import Volume

_CARRIED_KEYWORDS = ("OBJECT", "TELESCOP", "INSTRUME", "OBSERVER")


@dataclass(frozen=True, eq=False)
class Cube:
    """What `open_cube` returns. Pixel positions are 0-based within the region, in z, y, x order."""

    name: str
    path: Path | None
    voxels: Volume  # as stored: scaled, with NaN for blanks and infinities
    origin: Shape  # of the region in the full cube
    axes: AxisOrder
    cards: Cards
    coordinates: Coordinates
    beam: Beam | None
    beam_table: Floats | None
    flagged: NDArray[np.bool_]  # for each channel of the region
    unit: str  # after input.flux_unit; empty if unknown
    flux_scale: float = 1.0
    zeros_are_blank: bool = False
    # The file that it was first read from, and a digest of its contents. Either may be unknown.
    provenance: tuple[str, str] = ("", "")
    grid: SkyGrid = field(default_factory=SkyGrid)
    nominal_pixels: bool = False  # as in Duchamp and SoFiA, a sum takes no pixel's solid angle

    @cached_property
    def key(self) -> str:
        """What any result can depend on: the voxels, and all that is known of them."""
        beam = self.beam and (self.beam.areas, self.beam.ellipses)
        header, unit = self.image_header().tostring(), self.coordinates.spectral_unit
        voxels = self.calibrated(self.voxels)
        pixels = self.origin, self.grid, self.nominal_pixels, self.coordinates.spectral_type
        return key_of(Cube, voxels, self.name, pixels, header, unit, beam, self.flagged)

    @property
    def shape(self) -> Shape:
        return self.voxels.shape

    @property
    def full_shape(self) -> Shape:
        return self.axes.shape

    @property
    def region(self) -> Box:
        """The searched box of the full cube."""
        return Box.of(self.shape).shifted(self.origin)

    @property
    def per_beam(self) -> bool:
        return self.unit.endswith("/beam")

    @property
    def has_spectral_axis(self) -> bool:
        """Whether the file has an axis for z, even one of a single channel."""
        return self.axes.z is not None

    @property
    def header(self) -> fits.Header:
        """The input's keywords, in standard form and without commentary."""
        return as_header(self.cards)

    def calibrated(self, volume: Volume) -> Volume:
        """Stored voxels, with input.flux_unit and input.zeros_are_blank applied."""
        if self.flux_scale == 1 and not self.zeros_are_blank:
            return volume
        return Calibrated(volume, Scaling(self.flux_scale, 0, 0 if self.zeros_are_blank else None))

    def flux(self, value: float | str) -> float:
        """A flux setting, such as 0.035 or "35 mJy/beam", in the cube's unit."""
        amount, _, unit = str(value).strip().partition(" ")
        if unit and not self.unit:
            raise InputError(
                f"{self.name}: the flux {value} has a unit, but BUNIT is missing or unknown; "
                "give a plain number"
            )
        scale = conversion(unit, self.unit, f"{self.name}: the flux {value}") if unit else 1.0
        return float(amount) * scale

    def box(self, subsection: str) -> Box:
        """The part of the region that a subsection of the full cube (statistics.region) covers."""
        box = region_box(self.axes, subsection, self.region, f"{self.name}: statistics.region")
        return box.shifted(triple(-start for start in self.origin))

    def image_header(
        self,
        box: Box | None = None,
        axes: Literal["input", "cube", "sky"] = "input",
        standard: bool = False,
    ) -> fits.Header:
        """A header for an image of a box of the region, or of all of it.

        Its axes are the input's own (so the two overlay), or x, y, z ("cube"), or x, y ("sky").
        Where the beam varies, it has the typical one of the box's channels. With `standard`, a
        spectral axis such as VELOCITY gets the FITS type that it was read as.
        """
        return as_header(self.image_cards(box, axes, standard))

    def image_cards(
        self, box: Box | None, axes: Literal["input", "cube", "sky"], standard: bool = False
    ) -> Cards:
        """`image_header` as plain cards, which cost far less when there is one for each source."""
        box = Box.of(self.shape) if box is None else box
        inside = box.shifted(self.origin)
        if axes == "input":
            spans = self.axes.slices(inside)[::-1]
            sources: list[int | None] = list(range(len(spans)))
        else:
            spans = inside.slices[::-1][: 3 if axes == "cube" else 2]
            sources = list(self.axes.zyx[::-1][: len(spans)])
        cards: Cards = {"SIMPLE": True, "BITPIX": -32, "NAXIS": len(spans)}
        cards |= {f"NAXIS{i}": int(span.stop - span.start) for i, span in enumerate(spans, 1)}
        starts = [int(span.start) for span in spans]
        while axes == "input" and f"CTYPE{len(sources) + 1}" in self.cards:
            # An image may describe axes of one pixel that it does not count in NAXIS.
            sources, starts = [*sources, len(sources)], [*starts, 0]
            cards["WCSAXES"] = len(sources)
        cards |= image_cards(self.cards, self.axes, self.coordinates, sources, starts, standard)
        if axes != "input":  # a repeated CTYPE on x or y must not be taken for z
            cards |= {key: "" for key in ("CTYPE1", "CTYPE2") if is_off_sky(text_of(cards, key))}
        if unit := self.unit or text_of(self.cards, "BUNIT"):
            cards["BUNIT"] = unit
        if self.beam is not None:
            cards |= self.beam.cards(box.slices[0])
        cards |= {key: text for key in _CARRIED_KEYWORDS if (text := text_of(self.cards, key))}
        if _is_date(date := text_of(self.cards, "DATE-OBS")):
            cards["DATE-OBS"] = date
        return cards

    def describe(self) -> dict[str, Any]:
        """What a store keeps beside `voxels`, as JSON, so that it can be opened as this cube."""
        return {
            "header": format_cards(self.cards),
            "beams": None if self.beam_table is None else self.beam_table.tolist(),
            "axis_lengths": list(self.axes.lengths),
            "planes": list(self.axes.planes),
            "origin": list(self.origin),
            "source": {"path": self.path and str(self.path), "key": self.voxels.key},
        }


def _is_date(text: str) -> bool:
    try:
        datetime.datetime.fromisoformat(text)
    except ValueError:
        return False
    return bool(re.fullmatch(r"\d{4}-\d\d-\d\d(T\d\d:\d\d:\d\d(\.\d+)?)?", text))
