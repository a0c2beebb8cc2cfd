"""Typeset equations as MathML when the manual is built, so that they need no script or network."""

import html
import re
from importlib.metadata import distribution

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File, Files

_EQUATION = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)
_FONT = "STIXTwoMath-Regular.ttf"


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add the STIX font, under its Open Font License: many systems have none for mathematics."""
    font = distribution("ziamath").locate_file(f"ziamath/fonts/{_FONT}")
    files.append(File.generated(config, _FONT, abs_src_path=str(font)))
    return files


def on_page_content(content: str, **_: object) -> str:
    """Replace each equation, and refuse one with a command that is not known."""

    def typeset(match: re.Match[str]) -> str:
        # The font's prime is already raised, so it must not become a superscript.
        latex = html.unescape(match[2]).replace("'", r"\text{′}")
        mathml = convert(latex, display="block" if match[1] == "div" else "inline")
        if "\\" in mathml:
            raise PluginError(f"This equation cannot be typeset: {latex}")
        return f'<{match[1]} class="equation">{mathml}</{match[1]}>'

    return _EQUATION.sub(typeset, content)
