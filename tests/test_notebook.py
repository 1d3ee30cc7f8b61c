"""The manual's notebook runs in a real kernel, and the citation names this release."""

import re
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from ruamel.yaml import YAML

from chunkfinder import __version__

ROOT = Path(__file__).parents[1]


def test_the_worked_example_finds_and_shows_its_galaxies(tmp_path):
    notebook = nbformat.read(ROOT / "docs/examples/worked_example.ipynb", as_version=4)
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    kinds = [kind for output in outputs for kind in output.get("data", {})]
    assert kinds.count("image/png") == 2
    assert kinds.count("text/html") >= 3
    printed = "".join(output.get("text", "") for output in outputs)
    assert int(re.search(r"Found (\d+) of 12", printed)[1]) >= 10


def test_the_citation_names_this_release():
    assert YAML(typ="safe").load(ROOT / "CITATION.cff")["version"] == __version__
