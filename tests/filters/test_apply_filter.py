import tracemalloc
from dataclasses import replace
from functools import partial

import filter_reference as reference
import numpy as np
import pytest
from cubes import Unread, make_cube, write_cube
from filter_reference import noisy_cube, same_bits, volume_of, voxels_of

from chunkfinder.config.sections.search import WaveletSettings
from chunkfinder.config.settings import Settings
from chunkfinder.detect.finders.choose import choose_finder
from chunkfinder.engine.plan.budget import MIB, Budget
from chunkfinder.engine.plan.recorder import record
from chunkfinder.errors import InputError
from chunkfinder.filters.apply import apply_filter
from chunkfinder.prepare.baseline import fit_baseline
from chunkfinder.prepare.prepared import Prepared
from chunkfinder.prepare.saved import as_saved, as_searched

HANNING, GAUSSIAN = {"method": "hanning"}, {"method": "gaussian"}
GIB = 1 << 30


def wavelet(dimensions, **options):
    return {"method": "wavelet", "dimensions": dimensions, **options}


def filtered_by(method, volume, engine, trim=False, convert=True):
    method = Settings.model_validate({"filter": method}).filter
    return apply_filter(volume, method, engine, robust=True, trim=trim, store=convert)


@pytest.fixture
def run(make_engine):
    def run(data, method, engine=None, **options):
        return filtered_by(method, volume_of(data), engine or make_engine(), **options)

    return run


def plan(shape, method, memory):
    return record(partial(filtered_by, method, Unread(shape)), Budget(memory, 300 * MIB, 2))


@pytest.mark.parametrize(
    ("shape", "method"),
    [
        ((1, 20, 20), HANNING),
        ((20, 1, 1), GAUSSIAN),
        ((20, 1, 1), wavelet(2)),
        ((1, 20, 20), wavelet(3)),
    ],
)
def test_a_filter_along_a_missing_axis_is_switched_off(run, caplog, shape, method):
    data = noisy_cube(shape)
    filtered = run(data, method)
    assert same_bits(voxels_of(filtered), data)
    assert "switched off" in caplog.text
    assert plan(shape, method, GIB).stages == []


@pytest.mark.parametrize("method", [HANNING, GAUSSIAN, wavelet(1), wavelet(3)])
def test_a_second_run_does_not_filter_again(run, make_engine, tmp_path, method):
    data = noisy_cube((9, 10, 11))
    first, second = (make_engine(scratch=tmp_path / "shared") for _ in range(2))
    assert same_bits(*(voxels_of(run(data, method, e)) for e in (first, second)))
    assert first.timings
    assert not second.timings


@pytest.mark.parametrize("method", [HANNING, GAUSSIAN])
def test_smoothing_in_place_needs_no_scratch(run, make_engine, method):
    data, engine = noisy_cube((9, 10, 11)), make_engine()
    lazy = run(data, method, engine, convert=False)
    assert same_bits(voxels_of(lazy, (4, 5, 6)), voxels_of(run(data, method)))
    assert not engine.scratch.used


@pytest.mark.parametrize("block", [None, (7, 5, 9)])
def test_trimming_filters_the_occupied_box(run, make_engine, block):
    inner = noisy_cube((10, 11, 12))
    border = [(0, 0), (2, 7), (5, 1)]
    data = np.pad(inner, border, constant_values=np.nan)
    filtered = run(data, wavelet(3), make_engine(block), trim=True)
    expected = np.pad(reference.reconstruct(inner), border, constant_values=np.nan)
    np.testing.assert_allclose(voxels_of(filtered, block), expected, atol=1e-5)


def test_trimming_a_blank_cube_leaves_it_blank(run):
    blank = np.full((9, 9, 9), np.nan)
    assert np.isnan(voxels_of(run(blank, wavelet(2), trim=True))).all()


@pytest.mark.parametrize("sign", [1, -1])
def test_a_saved_cube_takes_the_filters_place(make_engine, tmp_path, sign):
    data, saved = noisy_cube((6, 7, 8)), noisy_cube((6, 7, 8), seed=1, blanks=False)
    cube, path = make_cube(tmp_path / "cube.fits", data), write_cube(tmp_path / "r.fits", saved)
    settings = Settings.model_validate({"filter": wavelet(1), "input": {"filtered": path}})
    prepared = Prepared(*[volume_of(sign * data)] * 2, negated=sign < 0)
    found = choose_finder(settings).find(prepared, cube, make_engine())
    np.testing.assert_array_equal(voxels_of(found.filtered), sign * saved + 0 * data)
    residual = sign * (data - saved)
    assert found.statistics.madfm == np.nanmedian(np.abs(residual - np.nanmedian(residual)))


def test_a_saved_cube_has_the_inputs_sign_and_baseline():
    filtered, baseline = (noisy_cube((3, 4, 5), seed, blanks=False) for seed in range(2))
    volume = volume_of(filtered)
    prepared = Prepared(volume, volume, negated=True, baseline=volume_of(baseline))
    saved = as_saved(volume, prepared)
    np.testing.assert_array_equal(voxels_of(saved), baseline - filtered)
    back = as_searched(saved, prepared)
    np.testing.assert_allclose(voxels_of(back), filtered, atol=2e-6)
    weighted = replace(prepared, rescaled=True)  # no longer in the baseline's unit
    np.testing.assert_array_equal(voxels_of(as_saved(volume, weighted)), -filtered)


@pytest.mark.parametrize("method", [HANNING, GAUSSIAN, wavelet(1), wavelet(3)])
def test_two_terabytes_fit_in_a_gibibyte(method):
    shape = (3842, 10683, 12254)
    stages, _, scratch_bytes, _ = plan(shape, method, GIB)
    cubes = scratch_bytes / (4 * np.prod(shape))
    assert max(stage.peak for stage in stages) <= GIB
    assert cubes == pytest.approx(4 if method == wavelet(3) else 1, rel=0.05)


def test_planes_too_large_are_refused_unless_there_is_only_one():
    with pytest.raises(InputError, match=r"needs 2\.4\d* GiB.*Set compute.memory to"):
        plan((3842, 10683, 12254), wavelet(2), GIB)
    assert max(stage.peak for stage in plan((1, 10683, 12254), wavelet(2), GIB).stages) <= GIB


@pytest.mark.parametrize(
    "chosen",
    [
        {"filter": HANNING},
        {"filter": {**GAUSSIAN, "edges": "scale"}},
        {"filter": wavelet(1, max_iterations=1)},
        {"filter": wavelet(2, max_iterations=1)},
        {"filter": wavelet(3, max_iterations=1)},
        {"baseline": {"method": "median"}},
        {"baseline": {"method": "wavelet"}},
    ],
    ids=str,
)
def test_the_stated_need_covers_the_peak(make_engine, chosen):
    settings = Settings.model_validate(chosen)

    def filtered(shape):
        volume, engine = volume_of(noisy_cube(shape)), make_engine(workers=1)
        tracemalloc.reset_peak()
        before = tracemalloc.get_traced_memory()[0]
        flow = partial(filtered_by, chosen.get("filter"), volume)
        if baseline := settings.baseline:
            flow = partial(fit_baseline, volume, baseline, WaveletSettings(), settings.statistics)
        flow(engine)
        return record(flow, engine.budget).stages, before

    filtered((9, 9, 9))  # compiles
    tracemalloc.start()
    try:
        (stage,), before = filtered((128, 128, 128))
        assert tracemalloc.get_traced_memory()[1] - before <= stage.need
    finally:
        tracemalloc.stop()
