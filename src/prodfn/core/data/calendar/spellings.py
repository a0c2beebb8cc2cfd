"""Read times written as text, where the spelling has one meaning."""

import re

import pandas as pd
from pandas.tseries.api import guess_datetime_format

from prodfn.core.errors import ignoring
from prodfn.core.types import Indices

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
