"""Axes and units as a reader wants them: MHz and km/s, where the catalogue has Hz and m/s."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from chunkfinder.cube.cube import Cube
from chunkfinder.cube.summing import summing_of

_SPECTRAL_NAMES = {
    "FREQ": "Frequency",
    "VRAD": "Radio velocity",
    "VOPT": "Optical velocity",
    "VELO": "Velocity",
    "WAVE": "Wavelength",
    "AWAV": "Air wavelength",
    "WAVN": "Wavenumber",
    "ENER": "Energy",
    "ZOPT": "Redshift",
}
_SKY_NAMES = {
    "RA": ("Right ascension", "Declination"),
    "GLON": ("Galactic longitude", "Galactic latitude"),
    "ELON": ("Ecliptic longitude", "Ecliptic latitude"),
}
# For each unit: (the least typical value at which to use it, its size, its name).
_MULTIPLES = {
    "Hz": ((1e10, 1e9, "GHz"), (1e6, 1e6, "MHz")),
    "m/s": ((0, 1e3, "km/s"),),
    "m": ((1e-1, 1, "m"), (1e-4, 1e-3, "mm"), (1e-6, 1e-6, "\N{MICRO SIGN}m"), (0, 1e-9, "nm")),
}


class SpectralAxis(NamedTuple):
    """The spectral axis in the unit in which it is shown."""

    name: str
    unit: str
    scale: float  # the catalogue's spectral unit, in `unit`
    values: NDArray[np.float64]  # one for each channel
    widths: NDArray[np.float64]
    # Moment 0 is over km/s, or else over the catalogue's unit, just as integrated fluxes are shown.
    moment_unit: str
    moment_widths: NDArray[np.float64]
    receding: int  # 1 if a higher value is a higher redshift, and -1 if it is a lower one

    @property
    def label(self) -> str:
        return with_unit(self.name, self.unit)


def spectral_axis(cube: Cube) -> SpectralAxis:
    """Return the region's spectral axis in a unit fit for display, or in channels."""
    coordinates, channels = cube.coordinates, np.arange(cube.voxels.shape[0], dtype=np.float64)
    values = coordinates.spectral(channels)
    if not (coordinates.has_spectral and cube.has_spectral_axis):
        ones = np.ones(len(values))
        return SpectralAxis("Channel", "", 1.0, values, ones, "", ones, 1)
    unit, size = coordinates.spectral_unit, 1.0
    for least, multiple, name in _MULTIPLES.get(unit.replace(" s-1", "/s").replace(" ", ""), ()):
        if np.abs(values).max() >= least:
            unit, size = name, multiple
            break
    widths = np.abs(coordinates.spectral(channels + 0.5) - coordinates.spectral(channels - 0.5))
    name = _SPECTRAL_NAMES.get(coordinates.spectral_type, coordinates.spectral_type)
    over, steps = (unit, widths / size) if unit == "km/s" else (coordinates.spectral_unit, widths)
    if coordinates.line_scale != 1:  # a redshift, which is integrated over as a velocity
        over, steps = "km/s", widths * coordinates.line_scale / 1e3
    receding = -1 if coordinates.spectral_type in ("FREQ", "ENER", "WAVN") else 1
    return SpectralAxis(name, unit, 1 / size, values / size, widths / size, over, steps, receding)


def sky_labels(cube: Cube) -> tuple[str, str]:
    """Return the labels of a map's x and y axes."""
    coordinates = cube.coordinates
    if not coordinates.has_sky:
        return "x (pixels)", "y (pixels)"
    names = _SKY_NAMES.get(coordinates.lon_name, (coordinates.lon_name, coordinates.lat_name))
    if coordinates.lon_name != "RA":
        return names
    frame = coordinates.frame.upper()
    if frame != "ICRS" and coordinates.equinox:
        frame = f"{'B' if frame.startswith('FK4') else 'J'}{coordinates.equinox:g}"
    return with_unit(names[0], frame), with_unit(names[1], frame)


def summed_unit(cube: Cube) -> str:
    """The unit of an integrated spectrum. It stays per beam when the beam is unknown."""
    return summing_of(cube).unit


def moment_label(cube: Cube) -> str:
    if cube.voxels.shape[0] == 1:
        return with_unit("Brightness", cube.unit)
    unit = f"{cube.unit} {spectral_axis(cube).moment_unit}"
    return with_unit("Moment 0", unit if cube.unit else "")


def with_unit(name: str, unit: str) -> str:
    return f"{name} ({unit.strip()})" if unit.strip() else name


def beam_outline(cube: Cube, x: float, y: float) -> NDArray[np.float64] | None:
    """The typical beam's half-power ellipse at a pixel, as rows of x and y offsets in pixels."""
    beam, coordinates = cube.beam, cube.coordinates
    if beam is None or not coordinates.has_sky:
        return None
    longitude, latitude = coordinates.sky(x, y)
    turn = np.linspace(0, 2 * np.pi, 33)
    # North is along the real axis, and east along the imaginary one.
    offsets = (beam.major * np.cos(turn) + 1j * beam.minor * np.sin(turn)) / 2
    offsets *= np.exp(1j * np.radians(beam.angle))
    east = offsets.imag / np.cos(np.radians(latitude))
    outline = np.array(coordinates.pixel(longitude + east, latitude + offsets.real)) - [[x], [y]]
    return outline if np.isfinite(outline).all() else None


def flagged_spans(cube: Cube) -> NDArray[np.float64]:
    """The spectral ranges of the flagged channels, as rows of their two ends on the axis."""
    edges = np.flatnonzero(np.diff(cube.flagged, prepend=False, append=False)) - 0.5
    return (cube.coordinates.spectral(edges) * spectral_axis(cube).scale).reshape(-1, 2)


def zoomed_channels(first: int, end: int, channels: int) -> slice | None:
    """The channels to show around those from `first` up to `end`; None if most of the band."""
    margin = max((end - first) // 2, 8)
    start, stop = max(first - margin, 0), min(end + margin, channels)
    return slice(start, stop) if stop - start < 0.6 * channels else None
