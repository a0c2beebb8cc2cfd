"""A survey's design: sampling weights, clusters, and where it begins and ends."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from prodfn.core.data.columns import as_codes, as_numbers, check_amounts, offending_rows, row_labels
from prodfn.core.data.panel import Panel
from prodfn.core.errors import DataError, count, count_rows
from prodfn.core.types import Array, Column, Indices, Mask

# With fewer firms in its last period, a country may simply have lost them all.
_FIRMS_OF_A_SURVEY = 10


def read_weights(panel: Panel, name: Column, present: Mask) -> Array:
    """Return the weights of the panel's sorted rows. Those of padding are not checked."""
    column = panel.column(name).iloc[panel.rows]
    weights = as_numbers(column)
    check_amounts(column, np.where(present, weights, 0), "sampling weights")
    return weights


def read_clusters(
    panel: Panel, name: Column, rows: Indices, firms: Indices, unit: str = "firm"
) -> Indices:
    """Return each firm's cluster, numbered from zero. `firms` holds the firm of each of `rows`."""
    column = panel.column(name).iloc[rows]
    codes = as_codes(column)
    clusters = np.full(firms[-1] + 1, -1)
    np.maximum.at(clusters, firms, codes)
    if (unknown := clusters[firms] < 0).any():
        raise DataError(
            f"Cluster column {name!r} has no value for {count(int((clusters < 0).sum()), unit)}, "
            f"in {count_rows(unknown)}. Fill it in, or drop those {unit}s.",
            rows=offending_rows(column, unknown),
        )
    if (moved := (codes >= 0) & (codes != clusters[firms])).any():
        ids = list(panel.firm_columns)
        raise DataError(
            f"Whole {unit}s must nest in clusters, but {name!r} changes within "
            f"{count(len(np.unique(firms[moved])), unit)}. "
            f"Give each {unit} one cluster, as by "
            f"data[{name!r}] = data.groupby({ids!r})[{name!r}].transform('first').",
            rows=row_labels(column.index[moved]),
        )
    return pd.factorize(clusters, sort=True)[0]


def survey_edges(panel: Panel, present: Indices, last: bool) -> Iterator[Indices]:
    """Yield the rows at the end of each survey that stops early, or at the start of a late one.

    A survey is the firms that share a part of their id, such as the country, or that close their
    books on one side of New Year. `present` holds the caller's rows that are more than padding.
    """
    parts = panel.firm_columns if len(panel.firm_columns) > 1 else ()
    labels = [as_codes(panel.column(name)) for name in parts]
    if panel.closes_early is not None:
        labels.append(panel.unsorted(panel.closes_early, False).astype(int))
    if not labels:
        return
    times = pd.Series(panel.unsorted(panel.calendar, 0)[present] * (1 if last else -1))
    is_firms_edge = times == times.groupby(panel.unsorted(panel.firm_codes, -1)[present]).transform(
        "max"
    )
    for surveys in (codes[present] for codes in labels):
        at_edge: Mask = (
            (times == times.groupby(surveys).transform("max")) & (times < times.max())
        ).to_numpy()
        sizes, leaving = (np.bincount(surveys, x) for x in (at_edge, at_edge & is_firms_edge))
        for survey in np.flatnonzero((sizes >= _FIRMS_OF_A_SURVEY) & (leaving > 0.9 * sizes)):
            yield present[at_edge & (surveys == survey)]
