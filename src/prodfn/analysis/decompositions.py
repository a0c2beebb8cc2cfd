"""Decompositions of aggregate productivity, the share-weighted mean of its log."""

from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from prodfn.core.arguments import check_choice
from prodfn.core.checks import log_warnings
from prodfn.core.errors import DataError, SpecificationError, warn
from prodfn.core.panel import Panel, as_panel
from prodfn.core.sample import select_sample
from prodfn.core.types import Column

_PRODUCTIVITY = "log productivity"


def olley_pakes_decomposition(
    panel: Panel | pd.DataFrame, productivity: pd.Series | Column, *, size: Column
) -> pd.DataFrame:
    """Split aggregate productivity into its plain mean and its covariance with market shares.

    Parameters
    ----------
    panel : Panel or pandas.DataFrame
    productivity : pandas.Series or column name
        Log productivity, as from a fit.
    size : column name
        The log of what market shares are shares of, such as output or employment.

    Returns
    -------
    pandas.DataFrame
        For each period: `aggregate`, which is `mean` plus `covariance`, and the number of `firms`.
    """
    panel = as_panel(panel)
    periods, labels = _by_period(panel, productivity, size), panel.periods()
    rows = {
        labels[time]: [_aggregate(firms), firms["omega"].mean(), _covariance(firms), len(firms)]
        for time, firms in periods.items()
    }
    columns = ["aggregate", "mean", "covariance", "firms"]
    return pd.DataFrame(rows.values(), pd.Index(list(rows), name=panel.time), columns)


def melitz_polanec_decomposition(
    panel: Panel | pd.DataFrame,
    productivity: pd.Series | Column,
    *,
    size: Column,
    base: Any = None,
) -> pd.DataFrame:
    """Split the change in aggregate productivity among survivors, entrants and exiting firms.

    A firm that is in the panel in both periods, but lacks productivity or size in one, has neither
    entered nor left. It is left out of both.

    Parameters
    ----------
    panel, productivity, size
        As in `olley_pakes_decomposition`.
    base : period, optional
        Measure each later period's change from this one, rather than from the one before.

    Returns
    -------
    pandas.DataFrame
        For each later period: the `change`, which is the sum of the survivors' `within` (mean) and
        `reallocation` (covariance) terms, `entry` and `exit`; and the number of firms `left_out`.
    """
    panel = as_panel(panel)
    periods, labels = _by_period(panel, productivity, size), panel.periods()
    spans = list(pairwise(periods))
    if base is not None:
        times = {labels[time]: time for time in periods}
        check_choice("base", base.item() if isinstance(base, np.number) else base, list(times))
        spans = [(times[base], time) for time in periods if time > times[base]]
    if not spans:
        raise SpecificationError("A change needs a later period with productivity.")
    rows = {}
    for first, last in spans:
        old, new = periods[first], periods[last]
        present = np.intersect1d(*(panel.firm_codes[panel.calendar == t] for t in (first, last)))
        unknown = old.index.symmetric_difference(new.index).intersection(present)
        old, new = old.drop(unknown, errors="ignore"), new.drop(unknown, errors="ignore")
        stayed, kept = old[old.index.isin(new.index)], new[new.index.isin(old.index)]
        if stayed.empty:
            raise DataError(f"No firm survives from {labels[first]} to {labels[last]}.")
        rows[labels[last]] = [
            _aggregate(new) - _aggregate(old),
            kept["omega"].mean() - stayed["omega"].mean(),
            _covariance(kept) - _covariance(stayed),
            _edge(new.drop(kept.index), kept),
            0.0 - _edge(old.drop(stayed.index), stayed),
            len(unknown),
        ]
    columns = ["change", "within", "reallocation", "entry", "exit", "left_out"]
    return pd.DataFrame(rows.values(), pd.Index(list(rows), name=panel.time), columns)


def _by_period(panel: Panel, productivity: Any, size: Column) -> dict[int, pd.DataFrame]:
    """Return each period's productivity and size in levels, indexed by firm."""
    if isinstance(productivity, pd.Series):
        panel, productivity = panel.assign({_PRODUCTIVITY: productivity}), _PRODUCTIVITY
    sample = select_sample(panel, [productivity, size])
    for warning in log_warnings(sample, [productivity, size]):
        warn(warning)
    firm = np.empty(len(panel.index), dtype=int)
    firm[panel.rows] = panel.firm_codes
    columns = {"omega": sample[productivity], "size": np.exp(sample[size] - sample[size].max())}
    return dict(list(pd.DataFrame(columns, firm[sample.rows]).groupby(sample.time)))


def _aggregate(firms: pd.DataFrame) -> float:
    return float(np.average(firms["omega"], weights=firms["size"]))


def _covariance(firms: pd.DataFrame) -> float:
    shares = firms["size"] / firms["size"].sum()
    return float(((shares - shares.mean()) * (firms["omega"] - firms["omega"].mean())).sum())


def _edge(movers: pd.DataFrame, survivors: pd.DataFrame) -> float:
    """Return the movers' market share times their lead over the survivors."""
    if movers.empty:
        return 0.0
    share = movers["size"].sum() / (movers["size"].sum() + survivors["size"].sum())
    return share * (_aggregate(movers) - _aggregate(survivors))
