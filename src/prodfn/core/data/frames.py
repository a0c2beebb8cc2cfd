"""Take a user's table as a pandas frame, and check the columns or levels that identify its rows."""

import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from prodfn.core.errors import DataError, DataWarning, count, listing, published
from prodfn.core.thresholds import MANY_PERIODS
from prodfn.core.types import Column, Indices

COPY_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3
_TIME_NAME = re.compile(
    r"year|yr$|time|date$|period|quarter|qtr|month|wave|round|^(t|fy|a[nñ]+o|ann[eé]e|jahr)$", re.I
)
_FIRM_NAME = re.compile(r"firm|plant|compan|establ|gvkey|permno|(^|_|\b)id|id$", re.I)
_SINGLE_PRECISION = 2**24


def as_frame(data: Any) -> pd.DataFrame:
    """Return any table as a pandas frame that later changes to it do not reach."""
    if isinstance(data, pd.DataFrame):
        return data.copy(deep=not COPY_ON_WRITE)
    import narwhals

    table = narwhals.from_native(data, pass_through=True)
    table = table.collect() if isinstance(table, narwhals.LazyFrame) else table
    if isinstance(table, narwhals.DataFrame) and not table.implementation.is_pandas():
        # Its own to_pandas would need pyarrow, and round long ids that lie beside nulls.
        return pd.DataFrame({name: _as_array(table[name]) for name in table.columns})
    if not hasattr(table, "to_pandas"):
        raise DataError(
            "The data must be a pandas DataFrame, or another library's such as polars', not "
            f"{type(data).__name__}. Use pandas.DataFrame(data)."
        )
    return table.to_pandas()


def _as_array(column: Any) -> Any:
    import narwhals

    dtype, is_null = column.dtype, column.is_null().to_numpy()
    if is_null.all():
        return np.full(len(column), np.nan)
    if dtype == narwhals.Enum:
        return pd.Categorical(column.to_list(), list(dtype.categories), ordered=True)
    if dtype == narwhals.Categorical:
        return pd.Categorical(column.to_list())
    if dtype == narwhals.Datetime:  # a date is the one on the local calendar
        return column.dt.replace_time_zone(None).to_numpy()
    if dtype in (narwhals.Decimal, narwhals.Int128, narwhals.UInt128):
        return _exact_numbers(column.to_list())
    if dtype.is_integer() and is_null.any():
        return pd.arrays.IntegerArray(column.fill_null(0).to_numpy(), is_null)
    return column.to_list() if dtype.is_nested() else column.to_numpy()


def _exact_numbers(values: list[Any]) -> Any:
    """Return decimals as floats; whole numbers as integers, or as text if they are too long."""
    known = [x for x in values if x is not None]
    if any(x != int(x) for x in known):
        return np.array(values, dtype=float)
    if max(map(abs, known)) < 2**63:
        return pd.array([None if x is None else int(x) for x in values], dtype="Int64")
    return [None if x is None else str(int(x)) for x in values]


def name_index_levels(data: pd.DataFrame) -> tuple[pd.DataFrame, list[Column], Column]:
    """Read an index of (firm, time), where the firm may take several levels.

    Returns the frame with named levels, the firm's names, and the time's.
    """
    index = data.index
    levels = index.remove_unused_levels().levels if index.nlevels > 1 else []
    signs = [_time_signs(level) for level in levels]
    if len(signs) < 2 or (len(signs) > 2 and (signs[-1] <= 0 or None in index.names)):
        raise DataError(
            "Name the columns that identify a row, as in Panel(data, firm='id', time='year'), "
            "or give the frame a (firm, time) MultiIndex."
        )
    if max(signs[:-1]) > signs[-1]:
        raise DataError(
            f"Index level {index.names[signs.index(max(signs))]!r} looks like time, but the firm "
            "must come first. Use data.swaplevel(), or name the levels with Panel(data, firm=..., "
            "time=...)."
        )
    # A column may share a level's name, yet here the index is what identifies a row.
    usual = [*["firm"] * (len(signs) - 1), "time"]
    names = [
        name if name is not None else f"{role} level" if role in list(data.columns) else role
        for name, role in zip(index.names, usual, strict=True)
    ]
    named = data.drop(columns=names, errors="ignore")
    named.index = index.set_names(names)
    return named, names[:-1], names[-1]


def swap_warnings(firms: pd.Index, times: pd.Index, named: bool) -> Iterator[DataWarning]:
    """Point out a panel that seems to lie on its side, given its distinct firms and times.

    Their names count only if the user `named` them.
    """
    of_firms, of_times = (_time_signs(x if named else x.rename(None)) for x in (firms, times))
    is_long = len(times) > max(MANY_PERIODS, 3 * len(firms))
    if of_firms > max(of_times, 0) or (is_long and of_times <= 0 <= of_firms):
        yield DataWarning(
            f"The panel has {len(firms):,} firms in {firms.name!r} and {len(times):,} periods in "
            f"{times.name!r}.",
            remedy="If the two are swapped, every lag is wrong: use Panel(data, "
            f"firm={times.name!r}, time={firms.name!r}), or data.swaplevel(). If they are not, "
            "call the time column 'period'.",
        )


def _time_signs(level: pd.Index) -> int:
    """Weigh the signs that some distinct values are times: their name, and dates or years."""
    name = str(level.name)
    dated = isinstance(level, pd.DatetimeIndex | pd.PeriodIndex)
    years = level.dtype.kind in "iuf" and len(level) and 1800 < level.min() <= level.max() < 2100
    named = 2 * bool(_TIME_NAME.search(name)) - 2 * bool(_FIRM_NAME.search(name))
    return named + 2 * dated + bool(years)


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
