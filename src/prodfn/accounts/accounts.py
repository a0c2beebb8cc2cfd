"""From nominal accounts in levels to real logs, with a count of every row that is lost."""

from collections.abc import Iterable, Iterator, Mapping
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from prodfn.accounts.deflation import (
    Ledger,
    check_one_base,
    perpetual_inventory,
    steady_stock,
    unit_warnings,
)
from prodfn.core.arguments import check_flag, check_trim, named_columns, one_column
from prodfn.core.data.columns import as_codes, joint_codes
from prodfn.core.data.panel import Panel
from prodfn.core.errors import (
    DataError,
    DataWarning,
    SpecificationError,
    collecting,
    count,
    listing,
    warn,
)
from prodfn.core.numerics.order import in_tails
from prodfn.core.storage.stored import Stored
from prodfn.core.types import Array, Column, Columns, Mask
from prodfn.report.disclosure import Disclosure, Support
from prodfn.report.summary import Summarized, Summary, build_summary

_REAL_NAMES = {
    "revenue": "y",
    "value_added": "va",
    "labour": "l",
    "capital": "k",
    "materials": "m",
    "investment": "i",
}
# A row that is dropped loses these, and keeps its inputs, so that its firm does not seem to exit.
_OUTPUTS = ("y", "va", "revenue", "value_added", "share")
_RESERVED = {*_REAL_NAMES, *_REAL_NAMES.values(), *_OUTPUTS, "wage_bill", "wage", "capital_cost"}


class Accounts(Stored, Summarized, tag="accounts"):
    """Deflate firms' accounts, build capital, take logs and trim, and count what each step drops.

    Every amount is nominal and in levels. Name only those that you have: the sample is the rows in
    which all of them, but investment, are positive.

    Parameters
    ----------
    data, firm, time, step, waves
        As in `Panel`.
    industry : column name, optional
        For deflators by industry, and for trimming.
    revenue, materials, wage_bill : column name, optional
        Sales, and spending on materials and on labour.
    value_added : column name, optional
        For accounts without revenue or materials. Otherwise it is their difference.
    labour : column name, optional
        Workers or hours. Without it, labour is the real wage bill.
    capital, investment : column name, optional
        The book value of capital, and purchases of it less sales.
    inputs : mapping, optional
        Further inputs. ``{"e": "energy"}`` gives the real log `e` and the nominal log `e_bill`.
    deflators : number, column name, pandas.Series, or a mapping of them, optional
        Price indices: one for every amount, or by the name of its argument. A Series is indexed
        by period, or by (industry, period). Capital's also serves investment.
    real : mapping, optional
        In place of a deflator, the column that holds that amount in real terms.
    depreciation : number, column name or pandas.Series, optional
        The rate for each period. With it, capital is built by perpetual inventory. Without a book
        value, a stock starts at investment over the sum of this rate and output's typical growth.
    same_period : bool, default False
        Add investment to its own period's capital, which breaks the timing of proxy methods.
    user_cost : number, column name or pandas.Series, optional
        The cost of capital for each period, as a fraction of its nominal stock.
    trim : float, default 0
        In each industry and period, drop this share of rows, rounded down, from each tail of each
        bill's share of revenue.

    Attributes
    ----------
    panel : Panel
        `frame`, ready for a fit, which repeats any doubt about the values in it.
    steps : pandas.DataFrame
        The `rows`, `firms` and share of `revenue` that each step leaves.
    warnings : tuple of DataWarning

    Examples
    --------
    >>> import prodfn as pf
    >>> raw = pf.simulate.accounts_panel(firms=200)
    >>> accounts = pf.Accounts(
    ...     raw, revenue="sales", materials="inputs", labour="workers", deflators="prices"
    ... )
    >>> accounts.frame.columns[-8:].tolist()
    ['y', 'va', 'l', 'm', 'revenue', 'value_added', 'materials_bill', 'share']
    """

    converged = True
    # The firms whose revenue each step drops.
    _losses: tuple[Support, ...] | None = None

    def __init__(
        self,
        data: Any,
        *,
        firm: Columns = None,
        time: Column = None,
        industry: Column = None,
        revenue: Column = None,
        materials: Column = None,
        wage_bill: Column = None,
        value_added: Column = None,
        labour: Column = None,
        capital: Column = None,
        investment: Column = None,
        inputs: Mapping[str, Column] | None = None,
        deflators: Any = None,
        real: Mapping[str, Column] | None = None,
        depreciation: Any = None,
        same_period: bool = False,
        user_cost: Any = None,
        trim: float = 0.0,
        step: int | None = None,
        waves: Iterable[Any] | None = None,
    ) -> None:
        given = {"revenue": revenue, "value_added": value_added, "materials": materials}
        given |= {"wage_bill": wage_bill, "labour": labour, "capital": capital}
        further = named_columns("inputs", inputs or {}, "{'e': 'energy'}")
        columns = _roles(given | {"investment": investment}, further, depreciation, user_cost)
        with collecting():
            raw = (
                data
                if isinstance(data, Panel)
                else Panel(data, firm=firm, time=time, step=step, waves=waves)
            )
        keys = [raw.time] if industry is None else [one_column("industry", industry), raw.time]
        amounts = Ledger(raw, columns, keys)
        in_money = [x for x in columns if x not in ("labour", "investment")]
        if depreciation is not None and capital is None:
            in_money.append("investment")
        amounts.deflate(
            deflators, real, [x for x in in_money if x != "wage_bill" or labour is None]
        )
        self._notes = {"Amounts": ", ".join(f"{role} = {name}" for role, name in columns.items())}
        if check_flag("same_period", same_period) and depreciation is None:
            raise SpecificationError("same_period is for perpetual inventory. Give depreciation.")
        if user_cost is not None:
            amounts.user_cost = amounts.rate("user_cost", user_cost)
        if depreciation is not None:
            self._build_capital(amounts, amounts.rate("depreciation", depreciation), same_period)

        bills = [x for x in ("materials", "wage_bill", *map(str, further)) if x in columns]
        logs = _logs(amounts, bills)
        kept = self._select(amounts, logs, bills, check_trim(trim))
        amounts.doubts += unit_warnings(amounts, bills, kept)
        logs = {
            name: np.where(kept, x, np.nan) if name in _OUTPUTS else x for name, x in logs.items()
        }
        self.panel = self._with_logs(raw, logs)
        self.panel.warnings = (*raw.warnings, *dict.fromkeys(amounts.doubts))
        self.warnings = (*self.panel.warnings, *amounts.losses)
        warn(*self.warnings)

    @property
    def frame(self) -> pd.DataFrame:
        """Your frame, on its own index, with the new columns.

        The real logs are `y`, `va`, `l`, `k`, `m` and `i`. The nominal logs are `revenue`,
        `value_added`, `wage_bill`, `materials_bill` and `capital_cost`; `share` is the log of
        materials over revenue. A row that a step drops has NaN for output and revenue. A column
        of yours that has one of these names gains the suffix `_given`.
        """
        return self.panel.to_frame().set_axis(self.panel.index).copy()

    def summary(self) -> Summary:
        """Show what was built, the sample table, and any warnings."""
        return build_summary("Accounts", [self._notes, self.steps], self.warnings)

    def __repr__(self) -> str:
        output = self.panel.column("y" if self.panel.has_column("y") else "va")
        return f"<Accounts: {output.count():,} of {count(len(output), 'row')}{self._flag}>"

    def _build_capital(self, amounts: Ledger, rates: Array, same_period: bool) -> None:
        panel, real = amounts.panel, amounts.real
        source, first = "book value", real.get("capital")
        if first is None:
            growth = max(amounts.typical_growth(), 0.0)
            first = steady_stock(real["investment"], rates, growth, amounts.follows)
            first *= 1 + growth * same_period
            source = f"investment over depreciation and growth of {growth:.1%}"
        else:
            check_one_base(amounts, "capital", "investment")
        stock, starts = perpetual_inventory(
            first, real["investment"], rates, amounts.follows, same_period
        )
        amounts.set_capital(stock, rates, same_period)
        again = np.maximum(np.bincount(panel.firm_codes, starts & (stock > 0)) - 1, 0).sum()
        self._notes["Capital"] = (
            f"perpetual inventory, with {'this' if same_period else 'last'} period's investment; "
            f"it starts from {source}, and again in {count(int(again), 'row')}"
        )
        if panel.waves is not None or (panel.step > 1 and panel.unit in ("year", "period")):
            amounts.doubts.append(
                DataWarning(
                    "The periods are not consecutive years, and perpetual inventory counts one "
                    "row's investment and depreciation between two of them.",
                    remedy="Unless yours cover the whole interval, leave out `depreciation`, and "
                    "use book values.",
                )
            )

    def _select(
        self, amounts: Ledger, logs: dict[str, Array], bills: list[str], trim: float
    ) -> Mask:
        """Take the rows through each step, and tabulate what is left."""
        panel = amounts.panel
        earned = amounts.real["revenue" if "y" in logs else "value_added"]
        earned = np.where(earned > 0, earned, 0.0)
        kept, rows = np.ones(len(panel), dtype=bool), dict[str, tuple[int, int, float]]()

        remaining: list[Mask] = [kept]

        def record(step: str, left: Mask) -> None:
            remaining.append(left)
            sizes = np.bincount(panel.firm_codes, earned * left)
            firms = int(np.count_nonzero(np.bincount(panel.firm_codes, left)))
            rows[step] = int(left.sum()), firms, sizes.sum() / max(earned.sum(), 1e-300)

        if panel.skipped:
            rows["as read"] = len(panel.index), panel.n_firms, 1.0
        record("with a firm, a period and data" if panel.skipped else "as read", kept)
        for step, passes in _conditions(amounts, logs):
            record(step, kept := kept & passes)
            if not kept.any():
                warn(*amounts.doubts, *amounts.losses)
                raise DataError(f"No row is left at the step {step!r}. Check that column.")
        if trim:
            codes = [as_codes(panel.column(x))[panel.rows] + 1 for x in amounts.keys[:-1]]
            cells, before = joint_codes([*codes, panel.calendar - panel.calendar.min()]), kept
            output = amounts.nominal["revenue" if "y" in logs else "value_added"]
            for role in bills or [x for x in ("labour", "capital") if x in amounts.columns]:
                # Rounding keeps ties as ties in any unit of money.
                ratio = (_log(amounts.nominal[role]) - _log(output)).round(10)
                kept = kept & ~in_tails(np.where(before, ratio, np.nan), cells, trim)
                record(f"trimmed by {amounts.columns[role]} over output", kept)
            if kept.sum() == before.sum():
                amounts.losses.append(
                    DataWarning(
                        f"trim={trim:g} drops nothing, since that takes {np.ceil(1 / trim):.0f} "
                        f"rows in one cell of {listing(amounts.keys)}.",
                        remedy="Raise it, or use broader industries.",
                    )
                )
        if {"y", "va"} <= set(logs):
            record("of which with positive value added", kept & np.isfinite(logs["va"]))
        self.steps = pd.DataFrame(
            rows.values(), pd.Index(list(rows), name="step"), ["rows", "firms", "revenue"]
        )
        self._firms = Support.of(np.bincount(panel.firm_codes, earned * kept))
        losses = (earned * (before & ~after) for before, after in pairwise(remaining))
        self._losses = tuple(
            Support.of(np.bincount(panel.firm_codes, x)) for x in losses if x.any()
        )
        return kept

    def _with_logs(self, raw: Panel, logs: dict[str, Array]) -> Panel:
        if taken := [x for x in logs if x in (*raw.firm_columns, raw.time, *raw.index.names)]:
            raise SpecificationError(f"Accounts makes a column {listing(taken)}. Rename that id.")
        moved = {}
        for name in filter(raw.has_column, logs):
            free = (name + "_given" * times for times in range(1, len(raw.names) + 2))
            moved[next(x for x in free if not raw.has_column(x))] = name
        if moved:
            self._notes["Renamed"] = ", ".join(f"{old} to {new}" for new, old in moved.items())
        panel = raw.assign({})
        panel._data = panel.to_frame().rename(columns={old: new for new, old in moved.items()})
        return panel.assign({name: raw.unsorted(values) for name, values in logs.items()})

    def _support(self) -> Support:
        return self._firms

    def _exported(self, rule: Disclosure) -> tuple[str, dict[str, pd.DataFrame]]:
        # A step that drops few firms, or one large firm, would give away their revenue.
        is_safe = self._losses is not None and all(map(rule.allows, self._losses))
        return "Accounts", {"steps": self.steps if is_safe else self.steps.drop(columns="revenue")}


def _roles(
    given: dict[str, Column], further: Mapping[Column, Column], depreciation: Any, user_cost: Any
) -> dict[str, Column]:
    """Return the column of each amount that is given, and refuse what cannot be built from them."""
    columns = {role: one_column(role, name) for role, name in given.items() if name is not None}
    if taken := [name for name in further if name in _RESERVED or not isinstance(name, str)]:
        raise SpecificationError(f"inputs names {listing(taken)}. Use new text, such as 'e'.")
    if not {"revenue", "value_added"} & set(columns):
        raise SpecificationError("Name the column of revenue, or of value_added.")
    if depreciation is not None and "investment" not in columns:
        raise SpecificationError("depreciation builds capital, so it needs investment.")
    if user_cost is not None and "capital" not in columns and depreciation is None:
        raise SpecificationError("user_cost gives the cost of capital, so it needs capital.")
    return columns | {str(name): column for name, column in further.items()}


def _logs(amounts: Ledger, bills: list[str]) -> dict[str, Array]:
    real, nominal = dict(amounts.real), dict(amounts.nominal)
    if "value_added" not in real and "materials" in real:
        for levels in (real, nominal):
            levels["value_added"] = levels["revenue"] - levels["materials"]
    if "wage_bill" in real:
        real.setdefault("labour", real["wage_bill"])
    names = _REAL_NAMES | {x: x for x in bills if x not in ("materials", "wage_bill")}
    logs = {name: _log(real[role]) for role, name in names.items() if role in real}
    logs |= {role: _log(nominal[role]) for role in ("revenue", "value_added") if role in nominal}
    logs |= {f"{role.removesuffix('_bill')}_bill": _log(nominal[role]) for role in bills}
    if amounts.user_cost is not None:
        logs["capital_cost"] = _log(amounts.user_cost * nominal["capital"])
    if {"revenue", "materials"} <= set(nominal):
        logs["share"] = logs["materials_bill"] - logs["revenue"]
    return logs


def _conditions(amounts: Ledger, logs: dict[str, Array]) -> Iterator[tuple[str, Mask]]:
    """Yield what a row of the sample must meet. Value added and investment may be negative."""
    optional = ("investment", "value_added") if "y" in logs else ("investment",)
    roles = [role for role in amounts.columns if role not in optional]
    for role in amounts.columns:
        if role == ("capital" if "capital" in roles else "investment") and amounts.lost_capital:
            yield from ((step, ~is_lost) for step, is_lost in amounts.lost_capital.items())
        elif role in roles:
            yield f"positive {amounts.columns[role]}", amounts.nominal[role] > 0
    if amounts.prices:
        yield "with real values", np.all([amounts.real[role] > 0 for role in roles], axis=0)
    cost = logs.get("capital_cost")
    if cost is not None and np.isnan(cost[amounts.nominal["capital"] > 0]).any():
        yield "with a user cost", np.isfinite(cost)


def _log(levels: Array) -> Array:
    return np.log(np.where(levels > 0, levels, np.nan))
