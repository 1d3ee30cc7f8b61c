"""Work is reused only for the cube that it was done on, and no cube's results are lost."""

import gzip
import json
import os

import numpy as np
import pytest
import xarray as xr
from cubes import write_cube

import chunkfinder
from chunkfinder.cli.main import main
from chunkfinder.readers.container import StoredArray
from chunkfinder.readers.zarr_image import ZarrArray


def write(path, corner, **cards):
    data = np.random.default_rng(corner).normal(size=(24, 24, 24))
    data[corner : corner + 5, corner : corner + 5, corner : corner + 5] += 30
    os.utime(write_cube(path, data, **cards), (1e9, 1e9))
    return path


def search(path, directory):
    """The source's first channel, and whether the cube was converted."""
    output = {"directory": directory, "products": ["catalogue", "sources"]}
    found = chunkfinder.find(path, {"output": output})
    stages = json.loads((directory / "run.json").read_text())["stages"]
    return found.catalogue["z_min"].tolist(), "convert" in [stage["name"] for stage in stages]


def test_another_cube_of_the_same_size_and_time_is_searched_afresh(tmp_path):
    assert search(write(tmp_path / "c.fits", 3), tmp_path / "out") == ([3], True)
    assert search(write(tmp_path / "c.fits", 3), tmp_path / "out") == ([3], False)
    assert search(write(tmp_path / "c.fits", 14), tmp_path / "out") == ([14], True)
    assert not (tmp_path / "out/replaced").exists()


@pytest.mark.parametrize("beside", [False, True])
@pytest.mark.parametrize(("corner", "cards"), [(3, {}), (14, {}), (3, {"CRVAL1": 151.0})])
def test_a_first_release_store_serves_only_its_own_cube(
    tmp_path, monkeypatch, beside, corner, cards
):
    path = write(tmp_path / "c.fits", 3)
    with monkeypatch.context() as patch:  # that release's keys were of path, size and time alone
        patch.setattr(StoredArray, "identify", lambda *_: None)
        main(["convert", str(path)]) if beside else search(path, tmp_path / "out")
    is_other = corner != 3 or bool(cards)
    assert search(write(path, corner, **cards), tmp_path / "out") == ([corner], is_other)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("fill", [np.nan, -9999.0])
def test_a_first_release_store_with_fill_values_as_data_is_not_used(tmp_path, monkeypatch, fill):
    data = np.random.default_rng(0).normal(size=(24, 24, 24)).astype("f4")
    data[3:8, 3:8, 3:8] += 30
    data[:, 20:] = np.nan
    path, surveyed = tmp_path / "c.zarr", ZarrArray.surveyed
    cube = xr.Dataset({"sky": (["z", "y", "x"], data)})
    cube.to_zarr(path, zarr_format=2, encoding={"sky": {"_FillValue": fill}})

    def as_it_was(array):
        array.as_ever, array.data = True, getattr(array.data, "data", array.data)
        array.key = surveyed(array).earlier_key
        return array

    with monkeypatch.context() as patch:
        patch.setattr(ZarrArray, "surveyed", as_it_was)
        search(path, tmp_path / "out")
    assert search(path, tmp_path / "out") == ([3], fill == -9999)


def test_another_cubes_results_are_moved_aside(tmp_path, caplog):
    out = tmp_path / "out"
    search(write(tmp_path / "first.fits", 3), out)
    search((tmp_path / "first.fits").rename(tmp_path / "moved.fits"), out)
    assert not (out / "replaced").exists()
    assert search(write(tmp_path / "second.fits", 14), out)[0] == [14]
    (aside,) = (out / "replaced").iterdir()
    assert str(aside) in caplog.text
    assert chunkfinder.open_result(aside).catalogue["z_min"].tolist() == [3]

    (out / ".chunkfinder-products/results.cube").unlink()  # as the first release left them
    search(tmp_path / "moved.fits", out)
    assert len(list((out / "replaced").glob("second.fits-*/run.json"))) == 1


def test_an_unpacked_cube_is_not_left_behind(tmp_path):
    packed = tmp_path / "c.fits.gz"
    packed.write_bytes(gzip.compress(write(tmp_path / "plain.fits", 3).read_bytes()))
    assert search(packed, tmp_path / "out") == ([3], True)
    assert main(["convert", str(packed)]) == 0
    assert not [*tmp_path.rglob("unpacked*"), *tmp_path.rglob("*.partial")]
