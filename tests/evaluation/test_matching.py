import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import binomtest, norm

from chunkfinder.engine.blocks import Box
from chunkfinder.evaluation import matching
from chunkfinder.evaluation.matching import footprints, overlaps
from chunkfinder.evaluation.tables import share_with_interval
from chunkfinder.simulate.galaxies import Galaxies, Injected, scatter_galaxies
from chunkfinder.volumes.volume import ArrayVolume

SHAPE = (14, 12, 13)
WHOLE = Box.of(SHAPE)


def galaxies(seed, count):
    return scatter_galaxies(SHAPE, count, seed, 1.5, (1, 9), (2, 8), (0, 7), horned=seed % 2 == 1)


def masks(sources):
    return [sources.select(np.array([n])).paint(WHOLE) > 0 for n in range(sources.size)]


@given(st.integers(0, 1000), st.sampled_from([0.01, 0.2, 0.99]), st.sampled_from([7, 1000]))
def test_a_footprint_is_the_bright_part_of_the_model(seed, share, piece):
    some = galaxies(seed, 4)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(matching, "_PIECE", piece)
        found = masks(footprints(some, share, SHAPE))
    for n, mask in enumerate(found):
        one = Galaxies(*(column[n : n + 1] for column in vars(some).values()))
        model = Injected(ArrayVolume(np.zeros(SHAPE, np.float32)), one).read(WHOLE)
        expected = model >= share * one.peak
        expected[round(one.z[0]), round(one.y[0]), round(one.x[0])] = True
        assert np.array_equal(mask, expected)


@given(st.integers(0, 1000), st.integers(0, 6), st.integers(0, 6), st.sampled_from([7, 1000]))
def test_overlaps_are_those_of_all_pairs(seed, m, n, piece):
    first = footprints(galaxies(seed, m), 0.05, SHAPE)
    second = footprints(galaxies(seed + 1, n), 0.3, SHAPE)
    shared = np.reshape([(a & b).sum() for a in masks(first) for b in masks(second)], (m, n))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(matching, "_PIECE", piece)
        pairs = overlaps(first, second, SHAPE)
    assert np.array_equal(pairs, [*np.nonzero(shared), shared[shared > 0]])
    assert pairs.largest(m).tolist() == [row.argmax() if row.any() else -1 for row in shared]


@pytest.mark.parametrize(("count", "total"), [(0, 5), (3, 7), (40, 40), (1, 1)])
def test_the_interval_is_wilsons(count, total):
    expected = binomtest(count, total).proportion_ci(2 * norm.cdf(1) - 1, "wilson")
    assert share_with_interval(count, total) == pytest.approx((count / total, *expected))
