"""Files are read and written in long pieces, and no page of one has two writers."""

import math
from collections import Counter
from functools import partial
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st

from chunkfinder.detect.run_index import RunIndex
from chunkfinder.detect.scans import Sources
from chunkfinder.engine.blocks import Box
from chunkfinder.output.images import mask
from chunkfinder.output.images.resume import copy_to_image, resume_image
from chunkfinder.readers import tiles
from chunkfinder.readers.convert import convert
from chunkfinder.readers.open import open_cube
from chunkfinder.store import pages
from chunkfinder.volumes.volume import ArrayVolume

MIB = 1 << 20
TYPES = "FREQ", "DEC--SIN", "RA---SIN"
shapes = st.tuples(*[st.integers(1, 24)] * 3)
orders = st.permutations(range(3))


def header_of(shape, order):
    """For a file whose axes, slowest first, are these of z, y and x."""
    header = fits.Header({"NAXIS": 3})
    for number, axis in enumerate(order[::-1], 1):
        header.update({f"NAXIS{number}": shape[axis], f"CTYPE{number}": TYPES[axis]})
    return header


def watch_results(engine):
    """Return the list to which each task's result is added."""
    found, runner = [], engine.runner

    def run(stage, task, items, finished):
        runner(stage, task, items, lambda n, result: (found.append(result), finished(n, result)))

    engine.runner = run
    return found


def writers_of_pages(results, page):
    def pages_of(written):
        rows = written.tolist()
        return {
            n for _, at, size, _ in rows for n in range(at // page, (at + size - 1) // page + 1)
        }

    return Counter(page for written in results for page in pages_of(written))


def mean_piece(action, kind):
    """The bytes that this process moves with each call to read, or to write."""
    before = psutil.Process().io_counters()._asdict()
    action()
    used = {name: n - before[name] for name, n in psutil.Process().io_counters()._asdict().items()}
    return used[f"{kind}_chars"] / used[f"{kind}_count"]


@given(shapes, shapes, orders, st.sampled_from(["u1", "f4"]), st.sampled_from([16, 128]))
def test_each_page_of_a_cube_has_one_writer(
    make_engine, tmp_path_factory, shape, block, order, dtype, page
):
    data = np.random.default_rng(0).integers(1, 200, shape).astype(np.float32)
    path, engine = tmp_path_factory.mktemp("cube") / "c.fits", make_engine(block)
    results = watch_results(engine)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(pages, "PAGE_BYTES", page)
        patch.setattr(pages, "PIECE_BYTES", page)
        image = resume_image(path, header_of(shape, order), dtype, engine)
        copy_to_image(ArrayVolume(data), image, engine, "write")
    np.testing.assert_array_equal(fits.getdata(path), data.transpose(order))
    assert set(writers_of_pages(results, page).values()) == {1}


def write_mask(labels, order, path, engine):
    """Write the mask of sources whose runs are single voxels, or the pairs marked negative."""
    places = np.argwhere(labels)
    runs = np.column_stack([places, 1 + (labels[labels != 0] < 0)]).astype(np.int32)
    index = RunIndex.save(Sources(runs, np.arange(len(runs) + 1)), labels.shape, engine)
    cube = SimpleNamespace(image_header=lambda axes: header_of(labels.shape, order))
    mask.write_mask(SimpleNamespace(cube=cube, measured=SimpleNamespace(index=index)), path, engine)
    return index.paint(Box.of(labels.shape)).transpose(order)


@given(shapes, orders)
def test_each_page_of_the_mask_has_one_writer(make_engine, tmp_path_factory, shape, order):
    labels = np.zeros((shape[0], shape[1], 2 * shape[2]), int)
    labels[:, :, ::2] = np.random.default_rng(1).choice([0, 1, -1], shape, p=[0.9, 0.05, 0.05])
    labels[-1, -1, -2] = -1
    path, engine = tmp_path_factory.mktemp("mask") / "m.fits", make_engine()
    results = watch_results(engine)
    with pytest.MonkeyPatch.context() as patch:
        for name, size in (
            ("PIECE_BYTES", 128),
            ("_WINDOW_BYTES", 512),
            ("_LOCAL_PIECE_BYTES", 32),
        ):
            patch.setattr(mask, name, size)
        expected = write_mask(labels, order, path, engine)
    np.testing.assert_array_equal(fits.getdata(path), expected)
    assert set(writers_of_pages(results, 128).values()) == {1}


def test_on_a_shared_file_system_the_mask_goes_in_long_pieces(make_engine, tmp_path, monkeypatch):
    labels, sizes, write = np.zeros((8, 64, 4096), int), [], mask.write_scattered
    labels[2:7:2, 5:9, 100] = 1

    def watched(descriptor, offset, spans, data):
        sizes.extend(np.diff(spans).ravel())
        write(descriptor, offset, spans, data)

    monkeypatch.setattr(mask, "is_local", lambda _: False)
    monkeypatch.setattr(mask, "write_scattered", watched)
    expected = write_mask(labels, range(3), tmp_path / "m.fits", make_engine())
    np.testing.assert_array_equal(fits.getdata(tmp_path / "m.fits"), expected)
    assert sizes == [MIB] * 3


def test_what_was_altered_between_two_attempts_is_written_again(make_engine, tmp_path):
    data = np.random.default_rng(0).random((40, 64, 64), np.float32)

    def attempt():
        engine = make_engine((10, 64, 64), scratch=tmp_path / "scratch")
        image = resume_image(tmp_path / "c.fits", header_of(data.shape, range(3)), "f4", engine)
        copy_to_image(ArrayVolume(data), image, engine, "write")
        return engine.timings[0].reused

    attempt()
    with (tmp_path / "c.fits").open("r+b") as file:
        for offset in (100, 300_000):
            file.seek(offset)
            file.write(bytes(100))
    assert attempt() == 3
    np.testing.assert_array_equal(fits.getdata(tmp_path / "c.fits"), data)


@pytest.mark.skipif(not psutil.LINUX, reason="counts system calls in /proc")
def test_a_wide_cube_is_read_stored_and_written_in_long_pieces(make_engine, tmp_path, monkeypatch):
    data = np.random.default_rng(0).random((16, 96, 12254), np.float32)
    fits.writeto(tmp_path / "c.fits", data)
    cube, engine = open_cube(tmp_path / "c.fits"), make_engine()
    stored = convert(cube, engine)
    block = Box.of(stored.array.shard).overlap(Box.of(data.shape))
    assert mean_piece(partial(cube.voxels.read, block), "read") > MIB
    assert mean_piece(partial(stored.read, block), "read") > 0.8 * MIB  # with the index, and /proc
    rewrite = partial(stored.array.write_shard, block, [(block, data[block.slices])])
    assert mean_piece(rewrite, "write") > 0.9 * MIB

    results = watch_results(engine)
    image = resume_image(tmp_path / "out.fits", cube.image_header(), "f4", engine)
    copy_to_image(stored, image, engine, "write")
    assert np.concatenate(results)[:, 2].min() > MIB
    np.testing.assert_array_equal(fits.getdata(image.path), data)


@pytest.mark.parametrize("tile", [None, (1, 10, 100)])
def test_conversion_decodes_each_tile_once(make_engine, tmp_path, monkeypatch, tile):
    data = np.random.default_rng(0).integers(0, 100, (4, 70, 12254), np.int16)
    fits.CompImageHDU(data, tile_shape=tile).writeto(tmp_path / "c.fits.fz")
    decoded, decompress = [], tiles.TiledArray._decompress

    def counting(self, descriptor, row, lengths):
        decoded.append(math.prod(lengths))
        return decompress(self, descriptor, row, lengths)

    cube = open_cube(tmp_path / "c.fits.fz")
    monkeypatch.setattr(tiles.TiledArray, "_decompress", counting)
    np.testing.assert_array_equal(convert(cube, make_engine()).read(Box.of(data.shape)), data)
    assert sum(decoded) == data.size
