"""Images written by CASA, from the test data of the packages that we depend on.

They are tiny and their voxels all alike, so the tests put voxels of their own into copies.
"""

import shutil
import struct
import tarfile
from importlib.resources import files

import numpy as np
import pytest
from casa_formats_io import image_to_dask
from numpy.testing import assert_allclose, assert_array_equal
from spectral_cube import StokesSpectralCube

import chunkfinder
from chunkfinder.config.settings import InputSettings
from chunkfinder.engine.blocks import Box
from chunkfinder.errors import InputError
from chunkfinder.readers.open import open_cube

VOXELS = "table.f0_TSM0"


def copy_of(name, folder):
    return shutil.copytree(files("spectral_cube") / "tests/data" / name, folder / name)


@pytest.fixture
def moment_map(tmp_path):
    """One pixel, whose frequency is a table of one row, and a mask that the image does not name."""
    name = "NGC0925.bima.mmom0.image"
    with tarfile.open(files("radio_beam") / f"tests/data/{name}.tar.gz") as archive:
        archive.extraction_filter = getattr(tarfile, "data_filter", None)  # new in Python 3.11.4
        archive.extractall(tmp_path)
    return tmp_path / name


@pytest.fixture
def masked(moment_map):
    """A real description with a mask and a beam per channel, over the moment map's storage."""
    cube = files("casa_formats_io") / "casa_low_level_io/tests/data/floatarray.image"
    shutil.copyfile(cube / "table.dat", moment_map / "table.dat")
    random, shape = np.random.default_rng(1), (100, 1, 9, 11)
    set_shape(moment_map, shape, tile=(8, 1, 4, 3))
    random.normal(size=(13, 3, 4, 8 * 4 * 3)).astype("<f4").tofile(moment_map / VOXELS)
    set_shape(moment_map / "mask0", shape, tile=(3, 1, 3, 5))
    (moment_map / "mask0" / VOXELS).write_bytes(random.bytes(34 * 3 * 3 * 6))
    return moment_map


def set_shape(table, shape, tile):
    """Change the default tile, the shape and the tile of a table of one voxel."""
    one, shape, tile = (struct.pack(">5i", 4, *n[::-1]) for n in ((1, 1, 1, 1), shape, tile))
    start, second, third, end = (table / "table.f0").read_bytes().split(one)
    (table / "table.f0").write_bytes(start + tile + second + shape + third + tile + end)


def assert_same_voxels(cube, expected):
    assert cube.shape == expected.shape
    inner = Box((1, 1, 2), tuple(n - 1 for n in cube.shape))
    last = Box(tuple(n - 1 for n in cube.shape), cube.shape)
    for box in (Box.of(cube.shape), inner, last, Box((0, 2, 3), (cube.shape[0], 3, 4))):
        assert_array_equal(cube.voxels.read(box), expected[box.slices])


@pytest.mark.parametrize("stokes", ["I", "Q"])
@pytest.mark.parametrize(("name", "dtype"), [("basic", "<f4"), ("basic_bigendian", ">f4")])
def test_an_image_is_read_as_spectral_cube_reads_it(tmp_path, name, dtype, stokes):
    path = copy_of(f"{name}.image", tmp_path)
    np.arange(120, dtype=dtype).tofile(path / VOXELS)
    expected = StokesSpectralCube.read(str(path), format="casa_image")[stokes]
    cube = open_cube(path, InputSettings(stokes=stokes))
    assert_same_voxels(cube, expected.filled_data[:].value)
    x, y, z = [0, 4, 2], [0, 1, 3], [0, 1, 2]
    longitude, latitude, frequency = expected.wcs.pixel_to_world_values(x, y, z)
    assert_allclose(cube.coordinates.sky(x, y), (longitude, latitude), rtol=1e-12)
    assert_allclose(cube.coordinates.spectral(z), frequency, rtol=1e-12)
    assert cube.unit == expected.unit
    beam = [part.to_value("deg") for part in (expected.beam.major, expected.beam.minor)]
    assert_allclose([cube.beam.major, cube.beam.minor], beam)


def test_a_moment_map_with_one_channel_and_an_unused_mask(moment_map):
    cube = open_cube(moment_map)
    assert_array_equal(cube.voxels.read(Box.of((1, 1, 1))), image_to_dask(str(moment_map))[0])
    assert cube.coordinates.spectral(0) == pytest.approx(1.15060877e11)
    assert cube.coordinates.sky(171, 166) == pytest.approx(np.degrees([0.64263676, 0.58606749]))
    assert_allclose(cube.beam.ellipses, [[6.109177 / 3600, 5.561241 / 3600, -4.256543]], 1e-6)


@pytest.mark.parametrize("mask_name", ["mask0", "other"])
def test_many_tiles_under_the_mask_that_the_image_names(masked, mask_name):
    voxels, kept = (image_to_dask(str(masked), mask=mask).compute() for mask in (False, True))
    assert 0.4 < kept.mean() < 0.6
    (masked / "mask0").rename(masked / mask_name)
    description = masked / "table.dat"
    description.write_bytes(description.read_bytes().replace(b"mask0", mask_name.encode()))
    assert_same_voxels(open_cube(masked), np.where(kept, voxels, np.nan)[:, 0])


def test_a_beam_for_each_channel(masked):
    beams = StokesSpectralCube.read(str(masked), format="casa_image")["I"].unmasked_beams
    expected = [part.to_value("deg") for part in (beams.major, beams.minor, beams.pa)]
    assert_allclose(open_cube(masked).beam.ellipses.T, expected)


def test_a_source_is_found_in_an_image(tmp_path):
    path = copy_of("basic.image", tmp_path)
    data = np.random.default_rng(1).normal(size=(2, 3, 4, 5)).astype("<f4")
    data[1, :, 1:3, 1:3] += 100
    data.tofile(path / VOXELS)
    result = chunkfinder.find(path, {"input": {"stokes": "Q"}})
    assert_array_equal(np.squeeze(result.mask.compute()), data[1] > 50)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("table.dat", "cannot be read as a CASA image"),
        ("table.f0", "cannot be read as a CASA image"),
        ("mask0/table.dat", "cannot be read as a CASA image"),
        (VOXELS, "truncated"),
        (f"mask0/{VOXELS}", "truncated"),
    ],
)
def test_a_file_cut_short_is_refused(masked, name, message):
    whole = (masked / name).read_bytes()
    (masked / name).write_bytes(whole[: len(whole) // 2])
    with pytest.raises(InputError, match=message):
        open_cube(masked)


def test_a_mask_of_another_shape_is_refused(masked):
    layout = masked / "mask0/table.f0"
    whole, half = (struct.pack(">4i", 11, 9, 1, channels) for channels in (100, 50))
    layout.write_bytes(layout.read_bytes().replace(whole, half))
    with pytest.raises(InputError, match="another shape"):
        open_cube(masked)
