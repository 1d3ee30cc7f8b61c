"""Several scales at a time through scratch, against the reconstruction in memory."""

import tracemalloc
from functools import partial

import numpy as np
import pytest
from cubes import Unread
from filter_reference import noisy_cube, same_bits, volume_of, voxels_of

from chunkfinder.config.sections.search import WaveletSettings
from chunkfinder.engine.checkpoint.keys import key_of
from chunkfinder.engine.engine import Engine
from chunkfinder.engine.plan.budget import MIB, Budget
from chunkfinder.engine.plan.recorder import record
from chunkfinder.filters import wavelet, wavelet_sweeps
from chunkfinder.filters.wavelet_planes import channel_at, walk
from chunkfinder.statistics import quantiles


def reconstructed(data, engine, robust=True, **options):
    chosen = WaveletSettings(**{"dimensions": 3, "max_iterations": 2, **options})
    return voxels_of(wavelet.reconstruct(volume_of(data), chosen, robust, engine), (5, 64, 64))


@pytest.fixture
def in_sweeps(monkeypatch):
    """Call this, and any cube goes through scratch a plane at a time."""

    def switch():
        monkeypatch.setattr(wavelet, "_LARGEST_IN_MEMORY", 0)
        monkeypatch.setattr(wavelet_sweeps, "_SMALLEST_PLANE", 0)

    return switch


def stores(engine):
    return list(engine.scratch.root.glob("*/*.zarr"))


def stages(engine):
    return [timing.name for timing in engine.timings]


@pytest.mark.parametrize("channels", [5, 17, 18, 33, 43, 64])
@pytest.mark.parametrize("spacing", [1, 2, 8])
def test_a_walk_visits_each_channel_once(channels, spacing):
    mirrored = np.pad(np.arange(channels), (0, 20 * channels), mode="reflect")
    positions = walk(channels, spacing)
    assert sorted(mirrored[list(positions)]) == list(range(channels))
    assert [channel_at(n, channels) for n in positions] == list(mirrored[list(positions)])


@pytest.mark.parametrize(
    ("shape", "block", "robust", "options"),
    [
        ((18, 17, 19), None, True, {"snr": 2}),
        ((33, 34, 35), (7, 9, 11), True, {"kernel": "triangle", "snr": 1}),
        ((21, 17, 20), (2, 9, 11), False, {"kernel": "haar", "max_scale": 2}),
        ((17, 18, 17), None, True, {"kernel": "haar", "min_scale": 3}),
    ],
)
def test_sweeps_and_memory_agree(make_engine, in_sweeps, shape, block, robust, options):
    data = noisy_cube(shape)
    data[1] = np.nan
    expected = reconstructed(data, make_engine(), robust, **options)
    in_sweeps()
    engine = make_engine(block, workers=1, shared=robust)
    assert same_bits(reconstructed(data, engine, robust, **options), expected)
    assert any("scales 1 to" in name for name in stages(engine))
    assert len(stores(engine)) == 1


@pytest.mark.parametrize(("shape", "settled"), [((41, 41, 9), True), ((41, 40, 9), False)])
def test_one_sweep_settles_a_threshold_that_has_one_central_value(
    make_engine, in_sweeps, shape, settled
):
    data = noisy_cube(shape, blanks=False)
    expected = reconstructed(data, make_engine(), snr=3)
    in_sweeps()
    engine = make_engine(workers=1)
    assert same_bits(reconstructed(data, engine, snr=3), expected)
    assert ("wavelet pass 2, scales 1 to 2: refine" not in stages(engine)) == settled


def test_the_residual_of_a_large_cube_is_measured_with_a_guess(make_engine, in_sweeps, monkeypatch):
    data = noisy_cube((18, 17, 19))
    expected = reconstructed(data, make_engine(), max_iterations=9)
    in_sweeps()
    monkeypatch.setattr(quantiles, "_FEWEST_TO_GUESS", 0)
    monkeypatch.setattr(quantiles, "_MOST_SAMPLED", np.inf)
    engine = make_engine()
    assert same_bits(reconstructed(data, engine, max_iterations=9), expected)
    assert "wavelet pass 1: residual: sample" in stages(engine)
    assert len(engine.scratch.entries()) == 2  # the result, and the record of the steps


class Killed(Exception):
    pass


@pytest.mark.parametrize("memories", [[1024], [1024, 400, 400, 100]], ids=["same", "changing"])
def test_sweeps_resume_within_four_cubes(make_engine, in_sweeps, monkeypatch, tmp_path, memories):
    data = noisy_cube((18, 17, 19))
    expected = reconstructed(data, make_engine(), kernel="triangle")
    in_sweeps()
    monkeypatch.setattr(wavelet_sweeps, "LEVEL_BYTES", 100 * MIB)  # as if the planes were large
    finished, most, names, run_stage = [], [], set(), Engine.run

    def die_after_each_stage(engine, stage, task, *arguments, **options):
        run_stage(engine, stage, task, *arguments, **options)
        most.append(len(stores(engine)))
        names.add(stage.name)
        if (key := key_of(task)) not in finished:
            finished.append(key)
            raise Killed

    monkeypatch.setattr(Engine, "run", die_after_each_stage)
    while True:
        memory = memories[len(finished) % len(memories)] * MIB
        engine = make_engine(memory=memory, workers=1, scratch=tmp_path / "shared")
        try:
            found = reconstructed(data, engine, kernel="triangle")
            break
        except Killed:
            assert sum(timing.tasks > timing.reused for timing in engine.timings) == 1
    assert same_bits(found, expected)
    assert max(most) <= 4
    assert len(stores(engine)) == 1
    assert any("smooth z" in name for name in names) == (len(memories) > 1)


def test_the_stated_need_covers_the_peak(make_engine, in_sweeps, monkeypatch):
    in_sweeps()
    reconstructed(noisy_cube((17, 17, 17)), make_engine(workers=1))  # compiles
    peaks, run_stage = {}, Engine.run

    def traced(engine, stage, *arguments, **options):
        tracemalloc.start()
        run_stage(engine, stage, *arguments, **options)
        peaks[stage.name] = tracemalloc.get_traced_memory()[1] / stage.peak
        tracemalloc.stop()

    monkeypatch.setattr(Engine, "run", traced)
    reconstructed(noisy_cube((17, 512, 640)), make_engine(workers=1), max_iterations=1)
    assert 0.3 < peaks["wavelet pass 1, scales 1 to 3: add"] <= 1
    assert max(peak for name, peak in peaks.items() if "scales" in name) <= 1


@pytest.mark.parametrize(
    ("shape", "memory", "writes"), [((512, 1024, 1024), 1, 5), ((3842, 10683, 12254), 128, 7)]
)
def test_a_pass_writes_the_cube_less_than_once_a_scale(shape, memory, writes):
    flow = partial(wavelet.reconstruct, Unread(shape), WaveletSettings(dimensions=3), True)
    plan = record(flow, Budget(memory << 30, 352 * MIB, 2))
    cube = 4 * np.prod(shape)
    written = sum(stage.scratch_bytes for stage in plan.stages if "pass 2, scale" in stage.name)
    assert written / cube == pytest.approx(writes, rel=0.06)
    assert plan.scratch_bytes / cube == pytest.approx(4, rel=0.06)
