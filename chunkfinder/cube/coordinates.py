"""World coordinates of the searched region's pixels."""

from __future__ import annotations

import contextlib
import math
import re
import threading
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from chunkfinder.config.settings import InputSettings
from chunkfinder.cube import spectral_axis, wcs_cards
from chunkfinder.cube.axes import AxisOrder, are_sky_types, axis_type
from chunkfinder.cube.header import Cards, as_header, number, number_or_none, text_of
from chunkfinder.cube.units import conversion, parse_unit, unit_text
from chunkfinder.engine.blocks import Shape
from chunkfinder.errors import InputError, warn

if TYPE_CHECKING:
    from astropy.wcs import WCS

Floats = NDArray[np.float64]

_FRAMES = {"GLON": "galactic", "ELON": "ecliptic", "SLON": "supergalactic"}
# wcslib keeps state in its parser and in each WCS.
_WCSLIB = threading.RLock()

_LIGHT = 299_792_458.0  # m/s
_LOWEST_LINE = 1e6  # Hz; below any line that is observed


@dataclass(frozen=True)
class Coordinates:
    """Converts 0-based pixels of the region, as numbers or arrays, to and from the world.

    `sky_cards` and `spectral_cards` describe the full cube, and are empty where it has no usable
    WCS. The spectral axis is converted to `converted_type`, if that is given.
    """

    origin: Shape = (0, 0, 0)
    sky_cards: Cards = field(default_factory=dict)
    spectral_cards: Cards = field(default_factory=dict)
    converted_type: str = ""
    spectral_unit: str = ""
    spectral_scale: float = 1.0  # from SI to spectral_unit
    rest_frequency: float | None = None  # Hz
    middle: tuple[float, float] = (0.0, 0.0)  # the x and y of the full cube's centre

    def __getstate__(self) -> dict[str, Any]:
        # A pickled WCS loses digits, so each process builds its own from the cards.
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    @property
    def has_sky(self) -> bool:
        return bool(self.sky_cards)

    @property
    def has_spectral(self) -> bool:
        return bool(self.spectral_cards)

    @property
    def lon_name(self) -> str:
        """RA, GLON and so on; empty without a celestial WCS."""
        return text_of(self.sky_cards, "CTYPE1").partition("-")[0]

    @property
    def lat_name(self) -> str:
        return text_of(self.sky_cards, "CTYPE2").partition("-")[0]

    @property
    def frame(self) -> str:
        """icrs, fk5, fk4, fk4noeterms, galactic and so on; empty if it is not known."""
        if self.lon_name != "RA":
            return _FRAMES.get(self.lon_name, "")
        return text_of(self.sky_cards, "RADESYS").lower().replace("-no-e", "noeterms")

    @property
    def equinox(self) -> float | None:
        return number_or_none(self.sky_cards, "EQUINOX")

    @property
    def spectral_type(self) -> str:
        """FREQ, VOPT and so on; empty without a spectral WCS."""
        return self.converted_type or text_of(self.spectral_cards, "CTYPE1")[:4]

    @property
    def specsys(self) -> str:
        """The spectral reference frame, such as LSRK; empty if it is not known."""
        return text_of(self.spectral_cards, "SPECSYS")

    @property
    def cdelt(self) -> tuple[float, float, float]:
        """Signed steps in x and y (degrees) and z (spectral_unit); 1 where there is no WCS."""
        x, y = (number(self.sky_cards, keyword, 1.0) for keyword in ("CDELT1", "CDELT2"))
        if not self.has_spectral:
            return x, y, 1.0
        return x, y, float(self._spectral.wcs.cdelt[0]) * self.spectral_scale

    @property
    def line_unit(self) -> str:
        """The unit that a line is integrated in: spectral_unit, or velocity for a redshift."""
        return "m/s" if self.spectral_type in ("ZOPT", "BETA") else self.spectral_unit

    @property
    def line_scale(self) -> float:
        """The factor from a width in spectral_unit to one in line_unit."""
        return 1.0 if self.line_unit == self.spectral_unit else _LIGHT / self.spectral_scale

    @property
    def pixel_size(self) -> float:
        """The side in degrees of a square of a pixel's nominal area; 1 without a celestial WCS."""
        a, b, c, d = (
            number(self.sky_cards, f"PC{i}_{j}", float(i == j)) for i in (1, 2) for j in (1, 2)
        )
        x, y, _ = self.cdelt
        return math.sqrt(abs(x * y * (a * d - b * c)))

    @cached_property
    def celestial(self) -> WCS | None:
        """The region's two-axis astropy WCS."""
        shifts = {1: self.origin[2], 2: self.origin[1]}
        cards = wcs_cards.renumbered(self.sky_cards, {1: 1, 2: 2}, shifts)
        return _build(cards) if cards else None

    @cached_property
    def _spectral(self) -> WCS:
        rest: Cards = {"RESTFRQ": self.rest_frequency} if self.rest_frequency else {}
        with _WCSLIB:
            wcs = _build(self.spectral_cards | rest)
            if self.converted_type:
                wcs.wcs.sptr(f"{self.converted_type}-???", 0)
                wcs.wcs.set()
        return wcs

    def sky(self, x: ArrayLike, y: ArrayLike) -> tuple[Floats, Floats]:
        """Longitude (0 to 360) and latitude in degrees. NaN off the sky, or without a WCS."""
        if (turn := self._turn) is not None:  # a cylinder goes on where wcslib stops
            origin = self.origin[2], self.origin[1]
            x, y = self._nearest_copy(
                x,
                y,
                [number(self.sky_cards, f"CRPIX{i + 1}") - 1 - origin[i] for i in (0, 1)],
                turn,
            )
        longitude, latitude = self._transform("all_pix2world", x, y)
        return longitude % 360, latitude

    def pixel(self, longitude: ArrayLike, latitude: ArrayLike) -> tuple[Floats, Floats]:
        """The x and y of sky positions in degrees. NaN where the projection has no place."""
        if "A_ORDER" in self.sky_cards:
            return self._transform("all_world2pix", longitude, latitude, quiet=True)
        x, y = self._transform("wcs_world2pix", longitude, latitude)
        if (turn := self._turn) is None:
            return x, y
        return self._nearest_copy(x, y, self.middle, turn)

    @cached_property
    def _turn(self) -> tuple[Floats, Floats] | None:
        """For a cylinder: the turns in a pixel along x and y, and the pixels in a turn."""
        if (period := wcs_cards.period(self.sky_cards)) is None:
            return None
        matrix = np.array(wcs_cards.sky_matrix(self.sky_cards)) / period
        return matrix[0], np.linalg.inv(matrix)[:, 0]

    @staticmethod
    def _nearest_copy(
        x: ArrayLike, y: ArrayLike, near: Sequence[float], turn: tuple[Floats, Floats]
    ) -> tuple[Floats, Floats]:
        """The same places on a cylinder, within half a turn of a pixel."""
        (along_x, along_y), pixels = turn
        turns = np.round(along_x * np.subtract(x, near[0]) + along_y * np.subtract(y, near[1]))
        return np.subtract(x, turns * pixels[0]), np.subtract(y, turns * pixels[1])

    def _transform(
        self, method: str, first: ArrayLike, second: ArrayLike, **options: bool
    ) -> tuple[Floats, Floats]:
        pairs = np.stack(np.broadcast_arrays(first, second), axis=-1, dtype=np.float64)
        result = np.full(pairs.shape, np.nan)
        finite = np.isfinite(pairs).all(axis=-1)
        if self.celestial is not None and finite.any():
            with _WCSLIB:
                result[finite] = getattr(self.celestial, method)(pairs[finite], 0, **options)
        return result[..., 0], result[..., 1]

    def spectral(self, z: ArrayLike) -> Floats:
        """The spectral coordinate in spectral_unit; without a WCS, the full cube's channel."""
        channels = np.asarray(z, np.float64) + self.origin[0]
        if not self.has_spectral or not channels.size:
            return np.asarray(channels)
        with _WCSLIB:
            values = self._spectral.wcs_pix2world(channels.reshape(-1, 1), 0)
        return np.asarray(values.reshape(channels.shape) * self.spectral_scale)


def _build(cards: Cards) -> WCS:
    from astropy.wcs import WCS  # slow to import, and most workers never need it

    with _WCSLIB, warnings.catch_warnings(action="ignore"):
        wcs = WCS(as_header(cards))
        wcs.wcs.set()
    return wcs


def _reason(error: Exception) -> str:
    """wcslib's message, without the places in its source."""
    lines = [line for line in str(error).splitlines() if not re.match(r"ERROR \d+ in|$", line)]
    return (lines[-1] if lines else type(error).__name__).strip().rstrip(".")


def read_coordinates(
    cards: Cards, axes: AxisOrder, origin: Shape, settings: InputSettings
) -> Coordinates:
    """A WCS that cannot be used is left out with a warning, as the search itself needs none."""
    rest = settings.rest_frequency or spectral_axis.rest_frequency(cards)
    if rest and rest < _LOWEST_LINE:
        warn(f"The rest frequency is only {rest:g} Hz. Give input.rest_frequency with its unit.")
    middle = (axes.shape[2] - 1) / 2 - origin[2], (axes.shape[1] - 1) / 2 - origin[1]
    coordinates = Coordinates(origin, rest_frequency=rest, middle=middle)
    x, y, z = axes.x, axes.y, axes.z
    # wcslib and astropy raise many kinds of exception, MemoryError among them, for bad keywords.
    if x is not None and y is not None and are_sky_types(axis_type(cards, x), axis_type(cards, y)):
        try:
            sky = wcs_cards.sky_cards(cards, x, y, settings.plate_carree)
            trial = replace(coordinates, sky_cards=sky)
            trial.sky(0, 0)
            coordinates = trial
        except Exception as error:
            warn(f"The celestial WCS is unusable ({_reason(error)}). Positions are in pixels.")
    elif axes.shape[1] * axes.shape[2] > 1:
        warn("There is no header with celestial axes (CTYPEn). Positions are in pixels.")
    if z is not None:
        try:
            spectral = spectral_axis.spectral_cards(cards, z, settings.velocity_convention)
            trial = replace(coordinates, spectral_cards=spectral)
            trial.spectral(0)
            coordinates = trial
            if not spectral and axes.shape[0] > 1:
                _warn_of_unknown_axis(cards, z, coordinates.has_sky)
        except Exception as error:
            warn(f"The spectral WCS is unusable ({_reason(error)}). It is counted in channels.")
        _warn_of_coupling(cards, axes)
    return _converted(coordinates, settings)


def _warn_of_unknown_axis(cards: Cards, z: int, has_sky: bool) -> None:
    kind = axis_type(cards, z)
    if (kind or has_sky) and not kind.startswith("CHAN"):
        warn(
            f"CTYPE{z + 1} is {kind!r}, which is no known spectral type. Positions, widths and "
            "integrated fluxes are counted in channels along that axis."
        )


def _warn_of_coupling(cards: Cards, axes: AxisOrder) -> None:
    z, y, x = (0 if axis is None else axis + 1 for axis in axes.zyx)
    pairs = ((z, x), (z, y), (x, z), (y, z))
    terms = [f"{name}{i}_{j}" for name in ("PC", "CD") for i, j in pairs]
    if coupled := [keyword for keyword in terms if number_or_none(cards, keyword)]:
        warn(f"{coupled[0]} couples the sky and spectral axes. The catalogue leaves that term out.")


def _suited_to_unit(coordinates: Coordinates, settings: InputSettings) -> Coordinates:
    """Keep the axis's type if input.spectral_unit suits it, or else convert to one that does."""
    for kind in (None, "VOPT", "FREQ", "WAVE"):
        with contextlib.suppress(InputError):
            return _converted(coordinates, settings.model_copy(update={"spectral_type": kind}))
    warn(
        f"The spectral axis, {coordinates.spectral_type}, cannot be given in "
        f"{settings.spectral_unit}, so it stays in SI units. A velocity needs input.rest_frequency."
    )
    return _converted(coordinates, InputSettings())


def _converted(coordinates: Coordinates, settings: InputSettings) -> Coordinates:
    """Apply input.spectral_type and input.spectral_unit."""
    if not coordinates.has_spectral:
        if settings.spectral_type or settings.spectral_unit:
            warn("With no spectral WCS, input.spectral_type and spectral_unit have no effect.")
        return coordinates
    if str(settings.spectral_type).lower() == "auto":
        return _suited_to_unit(coordinates, settings)
    native = coordinates.spectral_type
    wanted = (settings.spectral_type or native).upper().replace("FELO", "VOPT")[:4]
    if wanted not in spectral_axis.SPECTRAL_UNITS:
        known = ", ".join(spectral_axis.SPECTRAL_UNITS)
        raise InputError(f"input.spectral_type is {settings.spectral_type}; choose one of {known}")
    unit, scale = spectral_axis.SPECTRAL_UNITS[wanted], 1.0
    if settings.spectral_unit:
        subject = f"input.spectral_unit (the axis is {wanted}; input.spectral_type converts it)"
        scale = conversion(unit, settings.spectral_unit, subject)
        unit = unit_text(parse_unit(settings.spectral_unit))
    converted = replace(
        coordinates,
        converted_type="" if wanted == native else wanted,
        spectral_unit=unit,
        spectral_scale=scale,
    )
    try:
        converted.spectral(0)
    except ValueError as error:
        way_out = "leave it out" if coordinates.rest_frequency else "set input.rest_frequency"
        raise InputError(
            f"input.spectral_type: {native} does not convert to {wanted} ({_reason(error)}); "
            f"{way_out}"
        ) from None
    return converted
