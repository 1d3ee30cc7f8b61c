import json
import os
from functools import partial

import dask.array
import numpy as np
import pytest
import zarr
from hypothesis import given
from hypothesis import strategies as st

from chunkfinder.engine.blocks import Box
from chunkfinder.engine.checkpoint.records import Damaged
from chunkfinder.engine.plan.recorder import record
from chunkfinder.errors import InputError
from chunkfinder.store.format import StoredVolume, is_store, open_store
from chunkfinder.store.keep import fill_array, keep, release
from chunkfinder.volumes.volume import ArrayVolume

SHAPE = (19, 70, 133)
blocks = st.none() | st.tuples(st.integers(3, 25), st.integers(8, 80), st.integers(9, 140))


@st.composite
def boxes(draw):
    ends = [sorted(draw(st.sets(st.integers(0, n), min_size=2, max_size=2))) for n in SHAPE]
    return Box(*zip(*ends, strict=True))


@pytest.fixture
def data():
    data = np.random.default_rng(1).normal(size=SHAPE).astype(np.float32)
    data[:, :40, :70] = np.nan
    return data


class Watched(ArrayVolume):
    """Counts the voxels read, and fails once that passes a limit."""

    voxels_read, limit = 0, np.inf

    def read(self, box):
        if self.voxels_read > self.limit:
            raise KeyboardInterrupt
        self.voxels_read += box.size
        return super().read(box)


@given(block=blocks, box=boxes(), in_memory=st.booleans())
def test_any_box_reads_back(make_engine, data, block, box, in_memory):
    kept = keep(ArrayVolume(data), make_engine(block), "cube", in_memory=in_memory)
    np.testing.assert_array_equal(kept.read(box), data[box.slices])
    assert kept.counts().total == np.isfinite(data).sum()


@given(block=blocks, box=boxes())
def test_packed_bits_read_back(make_engine, data, block, box):
    packed, engine = np.packbits(data > 1, axis=2), make_engine(block)
    stage = engine.budget.stage("mask", packed.shape, lambda _: 1)
    array = fill_array(lambda part: packed[part.slices], packed.shape, "uint8", stage, engine)
    np.testing.assert_array_equal(StoredVolume(array, SHAPE, "key").read(box), data[box.slices] > 1)


@pytest.mark.parametrize("block", [None, (7, 30, 50)])
def test_zarr_and_dask_read_the_store(make_engine, data, block):
    path = keep(ArrayVolume(data), make_engine(block), "cube", cube={"a": 1}).array.path
    np.testing.assert_array_equal(zarr.open(path, mode="r")[:], data)
    np.testing.assert_array_equal(dask.array.from_zarr(str(path)).compute(), data)
    assert is_store(path)
    assert open_store(path).attributes == {"a": 1}


def test_blank_chunks_take_no_space_and_the_plan_bounds_the_rest(make_engine, data):
    engine = make_engine((19, 10, 10))
    plan = record(partial(keep, ArrayVolume(data), name="cube"), engine.budget)
    kept = keep(ArrayVolume(data), engine, "cube")
    size = sum(file.stat().st_size for file in kept.array.path.glob("c.*"))
    assert size < 0.75 * kept.array.most_bytes
    assert sum(f.stat().st_size for f in engine.scratch.root.rglob("*")) < plan.scratch_bytes
    release(kept, engine)
    assert not kept.array.path.exists()


def test_an_interrupted_store_goes_on_under_another_block_shape(make_engine, data, tmp_path):
    volume = Watched(data)
    volume.limit = data.size / 2
    with pytest.raises(KeyboardInterrupt):
        keep(volume, make_engine((5, 20, 133), workers=1, scratch=tmp_path), "cube")
    volume.voxels_read, volume.limit = 0, np.inf
    kept = keep(volume, make_engine((19, 9, 9), scratch=tmp_path), "cube")
    assert 0 < volume.voxels_read < 0.6 * data.size
    np.testing.assert_array_equal(kept.read(Box.of(SHAPE)), data)
    assert kept.counts().total == np.isfinite(data).sum()


@pytest.mark.parametrize("damage", [os.unlink, lambda file: os.truncate(file, 999)])
def test_a_damaged_shard_is_an_error_and_alone_is_remade(make_engine, data, tmp_path, damage):
    kept = keep(ArrayVolume(data), make_engine((10, 35, 133), scratch=tmp_path), "cube")
    damage(kept.array.path / "c.1.1.0")
    with pytest.raises(Damaged, match=r"c\.1\.1\.0"):
        kept.read(Box.of(SHAPE))
    with pytest.raises(InputError, match=r"c\.1\.1\.0"):
        open_store(kept.array.path)
    volume = Watched(data)
    again = keep(volume, make_engine((10, 35, 133), scratch=tmp_path), "cube")
    assert volume.voxels_read == 9 * 35 * 133
    np.testing.assert_array_equal(again.read(Box.of(SHAPE)), data)


def test_a_store_edited_with_zarr_loses_its_key_and_counts(make_engine, data):
    kept = keep(ArrayVolume(data), make_engine(), "cube")
    zarr.open(kept.array.path, mode="r+")[-1, -1, -1] = 7
    edited = open_store(kept.array.path)
    assert edited.key != kept.key
    assert edited.counts() is None
    assert edited.read(Box.of(SHAPE))[-1, -1, -1] == 7


def test_a_later_format_is_refused(make_engine, data):
    file = keep(ArrayVolume(data), make_engine(), "cube").array.path / "zarr.json"
    metadata = json.loads(file.read_text())
    metadata["attributes"]["chunkfinder"]["format"] = 2
    file.write_text(json.dumps(metadata))
    with pytest.raises(InputError, match="Upgrade"):
        open_store(file.parent)
