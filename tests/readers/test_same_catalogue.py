"""The container, the axis order and empty data, seen through a whole search."""

import gzip

import dask.array
import numpy as np
import pytest
import zarr
from astropy.io import fits
from cubes import make_header, write_cube
from numpy.testing import assert_array_equal

import chunkfinder
from chunkfinder.config.sections.compute import ComputeSettings
from chunkfinder.config.settings import InputSettings, Settings
from chunkfinder.engine.blocks import Box
from chunkfinder.errors import InputError
from chunkfinder.readers.convert import convert_cube
from chunkfinder.readers.open import open_cube

SHAPE = (14, 17, 19)
HEADER = make_header(SHAPE)
DATA = np.random.default_rng(5).normal(size=SHAPE).astype(np.float32)
DATA[1:5, 3:6, 2:7] += 9
DATA[8:13, 10:14, 12:15] += 12
DATA[:, 0, 0] = np.nan


def search(source, folder, header=None, **settings):
    output = {"directory": folder, "products": ["mask"]}
    config = {"input": settings, "output": output, "compute": {"block": [8, 9, 12]}}
    return chunkfinder.find(source, config, header=header).catalogue


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    folder = tmp_path_factory.mktemp("plain")
    catalogue = search(write_cube(folder / "c.fits", DATA), folder / "results")
    assert len(catalogue) == 2
    return catalogue, fits.getdata(folder / "results" / "mask.fits")


@pytest.mark.parametrize("kind", ["gzip", "tiled", "zarr", "store", "dask", "zyx", "yszx"])
def test_every_container_gives_the_same_catalogue(tmp_path, expected, kind):
    (catalogue, mask), source, header = expected, tmp_path / "cube", None
    plain = write_cube(tmp_path / "c.fits", DATA)
    if kind == "gzip":
        source.write_bytes(gzip.compress(plain.read_bytes()))
    elif kind == "tiled":
        options = {"compression_type": "GZIP_2", "quantize_level": 0, "tile_shape": (4, 8, 8)}
        fits.CompImageHDU(DATA, fits.getheader(plain), **options).writeto(source)
    elif kind == "zarr":
        zarr.create_array(source, data=DATA, attributes={"header": HEADER.tostring()})
    elif kind == "store":
        convert_cube(
            Settings.model_validate({"input": {"path": plain}}).input, ComputeSettings(), source
        )
    elif kind == "dask":
        source, header = dask.array.from_array(DATA, 10), fits.getheader(plain)
    else:
        axes = ["szyx".index(axis) - 4 for axis in kind[::-1]]
        data, mask = ((a[None] if "s" in kind else a).transpose(axes) for a in (DATA, mask))
        write_cube(source, data, kind)
    found = search(source, tmp_path / "results", header)
    for name in catalogue.colnames:
        assert_array_equal(found[name], catalogue[name], err_msg=name)
    assert_array_equal(fits.getdata(tmp_path / "results" / "mask.fits"), mask, strict=True)


def test_a_store_remembers_its_region_and_plane(tmp_path):
    path = write_cube(tmp_path / "c.fits", np.stack([DATA, -DATA]))
    settings = {"input": {"path": path, "stokes": "Q", "region": "[3:19,*,2:9]"}}
    store = convert_cube(Settings.model_validate(settings).input, ComputeSettings(), None)
    cube = open_cube(store, InputSettings(region="[1:7,5:8,4:14]"))
    assert (cube.region, cube.full_shape) == (Box((3, 4, 2), (9, 8, 7)), SHAPE)
    assert_array_equal(cube.voxels.read(Box.of(cube.shape)), -DATA[cube.region.slices])
    original = open_cube(path, InputSettings(stokes=1, region="[3:7,5:8,4:9]"))
    assert cube.image_header() == original.image_header()
    with pytest.raises(InputError, match="holds only plane 1"):
        open_cube(store, InputSettings(stokes="I"))


@pytest.mark.parametrize("value", [np.nan, 0, 3])
def test_an_empty_cube_has_no_sources(tmp_path, value):
    assert not len(search(np.full(SHAPE, value, np.float32), tmp_path, HEADER))
