"""Sphinx's settings. Neither the build nor the site uses the network."""

import re
import shutil
from pathlib import Path

from sphinx.application import Sphinx

# Sphinx reads only this folder, so it gets copies of the notebooks and of the results.
_DOCS = Path(__file__).parent
for _name in ("notebooks", "results"):
    shutil.rmtree(_DOCS / _name, ignore_errors=True)
    _unread = shutil.ignore_patterns("*.json", "*.jsonl", "runs")
    shutil.copytree(_DOCS.parent / "experiments" / _name, _DOCS / _name, ignore=_unread)
for _table in _DOCS.glob("results/*/table.md"):
    _heading = f"---\norphan: true\n---\n# {_table.parent.name}\n\n"
    _table.write_text(_heading + _table.read_text("utf-8"), "utf-8")

project = html_title = "svrg-optax"
author = "the svrg-optax authors"
extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx.ext.viewcode",
    "sphinx-mathjax-offline",
]
exclude_patterns = ["_build", "jupyter_execute", "**/.ipynb_checkpoints"]

autodoc_member_order = "bysource"
autodoc_typehints = "none"  # Optax's aliases for trees expand to several lines.
napoleon_attr_annotations = False
default_role = "code"
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # The notebooks are committed with their outputs, and the tests run them.

html_theme = "sphinx_book_theme"
html_static_path, html_css_files = ["site.css"], ["site.css"]
html_show_copyright = False
html_theme_options = {"show_toc_level": 2, "use_download_button": False, "navbar_persistent": []}


def _link_to_the_copies(app: Sphinx, page: str, source: list[str]) -> None:
    source[0] = re.sub(r"\((\.\./)+experiments/(notebooks|results)/", r"(/\2/", source[0])
    source[0] = source[0].replace("(../../docs/", "(/")


def setup(app: Sphinx) -> None:
    app.connect("source-read", _link_to_the_copies)
