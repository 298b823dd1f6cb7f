"""Sphinx's settings. The source is the whole checkout, so that pages can link to the notebooks."""

import dataclasses
from pathlib import Path
from typing import Any

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx

project = html_title = "meanfield"
root_doc = "docs/index"
include_patterns = ["docs/*.md", "notebooks/*.ipynb"]
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # they are stored with their output, and the tests run them

default_role = "literal"  # docstrings put code between single backticks
add_module_names = False
autodoc_default_options = {"members": True}
autodoc_member_order = "bysource"
autodoc_typehints = "none"
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_math_renderer = "mathml"
html_copy_source = html_show_copyright = False


def _typeset(writer: Any, node: nodes.Element) -> None:
    """As MathML, which a browser shows with no script or font to fetch."""
    display = "block" if isinstance(node, nodes.math_block) else "inline"
    writer.body.append(convert(node.astext(), display=display))
    raise nodes.SkipNode


def _signature(app: Sphinx, what: str, name: str, item: Any, *_: Any) -> tuple | None:
    """A result is not built by its user, so its constructor is not shown."""
    is_result = what == "class" and dataclasses.is_dataclass(item) and hasattr(item, "_table")
    return ("", None) if is_result else None


def _add_front_page(app: Sphinx, error: Exception | None) -> None:
    forward = f'<!doctype html><meta http-equiv="refresh" content="0; url={root_doc}.html">'
    Path(app.outdir, "index.html").write_text(forward, encoding="utf-8")


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (_typeset, None), (_typeset, None))
    app.connect("autodoc-process-signature", _signature)
    app.connect("build-finished", _add_front_page)
