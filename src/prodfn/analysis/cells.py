"""Measures by group and period: their cells, and tables that can be plotted and exported."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from prodfn.core.arguments import as_columns, one_column, suggestion
from prodfn.core.data.checks import number_warnings, read_numbers
from prodfn.core.data.columns import joint_codes, plain_labels
from prodfn.core.data.groups import group_codes, period_index, ungrouped_warnings
from prodfn.core.data.matching import Attachment
from prodfn.core.data.panel import Panel
from prodfn.core.data.sample import select_sample
from prodfn.core.errors import InferenceWarning, ProdfnWarning, SpecificationError, listing
from prodfn.core.labels import label_text
from prodfn.core.thresholds import SMALL_CELLS
from prodfn.core.types import Array, Axes, Column, Columns, Indices
from prodfn.report import plots, series_plots
from prodfn.report.disclosure import Disclosure, Support
from prodfn.report.summary import carrying

MEASURE = "measure"


@dataclass(frozen=True, eq=False)
class TableRow:
    """A row of a table, and the weights of each set of firms that stands behind a number in it.

    Where a number may be one firm's own, as a quantile is, `safe` gives the row for export.
    """

    values: Sequence[float]
    behind: Sequence[Array]
    safe: Callable[[Disclosure], Sequence[float]] | None = None

    def exported(self, rule: Disclosure) -> Sequence[float]:
        """Withhold the whole row if any set is thin, since its terms add up."""
        if not all(rule.allows(Support.of(weights)) for weights in self.behind if len(weights)):
            return [np.nan] * len(self.values)
        return self.values if self.safe is None else self.safe(rule)


class Measure(Attachment):
    """What a plain table remembers of its making, for `aggregates` and `plot_table`."""

    table: pd.DataFrame
    lines: Sequence[TableRow]
    warnings: tuple[ProdfnWarning, ...]
    # The columns that a plot shows, and what they measure.
    drawn: tuple[list[Any], str]
    converged = True


def measured(
    title: str,
    lines: Sequence[TableRow],
    index: pd.Index,
    columns: Sequence[Any],
    drawn: tuple[list[Any], str],
    warnings: Sequence[ProdfnWarning],
    dropped: Mapping[str, int],
) -> pd.DataFrame:
    """Return a plain table, and give its warnings."""
    table, measure = pd.DataFrame([x.values for x in lines], index, columns), Measure(title)
    measure.table, measure.lines = table.copy(), lines
    measure.warnings, measure.drawn = tuple(warnings), drawn
    table.attrs |= {"dropped": dict(dropped), MEASURE: measure}
    return carrying(table, warnings)


def exported_table(table: pd.DataFrame, rule: Disclosure) -> tuple[Measure, pd.DataFrame]:
    """Return a table without the rows that the rule withholds."""
    measure = table.attrs.get(MEASURE)
    if not (isinstance(measure, Measure) and table.equals(measure.table)):
        raise SpecificationError(
            "aggregates takes the results of a fit, or a measure's table just as prodfn gave it. "
            "It cannot know which firms stand behind any other DataFrame."
        )
    rows = [line.exported(rule) for line in measure.lines]
    return measure, pd.DataFrame(rows, table.index, table.columns).dropna(how="all")


def plot_table(table: pd.DataFrame, columns: Columns = None, *, ax: Axes | None = None) -> Axes:
    """Plot a decomposition, or another table of measures, over its periods, with its warnings.

    Parameters
    ----------
    table : pandas.DataFrame
        Its last index level is the period. To see changes add up, pass ``table.cumsum()``.
    columns : column name or list of them, optional
        By default each term; or for a table with groups the first, with a line for each group.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on; by default, those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import prodfn as pf
    >>> parts = pf.fhk_decomposition(pf.simulate.acf_panel(), "omega", size="y")
    >>> pf.plot_table(parts.cumsum()).get_ylabel()
    'Change in log productivity'
    """
    if not isinstance(table, pd.DataFrame) or table.empty:
        raise SpecificationError("plot_table takes a DataFrame, such as that of a decomposition.")
    usual, label = getattr(table.attrs.get(MEASURE), "drawn", (list(table), ""))
    is_grouped, usual = table.index.nlevels > 1, [x for x in usual if x in table] or list(table)
    names = list(as_columns(columns)) or usual[: 1 if is_grouped else None]
    for name in names:
        if name not in table:
            raise SpecificationError(
                f"The table has no column {name!r}. {suggestion(name, list(table))}"
            )
    is_named = not is_grouped or len(names) > 1
    lines = {
        ", ".join(filter(None, (group, label_text(name) * is_named))): line
        for name in names
        for group, line in series_plots.by_group(table[name]).items()
    }
    label += "" if is_named else f": {names[0]}"
    periods = table.index.get_level_values(-1).unique()
    periods = periods.sort_values() if is_grouped else periods
    ax = series_plots.plot_lines(lines, periods, (label, None), ax)
    # A table that was saved and read again has only the texts.
    texts = map(ProdfnWarning, table.attrs.get("warnings", ()))
    plots.note_warnings(ax, getattr(table.attrs.get(MEASURE), "warnings", texts))
    return ax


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
