import gzip
import math
import runpy
from pathlib import Path

import numpy as np
import pytest
from astropy.table import Table
from cubes import PIXEL, make_cube, write_cube
from scipy.stats import chi2

from chunkfinder import find, pipeline
from chunkfinder.cli.main import main
from chunkfinder.config.load import to_settings
from chunkfinder.engine.blocks import Box
from chunkfinder.engine.plan.recorder import Recorder
from chunkfinder.errors import InputError
from chunkfinder.evaluation import evaluate as evaluating
from chunkfinder.evaluation.options import Trials
from chunkfinder.evaluation.placing import Placer
from chunkfinder.evaluation.scoring import score
from chunkfinder.simulate.galaxies import Galaxies, Injected
from chunkfinder.simulate.noise import Noise

SHAPE = (64, 48, 48)
SMALL = {"shape": SHAPE, "width": 4, "size": 0, "sources": 8, "realisations": 2}
OPTIONS = ["--width", "4", "--size", "0", "--sources", "8", "--realisations", "2", "-q"]
WRITE = evaluating._write


@pytest.fixture(autouse=True)
def _in_a_directory_of_its_own_and_without_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(evaluating, "_write", lambda *_: [])


def evaluate(settings=None, **options):
    return evaluating.evaluate(to_settings(settings), Trials(**SMALL | options)).tables


def noise(shape=SHAPE):
    return Noise(shape, 5, 3.0, 1e-3).read(Box.of(shape))


def crowded():
    """A cube with a blank half, a real source and, as if from an artefact, a negative one."""
    data = noise()
    data[:, :, :20] = np.nan
    data[10:18, 10:20, 28:38] += 0.02
    data[40:44, 5:8, 30:33] -= 0.02
    return data


def same(first, second):
    for name, table in first.items():
        for column in table.colnames:
            np.testing.assert_allclose(table[column], second[name][column], rtol=1e-10)


def test_a_threshold_finds_what_is_above_it_and_misses_the_flux_below():
    given = {"threshold": {"flux": "20 mJy/beam"}, "input": {"flux_unit": "mJy/beam"}}
    tables = evaluate(given, peak=(5, 100), realisations=4)
    injected, bins = tables["injected"], tables["completeness_peak"]
    bright = injected[injected["flux_peak"] > 35]
    assert bright["recovered"].all()
    assert not injected["recovered"][injected["flux_peak"] < 17].any()
    above = chi2(3).cdf(2 * np.log(bright["flux_peak"].value / 20))
    ratios = bright["flux_integrated_found"].value / bright["flux_integrated"].value
    assert ratios == pytest.approx(above, abs=0.05)
    assert np.median(bright["w50_found"] / bright["w50"]) == pytest.approx(1, abs=0.05)
    expected, _ = np.histogram(injected["snr_peak"], [*bins["snr_peak_min"], np.inf])
    assert bins["injected"].tolist() == expected.tolist()
    assert bins["recovered"].sum() == injected["recovered"].sum()
    assert tables["reliability"]["false"][0] == 0


def test_horned_galaxies_are_measured_as_they_were_injected():
    options = {"profile": "horned", "noise_model": "realistic", "channel_correlation": "hanning"}
    injected = evaluate(peak=3000, width=(14, 20), size=(0, 5), **options)["injected"]
    for name in ("flux_integrated", "w50"):
        assert injected[f"{name}_found"].value == pytest.approx(injected[name].value, rel=0.02)


def test_the_matched_finder_is_ranked_by_its_own_snr():
    options = {"profile": "horned", "noise_model": "realistic", "shape": (128, 64, 64)}
    tables = evaluate({"preset": "faint"}, peak=4, width=20, realisations=1, **options)
    cuts, injected = tables["reliability"], tables["injected"]
    assert injected["recovered"].all()
    # No voxel of these galaxies reaches 8 sigma, but their matched S/N is about 14.
    assert cuts["detections"][cuts["snr_matched_min"] == 9] == len(injected)


def test_correlated_channels_let_noise_pass_a_limit_on_channels():
    given = {"threshold": {"snr": 3.2}, "reject": {"min_channels": 2}}
    independent, correlated = (
        evaluate(given, channel_correlation=value)["reliability"]["false"][0] for value in (0, 0.7)
    )
    assert correlated > 5 + 3 * independent


def test_false_detections_are_as_many_as_the_noise_gives():
    no_limits = {"min_pixels": 1, "min_channels": 1, "min_voxels": 1}
    given = {"threshold": {"snr": 3.5}, "reject": no_limits, "input": {"beam_fwhm": 1}}
    row = evaluate(given, peak=60, width=2)["reliability"][0]
    expected = 2 * math.prod(SHAPE) * math.erfc(3.5 / math.sqrt(2)) / 2
    assert abs(row["false"] - expected) < 3 * math.sqrt(expected)
    assert row["detections"] - row["false"] == 16


@pytest.mark.parametrize("negate", [False, True])
def test_sources_avoid_the_cubes_blanks_and_sources(negate):
    data = crowded()
    data[25:29, 40:43, 30:33] += 0.02
    path = write_cube(Path("cube.fits"), -data if negate else data)
    given = {"path": path, "negate": negate, "flagged_channels": "55-58", "region": "[3:48,*,*]"}
    tables = evaluate({"input": given}, peak=30, realisations=4)
    injected, row = tables["injected"], tables["reliability"][0]
    x, y, z = (injected[axis].value for axis in "xyz")
    assert (x > 22).all()
    assert ((z < 51.5) | (z > 61.5)).all()
    assert not ((z < 28) & (abs(y - 14.5) < 8) & (abs(x - 32.5) < 8)).any()
    assert injected["recovered"].all()
    assert abs(injected["flux_peak"].value) == pytest.approx(0.03, rel=0.05)
    ratios = injected["flux_integrated_found"] / injected["flux_integrated"]
    assert np.median(ratios) == pytest.approx(chi2(3).cdf(2 * math.log(6)), abs=0.03)
    assert (row["detections"], row["opposite"]) == (2, 1)
    assert row["reliability_low"] < row["reliability"] == 0.5 < row["reliability_high"]


def test_the_cubes_own_sources_are_neither_false_nor_recoveries(make_engine):
    data, settings = noise(), to_settings({"input": {"convert": False}})
    data[10:14, 10:14, 10:14] += 0.02
    data[30:34, 10:14, 10:14] += 0.02
    cube = make_cube(Path("cube.fits"), data)
    known = pipeline.search(cube, settings, make_engine()).measured.sources
    # Hidden by a real source; alone; two that blend; too faint.
    x, z, peak = [12, 35, 35, 35, 12], [12, 12, 40, 47, 55], [1e-4, 0.03, 0.03, 0.03, 1e-4]
    galaxies = Galaxies.unresolved(x, 12, z, peak, 4, 3)
    data[55:59, 35:39, 35:39] += 0.02  # neither known nor injected
    cube = make_cube(Path("other.fits"), data)
    both = make_cube(Path("both.fits"), Injected(cube.voxels, galaxies).read(Box.of(SHAPE)))
    found = pipeline.search(both, settings, make_engine()).measured
    result = score(galaxies, found, known, cube, 1e-3)
    assert result.galaxies["confused"].tolist() == [1, 0, 0, 0, 0]
    assert result.galaxies["recovered"].tolist() == [0, 1, 1, 1, 0]
    assert np.isfinite(result.galaxies["w50_found"]).tolist() == [0, 1, 0, 0, 0]
    assert (result.detections[0], result.false[0]) == (5, 1)


@pytest.mark.parametrize(("cdelt", "angle"), [(-PIXEL, 30), (PIXEL, 150)])
def test_a_point_source_has_the_shape_of_the_beam(make_engine, cdelt, angle):
    cube = make_cube(Path("cube.fits"), noise(), {"BMAJ": 5 * PIXEL, "BPA": 30.0, "CDELT1": cdelt})
    placer = Placer(cube, Trials(**SMALL), to_settings(None))
    galaxies = placer.galaxies(np.random.default_rng(0), 1.0, None, make_engine())
    assert galaxies.major == pytest.approx(5)
    assert galaxies.minor == pytest.approx(3)
    assert galaxies.angle % 180 == pytest.approx(angle)


def test_an_image_has_fluxes_but_no_widths():
    path = write_cube(Path("image.fits"), noise((1, 90, 90))[0])
    injected = evaluate({"input": {"path": path}}, peak=1000, size=(0, 4))["injected"]
    ratios = injected["flux_integrated_found"] / injected["flux_integrated"]
    assert ratios.value == pytest.approx(1, abs=0.01)
    assert np.isnan(injected["w50"]).all()


def test_blocks_and_containers_change_nothing():
    path = write_cube(Path("cube.fits"), crowded())
    Path("cube.fits.gz").write_bytes(gzip.compress(path.read_bytes(), 1))
    first = evaluate({"input": {"path": path}, "filter": "hanning"})
    compute = {"block": [23, 17, 29], "scratch": "fast"}
    same(
        first,
        evaluate({"input": {"path": "cube.fits.gz"}, "filter": "hanning", "compute": compute}),
    )
    assert {path.name.split("-")[0] for path in Path("fast").glob("*/*")} == {"finished"}


def test_finished_realisations_are_kept(monkeypatch):
    given = {"input": {"path": write_cube(Path("cube.fits"), crowded())}}
    whole = evaluate(given | {"output": {"directory": "whole"}})
    searches, search = [], pipeline.search

    def stopping_once(cube, settings, engine):
        if isinstance(engine, Recorder):
            return search(cube, settings, engine)
        searches.append(None)
        if len(searches) == 4:  # after both signs of the cube, and one realisation
            raise KeyboardInterrupt
        return search(cube, settings, engine)

    monkeypatch.setattr(pipeline, "search", stopping_once)
    with pytest.raises(KeyboardInterrupt):
        evaluate(given)
    same(whole, evaluate(given))
    assert len(searches) == 5
    evaluate(given | {"threshold": {"snr": 6}})
    assert len(searches) == 9


def test_a_failed_search_for_the_opposite_sign_costs_only_the_reliability(monkeypatch, caplog):
    search = pipeline.search

    def refusing(cube, settings, engine):
        if settings.input.negate:
            raise InputError("Too many.")
        return search(cube, settings, engine)

    monkeypatch.setattr(pipeline, "search", refusing)
    tables = evaluate({"input": {"path": write_cube(Path("cube.fits"), crowded())}}, peak=30)
    assert tables["injected"]["recovered"].all()
    assert np.isnan(tables["reliability"]["reliability"]).all()
    assert "Too many." in caplog.text


def test_the_command_leaves_a_runs_results_and_scratch_alone(monkeypatch, capsys):
    monkeypatch.setattr(evaluating, "_write", WRITE)
    write_cube(Path("cube.fits"), crowded())
    run = ["run", "cube.fits", "-q", "--set", "output.products=[catalogue]"]

    def files():
        return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}

    assert main(run) == 0
    before = files()
    assert main(["evaluate", "cube.fits", *OPTIONS]) == 0
    after = files()
    assert before.items() <= after.items()
    new = {path: after[path] for path in after.keys() - before.keys()}
    assert all(path.is_relative_to("results/evaluation") for path in new)
    assert "1 detection, and 1 of the opposite sign" in capsys.readouterr().out
    assert new[Path("results/evaluation/evaluation.png")].startswith(b"\x89PNG")
    table = Table.read("results/evaluation/injected.ecsv")
    assert (table["flux_integrated"].unit, table.meta["options"]["seed"]) == ("Jy Hz", 0)
    assert main([*run, "--set", "threshold.snr=6"]) == 0
    assert new.items() <= files().items()
    assert main(["evaluate", "cube.fits", *OPTIONS, "--set", "output.overwrite=false"]) == 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--realisations 0", "--realisations must be at least 1"),
        ("--sources 0", "--sources must be at least 1"),
        ("--peak 0,5", "--peak must be above 0"),
        ("--width 9,3", "--width must give its lower end first"),
        ("--shape 9,99,99", "Lower --width or --size"),
        ("--realisations 99999 --set compute.memory=1GiB", "lower --sources or --realisations"),
        ("cube.fits --shape 64,64,64", "--shape is for simulated cubes"),
        ("cube.fits --set filter=hanning --set input.filtered=cube.fits", "input.filtered"),
        ("cube.fits --set input.flagged_channels=20,40", "has no room"),
        ("zeros.fits", "input.zeros_are_blank"),
        ("beamless.fits", "has no beam, which"),
    ],
)
def test_refusals(arguments, message, capsys):
    write_cube(Path("cube.fits"), noise())
    write_cube(Path("zeros.fits"), np.zeros(SHAPE))
    write_cube(Path("beamless.fits"), noise(), BMAJ=None, BMIN=None)
    assert main(["evaluate", "-q", *arguments.split()]) == 2
    assert message in capsys.readouterr().err.splitlines()[-1]


def test_the_papers_experiment_agrees_with_whole_searches():
    paper = runpy.run_path(Path(__file__).parents[2] / "scripts" / "paper_experiment.py")
    shape = (128, 40, 40)
    table = paper["experiment"](1, Path("paper"), shape)
    data = Injected(Noise(shape, 0, 3.0), paper["source_grid"](shape)).read(Box.of(shape))
    for method, snr in [("plain", 4), ("Hanning 11", 4), ("wavelet 2", 4), ("smooth-and-clip", 6)]:
        reject = {"min_pixels": 1, "min_channels": 2, "min_voxels": 1}
        given = {"filter": paper["METHODS"][method], "threshold": {"snr": snr}, "reject": reject}
        row = table[paper["SEARCHES"].index((method, snr, 2))]
        assert row["detections"] == len(find(data, given).catalogue)
        assert row["completeness"][-1] == 1
    assert "Hanning 11" in paper["summarise"](table)
