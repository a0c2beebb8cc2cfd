"""Explain rows that firm and time do not tell apart."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from prodfn.core.errors import DataError, DataWarning, count, listing, published
from prodfn.core.types import Column, Indices

_SINGLE_PRECISION = 2**24


def lost_digits(column: pd.Series, even_if_widened: bool = False) -> DataWarning | None:
    """Explain whole numbers that are too long for their floating-point type, if there are any."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = pd.Series(column.cat.categories, name=column.name)
    if column.dtype.kind not in "iuf":
        return None
    stored = np.dtype(getattr(column.dtype, "numpy_dtype", column.dtype))
    if stored.kind != "f" and not even_if_widened:
        return None
    values = column.to_numpy(dtype=float, na_value=np.nan)
    values = np.abs(values[np.isfinite(values)])
    exact = 2 ** (np.finfo(stored).nmant + 1) if stored.kind == "f" else np.inf
    source = f"is stored as {stored.name}"
    if even_if_widened and exact > _SINGLE_PRECISION:
        # Long ids that all sit on single precision's coarse grid have passed through it.
        long = np.unique(values[values > _SINGLE_PRECISION])
        if len(long) > 20 and (long.astype(np.float32) == long).all() and (long % 10).any():
            exact, source = _SINGLE_PRECISION, "seems to have been stored as float32"
    if not (values > exact).any():
        return None
    return DataWarning(
        f"Column {column.name!r} {source}, which holds whole numbers exactly only up to {exact:,}.",
        rows=[f"its largest, {values.max():,.0f}"],
        details="Longer ones are rounded, so different values merge.",
        remedy="Read the column again from its source, as text or as int64; in Stata, store it as "
        "long or double.",
    )


def precision_warnings(columns: Sequence[pd.Series]) -> Iterator[DataWarning]:
    """Point out ids that may have merged, though no two of their rows share a period."""
    return filter(None, map(lost_digits, columns))


def duplicates_error(
    data: pd.DataFrame,
    keys: Sequence[pd.Series],
    earlier: Indices,
    later: Indices,
    unit: str,
    advice: str = "",
) -> DataError:
    """Say why these pairs of rows share a firm and a period. `keys` ends with the time."""
    *firms, times = keys
    names, first = [key.name for key in firms], later[:3]
    labels = zip(*(key.iloc[first].tolist() for key in firms), strict=True)
    examples = (
        f"row {listing([row])}: firm {', '.join(map(repr, firm))} in {time}"
        for row, firm, time in zip(
            times.index[first].tolist(), labels, times.iloc[first], strict=True
        )
    )
    remedy = "Keep one row of each, or combine them."
    if causes := [cause for key in keys if (cause := lost_digits(key, even_if_widened=True))]:
        remedy = published(causes[0])
    elif advice:
        remedy = f"{remedy} {advice}"
    elif (other := _tells_apart(data, earlier, later)) not in (None, times.name, *names):
        remedy += f" If {other!r} is part of a firm's id, use firm={[other, *names]!r}."
    return DataError(
        f"Columns {', '.join(map(repr, names))} and {times.name!r} hold duplicate firm-{unit}s in "
        f"{count(len(later), 'row')}.",
        rows=examples,
        remedy=remedy,
    )


def _tells_apart(data: pd.DataFrame, earlier: Indices, later: Indices) -> Column:
    """Find a column of few labels, such as the country, that differs in each pair of rows."""
    for name, column in data.items():
        if column.dtype.kind == "f" or not all(map(pd.api.types.is_hashable, column.iloc[:20])):
            continue
        codes, labels = pd.factorize(column)
        if len(labels) < len(column) / 20 and (codes[earlier] != codes[later]).all():
            return name
    return None
