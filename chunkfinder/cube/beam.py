"""The beam: from a table, header keywords for all channels or for each, history or settings."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from chunkfinder.config.settings import InputSettings
from chunkfinder.cube.beam_cards import CHANNEL_KEYWORD
from chunkfinder.cube.coordinates import Coordinates, Floats
from chunkfinder.cube.header import Cards, number_or_none, text_of
from chunkfinder.cube.sky_grid import SkyGrid
from chunkfinder.cube.units import conversion
from chunkfinder.errors import warn

FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))

_GAUSSIAN_AREA = math.pi / (4 * math.log(2))
# CASA marks a channel without a beam by one of a microarcsecond or less.
_SMALLEST, _LARGEST = 1.5e-6 / 3600, 180.0
_USUAL_AREAS = 0.1, 1e4  # pixels
_KEYWORDS = ("BMAJ", "BMIN", "BPA")
# The standard's, Obit's and GIPSY's, each with the degrees in the unit of its sizes.
_SPELLINGS = (
    (_KEYWORDS, 1.0),
    (("CLEANBMJ", "CLEANBMN", "CLEANBPA"), 1.0),
    (("BMMAJ", "BMMIN", "BMPA"), 1 / 3600),
)


@dataclass(frozen=True, eq=False)
class Beam:
    """A Gaussian beam for each channel of the region.

    The rows of `ellipses` are major and minor FWHM and position angle, in degrees. The sizes are
    NaN for a beam given in pixels where there is no celestial WCS.
    """

    areas: Floats  # nominal pixels
    ellipses: Floats
    grid: SkyGrid = field(default_factory=SkyGrid)  # where pixels are larger, it covers fewer

    def typical(self, channels: slice = slice(None)) -> int:
        """The channel whose beam has the median area."""
        order = np.argsort(self.areas[channels], kind="stable")
        return (channels.start or 0) + int(order[order.size // 2])

    @property
    def area(self) -> float:
        return float(self.areas[self.typical()])

    @property
    def major(self) -> float:
        return float(self.ellipses[self.typical(), 0])

    @property
    def minor(self) -> float:
        return float(self.ellipses[self.typical(), 1])

    @property
    def angle(self) -> float:
        return float(self.ellipses[self.typical(), 2])

    def cards(self, channels: slice) -> Cards:
        """BMAJ, BMIN and BPA of the typical beam of some channels."""
        ellipse = self.ellipses[self.typical(channels)].tolist()
        return {} if math.isnan(ellipse[0]) else dict(zip(_KEYWORDS, ellipse, strict=True))


def beam_rows(table: NDArray[Any], units: Mapping[str, str]) -> Floats | None:
    """A BEAMS table as rows of major, minor, angle (degrees), channel and Stokes plane."""
    names = [n for n in table.dtype.names or () if table.dtype[n].kind in "iuf"]
    if "BMAJ" not in names or "BMIN" not in names:
        return None
    if not (units.get("BMAJ") and units.get("BMIN")):
        warn("The BEAMS table has no units; arcseconds are assumed, as CASA writes them.")
    rows = np.zeros((len(table), 5))
    rows[:, 3] = np.arange(len(table))
    with np.errstate(all="ignore"):
        for column, name in enumerate((*_KEYWORDS, "CHAN", "POL")):
            if name in names:
                rows[:, column] = table[name]
            if name in _KEYWORDS:
                unit = units.get(name) or ("deg" if name == "BPA" else "arcsec")
                rows[:, column] *= conversion(unit, "deg", f"the BEAMS table's {name}")
    return np.nan_to_num(rows, nan=0, posinf=0, neginf=0)


def ellipses_of_plane(rows: Floats | None, plane: int, channels: int) -> Floats | None:
    """From a beam table, one ellipse for each channel of the full cube."""
    if rows is None:
        return None
    if np.unique(rows[:, 4]).size > 1:
        rows = rows[rows[:, 4] == plane]
    if len(rows) not in (1, channels):
        warn(f"The beam table is not used: it has {len(rows)} beams for {channels} channels.")
        return None
    return np.broadcast_to(rows[np.argsort(rows[:, 3], kind="stable"), :3], (channels, 3))


def ellipses_of_cards(cards: Cards, channels: int) -> Floats | None:
    """From BMAJn, BMINn and BPAn, an ellipse for each channel of the full cube."""
    found = [(m[1], int(m[2]), key) for key in cards if (m := CHANNEL_KEYWORD.fullmatch(key))]
    numbers = [number for name, number, _ in found if name == "BMAJ"]
    if not numbers:
        return None
    first = min(*numbers, 1)
    if (count := max(numbers) - first + 1) != channels:
        warn(f"The cards BMAJn are not used: they give {count} beams for {channels} channels.")
        return None
    ellipses = np.zeros((channels, 3))
    for name, number, keyword in found:
        if 0 <= number - first < channels:
            ellipses[number - first, _KEYWORDS.index(name)] = number_or_none(cards, keyword) or 0
    valid = _are_valid(ellipses)
    if not valid.any():
        return None
    if len(missing := np.flatnonzero(~valid)):  # imagers write zeros for a channel without data
        warn(f"BMAJn gives no beam for channels {_ranges(missing)}; their neighbours' are used.")
        ellipses[missing] = _between(ellipses, valid, missing)
    return ellipses


def _between(ellipses: Floats, known: NDArray[np.bool_], channels: NDArray[np.int64]) -> Floats:
    """The ellipses of some channels, interpolated from those that are known."""
    return np.array([np.interp(channels, np.flatnonzero(known), c[known]) for c in ellipses.T]).T


def read_beam(
    cards: Cards,
    table: Floats | None,
    flagged: NDArray[np.bool_],
    coordinates: Coordinates,
    grid: SkyGrid,
    settings: InputSettings,
    per_beam: bool,
) -> Beam | None:
    """The first beam there is; never a guess. `table` has an ellipse for each region channel."""
    ellipses, fault = _from_header(cards, table, flagged, coordinates.origin[0])
    pixel = coordinates.pixel_size if coordinates.has_sky else math.nan
    area = _GAUSSIAN_AREA * settings.beam_fwhm**2 if settings.beam_fwhm else settings.beam_area
    if ellipses is not None and coordinates.has_sky:
        beam = Beam(_GAUSSIAN_AREA * ellipses[:, 0] * ellipses[:, 1] / pixel**2, ellipses, grid)
        if area:
            warn("input.beam_fwhm and input.beam_area are not used, as the header has a beam.")
        if not _USUAL_AREAS[0] <= beam.area <= _USUAL_AREAS[1]:
            warn(f"The beam covers {beam.area:.3g} pixels. Check that BMAJ and BMIN are degrees.")
        if table is None and cards.get("CASAMBM") is True:
            warn("CASAMBM promises a beam for each channel, but only the header's one is there.")
        return beam
    if area:
        fwhm = math.sqrt(area / _GAUSSIAN_AREA) * pixel
        return Beam(np.full(flagged.size, area), np.tile([fwhm, fwhm, 0.0], (flagged.size, 1)))
    if per_beam:
        fault = fault or "The beam's area in pixels is unknown without a celestial WCS"
        warn(f"{fault}, so fluxes stay per beam. Give input.beam_fwhm or input.beam_area.")
    return None


def _from_header(
    cards: Cards, table: Floats | None, flagged: NDArray[np.bool_], first_channel: int
) -> tuple[Floats | None, str]:
    """An ellipse for each channel, or why there is none."""
    if table is not None:
        valid = _are_valid(table)
        if valid.any() and (valid | flagged).all():
            # A flagged channel's own beam is often as bad as its voxels.
            known = valid if flagged.all() else ~flagged
            return _between(table, known, np.arange(len(table))), ""
        return None, (
            "The beam table has no valid beam in some channels (leave them out with "
            f"input.flagged_channels: {_ranges(np.flatnonzero(~valid) + first_channel)})"
        )
    history = re.findall(r"(BMAJ|BMIN|BPA) *= *([-+.\dEDed]+)", text_of(cards, "HISTORY"))
    sources: list[tuple[Cards, tuple[str, ...], float]] = [(cards, *way) for way in _SPELLINGS]
    for source, keywords, unit in (*sources, (dict(history), _KEYWORDS, 1.0)):
        ellipse = np.array([[number_or_none(source, keyword) or 0.0 for keyword in keywords]])
        ellipse[:, :2] *= unit
        if _are_valid(ellipse)[0]:
            return np.repeat(ellipse, flagged.size, axis=0), ""
    if "BMAJ" in cards or "BMIN" in cards:
        major, minor = (cards.get(keyword, "missing") for keyword in _KEYWORDS[:2])
        return None, f"The header's beam is invalid (BMAJ is {major}, BMIN is {minor})"
    return None, "The header has no beam"


def _are_valid(ellipses: Floats) -> NDArray[np.bool_]:
    sizes = ellipses[:, :2]
    return np.asarray(((sizes > _SMALLEST) & (sizes <= _LARGEST)).all(axis=1))


def _ranges(channels: NDArray[np.int64]) -> str:
    runs = np.split(channels, np.flatnonzero(np.diff(channels) > 1) + 1)
    texts = [f"{run[0]}-{run[-1]}" if run.size > 1 else str(run[0]) for run in runs[:20]]
    return ",".join(texts) + (",..." if len(runs) > 20 else "")
