import gzip
import os
import pickle
import tracemalloc
from functools import partial

import numpy as np
import pytest
from astropy.io import fits
from cubes import make_cube, make_header, write_cube
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from chunkfinder.config.settings import InputSettings
from chunkfinder.engine.blocks import Box, Grid
from chunkfinder.engine.plan.recorder import record
from chunkfinder.errors import InputError, RunError
from chunkfinder.readers import fits_file, tiles
from chunkfinder.readers.fits_reader import FitsArray
from chunkfinder.readers.open import open_companion, open_cube, unpacked

SHAPE = (7, 19, 23)
DATA = np.random.default_rng(1).normal(size=SHAPE).astype(np.float32)
blocks = st.tuples(*(st.integers(1, length) for length in SHAPE))


def read_all(volume, block=None):
    voxels = np.empty(volume.shape, np.float32)
    for box in Grid(Box.of(volume.shape), block or volume.shape):
        part = volume.read(box)
        assert part.dtype == np.float32
        assert part.flags.c_contiguous
        voxels[box.slices] = part
    return voxels


def pack(path):
    packed = path.with_name(path.name + ".gz")
    packed.write_bytes(gzip.compress(path.read_bytes(), 1))
    return packed


@given(block=blocks, order=st.permutations("xyzs"))
def test_any_axis_order_in_any_blocks(tmp_path, block, order):
    planes = np.stack([DATA + 1, DATA, DATA - 1])
    stored = planes.transpose(["szyx".index(axis) for axis in order[::-1]])
    path = write_cube(tmp_path / "c.fits", stored, order)
    cube = open_cube(path, InputSettings(stokes="Q", region=(2, 20, 1, 99, 1, 5)))
    assert (cube.origin, cube.full_shape) == ((1, 1, 2), SHAPE)
    assert_array_equal(
        read_all(pickle.loads(pickle.dumps(cube.voxels)), block), DATA[1:6, 1:, 2:21]
    )


@pytest.mark.parametrize("block", [(3, 70, 1500), (2, 70, 1400), (3, 33, 700), (3, 70, 100)])
@pytest.mark.parametrize("dtype", [np.float32, np.int16])
def test_boxes_of_many_pieces_with_short_and_long_gaps(tmp_path, block, dtype):
    data = np.random.default_rng(2).integers(-9999, 9999, (3, 70, 1500)).astype(dtype)
    assert_array_equal(read_all(make_cube(tmp_path / "c.fits", data).voxels, block), data)


@pytest.mark.parametrize("dtype", ["u1", "i2", "i4", "i8", "f4", "f8"])
def test_every_bitpix_with_scaling_and_blank(tmp_path, dtype):
    stored = np.random.default_rng(3).integers(0, 99, SHAPE).astype(dtype)
    hdu = fits.PrimaryHDU(stored, make_header(SHAPE))
    hdu.header.update(BSCALE=0.013, BZERO=-0.7, BLANK=5)
    hdu.writeto(tmp_path / "c.fits", output_verify="ignore")
    expected = (stored.astype(float) * 0.013 - 0.7).astype(np.float32)
    if dtype[0] != "f":
        expected[stored == 5] = np.nan
    assert_array_equal(read_all(open_cube(tmp_path / "c.fits").voxels, (3, 5, 7)), expected)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_whatever_is_not_a_finite_float32_is_blank(tmp_path, dtype):
    huge = 1e300 if dtype == "f8" else np.inf
    values = np.array([1, np.inf, -np.inf, np.nan, huge, -0.0, 1e-44], dtype)
    fits.writeto(tmp_path / "c.fits", values)
    voxels = read_all(open_cube(tmp_path / "c.fits").voxels)
    assert voxels.shape == (7, 1, 1)
    assert_array_equal(voxels.ravel(), np.float32([1, *[np.nan] * 4, 0, 1e-44]))


def test_unsigned_integers(tmp_path):
    data = np.array([[0, 40000], [65535, 1]], np.uint16)
    assert_array_equal(read_all(make_cube(tmp_path / "c.fits", data).voxels)[0], data)


@pytest.mark.parametrize(("suffix", "scale"), [("", 1), ("[2]", 1), ("[3]", 2), ("[stat]", 2)])
@pytest.mark.parametrize("packed", [False, True])
def test_extensions(tmp_path, suffix, scale, packed):
    table = fits.BinTableHDU.from_columns([fits.Column("A", "PJ()", array=[[1, 2], [3]])])
    images = [fits.ImageHDU(DATA * n, name=name) for n, name in ((1, "DATA"), (2, "STAT"))]
    path = tmp_path / "c.fits"
    fits.HDUList([fits.PrimaryHDU(), table, *images]).writeto(path)
    path = pack(path) if packed else path
    assert_array_equal(read_all(open_cube(f"{path}{suffix}").voxels), DATA * scale)
    with pytest.raises(InputError, match=r"no image in HDU \[1\]; choose \[DATA\] or \[STAT\]"):
        open_cube(f"{path}[1]")


def test_a_name_may_end_in_brackets(tmp_path):
    assert open_cube(write_cube(tmp_path / "çube [1]", DATA)).shape == SHAPE


def test_gzip_is_unpacked_once_and_keeps_its_key(tmp_path, make_engine):
    cube = open_cube(pack(write_cube(tmp_path / "c.fits", DATA)), InputSettings(region="[2,*,*]"))
    engine = make_engine()
    (stage,) = record(partial(unpacked, cube), engine.budget).stages
    assert stage.scratch_bytes == DATA.nbytes
    assert_array_equal(read_all(cube.voxels, (4, 10, 10)), DATA[:, :, 2:-2])
    for _ in range(2):
        plain = unpacked(cube, engine)
        assert isinstance(plain.voxels.array, FitsArray)
        assert plain.voxels.key == cube.voxels.key
        assert_array_equal(read_all(plain.voxels, (4, 10, 10)), DATA[:, :, 2:-2])
    assert len(engine.timings) == 1


@pytest.mark.parametrize("damage", ["cut", "flip", "short"])
def test_damaged_gzip_is_refused(tmp_path, make_engine, damage):
    plain = write_cube(tmp_path / "c.fits", DATA).read_bytes()
    raw = bytearray(gzip.compress(plain[:-4000] if damage == "short" else plain, 0))
    raw[-3000] ^= damage == "flip"
    (tmp_path / "c.gz").write_bytes(raw[:-500] if damage == "cut" else raw)
    with pytest.raises(InputError, match=r"c\.gz.*truncated"):
        unpacked(open_cube(tmp_path / "c.gz"), make_engine())


@pytest.mark.parametrize(
    ("method", "dtype", "tile", "options"),
    [
        ("RICE_1", "f4", None, {"quantize_method": 1, "dither_seed": 9950}),
        ("RICE_1", "i2", (2, 5, 6), {}),
        ("GZIP_1", "f8", (7, 19, 23), {"quantize_level": 0}),
        ("GZIP_2", "f4", (3, 4, 23), {"quantize_method": 2, "dither_seed": 1}),
        ("HCOMPRESS_1", "i4", (1, 10, 12), {}),
        ("PLIO_1", "i2", (1, 8, 23), {}),
    ],
)
def test_tile_compression_agrees_with_astropy(tmp_path, monkeypatch, method, dtype, tile, options):
    monkeypatch.setattr(tiles, "_STRIP_VOXELS", 300)
    data = np.abs(DATA * 100).astype(dtype)
    if dtype[0] == "f":
        data[2, 3, 4], data[4] = np.nan, 0  # constant tiles go in a column of their own
    hdu = fits.CompImageHDU(
        data, make_header(SHAPE), compression_type=method, tile_shape=tile, **options
    )
    if dtype == "i2":
        hdu.header.update(BSCALE=0.5, BZERO=3.0, BLANK=7)
    hdu.writeto(tmp_path / "c.fz")
    cube = open_cube(tmp_path / "c.fz")
    expected = fits.getdata(tmp_path / "c.fz").astype(np.float32)
    assert cube.beam is not None
    assert_array_equal(read_all(cube.voxels, (4, 15, 16)), expected)


@pytest.mark.parametrize("kind", ["plain", "integers", "transposed", "tiled"])
def test_a_read_stays_within_its_stated_need(tmp_path, kind):
    data = np.random.default_rng(4).normal(size=(16, 256, 512)).astype(np.float32)
    path = tmp_path / "c.fits"
    if kind == "tiled":
        fits.CompImageHDU(data, tile_shape=(1, 64, 512)).writeto(path)
    elif kind == "integers":
        write_cube(path, data.astype("i8"), BSCALE=2.0, BLANK=1)
    else:
        write_cube(path, data, "zxy" if kind == "transposed" else "xyz")
    volume = open_cube(path).voxels
    volume.read(Box.of((1, 1, 1)))
    box = Box((1, 1, 1), volume.shape)
    tracemalloc.start()
    volume.read(box)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak <= volume.need(box.shape)


def test_the_key_is_the_files_identity(tmp_path):
    path = write_cube(tmp_path / "c.fits", np.stack([DATA, DATA]))

    def key(**settings):
        return open_cube(path, InputSettings(**settings)).voxels.key

    first = key()
    assert first == key(flux_unit="mJy/beam", flagged_channels="2")
    os.utime(path, ns=(1, 1))
    assert len({first, key(), key(stokes=1), key(region="[1,1,1,*]")}) == 4


@pytest.mark.parametrize("change", ["shrink", "touch", "delete"])
def test_a_file_that_changes_during_a_run_is_an_error(tmp_path, change):
    path = tmp_path / "c.fits"
    cube = make_cube(path, DATA)
    {"shrink": lambda: os.truncate(path, 5000), "touch": lambda: os.utime(path, ns=(1, 1))}.get(
        change, path.unlink
    )()
    with pytest.raises(RunError, match=r"changed while|No such file"):
        read_all(cube.voxels)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda raw: b"", "empty"),
        (lambda raw: b"<html>404</html>" * 400, "not a FITS file"),
        (lambda raw: b"BZh9" + raw, "decompress it first"),
        (lambda raw: raw[:900], "no END card"),
        (lambda raw: raw[:9000], "promises 12236 bytes .* truncated"),
        (lambda raw: raw.replace(b"           23", b"9000000000023"), "promises"),
        (lambda raw: raw.replace(b"  23", b" -23"), "NAXIS1 is -23"),
        (lambda raw: raw.replace(b" -32", b" -31"), "BITPIX is -31"),
        (lambda raw: raw.replace(b"NAXIS2 ", b"NAXES2 "), "NAXIS2 is missing"),
        (lambda raw: raw.replace(b"BUNIT ", b"BSCALE"), "BSCALE is 'Jy/beam', not a number"),
        (lambda raw: raw.replace(b"BPA   ", b"BSCALE"), "BSCALE is 0"),
        (lambda raw: raw.replace(b"  23", b"   0"), "holds no image"),
    ],
)
def test_refusals_name_the_file_and_the_cause(tmp_path, spoil, message):
    path = write_cube(tmp_path / "c.fits", DATA)
    path.write_bytes(spoil(path.read_bytes()))
    with pytest.raises(InputError, match=rf"c\.fits: .*{message}"):
        open_cube(path)


def test_missing_files_and_other_folders_are_refused(tmp_path):
    with pytest.raises(InputError, match="no such file"):
        open_cube(tmp_path / "none.fits[1]")
    with pytest.raises(InputError, match="not a FITS file, a CASA image or a zarr array"):
        open_cube(tmp_path)


def test_unpadded_data_and_trailing_rubbish_are_accepted(tmp_path):
    raw = write_cube(tmp_path / "c.fits", DATA).read_bytes()
    for variant in (raw[: -(-DATA.nbytes % 2880)], raw + b"rubbish"):
        (tmp_path / "c.fits").write_bytes(variant)
        assert_array_equal(read_all(open_cube(tmp_path / "c.fits").voxels), DATA)


def test_long_histories_are_read_up_to_the_limit(tmp_path, monkeypatch):
    path = write_cube(tmp_path / "c.fits", DATA)
    raw = path.read_bytes()
    path.write_bytes(raw[:480] + b"HISTORY END     of a step".ljust(80) * 36 * 1400 + raw[480:])
    assert_array_equal(read_all(open_cube(path).voxels), DATA)
    monkeypatch.setattr(fits_file, "MOST_HEADER_BYTES", 1 << 20)
    with pytest.raises(InputError, match="limit of 1 MiB"):
        open_cube(path)


def test_too_many_keywords_are_refused(tmp_path):
    path = write_cube(tmp_path / "c.fits", DATA)
    raw = path.read_bytes()
    cards = b"".join(f"K{n:07}= 1".encode().ljust(80) for n in range(36 * 600))
    path.write_bytes(raw[:480] + cards + raw[480:])
    with pytest.raises(InputError, match="more than 20000 keywords"):
        open_cube(path)


def test_companions_have_the_cubes_shape_or_the_regions(tmp_path, make_engine):
    cube = make_cube(tmp_path / "c.fits", DATA, region="[3:9,*,2:4]")
    expected = 2 * DATA[1:4, :, 2:9]
    full = write_cube(tmp_path / "full.fits", 2 * DATA.transpose(), "zyx")
    for path in (full, pack(full), write_cube(tmp_path / "part.fits", expected)):
        assert_array_equal(read_all(open_companion(path, cube, make_engine())), expected)
    with pytest.raises(InputError, match=r"is 23 x 19 x 6, but c\.fits is 23 x 19 x 7"):
        open_companion(write_cube(tmp_path / "w.fits", DATA[1:]), cube)
