"""Arrays that xarray wrote are read as xarray reads them, and our stores as zarr left them."""

import os
import shutil

import numpy as np
import pytest
import xarray as xr
import zarr
from astropy.wcs import WCS
from cubes import make_header, write_cube
from numpy.testing import assert_allclose, assert_array_equal

import chunkfinder
from chunkfinder.cli.main import main
from chunkfinder.config.settings import InputSettings
from chunkfinder.engine.blocks import Box
from chunkfinder.errors import InputError
from chunkfinder.readers.open import open_cube

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")
DATA = np.random.default_rng(0).normal(size=(6, 8, 10)).astype(np.float32)
DATA[:, :2] = np.nan


def voxels(source, **settings):
    cube = open_cube(source, InputSettings(**settings))
    return cube.voxels.read(Box.of(cube.shape))


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize(
    "encoding",
    [
        {},
        {"_FillValue": -9999.9},
        {"missing_value": 1e20, "_FillValue": None},
        {"dtype": "i2", "scale_factor": 1e-3, "add_offset": 1.0, "_FillValue": 32767},
        {"dtype": "i2", "scale_factor": 1e-3, "_FillValue": 0},
        {"dtype": "i1", "scale_factor": 0.04, "add_offset": -5, "_Unsigned": "true"}
        | {"_FillValue": -1},
    ],
)  # fmt: skip
def test_blanks_packing_and_order_are_xarrays(tmp_path, version, encoding):
    array = xr.DataArray(DATA, dims=["channel", "y", "x"]).transpose("x", "channel", "y")
    path = tmp_path / "c.zarr"
    array.to_dataset(name="sky").to_zarr(path, zarr_format=version, encoding={"sky": encoding})
    decoded = xr.open_zarr(path)["sky"]
    expected = decoded.transpose("channel", "y", "x").values
    assert np.isnan(expected[:, :2]).all()
    for source in (path, path / "sky", decoded, zarr.open(path / "sky")):
        assert_allclose(voxels(source), expected, atol=1e-6)


def measure(data, units, **attrs):
    return {"data": data, "dims": [], "attrs": {"units": units, **attrs}}


@pytest.mark.parametrize("version", [2, 3])
def test_an_xradio_image(tmp_path, version):
    header, dims = make_header(DATA.shape), ["time", "frequency", "polarization", "l", "m"]
    sky = np.nan_to_num(np.stack([DATA, -DATA], axis=1), nan=99).transpose(0, 1, 3, 2)[None]
    spectral = {"rest_frequency": measure(1420.0, "MHz")}
    spectral["reference_frequency"] = measure(1.41e9, "Hz", observer="lsrk")
    beams = np.radians([0.005, 0.004, 30]) * np.arange(1, 13).reshape(1, 6, 2, 1)
    reference = measure(np.radians([150, -30]).tolist(), "rad", frame="fk5", equinox="j2000.0")
    xr.Dataset(
        {
            "SKY": (dims, sky, {"units": "Jy/beam", "flag": "FLAG_SKY"}),
            "FLAG_SKY": (dims, sky == 99),
            "BEAM_FIT_PARAMS_SKY": ([*dims[:3], "beam_params_label"], beams, {"units": "rad"}),
        },
        {
            "frequency": ("frequency", 1.41e9 + 2e4 * np.arange(6), spectral),
            "polarization": ["I", "V"],
            "l": np.radians(header["CDELT1"]) * (np.arange(10) - 4),
            "m": np.radians(header["CDELT2"]) * (np.arange(8) - 3),
        },
        {"coordinate_system_info": {"projection": "SIN", "reference_direction": reference}},
    ).to_zarr(tmp_path / "c.zarr", zarr_format=version)
    assert_array_equal(voxels(tmp_path / "c.zarr", stokes="V"), -DATA)
    cube = open_cube(tmp_path / "c.zarr", InputSettings(stokes="V"))
    world = cube.coordinates
    assert_allclose(
        [*world.sky(9, 7), world.spectral(5)], WCS(header).wcs_pix2world(9, 7, 5, 0), 1e-11
    )
    assert (world.frame, world.specsys, world.rest_frequency) == ("fk5", "LSRK", 1.42e9)
    assert_allclose(cube.beam.ellipses[:, 0], 0.005 * np.arange(2, 13, 2))


def test_axes_of_longitude_and_latitude(caplog):
    velocity = ("vrad", [0, 1, 2, 3, 4, 5.5], {"units": "km/s"})
    coords = {"vrad": velocity, "glat": 60 + np.arange(8.0), "glon": (355 + np.arange(10.0)) % 360}
    world = open_cube(xr.DataArray(DATA, coords, list(coords))).coordinates
    assert_allclose([*world.sky(9, 7), world.spectral(5)], [4, 67, 5500])
    assert "vrad are uneven" in caplog.text


def test_opening_is_quick_but_a_run_sees_any_changed_chunk(tmp_path, monkeypatch):
    data = np.zeros((12, 12, 4), np.float32) + 0.01
    array = zarr.create_array(tmp_path / "c.zarr", data=data, chunks=(1, 1, 2))
    looked, stat = set(), os.stat
    with monkeypatch.context() as patch:
        patch.setattr(os, "stat", lambda path, **k: looked.add(str(path)) or stat(path, **k))
        open_cube(tmp_path / "c.zarr")
    assert len(looked) < array.nchunks / 4
    config = {"threshold": {"flux": 1}, "compute": {"scratch": tmp_path / "scratch"}}
    config["reject"] = {"min_voxels": 1, "min_pixels": 1, "min_channels": 1}
    assert not len(chunkfinder.find(tmp_path / "c.zarr", config).catalogue)
    y = next(y for y in range(12) if str(tmp_path / f"c.zarr/c/5/{y}/0") not in looked)
    array[5, y, 0] = 9
    assert len(chunkfinder.find(tmp_path / "c.zarr", config).catalogue) == 1


def test_our_store_after_edits_with_zarr(tmp_path):
    data = np.random.default_rng(0).normal(size=(24, 32, 8)).astype(np.float32)
    write_cube(tmp_path / "c.fits", data)
    assert main(["convert", str(tmp_path / "c.fits"), "--set", "compute.block=[8,32,8]"]) == 0

    def edited(name, place, value):
        path = shutil.copytree(tmp_path / "c.zarr", tmp_path / f"{name}.zarr")
        zarr.open(path, mode="r+")[place] = value
        expected = data.copy()
        expected[place] = np.nan
        return path, expected

    for name, place, value in (("inf", (3, 3, 3), np.inf), ("chunk", np.s_[:4], np.nan),
                               ("shard", np.s_[:12], np.nan)):  # fmt: skip
        path, expected = edited(name, place, value)
        assert_array_equal(voxels(path), expected)
        assert open_cube(path).coordinates.has_sky
    path, expected = edited("all", np.s_[:], np.nan)
    with pytest.raises(InputError, match=r"\[edited\]"):
        open_cube(path)
    assert_array_equal(voxels(f"{path}[edited]"), expected)

    attributes = dict(zarr.open(path).attrs)
    zarr.create_array(path, data=data, chunks=(5, 5, 5), attributes=attributes, overwrite=True)
    assert_array_equal(voxels(path, region="[2:8,*,*]"), data[..., 1:])
