"""YAML files, overrides and dicts."""

from pathlib import Path

import numpy as np
import pytest
from astropy import units

from chunkfinder.config.load import load_settings, to_settings
from chunkfinder.config.sections.section import section_types
from chunkfinder.config.settings import Settings
from chunkfinder.errors import InputError

TEXT = """\
# café
input:
  path: my data/é.fits  # a comment
  region: [35:64,35:64,*]
  flagged_channels: 5,6,12-20
threshold: {flux: 35 mJy/beam}
grow:
  flux: 1e-3
compute: {memory: 8 GiB, walltime: 4:00:00, account: 007, scratch: ~/fast}
"""


@pytest.fixture
def load(tmp_path):
    def load(text, *overrides):
        path = tmp_path / "search.yaml"
        path.write_bytes(text.encode() if isinstance(text, str) else text)
        return load_settings(path, overrides)

    return load


@pytest.mark.parametrize(
    "data",
    [
        *(TEXT.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
        TEXT.replace("\n", "\r\n"),
        TEXT.replace("\n", "\r"),
        TEXT.replace("  ", "\t").replace(": ", ":\t").rstrip(),
        TEXT.replace(": ", ":\u00a0"),
        TEXT.encode().replace("café".encode(), "café".encode("latin-1")),
        f"---\n{TEXT}...\n",
    ],
    ids=range(11),
)
def test_a_file_means_the_same_however_it_was_saved(load, tmp_path, data):
    settings = load(data)
    assert settings.input.path == tmp_path / "my data" / "é.fits"
    assert settings.input.region == "[35:64,35:64,*]"
    assert settings.input.flagged_channels == ((5, 5), (6, 6), (12, 20))
    assert (settings.threshold.snr, settings.threshold.flux) == (None, "35.0 mJy/beam")
    assert settings.grow.flux == 0.001
    compute = settings.compute
    assert (compute.memory, compute.walltime, compute.account) == (8 << 30, "4:00:00", "007")
    assert compute.scratch == Path.home() / "fast"


BOMB = "a: &a [x, x, x, x, x, x, x, x, x]\n" + "".join(
    f"{new}: &{new} [{', '.join([f'*{old}'] * 9)}]\n"
    for old, new in zip("abcdefgh", "bcdefghi", strict=True)
)
CHAIN = "a0: &a0 [x]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}]\n" for n in range(40))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("input: {}\ntreshold: {snr: 3}", r"line 2: 'treshold'.*nearest valid key is threshold"),
        ("reject:\n  min_pixels: 1\n  min_chanels: 2", r"line 3: .*key is reject.min_channels"),
        ("merge:\n  min_pixels: 1", "Did you mean reject.min_pixels"),
        ("grow.snr: 3", "Put snr inside a section called grow"),
        ("grow:\n  snr: 3\n  snr: 4", "line 3: grow.snr is repeated from line 2"),
        ("filter: {method: hanning, fwhm: 3}", "not a setting of the method hanning"),
        ("filter: {width: 3}", "filter needs a method"),
        ("threshold:\n  snr: .nan", "line 2: threshold.snr must be a number"),
        ("threshold: {snr: inf}", "must be a finite number"),
        ("threshold: {snr: true}", "must be a number"),
        ("threshold:\n  flux: 0,035", "must be a finite number"),
        ("threshold: {snr: 3, fdr: 0.1}", "both snr and fdr"),
        ("threshold: 5", "must be a section"),
        ("merge: {channels: 2.5}", "whole number"),
        ("input: {region: [1, 20, 1, 20]}", "six whole numbers"),
        ("input: {flagged_channels: 20-12}", "write 12-20"),
        ("compute: {scheduler: slrum}", "did you mean slurm"),
        ("compute: {memory: 8 gallons}", "8 GiB"),
        ("compute: {block: [8, 0, 8]}", "at least 1"),
        ("reject: {max_pixels: 1}", "keeps nothing"),
        ("filter: smooth_and_clip\ngrow: {snr: 3}", "cannot be used with grow"),
        ("input:\n  path: [a\ngrow: 3", "not valid YAML"),
        ("input: !!python/object/apply:os.getcwd []", "tag .* is not allowed"),
        ("grow: {}\n---\nmerge: {}", "second document"),
        ("input: {path: é.fits}".encode("latin-1"), "line 1: .* Save the file as UTF-8"),
        (b"\x89HDF\r\n\x1a\n\x00\x00 data", "not plain text"),
        ("just some words", "neither a cube nor settings"),
        ("a: &a [*a]", "names no anchor"),
        ("a: " + "[" * 1000, "limit of 16 levels"),
        (CHAIN, "limit of 16 levels"),
        (BOMB, "limit of 50000 values"),
        ("#" * (2 << 20), "larger than 1 MiB"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_fault_is_named(load, text, message):
    with pytest.raises(InputError, match=f"search.yaml.*{message}"):
        load(text)


def test_paths_start_from_the_file_but_overrides_from_the_working_directory(load, tmp_path):
    text = "input: {weights: w.fits}\noutput: {directory: 2024}\ncompute: {scheduler: dask.json}"
    settings = load(text, "input.path=a #1: b.fits[1]")
    assert settings.input.weights == tmp_path / "w.fits"
    assert settings.output.directory == tmp_path / "2024"
    assert settings.compute.scheduler == str(tmp_path / "dask.json")
    assert settings.input.path == Path.cwd() / "a #1: b.fits[1]"
    assert load("").output.directory == Path.cwd() / "results"


def test_one_threshold_replaces_another(load):
    settings = load(TEXT, "threshold.fdr=0.01", "grow.snr=2")
    assert (settings.threshold.flux, settings.threshold.fdr) == (None, 0.01)
    assert (settings.grow.flux, settings.grow.snr) == (None, 2)
    assert load(TEXT, "threshold.snr=none").threshold.flux == "35.0 mJy/beam"


def test_a_new_filter_drops_only_the_old_one_s_keys(load):
    text = "filter: {method: wavelet, snr: 3}"
    assert load(text, "filter.width=7", "filter.method=hanning").filter.width == 7
    assert load(text, "filter.method=wavelet").filter.snr == 3
    assert load("filter: hanning", "filter.width=9").filter.width == 9
    for off in ("none", "null", "false", ""):
        assert load(text, f"filter={off}").filter is None


def test_an_override_leaves_an_alias_alone(load):
    settings = load("threshold: &level {snr: 4}\ngrow: *level", "grow.snr=2")
    assert (settings.threshold.snr, settings.grow.snr) == (4, 2)


@pytest.mark.parametrize("override", ["snr", "=3", "grow..snr=3", "grow.snr=x", "grow={snr: 3"])
def test_a_bad_override_is_named(override):
    with pytest.raises(InputError, match=r"^--set"):
        load_settings(None, [override])


@pytest.mark.parametrize(("name", "start"), [("cube", b"SIMPLE  = T"), ("empty.FITS", b"")])
def test_a_cube_gets_the_defaults(tmp_path, name, start):
    (tmp_path / name).write_bytes(start)
    assert load_settings(tmp_path / name) == to_settings({"input": {"path": tmp_path / name}})


def test_python_values():
    settings = to_settings(
        {
            "input": {"rest_frequency": 1.5 * units.GHz, "flagged_channels": np.array([3, 9])},
            "threshold": {"flux": 35 * units.mJy / units.beam},
            "grow": {"snr": np.float32(2.5)},
            "compute": {"block": (np.int64(4), 5, 6)},
        }
    )
    assert (settings.input.rest_frequency, settings.grow.snr) == (1.5e9, 2.5)
    assert settings.input.flagged_channels == ((3, 3), (9, 9))
    assert units.Quantity(settings.threshold.flux) == 35 * units.mJy / units.beam
    assert to_settings(settings) is settings
    assert to_settings(settings.model_dump(mode="json")) == settings
    assert to_settings(None) == Settings()


def every_field(kind=Settings):
    for name, field in kind.model_fields.items():
        yield kind, name, field
        for inner in section_types(field.annotation):
            yield from every_field(inner)


def test_every_setting_is_described_and_refuses_what_is_not_a_number():
    for kind, name, field in every_field():
        assert field.description, name
        plain = field.annotation is not bool and not section_types(field.annotation)
        for value in (float("nan"), float("inf"), -(10**30), *([True] if plain else [])):
            signed = name == "flux" or (kind.__name__, name) == ("DilateSettings", "threshold")
            if not (signed and value == -(10**30)):
                with pytest.raises(ValueError, match="validation error"):
                    kind.model_validate({name: value})
