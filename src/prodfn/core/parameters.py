"""Models whose parameters are the fields of a frozen dataclass."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, ClassVar, Self

from prodfn.core.arguments import check_number, suggestion
from prodfn.core.errors import SpecificationError
from prodfn.core.storage.stored import Stored


class Parametrized(Stored):
    """Checks its parameters against `limits`, and copies itself with other values."""

    limits: ClassVar[Mapping[str, tuple[float, float, str]]] = {}
    """Valid ranges by name, as (low, high, ends), where ends is one of (), [), (] and []."""

    def __post_init__(self) -> None:
        for name, (low, high, ends) in self.limits.items():
            if (value := getattr(self, name)) is not None or not self._is_optional(name):
                object.__setattr__(self, name, check_number(name, value, low, high, ends))

    @property
    def parameters(self) -> dict[str, Any]:
        """The fields by name."""
        if not dataclasses.is_dataclass(self):
            raise SpecificationError(
                f"Make {type(self).__name__} a frozen dataclass, whose fields are its parameters."
            )
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def replace(self, **changes: Any) -> Self:
        """Return a copy with some parameters changed."""
        known = self.parameters
        for name in changes.keys() - known.keys():
            raise SpecificationError(
                f"{type(self).__name__} has no parameter {name!r}. {suggestion(name, list(known))}"
            )
        return type(self)(**known | changes)

    def closed_range(self, name: str) -> tuple[float, float]:
        """Return the lowest and highest valid value of a parameter, a little inside open ends."""
        low, high, ends = self.limits.get(name, (-math.inf, math.inf, "()"))
        return low + 1e-6 * (ends[0] == "("), high - 1e-6 * (ends[1] == ")")

    def _is_optional(self, name: str) -> bool:
        return getattr(type(self), name, 0) is None
