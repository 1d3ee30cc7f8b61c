"""Selavy's parsets, as they are read and translated."""

from pathlib import Path

import pytest

from chunkfinder.config.load import load_settings
from chunkfinder.config.template import to_yaml
from chunkfinder.errors import InputError, collecting_warnings

BOX = "VariableThreshold = true; "


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read_text(text, *overrides):
    Path("selavy.in").write_text(text)
    with collecting_warnings() as notes:
        return load_settings("selavy.in", overrides), " ".join(notes)


def read(keys, *overrides):
    lines = ["image = cube.fits", *filter(None, map(str.strip, keys.split(";")))]
    return read_text("".join(f"Selavy.{line}\n" for line in lines), *overrides)


def test_defaults():
    settings, notes = read("")
    assert not notes
    assert (settings.threshold.snr, settings.measure.sort) == (5, "longitude")
    names = {kind: path.name for kind, path in settings.output.duchamp.files.items()}
    assert names == {"results": "selavy-results.txt", "votable": "selavy-results.xml"}


def test_syntax():
    settings, notes = read_text(
        """# It's a comment, = and all
        Cimager.snrCut = 9
        SELAVY.IMAGEFILE="a #1=b.fits"# the cube
        Selavy.snrCut = 4
        Selavy.snrcut = 6#sigma
        Selavy.flagGrowth = Yes please
        Selavy.flagAdjacent = n
        Selavy.flaggedChannels = [3, \\
            10-12]
        Selavy.imageHistory = ["one, two", 'a "b"'
            ' c', three
            four]
        """
    )
    assert settings.input.path.name == "a #1=b.fits"
    assert (settings.threshold.snr, settings.grow.snr, settings.merge.spatial) == (6, 3, 3)
    assert settings.input.flagged_channels == ((3, 3), (10, 12))
    assert settings.output.selavy.history == ("one, two", 'a "b" c', "three four")
    assert "'Cimager'" in notes
    assert "repeated from line 4" in notes


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ("optimiseMask = true", "line 2: optimiseMask is not provided"),
        ("recon2D1D = true", "recon2D1D is not provided"),
        ("nsubx = 3; snrCut 4", "line 3: 'Selavy.snrCut 4' has no ="),
        ("imageHistory = [a, b", "must end with ]"),
        ("sbid = 'a", "quote is not closed"),
        ("flagGrowth = on", "must be true or false"),
        ("snrCut = 4,5", "line 2: snrCut"),
        (BOX + "VariableThreshold.boxSize = 0", "line 3: VariableThreshold.boxSize"),
        ("sourceIdBase = ../a", "no /"),
        ("extractMomentMap = t; extractMomentMap.moments = [0,3]", "at most 2"),
        (
            "extractMomentMap = t; extractMomentMap.moments = [0,1];"
            "extractMomentMap.momentOutputBase = m",
            "%m",
        ),
        ("extractSpectra=t; extractCubelet=t; extractCubelet.cubeletOutputBase=spectrum", "bases"),
        ("resultsFile = selavy.in", "names itself"),
    ],
)
def test_refusals(keys, words):
    with pytest.raises(InputError, match=words):
        read(keys)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ("nsubx = 6; overlapz = 20", "tiling has no effect (nsubx, overlapz)"),
        ("Fitter.doFit = true", "continuum fitting, which is not provided"),
        ("Fitter.maxNumGauss = 2", "no effect here: Fitter.maxNumGauss"),
        ("flagFDR = true", "flagFDR has no effect, as in Selavy"),
        ("flagBaseline = true", "flagBaseline has no effect"),
        ("snrCutt = 3", "nearest valid key is snrCut"),
        (BOX + "flagSmooth = true", "flagSmooth has no effect with VariableThreshold"),
        (BOX + "recon2D1D = true", "recon2D1D has no effect"),
        (BOX + "threshold = 0.1", "threshold has no effect"),
    ],
)
def test_keys_with_no_effect_are_noted(keys, words):
    settings, notes = read(keys)
    assert words in notes
    assert (settings.threshold.snr, settings.filter, settings.baseline) == (5, None, None)


@pytest.mark.parametrize(
    ("keys", "snr", "flux"),
    [
        ("growthThreshold = 2.5", 2.5, None),
        (BOX + "growthThreshold = 2.5", 2.5, None),
        (BOX + "growthThreshold = 2.5; growthCut = 4", 4, None),
        (BOX + "growthThreshold = 0.002", 3, None),
        ("growthThreshold = 0.002", None, 0.002),
        ("growthThreshold = 2.5 K", None, "2.5 K"),
        ("growthThreshold = 2.5; threshold = 4", None, 2.5),
    ],
)
def test_the_pipelines_growth_level_is_in_sigma(keys, snr, flux):
    grow = read(f"flagGrowth = true; {keys}")[0].grow
    assert (grow.snr, grow.flux) == (snr, flux)


def test_weights_and_the_box():
    weights = "Weights.weightsimage = w.fits; Weights.scaleByWeights = t; flagSmooth = t; "
    settings, _ = read(weights)
    assert (settings.threshold.weights.name, settings.filter) == ("w.fits", None)
    settings, _ = read(weights + BOX + "Weights.weightsCutoff = 0.1; searchType = spectral")
    assert settings.threshold.weights is None
    assert (settings.weight_cutoff.fraction, settings.weight_cutoff.fill) == (0.1, "zero")
    box = settings.sliding_box
    assert (box.half_width, box.axes, box.edges) == (50, "spectrum", "skip")


def test_a_translated_parset_reads_back_the_same():
    settings, _ = read(
        BOX + "VariableThreshold.SNRimageName = maps/snr; HiEmissionCatalogue = t; sbid = 7;"
        "imageHistory = ['a, b', '#: c']; extractSpectra = t; extractSpectra.beamLog = out/b.txt;"
        "extractCubelet = t; extractCubelet.padSize = [2,3]; spectralUnits = km/s",
        "output.directory=out",
    )
    Path("same.yaml").write_text(to_yaml(settings, Path()))
    assert load_settings("same.yaml") == settings
