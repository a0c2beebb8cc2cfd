"""The errors and warnings that prodfn raises."""

import sys
import warnings
from collections.abc import Iterable
from pathlib import Path
from types import FrameType

_PACKAGE_FOLDER = str(Path(__file__).parent.parent / "_")[:-1]


class ProdfnError(Exception):
    """Base class of every error that prodfn raises."""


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


class FormatError(ProdfnError, ValueError):
    """A stored object is in a format that this release cannot read."""


class ProdfnWarning(UserWarning):
    """Base class of every warning that prodfn gives."""


class DataWarning(ProdfnWarning):
    """The data can be used, but may not be what the model expects."""


class ConvergenceWarning(ProdfnWarning):
    """A search did not reach a solution, in the sample or in some draws."""


class IdentificationWarning(ProdfnWarning):
    """The data may not pin the estimate down, or the estimate is implausible."""


class InferenceWarning(ProdfnWarning):
    """Standard errors or intervals may mislead."""


def warn(warning: ProdfnWarning) -> None:
    """Give a warning that points at the first line outside this package."""
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE_FOLDER):
        frame, level = frame.f_back, level + 1
    warnings.warn(warning, stacklevel=level)


def listing(items: Iterable[object], most: int = 5) -> str:
    """Quote the first few items for a message."""
    shown = [repr(item) if isinstance(item, str) else str(item) for item in items]
    rest = f" and {len(shown) - most:,} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + rest


def count(number: int, noun: str) -> str:
    """Write a count with its noun, such as '1 row' or '2,000 rows'."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
