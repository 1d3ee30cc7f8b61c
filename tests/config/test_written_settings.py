"""The examples, the YAML that `init` writes, and the manual's page."""

import random
import runpy
from pathlib import Path

import pytest

from chunkfinder.config.load import load_settings, to_settings
from chunkfinder.config.template import to_yaml
from chunkfinder.errors import InputError

ROOT = Path(__file__).parents[2]
EXAMPLES = sorted(path for path in (ROOT / "configs").iterdir() if path.suffix != ".sh")


def saved_and_read(settings, directory):
    (directory / "saved.yaml").write_text(to_yaml(settings, directory), "utf-8")
    return load_settings(directory / "saved.yaml")


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda path: path.name)
def test_written_yaml_holds_the_same_settings(example, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    settings = load_settings(example).model_copy(update={"preset": None})
    assert saved_and_read(settings, tmp_path) == settings


@pytest.mark.parametrize(
    "name", ["null", "none", "~x", "a: b #c", "'\"\\", "-", "é \u2028\u00a0\u201c", "[1]", "\udce9"]
)
def test_awkward_names_survive(name, tmp_path):
    given = {"input": {"path": tmp_path / name}, "compute": {"memory": 1_000_001}}
    settings = to_settings(given)
    assert saved_and_read(settings, tmp_path) == settings


def test_each_commented_section_can_be_switched_on(tmp_path):
    text = to_yaml(to_settings(None), tmp_path)
    sections = [line[2:] for line in text.split("\n") if line.startswith("# ") and ": {" in line]
    assert len(sections) >= 10
    (tmp_path / "weights.fits").touch()
    for section in sections:
        (tmp_path / "one.yaml").write_text(f"input: {{weights: weights.fits}}\n{section}")
        assert getattr(load_settings(tmp_path / "one.yaml"), section.split(":")[0]) is not None


def test_the_manual_is_current():
    script = runpy.run_path(str(ROOT / "scripts" / "settings_page.py"))
    assert script["PAGE"].read_text("utf-8") == script["render"](), "run scripts/settings_page.py"


PIECES = [
    *(bytes([byte]) for byte in b"\0\t\n\r !\"#%&'*,-.:=>?@[\\]{|}~\xff"),
    *b"nan inf -1 0 1e999 99999999999999999999999 none true [] {} &a *a !!binary <<: ---".split(),
    *(b"\xef\xbb\xbf", b"\xff\xfe", b'"\\ud800"', b'"\\U99999999"', b"%YAML 1.9\n", b"9" * 5000),
]


def mutated(data, chance):
    lines = [line for line in data.split(b"\n") if line and not line.startswith(b"#")]
    for _ in range(chance.randint(1, 3)):
        n, piece = chance.randrange(len(lines)), chance.choice(PIECES)
        line = lines[n]
        cut = chance.randint(0, len(line))
        lines[n] = chance.choice(
            [
                line[:cut] + piece + line[cut:],
                line[:cut] + line[cut + chance.randint(1, 9) :],
                line.partition(b"#")[0].rstrip().rpartition(b" ")[0] + b" " + piece,
                line + b"\n" + chance.choice(lines),
                line.swapcase(),
            ]
        )
    return b"\n".join(lines)


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda path: path.name)
def test_a_mutated_file_gives_settings_or_a_refusal_that_names_it(example, tmp_path):
    chance, path = random.Random(example.name), tmp_path / "mutant"
    for _ in range(40):
        path.write_bytes(mutated(example.read_bytes(), chance))
        try:
            settings = load_settings(path)
        except InputError as error:
            assert str(path) in str(error)  # noqa: PT017
        else:
            assert to_settings(settings.model_dump(mode="json")) == settings
