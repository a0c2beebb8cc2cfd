"""Split a panel's rows by the values of a column, by rolling windows of periods, or by both."""

from typing import Any

import numpy as np
import pandas as pd

from prodfn.core.arguments import as_columns, check_integer
from prodfn.core.columns import as_codes
from prodfn.core.errors import DataError, SpecificationError, listing
from prodfn.core.panel import Panel
from prodfn.core.types import Columns, Indices


def split_rows(panel: Panel, by: Columns, window: int | None) -> tuple[pd.Index, list[Indices]]:
    """Return the groups' labels, and each group's positions in the caller's frame.

    A window is labelled by its first period. Rows without a value of `by` are in no group.
    """
    names = list(as_columns(by))
    if not names and window is None:
        raise SpecificationError("Give by, window or both.")
    groups: list[tuple[tuple[Any, ...], Indices]] = [((), np.arange(len(panel)))]
    for name in names:
        column = panel.column(name).iloc[panel.rows]
        codes = as_codes(column)
        groups = [
            ((*label, column.iloc[places[part[0]]]), places[part])
            for label, places in groups
            for code, part in sorted(pd.Series(places).groupby(codes[places]).indices.items())
            if code >= 0
        ]
    if not groups:
        raise DataError(f"No row has a value in {listing(names)}.")
    if window is not None:
        span = (check_integer("window", window, 2) - 1) * panel.step
        periods = {
            time: label
            for time, label in panel.periods().items()
            if time + span <= panel.calendar.max()
        }
        if not periods:
            raise SpecificationError(f"window is {window}, which is longer than the panel.")
        names.append("first_period")
        groups = [
            ((*label, first), places[np.abs(2 * (panel.calendar[places] - time) - span) <= span])
            for label, places in groups
            for time, first in periods.items()
        ]
    index = pd.MultiIndex.from_tuples([label for label, _ in groups], names=names)
    return index if len(names) > 1 else index.get_level_values(0), [
        panel.rows[p] for _, p in groups
    ]
