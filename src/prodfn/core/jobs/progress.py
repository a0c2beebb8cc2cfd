"""Show progress, and tell a user who is waiting that the wait is for the compiler."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, ClassVar, Self

from prodfn.core.errors import ignoring

QUIET_SECONDS, SECONDS_BETWEEN_LINES = 2.0, 20.0
_is_wanted = ContextVar("is_wanted", default=False)
_given: list[bool] = []


def progress_bar(total: int | None, label: str, show: bool) -> Any:
    """Return a context with `update`, which shows progress once the work has taken two seconds."""
    if not (show and is_watched()):
        return _Lines(total, label, show)
    # In a notebook without widgets tqdm complains, and then draws a text bar that works.
    with ignoring(Warning):
        from tqdm.auto import tqdm

    return tqdm(total=total, desc=label, delay=QUIET_SECONDS, leave=False)


def is_watched() -> bool:
    """Tell whether errors go to a terminal or a notebook, where a bar can redraw itself."""
    stream = sys.stderr
    in_notebook = type(stream).__module__.startswith(("ipykernel", "marimo", "google.colab"))
    return in_notebook or bool(getattr(stream, "isatty", bool)())


class _Lines:
    # Shared, so that a script of many short jobs writes no more than one long job.
    last_line: ClassVar[float] = -SECONDS_BETWEEN_LINES

    def __init__(self, total: int | None, label: str, show: bool) -> None:
        self.total, self.label, self.show = total, label, show
        self.done, self.start = 0, time.monotonic()

    def update(self, steps: int = 1) -> None:
        self.done += steps
        now = time.monotonic()
        is_due = now > max(self.start + QUIET_SECONDS, _Lines.last_line + SECONDS_BETWEEN_LINES)
        if self.show and is_due and sys.stderr is not None:
            _Lines.last_line = now
            of = "" if self.total is None else f" of {self.total:,}"
            line = f"{self.label}: {self.done:,}{of} after {now - self.start:,.0f} s"
            print(line, file=sys.stderr, flush=True)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *details: object) -> None:
        pass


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
