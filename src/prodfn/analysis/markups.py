"""Markups from a flexible input's first-order condition (De Loecker and Warzynski 2012)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from prodfn.core.arguments import check_choice
from prodfn.core.checks import share_warnings
from prodfn.core.columns import as_numbers
from prodfn.core.errors import DataError, SpecificationError, warn
from prodfn.core.panel import Panel, as_panel
from prodfn.core.stored import Stored
from prodfn.core.types import Column
from prodfn.report import plots
from prodfn.report.summary import Summarized, Summary, build_summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_HIGHEST_SHARE = 1.5


@dataclass(frozen=True, eq=False, repr=False)
class Markups(Stored, Summarized):
    """The result of `markups`."""

    _rows: pd.DataFrame

    @property
    def values(self) -> pd.Series:
        """Price over marginal cost, on the caller's index."""
        return self._rows["markup"].copy()

    def aggregate(self, weights: str = "sales") -> pd.Series:
        """Return each period's mean markup, weighted by "sales" or by "cost"."""
        check_choice("weights", weights, ("sales", "cost"))
        rows = self._rows.dropna(subset=["markup", weights])
        parts = pd.DataFrame(
            {"sum": rows["markup"].array * rows[weights].array, "mass": rows[weights].array}
        )
        totals = parts.groupby(rows["period"].reset_index(drop=True), observed=True).sum()
        return (totals["sum"] / totals["mass"]).rename(weights).rename_axis("period")

    def summary(self) -> Summary:
        """Show the distribution, and the means of each period."""
        known = self.values.dropna()
        quantiles = ", ".join(f"{value:.3f}" for value in known.quantile([0.1, 0.5, 0.9]))
        facts = {"Rows": f"{len(known):,}", "10%, median and 90%": quantiles}
        means = pd.concat([self.aggregate("sales"), self.aggregate("cost")], axis=1)
        return build_summary("Markups", [facts, means.add_prefix("weighted by ")])

    def plot(self, ax: Axes | None = None) -> Axes:
        """Plot the distribution of markups, and return the axes."""
        return plots.plot_distributions({"Markups": self.values.dropna().to_numpy()}, "Markup", ax)

    def __repr__(self) -> str:
        return f"<Markups: median {self.values.median():.3f} in {self.values.count():,} rows>"


def markups(
    results: Any,
    panel: Panel | pd.DataFrame,
    *,
    flexible: Column,
    spending: Column,
    revenue: Column,
    cost: Column = None,
    correct: bool = True,
) -> Markups:
    """Divide a flexible input's elasticity by its share of revenue.

    Parameters
    ----------
    results : Results or GroupResults
        A fit to this panel.
    panel : Panel or pandas.DataFrame
    flexible : column name
        The input, as the model names it.
    spending, revenue : column name
        Log spending on that input, and log revenue: both nominal, in one unit of money. For a
        value-added model, revenue is value added.
    cost : column name, optional
        Log total cost, for the weights of `Markups.aggregate`; by default `spending`.
    correct : bool, default True
        Take the output shock out of revenue, since the firm does not foresee it.

    Returns
    -------
    Markups
    """
    panel = as_panel(panel)
    if not hasattr(type(results), "elasticities"):
        raise SpecificationError(
            "markups takes the results of a mean estimator, or of fit_by_group."
        )
    elasticities = results.elasticities
    check_choice("flexible", flexible, list(elasticities))
    if not elasticities.index.equals(panel.index):
        raise DataError("The panel must be the one that the results were fitted to.")
    fits = results.fits.values() if hasattr(results, "fits") else [results]
    if correct and not all(fit._separates_shock for fit in fits if fit.converged):
        raise SpecificationError(
            "This estimator does not tell the output shock from productivity. Pass correct=False."
        )
    names = (spending, revenue, spending if cost is None else cost)
    logs = np.array([as_numbers(panel.column(name)) for name in names])
    paid, earned, total = np.where(np.isfinite(logs), logs, np.nan)
    for warning in share_warnings(spending, paid - earned, _HIGHEST_SHARE, "markups"):
        warn(warning)
    shock = results.residuals.to_numpy() if correct else 0.0
    with np.errstate(over="ignore"):
        columns = {
            "markup": elasticities[flexible].to_numpy() * np.exp(earned - shock - paid),
            "sales": np.exp(earned - np.nanmax(earned)),
            "cost": np.exp(total - np.nanmax(total)),
            "period": panel.column(panel.time).array,
        }
    return Markups(pd.DataFrame(columns, panel.index))
