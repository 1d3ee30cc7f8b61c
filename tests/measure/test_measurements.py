"""Every column against its definition, and that blocks, tiles and memory do not show."""

import tracemalloc

import measure_reference as reference
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from measuring import MIDDLE, NO_WCS, SPREAD, catalogue, cube_of
from scipy import ndimage, stats

from chunkfinder.engine.blocks import Box
from chunkfinder.measure import cutouts
from chunkfinder.measure.columns import STANDARD, SURVEY
from chunkfinder.measure.flags import Flag
from chunkfinder.volumes.volume import ArrayVolume

SURVEY_IN_PIXELS = {
    "measure": {"survey_columns": True, "physical": False, "sort": "-snr_peak"},
    "reject": {"negative": False},
    "filter": {"method": "smooth_and_clip"},
}


def field(seed, shape=(24, 15, 19)):
    """Blobs of both signs, some with gaps in z, in noise with blanks and a wide range of values."""
    rng = np.random.default_rng(seed)
    smooth = ndimage.gaussian_filter(rng.normal(size=shape), (2, 1.3, 1.3))
    data = 4 * (smooth / smooth.std()) ** 3 + rng.normal(size=shape)
    data *= np.where(rng.random(shape) < 0.05, 1e-9, 1)
    data[rng.random(shape) < 0.002] = np.nan
    labels = ndimage.label(np.abs(smooth) > 1.6 * smooth.std(), np.ones((3, 3, 3)))[0]
    labels[np.isnan(data) | (rng.random(shape) < 0.1) | (rng.random((shape[0], 1, 1)) < 0.1)] = 0
    return data.astype(np.float32), labels


def skip_the_noise_sample(monkeypatch):
    """It is slow in tiny blocks, has its own need of memory, and is tested on its own."""
    for module in ("screening.screen", "catalogue"):
        monkeypatch.setattr(f"chunkfinder.measure.{module}.sampled_noise", lambda *_: 1.0)


def expected_flags(data, mask):
    blank = np.isnan(data)

    def touches(*sizes):
        return (ndimage.maximum_filter(blank, sizes, mode="constant") & mask).any()

    box = ndimage.find_objects(mask * 1)[0]
    return {
        Flag.SPATIAL_EDGE: mask[:, [0, -1]].any() or mask[:, :, [0, -1]].any(),
        Flag.SPECTRAL_EDGE: mask[[0, -1]].any(),
        Flag.BLANK_BESIDE: touches(1, 1, 3) or touches(1, 3, 1),
        Flag.BLANK_IN_SPECTRUM: touches(3, 1, 1),
        Flag.BLANK_IN_REACH: touches(15, 3, 3),
        Flag.NEGATIVE_BOX: np.nansum(data[box]) < 0,
    }


@pytest.mark.parametrize(("seed", "tile"), [(1, 256), (2, 256), (3, 7)])
def test_columns_follow_their_definitions(make_engine, monkeypatch, seed, tile):
    monkeypatch.setattr(cutouts, "TILE", tile)
    monkeypatch.setattr("chunkfinder.measure.reducer.TILE", tile)
    data, labels = field(seed)
    result, _ = catalogue(make_engine((5, 8, 9)), data, labels, NO_WCS, **SURVEY_IN_PIXELS)
    older = [column.name for column in STANDARD + SURVEY]
    assert list(result.columns)[: len(older)] == older
    painted = result.index.paint(Box.of(data.shape))
    assert painted.max() == len(np.unique(labels)) - 1 > 5
    assert (np.diff(result.columns["snr_peak"]) <= 0).all()
    visited = data.ravel()[:0:-1]
    noise = reference.K * np.median(-visited[visited < 0][: data.size // 2])

    for row, number in enumerate(result.columns["id"]):
        mask = painted == number
        values = data[mask].astype(float)
        sign = np.sign(values.sum())
        expected = reference.standard(sign * data, mask)
        expected |= reference.survey(sign * data, mask, painted > 0)
        expected["snr_peak"] = (expected["flux_peak"] - sign * MIDDLE) / SPREAD
        expected["flux_total_error"] = noise * np.sqrt(mask.sum())
        for name in ("flux_total", "flux_peak", "flux_sum"):
            expected[name] *= sign
        expected |= {"flux_min": values.min(), "flux_max": values.max()}
        expected["snr_mean"] = values.mean() / noise
        if len(values) > 1:
            expected["snr_std"] = values.std(ddof=1) / noise
            expected |= {"skewness": stats.skew(values), "kurtosis": stats.kurtosis(values)}
        for name, value in expected.items():
            found = result.columns[name][row]
            assert found == pytest.approx(value, rel=1e-6, abs=1e-6, nan_ok=True), (name, number)
        for flag, applies in (
            expected_flags(sign * data, mask) | {Flag.NEGATIVE: sign < 0}
        ).items():
            assert bool(result.columns["flags"][row] & flag) == applies, (flag, number)


@settings(max_examples=6)
@given(st.tuples(*[st.integers(1, 20)] * 3), st.integers(1, 2), st.sampled_from([10, 256]))
def test_blocks_change_no_bit(make_engine, monkeypatch, block, workers, tile):
    monkeypatch.setattr(cutouts, "TILE", tile)
    monkeypatch.setattr("chunkfinder.measure.reducer.TILE", tile)
    data, labels = field(4, (12, 13, 14))
    options = {"cube": cube_of(data), **SURVEY_IN_PIXELS}
    skip_the_noise_sample(monkeypatch)
    cut, _ = catalogue(make_engine(block, workers=workers), data, labels, **options)
    whole, _ = catalogue(make_engine(), data, labels, **options)
    for name, values in whole.columns.items():
        np.testing.assert_array_equal(cut.columns[name], values, err_msg=name)


class Watched(ArrayVolume):
    def __init__(self, array):
        super().__init__(np.asarray(array, np.float32), key="watched")
        self.reads = []

    def read(self, box):
        self.reads.append(box)
        return super().read(box)


def test_only_the_neighbourhood_of_sources_is_read_and_not_on_a_rerun(make_engine):
    data, labels = np.zeros((100, 200, 200), np.float32), np.zeros((100, 200, 200), np.int8)
    for number, corner in enumerate([10, 190], 1):
        box = (slice(corner // 3, corner // 3 + 3), *[slice(corner, corner + 3)] * 2)
        data[box], labels[box] = 5, number
    volume, engine = Watched(data), make_engine()
    first, _ = catalogue(engine, data, labels, volume=volume)
    assert len(volume.reads) == 2  # one for each, whatever is measured
    assert sum(box.size for box in volume.reads) < 4000

    again, _ = catalogue(make_engine(scratch=engine.scratch.root), data, labels, volume=volume)
    assert len(volume.reads) == 2
    np.testing.assert_equal(again.columns, first.columns)


def test_a_walk_reads_on_to_distant_line_edges(make_engine):
    line = np.exp(-0.5 * ((np.arange(3000) - 1400) / 300) ** 2)
    data, labels = line[:, None, None] * np.ones((2, 2)), np.zeros((3000, 2, 2), int)
    labels[1399:1402] = 1
    columns = catalogue(make_engine((500, 2, 2)), data, labels)[0].columns
    assert columns["w50"][0] == pytest.approx(2e4 * 600 * np.sqrt(2 * np.log(2)), rel=1e-5)
    assert columns["w20"][0] == pytest.approx(2e4 * 600 * np.sqrt(2 * np.log(5)), rel=1e-5)


def test_a_source_whose_map_exceeds_the_memory_is_measured_within_it(make_engine, monkeypatch):
    monkeypatch.setattr(cutouts, "TILE", 128)
    monkeypatch.setattr("chunkfinder.measure.reducer.TILE", 128)
    monkeypatch.setattr("chunkfinder.measure.reducer.READ_BYTES", 1 << 16)
    skip_the_noise_sample(monkeypatch)
    data = np.random.default_rng(0).normal(1, 1, (1, 768, 768)).astype(np.float32)
    labels = np.ones(data.shape, np.int8)
    labels[:, 1::9] = 0
    limit, volume, peaks = 2 << 20, Watched(data), []
    engine = make_engine((1, 32, 32), limit, workers=1)
    assert 12 * data[0].size > 3 * limit
    few = (slice(None), slice(130), slice(4))  # compiling takes memory too, so do that first
    catalogue(make_engine(), data[few], labels[few], **SURVEY_IN_PIXELS)

    def read(box):
        if not tracemalloc.is_tracing():
            tracemalloc.start()
        peaks.append(tracemalloc.get_traced_memory()[1])
        return Watched.read(volume, box)

    volume.read = read
    try:
        columns = catalogue(engine, data, labels, volume=volume, **SURVEY_IN_PIXELS)[0].columns
    finally:
        tracemalloc.stop()
    assert max(peaks) < max(timing.projected_bytes for timing in engine.timings) <= limit
    assert columns["flux_total"][0] == pytest.approx(data[labels > 0].sum(dtype=float), rel=1e-12)
    outside = np.abs(data[labels == 0][1:]).astype(float)
    assert columns["local_rms"][0] == reference.K * np.median(outside)
