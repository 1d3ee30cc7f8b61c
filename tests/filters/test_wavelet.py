import filter_reference as reference
import numpy as np
import pytest
from filter_reference import noisy_cube, same_bits, volume_of, voxels_of
from hypothesis import given, settings
from hypothesis import strategies as st

from chunkfinder.config.sections.search import WaveletSettings
from chunkfinder.engine.checkpoint.keys import key_of
from chunkfinder.engine.engine import Engine
from chunkfinder.errors import InputError
from chunkfinder.filters import atrous, wavelet

# Whiting (2012), table A1: the first, second and last rows for each number of dimensions.
PUBLISHED = {
    (1, 1): (0.723489806, 0.612372436, 0.707106781),
    (1, 2): (0.285450405, 0.330718914, 0.5),
    (1, 13): (0.00535055108, 0.00637887978, 0.0110485435),
    (2, 1): (0.890796310, 0.800390530, 0.866025404),
    (2, 2): (0.200663851, 0.272878894, 0.433012702),
    (2, 11): (0.000318194170, 0.000445738098, 0.000845727933),
    (3, 1): (0.956543592, 0.895954449, 0.935414347),
    (3, 2): (0.120336499, 0.192033014, 0.330718914),
    (3, 7): (0.000514791120, 0.000848538128, 0.00182698115),
}


@pytest.fixture
def run(make_engine):
    def run(data, robust=True, engine=None, **options):
        chosen = WaveletSettings(**options)
        return voxels_of(
            wavelet.reconstruct(volume_of(data), chosen, robust, engine or make_engine())
        )

    return run


@pytest.fixture
def through_scratch(monkeypatch):
    """Call this, and any array counts as too large for one task."""
    return lambda: monkeypatch.setattr(wavelet, "_LARGEST_IN_MEMORY", 0)


def stores(engine):
    return list(engine.scratch.root.glob("*/*.zarr"))


@pytest.mark.parametrize(("dimensions", "scale"), PUBLISHED)
def test_noise_factors_match_the_paper(dimensions, scale):
    found = [atrous.noise_factors(kernel, dimensions, scale)[-1] for kernel in reference.FILTERS]
    np.testing.assert_allclose(found, PUBLISHED[dimensions, scale], rtol=1e-6)


def test_the_papers_fourth_2d_spline_factor_has_a_wrong_digit():
    factor = atrous.noise_factors("b3spline", 2, 4)[-1]
    assert factor == pytest.approx(reference.impulse_factors("b3spline", 2, 4)[-1], rel=1e-12)
    assert factor + 0.00003 == pytest.approx(0.0412474444, abs=1e-10)


@pytest.mark.parametrize("dimensions", [1, 2, 3])
def test_haar_factors_are_right_at_every_scale(dimensions):
    exact = np.sqrt((2**dimensions - 1) / 2.0 ** (dimensions * np.arange(1, 15)))
    np.testing.assert_allclose(atrous.noise_factors("haar", dimensions, 14), exact, rtol=1e-12)


@pytest.mark.parametrize("dimensions", [1, 2, 3])
@pytest.mark.parametrize("kernel", reference.FILTERS)
def test_with_nothing_cut_the_planes_sum_to_the_input(kernel, dimensions):
    shape = (1,) * (3 - dimensions) + (18, 17, 20)[-dimensions:]
    data = noisy_cube(shape)
    cuts = (-np.inf,) * atrous.count_scales(kernel, shape[-dimensions:])
    items = data[None].copy()
    atrous.reconstruct(items, atrous.WaveletParameters(atrous.TAPS[kernel], cuts, True, 0.005, 1))
    np.testing.assert_allclose(items[0], data, atol=2e-6)


@pytest.mark.parametrize(
    ("dimensions", "shape"), [(1, (70, 3, 4)), (2, (3, 33, 38)), (3, (17, 19, 18))]
)
@pytest.mark.parametrize(
    ("kernel", "first", "last", "robust"),
    [("b3spline", 1, 99, True), ("triangle", 2, 3, True), ("haar", 1, 2, False)],
)
def test_reconstruction(run, dimensions, shape, kernel, first, last, robust):
    data = noisy_cube(shape)
    data[:, 0, 0] = data[1] = np.nan
    found = run(
        data,
        robust,
        dimensions=dimensions,
        kernel=kernel,
        snr=3,
        min_scale=first,
        max_scale=last,
        max_iterations=6,
    )
    expected = reference.reconstruct_cube(
        data, dimensions, kernel=kernel, snr=3, first=first, last=last, robust=robust, passes=6
    )
    np.testing.assert_allclose(found, expected, atol=1e-5)


def test_blanks_do_not_leak_into_their_neighbours(run):
    data = np.where(np.isnan(noisy_cube((2, 20, 20))), np.nan, 0)
    np.testing.assert_array_equal(run(data, dimensions=2), data)


@settings(max_examples=3)
@given(st.tuples(st.integers(4, 10), st.integers(3, 12), st.integers(4, 12)))
def test_reconstruction_does_not_show_the_blocks(run, make_engine, block):
    data = noisy_cube((9, 10, 11))
    for dimensions in (1, 2):
        found = run(data, engine=make_engine(block), dimensions=dimensions)
        assert same_bits(found, run(data, dimensions=dimensions))


@pytest.mark.parametrize(
    ("shape", "block", "robust", "options"),
    [
        ((10, 9, 11), (7, 5, 11), True, {"dimensions": 3, "snr": 2}),
        ((10, 9, 11), None, False, {"dimensions": 3, "kernel": "haar", "max_scale": 2}),
        ((1, 20, 23), None, True, {"dimensions": 2, "kernel": "triangle", "min_scale": 2}),
    ],
)
def test_scratch_and_memory_agree(run, make_engine, through_scratch, shape, block, robust, options):
    data = noisy_cube(shape)
    expected = run(data, robust, max_iterations=3, **options)
    through_scratch()
    engine = make_engine(block)
    assert same_bits(run(data, robust, engine, max_iterations=3, **options), expected)
    assert len(stores(engine)) == 1


class Killed(Exception):
    pass


def test_steps_resume_within_four_cubes(run, make_engine, through_scratch, monkeypatch, tmp_path):
    data = noisy_cube((10, 9, 11))
    expected = run(data, dimensions=3, max_iterations=2)
    through_scratch()
    finished, most, run_stage = [], [], Engine.run

    def die_after_each_stage(engine, stage, task, *arguments, **options):
        run_stage(engine, stage, task, *arguments, **options)
        most.append(len(stores(engine)))
        if (key := key_of(task)) not in finished:
            finished.append(key)
            raise Killed

    monkeypatch.setattr(Engine, "run", die_after_each_stage)
    while True:
        engine = make_engine(scratch=tmp_path / "shared")
        try:
            found = run(data, engine=engine, dimensions=3, max_iterations=2)
            break
        except Killed:
            assert sum(timing.tasks - timing.reused for timing in engine.timings) == 1
    assert same_bits(found, expected)
    assert max(most) == 4
    assert len(stores(engine)) == 1

    again = make_engine(scratch=tmp_path / "shared")
    assert same_bits(run(data, engine=again, dimensions=3, max_iterations=2), expected)
    assert not again.timings


def test_steps_start_again_if_a_store_is_lost(run, make_engine, through_scratch, tmp_path):
    through_scratch()
    data, engine = noisy_cube((5, 6, 7)), make_engine()
    expected = run(data, engine=engine, dimensions=3, max_iterations=1)
    next(stores(engine)[0].glob("c.*")).unlink()
    assert same_bits(run(data, engine=engine, dimensions=3, max_iterations=1), expected)


def test_steps_accept_a_blank_cube(run, through_scratch):
    through_scratch()
    assert np.isnan(run(np.full((5, 5, 5), np.nan), dimensions=3)).all()


def test_a_diverging_reconstruction_stops_and_warns_on_every_run(run, make_engine, caplog):
    data, engine = noisy_cube((70, 3, 4)), make_engine()
    for _ in range(2):
        caplog.clear()
        found = run(data, False, engine, kernel="haar", max_scale=2, max_iterations=10_000)
        assert "reconstruction of some spectra diverged" in caplog.text
        assert abs(found[~np.isnan(data)]).max() < 1e12


def test_the_cap_on_passes_warns(run, caplog):
    run(noisy_cube((64, 4, 4)), convergence=1e-9, max_iterations=2)
    assert "had not converged after filter.max_iterations (2)" in caplog.text


def test_a_converged_reconstruction_does_not_warn(run, caplog):
    run(noisy_cube((17, 19, 18)), dimensions=3)
    assert not caplog.text


@pytest.mark.parametrize(
    ("shape", "dimensions", "message"),
    [
        ((1, 30, 30), 1, "at least 5 pixels along z, but there are 1 along z"),
        ((30, 30, 8), 2, "at least 9 pixels along y, x, but there are 8 along x"),
    ],
)
def test_an_axis_too_short_for_one_scale_is_refused(run, shape, dimensions, message):
    with pytest.raises(InputError, match=message):
        run(np.zeros(shape), dimensions=dimensions)
