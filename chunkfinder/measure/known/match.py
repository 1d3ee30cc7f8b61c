"""Cross-matches the catalogue with a list of known objects."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from chunkfinder.config.sections.output import KnownSettings
from chunkfinder.cube.coordinates import Floats
from chunkfinder.cube.cube import Cube
from chunkfinder.cube.matching import Matches, Places, match_places
from chunkfinder.errors import InputError, warn
from chunkfinder.measure.columns import is_image
from chunkfinder.measure.known.angles import Frame
from chunkfinder.measure.known.forced import check_apertures, default_radius, in_field
from chunkfinder.measure.known.lists import KnownObjects, read_known
from chunkfinder.measure.physical import doppler
from chunkfinder.measure.results import Columns, Measured

_ARCSEC = 3600.0


def identify(measured: Measured, cube: Cube, settings: KnownSettings) -> Measured:
    """Return the catalogue with `known_name`, and with each known object's place and match."""
    world = cube.coordinates
    if not world.has_sky:
        raise InputError(f"{cube.name} has no celestial WCS, which known.path needs. Remove known.")
    if settings.path is None:
        raise InputError("known needs a list of objects. Give known.path, or set known to none.")
    objects = read_known(settings.path, Frame(world.frame, world.equinox))
    if not doppler.has_redshift(cube) or is_image(cube):
        if np.isfinite(objects.redshift).any() and not is_image(cube):
            warn(f"The redshifts in {settings.path} are not used. Give input.rest_frequency.")
        objects = objects._replace(redshift=np.full(len(objects.names), np.nan))
    x, y = world.pixel(objects.longitude, objects.latitude)
    check_apertures(inside := int(in_field(x, y, cube).sum()), cube, settings)
    if len(x) and not inside:
        warn(f"No object in {settings.path} lies in the field. Check its frame and its units.")

    columns, matches = measured.columns, _pairs(objects, measured.columns, cube, settings)
    best = matches.closest()
    known: Columns = {
        "name": objects.names, "longitude": objects.longitude, "latitude": objects.latitude,
        "redshift": objects.redshift, "x": x, "y": y, "z": _channels(objects.redshift, cube),
        "id": np.zeros(len(x), np.int32), "separation": np.full(len(x), np.nan),
        "velocity_offset": np.full(len(x), np.nan),
    }  # fmt: skip
    known["id"][best.first] = columns["id"][best.second]
    known["separation"][best.first] = best.separation * _ARCSEC
    known["velocity_offset"][best.first] = best.offset
    borrowing = best.select(np.isnan(objects.redshift[best.first]))
    known["z"][borrowing.first] = columns["z"][borrowing.second] - cube.origin[0]

    named = matches._replace(first=matches.second, second=matches.first).closest()
    longest = np.strings.str_len(objects.names[named.second]).max(initial=1)
    names = np.zeros(len(columns["id"]), f"U{longest}")
    names[named.first] = objects.names[named.second]
    units = measured.units | {"known_name": ""}
    return replace(measured, columns=columns | {"known_name": names}, units=units, known=known)


def _pairs(objects: KnownObjects, columns: Columns, cube: Cube, settings: KnownSettings) -> Matches:
    """Pairs within the settings' limits or the source's own extent. Offsets are in km/s."""
    radius = (settings.radius or default_radius(cube)) / _ARCSEC
    speeds = doppler.LIGHT_KMS * np.log1p(objects.redshift)
    known = Places(objects.longitude, objects.latitude, speeds, radius, settings.velocity)
    x, y, z = ((columns[f"{axis}_max"] - columns[f"{axis}_min"] + 1) / 2 for axis in "xyz")
    sources = Places(
        columns["longitude"],
        columns["latitude"],
        doppler.LIGHT_KMS * np.log1p(columns.get("redshift", np.full(len(z), np.nan))),
        np.maximum(x, y) * cube.coordinates.pixel_size,
        z * doppler.rest_velocity_steps(cube)[columns["z_peak"] - cube.origin[0]],
    )
    found = match_places(known, sources)
    # Ranked on one scale, lest a source that spans the field take every object from its own.
    along = np.nan_to_num(found.offset / settings.velocity, nan=1)
    return found.select(np.argsort(np.hypot(found.separation / radius, along), kind="stable"))


def _channels(redshift: Floats, cube: Cube) -> Floats:
    """The channel of the region at each redshift; infinite beyond the band."""
    if not np.isfinite(redshift).any():
        return np.full(len(redshift), np.nan)
    edges = np.arange(cube.shape[0] + 1) - 0.5
    axis = doppler.redshift(cube, edges)
    order = np.argsort(axis)[: np.isfinite(axis).sum()]
    return np.asarray(np.interp(redshift, axis[order], edges[order], np.inf, np.inf))
