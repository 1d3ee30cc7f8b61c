"""Duchamp and SoFiA parameter files."""

from functools import cache
from pathlib import Path

import pytest

from chunkfinder.config.load import load_settings, to_settings
from chunkfinder.config.peers import duchamp
from chunkfinder.config.peers.sofia.keys import DEFAULTS, NEWER, OLDER
from chunkfinder.errors import InputError, collecting_warnings


@pytest.fixture
def load(tmp_path, monkeypatch):
    (tmp_path / "files").mkdir()
    monkeypatch.chdir(tmp_path)

    def load(text, *overrides):
        Path("files/peer.txt").write_text(text)
        return load_settings("files/peer.txt", overrides)

    return load


def test_duchamp_s_defaults_are_ours(load, tmp_path):
    settings = load("imageFile cube.fits")
    quirks = {"blank_flagged": False, "pixel_scale": "nominal"}
    expected = to_settings({"input": {"path": tmp_path / "cube.fits", **quirks}})
    assert settings.model_dump(exclude={"output"}) == expected.model_dump(exclude={"output"})
    assert (settings.output.directory, settings.output.products) == (tmp_path, ())
    assert {path.name for path in settings.output.duchamp.files.values()} == {
        "duchamp-Results.txt", "duchamp-Catalogue.dpc", "duchamp-Spectra.pdf",
        "duchamp-DetectionMap.pdf", "duchamp-MomentMap.pdf",
    }  # fmt: skip


def test_an_untidy_duchamp_file(load, tmp_path):
    settings = load(
        "IMAGEFILE\tmy cube#2.fits   # the data\n flagsmooth TRUE\nsmoothType Spatial\n"
        "kernMaj 4.\nkernMin -1\nthreshold 35 mJy/beam#note\nflagGrowth 1\ngrowthThreshold 1e-3\n"
        'flagBlankPix True\nbeamSize 12\nStatSec ""\nmaxPix -1\nrestFrequency -1\n'
        "flagAdjacent false\nthreshSpatial 1.5\nthreshVelocity 2.9\nsortingParam -iflux"
    )
    assert settings.input.path == tmp_path / "my cube#2.fits"
    assert (settings.input.trim, settings.input.beam_area) == (True, 12)
    assert (settings.filter.method, settings.filter.fwhm) == ("gaussian", 4)
    assert settings.filter.fwhm_minor is settings.reject.max_pixels is None
    assert (settings.threshold.flux, settings.grow.flux) == ("35.0 mJy/beam", 0.001)
    assert (settings.merge.spatial, settings.merge.channels) == (1.5, 2)
    assert settings.measure.sort == "-flux_integrated"


def test_duchamp_s_precedence(load):
    settings = load("flagSmooth 1\nflagATrous 1\nflagFDR 1\nthreshold 2\nflagGrowth 1")
    assert (settings.filter.method, settings.threshold.flux, settings.grow) == ("wavelet", 2, None)
    assert load("snrCut 3\nsnrCut 4").threshold.snr == 4
    assert load("flagRejectBeforeMerge 1").reject.when == "before_growth"
    assert load("flagRejectBeforeMerge 1\nflagTwoStageMerging 0").reject.when == "before_merging"


def test_duchamp_s_file_names(load, tmp_path):
    text = "imageFile d/m31.fits\nflagOutputMask 1\nflagATrous 1\nflagOutputRecon 1\n"
    files = load(text).output.duchamp.files
    assert files["mask"] == tmp_path / "d/m31.MASK.fits"
    assert files["recon"] == tmp_path / "d/m31.RECON-1-1-4-1-0-0.005.fits"
    cropped = load(text + "flagSubsection 1\nscaleMax 3").output.duchamp.files
    assert cropped["mask"] == files["mask"]
    assert cropped["recon"].name == "m31.sub.RECON-1-1-4-1-3-0.005.fits"
    moved = load(text, "output.directory=out", "input.path=e/m33.fits").output.duchamp.files
    assert moved["mask"] == tmp_path / "out/m33.MASK.fits"
    assert moved["results"] == tmp_path / "out/duchamp-Results.txt"

    assert load(text + "flagReconExists 1").input.filtered is None
    files["recon"].parent.mkdir()
    files["recon"].touch()
    reusing = load(text + "flagReconExists 1")
    assert reusing.input.filtered == files["recon"]
    assert "recon" not in reusing.output.duchamp.files


def test_sofia_s_defaults(load, tmp_path):
    settings = load("input.data = data/cube.fits # the data")
    expected = to_settings(
        {
            "input": {"path": tmp_path / "data/cube.fits", "pixel_scale": "nominal"},
            "filter": "smooth_and_clip",
            "merge": {"shape": "ellipsoid", "spatial": 1, "channels": 1},
            "reject": dict(min_pixels=1, min_channels=1, min_voxels=1, min_size_xy=5, min_size_z=5),  # noqa: C408
        }
    )
    left_out = {"output", "measure"}
    assert settings.model_dump(exclude=left_out) == expected.model_dump(exclude=left_out)
    assert settings.output.directory == tmp_path / "data"
    assert settings.output.sofia.files == ("cat_ascii", "cat_xml")


def test_sofia_s_conventions(load):
    settings = load(
        "input.region = 9, 120, 14, 500, 6, 131\nflag.region = 0,1,2,3,4,5, 6,7,8,9,10,11\n"
        "flag.auto = pixels\ncontsub.enable = true\ncontsub.order = 3\nbackground.enable = true\n"
        "scfind.kernelsXY = 6, 0\nscfind.replacement = -1\nlinker.maxPixels = 90\n"
        "threshold.enable = true\nthreshold.mode = absolute\nthreshold.threshold = 0.5\n"
    )
    assert settings.input.region == (9, 120, 14, 500, 6, 131)
    assert settings.flag.regions == ((0, 1, 2, 3, 4, 5), (6, 7, 8, 9, 10, 11))
    assert (settings.flag.channels, settings.flag.pixels) == (False, True)
    assert (settings.continuum.order, settings.ripple.window_xy) == (1, 31)
    assert (settings.filter.kernels_xy, settings.filter.replacement) == ((0, 6), None)
    assert (settings.filter.extra_threshold.flux, settings.reject.max_voxels) == (0.5, 90)
    assert load("scfind.enable = false").filter.kernels_z == ()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("imageFile a.fits\nsnrCutt 3", "line 2: 'snrCutt' .* nearest valid key is snrCut"),
        ("snrCut 3,5", "line 1: snrCut: threshold.snr must be a number"),
        ("snrCut", "line 1: snrCut: threshold.snr must be a number"),
        ("flagGrowth ture", "flagGrowth must be one of true, false"),
        pytest.param("snrCut 3\n" * 501, "limit of 500 parameters", id="long"),
        ("usePrevious true", "usePrevious is not supported"),
        ("input.data = a\nscfind.treshold = 3", "line 2: .* nearest valid key is scfind.threshold"),
        ("input.data = a\nscfind.threshold 3", "line 2: .* key = value"),
        ("input.data = a\nscfind.threshold = 3,5", "line 2: scfind.threshold must be a number"),
        ("scfind.kernelsZ = 0, 3,", "line 1: scfind.kernelsZ has an empty item"),
        ("pipeline.pedantic = false\nsteps.doSCfind = true", "of SoFiA 1 .line 2 sets steps"),
        ("reliability.enable = true\nlinker.positivity = true", "linker.positivity cannot"),
    ],
)
def test_a_fault_is_named(load, text, message):
    with pytest.raises(InputError, match=message):
        load(text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("pipeline.pedantic = false\nscfind.treshold = 3", "'scfind.treshold' is not a SoFiA"),
        ("scfind.statistic = MAD", "taken as mad, though SoFiA would take it as std"),
        ("input.invert = True", "SoFiA would take it as false"),
        ("snrCut 3\n\nSNRCUT 4", "line 3: SNRCUT is repeated from line 1"),
        ("subsection [1:5,*,*]", "unless flagSubsection"),
    ],
)
def test_a_doubt_is_noted(load, text, message):
    with collecting_warnings() as notes:
        load(text)
    assert message in notes[0]


DUCHAMP_CONTEXTS = [
    "flagXOutput 0\n" + "\n".join(f"{name} 1" for name in names.split())
    for names in (
        "flagATrous flagBaseline flagGrowth flagSubsection flagStatSec flagRejectBeforeMerge "
        + " ".join(name for name in duchamp.DEFAULTS if name.startswith("flagOutput")),
        "flagSeparateHeader flagLog flagVOT flagKarma flagDS9 flagCasa flagTextSpectra flagFDR",
        "flagSmooth flagOutputSmooth flagSmoothExists",
        "flagATrous flagReconExists",
    )
] + ["flagSmooth 1\nsmoothType spatial\nflagAdjacent 0", "StatSec [1:5,*,*]"]
SOFIA_CONTEXTS = [
    "\n".join(f"{group}.enable = true" for group in groups.split())
    for groups in ("contsub scaleNoise rippleFilter threshold reliability dilation", "scfind")
] + ["background.enable = true", "flag.cube = flags.fits"]


@pytest.mark.parametrize(
    ("defaults", "contexts", "separator"),
    [(duchamp.DEFAULTS, DUCHAMP_CONTEXTS, " "), (DEFAULTS | NEWER | OLDER, SOFIA_CONTEXTS, " = ")],
    ids=["duchamp", "sofia"],
)
def test_no_parameter_is_dropped_silently(load, defaults, contexts, separator):
    @cache
    def outcome(text):
        with collecting_warnings() as notes:
            try:
                settings = load(text).model_dump()
            except InputError as error:
                return str(error)
        (settings["output"]["duchamp"] or settings["output"]["sofia"]).pop("parameters")
        return settings, [note.split(": ", 1)[1] for note in notes]

    def matters(name, context):
        others = "\n".join(line for line in context.split("\n") if line.split()[0] != name)
        values = ("true", "false") if defaults[name] in ("true", "false") else ("17",)
        return any(outcome(f"{others}\n{name}{separator}{v}") != outcome(others) for v in values)

    # This one matters only beside an unknown key.
    names = [name for name in defaults if name != "pipeline.pedantic"]
    assert [name for name in names if not any(matters(name, c) for c in contexts)] == []
