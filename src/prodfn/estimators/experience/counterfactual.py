"""The sizes that firms would have if they ignored what experience is worth."""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
import pandas as pd

from prodfn.core.data.sample import Sample
from prodfn.core.errors import EstimationError, ProdfnWarning
from prodfn.core.storage.stored import Stored
from prodfn.core.types import Array, Axes, Indices
from prodfn.estimators.experience.stock import OutputHistories
from prodfn.report import plots
from prodfn.report.disclosure import Support
from prodfn.report.summary import Summarized, Summary, build_summary

SIZE_STATISTICS = ("mean", "dispersion", "herfindahl", "top_decile_share", "persistence")


@dataclass(frozen=True, eq=False)
class Replay(Stored, tag="replay"):
    """What it takes to replay the sample's firms, with one value for each of its rows."""

    histories: OutputHistories
    log_revenue: Array
    log_cost_share: Array
    period: Indices
    lag_rows: Indices
    # The rows that the statistics describe, and the place of every row in the caller's frame.
    counted: Indices
    rows: Indices
    index: pd.Index

    @classmethod
    def build(
        cls,
        sample: Sample,
        histories: OutputHistories,
        revenue: Array,
        spending: Array,
        counted: Indices,
    ) -> Self:
        """Gather the arrays from a model's sample and its log revenue and spending."""
        share, lags = spending - revenue, sample.lag_rows()
        return cls(histories, revenue, share, sample.time, lags, counted, sample.rows, sample.index)

    def myopic_revenue(self, elasticities: Array, persistence: float) -> Array:
        """Return log revenue under the static rule θ_v·P·Q = C.

        With productivity, capital and prices as they were, log output changes by
        (θ_v·log markup + θ_s·change in log experience) / (1 - θ_v).
        """
        flexible, experience, histories = elasticities[0], elasticities[-1], self.histories
        if not 0 < flexible < 1:
            raise EstimationError(
                f"The flexible input's elasticity is {flexible:.3g}. A firm that ignores "
                "experience has a best size only if it lies between 0 and 1."
            )
        # A period that the model dropped still adds to the stock; it keeps the last known markup.
        markup = np.where(histories.tenure == 0, 0.0, np.nan)
        markup[histories.entries] = np.log(flexible) - self.log_cost_share
        markup = markup[np.maximum.accumulate(~np.isnan(markup) * np.arange(len(markup)))]
        delta, change = np.array([persistence]), np.empty(len(markup))
        actual = histories.replay(delta, lambda entries, _: histories.output[entries])[0]

        def produce(entries: Indices, stock: Array) -> Array:
            with np.errstate(invalid="ignore"):
                gap = np.where(stock[0] == actual[entries], 0.0, stock[0] - actual[entries])
            change[entries] = (flexible * markup[entries] + experience * gap) / (1 - flexible)
            return histories.output[entries] + change[entries]

        histories.replay(delta, produce)
        return self.log_revenue + change[histories.entries]

    def statistics(self, size: Array, weights: Array) -> Array:
        """Return the `SIZE_STATISTICS` of log revenue, within periods and then averaged."""
        order = self.counted[np.lexsort((-size[self.counted], self.period[self.counted]))]
        firsts = np.flatnonzero(np.diff(self.period[order], prepend=self.period.min() - 1))
        period = np.repeat(np.arange(len(firsts)), np.diff(firsts, append=len(order)))
        mass, logs = weights[order], size[order]
        firms = np.bincount(period, mass)
        centred = np.full(len(size), np.nan)
        centred[order] = logs - (np.bincount(period, mass * logs) / firms)[period]

        revenue = np.exp(logs - logs[firsts][period])
        shares = revenue / np.bincount(period, mass * revenue)[period]
        larger = np.cumsum(mass) - mass
        in_top = np.clip(0.1 * firms[period] - (larger - larger[firsts][period]), 0, mass)

        before = np.where(self.lag_rows[order] >= 0, centred[self.lag_rows[order]], np.nan)
        both = ~np.isnan(before)
        covariance = np.cov(centred[order][both], before[both], aweights=mass[both])
        return np.array(
            [
                mass @ logs / mass.sum(),
                np.sqrt(mass @ centred[order] ** 2 / mass.sum()),
                mass @ shares**2 / len(firsts),
                in_top @ shares / len(firsts),
                covariance[0, 1] / np.sqrt(covariance[0, 0] * covariance[1, 1]),
            ]
        )

    def counterfactual(
        self, elasticities: Array, persistence: float, weights: Array
    ) -> "Counterfactual":
        """Replay the firms, and compare their sizes with the data."""
        sizes = np.array([self.log_revenue, self.myopic_revenue(elasticities, persistence)])
        return Counterfactual(self, sizes, np.array([self.statistics(s, weights) for s in sizes]))


@dataclass(frozen=True, eq=False, repr=False)
class Counterfactual(Stored, Summarized, tag="counterfactual"):
    """Firms' sizes as they are, and as they would be if firms ignored the value of experience.

    References
    ----------
    Flynn (2019).

    Examples
    --------
    >>> import prodfn as pf
    >>> names = dict(output="q", flexible="v", state="k", spending="spend", price="p")
    >>> model = pf.Experience(pf.simulate.experience_panel(firms=500), **names, initial="s")
    >>> replayed = model.fit(persistence=0.8, discount=0.95).counterfactual()
    >>> list(replayed.table.columns)
    ['actual', 'counterfactual', 'change']
    """

    _exports = ("table",)

    _replay: Replay
    _sizes: Array
    _statistics: Array
    # Those of the fit.
    warnings: tuple[ProdfnWarning, ...] = ()

    # A replay involves no search, and one that is undefined raises an error.
    converged: ClassVar[bool] = True

    @property
    def table(self) -> pd.DataFrame:
        """Statistics of revenue, in columns `actual`, `counterfactual` and `change`.

        The rows are the mean and the standard deviation (`dispersion`) of log revenue, the
        Herfindahl index, the largest tenth of firms' share, and the correlation of log revenue
        with its lag (`persistence`). All but the mean are taken within periods.
        """
        actual, myopic = self._statistics
        columns = {"actual": actual, "counterfactual": myopic, "change": myopic - actual}
        return pd.DataFrame(columns, index=list(SIZE_STATISTICS))

    @property
    def log_revenue(self) -> pd.DataFrame:
        """Each row's `actual` and `counterfactual` log revenue, on the caller's index."""
        replay = self._replay
        values = np.full((len(replay.index), 2), np.nan)
        values[replay.rows[replay.counted]] = self._sizes.T[replay.counted]
        return pd.DataFrame(values, replay.index, ["actual", "counterfactual"])

    def summary(self) -> Summary:
        """Show the table."""
        title = "Firm sizes if firms ignored the value of experience"
        return build_summary(title, [self.table], self.warnings)

    @plots.with_warnings
    def plot(self, ax: Axes | None = None) -> Axes:
        """Plot the two distributions of log revenue, and return the axes."""
        actual, myopic = self._sizes[:, self._replay.counted]
        samples = {"Actual": actual, "Ignoring the value of experience": myopic}
        return plots.plot_distributions(samples, "Log revenue", ax)

    def _support(self) -> Support:
        replay = self._replay
        spells = np.cumsum(replay.lag_rows < 0)[replay.counted]
        # A firm with a gap has two spells, but never two in one period.
        most = np.unique(replay.period[replay.counted], return_counts=True)[1].max()
        revenue = self._sizes[0, replay.counted]
        return replace(
            Support.of(np.bincount(spells, np.exp(revenue - revenue.max()))), firms=int(most)
        )

    def __repr__(self) -> str:
        return f"<Counterfactual: mean log revenue changes by {self.table['change']['mean']:.3f}>"
