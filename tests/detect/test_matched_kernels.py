"""The matched finder's arithmetic, against numpy and scipy."""

import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from scipy.spatial.distance import cdist

from chunkfinder.detect.finders.matched import filtering, noise, peaks, shells
from chunkfinder.detect.finders.matched.calibration import Calibration
from chunkfinder.detect.finders.matched.templates import TemplateBank, gaussian_taps
from chunkfinder.engine.blocks import Box, Grid
from chunkfinder.volumes.binning import Binned
from chunkfinder.volumes.volume import ArrayVolume

SHAPE = (11, 14, 17)


def field(seed=0, shape=SHAPE):
    return np.random.default_rng(seed).normal(size=shape).astype(np.float32)


@given(binning=st.tuples(*[st.integers(1, 4)] * 3), block=st.tuples(*[st.integers(1, 9)] * 3))
def test_bins_are_the_means_of_what_is_not_blank(binning, block):
    data = field()
    data[data > 0.8] = data[4:8, :4] = np.nan
    binned = Binned(ArrayVolume(data), binning)
    spare = [(0, n * b - m) for n, b, m in zip(binned.shape, binning, SHAPE, strict=True)]
    cells = np.pad(data, spare, constant_values=np.nan)
    with warnings.catch_warnings(action="ignore"):
        cells = cells.reshape([n for pair in zip(binned.shape, binning, strict=True) for n in pair])
        expected = np.nanmean(cells, axis=(1, 3, 5))
    whole = binned.read(Box.of(binned.shape))
    np.testing.assert_allclose(whole, expected, atol=1e-6)
    for box in Grid(Box.of(binned.shape), block):
        np.testing.assert_array_equal(binned.read(box), whole[box.slices])


@pytest.mark.parametrize(("fwhm", "step"), [(0, 1), (2.5, 1), (6, 3), (30, 5)])
def test_boxcars_of_the_smoothed_cube_equal_direct_sums(fwhm, step):
    data, taps, weights = field(), gaussian_taps(fwhm), np.linspace(1, 2, 11, dtype=np.float32)
    shoulder, expected = np.array([0.25, 0.5, 0.25], np.float32), field() * weights[:, None, None]
    for axis, window in enumerate([shoulder, taps, taps]):
        expected = ndimage.convolve1d(expected, window, axis, mode="constant")
    totals = filtering.smooth_sky(data, taps, step, spare=1)
    filtering.accumulate(totals, weights, shoulder, np.empty(totals.shape[::2], np.float32))
    np.testing.assert_allclose(
        totals[7] - totals[3], expected[3:7, ::step, ::step].sum(0), atol=1e-5
    )


@pytest.mark.parametrize("sign", [1, -1])
def test_a_bright_source_does_not_raise_its_own_noise(sign):
    data = field(shape=(2, 200, 200)) * np.array([1, 3], np.float32)[:, None, None]
    data[:, :100, :100] += sign * 1000
    np.testing.assert_allclose(noise.channel_noise(data, 1.0)[0], [1, 3], rtol=0.04)


def test_the_noise_over_the_sky_is_followed():
    truth = 1 + np.linspace(0, 2, 60)[:, None] * np.ones(50)
    data = (field(shape=(300, 60, 50)) * truth).astype(np.float32)
    data[100:140, 20:30, 20:30] += 50
    data[:, :5, :5] = 0
    found = noise.sky_noise(data, np.ones(300), 1.0, 1.0)
    assert np.isnan(found[:5, :5]).all()
    assert np.nanmax(np.abs(found / truth - 1)) < 0.1


def test_shells_are_rounded_distances():
    core, steps = field() > 2.9, np.array([2, 1, 1.5], np.float32)
    numbers = np.where(core, 0, shells.OUTSIDE).astype(np.uint8)
    shells.number_shells(numbers, steps, np.empty((2, *SHAPE), np.float32))
    distances = ndimage.distance_transform_edt(~core, 1 / steps)
    expected = np.where(distances < shells.MOST_SHELLS + 0.5, distances, shells.OUTSIDE)
    assert np.abs(numbers - expected).max() <= 0.5 + 1e-5


def test_neighbours_equal_brute_force():
    places = np.random.default_rng(1).uniform(0, 60, (300, peaks.COLUMNS)).astype(np.float32)
    close = (cdist(places[:, :1], places[:, :1]) <= 9) & (
        cdist(places[:, 1:3], places[:, 1:3]) <= 5
    )
    first, second = peaks.neighbours(places, 9, 5)
    assert sorted(zip(first, second, strict=True)) == list(
        map(tuple, np.argwhere(np.triu(close, 1)))
    )


def test_a_crowd_of_the_opposite_sign_raises_the_threshold():
    bank, found = TemplateBank((1, 1, 1), 2.5, (0.0,), (3,)), np.linspace(5, 20, 100)
    clean = Calibration.of(found, np.empty(0), 10**6, bank)
    dirty = Calibration.of(found, np.linspace(5, 10, 100), 10**6, bank)
    assert clean.threshold(0.05) <= 5 < 9 < dirty.threshold(0.05) < 10
    assert clean.reliability(np.array([7.0])) > 0.99 > 0.5 > dirty.reliability(np.array([7.0]))
