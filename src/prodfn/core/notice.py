"""Tell a user who is waiting that the wait is for the compiler."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_is_wanted = ContextVar("is_wanted", default=False)
_given: list[bool] = []


@contextmanager
def noting_compiles(show: bool) -> Iterator[None]:
    """Run work during which a compile is worth a line, as its progress is."""
    token = _is_wanted.set(show)
    try:
        yield
    finally:
        _is_wanted.reset(token)


def note_compile() -> None:
    """Say so once in a process."""
    if _is_wanted.get() and not _given and sys.stderr is not None:
        _given.append(True)
        print("Compiling the solver. Later runs load it from a cache.", file=sys.stderr, flush=True)
