"""What SoFiA 2.6 to 2.8 add, and SoFiA's SQL catalogue, logs and lists of candidates."""

import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from cubes import BEAM_AREA, write_cube
from measure_reference import K
from scenes import galaxies
from scipy import ndimage

from chunkfinder.cli.main import main
from chunkfinder.output.sofia import spectra
from chunkfinder.output.tables import table

USUAL = [
    "input.data=c.fits", "scfind.kernelsXY=0", "scfind.kernelsZ=0", "linker.minSizeXY=2",
    "linker.minSizeZ=2", "output.writeMask=true", "pipeline.threads=1",
]  # fmt: skip
NEWER = ["filter.minSNR=0", "output.writeDiagnosticPlot=false"]


@pytest.fixture(autouse=True)
def _with_a_cube(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_cube("c.fits", galaxies())


def run(*words):
    assert main(["run", "-q", *USUAL, *words]) == 0
    return Table.read("c_cat.xml"), image("c_mask.fits")


def image(name):
    return fits.getdata(name, memmap=False)


def noise_field():
    data = ndimage.gaussian_filter(np.random.default_rng(1).normal(size=(30, 36, 40)), 1.0)
    data /= data.std()
    data[8:14, 8:14, 8:14] += 6
    write_cube("c.fits", data)
    return ["scfind.threshold=2.3", "reliability.enable=true", "reliability.plot=false"]


def test_a_newer_key_gives_the_newer_columns_and_files():
    older, _ = run("output.writeMoments=true")
    assert {path.name for path in Path().glob("c_*")}.isdisjoint({"c_snr.fits", "c_logfile.log"})
    found, mask = run("filter.minSNR=0", "output.writeMoments=true", "linker.radiusZ=1.5")
    names, data = found.colnames, galaxies()
    assert names[names.index("flag") :][:9] == [
        "flag", "rms", "w20", "w50", "wm50", "z_w20", "z_w50", "z_wm50", "ell_maj",
    ]  # fmt: skip
    assert names[names.index("err_f_sum") :][:4] == ["err_f_sum", "snr", "snr_max", "ra"]
    np.testing.assert_array_equal(found["w50"], older["w50"])
    np.testing.assert_allclose(found["snr"], older["f_sum"] / older["err_f_sum"])
    np.testing.assert_allclose(found["snr_max"], older["f_max"] / older["rms"])
    for row in found:
        line = np.where(mask == row["id"], data, 0).sum(axis=(1, 2))
        fine = np.linspace(row["z_min"], row["z_max"], 10001)
        for name, level in (("z_w20", 0.2), ("z_w50", 0.5)):
            above = fine[np.interp(fine, np.arange(len(line)), line) >= level * line.max()]
            assert row[name] == pytest.approx((above[0] + above[-1]) / 2, abs=0.002)

    visited = data.ravel()[:0:-1]
    noise = K * np.median(-visited[visited < 0][: data.size // 2])
    with np.errstate(invalid="ignore"):
        expected = np.where(mask, data, 0).sum(axis=0) / noise / np.sqrt((mask > 0).sum(axis=0))
    np.testing.assert_allclose(image("c_snr.fits"), expected, rtol=1e-5)
    log = Path("c_logfile.log").read_text()
    assert "WARNING: the command line: linker.radiusZ = 1.5 is taken as 1" in log
    assert log.endswith(f"Sources: {len(found)}\n")
    assert Path("c_diagnostic.eps").read_bytes().startswith(b"%!PS-Adobe")


@pytest.mark.parametrize(("margin", "shared"), [(-1, False), (1, False), (3, True)])
def test_aperture_spectra(monkeypatch, margin, shared):
    words = ["output.writeCubelets=true", f"output.marginAperSpec={margin}"]
    words += ["parameter.physical=true", "output.marginCubeletsZ=2"]
    if shared:
        monkeypatch.setattr(spectra, "SHARED_VOXELS", 1)
        words += ["--set=compute.block=[9,7,8]", "--set=output.sofia.version=2.8"]
    found, mask = run(*NEWER, *words)
    data = galaxies()
    for row in found:
        own = mask == row["id"]
        for end, chosen, wider in (("spec", own, 2), ("spec_aperture", own.any(axis=0), margin)):
            values = np.where(chosen, data, np.nan)
            z = np.arange(len(data))
            z = z[(wider < 0) | ((z >= row["z_min"] - wider) & (z <= row["z_max"] + wider))]
            expected = [z, 1.41e9 + 2e4 * z, np.nansum(values[z], axis=(1, 2)) / BEAM_AREA]
            expected.append(np.isfinite(values[z]).sum(axis=(1, 2)))
            if shared:
                expected.append(np.nan_to_num(np.fmax.reduce(values[z], axis=(1, 2))))
            written = np.loadtxt(f"c_cubelets/c_{row['id']}_{end}.txt")
            np.testing.assert_allclose(written.T, expected, rtol=1e-5, atol=1e-5)


def test_a_flag_cube_blanks_and_a_primary_beam_corrects():
    data = galaxies()
    flags, beam = np.zeros(data.shape, np.int16), np.linspace(0.5, 1, 38) * np.ones(data.shape)
    flags[5:8, 8:12, 9] = [-1, 1, 2, 7]
    write_cube("flags.fits", flags)
    write_cube("beam.fits", beam)
    write_cube("blanked.fits", np.where(flags, np.nan, data))
    _, expected = run(*NEWER, "input.data=blanked.fits", "output.filename=c")
    found, mask = run(*NEWER, "flag.cube=flags.fits", "input.primaryBeam=beam.fits")
    np.testing.assert_array_equal(mask, expected)
    assert (mask != run(*NEWER)[1]).any()
    corrected = ndimage.sum_labels(data / beam, mask, found["id"])
    np.testing.assert_allclose(found["f_sum"], corrected, rtol=1e-6)


def test_the_last_cuts_leave_reliability_as_it_was():
    words = [*noise_field(), *NEWER, "reliability.threshold=0"]
    every, _ = run(*words)
    fewest = int(np.median(every["n_pix"].tolist()))
    large, _ = run(*words, f"filter.minPixels={fewest}")
    np.testing.assert_array_equal(large["rel"], every["rel"][every["n_pix"] >= fewest])
    assert 1 < len(large) < len(every)

    words = [*noise_field(), "reliability.threshold=0"]
    by_beam, _ = run(*words, "reliability.minSNR=3.2")
    by_voxel, _ = run(*words, f"reliability.fmin={3.2 * BEAM_AREA**0.5}")
    np.testing.assert_array_equal(by_voxel["n_pix"], by_beam["n_pix"])
    assert 1 < len(by_beam) < len(every)


def test_the_candidates_of_both_signs():
    words = noise_field()
    every, _ = run(*words, "reliability.enable=false", "linker.keepNegative=true")
    kept, _ = run(*words, "reliability.debug=true")
    for sign, rows in (("pos", every[every["f_sum"] > 0]), ("neg", every[every["f_sum"] < 0])):
        listed = Table.read(f"c_rel_cat_{sign}.xml")
        assert list(listed["name"]) == [f"{sign}_{number}" for number in rows["id"]]
        np.testing.assert_array_equal(listed["x"], (rows["x_min"] + rows["x_max"]) / 2)
        np.testing.assert_array_equal(listed["nz"], rows["z_max"] - rows["z_min"] + 1)
        np.testing.assert_allclose(10 ** listed["log_f_mean"], abs(rows["mean"]))
        np.testing.assert_allclose(listed["kurt"], rows["kurt"])
        reliable = listed["rel"][listed["rel"] >= 0.9]
        np.testing.assert_allclose(reliable, kept["rel"] if sign == "pos" else [])


def test_the_log_of_automatic_flags():
    data = np.random.default_rng(0).normal(size=(200, 20, 22))
    data[20] *= 4
    data[:, 5, 7] *= 6
    words = ["flag.auto=true", "flag.threshold=8", "flag.log=true", "input.region=1,21,2,19,3,199"]
    write_cube("c.fits", data)
    for offset, expected in (("true", ["C 20", "P 7 5"]), ("false", ["C 17", "P 6 3"])):
        run(*words, f"parameter.offset={offset}")
        lines = Path("c_flags.log").read_text().splitlines()
        assert [line for line in lines if not line.startswith("#")] == expected
    run(*words, "flag.threshold=999")
    assert not Path("c_flags.log").exists()


@pytest.mark.parametrize("threshold", [5, 99])
def test_the_sql_catalogue_loads_as_the_votable_reads(monkeypatch, threshold):
    monkeypatch.setattr(table, "SLICE_ROWS", 3)
    prefix = "O'Neil's \"é\"); --"
    words = [
        "output.writeCatSQL=true",
        f"parameter.prefix={prefix}",
        f"scfind.threshold={threshold}",
    ]
    expected, _ = run(*words)
    with closing(sqlite3.connect(":memory:")) as database:
        database.executescript(Path("c_cat.sql").read_text(encoding="utf-8"))
        cursor = database.execute("SELECT * FROM `SoFiA-Catalogue` ORDER BY id")
        assert [column[0] for column in cursor.description] == expected.colnames
        rows = cursor.fetchall()
    assert len(rows) == (4 if threshold == 5 else 0)
    for row, other in zip(rows, expected, strict=True):
        assert row[0] == other["name"]
        assert row[0].startswith(prefix)
        np.testing.assert_allclose(row[1:], list(other)[1:], rtol=1e-14)


def test_a_cubelet_without_coordinates_counts_its_own_channels():
    words = ["output.writeCubelets=true", "parameter.wcs=false", "output.marginCubelets=1"]
    run(*words)
    cube, mask = (image(f"c_cubelets/c_1_{kind}.fits") for kind in ("cube", "mask"))
    weights = np.where(mask & (cube > 0), cube, 0)
    with np.errstate(invalid="ignore"):
        mean = np.tensordot(np.arange(len(cube)), weights, 1) / weights.sum(axis=0)
    np.testing.assert_allclose(image("c_cubelets/c_1_mom1.fits"), mean, rtol=1e-5)


def test_the_raw_mask_leaves_out_the_given_mask():
    given = np.zeros(galaxies().shape, np.int16)
    given[2:6, 20:24, 10:14] = 1
    write_cube("given.fits", given)
    _, mask = run("input.mask=given.fits", "output.writeRawMask=true", "linker.keepNegative=true")
    assert mask[given > 0].all()
    assert not image("c_mask-raw.fits")[given > 0].any()


def test_slices_without_cubelets_are_explained(capsys):
    run("--set=output.sofia.files=[cat_xml,mask,pv]")
    assert "Add cubelets" in capsys.readouterr().err
