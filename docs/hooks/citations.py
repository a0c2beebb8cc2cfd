"""Link each citation to the bibliography, and refuse one that is not there.

A citation is known by its last author and its year, as in "Olley and Pakes (1996)".
"""

import re
from pathlib import Path

from mkdocs.exceptions import PluginError
from mkdocs.structure.pages import Page
from mkdocs.utils import get_relative_url

_PAGE = "bibliography.md"
_ENTRY = re.compile(r"^- [^(]*?(\w+) \((\d{4})\)", re.M)
_CITATION = re.compile(
    r"<a .*?</a>|<pre.*?</pre>|<h\d.*?</h\d>|<div class=\"output\".*?</div>"
    r"|\b(?P<lead>(?P<author>[A-Z]\w+)(?:'s?)?\s\(?)(?P<year>(?:19|20)\d\d)(?=[),;])",
    re.S,
)
_KNOWN = set(_ENTRY.findall((Path(__file__).parents[1] / _PAGE).read_text("utf-8")))


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    """Give each entry of the bibliography an anchor."""
    if page.file.src_uri != _PAGE:
        return markdown
    return _ENTRY.sub(lambda x: f'- <span id="{x[1]}{x[2]}"></span>{x[0][2:]}', markdown)


def on_page_content(content: str, page: Page, **_: object) -> str:
    """Make each citation's year a link."""

    def linked(match: re.Match[str]) -> str:
        if not (year := match["year"]):
            return match[0]
        if (match["author"], year) not in _KNOWN:
            raise PluginError(f"{page.file.src_uri} cites {match[0]!r}, which {_PAGE} lacks.")
        url = get_relative_url(_PAGE.replace(".md", ".html"), page.url)
        return f'{match["lead"]}<a href="{url}#{match["author"]}{year}">{year}</a>'

    return content if page.file.src_uri == _PAGE else _CITATION.sub(linked, content)
