"""Matching by position, against astropy's separations and brute force."""

import numpy as np
import pytest
from astropy.coordinates import SkyCoord

from chunkfinder.cube.matching import Places, match_places


def scattered(rng, count, latitude):
    """Places about longitude 0, with radii and depths of many sizes and some unknowns."""
    values = rng.uniform(-1, 1, (3, count))
    values[rng.random((3, count)) < 0.05] = np.nan
    sizes = 10 ** rng.uniform(-2.5, -0.5, (2, count))
    return Places(values[0] % 360, values[1] + latitude, values[2], *sizes)


@pytest.mark.parametrize("latitude", [-30, 89])
def test_pairs_are_those_of_brute_force(latitude):
    rng = np.random.default_rng(latitude + 90)
    first, second = scattered(rng, 200, latitude), scattered(rng, 300, latitude)
    a, b = (SkyCoord(p.longitude, p.latitude, unit="deg") for p in (first, second))
    separations = a[:, None].separation(b).deg
    offsets = np.abs(first.spectral[:, None] - second.spectral)
    close = separations <= np.maximum.outer(first.radius, second.radius)
    close &= ~(offsets > np.maximum.outer(first.depth, second.depth))

    found = match_places(first, second)
    assert close.sum() > 50
    assert sorted(np.column_stack(found[:2]).tolist()) == np.argwhere(close).tolist()
    np.testing.assert_allclose(found.separation, separations[found[:2]], atol=1e-11)

    greedy = []
    for pair in np.column_stack(found[:2]).tolist():
        if not any(pair[0] == taken[0] or pair[1] == taken[1] for taken in greedy):
            greedy.append(pair)
    assert np.column_stack(found.one_to_one()[:2]).tolist() == greedy


def test_the_closest_is_chosen_on_a_plane():
    zeros = np.zeros(3)
    first = Places(np.array([0.0, 1.5, 400.0]), zeros, zeros, 3.0, 1.0)
    second = Places(np.array([1.0, 40.0, 1.4]), zeros, np.array([0, 0, 2.0]), 0.0, 0.0)
    found = match_places(first, second, on_sky=False)
    assert (found.closest().first.tolist(), found.closest().second.tolist()) == ([1, 0], [0, 0])
    assert found.one_to_one().first.tolist() == [1]
    nothing = Places(*np.empty((3, 0)), 1.0, 1.0)
    assert not len(match_places(first, nothing).one_to_one().first)
