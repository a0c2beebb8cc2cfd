"""What a panel shows of each firm, and the 13 moments of Table 5."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from prodfn.core.data.checks import read_numbers
from prodfn.core.data.columns import as_numbers, check_amounts, offending_rows
from prodfn.core.data.panel import Panel
from prodfn.core.data.sample import Sample
from prodfn.core.errors import DataError, DataWarning, count_rows
from prodfn.core.jit import kernel, uninterrupted
from prodfn.core.storage.stored import Stored
from prodfn.core.thresholds import MISSING_SPENDING
from prodfn.core.types import Array, Column, Indices, Mask
from prodfn.structural.rd.knowledge_grid import entrants_of, periods_of

NAMES = (
    "rd_performers",
    "rd_intensity",
    "productivity_mean",
    "productivity_sd",
    "same_low",
    "same_high",
    "improving_low",
    "improving_high",
    "investment_mean",
    "investment_spikes",
    "investment_positive",
    "investment_correlation",
    "exit_rate",
)
GONE, UNSEEN = -1, -2
SPIKE = 0.3
_FEWEST, _LARGEST_LOG = 10, 100


@uninterrupted
@kernel
def firm_sums(levels: Indices, grid: Array, intensity: Array, investment: Array) -> Array:
    """Add up each firm's periods. `levels` is indexed [firm, period], or holds GONE or UNSEEN.

    R&D and investment ratios count only where the firm is seen in the next period too.
    """
    sums, productivity = np.zeros((len(levels), 20)), np.exp(grid)
    for firm, own in enumerate(sums):
        for t, level in enumerate(levels[firm]):
            if level < 0:
                continue
            own[0] += 1
            own[1] += productivity[level]
            own[2] += productivity[level] ** 2
            if t + 1 == levels.shape[1]:
                break
            later = levels[firm, t + 1]
            own[3] += 1
            own[4] += later == GONE
            if later < 0:
                continue
            half, x, ratio = int(2 * level >= len(grid)), grid[level], investment[firm, t]
            own[5 + half] += 1
            own[7 + half] += later == level
            own[9 + half] += later > level
            own[11] += intensity[firm, t] > 0
            own[12] += intensity[firm, t]
            own[13] += ratio
            own[14] += ratio >= SPIKE
            own[15] += ratio > 0
            own[16] += ratio * ratio
            own[17] += x
            own[18] += x * x
            own[19] += x * ratio
    return sums


def from_sums(totals: Array) -> Array:
    """Turn rows of `firm_sums`, added over firms, into rows of moments."""
    rows, level, square, at_risk, exits, low, high, *moves, performers, intensity = totals.T[:13]
    with np.errstate(invalid="ignore", divide="ignore"):
        ratio, spikes, positive, ratio_square, x, x_square, cross = totals.T[13:] / (low + high)
        spread = np.sqrt((ratio_square - ratio**2) * (x_square - x**2))
        moments = [
            performers / (low + high),
            intensity / np.maximum(performers, 1),
            level / rows,
            np.sqrt(square / rows - (level / rows) ** 2),
            *(np.array(moves) / np.maximum([low, high, low, high], 1)),
            ratio,
            spikes,
            positive,
            (cross - x * ratio) / spread,
            exits / at_risk,
        ]
    return np.array(moments).T


def check_columns(panel: Panel, rows: Indices, names: Sequence[Column]) -> tuple[DataWarning, ...]:
    """Check capital, value added, R&D and investment, and refuse what no fit could use."""
    columns, warnings = read_numbers(panel, rows, names[:2], names[2:])
    for name in names[:2]:
        if (bad := np.abs(columns[name][rows]) > _LARGEST_LOG).any():
            raise DataError(
                f"Column {name!r} must hold logs, but does not in {count_rows(bad)}. Take "
                "numpy.log of levels, and set codes for missing values to NaN.",
                rows=offending_rows(panel.column(name).iloc[rows], bad),
            )
    spent = columns[names[2]][rows]
    check_amounts(panel.column(names[2]).iloc[rows], np.where(spent == np.inf, 0, spent), "R&D")
    return warnings


class Tally(NamedTuple):
    """Totals by measured rung, over the data's firms or the model's.

    `pairs` counts firms by this period's rung and the next. Of those firms, `rd` has the number
    with known R&D, the performers and their intensity; `investment` the number with known
    investment, and the sums of the ratio, of spikes, of positive ratios and of squares.
    """

    present: Array
    exit_rate: float
    pairs: Array
    rd: Array
    investment: Array

    def moments(self, grid: Array, split: int) -> Array:
        """Return the 13 moments. Rungs from `split` up count as high."""
        by_rung = self.pairs.sum(axis=1), self.pairs.diagonal(), np.triu(self.pairs, 1).sum(axis=1)
        halves = np.add.reduceat(by_rung, [0, split], axis=1)
        level, stayers = np.exp(grid), self.pairs.sum()
        rd, (known, *investment) = self.rd.sum(axis=0), self.investment.sum(axis=0)
        firms, ratios = self.investment.T[:2]
        with_knowledge = firms @ grid, firms @ grid**2, ratios @ grid
        totals: list[Any] = [
            [self.present.sum(), self.present @ level, self.present @ level**2, 1, self.exit_rate],
            halves.ravel(),
            rd[1:] * stayers / rd[0],
            np.array([*investment, *with_knowledge]) * stayers / known,
        ]
        return from_sums(np.concatenate(totals))


@dataclass(frozen=True, eq=False, kw_only=True)
class Observed(Stored, tag="observed"):
    """The sample's rows. R&D over value added and investment over capital may be missing."""

    sample: Sample
    period: Indices
    capital: Array
    value_added: Array
    intensity: Array
    investment: Array
    is_entrant: Mask
    names: tuple[Column, Column]

    @classmethod
    def read(
        cls,
        panel: Panel,
        sample: Sample,
        capital: Column,
        value_added: Column,
        spending: tuple[Column, Column],
    ) -> Self:
        """Read R&D and investment on the sample's rows, and refuse what no fit could use."""
        rd, investment = (as_numbers(panel.column(name))[sample.rows] for name in spending)
        ratios = rd / np.exp(sample[value_added]), investment / np.exp(sample[capital])
        intensity, investment = (np.where(np.isfinite(x), x, np.nan) for x in ratios)
        observed = cls(
            sample=sample,
            period=periods_of(sample),
            capital=sample[capital],
            value_added=sample[value_added],
            intensity=intensity,
            investment=investment,
            is_entrant=entrants_of(panel, sample),
            names=spending,
        )
        observed._check()
        return observed

    @property
    def periods(self) -> int:
        """The number of periods from the first to the last."""
        return int(self.period.max()) + 1

    @property
    def shows_sales_of_capital(self) -> bool:
        """Whether investment is ever negative. If not, a firm that sells capital reports zero."""
        return bool((self.investment < 0).any())

    @property
    def market_size(self) -> float:
        """The mean of each period's total value added."""
        return float(np.exp(self.value_added).sum() / self.periods)

    @property
    def entry_rate(self) -> float:
        """The mean number of entrants in each period after the first."""
        return float(self.is_entrant.sum() / (self.periods - 1))

    def tally(self, rungs: Indices, size: int, firm_weights: Array) -> Tally:
        """Add up the weighted firms, given each row's measured rung."""
        weights, (now, later), (at_risk, exits) = (
            firm_weights[self.sample.firm],
            self._moves(),
            self._exits(),
        )

        def by_rung(values: Array, *features: Array) -> Array:
            known = np.isfinite(values)
            sums = [np.where(known, x, 0)[now] * weights[now] for x in (known, *features)]
            return np.array([np.bincount(rungs[now], x, size) for x in sums]).T

        rd, ratio = self.intensity, self.investment
        pairs = np.bincount(rungs[now] * size + rungs[later], weights[now], size**2)
        return Tally(
            np.bincount(rungs, weights, size),
            weights[exits].sum() / weights[at_risk].sum(),
            pairs.reshape(size, size),
            by_rung(rd, rd > 0, rd),
            by_rung(ratio, ratio, ratio >= SPIKE, ratio > 0, ratio**2),
        )

    def warnings(self) -> Iterator[DataWarning]:
        """Point out spending that is often missing."""
        for name, values in zip(self.names, (self.intensity, self.investment), strict=True):
            if (share := np.isnan(values[self._moves()[0]]).mean()) > MISSING_SPENDING:
                yield DataWarning(
                    f"Column {name!r} is missing in {share:.0%} of the rows, which its moments "
                    "leave out.",
                    remedy="If missing means that the firm spent nothing, fill it with zeros.",
                )

    def _moves(self) -> tuple[Indices, Indices]:
        later = np.flatnonzero((earlier := self.sample.lag_rows()) >= 0)
        return earlier[later], later

    def _exits(self) -> tuple[Mask, Mask]:
        at_risk, sample = self.period < self.periods - 1, self.sample
        return at_risk, at_risk & (sample.time >= sample.last_seen[sample.firm])

    def _check(self) -> None:
        (rd, investment), now = self.names, self._moves()[0]
        if self.periods < 3:
            raise DataError(f"The panel has {self.periods} periods, and the ladder needs three.")
        if (seen := len(np.unique(self.period))) < self.periods:
            raise DataError(
                f"{self.periods - seen} of the {self.periods} periods have no usable row, so entry "
                "and exit cannot be dated. Keep a run of successive periods."
            )
        needs = {
            "firms enter after the first period": self.is_entrant,
            "firms exit before the last period": self._exits()[1],
            f"rows of firms that stay have {rd!r} above zero": self.intensity[now] > 0,
            f"rows of firms that stay have {investment!r} above zero": self.investment[now] > 0,
        }
        for what, cases in needs.items():
            if cases.sum() < _FEWEST:
                raise DataError(
                    f"Only {cases.sum()} {what}. The model is one of entry, exit, R&D and "
                    f"investment, and needs at least {_FEWEST} cases of each."
                )
        if (usual := np.median(self.intensity[self.intensity > 0])) > 2:
            raise DataError(
                f"Column {rd!r} is usually {usual:,.0f} times value added. It must be in levels, "
                "and in the same money as value added and capital."
            )
