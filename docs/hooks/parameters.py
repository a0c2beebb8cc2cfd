"""Give each name of a shared entry, such as "output, free", its own type and default.

mkdocstrings' parser would give them all those of the first name.
"""

import re

import griffe

_SHARED = re.compile(r"^(\w+(?:, \w+)+)((?: : .*)?\n(?:    .*\n?)+)", re.M)


class SeparateEntries(griffe.Extension):
    """Repeats a shared entry for each of its names."""

    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        """Rewrite a docstring before it is parsed."""
        if obj.docstring:
            obj.docstring.value = _SHARED.sub(
                lambda x: "".join(f"{name}{x[2].rstrip()}\n" for name in x[1].split(", ")),
                obj.docstring.value,
            )
