"""The stock of experience, S_t = δ·S_{t-1} + Q_{t-1}, along each firm's history of output."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from prodfn.core.data.columns import as_numbers, offending_rows
from prodfn.core.data.panel import Panel
from prodfn.core.data.sample import Sample, select_sample
from prodfn.core.errors import DataError, SpecificationError, count, count_rows
from prodfn.core.storage.stored import Stored
from prodfn.core.types import Array, Column, Indices, Mask

_LONGEST_GAP = 100


@dataclass(frozen=True, eq=False)
class OutputHistories(Stored, tag="output_histories"):
    """Unbroken spells of log output, one after another, and the rule for each one's first stock.

    A row that the model drops for a missing input still adds to the stock, so the entries here
    are more than the sample's rows. `entries` gives each of those rows' entry.
    """

    output: Array
    # The number of periods since the spell began.
    tenure: Indices
    # For each spell: its known log stock, or NaN and the age from which to backcast it.
    given: Array
    age: Array
    entries: Indices
    # For each of the sample's rows: whether its stock may be used.
    usable: Mask
    description: str

    @classmethod
    def build(
        cls,
        panel: Panel,
        sample: Sample,
        output: Column,
        *,
        initial: Column,
        age: float | Column,
        burn_in: int,
        gaps: str,
    ) -> Self:
        """Follow each firm's output through the panel, under the rules of `Experience`."""
        produced = np.full(len(panel.index), np.nan)
        produced[sample.present] = as_numbers(panel.column(output))[sample.present]
        seen = select_sample(panel.assign({output: produced}), [output])
        distance = np.diff(seen.time, prepend=0)
        is_first = np.diff(seen.firm, prepend=-1) > 0
        after_gap = ~is_first & (distance != seen.step)
        bridged = after_gap & (distance % seen.step == 0) & (gaps == "interpolate")
        _check_gaps(panel, seen, np.where(bridged, distance // seen.step, 0))
        starts = is_first | (after_gap & ~bridged)
        place = np.cumsum(np.where(bridged, distance // seen.step, 1)) - 1
        spell = np.cumsum(starts) - 1
        entries = np.arange(place[-1] + 1)
        tenure = entries - np.maximum.accumulate(np.isin(entries, place[starts]) * entries)

        given = np.full(starts.sum(), np.nan)
        if initial is not None:
            given[is_first[starts]] = _initial_stocks(panel, seen, initial, sample.present)
        backcast = np.isnan(given)
        ages = _ages(panel, seen.rows[starts], age, backcast)
        # A firm of age zero has no experience yet, and the log of that cannot be used.
        wait = np.where(backcast, np.maximum(burn_in, ages == 0), 0)
        usable = tenure[place] >= wait[spell]
        if gaps == "drop":
            usable &= is_first[starts][spell]

        position = np.empty(len(panel.index), dtype=int)
        position[seen.rows] = np.arange(len(seen))
        rows = position[sample.rows]
        n_backcast = int((backcast & is_first[starts]).sum())
        words = [f"backcast for {count(n_backcast, 'firm')}"]
        if initial is not None:
            words.insert(0, f"{initial} for {count(seen.n_firms - n_backcast, 'firm')}")
        fate = {
            "restart": "a new backcast",
            "interpolate": "interpolation",
            "drop": "no later rows",
        }
        if after_gap.any():
            words.append(f"{count(int(after_gap.sum()), 'gap')} in output, met by {fate[gaps]}")
        if backcast.any():
            words.append(f"backcasts assume age {age}, with a burn-in of {burn_in}")
        filled = np.interp(entries, place, seen[output])
        return cls(filled, tenure, given, ages, place[rows], usable[rows], "; ".join(words))

    def stocks(self, persistence: Array) -> Array:
        """Return the log stock in each of the sample's rows (columns), for each δ (rows).

        See :eq:`experience-motion` in the manual.
        """
        return self.replay(persistence, lambda entries, _: self.output[entries])[:, self.entries]

    def backcast_shares(self, persistence: float) -> Array:
        """Return the share of each row's stock that is left of a backcast."""
        stocks = self.replay(np.array([persistence]), lambda entries, _: self.output[entries])[0]
        is_first = self.tenure == 0
        spell = np.cumsum(is_first) - 1
        first = np.where(np.isnan(self.given), stocks[is_first], -np.inf)[spell]
        with np.errstate(invalid="ignore"):
            shares = np.exp(first + self.tenure * np.log(persistence) - stocks)
        return np.nan_to_num(shares[self.entries])

    def restarted(self, periods: int) -> Self:
        """Return the histories with each backcast made this much later, and as long a burn-in."""
        spell = np.cumsum(self.tenure == 0) - 1
        is_moved = np.isnan(self.given)[spell] & (self.tenure >= periods)
        tenure = self.tenure - periods * is_moved
        firsts, is_guess = spell[tenure == 0], np.isnan(self.given)[spell[self.entries]]
        wait = self.tenure[self.entries][self.usable & is_guess].min(initial=len(tenure))
        return replace(
            self,
            tenure=tenure,
            given=self.given[firsts],
            age=self.age[firsts] + periods * is_moved[tenure == 0],
            usable=self.usable & (~is_guess | (self.tenure[self.entries] >= wait + periods)),
        )

    def replay(self, persistence: Array, produce: Callable[[Indices, Array], Array]) -> Array:
        """Accumulate log stocks for all entries, given log output as a function of the stock."""
        decay = np.log(persistence)[:, None]
        stocks = np.empty((len(persistence), len(self.output)))
        now = np.flatnonzero(self.tenure == 0)
        stocks[:, now] = self._first_stocks(persistence, self.output[now])
        continues = np.append(self.tenure[1:] > 0, False)
        while len(now):
            added = np.logaddexp(stocks[:, now] + decay, produce(now, stocks[:, now]))
            stocks[:, now[continues[now]] + 1] = added[:, continues[now]]
            now = now[continues[now]] + 1
        return stocks

    def _first_stocks(self, persistence: Array, output: Array) -> Array:
        """Backcast as if the firm had produced its first output for `age` periods."""
        backcast, delta = np.isnan(self.given), persistence[:, None]
        if (persistence == 1).any() and np.isinf(self.age[backcast]).any():
            raise SpecificationError(
                "With persistence 1 the stock has no steady state. Give a finite age."
            )
        with np.errstate(divide="ignore", invalid="ignore"):
            periods = np.where(delta < 1, (1 - delta**self.age) / (1 - delta), self.age)
            return np.where(backcast, output + np.log(periods), self.given)


def _check_gaps(panel: Panel, seen: Sample, lengths: Indices) -> None:
    """Refuse to interpolate across a gap far longer than the whole panel has periods."""
    if lengths.max() > max(_LONGEST_GAP, 2 * len(np.unique(seen.time))):
        ends = np.zeros(len(panel.index), dtype=bool)
        ends[seen.rows[lengths.argmax() - 1 : lengths.argmax() + 1]] = True
        raise DataError(
            f"A firm's output would be interpolated across {lengths.max():,} periods of "
            f"{panel.time!r}, between {count_rows(ends)}. Correct the time if it is mistyped, or "
            "use gaps='restart'.",
            rows=offending_rows(panel.column(panel.time), ends),
        )


def _initial_stocks(panel: Panel, seen: Sample, initial: Column, present: Indices) -> Array:
    """Read each firm's first stock. It does not apply if that row's output is missing."""
    column = panel.column(initial)
    values, rows = as_numbers(column), seen.rows[seen.first_rows]
    firm_starts = panel.first_of_each_firm(present)
    bad = np.zeros(len(values), dtype=bool)
    bad[rows] = np.isinf(values[rows])
    if bad.any():
        raise DataError(
            f"Column {initial!r} must hold finite log stocks, but does not in {count_rows(bad)}. "
            "For a firm with no experience, use NaN and age 0.",
            rows=offending_rows(column, bad),
        )
    stocks = np.where(np.isin(rows, firm_starts), values[rows], np.nan)
    if np.isnan(stocks).all():
        raise DataError(f"Column {initial!r} has no value in any firm's first row.")
    if abs(gap := np.nanmedian(stocks - seen[next(iter(seen.columns))][seen.first_rows])) > 6:
        raise DataError(
            f"Column {initial!r} is typically {gap:.3g} above log output. It must hold the log of "
            "a stock, in the units of output."
        )
    return stocks


def _ages(panel: Panel, rows: Indices, age: float | Column, needed: Mask) -> Array:
    if isinstance(age, int | float | np.number):
        if not float(age) >= 0:
            raise SpecificationError(f"age must be a column, or a number from 0 to {math.inf}.")
        return np.full(len(rows), float(age))
    column = panel.column(age)
    values = as_numbers(column)
    bad = np.zeros(len(values), dtype=bool)
    bad[rows] = needed & ~(values[rows] >= 0)
    if bad.any():
        raise DataError(
            f"Column {age!r} must give an age of zero or more where a stock is backcast, but does "
            f"not in {count_rows(bad)}.",
            rows=offending_rows(column, bad),
        )
    return values[rows]
