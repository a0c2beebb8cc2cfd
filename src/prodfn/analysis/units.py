"""Notice amounts that do not belong together: real beside nominal, or gross beside net."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from prodfn.core import thresholds
from prodfn.core.data.checks import period_medians, trend
from prodfn.core.errors import DataWarning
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
