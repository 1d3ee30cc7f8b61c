"""A stage's planned reads are the voxels that its blocks take from the stored cube."""

import numpy as np
import psutil
import pytest
from hypothesis import given
from hypothesis import strategies as st

from chunkfinder.engine.blocks import Box, Grid
from chunkfinder.engine.plan.footprint import Footprint
from chunkfinder.filters.smoothing import Smoothed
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
