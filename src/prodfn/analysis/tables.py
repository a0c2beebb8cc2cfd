"""Plain tables of measures, which remember enough to be plotted and exported."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from prodfn.core.arguments import as_columns, suggestion
from prodfn.core.data.matching import Attachment
from prodfn.core.errors import ProdfnWarning, SpecificationError
from prodfn.core.labels import label_text
from prodfn.core.types import Array, Axes, Columns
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
    label += f": {names[0]}" * (not is_named)
    periods = table.index.get_level_values(-1).unique()
    periods = periods.sort_values() if is_grouped else periods
    ax = series_plots.plot_lines(lines, periods, (label, None), ax)
    # A table that was saved and read again has only the texts.
    texts = map(ProdfnWarning, table.attrs.get("warnings", ()))
    plots.note_warnings(ax, getattr(table.attrs.get(MEASURE), "warnings", texts))
    return ax
