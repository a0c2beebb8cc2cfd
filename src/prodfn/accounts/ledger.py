"""Read the nominal amounts and their deflators, and look for what spoils real accounts."""

import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from prodfn.core.arguments import named_columns, suggestion
from prodfn.core.data.checks import share_warnings
from prodfn.core.data.lookup import values_by_row
from prodfn.core.data.numbers import column_warnings, read_numbers
from prodfn.core.data.panel import Panel
from prodfn.core.errors import DataError, DataWarning, SpecificationError, count, listing
from prodfn.core.numerics.order import quantiles
from prodfn.core.thresholds import (
    DEFLATOR_BREAK,
    DEFLATOR_RATIO,
    JUMP,
    LARGEST_LOG,
    TINY_COST_SHARE,
    USUAL_INVESTMENT,
    USUAL_SHARES,
)
from prodfn.core.types import Array, Column, Mask

# With fewer, a period's median change says little.
_FEWEST_FIRMS = 10


class Ledger:
    """Each role's `nominal` and `real` levels, in the panel's sorted rows.

    `keys` are the columns by which tables go: any industry, and the time. A row `follows` if the
    one before it is its lag. `doubts` concern values that stay in the data, and `losses` those that
    are dropped.
    """

    def __init__(self, panel: Panel, columns: Mapping[str, Column], keys: list[Column]) -> None:
        self.panel, self.columns, self.keys = panel, columns, keys
        read = read_numbers(panel, panel.rows, others=list(columns.values()))
        found = {role: read.columns[name][panel.rows] for role, name in columns.items()}
        self.nominal = {role: np.where(np.isinf(x), np.nan, x) for role, x in found.items()}
        self.real, self.prices = dict(self.nominal), dict[str, Array]()
        self._book = self.nominal.get("capital", np.zeros(0))
        self.user_cost: Array | None = None
        is_next = (np.diff(panel.firm_codes) == 0) & (np.diff(panel.calendar) == panel.step)
        self.follows: Mask = np.append(False, is_next)
        self.doubts, self.losses = [*read.warnings], [*self._negative_warnings()]

    def rate(self, argument: str, given: Any) -> Array:
        """Read a rate for each period, such as depreciation, which must lie from 0 to 1."""
        values = self._by_row(argument, given)
        if (bad := (values < 0) | (values > 1)).any() or np.isnan(values).all():
            name = f" {given!r}" if isinstance(given, str) else ""
            raise DataError(
                f"{argument}{name} must be a fraction from 0 to 1, such as 0.1 for 10%, not "
                f"{listing(np.unique(values[bad]), 3) or 'missing'}."
            )
        self.losses += self._cell_warnings(argument, np.isnan(values))
        return values

    def deflate(self, deflators: Any, real: Any, needed: list[str]) -> None:
        """Make the `needed` roles real: by their deflators, or from columns that are so already."""
        real = named_columns("real", real or {}, "{'revenue': 'real_sales'}")
        if isinstance(deflators, Mapping):
            deflators = dict(deflators)
        else:
            deflators = {x: deflators for x in needed if deflators is not None and x not in real}
        for argument, given in (("deflators", deflators), ("real", real)):
            for role in given:
                if role not in self.columns or role == "labour":
                    known = suggestion(role, [x for x in self.columns if x != "labour"])
                    raise SpecificationError(f"{argument} names {role!r}, no amount here. {known}")
        if both := [role for role in real if role in deflators]:
            raise SpecificationError(f"Give {listing(both)} in deflators or in real, not in both.")

        read = read_numbers(self.panel, self.panel.rows, others=list(real.values()))
        self.doubts += read.warnings
        for role, name in real.items():
            self.real[str(role)] = values = read.columns[name][self.panel.rows]
            self.prices[str(role)] = _positive(self.nominal[str(role)]) / _positive(values)
        by_row = dict[int, Array]()  # one table often serves every amount, and is slow to look up
        for role, given in deflators.items():
            if id(given) not in by_row:
                by_row[id(given)] = self._by_row(f"The deflator of {role}", given)
            self._divide(role, self._prices(role, given, by_row[id(given)]))
        gaps = {x: np.isnan(self.prices[x]) & (self.nominal[x] > 0) for x in deflators}
        if roles := [role for role, rows in gaps.items() if rows.any()]:
            lacking = np.logical_or.reduce([*gaps.values()])
            self.losses += self._cell_warnings(f"The deflator of {listing(roles)}", lacking)
        if "investment" in set(self.columns) - set(self.prices) and "capital" in self.prices:
            self._divide("investment", self.prices["capital"])
        if plain := [role for role in needed if role not in self.prices]:
            self.doubts.append(
                DataWarning(
                    f"With no deflator, the amounts of {listing(plain)} are taken as real, so any "
                    "inflation passes for growth. Give them in `deflators`; use 1 for an amount "
                    "that is real already."
                )
            )

    def unit_warnings(self, bills: list[str], kept: Mask) -> Iterator[DataWarning]:
        """Point out amounts, in the rows that are kept, that are not in the units of the others."""
        for role, name in self.columns.items():
            if role != "investment":
                yield from self._jump_warnings(name, np.where(kept, self.real[role], np.nan))
        output = "revenue" if "revenue" in self.columns else "value_added"
        earned = self.nominal[output][kept]
        low, high = quantiles(earned, (0.1, 0.9))
        if earned.max() < LARGEST_LOG and high < 2 * low and len(earned) > LARGEST_LOG:
            yield DataWarning(
                f"Column {self.columns[output]!r} runs only from {earned.min():.3g} to "
                f"{earned.max():.3g}, so it looks like logs. Accounts takes levels: use numpy.exp."
            )
        for role in (x for x in ("materials", "wage_bill") if x in bills):
            shares = np.log(self.nominal[role][kept] / earned)
            yield from share_warnings(
                self.columns[role], shares, USUAL_SHARES[1], "shares", "amounts"
            )
        yield from self._capital_warnings(kept, earned)
        yield from itertools.islice(self._break_warnings(kept), 1)
        if {"revenue", "materials"} <= set(self.columns):
            ones = np.ones(len(kept))
            ratio = np.median(
                (self.prices.get("revenue", ones) / self.prices.get("materials", ones))[kept]
            )
            if abs(np.log(ratio)) > np.log(DEFLATOR_RATIO):
                yield DataWarning(
                    f"The deflator of revenue is typically {ratio:.3g} times that of materials, so "
                    "real value added subtracts amounts in different units. Give both one base."
                )

    def _capital_warnings(self, kept: Mask, earned: Array) -> Iterator[DataWarning]:
        if "capital" not in self.columns:
            return
        if self.user_cost is not None:
            share = np.median((self.user_cost * self.nominal["capital"])[kept] / earned)
            if not TINY_COST_SHARE < share < USUAL_SHARES[1]:
                yield DataWarning(
                    f"The cost of capital {self.columns['capital']!r} is typically {share:.3g} "
                    "times revenue. Give both in one unit of money, or the cost shares are wrong."
                )
        rates = self.nominal.get("investment", np.nan) / _positive(self._book)
        low, high = USUAL_INVESTMENT
        if (rates > 0).any() and not low < (rate := np.median(rates[rates > 0])) < high:
            yield DataWarning(
                f"Investment {self.columns['investment']!r} is typically {rate:.3g} times capital "
                f"{self.columns['capital']!r}. Give both in one unit of money."
            )

    def _break_warnings(self, kept: Mask) -> Iterator[DataWarning]:
        """Point out a deflator that moves while the amounts do not, as where its base changes."""
        panel = self.panel
        now = np.flatnonzero(self.follows[1:] & kept[1:] & kept[:-1]) + 1
        for role in (x for x in self.prices if x in ("revenue", "value_added", "materials")):
            both = _positive(np.array([self.nominal[role], self.real[role]]))
            changes = pd.DataFrame(np.log(both[:, now] / both[:, now - 1]).T)
            periods = changes.groupby(panel.calendar[now])
            typical = periods.median()[periods.size() >= _FEWEST_FIRMS]
            for time, nominal, real in typical.itertuples():
                if abs(real) > max(DEFLATOR_BREAK, 2 * abs(nominal)):
                    yield DataWarning(
                        f"In {panel.periods()[time]}, the typical firm's {self.columns[role]!r} "
                        f"changes by {np.expm1(nominal):.0%}, but by {np.expm1(real):.0%} in real "
                        "terms. Check that its deflator is a price index with one base year."
                    )

    def _by_row(self, argument: str, given: Any) -> Array:
        return values_by_row(self.panel, argument, given, self.keys)[self.panel.rows]

    def _prices(self, role: str, given: Any, prices: Array) -> Array:
        name = given if isinstance(given, str) else f"deflator of {role}"
        if np.isnan(_positive(prices)).all():
            raise DataError(
                f"The deflator of {role} has no positive value. It must be a price index in levels."
            )
        # A price index has few distinct values, and one such as 99 or 99.9 is no code.
        is_odd = ~((prices > 0) & (prices < 10 * np.median(prices[prices > 0])))
        if (is_odd & ~np.isnan(prices)).any():
            self.doubts += column_warnings({name: prices}, (), self.panel.index, self.panel.rows)
        return _positive(prices)

    def _divide(self, role: str, prices: Array) -> None:
        self.prices[role] = prices
        self.real[role] = np.where(self.nominal[role] == 0, 0.0, self.nominal[role] / prices)

    def _cell_warnings(self, what: str, lacking: Mask) -> Iterator[DataWarning]:
        if len(rows := self.panel.rows[lacking & self.panel.measured]):
            cells = pd.MultiIndex.from_arrays([self.panel.column(x).iloc[rows] for x in self.keys])
            labels = cells.unique() if self.keys[1:] else cells.get_level_values(0).unique()
            yield DataWarning(
                f"{what} has no usable value for {count(len(rows), 'row')}, in "
                f"{listing(labels, 3)} of {listing(self.keys)}. Fill those in to keep the rows."
            )

    def _negative_warnings(self) -> Iterator[DataWarning]:
        signed = ("investment", "value_added")
        found = [
            f"{self.columns[role]!r} in {self._rows(values < 0)}"
            for role, values in self.nominal.items()
            if role not in signed and (values < 0).any()
        ]
        if found:
            yield DataWarning(
                f"Some amounts are negative: {'; '.join(found)}. They count as missing. If your "
                "source writes costs with a minus sign, change the sign."
            )

    def _jump_warnings(self, name: Column, values: Array) -> Iterator[DataWarning]:
        places = np.flatnonzero(values > 0)
        is_same_firm = np.diff(self.panel.firm_codes[places]) == 0
        jumps = places[1:][is_same_firm & (np.abs(np.diff(np.log(values[places]))) > np.log(JUMP))]
        if len(jumps):
            yield DataWarning(
                f"In real terms, {name!r} changes over {JUMP:.0f}-fold since the firm's last row "
                f"in {self._rows(jumps)}, as when a firm reports in thousands. Those values are "
                "kept, and can decide a result: correct them, or set them to NaN."
            )

    def _rows(self, which: Any) -> str:
        rows = np.sort(self.panel.rows[which])
        return f"{count(len(rows), 'row')} ({listing(self.panel.index[rows], 3)})"


def _positive(values: Array) -> Array:
    return np.where((values > 0) & (values < np.inf), values, np.nan)
