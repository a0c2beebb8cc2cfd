"""Checks on what users pass: their arguments, and the hooks that they override."""

import difflib
import math
from collections.abc import Callable, Iterable, Mapping, Sequence, Set
from numbers import Integral, Real
from typing import Any, TypeVar

import numpy as np

from prodfn.core.errors import SpecificationError, listing
from prodfn.core.types import Array, Column, Columns

# Beyond these nothing is gained, and a job would never end.
MOST_STARTS, MOST_PERIODS, HIGHEST_DEGREE, LARGEST_GRID = 10_000, 1_000_000, 20, 10_000
Method = TypeVar("Method", bound=Callable[..., Any])
# Membership is by identity: a name, a module or an attribute would survive functools.wraps.
_BUILT_IN: set[Callable[..., Any]] = set()


def as_columns(columns: Columns) -> tuple[Column, ...]:
    """Turn None, one name or several names into a tuple of names."""
    if columns is None:
        return ()
    if isinstance(columns, str) or not isinstance(columns, Iterable):
        return (columns,)
    if isinstance(columns, set | frozenset):
        return tuple(sorted(columns, key=str))
    if hasattr(columns, "iloc"):
        raise SpecificationError("Pass the names of columns, not the columns themselves.")
    return tuple(columns)


def one_column(argument: str, columns: Columns) -> Column:
    """Return the one name that an argument must hold."""
    names = as_columns(columns)
    if len(names) != 1:
        raise SpecificationError(f"{argument} must name exactly one column, not {columns!r}.")
    return names[0]


def check_integer(argument: str, value: object, least: int, most: float = math.inf) -> int:
    """Return a whole number from `least` to `most`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise SpecificationError(
            f"{argument} must be a whole number of at least {least}, not {value!r}."
        )
    if int(value) > most:
        raise SpecificationError(f"{argument} must be at most {most:,}, not {int(value):,}.")
    return int(value)


def check_number(
    argument: str, value: object, low: float, high: float = math.inf, ends: str = "()"
) -> float:
    """Return a finite number in an interval, whose `ends` are one of (), [), (] and []."""
    if isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value):
        number = float(value)
        above = number >= low if ends[0] == "[" else number > low
        below = number <= high if ends[1] == "]" else number < high
        if above and below:
            return number
    raise SpecificationError(
        f"{argument} must be a number in {ends[0]}{low:g}, {high:g}{ends[1]}, not {value!r}."
    )


def named_numbers(argument: str, values: Any) -> dict[Column, float]:
    """Return a mapping or Series of finite numbers as a dict."""
    if not hasattr(values, "items"):
        raise SpecificationError(
            f"{argument} must map names to numbers, as in {{'k': 0.4}}, not {values!r}."
        )
    return {
        name: check_number(f"{argument}[{name!r}]", value, -math.inf)
        for name, value in values.items()
    }


def named_ranges(
    argument: str, ranges: Any, known: Sequence[Column] | None = None
) -> dict[Any, tuple[float, float]]:
    """Return a mapping from names, which must be `known` if that is given, to (low, high)."""
    if not hasattr(ranges, "items"):
        raise SpecificationError(f"{argument} must map names to (low, high), not {ranges!r}.")
    found = {}
    for name, pair in ranges.items():
        if known is not None and name not in known:
            raise SpecificationError(f"{argument} names {name!r}. {suggestion(name, known)}")
        ends = list(pair) if isinstance(pair, Iterable) else []
        if len(ends) != 2:
            raise SpecificationError(f"{argument}[{name!r}] must be (low, high), not {pair!r}.")
        low = check_number(f"The low end of {argument}[{name!r}]", ends[0], -math.inf)
        found[name] = low, check_number(f"The high end of {argument}[{name!r}]", ends[1], low)
    return found


def check_level(level: float) -> float:
    """Return the coverage of an interval, and catch the size of a test in its place."""
    if check_number("level", level, 0, 1) < 0.5:
        raise SpecificationError(
            f"level is the coverage, not the size of a test: did you mean {1 - level:g}?"
        )
    return float(level)


def check_choice(argument: str, value: object, choices: Sequence[Any]) -> None:
    """Refuse a value that is not among the choices."""
    if not any(isinstance(value, type(choice)) and value == choice for choice in choices):
        raise SpecificationError(
            f"{argument} must be one of {listing(choices, most=20)}, not {value!r}."
        )


def suggestion(name: object, known: Sequence[Column] | Set[Column]) -> str:
    """Suggest the known name nearest to a mistyped one, or else list the known names."""
    plain = {str(item).strip("\ufeff \t\xa0").lower(): item for item in known}
    near = difflib.get_close_matches(str(name).strip().lower(), list(plain), n=1)
    if near:
        return f"Did you mean {plain[near[0]]!r}?"
    return f"The names are {listing(known, most=12)}."


def check_flag(name: str, value: object) -> bool:
    """Return a switch's value. Text is refused, since "False" would count as true."""
    if isinstance(value, str):
        raise SpecificationError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def check_trim(trim: float) -> float:
    """Refuse a share that would trim every row."""
    return check_number("trim, the share of rows in each tail,", trim, 0, 0.5, "[)")


def named_columns(argument: str, given: Any, example: str) -> dict[Column, Column]:
    """Return a mapping from some names to columns."""
    if not isinstance(given, Mapping):
        raise SpecificationError(f"{argument} must be a dict, such as {example}, not {given!r}.")
    return {name: one_column(f"{argument}[{name!r}]", column) for name, column in given.items()}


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
