"""A header for an array whose axes have names and coordinates, as xarray and xradio give them."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from chunkfinder.cube.units import conversion
from chunkfinder.errors import warn

# The arrays beside the cube, by name. Each slices as numpy does, and has `attrs` and `shape`.
Variables = Mapping[str, Any]

_SKY = {"ra": "RA", "right_ascension": "RA", "glon": "GLON"}
_SKY |= {"dec": "DEC", "declination": "DEC", "glat": "GLAT"}
_SPECTRAL = {"frequency": "FREQ", "freq": "FREQ", "wavelength": "WAVE", "wave": "WAVE"}
_SPECTRAL |= {"velocity": "VELOCITY", "vel": "VELOCITY", "vrad": "VRAD", "vopt": "VOPT"}
_NAMES = {
    "x": ("x", "l", "ra", "right_ascension", "glon", "lon", "longitude"),
    "y": ("y", "m", "dec", "declination", "glat", "lat", "latitude"),
    "z": ("z", "chan", "channel", "spectral", *_SPECTRAL),
    "STOKES": ("stokes", "polarization", "polarisation", "pol", "corr", "correlation"),
    "TIME": ("time",),
}
_ROLES = {name: role for role, names in _NAMES.items() for name in names}
_FRAMES = {"bary": "BARYCENT", "topo": "TOPOCENT", "geo": "GEOCENTR", "gcrs": "GEOCENTR"}
_STOKES_CODES = {"I": 1, "Q": 2, "U": 3, "V": 4}


def standard_order(names: Sequence[str], shape: Sequence[int]) -> tuple[int, ...]:
    """Return the axes in an order that ends z, y, x. Unknown ones fill the gaps, last first."""
    roles = [_ROLES.get(name.lower()) for name in names]
    free = [axis for axis, role in enumerate(roles) if role is None]
    last: list[int] = []
    for role in "xyz":
        if role in roles:
            last.insert(0, roles.index(role))
        elif free and (role != "z" or shape[free[-1]] > 1):
            last.insert(0, free.pop())
    return (*(axis for axis in range(len(names)) if axis not in last), *last)


def axis_cards(
    names: Sequence[str], variables: Variables, attributes: Mapping[str, Any]
) -> dict[str, Any]:
    """Return the WCS keywords of axes with these names, which are in FITS order."""
    cards: dict[str, Any] = {}
    for axis, name in enumerate(names, 1):
        role, variable = _ROLES.get(name.lower()), variables.get(name)
        if role == "z":
            cards |= _spectral_cards(axis, name, variable)
        elif role in ("STOKES", "TIME"):
            cards[f"CTYPE{axis}"] = role
            if role == "STOKES" and variable is not None:
                cards |= _stokes_cards(axis, variable)
    if len(names) > 1 and all(name in variables for name in names[:2]):
        system = attributes.get("coordinate_system_info") or attributes.get("direction")
        if tuple(names[:2]) == ("l", "m") and isinstance(system, Mapping):
            cards |= _projected_cards(variables, system)
        elif all(name.lower() in _SKY for name in names[:2]):
            cards |= _linear_sky_cards(names[:2], variables)
    return cards


def beam_table(variable: Any) -> NDArray[np.float64]:
    """Return xradio's beams (time, frequency, polarization, 3) as rows of a beam table."""
    beams = np.asarray(variable[0], np.float64)
    beams *= conversion(_unit(variable.attrs) or "rad", "deg", "the beam")
    places = np.indices(beams.shape[:2]).reshape(2, -1).T
    return np.nan_to_num(np.column_stack([beams.reshape(-1, 3), places]))


def _unit(attributes: Mapping[str, Any]) -> str:
    unit = attributes.get("units") or ""
    return str(unit if isinstance(unit, str) else unit[0])


def _measure(value: Any, unit: str) -> NDArray[np.float64]:
    """One of xradio's numbers with a unit, which is a dictionary."""
    if not isinstance(value, Mapping):
        return np.asarray(value, np.float64)
    data = value["data"]["_value"] if isinstance(value["data"], Mapping) else value["data"]
    return np.asarray(data, np.float64) * conversion(_unit(value["attrs"]), unit, "a coordinate")


def _line(name: str, values: NDArray[np.float64]) -> tuple[float, float]:
    """The first value and the step."""
    step = (values[-1] - values[0]) / (len(values) - 1) if len(values) > 1 else 1.0
    worst = np.abs(values - values[0] - step * np.arange(len(values))).max()
    if worst > 0.01 * abs(step):
        warn(f"The values of {name} are uneven, by up to {worst:g}; their mean step is used.")
    return float(values[0]), float(step)


def _spectral_cards(axis: int, name: str, variable: Any) -> dict[str, Any]:
    kind, unit = _SPECTRAL.get(name.lower(), ""), "" if variable is None else _unit(variable.attrs)
    if variable is None or not (kind or unit):
        return {} if name == "z" else {f"CTYPE{axis}": "CHANNEL"}
    attributes = variable.attrs
    reference = attributes.get("reference_frequency") or attributes.get("reference_value")
    described = reference["attrs"] if isinstance(reference, Mapping) else attributes
    first, step = _line(name, np.asarray(variable[...], np.float64))
    cards = {f"CTYPE{axis}": kind or "SPECTRAL", f"CUNIT{axis}": unit or _unit(described) or None}
    cards |= {f"CRPIX{axis}": 1.0, f"CRVAL{axis}": first, f"CDELT{axis}": step}  # type: ignore[dict-item]
    if frame := described.get("observer") or described.get("frame"):
        cards["SPECSYS"] = _FRAMES.get(frame.lower(), frame.upper())
    rest = attributes.get("rest_frequency")
    return cards | ({} if rest is None else {"RESTFRQ": _measure(rest, "Hz").item()})


def _stokes_cards(axis: int, variable: Any) -> dict[str, Any]:
    codes = [_STOKES_CODES.get(str(label), 0) for label in np.asarray(variable[...]).astype(str)]
    steps = set(np.diff(codes).tolist()) or {1}
    # Planes that no linear axis describes get code 0, and can be chosen by number only.
    first, step = (codes[0], steps.pop()) if all(codes) and len(steps) == 1 else (0, -1)
    return {f"CRPIX{axis}": 1, f"CRVAL{axis}": first, f"CDELT{axis}": step}


def _projected_cards(variables: Variables, system: Mapping[str, Any]) -> dict[str, Any]:
    """xradio's l and m are radians in the plane of projection, from the reference direction."""
    reference = system.get("reference_direction") or system["reference"]
    frame = str(reference["attrs"]["frame"]).upper()
    types = ("GLON", "GLAT") if frame == "GALACTIC" else ("RA", "DEC")
    cards: dict[str, Any] = {"RADESYS": frame, "EQUINOX": reference["attrs"].get("equinox")}
    for axis, (name, kind) in enumerate(zip("lm", types, strict=True), 1):
        first, step = _line(name, np.asarray(variables[name][...], np.float64))
        cards |= {f"CTYPE{axis}": f"{kind:-<5}{system['projection']}", f"CUNIT{axis}": "deg"}
        cards |= {f"CRPIX{axis}": 1 - first / step, f"CDELT{axis}": math.degrees(step)}
        cards[f"CRVAL{axis}"] = _measure(reference, "deg")[axis - 1]
    matrix = system.get("pixel_coordinate_transformation_matrix", system.get("pc", np.eye(2)))
    matrix = matrix["_value"] if isinstance(matrix, Mapping) else matrix
    cards |= {f"PC{i + 1}_{j + 1}": float(matrix[i][j]) for i in (0, 1) for j in (0, 1)}
    if (pole := system.get("native_pole_direction")) is not None:
        cards["LONPOLE"], cards["LATPOLE"] = _measure(pole, "deg")
    terms = system.get("projection_parameters", ())
    terms = terms["_value"] if isinstance(terms, Mapping) else terms
    return cards | {f"PV2_{n}": term for n, term in enumerate(terms, 1) if term}


def _linear_sky_cards(names: Sequence[str], variables: Variables) -> dict[str, Any]:
    """Axes of longitude and latitude themselves are the CAR projection about the equator."""
    cards: dict[str, Any] = {}
    for axis, name in enumerate(names, 1):
        unit = _unit(variables[name].attrs).partition("_")[0] or "deg"  # CF has degrees_east
        values = np.asarray(variables[name][...], np.float64) * conversion(unit, "deg", name)
        first, step = _line(name, np.unwrap(values, period=360))
        value, pixel = (first, 1.0) if axis == 1 else (0.0, 1 - first / step)
        cards |= {f"CTYPE{axis}": f"{_SKY[name.lower()]:-<5}CAR", f"CUNIT{axis}": "deg"}
        cards |= {f"CRVAL{axis}": value, f"CRPIX{axis}": pixel, f"CDELT{axis}": step}
    return cards
