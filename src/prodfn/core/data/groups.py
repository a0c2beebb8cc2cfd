"""Split a panel's rows by the values of a column, by rolling windows of periods, or by both."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from prodfn.core.arguments import as_columns, check_integer
from prodfn.core.data.columns import as_codes, joint_codes, row_labels
from prodfn.core.data.panel import Panel
from prodfn.core.errors import DataError, DataWarning, SpecificationError, count, listing
from prodfn.core.labels import whole_if_possible
from prodfn.core.types import Columns, Indices

WINDOW = "first_period"


@dataclass(frozen=True, eq=False)
class RowGroups:
    """Each group's label and its positions in the caller's frame, and the rows left out."""

    labels: pd.Index
    rows: list[Indices]
    dropped: dict[str, int]
    warnings: tuple[DataWarning, ...]


def group_codes(panel: Panel, by: Columns) -> tuple[pd.Index, Indices]:
    """Return the groups' labels in order, and the group of each sorted row; -1 if it has none.

    A label that only padding carries is no group.
    """
    names = list(as_columns(by))
    columns = [panel.column(name).iloc[panel.rows] for name in names]
    codes = joint_codes([*map(_ordered_codes, columns)])
    used, firsts = np.unique(np.where(panel.measured, codes, -1), return_index=True)
    used, firsts = used[used >= 0], firsts[used >= 0]
    if not len(used):
        raise DataError(f"No row has a value in {listing(names)}.")
    parts = [[*map(whole_if_possible, column.iloc[firsts].tolist())] for column in columns]
    labels = pd.MultiIndex.from_arrays(parts, names=names)
    return labels if len(names) > 1 else labels.get_level_values(0), pd.Index(used).get_indexer(
        codes
    )


def _ordered_codes(column: pd.Series) -> Indices:
    if isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered:
        return column.cat.codes.to_numpy(dtype=int)
    return as_codes(column)


def ungrouped_warnings(panel: Panel, by: Columns, codes: Indices) -> Iterator[DataWarning]:
    """Count the rows that have data and no group."""
    if len(rows := panel.rows[(codes < 0) & panel.measured]):
        yield DataWarning(
            f"{count(len(rows), 'row')} have no value in {listing(as_columns(by))}, and are in no "
            "group.",
            rows=row_labels(panel.index[np.sort(rows)]),
            remedy="Fill it in, or drop them.",
        )


def period_index(groups: pd.Index, periods: pd.Index) -> pd.MultiIndex:
    """Join rows' labels of groups, which may have several levels, with those of periods."""
    return pd.MultiIndex.from_arrays(
        [*map(groups.get_level_values, range(groups.nlevels)), periods]
    )


def split_rows(panel: Panel, by: Columns, window: int | None) -> RowGroups:
    """Split the rows. A window is labelled by its first period."""
    names = list(as_columns(by))
    if not names and window is None:
        raise SpecificationError("Give by, window or both.")
    groups: list[tuple[tuple[Any, ...], Indices]] = [((), np.arange(len(panel)))]
    dropped, warnings = dict(panel.skipped), list(panel.warnings)
    if names:
        labels, codes = group_codes(panel, names)
        members = pd.Series(codes).groupby(codes).indices
        groups = [(x if names[1:] else (x,), members[i]) for i, x in enumerate(labels)]
        warnings += ungrouped_warnings(panel, names, codes)
        for cause, kind in (("no group", panel.measured), ("padding", ~panel.measured)):
            if number := int((kind & (codes < 0)).sum()):
                dropped[cause] = number
    if window is not None:
        span = (check_integer("window", window, 2) - 1) * panel.step
        times = panel.calendar[panel.measured]
        periods = {
            time: label
            for time, label in panel.periods().items()
            if times.min() <= time <= times.max() - span
        }
        if not periods:
            raise SpecificationError(f"window is {window}, which is longer than the panel.")
        names.append(WINDOW)
        groups = [
            ((*label, first), places[np.abs(2 * (panel.calendar[places] - time) - span) <= span])
            for label, places in groups
            for time, first in periods.items()
        ]
    index = pd.MultiIndex.from_tuples([label for label, _ in groups], names=names)
    rows = [panel.rows[places] for _, places in groups]
    return RowGroups(
        index if names[1:] else index.get_level_values(0), rows, dropped, tuple(warnings)
    )
