"""Sphinx's settings. The source is the whole checkout, so that pages can link to the notebooks."""

import dataclasses
import html
from pathlib import Path
from typing import Any

from docutils import nodes
from matplotlib.font_manager import FontProperties
from matplotlib.path import Path as Outline
from matplotlib.textpath import TextPath
from sphinx.application import Sphinx

project = html_title = "meanfield"
root_doc = "docs/index"
include_patterns = ["docs/*.md", "notebooks/*.ipynb"]
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # they are stored with their output, and the tests run them
nb_output_stderr = "remove"  # progress bars

default_role = "literal"  # docstrings put code between single backticks
add_module_names = False
autodoc_default_options = {"members": True}
autodoc_member_order = "bysource"
autodoc_typehints = "none"
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_math_renderer = "outlines"
html_static_path = html_css_files = ["style.css"]
html_copy_source = html_show_copyright = False

_FONT = FontProperties(math_fontfamily="cm")
_EM = 100  # units of an outline
_COMMANDS = {Outline.MOVETO: "M", Outline.LINETO: "L", Outline.CURVE3: "Q", Outline.CURVE4: "C"}


def _typeset(writer: Any, node: nodes.Element) -> None:
    """An equation as SVG, by Matplotlib: the reader needs no script or font from anywhere."""
    tex, is_block = " ".join(node.astext().split()), isinstance(node, nodes.math_block)
    shown = tex.replace(r"\frac", r"\dfrac") if is_block else tex
    outline = TextPath((0, 0), f"${shown}$", 1.15 * _EM, _FONT)
    path = "".join(
        _COMMANDS[code] + " ".join(f"{v:.1f}" for v in points) if code in _COMMANDS else "Z"
        for points, code in outline.iter_segments()
    )
    box = outline.get_extents().padded(_EM / 20)
    svg = (
        f'<svg role="img" aria-label="{html.escape(tex)}" height="{box.height / _EM:.2f}em" '
        f'viewBox="{box.x0:.1f} {-box.y1:.1f} {box.width:.1f} {box.height:.1f}" '
        f'style="vertical-align: {box.y0 / _EM:.2f}em">'
        f'<path fill="currentColor" transform="scale(1 -1)" d="{path}"/></svg>'
    )
    writer.body.append(f'<div class="equation">{svg}</div>' if is_block else svg)
    raise nodes.SkipNode


def _untyped(app: Sphinx, what: str, name: str, item: Any, options: Any, lines: list[str]) -> None:
    """Napoleon would take the words before a property's first colon for its type."""
    if what in ("property", "attribute") and lines and ":" in lines[0]:
        lines.insert(0, "\\")  # an escaped line break, which shows as nothing


def _signature(app: Sphinx, what: str, name: str, item: Any, *_: Any) -> tuple | None:
    """A result is not built by its user, so its constructor is not shown."""
    is_result = what == "class" and dataclasses.is_dataclass(item) and hasattr(item, "_table")
    return ("", None) if is_result else None


def _add_front_page(app: Sphinx, error: Exception | None) -> None:
    forward = f'<!doctype html><meta http-equiv="refresh" content="0; url={root_doc}.html">'
    Path(app.outdir, "index.html").write_text(forward, encoding="utf-8")


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("outlines", (_typeset, None), (_typeset, None))
    app.connect("autodoc-process-signature", _signature)
    app.connect("autodoc-process-docstring", _untyped, priority=0)
    app.connect("build-finished", _add_front_page)
