"""Look for amounts and deflators whose unit, currency or base differs from the others'."""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from prodfn.accounts.deflation import Ledger, positive
from prodfn.core.data.checks import share_warnings
from prodfn.core.data.columns import as_numbers, plain_labels
from prodfn.core.errors import DataError, DataWarning, count, count_rows, listing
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

# With fewer, a period's median change says little.
_FEWEST_FIRMS = 10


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
