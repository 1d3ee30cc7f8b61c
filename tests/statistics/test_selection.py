import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from chunkfinder.statistics.selection import median


def check(values):
    values = np.array(values, np.float32)
    good = values[~np.isnan(values)].astype(float)
    assert median(values, good.size) == np.float32(np.median(good))


@settings(max_examples=60)
@given(st.lists(st.floats(width=32, allow_infinity=False, allow_nan=False), min_size=1))
def test_median_of_any_floats(values):
    check([np.nan, *values])


@pytest.mark.parametrize("size", [1, 2, 3, 64, 1023, 1024, 30000])
def test_median_of_noise_ties_and_wide_ranges(size):
    random = np.random.default_rng(size)
    for _ in range(10):
        noise = random.normal(size=size)
        for values in (
            noise,
            abs(noise),
            noise.round(),
            noise + 1e6,
            np.exp(15 * noise),
            noise > 0,
        ):
            check(values)
