"""Which places in one list are which in another, by their positions on the sky and in the band."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Rows = NDArray[np.int64]

_AT_A_TIME = 1 << 14  # places whose neighbours on the sky are held at once


class Places(NamedTuple):
    """Positions, each with the distances within which its counterpart may lie.

    The lists to be matched share a frame, and a unit of `spectral`.
    """

    longitude: Floats  # degrees; NaN matches nothing
    latitude: Floats
    spectral: Floats  # NaN matches any
    radius: Floats | float  # degrees
    depth: Floats | float  # along `spectral`, either way


class Matches(NamedTuple):
    """Pairs of rows, the closest pair first."""

    first: Rows
    second: Rows
    separation: Floats  # degrees
    offset: Floats  # the second's spectral coordinate less the first's

    def select(self, pairs: Rows | NDArray[np.bool_]) -> Matches:
        return Matches._make(values[pairs] for values in self)

    def closest(self) -> Matches:
        """Keep the closest pair of each first row. Several may share a second row."""
        return self.select(_leading(self.first))

    def one_to_one(self) -> Matches:
        """Keep pairs from the closest on, passing over those with a row that is already taken."""
        kept, left = np.zeros(len(self.first), np.bool_), np.arange(len(self.first))
        while len(left):
            first, second = self.first[left], self.second[left]
            mutual = np.intersect1d(_leading(first), _leading(second))
            kept[left[mutual]] = True
            left = left[~np.isin(first, first[mutual]) & ~np.isin(second, second[mutual])]
        return self.select(kept)


def match_places(first: Places, second: Places, on_sky: bool = True) -> Matches:
    """Return every pair that lies within the larger of its two radii, and of its two depths.

    Pairs are ranked by their separation and offset, each as a share of what is allowed. If not
    `on_sky`, longitude, latitude and radius are x, y and a distance on a plane.
    """
    lists = first, second
    points = [_points(places, on_sky) for places in lists]
    radii = [np.broadcast_to(places.radius, len(places.longitude)) for places in lists]
    depths = [np.broadcast_to(places.depth, len(places.longitude)) for places in lists]
    found = [(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0), np.empty(0), np.empty(0))]
    for side in (0, 1):
        # An arc is longer than its chord, so this reach misses nothing.
        reach = np.radians(radii[side]) if on_sky else radii[side]
        for own, other, distance in _neighbours(points[side], reach, points[1 - side]):
            a, b = (other, own) if side else (own, other)
            if on_sky:
                distance = np.degrees(2 * np.arcsin(np.minimum(distance / 2, 1)))
            radius, depth = np.fmax(radii[0][a], radii[1][b]), np.fmax(depths[0][a], depths[1][b])
            offset = second.spectral[b] - first.spectral[a]
            # Each pair is taken from the side with the larger radius, so only once.
            is_larger = (radii[0][a] >= radius) != bool(side)
            close = is_larger & (distance <= radius) & ~(np.abs(offset) > depth)
            with np.errstate(invalid="ignore", divide="ignore"):
                # A pair that agrees in the band goes before one for which that is unknown.
                along = np.where(np.isnan(offset), 1, np.nan_to_num(offset / depth))
                rank = np.hypot(np.nan_to_num(distance / radius), along)
            found.append((a[close], b[close], distance[close], offset[close], rank[close]))
    a, b, distance, offset, rank = map(np.concatenate, zip(*found, strict=True))
    return Matches(a, b, distance, offset).select(np.lexsort((b, a, distance, rank)))


def _leading(rows: Rows) -> Rows:
    """Where each value first appears, in order."""
    return np.sort(np.unique(rows, return_index=True)[1])


def _points(places: Places, on_sky: bool) -> Floats:
    if not on_sky:
        return np.column_stack([places.longitude, places.latitude]).astype(np.float64)
    longitude, latitude = np.radians(places.longitude), np.radians(places.latitude)
    across = np.cos(latitude)
    return np.column_stack(
        [across * np.cos(longitude), across * np.sin(longitude), np.sin(latitude)]
    )


def _neighbours(points: Floats, reach: Floats, others: Floats) -> Iterator[tuple[Any, Any, Any]]:
    """Yield rows of each list and their distances: all within reach, and some up to twice it."""
    from scipy.spatial import KDTree  # slow to import

    usable = np.flatnonzero(np.isfinite(others).all(axis=1))
    rows = np.flatnonzero(np.isfinite(points).all(axis=1) & (reach >= 0))
    if not (len(usable) and len(rows)):
        return
    tree = KDTree(others[usable])
    octaves = np.frexp(np.maximum(reach[rows], 1e-12))[1]
    for octave in np.unique(octaves):
        alike = rows[octaves == octave]
        for start in range(0, len(alike), _AT_A_TIME):
            some = alike[start : start + _AT_A_TIME]
            most = reach[some].max() * (1 + 1e-9)
            pairs = KDTree(points[some]).sparse_distance_matrix(tree, most, output_type="ndarray")
            yield some[pairs["i"]], usable[pairs["j"]], pairs["v"]
