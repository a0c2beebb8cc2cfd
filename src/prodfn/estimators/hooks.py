"""How an estimator tells its own hooks from a user's, and checks what a user's return."""

import operator
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from prodfn.core.errors import SpecificationError
from prodfn.core.types import Array

Method = TypeVar("Method", bound=Callable[..., Any])

# Membership is by identity: a name, a module or an attribute would survive functools.wraps.
_BUILT_IN: set[Callable[..., Any]] = set()


def hook(method: Method) -> Method:
    """Mark a method that users may override, and for which fast paths may stand in."""
    _BUILT_IN.add(method)
    return method


def is_built_in(model: object, name: str) -> bool:
    """Tell whether a model's hook is the package's own."""
    method = getattr(model, name)
    return getattr(method, "__self__", None) is model and method.__func__ in _BUILT_IN


def is_written_for(model: object, shortcut: str, *hooks: str) -> bool:
    """Tell whether a hook such as `influence` was written for the model's other hooks.

    What a parent class wrote for its own methods is wrong for those of a subclass.
    """
    if is_built_in(model, shortcut) and not all(is_built_in(model, name) for name in hooks):
        return False
    owners = [model, *type(model).__mro__]
    depth = {
        name: next((i for i, owner in enumerate(owners) if name in vars(owner)), 0)
        for name in (shortcut, *hooks)
    }
    return all(depth[shortcut] <= depth[name] for name in hooks)


def refuse_unused(model: object, name: str, reason: str) -> None:
    """Refuse an override of a hook that other estimators have, and that this one cannot use."""
    if hasattr(model, name) and not is_built_in(model, name) and is_built_in(model, "estimate"):
        raise SpecificationError(f"{type(model).__name__} defines {name}, but {reason}.")


class Snapshot:
    """A model's hooks at one time, so that what was built from earlier ones can be dropped."""

    def __init__(self, model: object = None) -> None:
        methods = (getattr(model, name, None) for name in sorted({f.__name__ for f in _BUILT_IN}))
        self.functions = [getattr(method, "__func__", method) for method in methods]

    def matches(self, model: object) -> bool:
        """Tell whether the model still has these hooks."""
        return all(map(operator.is_, self.functions, Snapshot(model).functions))

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Snapshot, ()  # a user's functions may not pickle, and an empty one matches nothing


def checked_array(name: str, value: Any, shape: tuple[int | None, ...], meaning: str) -> Array:
    """Return a hook's value as floats, if it has this shape. None stands for any length."""
    try:
        array = np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        found = f"a {type(value).__name__} that is no array of numbers"
    else:
        sizes = zip(shape, array.shape, strict=False)
        if array.ndim == len(shape) and all(wanted in (None, size) for wanted, size in sizes):
            return array
        found = "None" if value is None else f"shape {array.shape}"
    wanted = ", ".join("any" if size is None else str(size) for size in shape)
    raise SpecificationError(
        f"{name} must return {meaning}: an array of shape ({wanted}). It returned {found}."
    )
