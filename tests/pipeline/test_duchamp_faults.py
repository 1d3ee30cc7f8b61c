"""Searches in which Duchamp 1.6.1 goes wrong, so that no comparison with it can cover them.

Its faults in filtering and in measuring are tested beside those steps.
"""

import numpy as np
import pytest
from astropy.io import fits
from cubes import write_cube

import chunkfinder

ANY_SIZE = "minPix 1", "minChannels 1", "minVoxels 1"


@pytest.fixture
def search(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(data, *parameters, order=None, **cards):
        write_cube(tmp_path / "cube.fits", data, order, **cards)
        lines = "imageFile cube.fits", "flagMaps false", "flagPlotSpectra false", *parameters
        (tmp_path / "search.par").write_text("\n".join(lines))
        return chunkfinder.find(config=tmp_path / "search.par")

    return run


def noise(*shape):
    return np.random.default_rng(0).normal(size=shape).astype(np.float32)


def test_nan_is_blank_without_a_blank_keyword(search):
    data = noise(8, 9, 10)
    data[:, :4] = np.nan
    statistics = search(data).statistics
    assert (statistics.count, statistics.median) == (400, np.nanmedian(data))


def test_blank_is_recognised_whatever_the_scaling(search):
    data = (100 * noise(8, 9, 10)).astype(np.int16)
    data[:, :4] = 32767
    result = search(data, BSCALE=1.2345678e-5, BZERO=0.3333333, BLANK=32767)
    assert (result.statistics.count, len(result.sources)) == (400, 0)


@pytest.mark.parametrize(("flagged", "left"), [("0", [4, 6]), ("4", [6]), ("0-2,6", [4])])
def test_flagged_channels_count_in_the_full_cube(search, flagged, left):
    data = np.zeros((9, 5, 5))
    data[[0, 4, 6], 2, 2] = 1
    parameters = "flagSubsection true", "subsection [*,*,3:9]", f"flaggedChannels {flagged}"
    result = search(data, *parameters, "threshold 0.5", "threshVelocity 0", *ANY_SIZE)
    assert sorted(result.catalogue["z"]) == left


def test_the_statistics_section_is_in_the_files_own_pixels_and_axes(search):
    data = noise(8, 1, 12, 14)
    data[..., :3] = np.nan
    parameters = "flagTrim true", "flagStatSec true", "StatSec [5:9,2:7,*,3:6]"
    statistics = search(data, *parameters, order="xysz").statistics
    assert (statistics.count, statistics.median) == (120, np.median(data[2:6, 0, 1:7, 4:9]))


def test_early_rejection_does_not_depend_on_the_order_of_the_channels(search):
    data = np.zeros((6, 5, 9))
    data[1, 2, [1, 7]] = data[2, 2, 1:8] = 1  # two tips, joined only in the later channel
    parameters = "threshold 0.5", "flagRejectBeforeMerge true", "minChannels 2", "minVoxels 9"
    for cube in (data, data[::-1]):
        assert search(cube, *parameters).catalogue["n_voxels"].tolist() == [9]


def test_growth_reaches_over_the_circle_of_merging(search):
    data = np.zeros((3, 9, 9))
    data[1, 4, 4], data[1, 4, 1], data[1, 7, 7] = 9, 1, 1
    parameters = "threshold 5", "flagGrowth true", "growthThreshold 0.5", "flagAdjacent false"
    result = search(data, *parameters, "threshSpatial 3", *ANY_SIZE)
    assert np.argwhere(result.mask.compute()).tolist() == [[1, 4, 1], [1, 4, 4]]


def test_a_spectral_search_of_an_image_is_spatial(search):
    data = np.zeros((9, 9))
    data[3:5, 3:6] = 1
    parameters = "threshold 0.5", "searchType spectral", "flagAdjacent false", "threshSpatial 0"
    assert search(data, *parameters).catalogue["n_voxels"].tolist() == [6]


def test_a_spectral_wavelet_on_an_image_is_refused(search):
    with pytest.raises(chunkfinder.InputError, match="dimensions"):
        search(noise(20, 20), "flagATrous true", "reconDim 1")


def test_a_saved_cube_reads_back_with_a_baseline_and_a_negative_search(search):
    data = noise(40, 8, 8) + np.linspace(50, 52, 40)[:, None, None]
    data[18:23, 3:6, 3:6] -= 9
    parameters = "flagNegative true", "flagBaseline true", "baselineType median", "flagSmooth true"
    first = search(data, *parameters, "flagOutputSmooth true", "fileOutputSmooth smooth.fits")
    assert np.median(fits.getdata("smooth.fits")) == pytest.approx(51, abs=0.2)
    again = search(data, *parameters, "flagSmoothExists true", "smoothFile smooth.fits")
    assert len(first.sources) == 1
    np.testing.assert_array_equal(again.mask, first.mask)
    assert again.statistics.threshold == pytest.approx(first.statistics.threshold, rel=1e-4)
