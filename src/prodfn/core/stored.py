"""The version that pickled results carry."""

from functools import cached_property
from typing import Any, ClassVar

from prodfn.core.errors import FormatError


class Stored:
    """Pickles with a format version, and refuses a later one. Cached values are left out.

    A class whose fields change raises `format_version`, and upgrades older states in
    `__setstate__`.
    """

    format_version: ClassVar[int] = 1

    def __getstate__(self) -> dict[str, Any]:
        fields = {
            name: value
            for name, value in self.__dict__.items()
            if not isinstance(getattr(type(self), name, None), cached_property)
        }
        return {"format_version": self.format_version, "fields": fields}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["format_version"] > self.format_version:
            raise FormatError(
                f"This {type(self).__name__} was stored in format {state['format_version']}, and "
                f"this release reads formats up to {self.format_version}. Upgrade prodfn."
            )
        self.__dict__.update(state["fields"])
