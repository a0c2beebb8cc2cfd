"""Count dates in years, quarters, months or days. Annual dates are the ends of fiscal years."""

from dataclasses import replace

import numpy as np
import pandas as pd

from prodfn.core.data.calendar.column import Calendar, Spacing, TimeColumn
from prodfn.core.errors import DataWarning, count
from prodfn.core.types import Array, Indices, Mask

YEAR = 365.2425
# Each unit, the fewest days between a firm's rows at which it is assumed, and its months.
_UNITS = (("year", 300, 12), ("quarter", 84, 3), ("month", 28, 1), ("day", 0, 0))
# Years of 52 or 53 weeks end within this many days of each other's anniversary.
_DRIFT = 10
# Year-ends that leave this many days free around New Year are not split by it.
_CLEAR_DAYS = 170
# Compustat's rule: a year that ends by May belongs to the calendar year before.
_FISCAL_CUT = 164 / YEAR
# Reports fewer days apart are two versions of one, and those within this range cover a year.
_SAME_REPORT, _ABOUT_A_YEAR = 25, (265, 465)
_FEW_PAIRS = 0.02


def as_days(dates: pd.Series) -> Indices:
    """Return the days since 1970 on the local clock."""
    return pd.DatetimeIndex(dates).tz_localize(None).to_period("D").asi8


def from_days(time: TimeColumn, days: Indices, source: str = "dates") -> Calendar:
    """Count each distinct value's day in the unit that fits the distance between a firm's rows."""
    spacing = Spacing(days[time.codes], time.firms)
    unit, months = next((unit, n) for unit, fewest, n in _UNITS if spacing.usual >= fewest)
    if unit == "year":
        calendar = _fiscal_years(time, days, spacing)
        return replace(calendar, reading=source + calendar.reading)
    years = (_months(days) // 12)[time.codes]
    if _once_a_year(years, spacing):
        return Calendar(years, "year", f"{source}, one for each firm in a calendar year")
    if unit == "day":
        return Calendar(days[time.codes], unit, source)
    # A quarter of 13 weeks may end a few days into the next one.
    options = [(_months(days - early) // months)[time.codes] for early in (0, _DRIFT)]
    length = YEAR * months / 12
    places = min(options, key=lambda x: _misplaced(x[spacing.order], spacing, length).sum())
    return Calendar(places, unit, source)


def _once_a_year(years: Indices, spacing: Spacing) -> bool:
    """Tell whether dates are those of yearly interviews, which may fall in any month."""
    steps = np.diff(years[spacing.order])[spacing.same_firm]
    return bool(
        steps.min() > 0 and np.median(spacing.distances[spacing.same_firm]) > _ABOUT_A_YEAR[0]
    )


def _months(days: Indices) -> Indices:
    return days.astype("datetime64[D]").astype("datetime64[M]").astype(np.int64)


def _misplaced(places: Indices, spacing: Spacing, length: float) -> Mask:
    """Mark pairs of a firm's rows that are a unit apart, yet not in consecutive places."""
    a_unit_apart = np.abs(spacing.distances / length - 1) < 0.275
    return spacing.same_firm & a_unit_apart & (np.diff(places) != 1)


def _fiscal_years(time: TimeColumn, days: Indices, spacing: Spacing) -> Calendar:
    """Give each row a year: that of its date, unless New Year falls among the year-ends."""
    day_of_year = days - days.astype("datetime64[D]").astype("datetime64[Y]").astype(
        "datetime64[D]"
    ).astype(np.int64)
    years, reading = (_months(days) // 12)[time.codes][spacing.order], ""
    remedy = "To decide for yourself, give time= a column of fiscal years."
    warnings, closes_early = [], None
    if day_of_year.min() + 365 - day_of_year.max() < _CLEAR_DAYS:
        fiscal, early = _years_of_runs(spacing)
        by_rule, by_date = (_misplaced(x, spacing, YEAR).sum() for x in (fiscal, years))
        if by_rule <= max(2 * by_date, _FEW_PAIRS * spacing.same_firm.sum()):
            if np.ptp(fiscal) > np.ptp(years):
                warnings.append(
                    DataWarning(
                        f"Year-ends in column {time.name} differ, and one by May counts as the "
                        "year before.",
                        details="The data seem to be cut at a calendar date, so the first and the "
                        "last year hold only some of the firms.",
                        remedy=remedy,
                    )
                )
            years, closes_early = fiscal, spacing.unsorted(early)
            reading = " of fiscal year-ends; a year that ends by May counts as the year before"

    steps, distances = np.diff(years), spacing.distances
    short = spacing.same_firm & (steps == 0) & (distances >= _SAME_REPORT)
    odd = (steps == 1) & ((distances < _ABOUT_A_YEAR[0]) | (distances > _ABOUT_A_YEAR[1]))
    odd = (spacing.same_firm & odd) | (_misplaced(years, spacing, YEAR) & ~short)
    if short.any():
        warnings.append(
            DataWarning(
                f"In {count(int(short.sum()), 'row')}, column {time.name} holds a firm's second "
                "date in one fiscal year, as when its year-end moves.",
                details="Such a report covers part of a year, so it is left out.",
                remedy=remedy,
            )
        )
    if odd.any():
        reading += f"; {count(int(odd.sum()), 'year-end')} moved by months"
    if odd.sum() > _FEW_PAIRS * spacing.same_firm.sum():
        warnings.append(
            DataWarning(
                f"In {count(int(odd.sum()), 'row')}, the year-end in column {time.name} moves by "
                "months, so the lag is lost or is not a year earlier.",
                remedy=remedy,
            )
        )
    is_short, found = spacing.unsorted(np.append(False, short)), tuple(warnings)
    return Calendar(spacing.unsorted(years), "year", reading, is_short, found, closes_early)


def _years_of_runs(spacing: Spacing) -> tuple[Indices, Mask]:
    """Date each run of a firm's rows with one year-end as a whole, so that no drift splits it.

    Returns the years, and marks the rows whose year ends well after New Year.
    """
    elapsed: Array = np.round(spacing.distances / YEAR)
    continues = spacing.same_firm & (np.abs(spacing.distances - elapsed * YEAR) <= _DRIFT)
    run = np.append(0, np.cumsum(~continues))
    counter = np.append(0, np.cumsum(elapsed * continues))
    origin = np.bincount(run, spacing.days / YEAR - counter) / np.bincount(run)
    first = np.floor(origin - _FISCAL_CUT)
    return (first[run] + counter).astype(np.int64), (origin - first > 1 + _DRIFT / YEAR)[run]
