"""Read a survey's design: sampling weights, and the clusters in which firms nest."""

import numpy as np
import pandas as pd

from prodfn.core.data.columns import as_codes, as_numbers, check_amounts, offending_rows, row_labels
from prodfn.core.data.panel import Panel
from prodfn.core.errors import DataError, count, count_rows
from prodfn.core.types import Array, Column, Indices, Mask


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
