"""A time column by its distinct values, and the calendar that is read from it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from prodfn.core.data.columns import offending_rows
from prodfn.core.errors import DataWarning
from prodfn.core.types import Array, Indices, Mask


@dataclass(frozen=True, eq=False)
class TimeColumn:
    """The rows that have a firm and a time. Row i holds ``values[codes[i]]``."""

    column: pd.Series
    rows: Indices
    values: pd.Series
    codes: Indices
    firms: Indices

    @property
    def name(self) -> str:
        """The column's name, quoted for a message."""
        return repr(self.column.name)

    def offending(self, bad: Mask) -> list[str]:
        """Quote the rows that hold the marked values."""
        return offending_rows(self.column.iloc[self.rows], bad[self.codes])


@dataclass(frozen=True, eq=False)
class Calendar:
    """Each row's place, in whole units, and the words that say how time was read.

    `short` marks rows that share a year with the firm's previous row, as its year-end moved.
    `closes_early` marks those whose year ends in the next calendar year.
    """

    places: Indices
    unit: str
    reading: str = ""
    short: Mask | None = None
    warnings: tuple[DataWarning, ...] = ()
    closes_early: Mask | None = None


class Spacing:
    """The rows by firm and day, and the distances between each firm's."""

    def __init__(self, days: Indices, firms: Indices) -> None:
        self.order = sorted_order(firms, days)
        self.days = days[self.order]
        self.same_firm: Mask = np.diff(firms[self.order]) == 0
        self.distances = np.diff(self.days)

    @cached_property
    def usual(self) -> float:
        """The days between a firm's rows in unbroken runs: a low quantile, as gaps add to it."""
        distances = self.distances[self.same_firm & (self.distances > 0)]
        return np.quantile(distances, 0.25, method="lower") if len(distances) else np.inf

    def unsorted(self, values: Array) -> Array:
        """Put sorted rows' values back in the rows' own order."""
        restored = np.empty_like(values)
        restored[self.order] = values
        return restored


def sorted_order(firms: Indices, times: Indices) -> Indices:
    """Return the stable order of rows by firm and time."""
    span = int(times.max()) - int(times.min()) + 1
    if span * (int(firms.max()) + 1) >= 2**62:
        return np.lexsort((times, firms))
    return np.argsort(firms * span + (times - times.min()), kind="stable")


def infer_step(time: Indices) -> int:
    """Return the largest step that puts every observed time on one grid."""
    return int(np.gcd.reduce(np.diff(np.sort(pd.unique(time))))) or 1
