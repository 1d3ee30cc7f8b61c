import filter_reference as reference
import numpy as np
import pytest
from filter_reference import noisy_cube, same_bits, volume_of, voxels_of

from chunkfinder.config.settings import Settings
from chunkfinder.errors import InputError
from chunkfinder.prepare.baseline import fit_baseline
from chunkfinder.prepare.prepare import Preparation


@pytest.fixture
def fit(make_engine):
    def fit(data, block=None, filter=None, **baseline):
        settings = Settings.model_validate({"baseline": baseline, "filter": filter})
        steps = Preparation.of(settings)
        given = steps.baseline, steps.wavelet, steps.statistics
        return voxels_of(fit_baseline(volume_of(data), *given, make_engine(block)))

    return fit


def rippled(shape):
    return noisy_cube(shape) + 3 * np.sin(np.arange(shape[0], dtype=np.float32) / 9)[:, None, None]


@pytest.mark.filterwarnings("ignore:All-NaN")
@pytest.mark.parametrize("width", [2, 7, 20, 51, 500])
def test_running_median_is_centred_and_counts_ties(fit, width):
    data = (2 * rippled((40, 3, 50))).round()
    data[:, 0, 0] = data[5:30, 1, 1] = np.nan
    reach = width // 2
    expected = [np.nanmedian(data[max(z - reach, 0) : z + reach + 1], axis=0) for z in range(40)]
    np.testing.assert_array_equal(fit(data, method="median", width=width), expected + 0 * data)


@pytest.mark.parametrize("kernel", ["b3spline", "triangle"])
def test_wavelet_baseline_needs_no_filter_and_ignores_blanks(fit, kernel):
    data = rippled((70, 2, 3))
    data[30:33] += 40
    data[45:, 0, 0] = np.nan
    middle = np.nanmedian(data, axis=0)
    limit = 5 * np.nanmedian(abs(data - middle), axis=0)
    clipped = np.clip(data, middle - limit, middle + limit)
    largest = reference.count_scales((70,), kernel)
    expected = reference.reconstruct_cube(clipped, 1, kernel=kernel, snr=1, first=largest)
    np.testing.assert_allclose(fit(data, kernel=kernel), expected, atol=1e-4)


def test_a_diverging_baseline_warns(fit, caplog):
    fit(rippled((70, 4, 5)), kernel="haar")
    assert "baseline of some spectra diverged" in caplog.text


def test_wavelet_baseline_ignores_the_filters_scales(fit):
    data = rippled((70, 2, 3))
    assert same_bits(fit(data, filter={"method": "wavelet", "max_scale": 2}), fit(data))


@pytest.mark.parametrize("method", ["wavelet", "median"])
def test_baselines_do_not_show_the_blocks(fit, method):
    data = rippled((30, 5, 40))
    assert same_bits(fit(data, (7, 3, 23), method=method), fit(data, method=method))


@pytest.mark.parametrize("method", ["wavelet", "median"])
def test_an_image_has_no_baseline(fit, method):
    with pytest.raises(InputError, match="Set baseline to none"):
        fit(np.zeros((1, 9, 9)), method=method)
