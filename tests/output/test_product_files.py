"""Every file of a whole run, read back by other programs and compared with numpy's answer."""

import dataclasses
import json
import shutil
import subprocess
import tracemalloc
import warnings
from xml.etree import ElementTree

import numpy as np
import pytest
from astropy.io import fits, votable
from astropy.table import Table
from astropy.wcs import WCS
from cubes import BEAM_AREA, write_cube
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

from chunkfinder.config.load import load_settings, to_settings
from chunkfinder.errors import InputError
from chunkfinder.output.images import cubelets, mask, tiled
from chunkfinder.output.products import write_products
from chunkfinder.output.saved import load_result
from chunkfinder.pipeline import run

NAME = "=a'b\"<i>&{}.fits"
IMAGES = ["mask", "moments", "cubelets", "filtered", "residual", "raw_mask"]
TABLES = ["catalogue", "votable", "fits_table", "csv", "sources", "regions", "spectra"]


def galaxies():
    z, y, x = np.indices((24, 30, 36))
    data = np.random.default_rng(1).normal(size=z.shape)
    for peak, z0, y0, x0 in [(12, 7, 10, 9), (9, 16, 20, 31), (10, 20, 12, 11)]:
        data += peak * np.exp(
            -((z - z0 - 0.3 * (x - x0)) ** 2) / 3 - ((y - y0) ** 2 + (x - x0) ** 2) / 9
        )
    data[:, :2, :3] = np.nan
    return data.astype(np.float32)


def search(path, products, **sections):
    output = {"directory": path.parent / "results", "products": products}
    output |= {"cubelet_margin_xy": 3, "cubelet_margin_z": 2} | sections.pop("output", {})
    source = {"path": path, "convert": False} | sections.pop("input", {})
    given = {"input": source, "output": output, "grow": {"snr": 2}, "merge": {"channels": 1}}
    return run(to_settings(given | sections))


def rewrite(findings, engine, directory, **output):
    changed = findings.settings.output.model_copy(update={"directory": directory, **output})
    given = findings.settings.model_copy(update={"output": changed})
    index = findings.measured.index.save(findings.measured.sources, findings.cube.shape, engine)
    measured = dataclasses.replace(findings.measured, index=index)
    return write_products(dataclasses.replace(findings, settings=given, measured=measured), engine)


def images_in(directory):
    paths = [*directory.glob("*.fits"), *directory.glob("*cubelets/*.fits")]
    return {str(p.relative_to(directory)): fits.getdata(p, memmap=False) for p in paths}


def assert_same_images(found, expected):
    assert found
    for name, data in found.items():
        np.testing.assert_array_equal(data, expected[name], name)


def verify_fits(directory):
    if shutil.which("fitsverify"):
        paths = [str(path) for path in directory.rglob("*.fits") if path.name != NAME]
        done = subprocess.run(["fitsverify", "-q", "-e", *paths], capture_output=True, text=True)
        assert done.returncode == 0, done.stdout


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    """A smoothed search of part of a cube whose Stokes axis comes before its spectral one."""
    path = write_cube(tmp_path_factory.mktemp("whole") / NAME, galaxies()[:, None], "xysz")
    result = search(
        path,
        IMAGES + TABLES,
        input={"region": [1, 35, 2, 29, 3, 23]},
        filter={"method": "hanning", "width": 3},
        measure={"name_prefix": "=<b>"},
    )
    return result.findings, path.parent / "results", galaxies()[3:, 2:, 1:]


def test_every_table_holds_the_catalogue(whole):
    findings, directory, _ = whole
    for suffix in ("ecsv", "xml", "fits", "csv"):
        table = Table.read(directory / f"catalogue.{suffix}")
        assert table.colnames == list(findings.measured.columns)
        for name, values in findings.measured.columns.items():
            if values.dtype.kind == "U":
                assert list(table[name]) == ["'" * (suffix == "csv") + text for text in values]
            else:
                column = np.ma.filled(table[name].astype(float), np.nan)
                np.testing.assert_allclose(column, values, rtol=1e-14)
        assert suffix == "csv" or table["flux_integrated"].unit == "Jy Hz"


def test_files_pass_the_validators(whole):
    _, directory, _ = whole
    document = votable.parse(directory / "catalogue.xml", verify="exception")
    assert document.get_field_by_id_or_name("cube").value == NAME
    assert document.get_coosys_by_id("sky").system == "eq_FK5"
    assert fits.getval(directory / "catalogue.fits", "CUBE", 1) == NAME
    verify_fits(directory)


def test_record_and_saved_sources(whole):
    findings, directory, data = whole
    record = json.loads((directory / "run.json").read_text())
    assert record["statistics"]["count"] == np.isfinite(data).sum()
    assert to_settings(record["settings"]) == findings.settings
    saved, painted = load_result(directory), np.zeros(data.shape, int)
    for (z, y, x, length), label in zip(saved.sources.runs, saved.sources.labels(), strict=True):
        painted[z, y, x : x + length] = label + 1
    np.testing.assert_array_equal(fits.getdata(directory / "mask.fits"), painted[:, None])
    assert list(saved.catalogue["n_voxels"]) == list(np.bincount(painted.ravel())[1:])
    assert (saved.origin, saved.shape, len(saved.catalogue)) == ((3, 2, 1), data.shape, 3)


def test_a_damaged_result_is_refused(whole, tmp_path):
    with pytest.raises(InputError, match="no finished run"):
        load_result(tmp_path)
    for name in ("run.json", "catalogue.ecsv"):
        shutil.copy(whole[1] / name, tmp_path)
    with pytest.raises(InputError, match="with sources in output"):
        load_result(tmp_path)
    (tmp_path / "sources.npz").write_bytes((whole[1] / "sources.npz").read_bytes()[:-40])
    with pytest.raises(InputError, match="damaged"):
        load_result(tmp_path)


def test_field_maps_and_cubes(whole):
    findings, directory, data = whole
    found = {name: values.squeeze() for name, values in images_in(directory).items()}
    ids = found["mask.fits"]
    flux = np.where(ids > 0, data, 0).sum(axis=0, dtype=float) * 2e4
    np.testing.assert_allclose(found["moment0.fits"], np.where(ids.any(0), flux, np.nan), rtol=1e-6)
    np.testing.assert_array_equal(found["detection_map.fits"], (ids > 0).sum(axis=0))
    top = np.take_along_axis(ids[::-1], (ids[::-1] > 0).argmax(axis=0)[None], 0)[0]
    np.testing.assert_array_equal(found["mask_2d.fits"], top)
    smoothed = ndimage.convolve1d(data, [0.25, 0.5, 0.25], axis=0, mode="constant")
    np.testing.assert_allclose(found["filtered.fits"], smoothed, atol=1e-5)
    np.testing.assert_allclose(found["residual.fits"], data - smoothed, atol=1e-5)
    detected = found["filtered.fits"] > findings.statistics.threshold
    np.testing.assert_array_equal(found["raw_mask.fits"], detected)


def test_spectral_cube_agrees_with_the_cubelets(whole):
    from spectral_cube import SpectralCube

    findings, directory, _ = whole
    original = WCS(fits.getheader(findings.cube.path)).sub([1, 2, 4])
    for number in (1, 2, 3):
        stem = f"{directory}/cubelets/{number}_"
        cube = SpectralCube.read(stem + "cube.fits")
        x, y, z = np.rint(
            original.wcs_world2pix(cube.wcs.wcs_pix2world([[0, 0, 0]], 0), 0)[0]
        ).astype(int)
        nz, ny, nx = cube.shape
        np.testing.assert_array_equal(
            cube.unmasked_data[:].value, galaxies()[z : z + nz, y : y + ny, x : x + nx]
        )
        assert cube.beam.major.to_value("arcsec") == pytest.approx(18)
        masked = cube.with_mask(fits.getdata(stem + "mask.fits") == 1)
        with warnings.catch_warnings(action="ignore"):
            theirs = [masked.moment0(), masked.moment1(), masked.linewidth_sigma()]
        for order, moment in enumerate(theirs):
            ours, header = fits.getdata(f"{stem}moment{order}.fits", header=True)
            expected = moment.to_value(header["BUNIT"])
            np.testing.assert_allclose(ours, expected, rtol=2e-6 if order != 1 else 1e-7, atol=0.1)


@settings(max_examples=4)
@given(block=st.tuples(*[st.integers(4, 20)] * 3), shared=st.booleans())
def test_blocks_do_not_show(whole, make_engine, tmp_path_factory, block, shared):
    findings, directory, _ = whole
    other = tmp_path_factory.mktemp("blocks")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(cubelets, "SHARED_VOXELS", 1 if shared else 1 << 20)
        patch.setattr(mask, "PIECE_BYTES", 4096 if shared else 1 << 20)
        rewrite(plain(findings), make_engine(block), other, products=tuple(IMAGES[:3]))
    assert_same_images(images_in(other), images_in(directory))


def plain(findings):
    """Findings whose voxels do not depend on the finished run's scratch directory."""
    prepared = dataclasses.replace(findings.prepared, measured=findings.cube.voxels)
    return dataclasses.replace(findings, prepared=prepared)


def test_a_killed_write_goes_on_from_its_last_task(whole, make_engine, tmp_path, monkeypatch):
    findings, directory, _ = whole
    write, boxes = mask.write_scattered, []

    def counting(descriptor, offset, *rest):
        if len(boxes) == limit:
            raise OSError("stopped")
        boxes.append(offset)
        write(descriptor, offset, *rest)

    def attempt(name):
        engine = make_engine((6, 7, 9), workers=1, scratch=tmp_path / "scratch")
        rewrite(plain(findings), engine, tmp_path / name, products=("mask",))

    monkeypatch.setattr(mask, "write_scattered", counting)
    monkeypatch.setattr(mask, "PIECE_BYTES", 4096)
    limit = -1
    attempt("whole")
    total = len(boxes)
    for name, lose_file in (("resumed", False), ("lost", True)):
        boxes, limit = [], total - 1
        with pytest.raises(OSError, match="stopped"):
            attempt(name)
        assert not (tmp_path / name / "mask.fits").exists()
        if lose_file:
            next((tmp_path / name).rglob("mask.fits/mask.fits")).unlink()
        boxes, limit = [], -1
        attempt(name)
        assert (len(boxes) == total) == lose_file
        assert_same_images(images_in(tmp_path / name), images_in(directory))


@pytest.mark.parametrize("order", ["xyzs", "zxy"])
def test_compressed_mask_equals_the_plain_one(tmp_path, make_engine, monkeypatch, order):
    data = galaxies()[None] if order == "xyzs" else galaxies().transpose(1, 2, 0)
    result = search(write_cube(tmp_path / "c.fits", data, order), ["mask"])
    for name, size in (("_TILE_ROWS", 8), ("_TILE_COLUMNS", 16), ("_SMALLEST_TILE", 640)):
        monkeypatch.setattr(tiled, name, size)
    rewrite(result.findings, make_engine(), tmp_path / "small", compress_mask=True)
    expected, header = fits.getdata(tmp_path / "results/mask.fits", header=True)
    assert expected.shape == data.shape
    assert data[expected > 0].min() > 2
    with fits.open(tmp_path / "small/mask.fits") as hdus:
        np.testing.assert_array_equal(hdus[1].data, expected)
        assert WCS(hdus[1].header).wcs.compare(WCS(header).wcs)
    verify_fits(tmp_path / "small")


def test_a_negative_search_writes_the_inputs_sign(tmp_path):
    path = write_cube(tmp_path / "c.fits", -galaxies())
    search(path, ["moments", "cubelets", "filtered"], input={"negate": True})
    found = images_in(tmp_path / "results")
    np.testing.assert_array_equal(found["filtered.fits"], -galaxies())
    assert np.nanmax(found["moment0.fits"]) < 0
    assert found["cubelets/1_cube.fits"][found["cubelets/1_mask.fits"] == 1].max() < 0


def test_no_sources_and_no_wcs(tmp_path):
    fits.writeto(tmp_path / "c.fits", galaxies()[0])
    result = search(tmp_path / "c.fits", [*IMAGES, *TABLES, "baseline"], threshold={"snr": 50})
    for suffix in ("ecsv", "xml", "fits"):
        assert len(Table.read(tmp_path / f"results/catalogue.{suffix}")) == 0
    assert not fits.getdata(tmp_path / "results/mask.fits").any()
    assert load_result(tmp_path / "results").sources.size == 0
    assert any("baseline.fits is not written" in text for text in result.findings.warnings)
    verify_fits(tmp_path / "results")


def run_peer(directory, monkeypatch, lines, *overrides):
    monkeypatch.chdir(directory)
    write_cube(directory / "c.fits", galaxies())
    (directory / "run.par").write_text("\n".join(lines) + "\n")
    return run(load_settings(directory / "run.par", list(overrides)))


def test_duchamps_files(tmp_path, monkeypatch):
    flags = "SeparateHeader VOT Log OutputMask OutputMomentMap OutputMomentMask MaskWithObjectNum"
    lines = ["imageFile c.fits", "flagMaps false", "flagPlotSpectra false", "threshVelocity 1"]
    result = run_peer(tmp_path, monkeypatch, lines + [f"flag{name} true" for name in flags.split()])
    assert sorted(path.name for path in result.files) == [
        "c.MASK.fits", "c.MOM0.fits", "c.MOM0MASK.fits", "duchamp-Catalogue.dpc",
        "duchamp-Logfile.txt", "duchamp-Results.hdr", "duchamp-Results.txt", "duchamp-Results.xml",
    ]  # fmt: skip
    ids = fits.getdata("c.MASK.fits")
    text = (tmp_path / "duchamp-Results.txt").read_text().splitlines()
    rows = [dict(zip(text[1].split()[1:], line.split(), strict=True)) for line in text[4:]]
    totals = ndimage.sum_labels(galaxies(), ids, [1, 2, 3])
    assert [row["F_tot"] for row in rows] == [f"{total:.3f}" for total in totals]
    xml = votable.parse_single_table("duchamp-Results.xml", verify="exception").array
    np.testing.assert_allclose(xml["col_fint"], totals * 2e4 / BEAM_AREA, rtol=1e-6)
    assert "Total number of detections = 3" in (tmp_path / "duchamp-Results.hdr").read_text()
    np.testing.assert_array_equal(fits.getdata("c.MOM0MASK.fits"), ids.any(axis=0))
    runs = np.loadtxt(
        (tmp_path / "duchamp-Logfile.txt").read_text().split("inclusive:")[1].splitlines(), int
    )
    assert all((ids[z, y, x1 : x2 + 1] == n).all() for n, z, y, x1, x2 in runs)
    verify_fits(tmp_path)


def test_sofias_files(tmp_path, monkeypatch, make_engine):
    kinds = "Mask Mask2d RawMask Moments Cubelets PV Noise Filtered"
    lines = [
        "input.data = c.fits",
        "input.region = 1, 35, 2, 29, 3, 23",
        "scaleNoise.enable = true",
    ]
    lines += ["scfind.kernelsXY = 0, 3", "scfind.kernelsZ = 0", "linker.minSizeZ = 3"]
    lines += ["parameter.physical = true", "output.marginCubelets = 2", "output.filename = o{}"]
    result = run_peer(
        tmp_path, monkeypatch, lines + [f"output.write{k} = true" for k in kinds.split()]
    )
    found, data = images_in(tmp_path), galaxies()[3:, 2:, 1:]
    del found["c.fits"]
    row = Table.read("o{}_cat.xml")[0]
    z, y, x = np.nonzero(found["o{}_mask.fits"] == 1)
    assert (row["x_min"], row["z_max"], row["n_pix"]) == (x.min(), z.max(), len(x))
    assert ElementTree.parse("o{}_cat.xml").find(".//{*}PARAM[@name='input.data']") is not None
    assert (tmp_path / "o{}_cat.txt").read_text().splitlines()[18].split()[1:] == row.colnames
    noise = np.loadtxt("o{}_noise.txt")[:, 1]
    np.testing.assert_allclose(found["o{}_filtered.fits"], data / noise[:, None, None], rtol=1e-6)

    stem = "o{}_cubelets/o{}_1_"
    cubelet, inside = found[stem + "cube.fits"], found[stem + "mask.fits"]
    spectrum = np.loadtxt(stem + "spec.txt")
    np.testing.assert_allclose(
        spectrum[:, 2], (cubelet * inside).sum(axis=(1, 2)) / BEAM_AREA, rtol=1e-5
    )
    steps, turn = np.arange(-99, 100), np.radians(row["kin_pa"])
    steps = steps[np.abs(steps) <= max(cubelet.shape[1:]) // 2]
    points = [
        row["y"] - max(y.min() - 2, 0) + steps * np.cos(turn),
        row["x"] - max(x.min() - 2, 0) - steps * np.sin(turn),
    ]
    cut = [ndimage.map_coordinates(plane, points, order=1, cval=np.nan) for plane in cubelet]
    np.testing.assert_allclose(found[stem + "pv.fits"], cut, atol=1e-5)
    verify_fits(tmp_path)

    sofia = result.findings.settings.output.sofia.model_copy(update={"files": ("cubelets", "pv")})
    monkeypatch.setattr(cubelets, "SHARED_VOXELS", 1)
    rewrite(plain(result.findings), make_engine((5, 4, 6)), tmp_path / "blocks", sofia=sofia)
    assert_same_images(images_in(tmp_path / "blocks"), found)


@pytest.mark.parametrize("product", ["mask", "moments", "cubelets", "filtered", "raw_mask"])
def test_planned_memory_covers_the_peak(dense, make_engine, tmp_path, product):
    engine = make_engine(workers=1)
    rewrite(dense, engine, tmp_path / "warm", products=(product,))
    tracemalloc.start()
    try:
        rewrite(dense, engine, tmp_path / "traced", products=(product,))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert 1 << 20 < peak <= engine.timings[-1].projected_bytes


@pytest.fixture(scope="module")
def dense(tmp_path_factory):
    """One source that fills its cube."""
    path = write_cube(tmp_path_factory.mktemp("dense") / "c.fits", np.ones((4, 400, 400)))
    return search(path, [], threshold={"flux": 0.5}, grow=None).findings


def test_the_level_of_a_cubelets_moments_is_a_flux_when_the_noise_is_scaled(tmp_path):
    path = write_cube(tmp_path / "cube.fits", 1e-3 * galaxies())
    search(path, ["cubelets"], scale_noise={"method": "channel"}, output={"moment_snr": 5})
    cube, mask, moment = (
        fits.getdata(tmp_path / f"results/cubelets/1_{kind}.fits")
        for kind in ("cube", "mask", "moment1")
    )
    peaks = np.where(mask, cube, 0).max(axis=0)
    assert np.isfinite(moment[peaks > 6e-3]).sum() == (peaks > 6e-3).sum() > 0
    assert np.isnan(moment[peaks < 4e-3]).all()
