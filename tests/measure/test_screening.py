from functools import partial

import numpy as np
import pytest
from cubes import BEAM_AREA, Unread
from measure_reference import K
from measuring import NO_WCS, catalogue, cube_of, sources_of
from scipy import ndimage, stats
from scipy.spatial.distance import cdist

from chunkfinder.config.settings import Settings
from chunkfinder.detect.scans import Sources
from chunkfinder.engine.plan.recorder import record
from chunkfinder.errors import InputError
from chunkfinder.measure.screening.screen import Screening, screen
from chunkfinder.prepare.prepared import Prepared

CLIPPED = {"filter": {"method": "smooth_and_clip"}}


@pytest.fixture(scope="module")
def field():
    """Noise peaks of both signs and three galaxies, with each candidate's values over the noise."""
    rng = np.random.default_rng(5)
    data = ndimage.gaussian_filter(rng.normal(size=(40, 48, 50)), 1.0)
    data /= data.std()
    for corner in (5, 17, 30):
        data[corner : corner + 5, corner : corner + 4, corner : corner + 4] += 5 + corner / 10
    data = data.astype(np.float32)
    labels = ndimage.label(np.abs(data) > 2.3)[0]
    visited = data.ravel()[:0:-1]
    noise = K * np.median(-visited[visited < 0][: data.size // 2])
    boxes = ndimage.find_objects(labels)
    values = [data[box][labels[box] == n].astype(float) / noise for n, box in enumerate(boxes, 1)]
    return data, labels, values, boxes


def test_a_one_sided_search_reads_nothing(make_engine, field):
    data, labels, *_ = field
    sources, prepared = sources_of(labels), Prepared(Unread(data.shape), Unread(data.shape))
    engine, cube = make_engine(), cube_of(data)
    flow = partial(screen, sources, prepared, False, cube, Screening.of(Settings()))
    assert flow(engine).sources is sources
    assert record(flow, engine.budget).stages == []


@pytest.mark.parametrize("negative", [True, False])
def test_sign_and_integrated_signal_to_noise(make_engine, field, negative):
    data, labels, values, _ = field
    snr = np.array([v.sum() / np.sqrt(len(v) * BEAM_AREA) for v in values])
    reject = {"negative": negative, "min_snr": 2.5}
    screened = catalogue(make_engine(), data, labels, reject=reject, **CLIPPED)[1]
    kept = (snr if negative else np.abs(snr)) >= 2.5
    assert 10 < kept.sum() < len(kept) / 2
    np.testing.assert_array_equal(screened.sources.runs, sources_of(labels).select(kept).runs)


FEATURES = {
    "peak": lambda v, box: np.log10((v * np.sign(v.sum())).max()),
    "sum": lambda v, box: np.log10(abs(v.sum())),
    "mean": lambda v, box: np.log10(abs(v.mean())),
    "pix": lambda v, box: np.log10(len(v)),
    "fill": lambda v, box: np.log10(len(v) / np.prod([s.stop - s.start for s in box])),
    "chan": lambda v, box: box[0].stop - box[0].start,
    "std": lambda v, box: v.std(ddof=1) if len(v) > 1 else 0,
    "skew": lambda v, box: stats.moment(v, 3) / v.std() ** 3 if len(v) > 1 else 0,
    "kurt": lambda v, box: np.mean((v - v.mean()) ** 4) / v.var() ** 2 - 3 if len(v) > 1 else 0,
}


@pytest.mark.parametrize(
    "features", [["peak", "sum", "mean"], ["pix", "fill", "chan", "std", "skew", "kurt"]]
)
def test_reliability_equals_the_direct_sums(make_engine, field, features, tmp_path):
    data, labels, values, boxes = field
    x, y = np.random.default_rng(0).uniform(-5, 55, (2, 40))
    cube, positions = cube_of(data), tmp_path / "continuum.txt"
    np.savetxt(positions, np.transpose(cube.coordinates.sky(x, y)))
    options = {"features": features, "min_pixels": 6, "min_snr": 2, "positions": positions}
    result, screened = catalogue(
        make_engine(), data, labels, cube=cube, reliability=options, measure={"sort": "last_voxel"}
    )

    points = np.array(
        [[FEATURES[name](*pair) for name in features] for pair in zip(values, boxes, strict=True)]
    )
    sums, counts = np.array([(v.sum(), len(v)) for v in values]).T
    ignored = np.array(
        [((b.start <= y) & (y <= b.stop - 1) & (a.start <= x) & (x <= a.stop - 1)).any()
         for _, b, a in boxes]
    )  # fmt: skip
    negatives = points[(sums < 0) & ~ignored]
    assert ((sums < 0) & ignored).any()
    inverse = np.linalg.inv(0.4**2 * np.cov(negatives.T, bias=True))
    p, q = (
        np.exp(-0.5 * cdist(points, side, "mahalanobis", VI=inverse) ** 2).sum(axis=1)
        for side in (points[sums > 0], negatives)
    )
    kept = (q <= 0.1 * p) & (counts > 6) & (sums / np.sqrt(counts * BEAM_AREA) > 2)
    assert kept.sum() >= 3
    np.testing.assert_array_equal(screened.sources.runs, sources_of(labels).select(kept).runs)
    expected = 1 - q[kept] / p[kept]
    np.testing.assert_allclose(screened.columns["reliability"], expected, atol=1e-6)
    np.testing.assert_allclose(np.sort(result.columns["reliability"]), np.sort(expected), atol=1e-6)
    np.testing.assert_allclose(screened.diagnostics.negatives, negatives, atol=1e-6)
    np.testing.assert_array_equal(screened.diagnostics.kept, kept[sums > 0])


def test_what_screening_cannot_do_is_refused(make_engine, field, tmp_path):
    data, labels, *_ = field
    with pytest.raises(InputError, match="there are 0"):
        catalogue(make_engine(), data, labels * (data > 0), reliability={})
    with pytest.raises(InputError, match="from the negative voxels"):
        catalogue(make_engine(), np.abs(data), labels, reject={"min_snr": 3})

    (positions := tmp_path / "continuum.txt").write_text("150 -30\n")
    settings = Settings.model_validate({"reliability": {"positions": positions}})
    prepared = Prepared(Unread(data.shape), Unread(data.shape))
    given = Sources.empty(), prepared, True, cube_of(data, NO_WCS), Screening.of(settings)
    with pytest.raises(InputError, match="no celestial WCS"):
        record(partial(screen, *given), make_engine().budget)


def test_survey_columns_drop_nothing_from_a_one_sided_search(make_engine, field):
    data, labels, *_ = field
    result, _ = catalogue(make_engine(), data, labels, measure={"survey_columns": True})
    assert result.sources.size == labels.max()
