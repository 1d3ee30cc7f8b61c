import numpy as np
import pytest
from filter_reference import noisy_cube, same_bits, volume_of, voxels_of
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

from chunkfinder.config.sections.search import GaussianSettings
from chunkfinder.errors import InputError
from chunkfinder.filters.smoothing import gaussian, hanning


def gaussian_by_hand(data, fwhm=3, fwhm_minor=None, angle=0, edges="equal", cutoff=1e-10):
    major, minor = np.array([fwhm, fwhm_minor or fwhm]) / np.sqrt(8 * np.log(2))
    h = int(np.ceil(major * np.sqrt(-2 * np.log(cutoff))))
    dy, dx = np.mgrid[-h : h + 1, -h : h + 1]
    turned = (dy + 1j * dx) * np.exp(1j * np.radians(angle))
    kernel = np.exp(-0.5 * ((turned.real / major) ** 2 + (turned.imag / minor) ** 2))
    kernel = kernel[None] / (2 * np.pi * major * minor)
    good = ~np.isnan(data)
    result = ndimage.correlate(np.where(good, data, 0.0).astype(float), kernel, mode="constant")
    if edges == "scale":
        result *= kernel.sum() / ndimage.correlate(good * 1.0, kernel, mode="constant")
    return np.where(good, result, np.nan)


@pytest.mark.parametrize(("width", "half"), [(1, 1), (5, 3), (8, 5), (61, 31)])
def test_hanning(width, half):
    data = noisy_cube((20, 3, 4))
    weights = (1 + np.cos(np.pi * np.arange(1 - half, half) / half)) / (2 * half)
    expected = ndimage.correlate1d(np.nan_to_num(data), weights, 0, mode="constant") + 0 * data
    np.testing.assert_allclose(voxels_of(hanning(volume_of(data), width)), expected, atol=2e-6)


def test_hanning_reads_the_first_channel():
    spike = volume_of(np.reshape([12, 0, 0, 0], (4, 1, 1)))
    np.testing.assert_allclose(voxels_of(hanning(spike, 5)).ravel(), [4, 3, 1, 0])


@pytest.mark.parametrize("edges", ["equal", "scale"])
@pytest.mark.parametrize(
    "kernel",
    [
        {},
        {"fwhm": 0.7},
        {"fwhm": 8, "cutoff": 1e-5},
        {"fwhm": 4, "fwhm_minor": 2},
        {"fwhm": 4, "fwhm_minor": 2, "angle": -90},
        {"fwhm": 4, "fwhm_minor": 2, "angle": 180},
        {"fwhm": 4.5, "fwhm_minor": 1.5, "angle": 35, "cutoff": 0.02},
        {"fwhm": 6, "fwhm_minor": 1, "angle": 120},
    ],
)
def test_gaussian(kernel, edges):
    data = noisy_cube((2, 13, 22))
    found = voxels_of(gaussian(volume_of(data), GaussianSettings(**kernel, edges=edges)))
    np.testing.assert_allclose(found, gaussian_by_hand(data, **kernel, edges=edges), atol=1e-5)


def test_truncate_blanks_the_same_rim_on_every_side():
    data = noisy_cube((2, 15, 19))
    chosen = GaussianSettings(cutoff=1e-3, edges="truncate")
    expected = np.full(data.shape, np.nan)
    expected[:, 5:-5, 5:-5] = gaussian_by_hand(data, cutoff=1e-3)[:, 5:-5, 5:-5]
    np.testing.assert_allclose(voxels_of(gaussian(volume_of(data), chosen)), expected, atol=1e-5)


@pytest.mark.parametrize(
    ("kernel", "message"),
    [
        ({"edges": "truncate"}, "blanks 9 pixels at each edge"),
        ({"fwhm": 500, "fwhm_minor": 3, "angle": 10}, "tilted kernel 2883 pixels wide"),
    ],
)
def test_hopeless_kernels_are_refused(kernel, message):
    with pytest.raises(InputError, match=message):
        gaussian(volume_of(np.zeros((1, 18, 40))), GaussianSettings(**kernel))


def test_overflow_is_blank():
    huge = volume_of(np.full((1, 4, 4), 3e38))
    assert np.isnan(voxels_of(gaussian(huge, GaussianSettings(fwhm=0.1)))).all()


@settings(max_examples=8)
@given(st.tuples(st.integers(2, 9), st.integers(3, 14), st.integers(4, 70)))
def test_smoothing_does_not_show_the_blocks(block):
    data = volume_of(noisy_cube((8, 13, 66)))
    for volume in (
        hanning(data, 7),
        gaussian(data, GaussianSettings(edges="scale")),
        gaussian(data, GaussianSettings(fwhm_minor=2, angle=30, cutoff=0.01, edges="truncate")),
    ):
        assert same_bits(voxels_of(volume, block), voxels_of(volume))
