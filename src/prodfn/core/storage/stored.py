"""The version that pickled results carry."""

from functools import cached_property
from typing import Any, ClassVar

from prodfn.core.errors import FormatError


class Stored:
    """Pickles with a format version, and refuses a later one. Cached values are left out.

    A class whose fields change raises `format_version`, and writes `_upgraded`.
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
        if "format_version" not in state:  # in version 1, some classes pickled their bare fields
            state = {"format_version": 1, "fields": state}
        version, fields = state["format_version"], state["fields"]
        if version > self.format_version:
            raise FormatError(
                f"This {type(self).__name__} was stored in format {version}, and "
                f"this release reads formats up to {self.format_version}. Upgrade prodfn."
            )
        if version < self.format_version:
            fields = self._upgraded(dict(fields), version)
        self.__dict__.update(fields)

    @classmethod
    def _upgraded(cls, fields: dict[str, Any], version: int) -> dict[str, Any]:
        """Return today's fields. One that is new and has a default on the class needs no entry."""
        return fields
