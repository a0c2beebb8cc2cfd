"""Share a class's description of its parameters with its subclasses."""

import inspect
from collections.abc import Callable
from typing import TypeVar

Class = TypeVar("Class", bound=type)


def with_parameters_of(source: type) -> Callable[[Class], Class]:
    """Return a decorator that appends the source's Parameters section to a class's docstring."""
    heading = "Parameters\n----------"
    section = heading + inspect.cleandoc(source.__doc__ or "").partition(heading)[2]

    def decorate(target: Class) -> Class:
        target.__doc__ = f"{inspect.cleandoc(target.__doc__ or '')}\n\n{section}"
        return target

    return decorate
