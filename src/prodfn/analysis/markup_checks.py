"""Notice amounts that do not belong together, and shocks that a first stage mistakes.

Where markups differ, planned output is no function of the first stage's variables alone, so its
residual holds a part of each markup (Doraszelski and Jaumandreu 2021).
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy

from prodfn.core import thresholds
from prodfn.core.data.checks import period_medians, trend
from prodfn.core.data.panel import Panel
from prodfn.core.data.sample import rows_before
from prodfn.core.errors import DataWarning, IdentificationWarning
from prodfn.core.numerics.regression import Design, Projection
from prodfn.core.thresholds import (
    DRIFT,
    DRIFT_ERRORS,
    PREDICTABLE_SHOCK,
    REJECTION_LEVEL,
    ROWS_FOR_A_MEAN,
    ROWS_FOR_A_SLOPE,
)
from prodfn.core.types import Array, Column, Indices

_PROBED_FIRMS = 1000
# How well logs agree that were stored in single precision, as Stata stores them.
_SINGLE_PRECISION = 5e-6


@dataclass(frozen=True, eq=False, kw_only=True)
class Amounts:
    """Each row's log spending and revenue, and the real input and output that the fit used."""

    spending: Column
    revenue: Column
    paid: Array
    earned: Array
    bought: Array
    produced: Array
    times: Indices

    def is_deflated_revenue(self) -> bool:
        """Tell whether most firms share their ratio of revenue to output with another's.

        Then that ratio is a deflator, and no price of the firm's own.
        """
        prices = pd.Series(self.earned - self.produced).dropna()
        times = self.times[prices.index]
        # Among very many firms, some prices would agree by chance.
        probed = np.random.default_rng(0).permutation(len(prices))
        probed = probed[pd.Series(probed).groupby(times[probed]).cumcount() < _PROBED_FIRMS]
        order = probed[np.lexsort([prices.to_numpy()[probed], times[probed]])]
        is_tied = np.abs(np.diff(prices.to_numpy()[order])) < _SINGLE_PRECISION
        is_shared = np.append(is_tied, False) | np.append(False, is_tied)
        return bool(is_shared.mean() > 0.5)

    def drift_warnings(self) -> Iterator[DataWarning]:
        """Point out a share that trends as inflation would make it."""
        drift = trend(self.paid - self.earned, self.times)
        prices = (self.paid - self.bought, self.earned - self.produced)
        # The side that falls behind would be the deflated one, whose price has no trend.
        lagging = prices[int(drift > 0)]
        is_real = not np.isnan(lagging).all() and abs(trend(lagging, self.times)) < abs(drift) / 5
        if abs(drift) > (thresholds.MIXED_UNITS if is_real else thresholds.SURELY_MIXED_UNITS):
            nominal, real = (self.spending, self.revenue)[:: 1 if drift > 0 else -1]
            yield DataWarning(
                f"Over the panel, {nominal!r} grows to {np.exp(abs(drift)):.3g} times its first "
                f"ratio to {real!r}.",
                remedy=f"If {nominal!r} is nominal and {real!r} deflated, the markups' level and "
                "trend are both wrong. Pass both in nominal terms.",
            )

    def level_warnings(self, markups: Array) -> Iterator[DataWarning]:
        """Point out a typical markup that mismatched amounts explain better than market power."""
        if not len(markups := markups[markups > 0]):
            return
        typical, (low, high) = np.median(markups), thresholds.USUAL_MARKUPS
        ratio = np.exp(period_medians(self.earned - self.produced, self.times)["median"].min())
        if typical > thresholds.HIGH_MARKUP and thresholds.GROSS_REVENUE < ratio < typical / low:
            yield DataWarning(
                f"The median markup is {typical:.3g}, and {self.revenue!r} is at least {ratio:.2g} "
                "times the fit's output in every period.",
                remedy="If the fit is of value added, revenue must be nominal value added too, not "
                "gross revenue.",
            )
        elif not low < typical < high:
            yield DataWarning(
                f"The median markup is {typical:.3g}, which few firms could set.",
                remedy=f"Check the fit's elasticity; that {self.spending!r} and {self.revenue!r} "
                "are both nominal, in one unit of money; and that revenue is value added if, and "
                "only if, the fit's output is.",
            )


def predictable_part(values: Array, variables: Array, weights: Array, cells: Indices) -> Array:
    """Return the fit of each cell's own regression on a constant and some variables.

    A regression on few rows would fit noise, which inflates a mean of exponentials. So a small cell
    has only the constant, and a very small one nothing.
    """
    sizes = np.bincount(cells, weights > 0)
    means = np.bincount(cells, weights * values) / np.maximum(np.bincount(cells, weights), 1e-300)
    fitted = np.where(sizes >= ROWS_FOR_A_MEAN, means, 0.0)[cells]
    in_large = np.flatnonzero((sizes >= ROWS_FOR_A_SLOPE * (variables.shape[1] + 1))[cells])
    for places in pd.Series(in_large).groupby(cells[in_large]).indices.values():
        rows = in_large[places]
        design = Design(np.column_stack([np.ones(len(rows)), variables[rows]]))
        fitted[rows] = values[rows] - Projection(design, weights[rows]).residuals(values[rows])
    return fitted


def predictability_warnings(
    shocks: Array, panel: Panel, groups: Indices
) -> Iterator[IdentificationWarning]:
    """Point out shocks, in the panel's sorted rows, that their lag or their group predicts."""
    is_known = ~np.isnan(shocks)
    if is_known.sum() < ROWS_FOR_A_SLOPE or not (spread := np.nanstd(shocks)) > 1e-10:
        return
    earlier = rows_before(panel.firm_codes, panel.calendar, panel.step)
    shocks = (shocks - np.nanmean(shocks)) / spread
    pairs = np.flatnonzero(is_known & (earlier >= 0) & is_known[earlier])
    products = shocks[pairs] * shocks[earlier[pairs]]
    by_firm = np.bincount(panel.firm_codes[pairs], products)
    by_group = pd.Series(shocks).groupby(groups).agg(["mean", "count"]).dropna()
    between = by_group["count"] @ by_group["mean"] ** 2
    # For each predictor: its correlation with the shock, a chi-squared, and its degrees of freedom.
    tests = {
        "own lag": (
            products.sum() / max(len(pairs), 1),
            by_firm.sum() ** 2 / max(by_firm @ by_firm, 1e-300),
            1,
        ),
        "group": (np.sqrt(between / is_known.sum()), between, max(len(by_group) - 1, 1)),
    }
    for predictor, (correlation, statistic, df) in tests.items():
        is_significant = scipy.special.chdtrc(df, statistic) < REJECTION_LEVEL
        if is_significant and correlation * spread > PREDICTABLE_SHOCK:
            yield IdentificationWarning(
                f"The fit's output shock has a correlation of {correlation:.2f} with its "
                f"{predictor}, so firms foresee part of it, and correct=True takes differences in "
                "markups out with it.",
                remedy="Leave out `correct`.",
            )
            return


def drift_warnings(
    fits: list[Any], shocks: Array, panel: Panel, outcome: str, otherwise: str
) -> Iterator[IdentificationWarning]:
    """Point out shocks, in the caller's row order, whose mean differs much between periods."""
    by_period = pd.Series(shocks[panel.rows]).groupby(panel.calendar)
    means, errors = by_period.mean(), by_period.std() / np.sqrt(by_period.count())
    means = means[errors < DRIFT / 2]
    if len(means) < 2:
        return
    low, high = means.idxmin(), means.idxmax()
    gap = means[high] - means[low]
    if gap > max(DRIFT, DRIFT_ERRORS * np.hypot(errors[low], errors[high])):
        periods = panel.periods()
        # GNR's shock comes from the share, which no control enters.
        takes_controls = not any(getattr(fit, "takes_prices", False) for fit in fits)
        remedy = f'fit again with controls={{{panel.time!r}: ("proxy", "motion")}}, or '
        yield IdentificationWarning(
            f"The fit's output shock averages {means[low]:+.2f} in period {periods[low]} and "
            f"{means[high]:+.2f} in {periods[high]}.",
            details="So a change that is common to all firms has passed for a shock, and "
            f"{outcome}.",
            remedy=f"To avoid that, {remedy * takes_controls}{otherwise}.",
        )
