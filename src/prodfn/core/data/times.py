"""Read a time column: numbers, codes, dates, text or waves, and the ends of fiscal years."""

import datetime
import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from prodfn.core.data.columns import as_text, offending_rows, parse_numbers, plain_labels
from prodfn.core.data.frames import lost_digits
from prodfn.core.errors import (
    DataError,
    DataWarning,
    SpecificationError,
    count,
    count_rows,
    ignoring,
    listing,
)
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
_YEARS = (1800, 2100)
# Days since 1900 (Excel), 1960 (Stata, SAS) or 1970 (R). All three count from about New Year,
# which is all that matters here.
_DAY_NUMBERS = (2500, 75_000)
_SPLIT_YEAR = r"(?:FY)? ?(\d{4}) ?[-/–_] ?(\d{2}|\d{4})"
_NUMBERED = r"([^\d]*?)[ _-]?(\d{1,9})([^\d]*)"
# Parts of a year: the pattern, with the months that each part spans.
_PARTS = (
    (r"(?:FY)? ?(?P<year>\d{4})[ :_-]?Q(?P<part>[1-4])", 3),
    (r"Q(?P<part>[1-4])[ /_-]?(?:FY)?(?P<year>\d{4})", 3),
    (r"(?P<part>[1-4])Q[ /_-]?(?P<year>\d{4})", 3),
    (r"(?P<year>\d{4})[ _-]?[HS](?P<part>[12])", 6),
    (r"(?P<year>\d{4})[ _-]?M(?P<part>0?[1-9]|1[0-2])", 1),
)
# pandas guesses the format of a whole date, but none of these. Separators have become spaces.
_UNGUESSED = ("%b %Y", "%B %Y", "%Y %b", "%Y %B", "%m %Y", "%d %b %y", "%d %B %y")
_GUESSED_FROM = 50
_PERIOD_UNITS = {"Y": "year", "Q": "quarter", "M": "month", "W": "week", "D": "day"}
_LARGEST_TIME = 2.0**62


@dataclass(frozen=True, eq=False)
class TimeColumn:
    """The rows that have a firm and a time. Row i holds ``values[codes[i]]``."""

    column: pd.Series
    rows: Indices
    values: pd.Series
    codes: Indices
    firms: Indices

    @property
    def name(self) -> str:
        """The column's name, quoted for a message."""
        return repr(self.column.name)

    def offending(self, bad: Mask) -> list[str]:
        """Quote the rows that hold the marked values."""
        return offending_rows(self.column.iloc[self.rows], bad[self.codes])


@dataclass(frozen=True, eq=False)
class Calendar:
    """Each row's place, in whole units, and the words that say how time was read.

    `short` marks rows that share a year with the firm's previous row, as its year-end moved.
    `closes_early` marks those whose year ends in the next calendar year.
    """

    places: Indices
    unit: str
    reading: str = ""
    short: Mask | None = None
    warnings: tuple[DataWarning, ...] = ()
    closes_early: Mask | None = None


class Spacing:
    """The rows by firm and day, and the distances between each firm's."""

    def __init__(self, days: Indices, firms: Indices) -> None:
        self.order = sorted_order(firms, days)
        self.days = days[self.order]
        self.same_firm: Mask = np.diff(firms[self.order]) == 0
        self.distances = np.diff(self.days)

    @cached_property
    def usual(self) -> float:
        """The days between a firm's rows in unbroken runs: a low quantile, as gaps add to it."""
        distances = self.distances[self.same_firm & (self.distances > 0)]
        return np.quantile(distances, 0.25, method="lower") if len(distances) else np.inf

    def unsorted(self, values: Array) -> Array:
        """Put sorted rows' values back in the rows' own order."""
        restored = np.empty_like(values)
        restored[self.order] = values
        return restored


def sorted_order(firms: Indices, times: Indices) -> Indices:
    """Return the stable order of rows by firm and time."""
    span = int(times.max()) - int(times.min()) + 1
    if span * (int(firms.max()) + 1) >= 2**62:
        return np.lexsort((times, firms))
    return np.argsort(firms * span + (times - times.min()), kind="stable")


def infer_step(time: Indices) -> int:
    """Return the largest step that puts every observed time on one grid."""
    return int(np.gcd.reduce(np.diff(np.sort(pd.unique(time))))) or 1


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


def split_years(text: pd.Series) -> Indices | None:
    """Read 1999-00 and 1999/2000 as 1999."""
    parts = _extracted(text, _SPLIT_YEAR)
    if parts is None:
        return None
    first, second = parts.astype("int64").to_numpy().T
    return first if ((second == first + 1) | (second == (first + 1) % 100)).all() else None


def numbered_labels(text: pd.Series) -> Indices | None:
    """Read labels that differ only in a number, such as FY2001 or 'wave 3'."""
    parts = _extracted(text, _NUMBERED)
    if parts is None or parts[0].nunique() > 1 or parts[2].nunique() > 1:
        return None
    return parts[1].astype("int64").to_numpy()


def date_readings(text: pd.Series) -> list[pd.Series]:
    """Return each different way to read all the values as dates."""
    for pattern, months in _PARTS:
        if (parts := _extracted(text, pattern)) is not None:
            year, part = (parts[name].astype("int64") for name in ("year", "part"))
            firsts = pd.DataFrame({"year": year, "month": (part - 1) * months + 1, "day": 1})
            return [pd.to_datetime(firsts)]
    if (iso := iso_dates(text)).notna().all():
        return [iso]
    spaced = text.str.replace(r"[ :]\d{1,2}:\d\d(:\d\d)?( [AP]M)?$", "", regex=True)
    spaced = spaced.str.findall(r"\d+|[A-Z]+").str.join(" ").str.title()
    with ignoring(UserWarning):
        guessed = {
            guess_datetime_format(value, dayfirst=is_first and not value[:4].isdigit())
            for value in spaced.iloc[:: len(spaced) // _GUESSED_FROM + 1]
            for is_first in (False, True)
        }
    layouts = [x for x in guessed if x and re.fullmatch(r"%[dmbBY] %[dmbBY] %[dmbBY]", x)]
    readings: list[pd.Series] = []
    for layout in (*sorted({*layouts} - {"%Y %d %m"}), *_UNGUESSED):
        dates = pd.to_datetime(spaced, format=layout, errors="coerce")
        if dates.notna().all() and not any((dates == known).all() for known in readings):
            readings.append(dates)
    return readings


def iso_dates(text: pd.Series) -> pd.Series:
    """Read ISO dates on their local clock; anything else is missing."""
    local = text.str.replace(r"(?<=:\d\d)(\.\d+)?(Z|[+-]\d\d:?\d\d)$", "", regex=True)
    return pd.to_datetime(local, format="ISO8601", errors="coerce")


def _extracted(text: pd.Series, pattern: str) -> pd.DataFrame | None:
    parts = text.str.extract(f"^{pattern}$")
    return parts if parts.notna().all(axis=None) else None


def read_waves(waves: Iterable[Any], step: int | None) -> tuple[Any, ...]:
    """Check the argument `waves`."""
    if step is not None:
        raise SpecificationError("Give waves or step, not both: listed waves are one step apart.")
    if isinstance(waves, str) or not isinstance(waves, Iterable):
        raise SpecificationError(
            f"waves must list the time column's values in order, as in [2009, 2013, 2019], not "
            f"{waves!r}."
        )
    listed = pd.Index(sorted(waves) if isinstance(waves, set | frozenset) else list(waves))
    if not len(listed) or listed.hasnans or plain_labels(listed).duplicated().any():
        raise SpecificationError(f"waves must list each wave once, not {listed.tolist()!r}.")
    if listed.dtype.kind in "iufM" and not runs_forward(listed.to_numpy()):
        raise SpecificationError(
            f"waves must run from the earliest to the latest: use {sorted(listed.tolist())!r}."
        )
    return tuple(listed.tolist())


def runs_forward(times: Array) -> bool:
    """Tell whether times rise, but for one fall at the turn of a century, as from 99 to 0."""
    falls = int((times[1:] < times[:-1]).sum())
    return not falls or (falls == 1 and times.dtype.kind != "M" and times[-1] < times[0] / 2)


def on_waves(time: TimeColumn, waves: tuple[Any, ...], years: Any = None) -> Calendar:
    """Find each row's wave by its value, or else by its year in `years`."""
    listed = pd.Index(plain_labels(waves))
    places = listed.get_indexer(plain_labels(time.values))[time.codes]
    if years is not None and (places < 0).all():
        places = listed.get_indexer(years.astype(str))
    if (places < 0).any():
        unlisted = np.bincount(time.codes, places < 0, len(time.values)) > 0
        raise DataError(
            f"Time column {time.name} holds values that waves does not list, in "
            f"{count_rows(unlisted[time.codes])}. Add {listing(time.values[unlisted].tolist())} to "
            "waves, or drop those rows.",
            rows=time.offending(unlisted),
        )
    return Calendar(places.astype(np.int64), "wave", f"the waves {listing(waves, most=8)}")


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
    if (years := split_years(text)) is not None:
        return Calendar(years[time.codes] - 1970, "year", f"split years such as {example}")
    readings = date_readings(text)
    numbers = numbered_labels(text)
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
    bad = unusual if unusual.any() else iso_dates(text).isna().to_numpy()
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
