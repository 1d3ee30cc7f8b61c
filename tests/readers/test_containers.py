import json
import pickle

import dask.array
import numpy as np
import pytest
import zarr
from astropy import units
from astropy.io import fits
from astropy.wcs import WCS
from cubes import BEAM_AREA, PIXEL, make_cube, make_header, write_cube
from numpy.testing import assert_allclose, assert_array_equal

from chunkfinder.config.settings import InputSettings
from chunkfinder.engine.blocks import Box
from chunkfinder.errors import InputError
from chunkfinder.readers.open import open_cube
from chunkfinder.readers.spectral import as_dask, as_spectral_cube

SHAPE = (5, 9, 11)
DATA = np.random.default_rng(1).normal(size=SHAPE).astype(np.float32)
KEPT = DATA > -1
BLANKED = np.where(KEPT, DATA, np.nan)
HEADER = make_header(SHAPE)
BOX = Box((1, 2, 3), (5, 8, 10))


def check(cube, expected=BLANKED):
    assert cube.shape == SHAPE
    assert_array_equal(cube.voxels.read(BOX), expected[BOX.slices])
    assert cube.coordinates.sky(4, 3) == pytest.approx((150, -30))
    assert cube.coordinates.spectral(2) == pytest.approx(1.41004e9, rel=1e-12)
    assert cube.unit == "Jy/beam"
    assert cube.beam.areas[0] == pytest.approx(BEAM_AREA)


@pytest.mark.parametrize(
    "data",
    [
        BLANKED,
        np.asfortranarray(BLANKED, ">f8"),
        np.where(KEPT, DATA, np.inf),
        np.ma.array(DATA, mask=~KEPT),
        BLANKED * units.Jy / units.beam,
        dask.array.from_array(BLANKED, (2, 4, 5)),
    ],
)
def test_arrays_with_a_header(data):
    check(open_cube(data, header=HEADER))


@pytest.mark.parametrize(
    "header",
    [dict(HEADER), HEADER.tostring(), HEADER.tostring("\n"), make_header((5, 1, 9, 11), "xysz")],
)
def test_forms_of_header_and_squeezed_arrays(header):
    check(open_cube(BLANKED, header=header))


def test_reading_leaves_the_callers_array_alone():
    data = np.where(KEPT, DATA, np.inf)
    open_cube(data, header=WCS(HEADER)).voxels.read(Box.of(SHAPE))[:] = 0
    assert_array_equal(data, np.where(KEPT, DATA, np.inf))


def test_an_arrays_key_follows_its_contents():
    changed = DATA.copy()
    changed[-1, -1, -1] += 1
    same, copy, other = (open_cube(data).voxels.key for data in (DATA, DATA.copy(), changed))
    assert same == copy != other


@pytest.mark.parametrize(
    ("source", "header", "message"),
    [
        (DATA.astype(complex), None, "real numbers"),
        (DATA[:0], None, "its shape is"),
        (DATA.T, HEADER, "the header's NAXISn"),
        (DATA, 7, "a header must be"),
        ({}, None, "give a path"),
        (fits.PrimaryHDU(), None, "no data"),
    ],
)
def test_other_objects_are_refused(source, header, message):
    with pytest.raises(InputError, match=message):
        open_cube(source, header=header)


@pytest.mark.parametrize("loaded", [False, True])
@pytest.mark.parametrize("raw", [False, True])
def test_an_hdu_is_scaled_once(tmp_path, loaded, raw):
    stored = np.where(KEPT, DATA * 100, -999).astype(np.int16)
    path = write_cube(tmp_path / "c.fits", stored, BSCALE=0.25, BZERO=1.0, BLANK=-999)
    with fits.open(path, do_not_scale_image_data=raw) as hdus:
        if loaded:
            assert hdus[0].data is not None
        for source in (hdus, hdus[0]):
            check(open_cube(source), np.where(KEPT, stored * 0.25 + 1, np.nan))
        assert ("data" in vars(hdus[0])) == loaded


def test_an_hdu_of_unsigned_integers():
    data = (np.abs(DATA) * 9000).astype(np.uint16)
    check(open_cube(fits.PrimaryHDU(data, HEADER)), data)


def test_an_unread_compressed_hdu(tmp_path):
    options = {"compression_type": "GZIP_1", "quantize_level": 0}
    fits.CompImageHDU(BLANKED, HEADER, **options).writeto(tmp_path / "c.fz")
    with fits.open(tmp_path / "c.fz") as hdus:
        check(open_cube(hdus[1]))


@pytest.mark.parametrize("version", [2, 3])
def test_zarr_arrays_and_groups(tmp_path, version):
    path = tmp_path / "c.zarr"
    group = zarr.open_group(path, zarr_format=version, attributes={"header": HEADER.tostring()})
    array = group.create_array("sky", data=BLANKED, chunks=(2, 4, 5))
    cube = open_cube(path)
    check(pickle.loads(pickle.dumps(cube)))
    assert cube.voxels.key == open_cube(f"{path}[sky]").voxels.key
    array[0, 0, 0] = 99
    assert cube.voxels.key != open_cube(path).voxels.key
    packing = {"scale_factor": 0.5, "add_offset": 1, "_FillValue": 0}
    group.create_array("packed", data=KEPT * np.int16(4), attributes=packing)
    check(open_cube(f"{path}[packed]"), np.where(KEPT, 3, np.nan))
    assert not open_cube(path / "sky").coordinates.has_sky
    with pytest.raises(InputError, match=r"\[packed\] or \[sky\]"):
        open_cube(path)


@pytest.mark.parametrize("use_dask", [False, True])
def test_a_spectral_cube_with_its_mask(tmp_path, use_dask):
    from spectral_cube import SpectralCube

    cube = SpectralCube.read(write_cube(tmp_path / "c.fits", DATA), use_dask=use_dask)
    check(open_cube(cube.with_mask(KEPT)))
    check(open_cube(cube.with_mask(cube > -1 * cube.unit).with_fill_value(0)))
    check(open_cube(cube.with_spectral_unit(units.MHz)), DATA)


def test_stokes_components_and_varying_beams():
    from radio_beam import Beams
    from spectral_cube import StokesSpectralCube, VaryingResolutionSpectralCube

    beams = Beams(np.arange(3, 8) * PIXEL * units.deg)
    parts = {
        name: VaryingResolutionSpectralCube(
            data, WCS(HEADER), beams=beams, meta={"BUNIT": "Jy/beam"}
        )
        for name, data in (("I", DATA), ("V", BLANKED))
    }
    cube = open_cube(StokesSpectralCube(parts), InputSettings(stokes="V"))
    check(cube)
    assert_allclose(cube.beam.areas, BEAM_AREA * (np.arange(3, 8) / 3) ** 2)


def test_dask_cubes_stay_lazy():
    computed = []

    def note(block):
        computed.append(block.shape)
        return block

    lazy = dask.array.from_array(DATA, (1, 9, 11)).map_blocks(note, meta=DATA[:0, :0, :0])
    for source, header in ((lazy, HEADER), (as_spectral_cube(lazy, HEADER), None)):
        computed.clear()
        cube = open_cube(source, header=header)
        assert not computed
        assert_array_equal(cube.voxels.read(Box((2, 0, 0), (3, 9, 11)))[0], DATA[2])
        assert len(computed) == 1


def test_volumes_come_back_as_dask_arrays_and_spectral_cubes(tmp_path):
    cube = make_cube(tmp_path / "c.fits", BLANKED)
    lazy = as_dask(cube.voxels)
    assert_array_equal(lazy[::-2, 3, 1::3].compute(), BLANKED[::-2, 3, 1::3])
    assert_array_equal(lazy[1:4:2, 2:, :5].compute(), BLANKED[1:4:2, 2:, :5])
    result = as_spectral_cube(lazy, cube.image_header(axes="cube"))
    assert result.beam.major.to_value("deg") == pytest.approx(3 * PIXEL)
    assert result.sum().value == pytest.approx(np.nansum(BLANKED), rel=1e-5)
    check(open_cube(result))


def test_a_description_is_json(tmp_path):
    description = make_cube(tmp_path / "c.fits", DATA).describe()
    assert json.loads(json.dumps(description, allow_nan=False)) == description
