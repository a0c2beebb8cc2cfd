"""What a model knows of how a user made it: its overrides, and the arguments that it was given."""

import copy
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import wraps
from typing import Any, Self, TypeVar, cast

from prodfn.core.arguments import is_written_for, overrides
from prodfn.core.errors import SpecificationError

Constructor = TypeVar("Constructor", bound=Callable[..., None])

STAGES = ("first_stage_basis", "first_stage", "instruments", "law_of_motion")
HOOKS = ("estimate", "estimate_draws", "influence", "moments", "jacobian", *STAGES)


@dataclass(frozen=True)
class Overrides:
    """The `names` of the hooks that a user wrote, and the shortcuts that still hold with them.

    What a parent class wrote for its own `estimate` is wrong for that of a subclass.
    """

    model: str
    names: frozenset[str]
    has_influence: bool
    has_draws: bool
    has_jacobian: bool

    @classmethod
    def of(cls, model: object, influence_needs: Sequence[str]) -> Self:
        """Inspect a model, whose `influence` holds only for certain other hooks."""
        present = (name for name in HOOKS if callable(getattr(model, name, None)))
        names = frozenset(name for name in present if overrides(model, name))
        return cls(
            type(model).__name__,
            names,
            has_influence=is_written_for(model, "influence", *influence_needs),
            has_draws=is_written_for(model, "estimate_draws", "estimate"),
            has_jacobian="jacobian" in names and is_written_for(model, "jacobian", "moments"),
        )

    def __contains__(self, name: str) -> bool:
        return name in self.names

    def roles(self) -> dict[str, str]:
        """Return the lines of a summary for the stages that a user wrote."""
        labels = ("First stage", "First stage", "Instruments", "Law of motion")
        pairs = zip(STAGES, labels, strict=True)
        return {label: f"defined by {self.model}" for name, label in pairs if name in self}

    def refuse(self, reason: str, *names: str) -> None:
        """Refuse an override of a hook that other estimators have, and this one cannot use."""
        for name in names:
            if name in self and "estimate" not in self:
                raise SpecificationError(f"{self.model} defines {name}, but {reason}.")


def keeping_arguments(constructor: Constructor) -> Constructor:
    """Make a constructor keep its data, further arguments and options, for `replace`."""

    @wraps(constructor)
    def construct(model: object, /, *arguments: Any, **options: Any) -> None:
        attributes = vars(model)
        if "_arguments" in attributes:  # a subclass's constructor has called this one
            return constructor(model, *arguments, **options)
        attributes["_arguments"] = None
        options = {name: _unchanging(value) for name, value in options.items()}
        constructor(model, *arguments, **options)
        data = arguments[0] if arguments else options.pop("panel", None)
        # A user's constructor may prepare the data, and must not prepare its own panel again.
        is_panel = constructor.__module__.startswith("prodfn.") or data is attributes.get("panel")
        attributes["_arguments"] = None if is_panel else copy.copy(data), arguments[1:], options
        return None

    return cast(Constructor, construct)


def _unchanging(option: Any) -> Any:
    """Return an option that neither its use nor the caller's later changes will alter."""
    if isinstance(option, Iterator):
        return list(option)
    return copy.copy(option) if isinstance(option, list | dict | set) else option
