import numpy as np
import pytest
from distributions import DRAWS, assert_matches_numpy, draw
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import erfc

from chunkfinder.engine.blocks import Box
from chunkfinder.statistics.fdr import fdr_threshold
from chunkfinder.statistics.quantiles import Distribution, Sample, describe
from chunkfinder.volumes.volume import ArrayVolume

shapes = st.tuples(*[st.integers(1, 24)] * 3)
blocks = st.none() | st.tuples(*[st.integers(6, 24)] * 3)


@pytest.mark.parametrize("kind", DRAWS)
@settings(max_examples=6)
@given(shape=shapes, block=blocks, seed=st.integers(0, 99))
def test_statistics_equal_numpys(make_engine, kind, shape, block, seed):
    data = draw(kind, shape, seed)
    assert_matches_numpy(describe(ArrayVolume(data), make_engine(block), "test"), data)


def test_a_bracket_of_thousands_of_bins_takes_few_passes(make_engine):
    data = draw("median minus madfm near zero", (100, 100, 100), 0)
    engine = make_engine()
    assert_matches_numpy(describe(ArrayVolume(data), engine, "test"), data)
    assert 2 < len(engine.timings) <= 4


def test_the_blocks_change_no_bit_of_the_moments(make_engine):
    volume = ArrayVolume(draw("heavy tails", (20, 20, 20), 0))
    assert describe(volume, make_engine(), "a") == describe(volume, make_engine((3, 7, 5)), "a")


def test_a_region_and_flagged_channels(make_engine):
    data = draw("normal", (12, 15, 17), 0)
    box, flagged = Box((2, 1, 3), (11, 9, 17)), np.arange(12) % 3 == 0
    sample = Sample.of(ArrayVolume(data), box, flagged)
    summary = Distribution(sample, make_engine((5, 4, 6)), "test").summarise()
    assert_matches_numpy(summary, data[box.slices][~flagged[2:11]])


def test_a_blank_cube_has_no_statistics(make_engine):
    summary = describe(ArrayVolume(np.full((3, 3, 3), np.nan, np.float32)), make_engine(), "test")
    assert summary.count == 0
    assert np.isnan(summary[1:]).all()


@given(
    block=blocks,
    seed=st.integers(0, 99),
    signal=st.sampled_from([0, 3, 6]),
    rate=st.sampled_from([1e-4, 0.05, 0.6]),
    correlated=st.integers(1, 30),
    step=st.sampled_from([1e-9, 0.25]),
)
def test_fdr_equals_a_sort(make_engine, block, seed, signal, rate, correlated, step):
    data = np.random.default_rng(seed).normal(size=(20, 20, 20))
    data[:5, :8, :8] += signal
    data = (np.round(data / step) * step).astype(np.float32)
    ranked = np.sort(data, axis=None)[::-1]
    c = sum(1 / i for i in range(1, correlated + 1))
    chance = erfc((ranked.astype(float) - 0.01) / (1.02 * np.sqrt(2))) / 2
    passing = np.flatnonzero(chance < rate * np.arange(1, data.size + 1) / (c * data.size))
    distribution = Distribution(Sample.of(ArrayVolume(data)), make_engine(block), "test")
    found = fdr_threshold(distribution, 0.01, 1.02, rate, correlated)
    assert found == ranked[passing.max(initial=0)]
