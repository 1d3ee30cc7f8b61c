"""What a `Result` offers in a notebook."""

import pickle
import sys
from html.parser import HTMLParser
from types import SimpleNamespace

import dask.array
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import MaskedColumn
from cubes import make_header, write_cube
from spectral_cube import SpectralCube

import chunkfinder
from chunkfinder.result import voxels

BOXES = [np.s_[2:7, 5:9, 20:25], np.s_[16:20, 14:17, 3:6], np.s_[22:26, 2:5, 12:15]]
BY_CHANNEL = {"measure.sort": "z"}


@pytest.fixture(scope="module")
def expected():
    mask = np.zeros((26, 22, 30), int)
    for number, box in enumerate(BOXES, 1):
        mask[box] = number
    mask[3:5, 6, 22] = 0  # a hole, so that a row has two runs
    return mask


@pytest.fixture(scope="module")
def data(expected):
    noise = np.random.default_rng(3).normal(size=expected.shape)
    return (noise + np.array([0, 30, 15, 60])[expected]).astype(np.float32)


@pytest.fixture(scope="module")
def result(data):
    config = BY_CHANNEL | {"measure.name_prefix": "<b>&", "grow.snr": 8}
    return chunkfinder.find(data, config, header=make_header(data.shape))


@pytest.mark.parametrize("compressed", [False, True])
def test_a_default_run_opens_from_its_mask(data, expected, tmp_path, monkeypatch, compressed):
    config = {"input.region": "[3:30,2:22,2:26]", "output.directory": tmp_path / "out"}
    config |= BY_CHANNEL | {"output.compress_mask": compressed}
    found = chunkfinder.find(write_cube(tmp_path / "cube.fits", data), config)
    monkeypatch.setattr(voxels, "_VOXELS_AT_A_TIME", 12)
    opened = pickle.loads(pickle.dumps(chunkfinder.open_result(tmp_path / "out")))
    np.testing.assert_array_equal(opened.mask, expected[1:, 1:, 2:])
    assert opened.mask.dtype == found.mask.dtype
    assert opened.mask_cube().wcs.wcs.compare(found.mask_cube().wcs.wcs, tolerance=1e-10)
    for source, box in zip(opened.sources, BOXES, strict=True):
        assert source.slices == box
        np.testing.assert_array_equal(source.mask, expected[box] == source.id)
        np.testing.assert_array_equal(source.cubelet(0).unitless_filled_data[:], data[box])


def test_a_mask_that_is_not_the_catalogues_is_refused(data, tmp_path):
    chunkfinder.find(data, {"output": {"directory": tmp_path, "products": ["catalogue", "mask"]}})
    with fits.open(tmp_path / "mask.fits", mode="update") as file:
        file[0].data[BOXES[1]] = 0
    with pytest.raises(chunkfinder.InputError, match="does not hold source"):
        [source.mask for source in chunkfinder.open_result(tmp_path).sources]
    with pytest.raises(chunkfinder.InputError, match="searched an array"):
        chunkfinder.open_result(tmp_path).sources[0].cubelet()
    chunkfinder.find(data, {"output": {"directory": tmp_path, "products": ["catalogue"]}})
    with pytest.raises(chunkfinder.InputError, match=r"no mask\.fits or sources\.npz"):
        chunkfinder.open_result(tmp_path)


def test_a_run_with_no_sources_opens(data, tmp_path):
    output = {"directory": tmp_path, "products": ["catalogue", "mask"]}
    chunkfinder.find(data, {"output": output, "threshold.snr": 999})
    opened = chunkfinder.open_result(tmp_path)
    assert not opened.mask.any().compute()
    assert not opened.sources[opened.catalogue["w50"] > 0]
    assert "0 sources" in opened._repr_html_()


def test_sources_are_picked_as_rows_are(result):
    def ids(index):
        return [source.id for source in result.sources[index]]

    peaks = result.catalogue["flux_peak"]
    assert ids(peaks > 20) == [1, 3]
    assert ids(np.argsort(peaks)) == [2, 1, 3]
    assert ids(MaskedColumn(peaks, mask=[True, False, False]) > 20) == [3]
    assert (ids([-1, 0]), ids([]), ids(np.s_[::-2])) == ([3, 1], [], [3, 1])
    assert result.sources[peaks > 20][np.int64(-1)].id == 3
    for wrong in ([True, False], [3], 3, [0.5], (0, 1)):
        with pytest.raises(IndexError):
            result.sources[wrong]


@pytest.mark.parametrize("margin", [0, 3, 99])
def test_the_mask_of_a_cubelet_picks_the_sources_flux(result, margin):
    for source, flux in zip(result.sources, result.catalogue["flux_total"], strict=True):
        masked = source.cubelet(margin).with_mask(source.cubelet_mask(margin))
        assert np.nansum(masked.unitless_filled_data[:]) == pytest.approx(flux, rel=1e-5)


@pytest.mark.parametrize("kind", ["path", "gzip", "array", "dask", "hdu", "spectral cube"])
def test_a_result_survives_pickling(data, expected, tmp_path, kind):
    path = write_cube(tmp_path / "cube.fits", data)
    hdu = fits.PrimaryHDU(*fits.getdata(path, header=True, memmap=False))
    hdu.writeto(tmp_path / "cube.fits.gz")
    given = {"path": path, "gzip": f"{path}.gz", "array": data, "hdu": hdu}
    given |= {"dask": dask.array.from_array(data, 9), "spectral cube": SpectralCube.read(hdu)}
    header = hdu.header if kind in ("array", "dask") else None
    found = chunkfinder.find(given[kind], BY_CHANNEL, header=header)
    assert found.mask.shape == expected.shape
    result, source = pickle.loads(pickle.dumps((found, found.sources[1])))
    np.testing.assert_array_equal(result.mask, expected)
    np.testing.assert_array_equal(source.cubelet(0).unitless_filled_data[:], data[BOXES[1]])
    assert result.catalogue["flux_peak"].unit == "Jy/beam"
    assert result.statistics == found.statistics


@pytest.mark.parametrize("sign", [1, -1])
def test_a_plot_shows_the_sources_own_spectrum(data, tmp_path, sign):
    config = {"input.region": "[3:30,2:22,*]", "input.negate": sign < 0, **BY_CHANNEL}
    config["output"] = {"directory": tmp_path / "out", "products": ["catalogue", "mask"]}
    found = chunkfinder.find(write_cube(tmp_path / "cube.fits", sign * data), config)
    row = found.catalogue[1]
    for result in (found, chunkfinder.open_result(tmp_path / "out")):
        figure = result.sources[1].plot()
        assert row["name"] in figure.texts[0].get_text()
        drawn = next(a for a in figure.axes if a.get_ylabel().startswith("Peak")).lines[0]
        spectrum = sign * data[:, row["y_peak"], row["x_peak"]]
        np.testing.assert_array_equal(drawn.get_ydata(), spectrum)
    assert figure._repr_png_().startswith(b"\x89PNG")


def test_an_array_with_no_header_is_plotted(data):
    for given, config in ((data, {}), (data[3], {"reject.min_channels": 1})):
        assert chunkfinder.find(given, config).sources[0].plot().axes


class Text(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.pieces = []
        self.feed(html)

    def handle_data(self, data):
        self.pieces.append(data)


def test_the_html_shows_names_and_warnings_as_text(result):
    names = result.catalogue["name"].tolist()
    assert names[0].startswith("<b>&")
    assert {*names, "3 sources", f"Warning: {result.warnings[0]}"} < {
        *Text(result._repr_html_()).pieces
    }
    shuffled = pickle.loads(pickle.dumps(result))
    shuffled.catalogue.reverse()
    for shown in (shuffled.sources[0], shuffled.sources[[0]]):
        assert {*names} & {*Text(shown._repr_html_()).pieces} == {names[0]}


def test_progress_is_shown_in_a_notebook_or_when_asked_for(data, monkeypatch, capsys):
    chunkfinder.find(data)
    assert not capsys.readouterr().err
    chunkfinder.find(data, progress=True)
    assert "search: 1 of 1" in capsys.readouterr().err

    shown = []
    handle = SimpleNamespace(update=lambda bundle, raw: shown.append(bundle["text/html"]))
    shell = SimpleNamespace(get_ipython=lambda: SimpleNamespace(kernel=None))
    monkeypatch.setitem(sys.modules, "IPython", shell)
    display = SimpleNamespace(display=lambda *_, **__: handle)
    monkeypatch.setitem(sys.modules, "IPython.display", display)
    chunkfinder.find(data, progress=False)
    assert not shown
    chunkfinder.find(data)
    assert any("<progress" in html and "search" in html for html in shown)
    assert shown[-1] == ""
