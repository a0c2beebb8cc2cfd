"""Write the table of thresholds from the module that holds them."""

import inspect
import re

from sphinx.application import Sphinx

from prodfn.core import thresholds

_MARKER = "<!-- thresholds -->"
_ENTRY = re.compile(
    r"^# (?P<topic>.*)$|(?P<meaning>(?:^#: .*\n)+)(?P<names>.*) = (?P<values>.*)$", re.M
)


def tables() -> str:
    """Return a Markdown table for each topic."""
    lines = []
    for entry in _ENTRY.finditer(inspect.getsource(thresholds)):
        if entry["topic"]:
            lines += ["", f"| {entry['topic']} | Value | Meaning |", "| --- | --- | --- |"]
        else:
            names = ", ".join(f"`{name}`" for name in entry["names"].split(", "))
            meaning = " ".join(entry["meaning"].replace("#:", "").split())
            lines.append(f"| {names} | {entry['values']} | {meaning} |")
    return "\n".join(lines)


def _fill(app: Sphinx, name: str, source: list[str]) -> None:
    if _MARKER in source[0]:
        source[0] = source[0].replace(_MARKER, tables())


def setup(app: Sphinx) -> dict[str, bool]:
    """Put the tables in place of the marker."""
    app.connect("source-read", _fill)
    return {"parallel_read_safe": True}
