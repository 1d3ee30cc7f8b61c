"""The manual's commands, settings and Python examples work, and its links lead somewhere."""

import json
import re
import shlex
import shutil
import textwrap
from pathlib import Path

import numpy as np
import pytest
from cubes import write_cube
from ruamel.yaml import YAML

from chunkfinder.cli.main import main
from chunkfinder.config.load import to_settings

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
EXAMPLE = re.compile(
    r"^```(yaml|python)\n(.*?)^```|^    (chunkfinder (?:[^\n]*\\\n)*[^\n]*)", re.M | re.S
)
# The pages' evaluations would take minutes at their real size.
SMALLER = {"evaluate": ["--realisations", "1"]}
# What a page takes the reader to have run already.
EARLIER = {
    "outputs": "chunkfinder run cube.fits --set 'output.products=[catalogue, sources]'",
    "report": "chunkfinder run cube.fits --set 'output.products=[spectra]'",
}


@pytest.fixture
def readers_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data = np.random.default_rng(0).normal(0, 1e-3, (48, 40, 40))
    data[20:28, 10:16, 20:26] += 0.02
    write_cube(tmp_path / "cube.fits", data)
    shutil.copytree(ROOT / "configs", "configs")
    shutil.copy("configs/askap.yaml", "askap.yaml")
    Path("search.yaml").write_text("input: {path: cube.fits}\nfilter: {method: hanning}\n")
    Path("galaxies.txt").write_text("my target 149.97 -29.985 2070\n")
    Path("duchamp.par").write_text("imageFile cube.fits\nflagMaps 0\nflagPlotSpectra 0\n")
    Path("sofia.par").write_text("input.data = cube.fits\nscfind.kernelsXY = 0\n")


def run(command):
    words = shlex.split(command.replace("\\\n", " "), comments=True)[1:]
    if words[0] == "vet":  # as if the reader had exported from the report
        sample = json.loads((ROOT / "tests/formats/marks-1.json").read_text())
        Path(words[2]).write_text(json.dumps(sample | {"marks": []}))
    assert main([*words, *SMALLER.get(words[0], [])]) == 0, command


@pytest.mark.usefixtures("readers_files")
@pytest.mark.parametrize(
    "page", [p for p in PAGES if EXAMPLE.search(p.read_text())], ids=lambda p: p.stem
)
def test_the_examples_run(page):
    names = {}
    for language, code, command in EXAMPLE.findall(page.read_text()):
        if command:
            run(command)
        elif language == "python":
            if page.stem in EARLIER:
                run(EARLIER[page.stem] + " --set output.directory=results")
            exec(textwrap.dedent(code), names)
        elif named := re.match(r"# (\S+\.yaml)\n", code):
            Path(named[1]).write_text(code)
        else:
            to_settings(YAML(typ="safe").load(code))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]+))?\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
