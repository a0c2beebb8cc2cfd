"""Write the table of thresholds from the module that holds them."""

import inspect
import re

from prodfn.core import thresholds

_MARKER = "<!-- thresholds -->"
_ENTRY = re.compile(
    r"^# (?P<topic>.*)$|(?P<meaning>(?:^#: .*\n)+)(?P<names>.*) = (?P<values>.*)$", re.M
)


def on_page_markdown(markdown: str, **_: object) -> str:
    """Put a table for each topic in place of the marker."""
    lines = []
    for entry in _ENTRY.finditer(inspect.getsource(thresholds)):
        if entry["topic"]:
            lines += ["", f"| {entry['topic']} | Value | Meaning |", "| --- | --- | --- |"]
        else:
            names = ", ".join(f"`{name}`" for name in entry["names"].split(", "))
            meaning = " ".join(entry["meaning"].replace("#:", "").split())
            lines.append(f"| {names} | {entry['values']} | {meaning} |")
    return markdown.replace(_MARKER, "\n".join(lines))
