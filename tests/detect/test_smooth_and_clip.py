import tracemalloc
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import survey_reference as reference
from cubes import Unread, make_cube
from hypothesis import given
from hypothesis import settings as examples
from hypothesis import strategies as st

from chunkfinder.config.settings import Settings
from chunkfinder.detect.finders import clipping
from chunkfinder.detect.finders.choose import choose_finder
from chunkfinder.engine.blocks import Box
from chunkfinder.engine.plan import budget as planning
from chunkfinder.engine.plan.budget import DRIVER_OVERHEAD, Budget
from chunkfinder.engine.plan.recorder import record
from chunkfinder.errors import InputError
from chunkfinder.filters import boxcars
from chunkfinder.filters.boxcars import Boxcars
from chunkfinder.prepare.prepare import Preparation, prepare
from chunkfinder.statistics import channels, quantiles
from chunkfinder.volumes.volume import Derived

SHAPE = (26, 31, 37)
KERNELS = {"kernels_xy": [0, 3], "kernels_z": [0, 5]}
BOXCARS = [None, (0, 0, 2), (1, 3, 0), (1, 3, 2)]
EVERY_STEP = {
    "continuum": {"order": 1},
    "scale_noise": {"method": "local", "window_xy": 51, "window_z": 51, "interpolate": True},
    "flag": {"channels": True, "pixels": True},
    "ripple": {"interpolate": True},
}


def settings_for(method=None, **sections):
    method = {"method": "smooth_and_clip", **KERNELS, **(method or {})}
    return Settings.model_validate({"filter": method, "threshold": {"snr": 3.5}, **sections})


def mask_of(cube, settings, engine):
    finder, steps = choose_finder(settings), Preparation.of(settings)
    prepared = prepare(cube.voxels, cube, steps, engine, finder.smooths_flagged_channels)
    return finder.find(prepared, cube, engine).mask.volume


def find(cube, settings, engine):
    return mask_of(cube, settings, engine).read(Box.of(cube.shape)) > 0


@pytest.fixture
def data():
    data = reference.noisy_cube(SHAPE)
    data[4:12, 3:12, 0:9] += 3
    data[20:, 20:27, 25:33] -= 4
    data[13, 15, 15] = 500
    return data


@pytest.fixture
def cube(tmp_path, data):
    return make_cube(tmp_path / "cube.fits", data)


@pytest.mark.parametrize(
    ("fwhm", "expected"), [(0, (0, 0)), (3, (1, 3)), (5, (1, 6)), (6, (2, 3)), (10, (3, 5))]
)
def test_boxcars_for_a_gaussian(fwhm, expected):
    assert Boxcars.approximating(fwhm, 4) == Boxcars(*expected, 2)


@given(
    sizes=st.tuples(st.integers(0, 5), st.integers(1, 3), st.integers(0, 16)),
    start=st.tuples(*[st.integers(0, n - 1) for n in SHAPE]),
    block=st.tuples(*[st.integers(1, 30)] * 3),
)
def test_any_box_is_smoothed_as_in_the_whole(monkeypatch, data, sizes, start, block):
    kernel = Boxcars(sizes[0], sizes[1] if sizes[0] else 0, sizes[2])
    masked = np.abs(data) > 4
    mask = np.packbits(masked, axis=2), (0, 0, 0)
    whole = kernel.smooth((data, (0, 0, 0)), mask, 1.5, Box.of(SHAPE), SHAPE)
    replaced = np.where(masked, np.copysign(1.5, data), data)
    np.testing.assert_allclose(whole, reference.smoothed(replaced, *sizes), atol=2e-6)

    monkeypatch.setattr(boxcars.Boxcars, "_tile", lambda *_: (3, 7, 18))
    box = Box.of(block).shifted(start).overlap(Box.of(SHAPE))
    outer = box.padded(kernel.halo, SHAPE)
    part = kernel.smooth((data[outer.slices].copy(), outer.start), mask, 1.5, box, SHAPE)
    np.testing.assert_array_equal(part, whole[box.slices])
    monkeypatch.undo()


@examples(max_examples=6)
@given(
    block=st.tuples(*[st.integers(9, 40)] * 3),
    replacement=st.sampled_from([2.0, None]),
    shared=st.booleans(),
)
def test_mask_is_that_of_the_whole_cube(make_engine, cube, data, block, replacement, shared):
    engine = make_engine(block, shared=shared)
    found = find(cube, settings_for({"replacement": replacement}), engine)
    np.testing.assert_array_equal(found, reference.smooth_and_clip(data, BOXCARS, 3.5, replacement))


def test_quiet_blocks_are_not_smoothed_twice(make_engine, tmp_path, monkeypatch):
    data = np.random.default_rng(2).normal(size=SHAPE).astype(np.float32)
    cube, calls, smooth = make_cube(tmp_path / "quiet.fits", data), [], Boxcars.smooth
    monkeypatch.setattr(Boxcars, "smooth", lambda *args: calls.append(1) or smooth(*args))
    found = find(cube, settings_for(), make_engine((13, 40, 40)))
    assert len(calls) == 3 * 2
    monkeypatch.setattr(clipping.Candidates, "__call__", lambda *_: None)
    np.testing.assert_array_equal(find(cube, settings_for(), make_engine()), found)


class Counting(Derived):
    key, count = "counting", 0

    def read(self, box):
        self.count += box.size
        return self.source.read(box)


@pytest.mark.parametrize("guessing", [False, True])
def test_the_unsmoothed_round_clips_what_the_statistics_saved(
    make_engine, tmp_path, monkeypatch, guessing
):
    data = np.random.default_rng(4).normal(size=(64, 96, 128)).astype(np.float32)
    cube = make_cube(tmp_path / "quiet.fits", data)
    cube = replace(cube, voxels=Counting(cube.voxels))
    if guessing:
        monkeypatch.setattr(quantiles, "_FEWEST_TO_GUESS", 0)
        monkeypatch.setattr(quantiles, "_MOST_SAMPLED", 1000)
        monkeypatch.setattr(quantiles, "_SAMPLED", 1)
    engine, settings = (
        make_engine((20, 50, 64)),
        settings_for({"kernels_xy": [0], "kernels_z": [0]}),
    )
    run, read = engine.runner, {}

    def counted(stage, *rest):
        before = cube.voxels.count
        run(stage, *rest)
        read[stage.name] = cube.voxels.count - before

    engine.runner = counted
    expected = np.abs(data) > 3.5 * reference.noise(data)
    np.testing.assert_array_equal(find(cube, settings, engine), expected)
    assert (data[expected] < 0).any()
    assert ("statistics: sample" in read) == guessing
    assert "kernel 0 x 0" not in read
    assert read["kernel 0 x 0: clip"] == 0


@pytest.mark.parametrize("clipping_first", [False, True])
def test_the_two_finders_do_not_share_bright_voxels(make_engine, tmp_path, clipping_first):
    data = np.random.default_rng(5).normal(size=SHAPE).astype(np.float32)
    cube, scratch = make_cube(tmp_path / "quiet.fits", data), tmp_path / "kept"
    plain = Settings.model_validate({"threshold": {"snr": 3}})
    prepared = prepare(cube.voxels, cube, Preparation.of(plain), make_engine())
    clip = settings_for({"kernels_xy": [0], "kernels_z": [0]})
    if clipping_first:
        find(cube, clip, make_engine(scratch=scratch))
    mask = choose_finder(plain).find(prepared, cube, make_engine(scratch=scratch)).mask
    saved = mask.bright.read(Box.of(SHAPE), 3.5, data.size)
    assert saved is None if clipping_first else (saved[1] > 0).all()
    found = find(cube, clip, make_engine(scratch=scratch))
    np.testing.assert_array_equal(found, np.abs(data) > 3.5 * reference.noise(data))


def test_enlarged_blocks_give_the_same_mask(make_engine, tmp_path, monkeypatch):
    data = reference.noisy_cube((64, 128, 240))  # of which the noise is not yet sampled
    cube, blocks = make_cube(tmp_path / "large.fits", data), []
    monkeypatch.setattr("chunkfinder.detect.finders.smooth_and_clip._BLOCK_VOXELS", 1 << 17)
    expected = reference.smooth_and_clip(data, BOXCARS, 3.5)
    for fewest in (1024, 2):
        monkeypatch.setattr(planning, "_FEWEST_ENLARGED", fewest)
        engine = make_engine(shared=False)
        np.testing.assert_array_equal(find(cube, settings_for(), engine), expected)
        blocks += [timing.tasks for timing in engine.timings if timing.name == "kernel 3 x 5"]
    assert blocks[0] > blocks[1]


@pytest.mark.parametrize("strip", [1 << 21, 500])
def test_rescaling_each_channel(make_engine, monkeypatch, cube, data, strip):
    def rescale(values):
        return values / np.reshape([reference.noise(plane) for plane in values], (-1, 1, 1))

    monkeypatch.setattr(channels, "_STRIP", strip)
    settings = settings_for({"rescale": True}, scale_noise={"method": "channel"})
    expected = reference.smooth_and_clip(rescale(data), BOXCARS, 3.5, rescale=rescale)
    np.testing.assert_array_equal(find(cube, settings, make_engine((14, 20, 24))), expected)


def test_extra_threshold_joins_last(make_engine, cube, data):
    method = {"kernels_xy": [3], "kernels_z": [0, 5], "extra_threshold": {"flux": "4000 mJy/beam"}}
    expected = reference.smooth_and_clip(data, BOXCARS[2:], 3.5) | (np.abs(data) > 4)
    np.testing.assert_array_equal(find(cube, settings_for(method), make_engine()), expected)

    extra = {"snr": 3, "noise": {"statistic": "std"}}
    method = {"kernels_xy": [], "kernels_z": [], "extra_threshold": extra}
    expected = np.abs(data) > 3 * reference.noise(data, "std")
    np.testing.assert_array_equal(find(cube, settings_for(method), make_engine()), expected)
    assert not find(cube, settings_for({**method, "extra_threshold": None}), make_engine()).any()


def test_flagged_channels_are_as_blank(make_engine, tmp_path, data):
    data[15] = 1e6
    cube = make_cube(tmp_path / "rfi.fits", data, flagged_channels="15")
    data[15] = np.nan
    expected = reference.smooth_and_clip(data, BOXCARS, 3.5)
    np.testing.assert_array_equal(find(cube, settings_for(), make_engine()), expected)


@pytest.mark.parametrize(
    ("victim", "method", "call"),
    [(clipping.Candidates, "__call__", 7), (clipping.Clip, "__call__", 11)],
)
@pytest.mark.parametrize("block", [(13, 16, 40), (26, 31, 16)])
def test_resumes_in_any_blocks(
    make_engine, tmp_path, monkeypatch, cube, data, victim, method, call, block
):
    calls, original = iter(range(1, 1000)), getattr(victim, method)

    def dying(*args):
        if next(calls) >= call:
            raise KeyboardInterrupt
        return original(*args)

    scratch = tmp_path / "kept"
    with monkeypatch.context() as patch:
        patch.setattr(victim, method, dying)
        with pytest.raises(KeyboardInterrupt):
            find(cube, settings_for(), make_engine((13, 16, 40), workers=1, scratch=scratch))
    engine = make_engine(block, scratch=scratch)
    found = find(cube, settings_for(), engine)
    np.testing.assert_array_equal(found, reference.smooth_and_clip(data, BOXCARS, 3.5))
    first = next(timing for timing in engine.timings if timing.name.startswith("kernel"))
    assert first.name.startswith("kernel 3 x 0")
    assert bool(first.reused) == (block == (13, 16, 40))

    engine = make_engine(scratch=scratch)
    np.testing.assert_array_equal(find(cube, settings_for(), engine), found)
    assert not engine.timings


def test_kernels_wider_than_the_cube(make_engine, cube, data, caplog):
    found = find(cube, settings_for({"kernels_z": [0, 5, 27]}), make_engine())
    np.testing.assert_array_equal(found, reference.smooth_and_clip(data, BOXCARS, 3.5))
    assert "[27] of filter.kernels_z" in caplog.text
    with pytest.raises(InputError, match="kernels_xy"):
        find(cube, settings_for({"kernels_xy": [40]}), make_engine())


def test_a_cube_without_negative_voxels_warns(make_engine, tmp_path, data, caplog):
    cube = make_cube(tmp_path / "positive.fits", np.abs(data))
    assert not find(cube, settings_for(), make_engine()).any()
    assert "no proper threshold" in caplog.text


@pytest.mark.parametrize("scaling", ["local", "channel"])
def test_two_terabytes_are_planned_in_a_gigabyte(cube, scaling):
    huge = Unread((3842, 10683, 12254), workspace=2 << 20)
    cube = replace(cube, voxels=huge, flagged=np.zeros(3842, bool))
    method = {"kernels_xy": [0, 10], "kernels_z": [0, 31], "rescale": True}
    settings = settings_for(method, **{**EVERY_STEP, "scale_noise": {"method": scaling}})
    budget = Budget(1 << 30, DRIVER_OVERHEAD, 2)
    stages = record(partial(mask_of, cube, settings), budget).stages
    assert max(stage.peak for stage in stages) <= 1 << 30
    assert min(stage.concurrency for stage in stages) == 2


def test_tasks_need_no_more_than_they_state(make_engine, tmp_path):
    data = np.random.default_rng(3).normal(size=(64, 128, 256)).astype(np.float32)
    cube = make_cube(tmp_path / "large.fits", data)
    settings = settings_for({"kernels_xy": [10], "kernels_z": [0, 31]}, **EVERY_STEP)
    find(make_cube(tmp_path / "warm.fits", data[:40, :20, :20]), settings, make_engine())
    engine, excess = make_engine(workers=1), {}
    run = engine.run

    def traced(stage, *args, **options):
        tracemalloc.start()
        run(stage, *args, **options)
        excess[stage.name] = tracemalloc.get_traced_memory()[1] - stage.need
        tracemalloc.stop()

    engine.run = traced
    find(cube, settings, engine)
    assert {name: size for name, size in excess.items() if size > 0} == {}
