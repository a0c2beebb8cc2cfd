"""Fit any estimator by industry, or by rolling windows of periods."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from prodfn.core.arguments import check_choice
from prodfn.core.errors import (
    DataError,
    EstimationError,
    IdentificationWarning,
    ProdfnWarning,
    SpecificationError,
    warn,
)
from prodfn.core.groups import split_rows
from prodfn.core.panel import Panel, as_panel
from prodfn.core.parallel import map_in_batches
from prodfn.core.stored import Stored
from prodfn.core.types import Column, Columns, Indices
from prodfn.estimators.base import PLAUSIBLE_RETURNS
from prodfn.estimators.quantile.results import QuantileResults
from prodfn.report import plots
from prodfn.report.summary import Summarized, Summary, build_summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class GroupResults(Stored, Summarized):
    """The results of `fit_by_group`.

    Series of rows are on the caller's index. With rolling windows, a row's value comes from the
    window whose middle is nearest.
    """

    _labels: pd.Index
    # Each group's results, or the message of the error that stopped it.
    _fits: Sequence[Any]
    _rows: Sequence[Indices]
    _distances: Sequence[Indices]
    _index: pd.Index

    @property
    def fits(self) -> dict[Any, Any]:
        """The results of each group that could be fitted, by label."""
        pairs = zip(self._labels, self._fits, strict=True)
        return {label: fit for label, fit in pairs if not isinstance(fit, str)}

    @property
    def status(self) -> pd.DataFrame:
        """Each group's `nobs`, its `status` (ok, warned, implausible or failed) and `problem`."""
        return pd.DataFrame(map(_status, self._fits), self._labels, ["nobs", "status", "problem"])

    @property
    def table(self) -> pd.DataFrame:
        """One row for each group and parameter, with its error, 95% limits and the status."""
        tables = [_tidy(fit) for fit in self._fits]
        groups = np.repeat(np.arange(len(tables)), [len(table) for table in tables])
        parts = [self._labels.to_frame(index=False), self.status.reset_index(drop=True)]
        labels, status = (part.iloc[groups].reset_index(drop=True) for part in parts)
        return pd.concat([labels, pd.concat(tables, ignore_index=True), status], axis=1)

    @property
    def productivity(self) -> pd.Series:
        """Log productivity; NaN in groups that failed. Its level differs between groups."""
        return self._collect("productivity").iloc[:, 0]

    @property
    def residuals(self) -> pd.Series:
        """The output shock."""
        return self._collect("residuals").iloc[:, 0]

    @property
    def elasticities(self) -> pd.DataFrame:
        """Each row's elasticities."""
        return self._collect("elasticities")

    def summary(self) -> Summary:
        """Show each group's estimates and status."""
        estimates = [_tidy(fit).dropna(subset="parameter") for fit in self._fits]
        rows = [
            dict(zip(map(_name, x.itertuples()), x["estimate"], strict=True)) for x in estimates
        ]
        table = pd.concat(
            [pd.DataFrame(rows, self._labels), self.status[["nobs", "status"]]], axis=1
        )
        return build_summary("Fits by group", [table])

    def plot(self, ax: Axes | None = None, *, parameter: Column = None) -> Axes:
        """Plot one parameter, by default the first, with its 95% interval in each group."""
        table = self.table.dropna(subset="estimate")
        names = list(table["parameter"].unique())
        parameter = names[0] if parameter is None and names else parameter
        check_choice("parameter", parameter, names)
        table = table[table["parameter"] == parameter].set_index(list(self._labels.names))
        return plots.plot_intervals(table, plots.plain(parameter), ax)

    def __repr__(self) -> str:
        counts = self.status["status"].value_counts().items()
        return f"<Fits by group: {', '.join(f'{n} {status}' for status, n in counts)}>"

    def _collect(self, name: str) -> pd.DataFrame:
        parts = []
        for fit, rows, distance in zip(self._fits, self._rows, self._distances, strict=True):
            if isinstance(fit, QuantileResults):
                raise SpecificationError(f"Quantile estimators give no {name}.")
            if not isinstance(fit, str) and fit.converged:
                part = pd.DataFrame(getattr(fit, name))
                parts.append(part.set_axis(pd.MultiIndex.from_arrays([rows, distance])).dropna())
        if not parts:
            raise EstimationError("Every group failed. See `status`.")
        found = pd.concat(parts).sort_index(kind="stable").droplevel(1)
        return (
            found[~found.index.duplicated()].reindex(range(len(self._index))).set_axis(self._index)
        )


def fit_by_group(
    estimator: Callable[..., Any],
    panel: Panel | pd.DataFrame,
    *,
    by: Columns = None,
    window: int | None = None,
    fit: Mapping[str, Any] | None = None,
    n_jobs: int = 1,
    progress: bool = True,
    **specification: Any,
) -> GroupResults:
    """Fit a model in each group. One that fails is flagged, and does not stop the others.

    Parameters
    ----------
    estimator : class
        Such as `ACF`, or your own.
    panel : Panel or pandas.DataFrame
    by : column name or list of them, optional
    window : int, optional
        Fit each run of this many periods.
    fit : mapping, optional
        Arguments of the estimator's `fit`, such as ``{"se": "bootstrap"}``.
    n_jobs : int, default 1
    progress : bool, default True
    **specification
        Arguments of the estimator.

    Returns
    -------
    GroupResults
    """
    panel = as_panel(panel)
    labels, rows = split_rows(panel, by, window)
    run = partial(_fit_groups, estimator, specification, {**(fit or {}), "progress": False})
    parts = [panel.take(positions) for positions in rows]
    fits = map_in_batches(
        run, parts, batch_size=5, n_jobs=n_jobs, progress=progress, label="Groups"
    )
    if all(isinstance(each, str) and each == fits[0] for each in fits):
        raise DataError(fits[0])
    middles = [
        (part.calendar.min() + part.calendar.max()) / 2 if len(part) else 0 for part in parts
    ]
    distances = [
        np.abs(part.calendar - middle) for part, middle in zip(parts, middles, strict=True)
    ]
    results = GroupResults(labels, fits, rows, distances, panel.index)
    counts = results.status["status"].value_counts().drop("ok", errors="ignore")
    if len(counts):
        flagged = ", ".join(f"{number} {status}" for status, number in counts.items())
        warn(
            IdentificationWarning(f"Of {len(fits)} groups: {flagged}. See `status` for the causes.")
        )
    return results


def _fit_groups(
    estimator: Callable[..., Any],
    specification: Mapping[str, Any],
    options: Mapping[str, Any],
    panels: Sequence[Panel],
) -> list[Any]:
    fits = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ProdfnWarning)
        for panel in panels:
            try:
                fits.append(
                    estimator(panel, **specification).fit(**options) if len(panel) else "No rows."
                )
            except (DataError, EstimationError, np.linalg.LinAlgError) as error:
                fits.append(str(error))
    return fits


def _status(fit: Any) -> tuple[int, str, str]:
    if isinstance(fit, str):
        return 0, "failed", fit
    problem, (low, high) = " ".join(map(str, fit.warnings)), PLAUSIBLE_RETURNS
    inputs = fit.params.to_numpy()[..., : len(fit.inputs)]
    scale = np.asarray(fit.returns_to_scale if getattr(fit, "_has_scale", True) else 1.0)
    is_odd = (inputs < 0).any() or (scale < low).any() or (scale > high).any()
    status = "implausible" if is_odd and problem else "warned" if problem else "ok"
    return fit.nobs, status if fit.converged else "failed", problem


def _tidy(fit: Any) -> pd.DataFrame:
    columns = ["estimate", "std_error", "lower", "upper"]
    if isinstance(fit, str):
        return pd.DataFrame({"parameter": [None]} | {name: [np.nan] for name in columns})
    if isinstance(fit, QuantileResults):
        wide = pd.concat([fit.table, fit.conf_int()], axis=1)
        long = pd.concat({name: wide[name] for name in fit.params}, names=["parameter"])
        return long[columns].reset_index()
    return fit.table[columns].rename_axis("parameter").reset_index()


def _name(row: Any) -> str:
    return (
        f"{row.parameter} at {row.quantile:g}" if hasattr(row, "quantile") else str(row.parameter)
    )
