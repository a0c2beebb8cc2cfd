"""Choose how to read a time column."""

import datetime
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from prodfn.core.data.calendar import spellings
from prodfn.core.data.calendar.codes import across_a_century, from_numbers
from prodfn.core.data.calendar.column import Calendar, TimeColumn
from prodfn.core.data.calendar.dates import as_days, from_days
from prodfn.core.data.calendar.waves import on_waves, runs_forward
from prodfn.core.data.columns import as_text, parse_numbers
from prodfn.core.data.identifiers import lost_digits
from prodfn.core.errors import DataError, DataWarning, SpecificationError, count_rows, listing
from prodfn.core.types import Indices

_PERIOD_UNITS = {"Y": "year", "Q": "quarter", "M": "month", "W": "week", "D": "day"}
_LARGEST_TIME = 2.0**62


def read_time(time: TimeColumn, step: int | None, waves: tuple[Any, ...] | None) -> Calendar:
    """Return each row's place on the calendar."""
    if waves is None:
        return _read_values(time, step)
    found = None
    with suppress(DataError):
        found = _read_values(time, None)
    try:
        listed = on_waves(time, waves)
    except DataError:
        if found is None or not (found.reading or found.unit == "year"):
            raise
        # Waves may be named by their years, while the column holds dates or 'FY2009'.
        listed = on_waves(time, waves, found.places + 1970 * (found.unit == "year"))
        return replace(found, places=listed.places, unit=listed.unit, reading=listed.reading)
    if found is not None and found.unit != "wave":
        times = (
            pd.Series(found.places + 1970 * (found.unit != "period")).groupby(listed.places).min()
        )
        if not runs_forward(times.to_numpy()):
            ordered = [waves[place] for place in times.sort_values().index]
            raise SpecificationError(
                f"waves must run from the earliest to the latest: use {ordered!r}."
            )
    return listed


def _read_values(time: TimeColumn, step: int | None) -> Calendar:
    values, order = time.values, None
    if isinstance(values.dtype, pd.CategoricalDtype):
        order = values.cat.codes.to_numpy(dtype=np.int64) if values.cat.ordered else None
        values = values.astype(values.cat.categories.dtype)
    if values.dtype == object and isinstance(values.iloc[0], pd.Period):
        values = values.infer_objects()
    if isinstance(values.dtype, pd.PeriodDtype):
        periods = pd.PeriodIndex(values)
        if step is None and periods.freqstr[0] in "MQ" and periods.month.nunique() > 1:
            # Months or quarters that are a year apart within firms are the ends of fiscal years.
            fiscal = from_days(time, as_days(pd.Series(periods.end_time)), "periods")
            if fiscal.unit == "year":
                return fiscal
        return Calendar(periods.asi8[time.codes], _PERIOD_UNITS.get(periods.freqstr[0], "period"))
    if values.dtype.kind == "M":
        return from_days(time, as_days(values))
    if values.dtype == object and all(isinstance(value, datetime.date) for value in values):
        return from_days(time, as_days(pd.to_datetime(values)))

    numbers, unreadable = parse_numbers(values)
    if unreadable.any() and unreadable[time.codes].mean() > 0.5:
        return _read_text(time, as_text(values).str.upper(), order, step)
    if cause := lost_digits(values):
        raise DataError().replace(**vars(cause))
    if (bad := ~(np.abs(numbers) < _LARGEST_TIME) | (numbers != np.round(numbers))).any():
        raise DataError(
            f"Time column {time.name} must hold whole numbers, dates or periods, but does not in "
            f"{count_rows(bad[time.codes])}. Correct or drop those rows, or list the column's "
            "values in order with waves=[...].",
            rows=time.offending(bad),
        )
    return from_numbers(time, numbers.astype(np.int64), step)


def _read_text(
    time: TimeColumn, text: pd.Series, order: Indices | None, step: int | None
) -> Calendar:
    """Read text. `order` holds each value's position among ordered categories, if it has one."""
    example = repr(str(time.values.iloc[text.argmin()]))
    if (years := spellings.split_years(text)) is not None:
        return Calendar(years[time.codes] - 1970, "year", f"split years such as {example}")
    readings = spellings.date_readings(text)
    numbers = spellings.numbered_labels(text)
    if len(readings) == 1:
        return from_days(time, as_days(readings[0]), f"dates such as {example}")
    if numbers is not None and not _overrules(order, numbers, text):
        found = from_numbers(time, numbers, step)
        return replace(found, reading=found.reading or f"the numbers in labels such as {example}")
    if order is not None and not _is_alphabetical(order, text, digits_only=True):
        labels = time.values.iloc[np.argsort(order)].tolist()
        by_accident = DataWarning(
            f"The categories of {time.name} are in the order of the alphabet ({listing(labels)}).",
            remedy="Confirm or correct that order with waves=[...].",
        )
        warnings = (by_accident,) if len(labels) > 2 and _is_alphabetical(order, text) else ()
        return Calendar(
            order[time.codes], "wave", "ordered labels, which are consecutive", warnings=warnings
        )

    remedy = (
        "Convert it with pandas.to_datetime and an explicit format, or list its values in order "
        "with waves=[...]."
    )
    if readings:
        raise DataError(
            f"Time column {time.name} holds dates such as {example}, whose day and month could be "
            "either way round.",
            remedy=remedy,
        )
    # Show the values that are spelled unlike most of the rows.
    shapes = text.str.replace(r"\d+", "0", regex=True).str.replace(r"[A-Z]+", "A", regex=True)
    unusual = (shapes != shapes.iloc[time.codes].mode().iloc[0]).to_numpy(dtype=bool)
    bad = unusual if unusual.any() else spellings.iso_dates(text).isna().to_numpy()
    raise DataError(
        f"Time column {time.name} holds text that is not one spelling of years (FY2001, 1999-00), "
        f"quarters (2001Q3) or dates (2001-12-31, 31dec2001) in {count_rows(bad[time.codes])}.",
        rows=time.offending(bad),
        remedy=remedy,
    )


def _overrules(order: Indices | None, numbers: Indices, text: pd.Series) -> bool:
    """Tell whether categories were put on purpose in another order than their numbers."""
    if order is None or _is_alphabetical(order, text):
        return False
    years = across_a_century(numbers)
    return bool((np.diff((numbers if years is None else years)[np.argsort(order)]) < 0).any())


def _is_alphabetical(order: Indices, text: pd.Series, digits_only: bool = False) -> bool:
    """Tell whether an order may be the alphabet's, which Stata's encode gives to any dates."""
    has_dates = text.str.contains(r"\d+\D+\d").all() or not digits_only
    return bool(has_dates and text.iloc[np.argsort(order)].is_monotonic_increasing)
