"""Averages of markups in cells, and their variances.

`rows` are those of `Markups`, and `cells` numbers each one's group and period from zero.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from prodfn.analysis.shocks import predictable_part
from prodfn.core.numerics.regression import scale_rows
from prodfn.core.types import Array, Indices
from prodfn.estimators.shock_errors import ShockErrors
from prodfn.report.disclosure import Disclosure

# Each mean, and the column of its weights.
WEIGHTS = {"sales": "sales", "cost": "cost", "equal": "weight"}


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
    stages: Sequence[tuple[ShockErrors | None, bool]],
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
