import math

import numpy as np
import pytest
from distributions import DRAWS, assert_matches_numpy, draw

from chunkfinder.engine.blocks import Box
from chunkfinder.statistics import guess, quantiles
from chunkfinder.statistics.quantiles import Distribution, Sample, least_statistics
from chunkfinder.volumes.volume import ArrayVolume

SHAPE = (61, 130, 127)


class Watched(ArrayVolume):
    """Counts how often it has been read through."""

    passes = 0.0

    def read(self, box):
        self.passes += box.size / self.array.size
        return super().read(box)


@pytest.fixture(autouse=True)
def guessing_on_small_cubes(monkeypatch):
    monkeypatch.setattr(quantiles, "_FEWEST_TO_GUESS", 1)
    monkeypatch.setattr(quantiles, "_SAMPLED", 1 / 8)
    monkeypatch.setattr(quantiles, "_MOST_SAMPLED", 1 / 4)


def three_sigma(counts):
    middle, spread = least_statistics(counts)
    return middle + 3 * spread


def distribution_of(volume, engine, least_level=three_sigma):
    return Distribution(Sample.of(volume), engine, "test", guess=True, least_level=least_level)


def assert_has_bright_voxels(distribution, data, level):
    positions, values = distribution.bright.read(Box.of(data.shape), level, data.size)
    assert sorted(positions.tolist()) == np.argwhere(data > np.float32(level)).tolist()
    assert np.array_equal(values, data[tuple(positions.T)])


@pytest.mark.parametrize("kind", DRAWS)
def test_statistics_equal_numpys_whatever_is_guessed(make_engine, kind):
    data, engine = draw(kind, SHAPE, 1), make_engine((20, 50, 127))
    assert_matches_numpy(distribution_of(ArrayVolume(data), engine).summarise(), data)
    assert engine.timings[0].name == "test: sample"


@pytest.mark.parametrize("block", [None, (7, 33, 41)])
def test_noise_is_read_once(make_engine, block):
    data = draw("normal", SHAPE, 2)
    data[:, :20] = np.nan
    volume, engine = Watched(data), make_engine(block, workers=1)
    distribution = distribution_of(volume, engine)
    assert_matches_numpy(distribution.summarise(), data)
    assert 1 < volume.passes < 1.25
    assert_has_bright_voxels(distribution, data, 3.1e-3)
    assert not list(engine.scratch.root.glob("guessed*"))


def test_a_sample_that_misleads_costs_a_second_read(make_engine, monkeypatch):
    data = draw("normal", SHAPE, 3)
    data[0] *= 3
    first_plane = [[Box((0, 0, 0), (1, *SHAPE[1:]))]]
    monkeypatch.setattr(quantiles, "scattered_blocks", lambda _: first_plane)
    volume = Watched(data)
    distribution = distribution_of(volume, make_engine(workers=1))
    assert_matches_numpy(distribution.summarise(), data)
    assert 2 < volume.passes < 2.25
    assert_has_bright_voxels(distribution, data, 3.2e-3)


def test_a_task_whose_file_is_damaged_reads_its_part_again(make_engine):
    volume, engine = Watched(draw("normal", SHAPE, 4)), make_engine((31, 65, 127), workers=1)
    distribution, volume.passes = distribution_of(volume, engine), 0
    next(engine.scratch.root.glob("guessed*/0-0-0-*")).write_bytes(b"damaged")
    assert_matches_numpy(distribution.summarise(), volume.array)
    assert volume.passes == 31 * 65 * 127 / math.prod(SHAPE)


def test_a_task_with_too_many_values_to_keep_reads_its_part_again(make_engine, monkeypatch):
    monkeypatch.setattr(guess, "_MOST_VALUES", 5000)
    data = draw("normal", SHAPE, 5)
    data[:4, :30] = 0
    volume = Watched(data)
    distribution = distribution_of(volume, make_engine((8, 33, 127), workers=1))
    volume.passes = 0
    assert_matches_numpy(distribution.summarise(), data)
    assert 0 < volume.passes < 0.25


def test_a_run_resumed_with_other_blocks_and_a_lower_level(make_engine, tmp_path):
    data, scratch = draw("normal", SHAPE, 6), tmp_path / "shared"
    distribution_of(ArrayVolume(data), make_engine((31, 65, 127), scratch=scratch))
    engine = make_engine((20, 50, 64), scratch=scratch)
    distribution = distribution_of(ArrayVolume(data), engine, lambda _: 2**-9)
    assert_matches_numpy(distribution.summarise(), data)
    assert [timing.name for timing in engine.timings] == ["test: refine"]
    assert_has_bright_voxels(distribution, data, 2**-9)


def test_a_small_store_is_sampled_chunk_by_chunk(make_engine, monkeypatch):
    monkeypatch.setattr(quantiles, "_MOST_SAMPLED", 5)
    data, engine = draw("normal", (64, 128, 128), 8), make_engine()
    volume = Watched(data)
    volume.align = 16, 64, 128
    assert_matches_numpy(distribution_of(volume, engine).summarise(), data)
    assert engine.timings[0].name == "test: sample"
    assert volume.passes == pytest.approx(1 + 640 * 4 * 16 * 128 / data.size)


def test_a_region_and_flagged_channels(make_engine):
    data = draw("normal", SHAPE, 7)
    box, flagged = Box((2, 1, 3), (60, 120, 127)), np.arange(SHAPE[0]) % 3 == 0
    sample = Sample.of(ArrayVolume(data), box, flagged)
    summary = Distribution(sample, make_engine((15, 40, 60)), "test", guess=True).summarise()
    assert_matches_numpy(summary, data[box.slices][~flagged[2:60]])


def test_a_cube_that_is_blank_wherever_it_is_sampled(make_engine):
    data = np.full(SHAPE, np.nan, np.float32)
    data[0, 0, :3] = 1, 2, 4
    distribution = distribution_of(ArrayVolume(data), make_engine())
    assert distribution.bright is None
    assert_matches_numpy(distribution.summarise(), data)
