"""Groups of a panel's rows, by a column or by rolling windows, and values looked up by group."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from prodfn.core.arguments import as_columns, check_integer
from prodfn.core.data.columns import as_codes, as_numbers, joint_codes, plain_labels, row_labels
from prodfn.core.data.matching import origin_of, shared_codes
from prodfn.core.data.panel import Panel
from prodfn.core.errors import DataError, DataWarning, SpecificationError, count, listing
from prodfn.core.labels import whole_if_possible
from prodfn.core.thresholds import SPARE_LABELS
from prodfn.core.types import Array, Column, Columns, Indices, Mask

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


def values_by_row(panel: Panel, argument: str, given: Any, keys: Sequence[Column]) -> Array:
    """Return a value for each of the caller's rows, with NaN where a table lacks its cell.

    A Series whose index names columns of the frame is a table by those. Any other is by row if
    it has exactly the frame's labels, and otherwise a table by the last of `keys`.
    """
    if isinstance(given, Real) and not isinstance(given, bool) and not _is_column(panel, given):
        return np.full(len(panel.index), float(given))
    if isinstance(given, pd.DataFrame | np.ndarray | list | dict):
        raise SpecificationError(
            f"{argument} must be a number, the name of a column, or a Series such as "
            f"table.set_index({list(keys)!r})[name], not a {type(given).__name__}."
        )
    if not isinstance(given, pd.Series):
        return as_numbers(panel.column(given))
    if origin_of(given) is not None:
        return as_numbers(panel.match(given))
    names = list(given.index.names)
    if given.index.equals(panel.index) and names == list(panel.index.names):
        return as_numbers(given)
    if None not in names and all(map(panel.has_column, names)):
        return _looked_up(panel, argument, given, names)
    is_row = np.zeros(len(given), dtype=bool)
    if given.index.nlevels == panel.index.nlevels:
        is_row = given.index.isin(panel.index)
    if len(given) == len(panel.index) and is_row.all() and given.index.is_unique:
        return as_numbers(given.reindex(panel.index))
    names = list(keys)[-len(names) :]
    if len(names) != given.index.nlevels:
        raise SpecificationError(
            f"{argument} has the levels {listing(given.index.names)}. Name each after "
            "a column of the frame, or put the values in a column and give its name."
        )
    return _looked_up(panel, argument, given, names, is_row)


def _is_column(panel: Panel, given: Any) -> bool:
    return isinstance(given, int | np.integer) and panel.has_column(given)


def _looked_up(
    panel: Panel, argument: str, table: pd.Series, names: list[Column], is_row: Mask | bool = False
) -> Array:
    """Read a table by these columns. `is_row` marks labels that may be those of rows instead."""
    levels = [table.index.get_level_values(i) for i in range(len(names))]
    pairs = zip(levels, names, strict=True)
    codes = joint_codes([shared_codes(x, _labels_like(panel, name, x)) for x, name in pairs])
    own, wanted = codes[: len(table)], codes[len(table) :]
    strays = np.count_nonzero(is_row & ~np.isin(own, wanted))
    if strays > min(SPARE_LABELS, len(panel.index) / 4):
        raise DataError(
            f"{argument} has an index with no name, and its labels could be rows of the frame or "
            f"values of {listing(names)}. For a value in each row, put it in a column and give "
            f"its name. For a table, name its index, as by .rename_axis({names!r})."
        )
    if (repeats := pd.Index(own).duplicated() & (own >= 0)).any():
        raise DataError(
            f"{argument} has several values for {listing(table.index[repeats].unique(), 3)} in "
            f"{listing(names)}. Keep one for each."
        )
    if not np.isin(own[own >= 0], wanted).any():
        first = [panel.column(name).iloc[panel.rows[0]] for name in names]
        raise DataError(
            f"No label of {argument} matches the frame's {listing(names)}: it has "
            f"{listing(table.index, 2)}, and the frame has {listing(first)}. Spell them alike."
        )
    found = np.full(codes.max() + 2, np.nan)
    found[own[own >= 0]] = as_numbers(table.rename(argument))[own >= 0]
    return found[wanted]


def _labels_like(panel: Panel, name: Column, level: pd.Index) -> Any:
    """Return a column's labels; but for dates, their years if the table goes by years."""
    is_by_year = name == panel.time and panel.unit == "year"
    if is_by_year and plain_labels(level.unique()).str.fullmatch(r"\d{4}").all():
        return panel.unsorted(1970 + panel.calendar, 0)
    return panel.column(name).array
