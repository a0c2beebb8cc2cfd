"""Turn a time column into whole numbers on a calendar."""

import datetime

import numpy as np
import pandas as pd

from prodfn.core.columns import as_text, offending_rows, parse_numbers
from prodfn.core.errors import DataError
from prodfn.core.types import Indices

# The fewest days between a firm's rows at which each calendar unit is assumed.
_UNITS = (("Y", 350), ("Q", 84), ("M", 28), ("D", 0))
_UNIT_NAMES = {"Y": "year", "Q": "quarter", "M": "month", "W": "week", "D": "day"}


def read_time(column: pd.Series, firm: Indices) -> tuple[Indices, str]:
    """Return each row's place on the calendar, and the calendar's unit.

    The column has no missing values, and `firm` holds the same rows' firm codes.
    """
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(column.cat.categories.dtype)
    if column.dtype == object and isinstance(column.iloc[0], pd.Period):
        column = column.infer_objects()
    if isinstance(column.dtype, pd.PeriodDtype):
        periods = pd.PeriodIndex(column)
        return periods.asi8, _UNIT_NAMES.get(periods.freqstr[0], "period")
    if column.dtype.kind == "M":
        return _from_dates(column, firm)
    numbers, unreadable = parse_numbers(column)
    if unreadable.mean() > 0.5:
        return _from_dates(_parse_dates(column), firm)
    bad = ~np.isfinite(numbers) | (numbers != np.round(numbers))
    if bad.any():
        raise DataError(
            f"Time column {column.name!r} must hold whole numbers, dates or periods, but does "
            f"not in {offending_rows(column, bad)}."
        )
    return numbers.astype(np.int64), "period"


def _parse_dates(column: pd.Series) -> pd.Series:
    """Read date objects, ISO dates and quarters, and refuse spellings that have two readings."""
    if all(isinstance(value, datetime.date) for value in column.unique()):
        return pd.to_datetime(column)
    text = as_text(column).str.upper()
    if text.str.fullmatch(r"\d{4}-?Q[1-4]").all():
        return pd.Series(pd.PeriodIndex(text, freq="Q").to_timestamp())
    dates = pd.to_datetime(text, format="ISO8601", errors="coerce")
    if dates.isna().any():
        raise DataError(
            f"Time column {column.name!r} holds text that is neither a year, a quarter (2001Q3) "
            f"nor an ISO date (2001-12-31) in {offending_rows(column, dates.isna().to_numpy())}. "
            "Convert it with pandas.to_datetime and an explicit format."
        )
    return dates


def _from_dates(column: pd.Series, firm: Indices) -> tuple[Indices, str]:
    """Count dates in the unit that fits the usual distance between a firm's rows."""
    dates = pd.DatetimeIndex(column).tz_localize(None)
    days = dates.to_period("D").asi8
    order = np.lexsort((days, firm))
    distances = np.diff(days[order])[np.diff(firm[order]) == 0]
    distances = distances[distances > 0]
    # Gaps only lengthen distances, so a low quantile is the spacing of unbroken runs.
    usual = np.quantile(distances, 0.25, method="lower") if len(distances) else np.inf
    unit = next(unit for unit, fewest_days in _UNITS if usual >= fewest_days)
    return dates.to_period(unit).asi8, _UNIT_NAMES[unit]


def infer_step(time: Indices) -> int:
    """Return the largest step that puts every observed time on one grid."""
    return int(np.gcd.reduce(np.diff(np.unique(time)))) or 1
