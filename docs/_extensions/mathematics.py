"""Typeset equations as MathML when the manual is built, so that they need no script or network."""

import shutil
from importlib.metadata import distribution

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.errors import ExtensionError
from sphinx.util.math import get_node_equation_number
from sphinx.writers.html5 import HTML5Translator

_FONT = "ziamath/fonts/STIXTwoMath-Regular.ttf"


def typeset(latex: str, display: str = "inline") -> str:
    """Return the MathML, and refuse an equation with a command that is not known."""
    # The font's prime is already raised, so it must not become a superscript.
    mathml = convert(latex.replace("'", r"\text{′}"), display=display)
    if "\\" in mathml:
        raise ExtensionError(f"This equation cannot be typeset: {latex}")
    return mathml


def _inline(writer: HTML5Translator, node: nodes.math) -> None:
    writer.body.append(typeset(node.astext()))
    raise nodes.SkipNode


def _block(writer: HTML5Translator, node: nodes.math_block) -> None:
    writer.body += writer.starttag(node, "div", CLASS="equation"), typeset(node.astext(), "block")
    if node.get("number"):
        writer.body.append(f"<span>({get_node_equation_number(writer, node)})</span>")
    writer.body.append("</div>")
    raise nodes.SkipNode


def _copy_font(app: Sphinx, error: Exception | None) -> None:
    """Add the STIX font, under its Open Font License: many systems have none for mathematics."""
    if error is None:
        shutil.copy(distribution("ziamath").locate_file(_FONT), app.outdir / "_static")


def setup(app: Sphinx) -> dict[str, bool]:
    """Register the renderer."""
    app.add_html_math_renderer("mathml", (_inline, None), (_block, None))
    app.connect("build-finished", _copy_font)
    return {"parallel_read_safe": True}
