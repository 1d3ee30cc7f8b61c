"""Mask dilation against a sequential version written with scipy."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from measure_reference import K
from measuring import cube_of, sources_of
from scenes import find, galaxies, mask_of
from scipy import ndimage

from chunkfinder.config.sections.search import DilateSettings
from chunkfinder.config.settings import Settings
from chunkfinder.engine.blocks import Box
from chunkfinder.errors import InputError, collecting_warnings
from chunkfinder.measure.flags import Flag
from chunkfinder.measure.results import Screened
from chunkfinder.measure.screening.dilation.dilate import dilate
from chunkfinder.prepare.prepared import Prepared
from chunkfinder.volumes.volume import ArrayVolume

ALONG_Z = np.ones((3, 1, 1), bool)


def in_turn(data, labels, options, unit=1.0):
    """Each source's mask, sum and flags, when they are dilated one after another."""
    lasts = {n: np.flatnonzero(labels == n)[-1] for n in np.unique(labels[labels > 0])}
    mask = np.zeros(labels.shape, int)
    for new, old in enumerate(sorted(lasts, key=lasts.get, reverse=True), 1):
        mask[labels == old] = new
    numbers, blank = range(1, len(lasts) + 1), np.isnan(data)
    sums = {n: data[mask == n].sum(dtype=float) / unit for n in numbers}
    flags = dict.fromkeys(numbers, 0)

    def meet(n, reached):
        flags[n] |= Flag.BLANK_IN_REACH * (reached & blank).any()
        flags[n] |= Flag.NEIGHBOUR * (reached & (mask > 0) & (mask != n)).any()

    def step(n, reached, sign):
        new = reached & ~blank & (mask == 0)
        gain = data[new].sum(dtype=float)
        if passes := options.threshold < 0 or sign * gain > sign * options.threshold * sums[n]:
            mask[new] = n
            sums[n] += gain
        return passes

    for n in numbers:
        sign = np.sign(sums[n])
        for _ in range(options.steps_z):
            meet(n, reached := ndimage.binary_dilation(mask == n, ALONG_Z))
            if not step(n, reached, sign):
                break
    for n in numbers:
        sign, distance = np.sign(sums[n]), np.full(mask.shape, np.inf)
        for z in np.flatnonzero((mask == n).any(axis=(1, 2))):
            distance[z] = ndimage.distance_transform_edt(mask[z] != n)
        for radius in range(1, options.steps_xy + 1):
            if not step(n, distance <= radius, sign):
                break
            meet(n, distance <= radius)
    return mask, np.array(list(sums.values())), list(flags.values())


def crowd(seed, shape=(14, 22, 26)):
    """Sources of both signs that are close enough to compete, and blanks."""
    rng = np.random.default_rng(seed)
    data = ndimage.gaussian_filter(rng.normal(size=shape), 1.3, mode="wrap")
    data = (data / data.std()).astype(np.float32)
    data[rng.random(shape) < 0.01] = np.nan
    return data, ndimage.label(np.abs(data) > 1.8)[0]


def dilated(engine, data, labels, options, cube=None):
    volume = ArrayVolume(data)
    screened, prepared = Screened(sources_of(labels)), Prepared(volume, volume)
    return dilate(screened, prepared, True, cube or cube_of(data), options, engine)


def assert_sequential(result, data, labels, options, unit=1.0):
    mask, sums, flags = in_turn(data, labels, options, unit)
    for found, expected in zip(result.sources, sources_of(mask), strict=True):
        np.testing.assert_array_equal(found, expected)
    np.testing.assert_array_equal(result.negative, sums < 0)
    np.testing.assert_array_equal(result.columns["flags"], flags)


@settings(max_examples=12)
@given(
    st.integers(0, 99),
    st.tuples(st.integers(4, 14), st.integers(5, 22), st.integers(6, 26)),
    st.sampled_from([(3, 4), (0, 5), (4, 0), (1, 1), (20, 2)]),
    st.sampled_from([-1, 0, 0.01, 0.1, 0.3]),
)
def test_any_blocks_give_the_sequential_answer(make_engine, seed, block, steps, threshold):
    data, labels = crowd(seed)
    options = DilateSettings(steps_z=steps[0], steps_xy=steps[1], threshold=threshold)
    assert_sequential(dilated(make_engine(block), data, labels, options), data, labels, options)


@pytest.mark.parametrize("block", [None, (3, 7, 50)])
def test_a_source_wider_than_a_tile_competes_with_small_ones(make_engine, block):
    data, labels = crowd(1, (6, 12, 300))
    data[3, 5], labels[3, 5] = 9, labels.max() + 1
    options, engine = DilateSettings(steps_z=2, steps_xy=4, threshold=0.002), make_engine(block)
    assert_sequential(dilated(engine, data, labels, options), data, labels, options)
    names = " ".join(timing.name for timing in engine.timings)
    assert "wide sources" in names
    assert "neighbours" in names


def test_only_sofia_s_dilation_depends_on_the_unit(make_engine):
    data, labels = crowd(2)
    small, right = data / np.float32(1024), DilateSettings(threshold=0.01)
    assert_sequential(dilated(make_engine(), small, labels, right), data, labels, right)

    visited = small.ravel()[:0:-1]
    noise = K * np.median(-visited[visited < 0][: small.size // 2])
    theirs = DilateSettings(threshold=1e-4, as_sofia=True)
    with collecting_warnings() as notes:
        dilated(make_engine(), data, labels, theirs)
        assert not notes
        result = dilated(make_engine(), small, labels, theirs)
    assert_sequential(result, small, labels, theirs, noise)
    assert "dilate.as_sofia=false" in notes[0]


def test_flagged_channels_are_never_taken(make_engine):
    data, labels = crowd(3)
    labels[6] = 0
    cube = cube_of(data, settings=Settings.model_validate({"input": {"flagged_channels": "6"}}))
    result = dilated(make_engine(), data, labels, DilateSettings(threshold=-1), cube)
    occupied = result.sources.paint(Box.of(data.shape)).any(axis=(1, 2))
    assert np.flatnonzero(~occupied).tolist() == [6]


def test_too_many_runs_are_refused(make_engine):
    data = np.ones((40, 200, 200), np.float32)
    data[:, :, ::2] = np.nan
    labels = np.zeros(data.shape, int)
    labels[:, ::20, 1::20] = 1
    options = DilateSettings(steps_z=0, threshold=-1)
    with pytest.raises(InputError, match="dilated sources do not fit"):
        dilated(make_engine(memory=40 << 20, workers=1), data, labels, options)


def test_a_threshold_search_is_measured_on_its_dilated_mask(tmp_path):
    data, columns = galaxies(), {"survey_columns": True}
    before = find(tmp_path / "cube.fits", data, measure=columns)[0]
    after = find(tmp_path / "cube.fits", data, measure=columns, dilate={})[0]
    expected = in_turn(data, mask_of(before), DilateSettings())[0]
    mask, old, new = mask_of(after), before.measured.columns, after.measured.columns
    assert len(set(zip(mask.flat, expected.flat, strict=True))) == mask.max() + 1 == 5
    assert (new["n_voxels"] > old["n_voxels"]).all()
    fluxes = ndimage.sum_labels(data, mask, new["id"])
    np.testing.assert_allclose(new["flux_total"], fluxes, rtol=1e-10)
    np.testing.assert_array_equal(new["fill"], old["fill"])

    nothing = find(tmp_path / "cube.fits", data, threshold={"snr": 99}, dilate={})[0]
    assert nothing.measured.sources.size == 0
