"""Decompositions of a share-weighted mean: of log productivity, or of markups."""

from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from prodfn.analysis.markets import Firms, FirmsByMarket
from prodfn.analysis.tables import TableRow
from prodfn.core.arguments import one_column
from prodfn.core.errors import DataError, DataWarning, SpecificationError, count, listing
from prodfn.core.thresholds import LEFT_OUT_CHANGE
from prodfn.core.types import Column, Columns


def olley_pakes_decomposition(
    panel: Any, productivity: Any, *, size: Column, by: Columns = None, weights: Column = None
) -> pd.DataFrame:
    """Split aggregate productivity into its plain mean and its covariance with market shares.

    Parameters
    ----------
    panel : Panel or frame
        It may have been sorted, trimmed, merged or re-indexed since the fit.
    productivity : results, Markups, pandas.Series or column name
        A fit or grouped fits, or log productivity. Markups are decomposed in levels, without any
        that they trim, and allow for the output shock as their averages do.
    size : column name
        The log of what market shares are shares of, such as output or employment.
    by : column name or list of them, optional
        Decompose within each group, such as an industry.
    weights : column name, optional
        Sampling weights, in levels; by default any that the results had.

    Returns
    -------
    pandas.DataFrame
        For each group and period: `aggregate`, which is `mean` plus `covariance`, and the number
        of `firms`. Its ``attrs["dropped"]`` counts the other rows by cause, and
        ``attrs["warnings"]`` holds the warnings, with those of the fit.

    References
    ----------
    Olley and Pakes (1996).

    Examples
    --------
    >>> import prodfn as pf
    >>> frame = pf.simulate.acf_panel(periods=3)
    >>> pf.olley_pakes_decomposition(frame, "omega", size="y").round(2)
          aggregate  mean  covariance  firms
    year
    1          0.25  0.02        0.23   1000
    2          0.22  0.02        0.21   1000
    3          0.19  0.00        0.19   1000
    """
    markets = FirmsByMarket(panel, productivity, one_column("size", size), by, weights)
    markets.check_linked()
    lines = {
        (group, time): TableRow([x.aggregate, x.mean, x.covariance, len(x)], [x.size])
        for group, periods in markets.firms.items()
        for time, x in periods.items()
    }
    terms = ["aggregate", "mean", "covariance"]
    columns, drawn = [*terms, "firms"], (terms, markets.what.capitalize())
    return markets.table("Olley-Pakes", [*lines.values()], markets.index(lines), columns, drawn)


def melitz_polanec_decomposition(
    panel: Any,
    productivity: Any,
    *,
    size: Column,
    base: Any = None,
    by: Columns = None,
    weights: Column = None,
) -> pd.DataFrame:
    """Split the change in aggregate productivity among survivors, entrants and exiting firms.

    A firm that is in business in both periods, but lacks productivity or size in one, or is in
    another group, has neither entered nor left. It is left out of both.

    Parameters
    ----------
    panel, productivity, size, by, weights
        As in `olley_pakes_decomposition`.
    base : period, optional
        Measure each later period's change from this one, rather than from the one before.

    Returns
    -------
    pandas.DataFrame
        For each group and later period: the `change`, which is the sum of the survivors' `within`
        (mean) and `reallocation` (covariance) terms, `entry` and `exit`; and the number of firms
        `left_out`.

    References
    ----------
    Melitz and Polanec (2015).

    Examples
    --------
    >>> import prodfn as pf
    >>> frame = pf.simulate.acf_panel(periods=3)
    >>> parts = pf.melitz_polanec_decomposition(frame, "omega", size="y", base=1)
    >>> parts[["change", "within", "reallocation"]].round(3)
          change  within  reallocation
    year
    2     -0.021   0.000        -0.021
    3     -0.051  -0.015        -0.036
    """
    markets = FirmsByMarket(panel, productivity, one_column("size", size), by, weights)
    return _changes("Melitz-Polanec", markets, base, _melitz_polanec, ["within", "reallocation"])


def fhk_decomposition(
    panel: Any,
    productivity: Any,
    *,
    size: Column,
    base: Any = None,
    by: Columns = None,
    weights: Column = None,
) -> pd.DataFrame:
    """Split the change in aggregate productivity, or in the mean markup, as Foster and others do.

    Parameters
    ----------
    panel, productivity, size, base, by, weights
        As in `melitz_polanec_decomposition`.

    Returns
    -------
    pandas.DataFrame
        For each group and later period: the `change`, which is the sum of `within`, `between`,
        `cross`, `entry` and `exit`; and the number of firms `left_out`.

    References
    ----------
    Foster, Haltiwanger and Krizan (2001); De Loecker, Eeckhout and Unger (2020).

    Examples
    --------
    >>> import prodfn as pf
    >>> parts = pf.fhk_decomposition(pf.simulate.acf_panel(periods=3), "omega", size="y", base=1)
    >>> parts["change"].round(3).to_dict()
    {2: -0.021, 3: -0.051}
    """
    markets = FirmsByMarket(panel, productivity, one_column("size", size), by, weights)
    terms = ["within", "between", "cross"]
    return _changes("Foster-Haltiwanger-Krizan", markets, base, _fhk, terms)


class _Turnover(NamedTuple):
    """The survivors, in the same order `before` and `after`, and the firms that come and go."""

    before: Firms
    after: Firms
    entrants: Firms
    leavers: Firms

    @property
    def totals(self) -> tuple[float, float]:
        """The size of the market in each period."""
        before, after, entrants, leavers = (firms.size.sum() for firms in self)
        return before + leavers, after + entrants

    @property
    def aggregates(self) -> tuple[float, float]:
        """Its share-weighted mean in each."""
        before, after, entrants, leavers = (firms.size @ firms.omega for firms in self)
        return (before + leavers) / self.totals[0], (after + entrants) / self.totals[1]


def _melitz_polanec(firms: _Turnover) -> list[float]:
    """Return the within, reallocation, entry and exit terms. Movers compare with survivors."""
    (before, after, entrants, leavers), (old, new) = firms, firms.totals
    survivors = [after.mean - before.mean, after.covariance - before.covariance]
    return [*survivors, entrants.lead(after.aggregate) / new, -leavers.lead(before.aggregate) / old]


def _fhk(firms: _Turnover) -> list[float]:
    """Return the within, between, cross, entry and exit terms. All compare with the first mean."""
    (before, after, entrants, leavers), (old, new) = firms, firms.totals
    start, growth = firms.aggregates[0], after.omega - before.omega
    shares, shifts = before.size / old, after.size / new - before.size / old
    survivors = map(float, [shares @ growth, (before.omega - start) @ shifts, growth @ shifts])
    return [*survivors, entrants.lead(start) / new, -leavers.lead(start) / old]


def _changes(
    title: str,
    markets: FirmsByMarket,
    base: Any,
    split: Callable[[_Turnover], list[float]],
    survivors: list[str],
) -> pd.DataFrame:
    markets.check_linked()
    markets.warnings += markets.trimming_warnings()
    first, lines = None if base is None else markets.place_of(base), {}
    terms, widest = ["change", *survivors, "entry", "exit"], 0.0
    for group, periods in markets.firms.items():
        gap = 0.0
        for start, end in _spans(list(periods), first):
            old, new = periods[start], periods[end]
            stays, stayed = np.isin(old.ids, new.ids), np.isin(new.ids, old.ids)
            exits = markets.absent(old.ids, start, end)
            entries = markets.absent(new.ids, end, start)
            firms = _Turnover(old[stays], new[stayed], new[entries], old[exits])
            values = [np.nan] * len(terms)
            if stays.any():
                values = [firms.aggregates[1] - firms.aggregates[0], *np.add(split(firms), 0.0)]
                gap = gap * (first is None) + new.aggregate - old.aggregate - values[0]
                widest = max(widest, abs(gap))
            elif not markets.is_grouped:
                labels = markets.labels
                raise DataError(f"No firm survives from {labels[start]} to {labels[end]}.")
            left_out = int((~stays & ~exits).sum() + (~stayed & ~entries).sum())
            lines[group, end] = TableRow([*values, left_out], [each.size for each in firms])
    if not lines:
        raise SpecificationError("A change needs a later period with productivity.")
    lacking = set(markets.firms) - {key[0] for key in lines}
    lacking |= {key[0] for key, line in lines.items() if np.isnan(line.values[0])}
    if lacking:
        markets.warnings.append(
            DataWarning(
                f"In {count(len(lacking), 'group')} ({listing(markets.groups[sorted(lacking)])}), "
                "some change has no starting period or no surviving firm, and is missing.",
                remedy="Use broader groups, or another base.",
            )
        )
    if widest > LEFT_OUT_CHANGE:
        markets.warnings.append(
            DataWarning(
                f"Added up, these changes differ by as much as {widest:.2f} from the path of the "
                "aggregate, because a firm that lacks a value in one of two periods is `left_out` "
                "of both.",
                remedy="To count it as exit or entry, drop such rows before the fit.",
            )
        )
    columns, drawn = [*terms, "left_out"], (terms, f"Change in {markets.what}")
    return markets.table(title, [*lines.values()], markets.index(lines), columns, drawn)


def _spans(times: list[int], first: int | None) -> Iterator[tuple[int, int]]:
    if first is None:
        yield from pairwise(times)
    elif first in times:
        yield from ((first, time) for time in times if time > first)
