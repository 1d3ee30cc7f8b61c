import numpy as np
import pytest
from scipy.spatial.distance import cdist

from chunkfinder.config.settings import ReliabilitySettings
from chunkfinder.errors import InputError
from chunkfinder.measure.screening import density, reliability


def kernel_sums(at, points, covariance):
    distances = cdist(at, points, "mahalanobis", VI=np.linalg.inv(covariance))
    return np.exp(-0.5 * distances**2).sum(axis=1)


def candidates(count, dimensions=3, seed=0):
    rng = np.random.default_rng(seed)
    mixing = rng.normal(size=(dimensions, dimensions))
    noise = rng.gamma(3, size=(2 * count, dimensions))
    real = rng.gamma(3, size=(count // 5, dimensions)) * 1.5 + 3
    return np.concatenate([noise[:count], real]) @ mixing, noise[count:] @ mixing


@pytest.mark.parametrize("count", [1, 2, 17, 33, 2000])
@pytest.mark.parametrize("dimensions", [1, 2, 3, 6])
def test_sums_are_within_their_bounds(monkeypatch, count, dimensions):
    monkeypatch.setattr(density, "GRID_BYTES", 8 * 40**dimensions)  # so that outliers miss it
    rng = np.random.default_rng(count)
    points = 2.5 * rng.standard_t(3, (count, dimensions)).round(1)
    at, summed = 3 * rng.standard_t(2, (200, dimensions)), density.Density(points)
    exact = kernel_sums(at, points, np.eye(dimensions))
    for tolerance in (0.2, 1e-3, 0.0):
        sums, errors = summed.sums(at, tolerance)
        assert (np.abs(sums - exact) <= errors + 1e-11).all()
        assert (errors <= 3 * tolerance * (sums + 1)).all()


@pytest.mark.parametrize(("exact_pairs", "dimensions"), [(0, 3), (0, 4), (1 << 40, 3)])
def test_reliability_decides_as_the_full_sums_do(make_engine, monkeypatch, exact_pairs, dimensions):
    monkeypatch.setattr(reliability, "_EXACT_PAIRS", exact_pairs)
    positives, negatives = candidates(1000, dimensions)
    eligible = np.arange(len(positives)) % 7 > 0
    settings = ReliabilitySettings(threshold=0.7)
    verdict = reliability.judge(positives, negatives, eligible, settings, make_engine())

    kernel = 0.4**2 * np.cov(negatives.T, bias=True)
    p, q = (kernel_sums(positives, points, kernel) for points in (positives, negatives))
    expected = np.maximum(1 - q / p, 0) * eligible
    kept = expected >= 0.7
    assert 100 < kept.sum() < 600
    np.testing.assert_array_equal(verdict.reliability >= 0.7, kept)
    np.testing.assert_allclose(verdict.reliability[kept], expected[kept], atol=reliability.ACCURACY)
    np.testing.assert_allclose(verdict.kernel, kernel)


def test_auto_scale_stops_at_the_first_balanced_scale(make_engine):
    positives, negatives = candidates(300, seed=2)
    covariance, scale = np.cov(negatives.T, bias=True), 0.1
    while True:
        p, q = (kernel_sums(negatives, s, scale**2 * covariance) for s in (positives, negatives))
        off = abs(np.median((p - q) / np.sqrt(p + q))) / 0.05
        if off <= 1:
            break
        scale += 0.04 if off < 10 else 0.1 if off < 30 else 0.2 if off < 50 else 0.02
    settings, everything = ReliabilitySettings(auto_scale=True), np.ones(len(positives), bool)
    verdict = reliability.judge(positives, negatives, everything, settings, make_engine())
    assert scale > 0.1
    assert verdict.scale == pytest.approx(scale)


def test_auto_scale_falls_back_with_a_warning(make_engine, caplog):
    positives, negatives = candidates(100)
    settings = ReliabilitySettings(auto_scale=True, iterations=1, scale=0.33)
    nothing = np.zeros(len(positives), bool)
    assert reliability.judge(positives, negatives, nothing, settings, make_engine()).scale == 0.33
    assert "found no scale" in caplog.text


def test_negatives_that_define_no_kernel_are_refused(make_engine):
    positives, negatives = candidates(50)
    rest = np.ones(len(positives), bool), ReliabilitySettings(), make_engine()
    with pytest.raises(InputError, match=r"more negative detections than its 3 features.*are 3"):
        reliability.judge(positives, negatives[:3], *rest)
    negatives[:, 2] = negatives[:, 0] - negatives[:, 1]
    with pytest.raises(InputError, match="do not vary independently"):
        reliability.judge(positives, negatives, *rest)
