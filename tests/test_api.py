import json
import re

import dask.array
import numpy as np
import pytest
from astropy.io import fits
from cubes import make_header, write_cube

import chunkfinder
from chunkfinder.config.load import to_settings
from chunkfinder.config.sections.compute import ComputeSettings
from chunkfinder.output.publish import Publisher
from chunkfinder.readers.convert import convert_cube

BRIGHT, FAINT = np.s_[4:9, 5:8, 20:24], np.s_[18:22, 14:17, 3:6]


@pytest.fixture
def data():
    data = np.random.default_rng(3).normal(size=(26, 22, 30)).astype(np.float32)
    data[BRIGHT] += 30
    data[FAINT] += 15
    return data


@pytest.fixture
def expected(data):
    mask = np.zeros(data.shape, int)
    mask[BRIGHT], mask[FAINT] = 1, 2
    return mask


def stages_run(directory):
    stages = json.loads((directory / "run.json").read_text())["stages"]
    return {stage["name"] for stage in stages if stage["reused"] < stage["tasks"]}


def test_an_array_is_searched_and_nothing_is_written(data, expected, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = chunkfinder.find(data)
    assert isinstance(result, chunkfinder.Result)
    assert isinstance(result.mask, dask.array.Array)
    np.testing.assert_array_equal(result.mask, expected)
    sums = [data[box].sum(dtype=float) for box in (BRIGHT, FAINT)]
    np.testing.assert_allclose(result.catalogue["flux_total"], sums, rtol=1e-12)
    assert result.statistics.median == np.median(data)
    assert [source.slices for source in result.sources] == [BRIGHT, FAINT]
    assert result.sources[-1].mask.all()
    assert not list(tmp_path.iterdir())


def test_no_sources_is_a_normal_result(data):
    result = chunkfinder.find(data, {"threshold": {"snr": 99}})
    assert len(result.catalogue) == len(result.sources) == 0
    assert not result.mask.any().compute()


def test_the_mask_has_the_axes_of_the_input(data, expected):
    header = fits.Header({"CTYPE1": "FREQ", "CTYPE2": "RA---SIN", "CTYPE3": "STOKES"})
    header.update(CTYPE4="DEC--SIN", CRVAL1=1e9, CDELT1=-1e4, CDELT2=-1e-3, CDELT4=1e-3)
    result = chunkfinder.find(
        data.transpose(1, 2, 0)[:, None], {"measure": {"sort": "z"}}, header=header
    )
    np.testing.assert_array_equal(result.mask, expected.transpose(1, 2, 0)[:, None])


def test_a_saved_run_opens_as_it_was_found(data, expected, tmp_path):
    config = {
        "input": {"region": "[3:30,2:22,3:26]"},
        "measure": {"sort": "z"},
        "output": {"directory": tmp_path / "out", "products": ["catalogue", "sources"]},
    }
    found = chunkfinder.find(write_cube(tmp_path / "cube.fits", data), config)
    opened = chunkfinder.open_result(tmp_path / "out")
    assert opened.statistics == found.statistics
    for result in (found, opened):
        np.testing.assert_array_equal(result.mask, expected[2:, 1:, 2:])
        np.testing.assert_array_equal(result.mask_cube().unitless_filled_data[:], result.mask)
        assert result.catalogue["flux_peak"].unit == "Jy/beam"
        assert result.sources[0].slices == BRIGHT
        cubelet = result.sources[0].cubelet(margin=1)
        np.testing.assert_array_equal(cubelet.unitless_filled_data[:], data[3:10, 4:9, 19:25])
        position = result.catalogue["longitude"][0]
        assert cubelet.longitude_extrema[0].value < position < cubelet.longitude_extrema[1].value


def test_a_second_run_redoes_only_what_changed(data, tmp_path):
    path, directory = write_cube(tmp_path / "cube.fits", data), tmp_path / "out"

    def run(snr, **changes):
        output = {"directory": directory, "products": ["catalogue"]}
        config = {"threshold": {"snr": snr}, "filter": {"method": "hanning"}, "output": output}
        chunkfinder.find(path, config | changes)
        return stages_run(directory)

    everything = run(5)
    assert {"convert", "search", "measure"} < everything
    assert run(6) == {"search", "measure"}
    assert "convert" in run(6, input={"region": "[1:20,*,*]"})
    assert "convert" not in run(6)
    write_cube(tmp_path / "new.fits", data + 1).replace(path)
    assert run(5) == everything
    assert len(list(directory.glob("*/convert-*"))) == 1


def test_a_converted_store_is_an_input_and_is_reused(data, tmp_path):
    path = write_cube(tmp_path / "cube.fits", data)
    settings = to_settings({"input": {"path": path}})
    store = convert_cube(settings.input, ComputeSettings(), None)
    assert sorted(tmp_path.iterdir()) == [path, store]
    config = {"output": {"directory": tmp_path / "out", "products": ["catalogue"]}}
    catalogue = chunkfinder.find(path, config).catalogue
    assert "convert" not in stages_run(tmp_path / "out")
    for same in (store, fits.PrimaryHDU(data, make_header(data.shape))):
        np.testing.assert_array_equal(chunkfinder.find(same).catalogue["name"], catalogue["name"])
    with pytest.raises(chunkfinder.InputError, match="exists"):
        convert_cube(settings.input, ComputeSettings(), path)


@pytest.mark.parametrize("method", ["hanning", "wavelet", "smooth_and_clip"])
def test_the_memory_that_a_refusal_asks_for_is_enough(data, tmp_path, method):
    output = {"directory": tmp_path, "products": ["catalogue", "mask", "report", "moments"]}
    config = {"filter": {"method": method}, "output": output}
    with pytest.raises(chunkfinder.InputError, match="too little") as refusal:
        chunkfinder.find(data, config | {"compute": {"memory": "100 MiB"}})
    enough = re.search(r"Set compute.memory to (\d+ MiB)", str(refusal.value))[1]
    assert len(chunkfinder.find(data, config | {"compute": {"memory": enough}}).sources) >= 2


def test_products_staged_for_another_header_are_not_published(data, tmp_path, monkeypatch):
    config = {"output": {"directory": tmp_path, "products": ["mask"]}}
    with monkeypatch.context() as patch:
        patch.setattr(Publisher, "swap", lambda *_: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            chunkfinder.find(data, config, header=make_header(data.shape))
    chunkfinder.find(data, config, header=make_header(data.shape, CRVAL1=10.0))
    assert fits.getheader(tmp_path / "mask.fits")["CRVAL1"] == 10


def test_only_zeros_of_the_input_count_as_padding(data):
    assert not any(
        "zero" in w
        for w in chunkfinder.find(data, {"baseline": {"method": "median", "width": 5}}).warnings
    )
    data[:, :9] = 0
    assert any("zeros_are_blank" in warning for warning in chunkfinder.find(data).warnings)


@pytest.mark.parametrize(
    ("config", "words"),
    [
        ({"input": {"flagged_channels": "300-400"}}, "0 to 25"),
        ({"input": {"rest_frequency": 1420.4}}, "only 1420.4 Hz"),
        ({"grow": {"snr": 8}}, "no source grows"),
    ],
)
def test_a_setting_that_cannot_be_meant_gets_a_warning(data, config, words):
    (warning,) = chunkfinder.find(data, config, header=make_header(data.shape)).warnings
    assert words in warning


def test_a_parameter_file_cannot_replace_itself(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "self.par").write_text("imageFile cube.fits\noutFile self.par\n")
    with pytest.raises(chunkfinder.InputError, match="names itself"):
        chunkfinder.find(config="self.par")


def test_an_edited_catalogue_is_kept(data, tmp_path):
    config = {"output": {"directory": tmp_path, "products": ["catalogue"]}}
    chunkfinder.find(data, config)
    (tmp_path / "catalogue.ecsv").write_text("my notes")
    chunkfinder.find(data, config)
    assert (tmp_path / "edited-1-catalogue.ecsv").read_text() == "my notes"
    assert (tmp_path / "catalogue.ecsv").read_text().startswith("# %ECSV")
