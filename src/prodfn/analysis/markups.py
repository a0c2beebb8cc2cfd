"""Markups from a flexible input's first-order condition (De Loecker and Warzynski 2012)."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from prodfn.analysis.drift import drift_warnings
from prodfn.analysis.group_results import fits_of, separate_shocks
from prodfn.analysis.markup_inputs import error_parts, fit_warnings, unforeseen
from prodfn.core.arguments import as_columns, check_choice, check_level, check_number
from prodfn.core.data.checks import share_warnings
from prodfn.core.data.columns import as_numbers
from prodfn.core.data.groups import group_codes, period_index, ungrouped_warnings
from prodfn.core.data.matching import Match, RowKeys, origin_of, tagged
from prodfn.core.data.panel import Panel, as_panel, unverified
from prodfn.core.errors import (
    DataError,
    DataWarning,
    EstimationError,
    IdentificationWarning,
    ProdfnWarning,
    SpecificationError,
    count,
    listing,
    warn,
)
from prodfn.core.storage.stored import Stored
from prodfn.core.types import Array, Column, Columns, Mask
from prodfn.report import plots, series_plots
from prodfn.report.summary import Summarized, Summary, build_summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_HIGHEST_SHARE = 1.5
# A markup this many times its group's median, or this many times smaller, is an error in the data.
_EXTREME = 25.0
_USUAL_TRIMS = (0.01, 0.02, 0.05, 0.1)
_AVERAGES = {
    "sales": "weighted by sales",
    "cost": "weighted by cost",
    "equal": "plain mean",
    "median": "median",
}


@dataclass(frozen=True, eq=False, repr=False)
class Markups(Stored, Summarized):
    """The result of `markups`.

    Attributes
    ----------
    trim : float
        The share of each period's rows, in each tail, that the averages leave out.
    warnings : tuple of ProdfnWarning
        Every warning about these markups. The summary repeats them.
    converged : bool
        Whether every fit behind them reached a solution.

    References
    ----------
    De Loecker and Warzynski (2012).

    Examples
    --------
    >>> import prodfn as pf
    >>> frame = pf.simulate.acf_panel(design=2).eval("wages = m - 0.7")
    >>> fit = pf.LevinsohnPetrin(frame, output="y", free="l", state="k", proxy="m").fit()
    >>> found = pf.markups(fit, frame, flexible="l", spending="wages", revenue="y")
    >>> found.aggregate("sales").iloc[:3].round(2).tolist()
    [1.31, 1.32, 1.36]
    """

    format_version = 2

    # Columns `period` and `group` hold positions in `_periods` and `_groups`, or -1.
    _rows: pd.DataFrame
    _periods: pd.Index
    _groups: pd.Index | None = None
    _keys: RowKeys | None = None
    _dropped: tuple[tuple[str, int], ...] = ()
    trim: float = 0.0
    warnings: tuple[ProdfnWarning, ...] = ()
    converged: bool = True

    @property
    def values(self) -> pd.Series:
        """Price over marginal cost, on the caller's index. Trimming does not touch these."""
        return tagged(self._rows["markup"], self._keys)

    @property
    def dropped(self) -> dict[str, int]:
        """The number of the frame's rows that the averages leave out, by cause."""
        trimmed = int(self._rows["markup"].count() - self._kept(self.trim).sum())
        return dict(self._dropped) | ({"trimmed": trimmed} if trimmed else {})

    @property
    def table(self) -> pd.DataFrame:
        """For each group and period: the `rows` used, and the four averages of `aggregate`."""
        return self._averages(self._by_names, self.trim)

    def aggregate(
        self, weights: str = "sales", *, by: Columns = None, trim: float | None = None
    ) -> pd.Series:
        """Return each period's average markup.

        Parameters
        ----------
        weights : {"sales", "cost", "equal", "median"}
            The weights of the mean, or the median in its place.
        by : column name or list of them, optional
            Average within these groups, which must be among those given to `markups`.
        trim : float, optional
            Another share to trim than that given to `markups`.

        Returns
        -------
        pandas.Series
        """
        check_choice("weights", weights, list(_AVERAGES))
        if unknown := [name for name in as_columns(by) if name not in self._by_names]:
            raise SpecificationError(
                f"These markups hold no column {listing(unknown)}. Pass by={list(as_columns(by))!r}"
                " to markups too."
            )
        trim = self.trim if trim is None else _check_trim(trim)
        return self._averages(list(as_columns(by)), trim)[weights].dropna()

    def intervals(
        self, weights: str = "sales", *, by: Columns = None, level: float = 0.95
    ) -> pd.DataFrame:
        """Return each period's average markup, with the error that the elasticity gives it.

        The firms and their shares count as given.

        Parameters
        ----------
        weights : {"sales", "cost", "equal"}
            What each firm is weighted by.
        by : column name or list of them, optional
            As in `aggregate`.
        level : float, default 0.95
            The coverage of the intervals.

        Returns
        -------
        pandas.DataFrame
            Columns `estimate`, `std_error`, `lower` and `upper`.

        Examples
        --------
        >>> import prodfn as pf
        >>> frame = pf.simulate.acf_panel(design=2).assign(wages=lambda x: x["m"] - 0.7)
        >>> results = pf.LevinsohnPetrin(frame, output="y", free="l", state="k", proxy="m").fit()
        >>> found = pf.markups(results, frame, flexible="l", spending="wages", revenue="y")
        >>> found.intervals().columns.tolist()
        ['estimate', 'std_error', 'lower', 'upper']
        """
        check_choice("weights", weights, ("sales", "cost", "equal"))
        estimate, rows = self.aggregate(weights, by=by), self._rows
        parts = [name for name in rows if name.startswith("error")]
        if not parts or rows.loc[self._kept(self.trim), parts].isna().any(axis=None):
            raise SpecificationError(
                "These markups have no errors. That takes a fit with errors, other than GNR, which "
                "assumes that markups are one."
            )
        # An average is linear in the elasticities, and one period's groups have independent fits.
        variance = 0 * estimate
        for fit, part in itertools.product(np.unique(rows["fit"].dropna()), parts):
            moved = rows.assign(markup=rows[part].where(rows["fit"] == fit, 0) + 0 * rows["markup"])
            variance += self._averages(list(as_columns(by)), self.trim, moved)[weights] ** 2
        error = np.sqrt(variance.reindex(estimate.index))
        reach = error * NormalDist().inv_cdf((1 + check_level(level)) / 2)
        columns = {"estimate": estimate, "std_error": error}
        return pd.DataFrame(columns | {"lower": estimate - reach, "upper": estimate + reach})

    def summary(self) -> Summary:
        """Show the distribution, each period's averages, and any warnings."""
        known = self._rows["markup"].dropna()
        quantiles = ", ".join(f"{value:.3f}" for value in known.quantile([0.1, 0.5, 0.9]))
        facts = {"Rows": f"{len(known):,}", "10%, median and 90%": quantiles}
        if self.trim:
            facts["Trimming"] = f"{100 * self.trim:g}% in each tail of each period"
        if self.dropped:
            facts["Left out of averages"] = "; ".join(
                f"{c}: {n:,}" for c, n in self.dropped.items()
            )
        if self._groups is not None:
            facts["Groups"] = f"{len(self._groups):,} by {listing(self._by_names)}; see `table`"
        means = self._averages([], self.trim).rename(columns=_AVERAGES)
        return build_summary("Markups", [facts, means], self.warnings)

    def plot(
        self,
        ax: Axes | None = None,
        *,
        kind: str = "distribution",
        weights: Columns = None,
        by: Columns = None,
    ) -> Axes:
        """Plot the distribution of markups, or their averages over time.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to draw on; by default, those of a new figure.
        kind : {"distribution", "time"}
            What to draw.
        weights : name or list of names, optional
            Over time, the averages of `aggregate` to draw: by default those weighted by sales and
            by cost, and the median.
        by : column name or list of them, optional
            Over time, draw one line for each group, by default weighted by sales.

        Returns
        -------
        matplotlib.axes.Axes
        """
        check_choice("kind", kind, ("distribution", "time"))
        if not self._kept(self.trim).any():
            raise EstimationError("No row has a markup, so there is nothing to plot.")
        if kind == "distribution":
            if weights is not None or by is not None:
                raise SpecificationError("weights and by are for kind='time'.")
            known = self._rows["markup"].to_numpy()[self._kept(self.trim)]
            return plots.plot_distributions({"Markups": known}, "Markup", ax)
        names = [str(name) for name in as_columns(weights)]
        if by is None:
            chosen = {name: self.aggregate(name) for name in names or ("sales", "cost", "median")}
            lines = {_AVERAGES[name].capitalize(): line for name, line in chosen.items()}
            return series_plots.plot_lines(lines, self._periods, ("Markup", None), ax)
        if len(names) > 1:
            raise SpecificationError("With by, the plot shows one average. Give one of weights.")
        means = self.aggregate(*names, by=by)
        labels = f"Markup, {_AVERAGES[means.name]}", ", ".join(map(str, as_columns(by)))
        return series_plots.plot_lines(series_plots.by_group(means), self._periods, labels, ax)

    def __repr__(self) -> str:
        flag = ", see summary() for warnings" if self.warnings else ""
        values = self._rows["markup"]
        return f"<Markups: median {values.median():.3f} in {values.count():,} rows{flag}>"

    @classmethod
    def _upgraded(cls, fields: dict[str, Any], version: int) -> dict[str, Any]:
        codes, labels = pd.factorize(fields["_rows"]["period"], sort=True)
        return {
            "_rows": fields["_rows"].assign(period=codes, group=0, weight=1.0),
            "_periods": labels,
        }

    @property
    def _by_names(self) -> list[Column]:
        return [] if self._groups is None else list(self._groups.names)

    def _kept(self, trim: float) -> Mask:
        """Mark the rows with a markup that is not among its period's most extreme."""
        rows = self._rows.reset_index(drop=True)
        kept = rows["markup"].notna() & (rows["period"] >= 0)
        if trim:
            by_period = rows["markup"].groupby(rows["period"])
            most = np.floor(trim * by_period.transform("count") + 1e-9)
            for ascending in (True, False):
                kept &= by_period.rank(method="max", ascending=ascending) > most
        return kept.to_numpy()

    def _averages(
        self, by: list[Column], trim: float, rows: pd.DataFrame | None = None
    ) -> pd.DataFrame:
        rows = (self._rows if rows is None else rows)[self._kept(trim)].reset_index(drop=True)
        keys = [rows["period"]]
        if by and self._groups is not None:
            others = [name for name in self._by_names if name not in by]
            coarse, groups = pd.factorize(self._groups.droplevel(others))
            rows = rows[rows["group"] >= 0]
            keys = [pd.Series(coarse[rows["group"]], rows.index), rows["period"]]
        markup = rows["markup"].groupby(keys)
        columns = {"rows": markup.size()}
        for name, weights in (("sales", "sales"), ("cost", "cost"), ("equal", "weight")):
            weighted = (rows["markup"] * rows[weights]).groupby(keys).sum()
            columns[name] = weighted / rows[weights].groupby(keys).sum()
        columns["median"] = markup.median()
        if rows["weight"].nunique() > 1:
            columns["median"] = rows[["markup", "weight"]].groupby(keys).apply(_weighted_median)
        table = pd.DataFrame(columns)
        periods = self._periods[table.index.get_level_values(-1)].rename("period")
        if not by:
            return table.set_axis(periods)
        labels = groups[table.index.get_level_values(0)]
        names = [name for name in self._by_names if name in by]
        return table.set_axis(period_index(labels, periods).set_names([*names, "period"]))

    def _value_warnings(self, spending: Column) -> Iterator[ProdfnWarning]:
        """Point out markups that no firm sets, among those that enter the averages."""
        rows = self._rows.reset_index(drop=True)
        markup, kept = rows["markup"], self._kept(self.trim)
        if negative := int((kept & (markup <= 0)).sum()):
            yield IdentificationWarning(
                f"The markup is negative in {count(negative, 'row')} of {kept.sum():,}, because "
                "the fit gives the flexible input a negative elasticity there. Use a simpler "
                f"technology, or broader groups.{self._trim_advice(markup <= 0)}"
            )
        positive = markup.where(markup > 0)
        ratio = positive / positive.groupby(rows["group"]).transform("median")
        is_extreme = (ratio > _EXTREME) | (ratio < 1 / _EXTREME)
        if len(far := np.flatnonzero(kept & is_extreme)):
            far = far[np.argsort(-np.abs(np.log(ratio.to_numpy()[far])), kind="stable")]
            yield DataWarning(
                f"The markup is extreme in {count(len(far), 'row')} "
                f"({listing(self._rows.index[far], most=3)}), as at {markup[far[0]]:.4g} where the "
                f"median is {markup.median():.3g}. A few such rows can decide an average: check "
                f"the units of {spending!r} and of revenue there.{self._trim_advice(is_extreme)}"
            )

    def _trim_advice(self, bad: pd.Series) -> str:
        enough = (trim for trim in _USUAL_TRIMS if not (bad & self._kept(trim)).any())
        return next((f" Or pass trim={trim} to leave them out." for trim in enough), "")


def markups(
    results: Any,
    panel: Any,
    *,
    flexible: Column,
    spending: Column,
    revenue: Column,
    cost: Column = None,
    correct: bool = True,
    expected_shock: bool | None = None,
    by: Columns = None,
    trim: float = 0.0,
) -> Markups:
    """Divide a flexible input's elasticity by its share of revenue.

    Parameters
    ----------
    results : Results or GroupResults
        The fit, or fits by group.
    panel : Panel or frame
        It meets the results by firm and period, so it may have been sorted, trimmed, merged or
        re-indexed since the fit.
    flexible : column name
        The input, as the model names it.
    spending, revenue : column name
        Log spending on that input, and log revenue: both nominal, in one unit of money. For a
        value-added model, revenue is value added.
    cost : column name, optional
        Log total cost, for the weights of `Markups.aggregate`; by default `spending`.
    correct : bool, default True
        Take the output shock out of revenue, since the firm does not foresee it.
    expected_shock : bool, optional
        Leave in the mean of the shock's exponential, on which a firm that maximises expected
        profit plans. By default only after `GNR`; De Loecker and Warzynski leave it out.
    by : column name or list of them, optional
        Groups within which to average. By default, those of grouped fits.
    trim : float, default 0
        Leave this share of each period's lowest markups out of the averages, and as many of its
        highest, rounded down. Papers commonly take 0.01.

    Returns
    -------
    Markups

    References
    ----------
    De Loecker and Warzynski (2012); Bond, Hashemi, Kaplan and Zoch (2021).

    Examples
    --------
    >>> import prodfn as pf
    >>> frame = pf.simulate.acf_panel(design=2)
    >>> frame["wages"] = frame["m"] - 0.7
    >>> results = pf.LevinsohnPetrin(frame, output="y", free="l", state="k", proxy="m").fit()
    >>> found = pf.markups(results, frame, flexible="l", spending="wages", revenue="y", trim=0.01)
    >>> found.table.columns.tolist()
    ['rows', 'sales', 'cost', 'equal', 'median']
    """
    if not hasattr(type(results), "elasticities"):
        raise SpecificationError(
            "markups takes the results of a mean estimator, or of fit_by_group."
        )
    elasticities = results.elasticities
    check_choice("flexible", flexible, list(elasticities))
    fits = fits_of(results)
    if correct and not separate_shocks(fits):
        raise SpecificationError(
            "This estimator does not tell the output shock from productivity. Pass correct=False."
        )
    fitted = getattr(origin_of(elasticities), "keys", None)
    panel = as_panel(panel, fitted)
    match = panel.meet(fitted) if fitted else _match_by_index(elasticities.index, panel)
    warnings = [*match.warnings, *fit_warnings(fits, flexible)]

    elasticity = match.take(elasticities[flexible]) + 0 * panel.unsorted(panel.calendar)
    names = (spending, revenue, spending if cost is None else cost)
    logs = np.array([as_numbers(panel.column(name)) for name in names])
    paid, earned, total = np.where(np.isfinite(logs) & ~np.isnan(elasticity), logs, np.nan)
    if np.isnan(paid - earned).all() and not np.isnan(elasticity).all():
        raise DataError(f"No row of the fit has a value in both {spending!r} and {revenue!r}.")
    shock = match.take(unforeseen(results, expected_shock)) if correct else 0.0
    if isinstance(shock, np.ndarray):
        outcome = "it distorts the markups' path over time"
        warnings += drift_warnings(fits, shock, panel, outcome, "pass correct=False")
    weight = match.weights(fitted)
    weight = np.ones(len(elasticity)) if weight is None else weight
    with np.errstate(over="ignore"):
        inverse_share = np.exp(earned - shock - paid)
    markup = elasticity * inverse_share
    fit, *errors = map(match.take, error_parts(results, flexible).T)
    if not np.isnan(markup).all():
        warnings += share_warnings(spending, paid - earned, _HIGHEST_SHARE, "markups")

    groups, codes = None, np.zeros(len(panel), dtype=int)
    if by is None:
        by = [name for name in getattr(results, "by", ()) if panel.has_column(name)]
    if as_columns(by):
        groups, codes = group_codes(panel, by)
        has_markup = ~np.isnan(markup[panel.rows])
        warnings += ungrouped_warnings(panel, by, np.where(has_markup, codes, 0))
    periods = panel.periods()
    columns = {
        "markup": markup,
        "weight": weight,
        "sales": weight * _relative(earned),
        "cost": weight * _relative(total),
        "period": panel.unsorted(np.searchsorted(list(periods), panel.calendar), -1),
        "group": panel.unsorted(codes, -1),
        "fit": fit,
        **{f"error {i}": part * inverse_share for i, part in enumerate(errors)},
    }
    causes = {
        "not in the fit": match.positions < 0,
        "no estimate": (match.positions >= 0) & np.isnan(elasticity + shock),
        f"missing {spending} or {revenue}": ~np.isnan(elasticity + shock) & np.isnan(markup),
        f"missing {cost}, for weights by cost": ~np.isnan(markup) & np.isnan(total),
    }
    found = Markups(
        pd.DataFrame(columns, panel.index),
        pd.Index(list(periods.values()), name=panel.time),
        groups,
        panel.keys,
        tuple((cause, int(rows.sum())) for cause, rows in causes.items() if rows.any()),
        _check_trim(trim),
        converged=bool(results.converged),
    )
    found = replace(found, warnings=(*warnings, *found._value_warnings(spending)))
    for warning in found.warnings:
        warn(warning)
    return found


def _weighted_median(rows: pd.DataFrame) -> float:
    """Return the median of the markups, as if each row came as often as its weight says."""
    markup, weight = rows.sort_values("markup").to_numpy().T
    below = np.cumsum(weight) / weight.sum()
    return float(markup[np.searchsorted(below, [0.5 - 1e-12, 0.5 + 1e-12])].mean())


def _check_trim(trim: float) -> float:
    return check_number("trim, the share of rows in each tail,", trim, 0, 0.5, "[)")


def _relative(logs: Array) -> Array:
    """Return levels as shares of the largest, which no unit of money can overflow."""
    return np.exp(logs - np.nanmax(logs, initial=-np.inf))


def _match_by_index(index: pd.Index, panel: Panel) -> Match:
    """Pair a panel with results of format 1, which hold no firms and periods."""
    if not index.equals(panel.index):
        raise DataError(
            "These results were saved without their firms and periods, so the panel must be the "
            "one that they were fitted to. For another, fit again."
        )
    doubts = (unverified("The fit"),) if index.nlevels == 1 else ()
    return Match(np.arange(len(index)), doubts)
