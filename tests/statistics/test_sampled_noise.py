import itertools
from functools import partial

import numpy as np
import pytest
import survey_reference as reference
from hypothesis import given
from hypothesis import strategies as st

from chunkfinder.config.settings import NoiseSettings
from chunkfinder.engine.plan.recorder import record
from chunkfinder.statistics import noise, sampled
from chunkfinder.volumes.volume import ArrayVolume, Volume

ESTIMATORS = list(itertools.product(["mad", "std", "gauss"], ["negative", "positive", "full"]))


@given(
    block=st.tuples(*[st.integers(4, 30)] * 3),
    estimator=st.sampled_from(ESTIMATORS),
    target=st.sampled_from([500, 1000, 1111, 1500, 10**6]),
)
def test_sample_follows_the_cubes_order(make_engine, monkeypatch, block, estimator, target):
    monkeypatch.setattr(sampled, "_TARGET", target)
    cube = reference.noisy_cube((20, 25, 18)) - np.float32(0.1)
    stride = {500: 17, 1000: 9, 1111: 8, 1500: 6, 10**6: 1}[target]
    settings = NoiseSettings(statistic=estimator[0], flux_range=estimator[1])
    found = sampled.sampled_noise(ArrayVolume(cube), settings, make_engine(block))
    assert found == pytest.approx(reference.noise(cube, *estimator, stride), 1e-11, nan_ok=True)


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("offset", [-0.3, 0.3])
def test_a_list_in_parts_gives_the_same_bits(monkeypatch, estimator, offset):
    values = reference.noisy_cube((1, 60, 50)).ravel() + np.float32(offset)
    whole = noise.list_noise(lambda: [values], values.size, *estimator)
    assert whole == pytest.approx(reference.noise(values, *estimator), 1e-11)
    monkeypatch.setattr(noise, "_HELD", 10)
    parts = np.split(values, [1, 700, 2100])[::-1]
    assert noise.list_noise(lambda: parts, values.size, *estimator) == whole
    assert noise.list_spread(lambda: parts, values.size) == reference.spread(values)


@pytest.mark.parametrize("statistic", ["mad", "std", "gauss"])
@pytest.mark.parametrize("value", [np.nan, 0, 1])
def test_no_negative_voxels_give_no_noise(make_engine, statistic, value):
    volume = ArrayVolume(np.full((3, 4, 5), value, np.float32))
    settings = NoiseSettings(statistic=statistic)
    assert np.isnan(sampled.sampled_noise(volume, settings, make_engine()))


class Counting(Volume):
    def __init__(self, array):
        self.array, self.shape, self.key, self.count = array, array.shape, "counting", 0

    def read(self, box):
        self.count += box.size
        return self.array[box.slices].copy()


@given(block=st.tuples(*[st.integers(7, 30)] * 3))
def test_a_thin_sample_is_read_alone(make_engine, monkeypatch, block):
    monkeypatch.setattr(sampled, "_TARGET", 500)
    monkeypatch.setattr(sampled, "_READ_COST", 10)
    volume, engine = Counting(reference.noisy_cube((20, 25, 18))), make_engine(block, workers=1)
    found = sampled.sampled_noise(volume, NoiseSettings(), engine)
    assert found == pytest.approx(reference.noise(volume.array, "mad", "negative", 17), 1e-11)
    (stage,) = record(partial(sampled.sampled_noise, volume, NoiseSettings()), engine.budget).stages
    assert volume.count == stage.voxels_read == 9000 // 17
