"""Firms' markups, and their averages by group and period."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from statistics import NormalDist
from typing import Any, cast

import numpy as np
import pandas as pd

from prodfn.analysis.cells import TableRow, measured
from prodfn.analysis.markup_averages import (
    EVERYWHERE,
    IN_CELLS,
    NOWHERE,
    WEIGHTS,
    MarkupRows,
    weighted_percentiles,
)
from prodfn.core.arguments import as_columns, check_choice, check_level, check_number, check_trim
from prodfn.core.data.matching import RowKeys, tagged
from prodfn.core.errors import EstimationError, ProdfnWarning, SpecificationError, by_cause, listing
from prodfn.core.labels import label_texts
from prodfn.core.types import Axes, Column, Columns
from prodfn.estimators.first_stage import FirstStageCorrection
from prodfn.report import plots, series_plots
from prodfn.report.disclosure import Disclosure
from prodfn.report.estimates import Estimates
from prodfn.report.summary import Summary, build_summary

_NO_LEVEL = "level not identified"
_WHY_NO_LEVEL = (
    "Not identified. Output is deflated revenue, so the elasticity is that of revenue, and the "
    "typical ratio is near one whatever the true markup. Compare firms, and not levels."
)
_LEVELS = (0.5, 0.75, 0.9)
_AVERAGES = {
    "sales": "weighted by sales",
    "cost": "weighted by cost",
    "equal": "plain mean",
    "median": "median",
    "harmonic": "harmonic, by sales",
}


@dataclass(frozen=True, eq=False, repr=False)
class Markups(Estimates, tag="markups"):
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
    [1.31, 1.31, 1.36]
    """

    # Columns `period` and `group` hold positions in `_periods` and `_groups`, or -1. `input`, if it
    # is known, is the relative quantity of the flexible input. Where the fit has an output
    # `shock`, the first stage's variables follow it.
    _rows: pd.DataFrame
    _periods: pd.Index
    _groups: pd.Index | None = None
    _keys: RowKeys | None = None
    _dropped: tuple[tuple[str, int], ...] = ()
    trim: float = 0.0
    warnings: tuple[ProdfnWarning, ...] = ()
    converged: bool = True
    # For each fit, if the shock is taken out: its first stage, and whether the shock's mean stays.
    _first_stages: tuple[tuple[FirstStageCorrection | None, bool], ...] | None = None
    _correction: str = EVERYWHERE
    _is_of_revenue: bool = False

    @property
    def values(self) -> pd.Series:
        """Price over marginal cost, on the caller's index. Trimming does not touch these.

        By default each is the realised markup, which holds the output shock. That does no harm in
        a regression of its log, but inflates means of its level: for those, use `aggregate`.
        """
        return tagged(self._rows["markup"], self._keys, source=self)

    @property
    def dropped(self) -> dict[str, int]:
        """The number of the frame's rows that the averages leave out, by cause."""
        trimmed = int(self._rows["markup"].count() - self._observed.kept(self.trim).sum())
        return dict(self._dropped) | ({"trimmed": trimmed} if trimmed else {})

    @property
    def table(self) -> pd.DataFrame:
        """For each group and period: the `rows` used, three means, and the median."""
        return self._noted(
            self._observed.averages(self._observed.by_names, self.trim).drop(columns="harmonic")
        )

    def aggregate(
        self, weights: str = "sales", *, by: Columns = None, trim: float | None = None
    ) -> pd.Series:
        """Return each period's average markup.

        Parameters
        ----------
        weights : {"sales", "cost", "equal", "median", "harmonic"}
            The weights of the mean; or the median; or the harmonic mean, weighted by sales.
        by : column name or list of them, optional
            Average within these groups, which must be among those given to `markups`.
        trim : float, optional
            Another share to trim than that given to `markups`.

        Returns
        -------
        pandas.Series
        """
        check_choice("weights", weights, list(_AVERAGES))
        trim = self.trim if trim is None else check_trim(trim)
        return self._observed.averages(self._known_groups(by), trim)[weights].dropna()

    def percentiles(
        self, levels: Iterable[float] = _LEVELS, *, weights: str = "sales", by: Columns = None
    ) -> pd.DataFrame:
        """Return, for each period, the largest markup whose cumulative share is below each level.

        Where the lowest markup's own share reaches a level, that markup is the percentile.

        Parameters
        ----------
        levels : sequence of float, default (0.5, 0.75, 0.9)
            Fractions, each of which gets a column.
        weights : {"sales", "cost", "equal"}
            What the shares are shares of.
        by : column name or list of them, optional
            As in `aggregate`.

        Returns
        -------
        pandas.DataFrame

        References
        ----------
        De Loecker, Eeckhout and Unger (2020).

        Examples
        --------
        >>> import prodfn as pf
        >>> frame = pf.simulate.labour_augmenting_panel()
        >>> found = pf.markups(0.52, frame, spending="materials", revenue="revenue")
        >>> found.percentiles([0.5, 0.9]).shape
        (8, 2)
        """
        check_choice("weights", weights, list(WEIGHTS))
        levels = [check_number("Each level", x, 0, 1) for x in np.ravel(cast(Any, levels)).tolist()]
        rows, cells, labels = self._observed.cells(self._known_groups(by), self.trim)
        lines = []
        for _, part in rows[["markup", WEIGHTS[weights]]].fillna(0).groupby(cells):
            markups, sizes = part.to_numpy().T
            of_cell = partial(weighted_percentiles, markups, sizes, levels)
            lines.append(TableRow(of_cell(), [sizes], of_cell))
        drawn = levels, f"Percentiles of markups, {_AVERAGES[weights]}"
        table = measured("Percentiles", lines, labels, levels, drawn, self.warnings, self.dropped)
        return self._noted(table)

    def intervals(
        self, weights: str = "sales", *, by: Columns = None, level: float = 0.95
    ) -> pd.DataFrame:
        """Return each period's average markup, with the error that the fit gives it.

        That comes from the elasticity, and from the output shock that the first stage estimates.
        The firms and their shares count as given.

        Parameters
        ----------
        weights : {"sales", "cost", "equal", "harmonic"}
            Which mean.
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
        table = self.tidy(level, weights=weights, by=by)
        if not self._observed.error_parts:
            raise SpecificationError(
                "These markups have no errors. That takes a fit with errors, other than GNR, which "
                "assumes that markups are one. For the error of drawing firms, use pf.bootstrap."
            )
        return table

    def conf_int(
        self, level: float = 0.95, *, weights: str = "sales", by: Columns = None
    ) -> pd.DataFrame:
        """Return the `lower` and `upper` columns of `intervals`."""
        return self.tidy(level, weights=weights, by=by)[["lower", "upper"]]

    def tidy(
        self, level: float = 0.95, *, weights: str = "sales", by: Columns = None
    ) -> pd.DataFrame:
        """Return the table of `intervals`, with NaN for errors that are not known."""
        check_choice("weights", weights, (*WEIGHTS, "harmonic"))
        estimate = self.aggregate(weights, by=by)
        error = np.sqrt(
            self._observed.variances(weights, list(as_columns(by))).reindex(estimate.index)
        )
        reach = error * NormalDist().inv_cdf((1 + check_level(level)) / 2)
        columns = {"estimate": estimate, "std_error": error}
        columns |= {"lower": estimate - reach, "upper": estimate + reach}
        return self._noted(pd.DataFrame(columns))

    def summary(self) -> Summary:
        """Show the distribution, each period's averages, and any warnings."""
        known = self._observed.cells([], 0.0)[0]["markup"]
        quantiles = ", ".join(f"{value:.3f}" for value in known.quantile([0.1, 0.5, 0.9]))
        facts = {"Rows": f"{len(known):,}", "10%, median and 90%": quantiles}
        if "shock" in self._rows:
            facts["Mean by sales"] = self._both_ways()
        if self._is_of_revenue:
            facts["Level"] = _WHY_NO_LEVEL
        if self.trim:
            facts["Trimming"] = f"{100 * self.trim:g}% in each tail of each period"
        if self.dropped:
            facts["Left out of averages"] = by_cause(self.dropped.items())
        if self._groups is not None:
            facts["Groups"] = (
                f"{len(self._groups):,} by {listing(self._observed.by_names)}; see `table`"
            )
        means = (
            self._observed.averages([], self.trim)
            .drop(columns="harmonic")
            .rename(columns=_AVERAGES)
        )
        return build_summary("Markups", [facts, means], self.warnings)

    @plots.with_warnings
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
        kind : {"distribution", "time", "intervals"}
            What to draw. The last is one mean over time, in the band of `intervals`.
        weights : name or list of names, optional
            Over time, the averages of `aggregate` to draw: by default those weighted by sales and
            by cost, and the median.
        by : column name or list of them, optional
            Over time, draw one line for each group, by default weighted by sales.

        Returns
        -------
        matplotlib.axes.Axes
        """
        check_choice("kind", kind, ("distribution", "time", "intervals"))
        if not self._observed.kept(self.trim).any():
            raise EstimationError("No row has a markup, so there is nothing to plot.")
        note = f" ({_NO_LEVEL})" if self._is_of_revenue else ""
        if kind == "distribution":
            if weights is not None or by is not None:
                raise SpecificationError("weights and by are for kind='time'.")
            known = self._observed.cells([], self.trim)[0]["markup"].to_numpy()
            return plots.plot_distributions({"Markups": known}, f"Markup{note}", ax)
        names = [str(name) for name in as_columns(weights)]
        if by is None and kind == "time":
            chosen = {name: self.aggregate(name) for name in names or ("sales", "cost", "median")}
            lines = {_AVERAGES[name].capitalize(): line for name, line in chosen.items()}
            return series_plots.plot_lines(lines, self._periods, (f"Markup{note}", None), ax)
        if len(names) > 1:
            raise SpecificationError("This plot shows one average. Give one of weights.")
        means = self.aggregate(*names, by=by)
        labels = f"Markup, {_AVERAGES[means.name]}{note}", ", ".join(map(str, as_columns(by)))
        shown = means if kind == "time" else self.intervals(*names, by=by)
        return series_plots.plot_lines(series_plots.by_group(shown), self._periods, labels, ax)

    def __repr__(self) -> str:
        values = self._rows["markup"]
        return f"<Markups: median {values.median():.3f} in {values.count():,} rows{self._flag}>"

    def _by_label(self, with_scale: bool = False) -> pd.DataFrame:
        table = self.tidy()
        return table.set_axis([f"markup in {period}" for period in label_texts(table.index)])

    def _facts(self) -> dict[str, Any]:
        return {"level": "not identified"} if self._is_of_revenue else {}

    def _noted(self, table: pd.DataFrame) -> pd.DataFrame:
        """Say in a table's corner, where a reader sees it, if its level means nothing."""
        table.columns.name = _NO_LEVEL if self._is_of_revenue else None
        return table

    def _both_ways(self) -> str:
        """Describe the mean over periods, with the output shock in it and without."""
        rows = self._rows
        if self._correction == EVERYWHERE:
            planned, rows = self, rows.assign(markup=rows["markup"] * np.exp(rows["shock"]))
        else:
            planned = replace(self, _correction=IN_CELLS)
        realised = replace(self, _rows=rows, _correction=NOWHERE)
        shown = "second" if self._correction == NOWHERE else "first"
        return (
            f"{planned.aggregate().mean():.3f} net of the output shock, and "
            f"{realised.aggregate().mean():.3f} as realised. The averages are of the {shown} kind."
        )

    def _exported(self, rule: Disclosure) -> tuple[str, dict[str, pd.DataFrame]]:
        table = self._observed.exported(rule)
        title = f"Markups, {_NO_LEVEL}" if self._is_of_revenue else "Markups"
        return title, {"table": self._noted(table)}

    def _known_groups(self, by: Columns) -> list[Column]:
        if unknown := [name for name in as_columns(by) if name not in self._observed.by_names]:
            raise SpecificationError(
                f"These markups hold no column {listing(unknown)}. Pass by={list(as_columns(by))!r}"
                " to markups too."
            )
        return list(as_columns(by))

    @property
    def _observed(self) -> MarkupRows:
        own = self._rows, self._periods, self._groups, self._keys, self.trim
        return MarkupRows(*own, self._correction, self._first_stages)
