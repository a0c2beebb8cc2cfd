"""The style of the bibliography: authors, year, title, and where the work appeared."""

import pybtex.plugin
from pybtex.database import Entry
from pybtex.style.formatting.plain import Style
from pybtex.style.template import field, join, names, optional, optional_field, sentence, tag, words
from sphinx.application import Sphinx


class ByAuthor(Style):
    """One form for articles, chapters and working papers."""

    def __init__(self) -> None:
        super().__init__()
        # A key is the first author and the year. The usual order would put "De Loecker" last.
        self.sort = lambda entries: sorted(entries, key=lambda entry: entry.key)

    def get_article_template(self, entry: Entry) -> object:
        """Return the template of an entry."""
        authors = names("author", sep=", ", sep2=" and ", last_sep=" and ")
        source = words[
            optional[tag("em")[field("journal")]],
            optional["In ", tag("em")[field("booktitle")], ","],
            optional_field("volume"),
            optional_field("publisher"),
            optional_field("note"),
        ]
        year = join["(", field("year"), ")."]
        return words[authors, year, sentence[field("title")], sentence[source]]

    get_incollection_template = get_unpublished_template = get_article_template


def setup(app: Sphinx) -> dict[str, bool]:
    """Register the style."""
    pybtex.plugin.register_plugin("pybtex.style.formatting", "by_author", ByAuthor)
    return {"parallel_read_safe": True}
