"""Read the nominal amounts, deflate them, and build capital by perpetual inventory."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from prodfn.core.arguments import named_columns, suggestion
from prodfn.core.data.checks import column_warnings, read_numbers
from prodfn.core.data.columns import as_codes, row_labels
from prodfn.core.data.groups import values_by_row
from prodfn.core.data.panel import Panel
from prodfn.core.errors import (
    DataError,
    DataWarning,
    SpecificationError,
    count,
    count_rows,
    listing,
)
from prodfn.core.types import Array, Column, Indices, Mask

_PERIODS = 3
_OF_CAPITAL = ("capital", "investment")


def perpetual_inventory(
    book: Array, investment: Array, depreciation: Array, follows: Mask, same_period: bool
) -> tuple[Array, Mask]:
    """Return K_t = (1 - δ)·K_{t-1} + I_{t-1}, and mark the rows that start from book value.

    All amounts are real, and sorted by firm and time. A row `follows` if the one before it is its
    lag. A stock starts again after a gap, a missing investment, or a sale of all that there was.
    """
    stock, starts = np.where(book > 0, book, np.nan), np.ones(len(book), dtype=bool)
    rows = np.flatnonzero(~follows)
    while len(rows := rows[np.append(follows, False)[rows + 1]] + 1):
        built = (1 - depreciation[rows]) * stock[rows - 1] + investment[rows - (not same_period)]
        stock[rows[built > 0]], starts[rows] = built[built > 0], ~(built > 0)
    return stock, starts


def steady_stock(investment: Array, depreciation: Array, growth: float, follows: Mask) -> Array:
    """Return K_t = I_t / (δ + g), the stock that this investment would keep growing at rate g.

    Investment is lumpy, so I_t is its mean over this period and the next two, net of growth.
    """
    spell, paths = np.cumsum(~follows), [investment]
    for ahead in range(1, _PERIODS):
        later = np.minimum(np.arange(len(spell)) + ahead, len(spell) - 1)
        is_own = (spell[later] == spell) & (later == np.arange(len(spell)) + ahead)
        paths.append(np.where(is_own, investment[later] / (1 + growth) ** ahead, np.nan))
    usual = pd.DataFrame(np.transpose(paths)).mean(axis=1).to_numpy()
    return usual / np.where(depreciation + growth > 0, depreciation + growth, np.nan)


def lost_since(stock: Array, follows: Mask) -> Indices:
    """Return, for each row without a stock, the row in which the firm's run without one began."""
    goes_on = follows & np.isnan(np.roll(stock, 1))
    return np.maximum.accumulate(np.where(goes_on, 0, np.arange(len(stock))))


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
        self.deflators: dict[str, Any] = {}  # as they were given
        self.book = self.nominal.get("capital", np.zeros(0))
        self.user_cost: Array | None = None
        # The rows for which perpetual inventory built no stock, by the step that drops them.
        self.lost_capital: dict[str, Mask] = {}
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

        self.deflators = deflators
        read = read_numbers(self.panel, self.panel.rows, others=list(real.values()))
        self.doubts += read.warnings
        for role, name in real.items():
            self.real[str(role)] = values = read.columns[name][self.panel.rows]
            prices = positive(self.nominal[str(role)]) / positive(values)
            self.prices[str(role)] = self._filled(prices) if role in _OF_CAPITAL else prices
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
            self.deflators["investment"] = deflators.get("capital")
        if plain := [role for role in needed if role not in self.prices]:
            self.doubts.append(
                DataWarning(
                    f"With no deflator, the amounts of {listing(plain)} are taken as real, so any "
                    "inflation passes for growth.",
                    remedy="Give them in `deflators`; use 1 for an amount that is real already.",
                )
            )

    def typical_growth(self) -> float:
        """Return the median growth of a firm's real output from one period to the next."""
        logs = np.log(positive(self.real[self.output]))
        changes = np.diff(logs)[self.follows[1:]]
        return float(np.expm1(np.nanmedian(changes))) if np.isfinite(changes).any() else 0.0

    def set_capital(self, stock: Array, rates: Array, same_period: bool) -> None:
        """Take a stock from perpetual inventory, and find why any row has none."""
        source = "capital" if "capital" in self.columns else "investment"
        name, start = self.columns["investment"], lost_since(stock, self.follows)
        is_broken, used = np.isnan(stock) & self.follows[start], start - (not same_period)
        lacks_price = np.isnan(self.real[source]) & (self.nominal[source] > 0)
        causes = {
            f"with no hole in {name}": is_broken & np.isnan(self.nominal["investment"][used]),
            f"with a deflator of {name}": is_broken & np.isnan(self.real["investment"][used]),
            "with a rate of depreciation": is_broken & np.isnan(rates[start]),
            f"with capital left after negative {name}": is_broken,
            f"with a deflator of {self.columns[source]}": np.isnan(stock) & lacks_price[start],
        }
        is_left = np.isnan(stock)
        for step, is_lost in causes.items():
            if (is_lost := is_lost & is_left).any():
                self.lost_capital[step], is_left = is_lost, is_left & ~is_lost
        when = "" if source == "capital" else " to start capital from"
        self.lost_capital[f"positive {self.columns[source]}{when}"] = is_left
        if (holes := self.lost_capital.get(f"with no hole in {name}")) is not None:
            self.losses.append(
                DataWarning(
                    f"Capital is unknown in {count_rows(holes)}, because {name!r} is missing "
                    "before them and nothing starts the stock again.",
                    rows=self.labels(holes),
                    remedy="Fill it in, with 0 if the firm did not invest.",
                )
            )
        self.real["capital"], self.nominal["capital"] = stock, stock * self.prices.get(source, 1.0)
        if self.user_cost is not None:
            lacking = (stock > 0) & np.isnan(self.nominal["capital"])
            if lacking.any():
                self.losses.append(
                    DataWarning(
                        f"The cost of capital is unknown in {count_rows(lacking)}, where {source} "
                        "has no price.",
                        rows=self.labels(lacking),
                        remedy=f"Give a complete deflator of {source} in `deflators`.",
                    )
                )

    @property
    def output(self) -> str:
        """The role that stands for output."""
        return "revenue" if "revenue" in self.columns else "value_added"

    def _by_row(self, argument: str, given: Any) -> Array:
        return values_by_row(self.panel, argument, given, self.keys)[self.panel.rows]

    def _prices(self, role: str, given: Any, prices: Array) -> Array:
        name = given if isinstance(given, str) else f"deflator of {role}"
        if np.isnan(positive(prices)).all():
            raise DataError(
                f"The deflator of {role} has no positive value. It must be a price index in levels."
            )
        # A price index has few distinct values, and one such as 99 or 99.9 is no code.
        is_odd = ~((prices > 0) & (prices < 10 * np.median(prices[prices > 0])))
        if (is_odd & ~np.isnan(prices)).any():
            self.doubts += column_warnings({name: prices}, (), self.panel.index, self.panel.rows)
        return positive(prices)

    def _filled(self, prices: Array) -> Array:
        """Give a row with no amount the price that all others in its industry and period show."""
        keys = [as_codes(self.panel.column(name))[self.panel.rows] for name in self.keys]
        cells = pd.Series(prices).groupby(keys)
        is_common = cells.transform("max") < 1.01 * cells.transform("min")
        return np.where(np.isnan(prices) & is_common, cells.transform("median"), prices)

    def _divide(self, role: str, prices: Array) -> None:
        self.prices[role] = prices
        self.real[role] = np.where(self.nominal[role] == 0, 0.0, self.nominal[role] / prices)

    def _cell_warnings(self, what: str, lacking: Mask) -> Iterator[DataWarning]:
        if len(rows := self.panel.rows[lacking & self.panel.measured]):
            cells = pd.MultiIndex.from_arrays([self.panel.column(x).iloc[rows] for x in self.keys])
            labels = cells.unique() if self.keys[1:] else cells.get_level_values(0).unique()
            yield DataWarning(
                f"{what} has no usable value for {count(len(rows), 'row')}, in "
                f"{listing(labels, 3)} of {listing(self.keys)}.",
                remedy="Fill those in to keep the rows.",
            )

    def _negative_warnings(self) -> Iterator[DataWarning]:
        signed = ("investment", "value_added")
        is_negative = {self.columns[x]: v < 0 for x, v in self.nominal.items() if x not in signed}
        if found := [
            f"{x!r} in {count_rows(rows)}" for x, rows in is_negative.items() if rows.any()
        ]:
            yield DataWarning(
                f"Some amounts are negative: {'; '.join(found)}.",
                rows=self.labels(np.any([*is_negative.values()], axis=0)),
                details="They count as missing.",
                remedy="If your source writes costs with a minus sign, change the sign.",
            )

    def labels(self, which: Any) -> list[str]:
        """Name the first of some rows, for a message."""
        return row_labels(self.panel.index[np.sort(self.panel.rows[which])])


def positive(values: Array) -> Array:
    """Return the values, with NaN for any that is not positive and finite."""
    return np.where((values > 0) & (values < np.inf), values, np.nan)
