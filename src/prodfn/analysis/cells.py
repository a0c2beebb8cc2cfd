"""A panel's rows by group and period, for a measure that is computed in each."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from prodfn.analysis.tables import TableRow, measured
from prodfn.core.arguments import as_columns, one_column
from prodfn.core.data.columns import joint_codes, plain_labels
from prodfn.core.data.groups import group_codes, period_index, ungrouped_warnings
from prodfn.core.data.numbers import number_warnings, read_numbers
from prodfn.core.data.panel import Panel
from prodfn.core.data.sample import select_sample
from prodfn.core.errors import InferenceWarning, ProdfnWarning, SpecificationError, listing
from prodfn.core.thresholds import SMALL_CELLS
from prodfn.core.types import Array, Column, Columns, Indices


class Cells:
    """The rows that have all of some columns, each with its `group` (or -1) and its weight."""

    def __init__(
        self,
        panel: Panel,
        logs: Sequence[Column],
        by: Columns,
        weights: Column,
        others: Sequence[Column] = (),
    ) -> None:
        weights = None if weights is None else one_column("weights", weights)
        self.panel, self.sample = panel, select_sample(panel, [*logs, *others], weights=weights)
        self.warnings: list[ProdfnWarning] = [*number_warnings(self.sample, logs, others)]
        if weights is not None:
            self.warnings += read_numbers(panel, self.sample.rows, others=[weights]).warnings
        self.dropped, self.labels = dict(self.sample.dropped), panel.periods()
        self.groups, codes = pd.Index(["all"]), np.zeros(len(panel), dtype=int)
        self.is_grouped = bool(as_columns(by))
        if self.is_grouped:
            self.groups, codes = group_codes(panel, by)
            self.warnings += ungrouped_warnings(panel, by, codes)
        self.group: Indices = panel.unsorted(codes, -1)[self.sample.rows]
        if (self.group < 0).any():
            self.dropped["no group"] = int((self.group < 0).sum())
        self.weights: Array = self.sample.weights * (self.group >= 0)

    @cached_property
    def cell_codes(self) -> Indices:
        """A code for each row's group and period together."""
        return joint_codes([self.group + 1, self.sample.periods])

    def split(self, *codes: Indices) -> Iterator[tuple[Any, Indices]]:
        """Yield each value of some codes in order, with those of its rows that have weight."""
        used = np.flatnonzero(self.weights > 0)
        places = pd.Series(used).groupby([each[used] for each in codes]).indices
        return ((key, used[rows]) for key, rows in sorted(places.items()))

    def means(self, values: Array, codes: Indices) -> Array:
        """Give each row the weighted mean of those with its code; NaN if they have no weight."""
        codes = pd.factorize(codes)[0]
        totals, sizes = (np.bincount(codes, self.weights * x) for x in (values, 1.0))
        return (totals / np.where(sizes > 0, sizes, np.nan))[codes]

    def check_sizes(self, what: str, power: float) -> None:
        """Point out cells so small that their own means shrink this power of a variance."""
        used = self.cell_codes[self.weights > 0]
        if (share := len(np.unique(used)) / len(used)) > SMALL_CELLS:
            self.warnings.append(
                InferenceWarning(
                    f"A group has only {1 / share:.1f} firms in a period, on average.",
                    details=f"Comparing them with their own mean shrinks the {what} by about "
                    f"{1 - (1 - share) ** power:.0%}.",
                    remedy="Use broader groups.",
                )
            )

    def place_of(self, period: Any) -> int:
        """Find a period by its label, or a year of dates by its number."""
        times = np.unique(self.sample.time[self.weights > 0]).tolist()
        labels = [self.labels[time] for time in times]
        years = [1970 + time for time in times] if self.panel.unit == "year" else []
        wanted, *known = plain_labels([period, *labels, *years])
        if wanted in known:
            return int(times[known.index(wanted) % len(times)])
        dates = plain_labels(self.panel.column(self.panel.time).iloc[self.panel.rows])
        places = np.intersect1d(self.panel.calendar[dates.eq(wanted).to_numpy(bool)], times)
        if len(places):
            return int(places[0])
        raise SpecificationError(f"base must be one of {listing(labels, most=20)}, not {period!r}.")

    def periods(self, times: Sequence[int]) -> pd.Index:
        """Label some places on the calendar."""
        return pd.Index([self.labels[time] for time in times], name=self.panel.time)

    def index(self, cells: Mapping[tuple[int, int], Any]) -> pd.Index:
        """Label the keys of a mapping, which are the codes of a group and a period."""
        groups, times = map(list, zip(*cells, strict=True))
        periods = self.periods(times)
        return period_index(self.groups[groups], periods) if self.is_grouped else periods

    def table(
        self,
        title: str,
        lines: Sequence[TableRow],
        index: pd.Index,
        columns: Sequence[str],
        drawn: tuple[list[str], str],
    ) -> pd.DataFrame:
        """Return a plain table, and give its warnings."""
        return measured(title, lines, index, columns, drawn, self.warnings, self.dropped)
