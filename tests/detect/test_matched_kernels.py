"""The matched finder's arithmetic, against numpy and scipy."""

import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from scipy.spatial.distance import cdist

from chunkfinder.detect.finders.matched import filtering, noise, peaks, scan, shells, territories
from chunkfinder.detect.finders.matched.calibration import Calibration
from chunkfinder.detect.finders.matched.templates import TemplateBank, gaussian_taps
from chunkfinder.engine.blocks import Box, Grid
from chunkfinder.engine.jit import kernel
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


@pytest.mark.parametrize("shoulder", [[1], [0.25, 0.5, 0.25], [0.1] * 25])
@pytest.mark.parametrize("sky", [(14, 17), (1, 1), (3, 40), (97, 101)])
@pytest.mark.parametrize(("fwhm", "step"), [(0, 1), (0, 2), (2.5, 1), (2.5, 2), (6, 3), (30, 5)])
def test_boxcars_of_the_smoothed_cube_equal_direct_sums(fwhm, step, sky, shoulder):
    data, taps = field(shape=(11, *sky)), gaussian_taps(fwhm)
    shoulder, weights = np.array(shoulder, np.float32), np.linspace(1, 2, 11, dtype=np.float32)
    expected = data * weights[:, None, None]
    for axis, window in enumerate([shoulder, taps, taps]):
        expected = ndimage.convolve1d(expected, window, axis, mode="constant")
    totals = filtering.smooth_sky(data, taps, step, spare=1)
    filtering.accumulate(totals, weights, shoulder)
    assert not totals[0].any()
    np.testing.assert_allclose(totals[1:], expected[:, ::step, ::step].cumsum(0), atol=1e-4)


def test_the_peaks_are_the_local_extremes_in_every_strip():
    totals, widths = field(shape=(30, 37, 41)).cumsum(0), np.array([1, 2, 3])
    by_start = np.repeat(widths[:, None] ** -0.5, 29, 1).astype(np.float32)
    by_pixel = np.random.default_rng(1).uniform(0.6, 1.3, (3, 37, 41)).astype(np.float32)
    found, expected = np.empty((9999, 5), np.float32), set()
    count = filtering.find_peaks(totals, widths, by_start, by_pixel, np.float32(3), found)
    around = np.zeros((3, 3, 3), bool)
    around[1] = around[:, 1, 1] = True
    for n, width in enumerate(widths):
        snr = (totals[width:] - totals[:-width]) * by_start[n, 0] * by_pixel[n]
        for signed in (snr, -snr):
            tops = signed == ndimage.maximum_filter(signed, footprint=around, mode="constant")
            expected |= {(*place, width) for place in np.argwhere(tops & (signed > 3))}
    assert count == len(expected) > 500
    assert set(map(tuple, np.rint(found[:count, :4]))) == expected


@pytest.mark.parametrize("sky", [(1, 300), (300, 1), (23, 17), (8, 32), (41, 70)])
def test_a_channel_s_noise_is_its_clipped_mean_size(sky):
    data = field(shape=(3, *sky))
    data[np.abs(data) < 0.1] = data[1] = 0
    data[:, -1, -1] *= 30
    sigma, error = noise.channel_noise(data, 0.5)
    assert np.isnan(sigma[1])
    for z in (0, 2):
        sizes = np.abs(data[z][data[z] != 0]) * np.sqrt(np.pi / 2)
        clipped = np.minimum(sizes, noise.CLIP * sizes.mean() * np.sqrt(np.pi / 2))
        assert sigma[z] == pytest.approx(clipped.mean(), rel=1e-5)
        assert error[z] == pytest.approx(0.76 / np.sqrt(0.5 * sizes.size))


@pytest.mark.parametrize("step", [1, 2, 3])
def test_a_pedestal_is_the_median_of_what_is_not_blank(step):
    data, scales = field(), np.abs(field(1)[0])
    data[data > 0.5] = 0
    expected = np.nanmedian(np.where(data, data * scales, np.nan)[:, ::step, ::step], axis=(1, 2))
    np.testing.assert_allclose(scan._medians(data, scales, step), expected, rtol=1e-6)


@kernel
def share_out(numbers, extents, stack, owners):
    territories.share_out(numbers, extents, 0, 1.0, 1.0, stack, owners)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("count", [1, 3])
def test_a_territory_is_the_connected_bins_that_are_nearest(seed, count):
    places = np.array([[5, 6, 7], [1.3, 2.1, 12.7], [8.2, 12.4, 1.1]])[:count]
    extents = np.column_stack([places, np.full((count, 2), 1e-9)])
    within = field(seed) < 0
    within[4:7, 5:8, 6:9] = True
    nearest = cdist(np.argwhere(np.ones(SHAPE)), places).argmin(axis=1).reshape(SHAPE)
    labels = ndimage.label(within & (nearest == 0))[0]
    reached = ndimage.binary_dilation(labels == labels[5, 6, 7]) & within
    numbers, owners = np.where(within, 1, shells.OUTSIDE).astype("u1"), np.full(SHAPE, -1, "i4")
    share_out(numbers, extents, np.empty((within.size + 1, 4), np.int16), owners)
    np.testing.assert_array_equal(owners, np.where(reached, nearest, -1))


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
