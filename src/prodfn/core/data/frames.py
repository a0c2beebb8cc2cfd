"""Take a user's table as a pandas frame, and tell which index levels identify its rows."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from prodfn.core.errors import DataError, DataWarning
from prodfn.core.thresholds import MANY_PERIODS
from prodfn.core.types import Column

COPY_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3

_TIME_NAME = re.compile(
    r"year|yr$|time|date$|period|quarter|qtr|month|wave|round|^(t|fy|a[nñ]+o|ann[eé]e|jahr)$", re.I
)
_FIRM_NAME = re.compile(r"firm|plant|compan|establ|gvkey|permno|(^|_|\b)id|id$", re.I)


def evaluated(table: Any) -> Any:
    """Return a lazy or foreign table as a frame of polars or of pandas, if it can become one."""
    for evaluate in ("collect", "compute"):  # lazy frames: polars and Dask
        if callable(getattr(type(table), evaluate, None)) and not hasattr(table, "toPandas"):
            table = getattr(table, evaluate)()
    for convert in ("to_pandas", "toPandas", "df"):  # Arrow, Spark, DuckDB
        if callable(getattr(type(table), convert, None)) and not _is_polars(table):
            table = getattr(table, convert)()
    return table


def as_frame(data: Any) -> tuple[pd.DataFrame, dict[Column, Any]]:
    """Return a pandas frame that later changes to `data` do not reach, and its unread columns.

    A polars frame's numbers cost nothing to convert. Each other column waits until a model names
    it, and the frame holds only its row numbers, for `converted`.
    """
    table = evaluated(data)
    if _is_polars(table):
        columns = {column.name: column.clone() for column in table.get_columns()}
        unread = {name: x for name, x in columns.items() if not _is_number(x.dtype)}
        read = {n: _row_numbers(x) if n in unread else _from_polars(x) for n, x in columns.items()}
        return pd.DataFrame(read, copy=not COPY_ON_WRITE), unread
    if not isinstance(table, pd.DataFrame):
        raise DataError(
            "The data must be a pandas DataFrame, or a frame with a to_pandas method such as "
            f"polars', not {type(data).__name__}. Use pandas.DataFrame(data)."
        )
    return table.copy(deep=not COPY_ON_WRITE), {}


def converted(source: Any, places: pd.Series) -> pd.Series:
    """Return an unread column, given what stands for it in the frame."""
    values = pd.Series(_from_polars(source)).array
    rows = np.where(places.isna(), -1, places.to_numpy().view(np.int64))
    return pd.Series(values.take(rows, allow_fill=True), places.index, name=places.name)


def _is_polars(table: Any) -> bool:
    return callable(getattr(type(table), "get_columns", None))


def _is_number(dtype: Any) -> bool:
    return bool(dtype.is_numeric() and "128" not in str(dtype))


def _row_numbers(column: Any) -> Any:
    """Number the rows as durations, which can be missing and which no check takes for data."""
    places = np.arange(len(column)).view("m8[ns]")
    places[column.is_null().to_numpy()] = np.timedelta64("NaT", "ns")
    return places


def _from_polars(column: Any) -> Any:
    kind, is_null = type(column.dtype).__name__, column.is_null().to_numpy()
    if kind == "Enum":
        return pd.Categorical(column.to_list(), column.dtype.categories.to_list(), ordered=True)
    if kind == "Categorical":
        return pd.Categorical(column.to_list())
    if kind == "Datetime":  # a date is the one on the local calendar
        return column.dt.replace_time_zone(None).to_numpy()
    if kind == "Decimal" and column.dtype.scale:
        return column.cast(float).to_numpy()
    if kind == "Decimal" or "128" in kind:
        if (narrow := column.cast(int, strict=False)).null_count() > is_null.sum():
            return column.cast(str).to_numpy()
        column = narrow
    if column.dtype.is_integer() and is_null.any():  # as floats, long ids would lose digits
        return pd.arrays.IntegerArray(column.fill_null(0).to_numpy(), is_null)
    if kind == "Null":
        return np.full(len(column), np.nan)
    return column.to_list() if column.dtype.is_nested() else column.to_numpy()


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
