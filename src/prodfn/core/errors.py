"""The errors and warnings that prodfn raises."""

import re
import sys
import threading
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from types import FrameType
from typing import Any, Self

from prodfn.core.labels import as_written

_PACKAGE_FOLDER = str(Path(__file__).parent.parent / "_")[:-1]
_collected: ContextVar[list[Warning] | None] = ContextVar("collected", default=None)
_filters = threading.RLock()

_SENTENCE_END = re.compile(r"(?<=[.])\s+(?=[A-Z`])")


class Message(Exception):
    """An error or a warning, in parts, so that no code need take its text apart.

    Attributes
    ----------
    summary : str
        What was seen, in one sentence that quotes no single firm.
    rows : tuple of str
        The labels or values of a few offending observations. Nothing for publication has them.
    details : str
        Why it matters.
    remedy : str
        What to do next.
    source : str
        The kind of result from which a warning was inherited, if any.
    """

    # A user's subclass may never call the constructor.
    summary = details = remedy = source = ""
    rows: tuple[str, ...] = ()

    def __init__(
        self,
        summary: str = "",
        *,
        rows: Iterable[str] = (),
        details: str = "",
        remedy: str = "",
        source: str = "",
    ) -> None:
        if not (details or remedy):  # a plain text, as users write one, starts with its summary
            summary, details = [*_SENTENCE_END.split(str(summary), maxsplit=1), ""][:2]
        self.summary, self.details, self.remedy = summary, details, remedy
        self.rows, self.source = tuple(rows), source
        super().__init__(self._text())

    def replace(self, **changes: Any) -> Self:
        """Return a copy with some parts changed."""
        changed = type(self).__new__(type(self))
        vars(changed).update(vars(self), summary=self.summary or str(self))
        vars(changed).update(changes)
        changed.args = (Message._text(changed),)
        return changed

    def _text(self) -> str:
        source = f"The {self.source} behind this warned:" if self.source else ""
        rows = f"See {'; '.join(self.rows)}." if self.rows else ""
        return " ".join(filter(None, [source, self.summary, rows, self.details, self.remedy]))


class ProdfnError(Message):
    """Base class of every error that prodfn raises.

    Examples
    --------
    >>> import prodfn as pf
    >>> try:
    ...     pf.simulate.acf_panel(design=4)
    ... except pf.ProdfnError as error:
    ...     print(type(error).__name__)
    SpecificationError
    """


class DataError(ProdfnError, ValueError):
    """The data cannot be used as they are. The message names the column."""


class SpecificationError(ProdfnError, ValueError):
    """An argument is invalid, or contradicts another."""


class EstimationError(ProdfnError, RuntimeError):
    """A numerical step failed. In a bootstrap or a Monte Carlo run it counts as a failed draw."""


class NoEquilibriumError(EstimationError):
    """The model has no equilibrium, for the economic reason that the message names."""


class TooLargeError(ProdfnError, MemoryError):
    """The problem does not fit in memory."""


class WorkerError(ProdfnError, RuntimeError):
    """A worker of a parallel job died, or could not read its task.

    Examples
    --------
    >>> import prodfn as pf
    >>> issubclass(pf.WorkerError, pf.ProdfnError)  # the usual remedy is a lower n_jobs
    True
    """


class FormatError(ProdfnError, ValueError):
    """A stored object is in a format that this release cannot read."""


class ProdfnWarning(Message, UserWarning):
    """Base class of every warning that prodfn gives.

    Examples
    --------
    >>> import warnings, prodfn as pf
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", pf.ProdfnWarning)  # stop a script at any doubt
    ...     results = pf.OLS(pf.simulate.acf_panel(), output="y", free="l", state="k").fit()
    """


class DataWarning(ProdfnWarning):
    """The data can be used, but may not be what the model expects."""


class ConvergenceWarning(ProdfnWarning):
    """A search did not reach a solution, in the sample or in some draws."""


class IdentificationWarning(ProdfnWarning):
    """The data may not pin the estimate down, or the estimate is implausible."""


class InferenceWarning(ProdfnWarning):
    """Standard errors or intervals may mislead."""


def warn(*found: ProdfnWarning) -> None:
    """Give warnings that point at the first line outside this package."""
    if (collected := _collected.get()) is not None:
        collected += found
        return
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE_FOLDER):
        frame, level = frame.f_back, level + 1
    for warning in found:
        warnings.warn(warning, stacklevel=level)


def inherited(warnings: Iterable[ProdfnWarning], source: str = "fit") -> tuple[ProdfnWarning, ...]:
    """Return a result's warnings as those of something that is computed from it."""
    return tuple(each.replace(source=each.source or source) for each in warnings)


def as_first_given(warning: Message) -> str:
    """Return a warning's text, without saying where it was inherited from."""
    return str(warning.replace(source=""))


def published(message: Message) -> str:
    """Return a message's text without the labels and values of single firms."""
    return str(message.replace(rows=()))


def gist(message: Message) -> str:
    """Return a message's summary, on one line."""
    return " ".join(str(message.replace(rows=(), details="", remedy="")).split())


def as_warning(problem: BaseException) -> ProdfnWarning:
    """Return any error, or another library's warning, as a warning of ours."""
    if isinstance(problem, ProdfnWarning):
        return problem
    if isinstance(problem, Message):
        return ProdfnWarning().replace(**vars(problem))
    return ProdfnWarning(f"{type(problem).__name__}: {problem}")


@contextmanager
def collecting() -> Iterator[list[Any]]:
    """Gather this thread's prodfn warnings in place of giving them.

    Python's own filters are shared by all threads, so they would mix up the fits of a parallel job.
    """
    found: list[Warning] = []
    token = _collected.set(found)
    try:
        yield found
    finally:
        _collected.reset(token)


@contextmanager
def recording() -> Iterator[list[Warning]]:
    """Gather prodfn's warnings, and in a process's main thread those of any other code too."""
    if threading.current_thread() is not threading.main_thread():
        with collecting() as found:
            yield found
        return
    found, token = [], _collected.set(None)
    try:
        with warnings.catch_warnings(record=True) as given:
            warnings.simplefilter("always", ProdfnWarning)
            yield found
        found += [each.message for each in given if isinstance(each.message, Warning)]
    finally:
        _collected.reset(token)


@contextmanager
def ignoring(category: type[Warning]) -> Iterator[None]:
    """Ignore another library's warnings. Threads take turns, since they share the filters."""
    with _filters, warnings.catch_warnings(action="ignore", category=category):
        yield


def by_cause(counts: Iterable[tuple[str, int]]) -> str:
    """Write how many rows or draws each cause accounts for."""
    return "; ".join(f"{cause}: {number:,}" for cause, number in counts)


def listing(items: Iterable[object], most: int = 5) -> str:
    """Quote the first few items for a message."""
    written = (tuple(map(as_written, x)) if isinstance(x, tuple) else x for x in items)
    shown = [repr(x) if isinstance(x, str) else str(x) for x in map(as_written, written)]
    rest = f" and {len(shown) - most:,} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + rest


def count_rows(marked: Any) -> str:
    """Write how many rows a mask marks."""
    return count(int(marked.sum()), "row")


def count(number: int, noun: str) -> str:
    """Write a count with its noun, such as '1 row' or '2,000 rows'."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
