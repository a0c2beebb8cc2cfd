"""Decompositions of aggregate productivity, the share-weighted mean of its log."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from prodfn.analysis.markets import Firms, FirmsByMarket
from prodfn.core.errors import DataError, DataWarning, SpecificationError, count, listing
from prodfn.core.types import Column, Columns, Mask

_CHANGES = ["change", "within", "reallocation", "entry", "exit", "left_out"]


def olley_pakes_decomposition(
    panel: Any, productivity: Any, *, size: Column, by: Columns = None
) -> pd.DataFrame:
    """Split aggregate productivity into its plain mean and its covariance with market shares.

    Parameters
    ----------
    panel : Panel or frame
        It may have been sorted, trimmed, merged or re-indexed since the fit.
    productivity : results, pandas.Series or column name
        A fit or grouped fits, or log productivity. A fit's `period_effects` are added to it.
    size : column name
        The log of what market shares are shares of, such as output or employment.
    by : column name or list of them, optional
        Decompose within each group, such as an industry.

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
    markets = FirmsByMarket(panel, productivity, size, by)
    rows = {
        (group, time): [firms.aggregate, firms.mean, firms.covariance, len(firms)]
        for group, periods in markets.firms.items()
        for time, firms in periods.items()
    }
    return markets.table(rows, ["aggregate", "mean", "covariance", "firms"])


def melitz_polanec_decomposition(
    panel: Any, productivity: Any, *, size: Column, base: Any = None, by: Columns = None
) -> pd.DataFrame:
    """Split the change in aggregate productivity among survivors, entrants and exiting firms.

    A firm that is in business in both periods, but lacks productivity or size in one, or is in
    another group, has neither entered nor left. It is left out of both.

    Parameters
    ----------
    panel, productivity, size, by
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
    markets = FirmsByMarket(panel, productivity, size, by)
    markets.warnings += markets.trimming_warnings()
    first = None if base is None else markets.place_of(base)
    rows = {}
    for group, periods in markets.firms.items():
        for start, end in _spans(list(periods), first):
            old, new = periods[start], periods[end]
            rows[group, end] = _change(
                old, new, markets.absent(old.ids, start, end), markets.absent(new.ids, end, start)
            )
            if not markets.is_grouped and np.isnan(rows[group, end][0]):
                labels = markets.labels
                raise DataError(f"No firm survives from {labels[start]} to {labels[end]}.")
    if not rows:
        raise SpecificationError("A change needs a later period with productivity.")
    lacking = set(markets.firms) - {key[0] for key in rows}
    lacking |= {key[0] for key, row in rows.items() if np.isnan(row[0])}
    if lacking:
        markets.warnings.append(
            DataWarning(
                f"In {count(len(lacking), 'group')} ({listing(markets.groups[sorted(lacking)])}), "
                "some change has no starting period or no surviving firm, and is missing. Use "
                "broader groups, or another base."
            )
        )
    return markets.table(rows, _CHANGES)


def _spans(times: list[int], first: int | None) -> Iterator[tuple[int, int]]:
    if first is None:
        yield from pairwise(times)
    elif first in times:
        yield from ((first, time) for time in times if time > first)


def _change(old: Firms, new: Firms, exits: Mask, entries: Mask) -> list[float]:
    """Return the terms of Melitz and Polanec's decomposition, and the firms left out."""
    stays, stayed = np.isin(old.ids, new.ids), np.isin(new.ids, old.ids)
    before, after = old[stays], new[stayed]
    left_out = int((~stays & ~exits).sum() + (~stayed & ~entries).sum())
    if not len(before):
        return [*[np.nan] * 5, left_out]
    change = new[stayed | entries].aggregate - old[stays | exits].aggregate
    survivors = after.mean - before.mean, after.covariance - before.covariance
    turnover = _edge(new[entries], after), 0.0 - _edge(old[exits], before)
    return [change, *survivors, *turnover, left_out]


def _edge(movers: Firms, survivors: Firms) -> float:
    """Return the movers' market share times their lead over the survivors."""
    if not len(movers):
        return 0.0
    share = movers.size.sum() / (movers.size.sum() + survivors.size.sum())
    return share * (movers.aggregate - survivors.aggregate)
