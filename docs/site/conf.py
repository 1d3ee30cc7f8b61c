"""Sphinx's settings. The site is the README and the pages in docs/, as they are on disk."""

import re
import shutil

from sphinx.util import logging

from chunkfinder import __version__

project, release = "chunkfinder", __version__
author = project_copyright = "the chunkfinder developers"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "README"
include_patterns = ["README.md", "CONTRIBUTING.md", "docs/**.md", "docs/**.ipynb"]
exclude_patterns = [".*", "**/.ipynb_checkpoints", "site"]
nitpicky = True

myst_heading_anchors = 4
highlight_language = "text"
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # the docstrings give the types in words
napoleon_use_rtype = False
nb_execution_mode = "force"
nb_execution_in_temp = nb_execution_raise_on_error = True
nb_execution_timeout = 600  # the first search compiles for the machine
nb_mime_priority_overrides = [("html", "text/latex", None)]  # it would need MathJax, from the web

html_theme = "furo"
html_title = f"chunkfinder {release}"
html_copy_source = False
html_static_path, html_css_files = ["outputs.css"], ["outputs.css"]


def add_contents(app, name, source):
    """List the pages in the order of the README's table, and then any that it leaves out."""
    if name != root_doc:
        return
    linked = re.findall(r"\]\(([\w/]+)\.(?:md|ipynb)\)", source[0].partition("## Manual")[2])
    pages = dict.fromkeys([*linked, *sorted(app.env.found_docs - {root_doc})])
    developers = [page for page in pages if re.match("docs/development/|CONTRIBUTING", page)]
    users = [page for page in pages if page not in developers]
    for caption, group in (("Manual", users), ("Development", developers)):
        lines = ["```{toctree}", ":hidden:", f":caption: {caption}", *group, "```"]
        source[0] += "".join(f"\n{line}" for line in lines)


def finish(app, error):
    """Make the README the front page, and check that the site can be read offline."""
    if error is not None:
        return
    shutil.copy(app.outdir / f"{root_doc}.html", app.outdir / "index.html")
    for page in app.outdir.rglob("*.html"):
        for tag in re.findall(r'<(?:script|link|img)[^>]*="https?:[^>]*>', page.read_text("utf-8")):
            logging.getLogger(__name__).warning("%s loads from the web: %s", page.name, tag)


def setup(app):
    app.connect("source-read", add_contents)
    app.connect("build-finished", finish)
