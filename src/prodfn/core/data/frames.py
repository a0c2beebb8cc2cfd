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
