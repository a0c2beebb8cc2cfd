"""How a model tells its own hooks from a user's, and checks what a user's return."""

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


def override(model: object, name: str, owner: type | None = None) -> Any:
    """Return what stands in place of our hook, or of one class's; None if nothing does."""
    method: Any = getattr(model, name, None)
    function = getattr(method, "__func__", None)
    is_ours = function in _BUILT_IN and method.__self__ is model
    return None if is_ours and (not owner or function is getattr(owner, name)) else method


def overrides(model: object, *names: str, owner: type | None = None) -> bool:
    """Tell whether any of these hooks has an `override`, however it was written."""
    return any(override(model, name, owner) is not None for name in names)


def is_written_for(model: object, shortcut: str, *hooks: str) -> bool:
    """Tell whether a hook such as `influence` was written for the model's other hooks.

    What a parent class wrote for its own methods is wrong for those of a subclass.
    """
    if not overrides(model, shortcut) and overrides(model, *hooks):
        return False
    owners = [model, *type(model).__mro__]
    depth = {
        name: next((i for i, owner in enumerate(owners) if name in vars(owner)), 0)
        for name in (shortcut, *hooks)
    }
    return all(depth[shortcut] <= depth[name] for name in hooks)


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
