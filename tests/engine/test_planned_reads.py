"""A stage's planned reads are the voxels that its blocks take from the stored cube."""

import math
from functools import partial

import numpy as np
import psutil
import pytest
from hypothesis import given
from hypothesis import strategies as st

from chunkfinder.engine.blocks import Box, Grid
from chunkfinder.engine.plan.budget import Budget
from chunkfinder.engine.plan.footprint import Footprint
from chunkfinder.engine.plan.recorder import record
from chunkfinder.filters.smoothing import Smoothed
from chunkfinder.statistics import channels
from chunkfinder.statistics.channels import measure_channels
from chunkfinder.statistics.noise import list_spread
from chunkfinder.store.keep import keep, storing_stage
from chunkfinder.volumes.arithmetic import Cropped, Difference, Embedded
from chunkfinder.volumes.binning import Binned, SomeChannels
from chunkfinder.volumes.volume import ArrayVolume, Volume

WINDOWS = [np.ones((5, 1, 1), np.float32), np.ones((1, 3, 7), np.float32)]
CHAINS = {
    "halo": lambda cube: Smoothed(cube, WINDOWS),
    "two cubes": lambda cube: Difference(cube, Smoothed(Smoothed(cube, WINDOWS), WINDOWS)),
    "binned": lambda cube: Smoothed(Binned(cube, (2, 3, 4)), WINDOWS),
    "channels": lambda cube: SomeChannels(Smoothed(cube, WINDOWS), [0, 5, 6]),
    "cropped": lambda cube: Cropped(Smoothed(cube, WINDOWS), Box((1, 0, 5), (9, 8, 16))),
    "embedded": lambda cube: Embedded(cube, Box((9, 1, 2), (20, 14, 19)), (21, 30, 19)),
}


class Counting(Volume):
    shape, count = (11, 13, 17), 0

    def read(self, box):
        self.count += box.size
        return np.ones(box.shape, np.float32)


@pytest.mark.parametrize("chain", CHAINS)
@given(block=st.tuples(*[st.integers(3, 18)] * 3))
def test_a_volume_counts_what_it_reads(chain, block):
    cube = Counting()
    volume = CHAINS[chain](cube)
    grid = Grid(Box.of(volume.shape), block)
    for box in grid:
        volume.read(box)
    assert volume.voxels_read(Footprint.of(grid)) == cube.count


@pytest.mark.skipif(not psutil.LINUX, reason="only Linux counts the bytes that are read")
def test_a_halo_in_a_store_costs_whole_chunks(make_engine):
    engine = make_engine(block=(16, 32, 128))
    stored = keep(ArrayVolume(np.ones((32, 64, 256), np.float32)), engine, "cube")
    volume = Smoothed(stored, WINDOWS)
    stage = storing_stage(volume, engine.budget, "smooth")
    volume.read(Box.of((1, 1, 1)))  # loads the kernels
    before = psutil.Process().io_counters().read_chars
    for box in stage.grid:
        volume.read(box)
    read = psutil.Process().io_counters().read_chars - before
    assert read > 3 * 4 * 32 * 64 * 256
    assert 4 * stage.voxels_read == pytest.approx(read, rel=0.02)


@pytest.mark.parametrize(("memory", "reads"), [(1 << 30, 1), (80_000, 2 * 4)])
def test_large_planes_are_read_once_if_they_fit(make_engine, monkeypatch, memory, reads):
    values = np.random.default_rng(0).normal(size=(8, 96, 128)).astype(np.float32)
    stored = keep(ArrayVolume(values), make_engine(), "cube")
    monkeypatch.setattr(channels, "_STRIP", 16 * 128)
    monkeypatch.setattr(channels, "list_workspace", lambda *_: -stored.array.workspace)
    engine, measure = make_engine(memory=memory), partial(measure_channels, stored, list_spread)
    (stage,) = record(lambda engine: measure(engine, "channels"), engine.budget).stages
    assert stage.voxels_read == reads * values.size
    expected = 1.482602218505602 * np.sort(np.abs(values).reshape(8, -1))[:, 96 * 64].astype(float)
    np.testing.assert_allclose(measure(engine, "channels"), expected, rtol=1e-14)


@pytest.mark.parametrize(("memory", "least", "most"), [(1 << 29, 1.3, 3), (1 << 36, 1, 1.2)])
def test_blocks_grow_into_the_memory_to_spare_halos(memory, least, most):
    shape, halo = (4000, 10000, 12000), (15, 15, 15)
    stage = Budget(memory, 0, 4).stage(
        "smooth", shape, lambda block: 16 * math.prod(block), halo=halo, enlarge=True
    )
    assert least < stage.voxels_read / math.prod(shape) < most
    assert stage.peak <= memory
    assert stage.concurrency == 4
    assert len(stage.tasks) >= 1024
