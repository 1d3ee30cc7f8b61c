"""Presets, and how the user's own settings lie over them."""

import json
from pathlib import Path

import numpy as np
import pytest
from astropy.table import Table
from cubes import write_cube

from chunkfinder import InputError, find
from chunkfinder.cli.main import main
from chunkfinder.config.load import load_settings, to_settings
from chunkfinder.config.presets.files import preset_files
from chunkfinder.config.settings import FlagSettings, HanningSettings, ThresholdSettings

CONFIGS = Path(__file__).parents[2] / "configs"
CATALOGUE = "results/catalogue.ecsv"


@pytest.fixture(autouse=True)
def _in_a_directory_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def cubelet():
    data = np.random.default_rng(0).normal(0, 1e-3, (40, 32, 32))
    data[15:25, 10:20, 12:22] += 0.003
    write_cube(Path("cube.fits"), data)
    return "cube.fits"


def from_yaml(text, *overrides):
    Path("mine.yaml").write_text(text)
    return load_settings("mine.yaml", overrides)


@pytest.mark.parametrize("name", preset_files())
def test_every_way_to_ask_gives_the_settings_in_the_presets_file(name):
    alone = load_settings(preset_files()[name])
    named = alone.model_copy(update={"preset": name})
    assert alone != to_settings(None)
    assert to_settings(None, name) == to_settings({"preset": name.upper()}) == named
    assert from_yaml(f"preset: {name}") == from_yaml("preset: dingo", f"preset={name}") == named
    assert main(["init", "--preset", name]) == 0
    assert load_settings(f"{name}.yaml") == alone


def test_a_users_value_changes_only_itself():
    usual = to_settings(None, "wallaby")
    for mine in (
        from_yaml("preset: wallaby\nflag:\nreliability: {threshold: 0.5}"),
        from_yaml("preset: wallaby\nfilter: smooth_and_clip", "reliability.threshold=0.5"),
        to_settings({"reliability.threshold": 0.5}, "wallaby"),
        to_settings(to_settings({"reliability.threshold": 0.5}), "wallaby"),
    ):
        changed = usual.reliability.model_copy(update={"threshold": 0.5})
        assert mine == usual.model_copy(update={"reliability": changed})


@pytest.mark.parametrize("by_set", [False, True])
@pytest.mark.parametrize("smoothing", ["hanning", "{method: hanning}"])
def test_another_method_or_level_replaces_the_presets(by_set, smoothing):
    mine = [f"filter={smoothing}", "threshold={flux: 2}", "reliability=none", "flag=none"]
    text = "" if by_set else "\n".join(mine).replace("=", ": ")
    settings = from_yaml(text, *(mine if by_set else []), "preset=wallaby")
    assert (settings.filter, settings.threshold) == (HanningSettings(), ThresholdSettings(flux=2))
    assert (settings.reliability, settings.flag) == (None, FlagSettings())
    assert settings.scale_noise.window_xy == 51


def test_the_callers_dict_is_not_changed():
    mine = {"reject": {"min_pixels": 4}, "reject.min_voxels": 9}
    reject = to_settings(mine, "wallaby").reject
    assert (reject.min_pixels, reject.min_voxels, reject.min_size_xy) == (4, 9, 8)
    assert mine == {"reject": {"min_pixels": 4}, "reject.min_voxels": 9}


def test_refusals_name_the_cause():
    with pytest.raises(InputError, match=r"line 2: there is no preset 'walaby'.* dingo, .*wallaby"):
        from_yaml("\npreset: walaby")
    with pytest.raises(InputError, match=r"mine\.yaml, line 2: reliability\.scale must"):
        from_yaml("preset: wallaby\nreliability: {scale: -1}")
    with pytest.raises(InputError, match=r"with the preset wallaby: .* set grow to none"):
        to_settings({"grow": True}, "wallaby")
    with pytest.raises(InputError, match="takes no preset"):
        to_settings(CONFIGS / "sofia.par", "wallaby")


@pytest.mark.parametrize("name", ["wallaby", "dingo"])
def test_a_survey_preset_goes_on_without_reliability_on_a_cubelet(cubelet, name, capsys):
    brief = ["run", cubelet, "--preset", name, "--set", "output.products=[catalogue]"]
    assert main(brief) == 0
    record, found = json.loads(Path("results/run.json").read_text()), Table.read(CATALOGUE)
    assert record["settings"]["preset"] == name
    assert "too few negative" in " ".join(record["warnings"])
    assert main([*brief, "--set", "reliability=none"]) == 0
    assert found["n_voxels"].tolist() == Table.read(CATALOGUE)["n_voxels"].tolist() != []
    assert main([*brief, "--set", "reliability.required=true"]) == 2
    assert "needs more negative detections" in capsys.readouterr().err


def test_a_preset_does_not_make_find_write_files(cubelet):
    assert find(cubelet, preset="wallaby").catalogue["name"][0].startswith("WALLABY")
    assert [path.name for path in Path().iterdir()] == [cubelet]
