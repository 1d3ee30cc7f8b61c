import pickle
from functools import partial

import numpy as np
import pytest
import survey_reference as reference
from cubes import make_cube, write_cube
from hypothesis import given
from hypothesis import settings as examples
from hypothesis import strategies as st

from chunkfinder.config.settings import Settings
from chunkfinder.engine.blocks import Box, Grid
from chunkfinder.engine.plan.recorder import record
from chunkfinder.errors import InputError
from chunkfinder.prepare.prepare import Preparation, prepare
from chunkfinder.statistics import channels, noise
from chunkfinder.statistics.windows import window_statistic

SHAPE = (24, 19, 22)
BLOCKS = st.tuples(*[st.integers(5, 25)] * 3)
assert_close = partial(np.testing.assert_allclose, rtol=2e-6, atol=2e-6)


def whole(volume, block=(11, 7, 9)):
    """A Volume's voxels, read box by box from the copy that a worker would have."""
    volume, out = pickle.loads(pickle.dumps(volume)), np.empty(volume.shape, np.float32)
    for box in Grid(Box.of(volume.shape), block):
        out[box.slices] = volume.read(box)
    return out


@pytest.fixture
def run(tmp_path, make_engine):
    def run(data, block=None, **sections):
        settings = Settings.model_validate(sections)
        given = sections.get("input", {})
        flagged = {key: given[key] for key in given.keys() & {"flagged_channels"}}
        cube = make_cube(tmp_path / "cube.fits", data, **flagged)
        engine = make_engine(block)
        flow = partial(prepare, cube.voxels, cube, Preparation.of(settings))
        stages, prepared = record(flow, engine.budget).stages, flow(engine)
        assert {timing.name for timing in engine.timings} <= {stage.name for stage in stages}
        return prepared

    return run


def test_no_step_leaves_the_data_alone(tmp_path, make_engine):
    cube = make_cube(tmp_path / "cube.fits", reference.noisy_cube(SHAPE))
    prepared = prepare(cube.voxels, cube, Preparation.of(Settings()), make_engine())
    assert prepared.searched is prepared.measured is cube.voxels


@pytest.mark.parametrize("negate", [False, True])
def test_fluxes_keep_the_baseline_unless_negated(run, negate):
    data = reference.noisy_cube(SHAPE) + 10
    prepared = run(data, input={"negate": negate}, baseline={"method": "median", "width": 9})
    residual = data - whole(prepared.baseline)
    assert abs(np.nanmedian(residual)) < 0.1
    np.testing.assert_array_equal(whole(prepared.searched), -residual if negate else residual)
    np.testing.assert_array_equal(whole(prepared.measured), -residual if negate else data)


def test_weights_noise_and_gain(run, tmp_path, caplog):
    data = reference.noisy_cube(SHAPE)
    cubes = np.random.default_rng(1).uniform(0.5, 2, (3, *SHAPE)).astype(np.float32)
    cubes[0, 0], cubes[1, 1], cubes[2, 2] = -1, 0, 0
    names = ["weights", "noise", "gain"]
    paths = {n: write_cube(tmp_path / f"{n}.fits", c) for n, c in zip(names, cubes, strict=True)}
    prepared = run(data, input=paths)
    weights, sigma, gain = np.where(cubes > 0, cubes, np.nan)
    assert_close(whole(prepared.searched), data / sigma * np.sqrt(weights))
    assert_close(whole(prepared.measured), data / gain)

    np.testing.assert_array_equal(whole(run(data, input={"gain": paths["gain"]}).measured), data)
    assert "input.gain is not used" in caplog.text


def test_boxes_and_positions_are_blanked(run, tmp_path, caplog):
    data = np.ones(SHAPE, np.float32)
    coordinates = make_cube(tmp_path / "sky.fits", data).coordinates
    sky = coordinates.sky(np.array([6.6, 20.2, 24.0]), np.array([7.4, 0.0, 5.0]))
    np.savetxt(tmp_path / "sources.txt", np.transpose(sky))
    regions = [[2, 4, 10, 99, 5, 6], [0, 21, 0, 18, 40, 50]]
    flag = {"regions": regions, "positions": tmp_path / "sources.txt", "radius": 3}
    _, y, x = np.indices(SHAPE)
    expected = (np.hypot(x - 7, y - 7) <= 3) | (np.hypot(x - 20, y) <= 3)
    expected[5:7, 10:, 2:5] = expected[-1] = True
    np.testing.assert_array_equal(np.isnan(whole(run(data, flag=flag).measured)), expected)
    assert caplog.text.count("lies outside") == 1


@examples(max_examples=4)
@given(block=BLOCKS, order=st.integers(0, 1))
def test_continuum(run, block, order):
    data = reference.noisy_cube((40, 9, 11)) + np.linspace(3, 7, 40, dtype="f4")[:, None, None]
    data[18:21, 2:5] += 30
    data[:, 0, 0] = data[1:, 0, 1] = np.nan
    prepared = run(data, block, continuum={"order": order})
    assert prepared.measured is prepared.searched
    assert_close(whole(prepared.searched), reference.continuum_subtracted(data, order))


@pytest.mark.parametrize("statistic", ["mad", "std", "gauss"])
def test_channel_noise_is_the_same_in_strips(run, monkeypatch, statistic):
    data = reference.noisy_cube((4, 50, 60)) - np.float32(0.05)
    data[2] = np.nan
    scaling = {"method": "channel", "noise": {"statistic": statistic}}
    prepared = run(data, scale_noise=scaling)
    expected = [np.nan if z == 2 else reference.noise(data[z], statistic) for z in range(4)]
    assert_close(prepared.channel_noise, expected)
    assert_close(whole(prepared.searched), data / np.reshape(expected, (4, 1, 1)))
    np.testing.assert_array_equal(whole(prepared.measured), data)

    monkeypatch.setattr(channels, "_STRIP", 1000)
    monkeypatch.setattr(noise, "_HELD", 1000)
    in_strips = run(data, (3, 9, 9), scale_noise=scaling)
    np.testing.assert_array_equal(in_strips.channel_noise, prepared.channel_noise)


def test_channels_without_noise_are_reported(run, caplog):
    data = reference.noisy_cube(SHAPE)
    data[2], data[3:5] = np.nan, 1
    blank = np.isnan(whole(run(data, scale_noise={}).searched)[2:5]).all(axis=(1, 2))
    assert blank.tolist() == [not (np.abs(channel) > 0).any() for channel in data[2:5]]
    assert "2 of 24 channels" in caplog.text


@pytest.mark.parametrize("statistic", ["mad", "std", "gauss"])
@pytest.mark.parametrize("flux_range", ["negative", "positive", "full"])
def test_window_noise_leaves_out_blanks(statistic, flux_range):
    data = reference.noisy_cube((12, 20, 21), blank=0.2)
    data[:3, :4] = np.nan
    windows = np.array([[0, 12, 0, 20, 0, 21], [1, 9, 2, 19, 5, 20], [0, 3, 0, 5, 0, 3]])
    lists = [data[a:b, c:d, e:f] for a, b, c, d, e, f in windows[:2]]
    expected = [reference.noise(v[~np.isnan(v)], statistic, flux_range) for v in lists]
    assert_close(window_statistic(data, windows, statistic, flux_range), [*expected, np.nan])


@pytest.mark.parametrize("flux_range", ["negative", "positive", "full"])
@pytest.mark.parametrize("ties", [False, True])
def test_large_windows_that_follow_from_their_neighbours(flux_range, ties):
    data = reference.noisy_cube((24, 40, 160), blank=0.1)
    data[:, :, 120:] *= 3  # which spoils the guess
    data[:, :, 40:80] -= np.float32(0.02)
    data = np.round(data * 64) / 64 if ties else data
    windows = np.array([[0, 23, 1, 39, x, x + w] for w in (21, 64, 75) for x in range(0, 85, 7)])
    lists = (data[a:b, c:d, e:f] for a, b, c, d, e, f in windows)
    expected = [reference.noise(v[~np.isnan(v)], "mad", flux_range) for v in lists]
    np.testing.assert_allclose(window_statistic(data, windows, "mad", flux_range), expected, 1e-7)


@pytest.mark.parametrize("weighted", [False, True])
def test_the_prepared_cube_is_stored_only_to_spare_reading_a_second(
    tmp_path, make_engine, weighted
):
    data = reference.noisy_cube(SHAPE)
    cube, engine = make_cube(tmp_path / "cube.fits", data), make_engine()
    given = {"weights": write_cube(tmp_path / "w.fits", np.ones_like(data))} if weighted else {}
    settings = Settings.model_validate({"input": given, "scale_noise": {"method": "local"}})
    prepare(cube.voxels, cube, Preparation.of(settings), engine)
    assert any(engine.scratch.root.glob("prepare-*")) == weighted


@examples(max_examples=10)
@given(
    block=BLOCKS,
    window=st.tuples(st.integers(3, 30), st.integers(4, 9)),
    grid=st.tuples(st.integers(2, 30), st.integers(2, 8)),
    interpolate=st.booleans(),
    statistic=st.sampled_from(["mad", "median", "mean"]),
)
def test_grid_maps(run, block, window, grid, interpolate, statistic):
    data = reference.noisy_cube(SHAPE)
    data[4:, 5:15, 8:19] = np.nan
    names = ["window_z", "window_xy", "grid_z", "grid_xy", "interpolate"]
    section = dict(zip(names, [*window, *grid, interpolate], strict=True))
    sizes = [(z | 1, xy | 1, xy | 1) for z, xy in (window, grid)]
    if statistic == "mad":
        searched = run(data, block, scale_noise={"method": "local", **section}).searched
        expected = data / reference.grid_map(data, reference.noise, *sizes, interpolate)
    else:
        searched = run(data, block, ripple={"statistic": statistic, **section}).searched
        expected = data - reference.grid_map(data, getattr(np, statistic), *sizes, interpolate)
    assert_close(whole(searched), expected)


def test_noisy_channels_and_pixels_are_flagged(run):
    data = reference.noisy_cube((60, 19, 22))
    data[7] *= 9
    data[:, 3, 4] *= 9
    data[9] = data[:, 5, 5] = np.nan
    prepared = run(data, (7, 8, 9), flag={"channels": True, "pixels": True, "threshold": 2})
    by_channel = reference.outliers(np.array([reference.spread(plane) for plane in data]), 2)
    by_pixel = reference.outliers(np.apply_along_axis(reference.spread, 0, data), 2)
    assert by_channel[7]
    assert by_pixel[3, 4]
    expected = np.where(by_channel[:, None, None] | by_pixel, np.nan, data)
    np.testing.assert_array_equal(whole(prepared.searched), expected)
    np.testing.assert_array_equal(whole(prepared.measured), expected)


@examples(max_examples=3)
@given(block=BLOCKS, convert=st.booleans())
def test_neither_blocks_nor_flagged_channels_show(run, block, convert):
    steps = {
        "continuum": {"order": 1},
        "scale_noise": {"method": "local", "window_xy": 9, "window_z": 9, "interpolate": True},
        "flag": {"channels": True, "pixels": True},
        "ripple": {"statistic": "mean", "window_xy": 11},
    }
    blanked, spoilt = reference.noisy_cube(SHAPE), reference.noisy_cube(SHAPE)
    blanked[5:7], spoilt[5:7] = np.nan, -1e6
    found = run(spoilt, block, input={"flagged_channels": "5-6", "convert": convert}, **steps)
    np.testing.assert_array_equal(whole(found.searched), whole(run(blanked, **steps).searched))


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        ({"continuum": {"shift": 12}}, "continuum.shift"),
        ({"ripple": {"window_xy": 1, "window_z": 9}}, "ripple.window_xy"),
    ],
)
def test_steps_that_cannot_work_are_refused(run, sections, message):
    with pytest.raises(InputError, match=message):
        run(reference.noisy_cube(SHAPE), **sections)
