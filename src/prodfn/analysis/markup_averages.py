"""Averages of markups in cells, and their variances.

`rows` are those of `Markups`, and `cells` numbers each one's group and period from zero.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from prodfn.analysis.markup_checks import predictable_part
from prodfn.core.data.checks import far_rows
from prodfn.core.data.groups import period_index
from prodfn.core.data.matching import RowKeys
from prodfn.core.errors import (
    DataWarning,
    IdentificationWarning,
    InferenceWarning,
    ProdfnWarning,
    count,
    warn,
)
from prodfn.core.numerics.order import in_tails
from prodfn.core.numerics.regression import scale_rows
from prodfn.core.thresholds import EXTREME_MARKUP
from prodfn.core.types import Array, Column, Indices, Mask
from prodfn.estimators.first_stage import FirstStageCorrection
from prodfn.report.disclosure import Disclosure, Support

# Where the output shock is taken out: of no number, of each cell's averages, or of every row.
NOWHERE, IN_CELLS, EVERYWHERE = "nowhere", "in cells", "everywhere"
_WITHOUT_FIRST_STAGE = InferenceWarning(
    "These errors leave out that of any output shock that was divided out, so they may be too "
    "small.",
    remedy="If the results were stored without their first stage, fit again. A first stage of your "
    "own needs a bootstrap of the whole analysis, or correct=False.",
)
_USUAL_TRIMS = (0.01, 0.02, 0.05, 0.1)
# Each mean, and the column of its weights.
WEIGHTS = {"sales": "sales", "cost": "cost", "equal": "weight"}


@dataclass(frozen=True, eq=False)
class MarkupRows:
    """Each observation's markup, and the way to average them. `Markups` describes the fields."""

    rows: pd.DataFrame
    periods: pd.Index
    groups: pd.Index | None
    keys: RowKeys | None
    trim: float
    correction: str
    first_stages: tuple[tuple[FirstStageCorrection | None, bool], ...] | None

    def exported(self, rule: Disclosure) -> pd.DataFrame:
        """Return the averages, without any that the rule withholds."""
        rows, cells, labels = self.cells(self.by_names, self.trim)
        table = averages(rows, cells).set_axis(labels)
        for cell, part in rows.groupby(cells):
            for name, column in WEIGHTS.items():
                if not rule.allows(Support.of(part[column].to_numpy())):
                    table.iat[cell, table.columns.get_loc(name)] = np.nan
            markups, weights = part.loc[part["weight"] > 0, ["markup", "weight"]].to_numpy().T
            median = (
                rule.quantile(markups, weights, 0.5) if rule.allows(Support.of(weights)) else np.nan
            )
            table.iat[cell, table.columns.get_loc("median")] = median
        table["harmonic"] = table["harmonic"].where(table["sales"].notna())
        return table.dropna(subset=[*WEIGHTS, "median", "harmonic"], how="all")

    @property
    def error_parts(self) -> list[str]:
        """The columns that hold independent parts of the errors, if every row has them."""
        parts = [name for name in self.rows if name.startswith("error")]
        return [] if self.rows.loc[self.kept(self.trim), parts].isna().any(axis=None) else parts

    @property
    def by_names(self) -> list[Column]:
        """The columns that make the groups."""
        return [] if self.groups is None else list(self.groups.names)

    def kept(self, trim: float) -> Mask:
        """Mark the rows with a markup that is not among its period's most extreme."""
        markup, periods = (self.rows[name].to_numpy() for name in ("markup", "period"))
        kept = ~np.isnan(markup) & (periods >= 0)
        if not trim:
            return kept
        if self.correction == IN_CELLS:
            # To trim realised markups would select on the shock, and shrink gaps between groups.
            is_sound = kept & ~(self._log_distances() > np.log(EXTREME_MARKUP))
            rows, markup = self.rows[is_sound], markup.copy()
            cells = rows.groupby(["group", "period"]).ngroup().to_numpy()
            markup[is_sound] *= np.exp(-unforeseen(rows, cells))
        return kept & ~in_tails(markup, periods, trim)

    def _log_distances(self) -> Array:
        """Return how far each positive markup lies from its group's median, in logs."""
        markup = pd.Series(self.rows["markup"].to_numpy()).where(lambda x: x > 0)
        medians = markup.groupby(self.rows["group"].to_numpy()).transform("median")
        return np.abs(np.log(markup / medians)).to_numpy()

    def cells(self, by: list[Column], trim: float) -> tuple[pd.DataFrame, Indices, pd.Index]:
        """Return the rows as they enter the averages, each one's cell, and the cells' labels."""
        rows, cells, labels = self._realised_cells(by, trim)
        return as_planned(rows, cells) if self.correction == IN_CELLS else rows, cells, labels

    def _realised_cells(
        self, by: list[Column], trim: float
    ) -> tuple[pd.DataFrame, Indices, pd.Index]:
        rows = self.rows[self.kept(trim)].reset_index(drop=True)
        periods = self.periods.rename("period")
        if not by or self.groups is None:
            used, cells = np.unique(rows["period"], return_inverse=True)
            return rows, cells, periods[used]
        names = [name for name in self.by_names if name in by]
        others = [name for name in self.by_names if name not in by]
        coarse, groups = pd.factorize(self.groups.droplevel(others))
        rows = rows[rows["group"] >= 0]
        keys = coarse[rows["group"]] * len(periods) + rows["period"].to_numpy()
        used, cells = np.unique(keys, return_inverse=True)
        labels = period_index(groups[used // len(periods)], periods[used % len(periods)])
        return rows, cells, labels.set_names([*names, "period"])

    def averages(self, by: list[Column], trim: float) -> pd.DataFrame:
        """Return each cell's averages."""
        rows, cells, labels = self.cells(by, trim)
        return averages(rows, cells).set_axis(labels)

    def variances(self, mean: str, by: list[Column]) -> pd.Series:
        """Return the variance of each cell's mean; NaN if it is not known."""
        (rows, cells, labels), stages = self.cells(by, self.trim), self.first_stages
        if not (self.error_parts and len(rows)):
            return pd.Series(np.nan, labels)
        if stages is None or any(stage is None for stage, _ in stages):
            warn(_WITHOUT_FIRST_STAGE)
        are_planned = self.correction == IN_CELLS
        return pd.Series(variances(rows, cells, mean, stages or (), are_planned), labels)

    def value_warnings(self, spending: Column, kept: Mask) -> Iterator[ProdfnWarning]:
        """Point out markups that no firm sets, among those that enter the averages."""
        markup = self.rows["markup"].reset_index(drop=True)
        if negative := int((kept & (markup <= 0)).sum()):
            yield IdentificationWarning(
                f"The markup is negative in {count(negative, 'row')} of {kept.sum():,}, because "
                "the fit gives the flexible input a negative elasticity there.",
                remedy="Use a simpler technology, or broader groups."
                + self._trim_advice(markup.to_numpy() <= 0),
            )
        distances = self._log_distances()
        is_extreme = distances > np.log(EXTREME_MARKUP)
        if len(far := np.flatnonzero(kept & is_extreme)):
            far = far[np.argsort(-distances[far], kind="stable")]
            yield DataWarning(
                f"The markup is extreme in {count(len(far), 'row')}.",
                rows=far_rows(self.rows.index[far], markup.to_numpy()[far], markup.median()),
                remedy=f"A few such rows can decide an average: check the units of {spending!r} "
                f"and of revenue there.{self._trim_advice(is_extreme)}",
            )

    def _trim_advice(self, bad: Mask) -> str:
        enough = (trim for trim in _USUAL_TRIMS if not (bad & self.kept(trim)).any())
        return next((f" Or pass trim={trim} to leave them out." for trim in enough), "")


def unforeseen(rows: pd.DataFrame, cells: Indices) -> Array:
    """Return the part of the output shock that its cell cannot predict."""
    shock = rows["shock"].to_numpy()
    return shock - _predictable(shock, rows, cells)


def as_planned(rows: pd.DataFrame, cells: Indices) -> pd.DataFrame:
    """Take that part out of revenue, in the markups and in the weights. See :eq:`markup-cells`."""
    rows = rows.assign(shock=unforeseen(rows, cells))
    scaled = ["markup", "sales", *(name for name in rows if name.startswith("error"))]
    rows[scaled] = scale_rows(rows[scaled].to_numpy(), np.exp(-rows["shock"].to_numpy()))
    return rows


def averages(rows: pd.DataFrame, cells: Indices) -> pd.DataFrame:
    """Return each cell's number of rows, its three means, its median and its harmonic mean."""
    markup = rows["markup"].groupby(cells)
    columns = {"rows": markup.size()}
    for name, weights in WEIGHTS.items():
        weighted = (rows["markup"] * rows[weights]).groupby(cells).sum()
        columns[name] = weighted / rows[weights].groupby(cells).sum()
    columns["median"] = markup.median()
    sales, inverse = rows["sales"], 1 / rows["markup"].where(rows["markup"] > 0)
    harmonic = sales.groupby(cells).sum() / (sales * inverse).groupby(cells).sum()
    columns["harmonic"] = harmonic.where(inverse.notna().groupby(cells).all())
    if rows["weight"].nunique() > 1:
        columns["median"] = rows[["markup", "weight"]].groupby(cells).apply(_weighted_median)
    return pd.DataFrame(columns)


def variances(
    rows: pd.DataFrame,
    cells: Indices,
    mean: str,
    stages: Sequence[tuple[FirstStageCorrection | None, bool]],
    are_planned: bool,
) -> Array:
    """Return the variance of each cell's mean. The fits of one period's groups are independent.

    `stages` are the fits' first stages, if the shock is taken out. It is so within the cells if the
    rows `are_planned`.
    """
    sizes = rows[WEIGHTS.get(mean, "sales")].fillna(0).to_numpy()
    shares = sizes / np.maximum(np.bincount(cells, sizes), 1e-300)[cells]
    markup, means = rows["markup"].to_numpy(), averages(rows, cells)[mean].to_numpy()[cells]
    # The derivatives of a mean in each markup, and in the log of each weight.
    on_markup, on_weight = shares, shares * (markup - means)
    if mean == "harmonic":
        on_markup, on_weight = shares * (means / markup) ** 2, shares * means * (1 - means / markup)
    on_shock, direct = on_markup * markup, np.zeros(len(rows))
    if are_planned:
        if mean in ("sales", "harmonic"):
            on_shock = on_shock + on_weight
        # What a cell's own regression fits stays in the mean, and so does its noise.
        weight = rows["weight"].to_numpy()
        kept = weight * _predictable(on_shock / np.maximum(weight, 1e-300), rows, cells)
        on_shock, direct = on_shock - kept, kept * rows["shock"].to_numpy()
    parts = scale_rows(rows.filter(like="error").to_numpy(), on_markup)
    found = np.zeros(cells.max() + 1)
    for fit, own in rows.groupby("fit").indices.items():
        used, local = np.unique(cells[own], return_inverse=True)
        errors = np.array([np.bincount(local, part) for part in parts[own].T]).T
        found[used] += (errors**2).sum(axis=1)
        stage, keeps_mean = stages[int(fit)] if stages else (None, False)
        if stage is None:
            found[used] += np.bincount(local, direct[own] ** 2)
        else:
            places = rows["fit row"].to_numpy()[own].astype(int)
            found[used] += stage.added_variance(
                places, local, on_shock[own], direct[own], errors, keeps_mean
            )
    return np.maximum(found, 0)


def weighted_percentiles(
    markups: Array, weights: Array, levels: Sequence[float], rule: Disclosure | None = None
) -> list[float]:
    """Return the largest markup whose cumulative share is below each level, or the rule's mean."""
    if not weights.any():
        return [np.nan] * len(levels)
    markups, weights = markups[weights > 0], weights[weights > 0]
    if rule is not None:
        return [rule.quantile(markups, weights, level) for level in levels]
    values, places = np.unique(markups, return_inverse=True)
    shares = np.cumsum(np.bincount(places, weights)) / weights.sum()
    return [*values[np.maximum(np.searchsorted(shares, np.subtract(levels, 1e-12)) - 1, 0)]]


def _predictable(values: Array, rows: pd.DataFrame, cells: Indices) -> Array:
    variables = rows.filter(like="variable").to_numpy()
    return predictable_part(values, variables, rows["weight"].to_numpy(), cells)


def _weighted_median(rows: pd.DataFrame) -> float:
    """Return the median of the markups, as if each row came as often as its weight says."""
    markup, weight = rows.sort_values("markup").to_numpy().T
    below = np.cumsum(weight) / weight.sum()
    return float(markup[np.searchsorted(below, [0.5 - 1e-12, 0.5 + 1e-12])].mean())
