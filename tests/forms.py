"""The forms in which users hold the panel of `rich_panel`, whose years run from 2000 to 2007."""

import numpy as np
import pandas as pd


def dates(years, day="-12-31"):
    return pd.to_datetime(years.astype(str) + day)


def nearest_saturday(days):
    return days + pd.to_timedelta((8 - days.dt.day_of_week) % 7 - 3, unit="D")


def written(layout, day="-12-31"):
    return lambda f: dates(f.year, day).dt.strftime(layout)


def listed(values):
    return lambda f: pd.Index(values)[f.year - 2000]


def labels(names, order=None):
    return lambda f: pd.Categorical(np.array(names)[f.year - 2000], order, ordered=True)


def closing_late(f, day, since=2000):
    late = (f.firm % 3 == 0) & (f.year >= since)
    return dates(f.year + late, np.where(late, day, "-12-31"))


QUARTERS = pd.period_range("2001Q3", periods=8, freq="Q")
MONTHS = pd.period_range("2001-09", periods=8, freq="M")
WORDS = ["pilot", "base", "spring", "autumn", "mid", "late", "end", "follow-up"]

SPELLINGS = {
    "YYYYMM": listed(MONTHS.year * 100 + MONTHS.month),
    "YYYYQ": listed(QUARTERS.year * 10 + QUARTERS.quarter),
    "quarters as YYYYMM": listed(QUARTERS.year * 100 + 3 * QUARTERS.quarter),
    "December codes": lambda f: f.year * 100 + 12,
    "fiscal codes": lambda f: closing_late(f, "-03-31").dt.strftime("%Y%m").astype(int),
    "YYYYMMDD": lambda f: nearest_saturday(dates(f.year)).dt.strftime("%Y%m%d").astype(int),
    "two digits": lambda f: (f.year - 3) % 100,
    "Excel days": lambda f: (dates(f.year) - pd.Timestamp("1899-12-30")).dt.days,
    "Stata days": lambda f: (closing_late(f, "-01-31") - pd.Timestamp("1960")).dt.days * 1.0,
    "R days, quarterly": listed((QUARTERS.to_timestamp() - pd.Timestamp("1970")).days),
    "FY2001": lambda f: "FY" + f.year.astype(str),
    "fy 99": lambda f: ((f.year - 3) % 100).map("fy {:02}".format),
    "1999-00": lambda f: (f.year - 3).map(lambda y: f"{y}-{(y + 1) % 100:02}"),
    "2001/2002": lambda f: f.year.map(lambda y: f"{y}/{y + 1}"),
    "31dec2001": lambda f: written("%d%b%Y")(f).str.lower(),
    "31-Dec-01": written("%d-%b-%y"),
    "June 30, 2001": written("%B %d, %Y", "-06-30"),
    "31/12/2001": written("%d/%m/%Y"),
    "12/31/2001 0:00": written("%m/%d/%Y 0:00"),
    "31.12.2001": written("%d.%m.%Y"),
    "2001m9": listed([f"{month.year}m{month.month}" for month in MONTHS]),
    "Sep 2001": listed(MONTHS.strftime("%b %Y")),
    "Q3 2001": listed(QUARTERS.strftime("Q%q %Y")),
    "2001h2": lambda f: f.year.map(lambda y: f"{1000 + y // 2}h{1 + y % 2}"),
    "wave 10": lambda f: "wave " + (f.year - 1994).astype(str),
    "ordered words": labels(WORDS, WORDS),
    "ordered by the alphabet": labels([f"wave {n}" for n in range(6, 14)]),
    "ordered countdown": labels(*[[f"t minus {n}" for n in range(8, 0, -1)]] * 2),
    "December and January": lambda f: closing_late(f, "-01-31"),
    "December, then March": lambda f: closing_late(f, "-03-31", since=2004),
    "interviews": lambda f: dates(f.year, "-01-31") + pd.to_timedelta(f.index * 97 % 300, unit="D"),
    "fiscal months": lambda f: closing_late(f, "-03-31").dt.to_period("M"),
    "52 or 53 weeks": lambda f: nearest_saturday(dates(f.year)),
    "13 weeks": lambda f: nearest_saturday(
        pd.Series(pd.date_range("2003-03-31", periods=8, freq="QE")[f.year - 2000], f.index)
    ),
}


def padded(frame, filler=np.nan, years=range(1998, 2010), extra_firms=3):
    """Give every firm a row in every year, with labels where it has no data."""
    firms = range(frame.firm.max() + 1 + extra_firms)
    grid = pd.MultiIndex.from_product([firms, years], names=["firm", "year"])
    full = frame.set_index(["firm", "year"]).reindex(grid)
    is_padding = ~full.index.isin(frame.set_index(["firm", "year"]).index)
    full.loc[is_padding, full.dtypes == "float64"] = filler
    full = full.reset_index()
    if "industry" in full:
        full["industry"] = full.groupby("firm").industry.transform("first")
    return full.assign(
        country="Chile", code=311 + full.firm % 5, deflator=1.03 ** (full.year - 1990)
    )
