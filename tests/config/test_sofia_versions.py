"""SoFiA's files from version 2.3 to 2.8, its odd values, and its command line."""

from pathlib import Path

import pytest

from chunkfinder.cli.main import main
from chunkfinder.config.load import load_settings
from chunkfinder.config.peers.sofia.keys import DEFAULTS, NEWER, REPLACED
from chunkfinder.errors import InputError, collecting_warnings

RELIABLE = "reliability.enable = true"
UNPEDANTIC = "pipeline.pedantic = false"


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(*lines):
    Path("s.par").write_text("\n".join(["input.data = cube.fits", *lines]))
    with collecting_warnings() as notes:
        return load_settings("s.par"), " ".join(notes)


def test_every_key_of_version_2_7_at_its_default():
    gone = {*REPLACED, "output.marginCubelets", "reliability.plotExtra"}
    keys = {name: value for name, value in (DEFAULTS | NEWER).items() if name not in gone}
    assert len(keys) == 109
    del keys["input.data"]
    settings, notes = read(*(f"{name} = {value}" for name, value in keys.items()))
    assert not notes
    assert (settings.reject.min_snr, settings.output.sofia.version) == (3, "2.7")
    assert settings.output.sofia.files == ("cat_ascii", "cat_xml", "log", "diagnostic_plot")


@pytest.mark.parametrize(
    ("lines", "last_cut", "reliability_cut"),
    [
        ([], None, 3),
        (["filter.minSNR = 2"], 2, 0),
        (["filter.minSNR = 0"], None, 0),
        (["flag.cube ="], 3, 0),
        (["input.primaryBeam =", "reliability.minSNR = 2"], None, 2),
        (["filter.minSNR = 2", "reliability.minSNR = 9", UNPEDANTIC], 2, 0),
    ],
)
def test_the_signal_to_noise_cut_is_that_of_the_file_s_version(lines, last_cut, reliability_cut):
    settings, _ = read(RELIABLE, *lines)
    assert (settings.reject.min_snr, settings.reliability.min_snr) == (last_cut, reliability_cut)


def test_a_replacement_counts_wherever_it_stands():
    settings, notes = read(
        "filter.discardNegative = true", "linker.keepNegative = true", RELIABLE,
        "background.enable = true", "background.windowZ = 9", "rippleFilter.windowZ = 5",
        "rippleFilter.windowXY = 11", "output.marginCubeletsZ = 1", "output.marginCubelets = 4",
    )  # fmt: skip
    assert settings.reject.negative
    assert (settings.ripple.window_z, settings.ripple.window_xy) == (9, 11)
    assert (settings.output.cubelet_margin_z, settings.output.cubelet_margin_xy) == (1, 4)
    assert "linker.keepNegative is ignored" in notes
    assert not read("filter.discardNegative = false")[0].reject.negative
    assert "keeps no negative source" in read(RELIABLE, "linker.keepNegative = true")[1]


def test_fmin_is_obeyed_only_where_no_later_sofia_would_run():
    old, notes = read(RELIABLE, "reliability.fmin = 6")
    assert (old.reliability.min_snr, old.reliability.snr_per_beam) == (6, False)
    assert "is obeyed" in notes
    mixed, notes = read(RELIABLE, "reliability.fmin = 6", UNPEDANTIC)
    assert mixed.reliability == read(RELIABLE)[0].reliability
    assert "is ignored" in notes


@pytest.mark.parametrize(
    ("odd", "plain"),
    [
        ("scfind.fluxRange = both", "scfind.fluxRange = full"),
        ("scfind.statistic = rms", "scfind.statistic = std"),
        ("scaleNoise.mode = global", "scaleNoise.mode = spectral"),
        ("scaleNoise.interpolate = linear", "scaleNoise.interpolate = false"),
        ("scaleNoise.windowXY = 21.6", "scaleNoise.windowXY = 21"),
        ("flag.auto = both", "flag.auto = false"),
        ("scfind.threshold = 4 sigma", "scfind.threshold = 4"),
        ("scfind.kernelsZ = [0, 3.5]", "scfind.kernelsZ = 0, 3"),
        ("scfind.replacement =", "scfind.replacement = 0"),
        ("linker.radiusXY = 1.9", "linker.radiusXY = 1"),
        ("linker.maxFill = 2", "linker.maxFill = 1"),
        ("pipeline.threads = all", "pipeline.threads = 0"),
        (f"{UNPEDANTIC}\nsome words\n// scfind.threshold = 9\n-----", UNPEDANTIC),
    ],
)
def test_an_odd_value_is_read_as_sofia_reads_it_and_noted(odd, plain):
    (found, notes), (meant, none) = (read("scaleNoise.enable = true", x) for x in (odd, plain))
    assert found.model_dump(exclude={"output"}) == meant.model_dump(exclude={"output"})
    assert notes
    assert not none


def test_files_and_words_apply_in_order(tmp_path):
    Path("a.par").write_text("scfind.threshold = 4\nlinker.radiusZ = 2\nlinker.radiusXY = 2")
    Path("b.par").write_text("linker.radiusZ = 3")
    words = ["a.par", "linker.radiusZ=4", "b.par", "scfind.threshold=6", "input.data=d/c#1.fits"]
    with collecting_warnings() as notes:
        settings = load_settings("linker.radiusXY=5", ["merge.search=spectral"], words)
    assert (settings.threshold.snr, settings.merge.channels, settings.merge.spatial) == (6, 3, 2)
    assert (settings.input.path, settings.merge.search) == (tmp_path / "d/c#1.fits", "spectral")
    assert not notes
    with pytest.raises(InputError, match=r"the command line: 'scfind\.treshold' is not"):
        load_settings("a.par", [], ["scfind.treshold=3"])


def test_words_do_not_follow_other_settings(capsys):
    Path("s.yaml").write_text("threshold: {snr: 4}")
    assert main(["run", "s.yaml", "threshold.snr=3"]) == 2
    assert "--set KEY=VALUE" in capsys.readouterr().err
