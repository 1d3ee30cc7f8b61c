"""The search against a brute-force answer, written voxel by voxel from the method's definitions."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.csgraph import connected_components

from chunkfinder.config.settings import Settings
from chunkfinder.detect import run_index, search
from chunkfinder.detect.finders.choose import choose_finder
from chunkfinder.detect.run_index import RunIndex
from chunkfinder.detect.sources import find_sources
from chunkfinder.engine.blocks import Box
from chunkfinder.errors import InputError
from chunkfinder.prepare.prepared import Prepared
from chunkfinder.volumes.volume import ArrayVolume

KEEP_ALL = {"min_pixels": 1, "min_channels": 1, "min_voxels": 1}


@pytest.fixture(autouse=True)
def _a_task_for_each_block(monkeypatch):
    """Small cubes then have a tree of merges as deep as a large one's."""
    monkeypatch.setattr(search, "_TASK_VOXELS", 1)


def run(data, config, engine, flagged=None, cached=True):
    config = Settings.model_validate(config)
    volume = ArrayVolume(data.astype(np.float32))
    flagged = np.zeros(len(data), bool) if flagged is None else flagged
    cube = SimpleNamespace(flagged=flagged, flux=float)
    prepared = Prepared(volume, volume)
    mask = choose_finder(config).find(prepared, cube, engine).mask
    mask = mask if cached else replace(mask, bright=None)
    return find_sources(mask, prepared, config.merge, config.reject, engine)


def voxels_of(sources):
    return [
        [(z, y, x + i) for z, y, x, n in sources.runs[a:b].tolist() for i in range(n)]
        for a, b in zip(sources.offsets[:-1], sources.offsets[1:], strict=True)
    ]


def groups(voxels, seeds, merge, close=True):
    """Connected groups that hold a seed, from the distance between every pair of voxels."""
    voxels = sorted(voxels)
    if not voxels:
        return []
    dz, dy, dx = (np.abs(axis[:, None] - axis) for axis in np.array(voxels).T)
    touching = (dx <= 1) & (dy <= 1)
    if merge["spatial"] == "adjacent":
        linked = touching & (dz <= merge["channels"])
    elif merge["shape"] == "cylinder":
        linked = (np.hypot(dx, dy) <= merge["spatial"]) & (dz <= merge["channels"])
    elif merge["channels"] == 0:
        linked = (np.maximum(dx, dy) <= merge["spatial"]) & (dz == 0)
    elif merge["spatial"] == 0:
        linked = (dx + dy == 0) & (dz <= merge["channels"])
    else:
        linked = (dx**2 + dy**2) / merge["spatial"] ** 2 + (dz / merge["channels"]) ** 2 <= 1
    linked &= close
    is_seed = np.array([voxel in seeds for voxel in voxels])
    if merge["shape"] == "cylinder":
        piece = touching & (dz == 0) if merge["search"] == "spatial" else (dx + dy == 0) & (dz <= 1)
        linked |= piece & is_seed & is_seed[:, None]
    labels = connected_components(linked, directed=False)[1]
    members = (np.flatnonzero(labels == label) for label in set(labels[is_seed]))
    return sorted([voxels[i] for i in indices] for indices in members)


def passes(voxels, reject):
    channels = {z for z, _, _ in voxels}
    longest = max(next(n for n in range(99) if z + n not in channels) for z in channels)
    pixels = len({voxel[1:] for voxel in voxels})
    nz, ny, nx = np.ptp(voxels, axis=0) + 1
    least = max(reject["min_voxels"], reject["min_pixels"] + reject["min_channels"] - 1)
    return (
        reject["min_pixels"] <= pixels <= reject.get("max_pixels", np.inf)
        and longest >= reject["min_channels"]
        and len(channels) <= reject.get("max_channels", np.inf)
        and least <= len(voxels) <= reject.get("max_voxels", np.inf)
        and min(nx, ny) >= reject.get("min_size_xy", 0)
        and nz <= reject.get("max_size_z", np.inf)
        and len(voxels) / (nx * ny * nz) >= reject.get("min_fill", 0)
    )


def brute_force(data, threshold, growth, merge, reject):
    def above(level):
        return set() if level is None else set(map(tuple, np.argwhere(data > level).tolist()))

    seeds, faint = above(threshold), above(growth)
    if reject["when"] == "last":
        return [found for found in groups(seeds | faint, seeds, merge) if passes(found, reject)]
    early = groups(seeds, seeds, merge, close=reject["when"] == "before_growth")
    seeds = {voxel for found in early if passes(found, reject) for voxel in found}
    return groups(seeds | faint, seeds, merge)


merges = st.fixed_dictionaries(
    {
        "spatial": st.sampled_from(["adjacent", 0, 1, 1.5, 2, 3.2]),
        "channels": st.sampled_from([0, 1, 2, 7]),
        "shape": st.sampled_from(["cylinder", "cylinder", "ellipsoid"]),
        "search": st.sampled_from(["spatial", "spectral"]),
    }
)
rejects = st.fixed_dictionaries(
    {
        "min_pixels": st.integers(1, 3),
        "min_channels": st.integers(1, 2),
        "min_voxels": st.integers(1, 4),
        "when": st.sampled_from(["last", "before_growth", "before_merging"]),
    },
    optional={
        "max_pixels": st.integers(5, 30),
        "max_channels": st.integers(2, 8),
        "max_voxels": st.integers(10, 60),
        "min_size_xy": st.integers(1, 2),
        "max_size_z": st.integers(3, 9),
        "min_fill": st.sampled_from([0.1, 0.3]),
    },
)


@settings(max_examples=80)
@given(
    seed=st.integers(0, 999),
    shape=st.tuples(st.integers(3, 9), st.integers(3, 9), st.integers(3, 14)),
    block=st.none() | st.tuples(*[st.integers(1, 8)] * 3),
    threshold=st.sampled_from([1.0, 1.5, 2.0]),
    growth=st.sampled_from([None, 0.75, 1.25]),
    merge=merges,
    reject=rejects,
    cached=st.booleans(),
)
def test_sources_equal_brute_force(
    make_engine, seed, shape, block, threshold, growth, merge, reject, cached
):
    rng = np.random.default_rng(seed)
    data = np.where(rng.random(shape) < 0.03, np.nan, rng.normal(size=shape)).astype(np.float32)
    flagged = rng.random(shape[0]) < 0.1
    config = {"threshold": {"flux": threshold}, "merge": merge, "reject": reject}
    if growth is not None:
        config["grow"] = {"flux": growth}
    found = run(data, config, make_engine(block), flagged, cached)
    data[flagged] = np.nan
    assert voxels_of(found) == brute_force(data, threshold, growth, merge, reject)


@pytest.mark.parametrize("block", [(1, 1, 1), (2, 2, 2)])
@pytest.mark.parametrize("flip", [(), (1,), (2,), (1, 2)])
def test_voxels_join_across_the_corner_of_eight_blocks(make_engine, block, flip):
    data = np.zeros((4, 4, 4))
    data[1, 1, 1] = data[2, 2, 2] = 1
    config = {"threshold": {"flux": 0.5}, "merge": {"channels": 1}, "reject": KEEP_ALL}
    assert run(
        np.flip(data, flip), config, make_engine(block), cached=False
    ).voxel_counts().tolist() == [2]


def test_a_faint_filament_grows_through_many_blocks_from_one_seed(make_engine):
    data = np.zeros((9, 21, 24))
    data[4, ::4] = 1
    for turn, y in enumerate(range(0, 20, 4)):
        data[4, y : y + 4, -1 if turn % 2 == 0 else 0] = 1
    filament = np.argwhere(data).tolist()
    data[4, 0, 0], data[8, ::4] = 9, 1
    config = {
        "threshold": {"flux": 5},
        "grow": {"flux": 0.5},
        "merge": {"channels": 1},
        "reject": KEEP_ALL,
    }
    assert voxels_of(run(data, config, make_engine((2, 3, 2)), cached=False)) == [
        list(map(tuple, filament))
    ]


def test_the_sieve_and_crowded_blocks_change_no_run(make_engine, monkeypatch, tmp_path):
    data = np.random.default_rng(0).normal(size=(20, 30, 40))
    config = {"threshold": {"snr": 2.5}, "grow": {"snr": 1.8}, "merge": {"channels": 1}}
    cached = run(data, config, make_engine((9, 16, 40)))
    # A higher growth level saves too few voxels for this search, which so reads the cube.
    run(data, {**config, "grow": {"snr": 2.4}}, make_engine((9, 16, 40), scratch=tmp_path))
    monkeypatch.setattr(search, "_FEWEST_RUNS", 1)
    monkeypatch.setattr(search, "_VOXELS_PER_RUN", 300)
    halved = run(data, config, make_engine((9, 16, 40), scratch=tmp_path))
    assert cached.size > 5
    np.testing.assert_array_equal(cached.runs, halved.runs)
    np.testing.assert_array_equal(cached.offsets, halved.offsets)


def test_reliability_searches_both_signs(make_engine):
    data = np.zeros((3, 9, 9))
    data[1, 1, 1], data[1, 7, 7] = 2, -2
    config = {"threshold": {"flux": 1}, "reject": KEEP_ALL, "reliability": {}}
    assert voxels_of(run(data, config, make_engine())) == [[(1, 1, 1)], [(1, 7, 7)]]


def test_too_many_detections_are_refused_early(make_engine, monkeypatch):
    monkeypatch.setattr(search, "_DRIVER_BYTES_PER_SOURCE", 1 << 22)
    data = np.zeros((40, 40, 40))
    data[::2, ::2, ::2] = 1
    config = {"threshold": {"flux": 0.5}, "merge": {"channels": 1}, "reject": KEEP_ALL}
    with pytest.raises(InputError, match=r"500 sources .* first 6\.2% .*Raise the threshold"):
        run(data, config, make_engine((10, 10, 10)))


def test_noise_that_joins_into_one_object_is_refused_early_too(make_engine, monkeypatch):
    monkeypatch.setattr(search, "_DRIVER_BYTES_PER_RUN", 1 << 20)
    data = np.random.default_rng(0).normal(size=(40, 40, 40))
    with pytest.raises(InputError, match=r"0 sources and [\d,]+ runs in the first 12\.5%"):
        run(data, {"threshold": {"flux": 0}}, make_engine((20, 20, 20)))


@given(seed=st.integers(0, 99), start=st.tuples(*[st.integers(0, 5)] * 3), rows=st.integers(1, 70))
def test_the_index_gives_back_the_runs_of_any_box(make_engine, monkeypatch, seed, start, rows):
    monkeypatch.setattr(run_index, "_PIECE", 7)
    data = np.random.default_rng(seed).normal(size=(7, 80, 9))
    engine = make_engine()
    config = {"threshold": {"flux": 1.4}, "merge": {"channels": 1}, "reject": KEEP_ALL}
    sources = run(data, config, engine)
    expected = np.zeros(data.shape, int)
    for label, voxels in enumerate(voxels_of(sources), 1):
        expected[tuple(np.transpose(voxels))] = label
    box = Box(start, (6, start[1] + rows, 8))
    index = RunIndex.save(sources, data.shape, engine)
    np.testing.assert_array_equal(index.paint(box), expected[box.slices])
    runs, labels = index.read(box)
    listed = np.column_stack([labels, runs]).tolist()
    assert listed == sorted(listed)
    assert runs[:, 3].sum() == np.count_nonzero(expected[box.slices])
