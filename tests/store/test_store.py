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
from chunkfinder.store import checksum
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


@given(place=st.floats(0, 1, exclude_max=True), length=st.sampled_from([0, 1, 4096, 1 << 16]))
def test_an_altered_shard_is_never_read(make_engine, data, place, length):
    """A length of 0 flips one bit; the others zero so many bytes."""
    kept = keep(ArrayVolume(data), make_engine((10, 35, 133)), "cube")
    file = kept.array.path / "c.1.1.0"
    content = np.fromfile(file, np.uint8)
    start = int(place**3 * content.size)  # the index is small, and comes first
    if content[start : start + length].any():
        content[start : start + length] = 0
    else:
        content[start] ^= 4
    content.tofile(file)
    with pytest.raises(Damaged, match=r"c\.1\.1\.0"):
        kept.read(Box.of(SHAPE))


def test_altered_metadata_are_refused_but_added_attributes_are_not(make_engine, data):
    path = keep(ArrayVolume(data), make_engine(), "cube", cube={"CRVAL1": 150.5}).array.path
    zarr.open(path, mode="r+").attrs["note"] = "mine"
    assert open_store(path).attributes == {"CRVAL1": 150.5}
    file = path / "zarr.json"
    file.write_text(file.read_text().replace("150.5", "151.5"))
    with pytest.raises(InputError, match="altered"):
        open_store(path)


def test_the_checksum_is_the_same_without_the_c_library():
    check_value = 0xE3069283  # of CRC-32C, for these nine digits
    assert checksum._through_python(b"123456789", 9) == check_value


def test_on_a_cluster_the_workers_add_up_the_histograms(make_engine, data):
    engine = make_engine((5, 20, 133), shared=False)
    counts = keep(ArrayVolume(data), engine, "cube").counts()
    assert [(t.name, t.tasks) for t in engine.timings] == [("cube", 16), ("cube: add up", 4)]
    assert counts.total == np.isfinite(data).sum()
    assert counts.moments()[0] == pytest.approx(np.nanmean(data, dtype=float), rel=1e-10)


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
    metadata["attributes"]["chunkfinder"]["format"] = 3
    file.write_text(json.dumps(metadata))
    with pytest.raises(InputError, match="Upgrade"):
        open_store(file.parent)
