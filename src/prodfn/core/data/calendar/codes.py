"""Read whole numbers that are codes for dates, such as 200112, where counting would lose lags."""

import numpy as np
import pandas as pd

from prodfn.core.data.calendar.column import Calendar, Spacing, TimeColumn, infer_step
from prodfn.core.data.calendar.dates import YEAR, as_days, from_days
from prodfn.core.types import Indices

_YEARS = (1800, 2100)
# Days since 1900 (Excel), 1960 (Stata, SAS) or 1970 (R). All three count from about New Year,
# which is all that matters here.
_DAY_NUMBERS = (2500, 75_000)


def from_numbers(time: TimeColumn, numbers: Indices, step: int | None) -> Calendar:
    """Place each distinct whole number on a calendar. A given `step` is in the numbers' unit."""
    if (years := across_a_century(numbers)) is not None:
        return Calendar(years[time.codes], "period", "years of two digits, across a century")
    plain = Calendar(numbers[time.codes], "period")
    if (np.diff(np.unique(numbers)) == (step or infer_step(numbers))).all():
        return plain
    for unit, base, a_year in (("month", 100, 12), ("quarter", 10, 4)):
        year, part = np.divmod(numbers, base)
        if not (_within(year, _YEARS) and _within(part, (1, a_year))):
            continue
        source = f"codes of a year and a {unit}"
        counted = (year - 1970) * a_year + part - 1
        if step is not None:
            return Calendar(counted[time.codes], unit, source) if step <= a_year else plain
        next_month = ((counted + 1) * (12 // a_year)).astype("datetime64[M]")
        return from_days(time, next_month.astype("datetime64[D]").astype(np.int64) - 1, source)
    if step is None and _within(numbers // 10_000, _YEARS):
        dates = pd.to_datetime(pd.Series(numbers).astype(str), format="%Y%m%d", errors="coerce")
        if dates.notna().all():
            return from_days(time, as_days(dates), "codes of a year, a month and a day")
    if step is None and _within(numbers, _DAY_NUMBERS):
        usual = Spacing(plain.places, time.firms).usual
        in_years = np.isfinite(usual) and usual > 300 and abs((usual + 8) % YEAR - 8) <= 8
        if in_years or 89 <= usual <= 92 or 28 <= usual <= 31:
            return from_days(time, numbers, "day numbers")
    return plain


def across_a_century(numbers: Indices) -> Indices | None:
    """Return years such as 98, 99, 0 and 1 as 98 to 101; None if the numbers are not like that."""
    known = np.unique(numbers)
    if len(known) < 2 or not _within(known, (0, 99)):
        return None
    widest = np.diff(known).argmax()
    if known[widest + 1] - known[widest] < 30 or known[0] + 100 - known[-1] > 10:
        return None
    later = numbers + 100 * (numbers <= known[widest])
    # Every 33rd period from 0 to 99 is an even calendar already.
    return later if len(known) == 2 or np.ptp(np.diff(known)) > 20 else None


def _within(values: Indices, limits: tuple[int, int]) -> bool:
    return bool(limits[0] <= values.min() and values.max() <= limits[1])
