"""Read nominal amounts, check their units, deflate them, and build capital."""

import itertools
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from prodfn.core.arguments import named_columns, suggestion
from prodfn.core.data.checks import column_warnings, read_numbers, share_warnings
from prodfn.core.data.columns import as_codes, as_numbers, plain_labels, row_labels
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
from prodfn.core.numerics.order import quantiles
from prodfn.core.thresholds import (
    ALIKE_BASES,
    CONVERTED_FIRMS,
    DEFLATOR_BREAK,
    DEFLATOR_RATIO,
    JUMP,
    LARGEST_LOG,
    NEW_CURRENCY,
    TINY_COST_SHARE,
    USUAL_INVESTMENT,
    USUAL_SHARES,
)
from prodfn.core.types import Array, Column, Indices, Mask

_PERIODS = 3
_OF_CAPITAL = ("capital", "investment")
# With fewer, a period's median change says little.
_FEWEST_FIRMS = 10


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


def unit_warnings(amounts: Ledger, bills: list[str], kept: Mask) -> Iterator[DataWarning]:
    """Point out amounts, in the rows that are kept, that are not in the units of the others."""
    for role, name in amounts.columns.items():
        if role != "investment":
            yield from _jump_warnings(amounts, name, np.where(kept, amounts.real[role], np.nan))
    output = amounts.output
    earned = amounts.nominal[output][kept]
    low, high = quantiles(earned, (0.1, 0.9))
    if earned.max() < LARGEST_LOG and high < 2 * low and len(earned) > LARGEST_LOG:
        yield DataWarning(
            f"Column {amounts.columns[output]!r} is small, and alike in all firms, so it looks "
            "like logs.",
            remedy="Accounts takes levels: use numpy.exp.",
        )
    for role in (x for x in ("materials", "wage_bill") if x in bills):
        shares = np.log(amounts.nominal[role][kept] / earned)
        yield from share_warnings(
            amounts.columns[role], shares, USUAL_SHARES[1], "shares", "amounts"
        )
    yield from _capital_warnings(amounts, kept, earned)
    now = np.flatnonzero(amounts.follows[1:] & kept[1:] & kept[:-1]) + 1  # kept, with their lags
    breaks = itertools.chain(_break_warnings(amounts, now), _currency_warnings(amounts, now))
    yield from itertools.islice(breaks, 1)
    if cause := _other_base(amounts, "revenue", "materials"):
        yield DataWarning(
            f"{cause}, so real value added subtracts amounts in different units.",
            remedy="Give both one base.",
        )
    yield from itertools.islice(_mixed_base_warnings(amounts), 1)


def check_one_base(amounts: Ledger, first: str, second: str) -> None:
    """Refuse to add up two amounts whose deflators have different bases."""
    if cause := _other_base(amounts, first, second):
        raise DataError(f"{cause}, so the two cannot be added up. Give both one base.")


def _other_base(amounts: Ledger, first: str, second: str) -> str:
    """Say how the bases of two amounts' deflators differ, if they do."""
    if not {first, second} <= set(amounts.columns):
        return ""
    ones = np.ones(len(amounts.panel))
    prices = [amounts.prices.get(role, ones) for role in (first, second)]
    ratio = pd.Series(prices[0] / prices[1]).median()
    if abs(np.log(ratio)) > np.log(DEFLATOR_RATIO):
        return f"The deflator of {first} is typically {ratio:.3g} times that of {second}"
    ours, theirs = (
        _base(amounts, role, x) for role, x in zip((first, second), prices, strict=True)
    )
    if ours is None or theirs is None or ours.label == theirs.label:
        return ""
    # Prices that hardly differ in either base make the choice between them immaterial.
    gaps = np.log(prices[0] / prices[1])[np.isin(amounts.panel.calendar, ours.time + theirs.time)]
    if len(gaps) and not np.nanmean(np.abs(gaps)) > ALIKE_BASES:
        return ""
    return (
        f"The deflator of {first} has its base in {ours.label}, and that of {second} in "
        f"{theirs.label}"
    )


class _Base(NamedTuple):
    """A deflator's base period. `time` holds its place in the calendar, if the panel covers it."""

    label: str
    time: list[int]


def _base(amounts: Ledger, role: str, prices: Array) -> _Base | None:
    """Return the one period in which an index is 1 or 100 throughout, if there is one."""
    panel, table = amounts.panel, amounts.deflators.get(role)
    if times := _periods_at_par(prices, panel.calendar):
        return _Base(str(panel.periods()[times[0]]), times) if len(times) == 1 else None
    if not isinstance(table, pd.Series) or len(table) == len(panel.index):
        return None
    periods = table.index.get_level_values(panel.time if panel.time in table.index.names else -1)
    labels = _periods_at_par(as_numbers(table), plain_labels(periods).to_numpy())
    return _Base(labels[0], []) if len(labels) == 1 else None


def _periods_at_par(prices: Array, periods: Any) -> list[Any]:
    is_other = np.minimum(np.abs(prices - 1), np.abs(prices / 100 - 1)) > 1e-6
    return list(set(pd.unique(periods[~np.isnan(prices)])) - set(pd.unique(periods[is_other])))


def _mixed_base_warnings(amounts: Ledger) -> Iterator[DataWarning]:
    """Point out a deflator that is near 1 for some firms and near 100 for others."""
    widest = DEFLATOR_RATIO**1.5
    for role, prices in amounts.prices.items():
        if not np.nanmax(prices) > widest * np.nanmin(prices):
            continue
        ends = pd.Series(prices).groupby(amounts.panel.calendar).quantile([0.02, 0.98]).unstack()
        if (ratio := (ends[0.98] / ends[0.02]).min()) > widest:
            yield DataWarning(
                f"In every period, the deflator of {role} is over {ratio:.0f} times as high for "
                "some firms as for others, so their real amounts do not compare.",
                remedy="Give all industries one base.",
            )


def _currency_warnings(amounts: Ledger, now: Indices) -> Iterator[DataWarning]:
    """Point out a period in which every real amount jumps alike: in all firms, or in some."""
    panel = amounts.panel
    roles = [x for x in amounts.columns if x not in ("labour", "investment", "capital")]
    # The wage bill and book values may have no deflator of their own.
    prices = amounts.prices.get(amounts.output, 1.0)
    levels = [amounts.nominal[x] / amounts.prices.get(x, prices) for x in roles]
    if "capital" in amounts.columns:
        levels.append(amounts.book / amounts.prices.get("capital", prices))
    workers = amounts.nominal.get("labour", np.ones(len(panel)))
    logs = np.log(positive(np.transpose([*levels, workers])))
    changes = pd.DataFrame(logs[now] - logs[now - 1])
    countries = [x for x in panel.firm_columns if x != panel._id_column]
    for name in [None, *countries, *amounts.keys[:-1]]:
        groups = pd.Index([0]).repeat(len(now))
        if name is not None:
            groups = pd.Index(panel.column(name))[panel.rows[now]]
        jumps = _beyond_the_usual(changes, groups, panel.calendar[now])
        of_workers = jumps.pop(len(levels)).abs()
        sizes = _common_size(jumps)
        sizes = sizes.where(sizes > np.log(NEW_CURRENCY[name is not None or len(levels) == 1]), 0)
        # A stock at the start of the period is converted one period after the flows.
        of_flows = _common_size(jumps.iloc[:, : len(roles)])
        sizes = np.maximum(sizes, of_flows.where(of_flows > np.log(NEW_CURRENCY[1]), 0))
        # A slump or a boom moves employment too.
        sizes = sizes[(sizes > 0) & ~(of_workers > sizes / 2)]
        if len(sizes):
            group, time = sizes.idxmax()
            where = "" if name is None else f" where {name!r} is {listing([group])}"
            yield DataWarning(
                f"In {panel.periods()[time]}{where}, the typical firm's real amounts all change by "
                f"a factor of about {np.exp(jumps.loc[group, time].median()):.3g}, as when the "
                "currency or its unit changes.",
                remedy="Convert all periods to one currency.",
            )
    if len(levels) > 2:
        yield from _staggered_warnings(amounts, changes, now)


def _staggered_warnings(
    amounts: Ledger, changes: pd.DataFrame, now: Indices
) -> Iterator[DataWarning]:
    """Point out many firms whose amounts all jump one way, each firm in a period of its own."""
    of_money, of_workers = changes.iloc[:, :-1] - changes.median().iloc[:-1], changes.iloc[:, -1]
    sizes = _common_size(of_money)
    is_jump = (sizes > np.log(NEW_CURRENCY[1])) & ~(of_workers.abs() > sizes / 2)
    signs = np.sign(of_money.iloc[:, 0]) * is_jump
    firms = len(pd.unique(amounts.panel.firm_codes[now]))
    if abs(signs.sum()) > max(_FEWEST_FIRMS, CONVERTED_FIRMS * firms):
        rows = (signs == np.sign(signs.sum())).to_numpy()
        yield DataWarning(
            "All of a firm's real amounts change by a factor of about "
            f"{np.exp(np.median(of_money[rows])):.3g} in {count_rows(rows)}, as when firms adopt a "
            "new currency in different periods.",
            rows=amounts.labels(now[rows]),
            remedy="Convert all rows to one currency.",
        )


def _common_size(changes: pd.DataFrame) -> pd.Series:
    """Return how far all of a row's columns move in one direction; negative if they do not."""
    return np.maximum(changes.min(axis=1), -changes.max(axis=1))


def _beyond_the_usual(changes: pd.DataFrame, groups: Any, times: Indices) -> pd.DataFrame:
    """Return each group and period's median changes, less those of the group's median period."""
    cells = changes.groupby([groups, times], observed=True)
    typical = cells.median()[cells.size() >= _FEWEST_FIRMS]
    periods = typical.groupby(level=0, observed=True)
    return typical - periods.transform("median").where(periods.transform("count") > 2, 0.0)


def _capital_warnings(amounts: Ledger, kept: Mask, earned: Array) -> Iterator[DataWarning]:
    if "capital" not in amounts.columns:
        return
    if amounts.user_cost is not None:
        share = np.median((amounts.user_cost * amounts.nominal["capital"])[kept] / earned)
        if not TINY_COST_SHARE < share < USUAL_SHARES[1]:
            yield DataWarning(
                f"The cost of capital {amounts.columns['capital']!r} is typically {share:.3g} "
                "times revenue.",
                remedy="Give both in one unit of money, or the cost shares are wrong.",
            )
    rates = amounts.nominal.get("investment", np.nan) / positive(amounts.book)
    low, high = USUAL_INVESTMENT
    if (rates > 0).any() and not low < (rate := np.median(rates[rates > 0])) < high:
        yield DataWarning(
            f"Investment {amounts.columns['investment']!r} is typically {rate:.3g} times capital "
            f"{amounts.columns['capital']!r}.",
            remedy="Give both in one unit of money.",
        )


def _break_warnings(amounts: Ledger, now: Indices) -> Iterator[DataWarning]:
    """Point out a deflator that moves while the amounts do not, as where its base changes."""
    panel = amounts.panel
    for role in (x for x in amounts.prices if x in ("revenue", "value_added", "materials")):
        both = positive(np.array([amounts.nominal[role], amounts.real[role]]))
        changes = pd.DataFrame(np.log(both[:, now] / both[:, now - 1]).T)
        periods = changes.groupby(panel.calendar[now])
        typical = periods.median()[periods.size() >= _FEWEST_FIRMS]
        for time, nominal, real in typical.itertuples():
            if abs(real) > max(DEFLATOR_BREAK, 2 * abs(nominal)):
                yield DataWarning(
                    f"In {panel.periods()[time]}, the typical firm's {amounts.columns[role]!r} "
                    f"changes by {np.expm1(nominal):.0%}, but by {np.expm1(real):.0%} in real "
                    "terms.",
                    remedy="Check that its deflator is a price index with one base year.",
                )


def _jump_warnings(amounts: Ledger, name: Column, values: Array) -> Iterator[DataWarning]:
    places = np.flatnonzero(values > 0)
    is_same_firm = np.diff(amounts.panel.firm_codes[places]) == 0
    jumps = places[1:][is_same_firm & (np.abs(np.diff(np.log(values[places]))) > np.log(JUMP))]
    if len(jumps):
        yield DataWarning(
            f"In real terms, {name!r} changes over {JUMP:.0f}-fold since the firm's last row in "
            f"{count(len(jumps), 'row')}, as when a firm reports in thousands.",
            rows=amounts.labels(jumps),
            remedy="Those values are kept, and can decide a result: correct them, or set them to "
            "NaN.",
        )
