"""Measures of a market that need no fit: index numbers, dispersion and misallocation."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from prodfn.analysis.cells import Cells, TableRow
from prodfn.analysis.decompositions import Firms, FirmsByMarket
from prodfn.core.arguments import as_columns, check_choice, check_number, check_trim, one_column
from prodfn.core.data.checks import column_warnings, refuse_shares
from prodfn.core.data.columns import varies_within
from prodfn.core.data.groups import values_by_row
from prodfn.core.data.matching import tagged
from prodfn.core.data.panel import as_panel
from prodfn.core.errors import DataError, IdentificationWarning, ProdfnWarning, published, warn
from prodfn.core.numerics.order import weighted_quantiles
from prodfn.core.types import Array, Column, Columns, Mask
from prodfn.estimators.base import refuse_repeats
from prodfn.estimators.cost_shares import cost_unit_warnings, read_costs
from prodfn.report.disclosure import Disclosure

_NO_LEVELS = IdentificationWarning(
    "A Törnqvist index starts at zero in each firm, so it cannot compare firms, as this measure "
    "does.",
    remedy="Use method='multilateral'.",
)
_RANGES = {"75-25": 0.25, "90-10": 0.1, "95-5": 0.05}


class _Source(NamedTuple):
    """What goes with an index: to all that is computed from it, and to what compares its levels."""

    warnings: tuple[ProdfnWarning, ...]
    level_warnings: tuple[ProdfnWarning, ...]


def productivity_index(
    panel: Any,
    *,
    output: Column,
    costs: Mapping[Column, Column],
    method: str = "multilateral",
    by: Columns = None,
    weights: Column = None,
) -> pd.Series:
    """Return log productivity from each row's own cost shares, with no regression.

    Parameters
    ----------
    panel, output, costs
        As in `CostShares`.
    method : {"multilateral", "tornqvist"}
        Compare each row with the mean of its group; or chain each firm's growth from zero in its
        first row, across any gap. Only the first compares firms.
    by : column name or list of them, optional
        The groups of the multilateral index. Their means are over all periods.
    weights : column name, optional
        Sampling weights for those means, in levels.

    Returns
    -------
    pandas.Series
        On the caller's index. ``attrs["dropped"]`` counts the rows without a value, by cause.

    References
    ----------
    Caves, Christensen and Diewert (1982).

    Examples
    --------
    >>> import prodfn as pf
    >>> frame = pf.simulate.acf_panel().eval("wages = m + log(0.6)").eval("rent = m + log(0.4)")
    >>> costs = {"l": "wages", "k": "rent"}
    >>> index = pf.productivity_index(frame, output="y", costs=costs)
    >>> bool(index.corr(frame["omega"]) > 0.9)
    True
    """
    check_choice("method", method, ("tornqvist", "multilateral"))
    panel, costs, output = as_panel(panel), read_costs(costs), one_column("output", output)
    refuse_repeats([output, *costs])
    cells = Cells(panel, list(dict.fromkeys([output, *costs, *costs.values()])), by, weights)
    sample = cells.sample
    logs, bills = sample.matrix([output, *costs]), sample.matrix(costs.values())
    refuse_shares(bills, list(costs.values()))
    shares = np.exp(bills - bills.max(axis=1)[:, None])
    shares /= shares.sum(axis=1)[:, None]
    if method == "tornqvist":
        earlier = np.maximum(np.arange(len(sample)) - 1, sample.first_rows[sample.firm])
        growth = bilateral(logs, shares, logs[earlier], shares[earlier])
        index = pd.Series(growth).groupby(sample.firm).cumsum().to_numpy()
    else:
        means = (
            np.transpose([cells.means(x, cells.group) for x in each.T]) for each in (logs, shares)
        )
        index = bilateral(logs, shares, *means)
    warnings = (*panel.warnings, *cells.warnings, *cost_unit_warnings(costs, shares.mean(axis=0)))
    warn(*warnings)
    source = _Source(warnings, (_NO_LEVELS,) * (method == "tornqvist"))
    values = sample.to_frame({"productivity": index})["productivity"]
    found = tagged(values, panel.keys_seen(sample.present, output, weights), source=source)
    found.attrs |= {"dropped": cells.dropped, "warnings": [*map(published, warnings)]}
    return found


def bilateral(logs: Array, shares: Array, other_logs: Array, other_shares: Array) -> Array:
    """Return Δy - Σ s̄·Δx between two rows. The logs hold output, and then the inputs.

    See :eq:`productivity-index` in the manual.
    """
    gaps = logs - other_logs
    return gaps[:, 0] - ((shares + other_shares) / 2 * gaps[:, 1:]).sum(axis=1)


def dispersion(
    panel: Any,
    productivity: Any,
    *,
    by: Columns = None,
    each: str | None = None,
    weights: Column = None,
) -> pd.DataFrame:
    """Measure the spread of log productivity, net of its mean in each group and period.

    Parameters
    ----------
    panel, productivity, weights
        As in `olley_pakes_decomposition`.
    by : column name or list of them, optional
        The groups, such as industries, within which firms compare.
    each : {None, "period", "group"}
        Give each period or each group a row. By default one row pools them all.

    Returns
    -------
    pandas.DataFrame
        The standard deviation `sd`; the ranges `75-25`, `90-10` and `95-5` between percentiles,
        whose exponentials are ratios of productivity; and the number of `rows`.

    References
    ----------
    Syverson (2004).

    Examples
    --------
    >>> import prodfn as pf
    >>> pf.dispersion(pf.simulate.acf_panel(), "omega").round(1)
          sd  75-25  90-10  95-5   rows
    all  0.3    0.4    0.8   1.0  10000
    """
    check_choice("each", each, (None, "period", "group"))
    markets = FirmsByMarket(panel, productivity, None, by, weights)
    everyone, times = markets.everyone, markets.sample.time
    net = replace(
        everyone, omega=everyone.omega - markets.means(everyone.omega, markets.cell_codes)
    )
    markets.check_sizes("spread", 0.5)
    codes = {None: np.zeros_like(times), "period": times, "group": markets.group}[each]
    parts = {key: net[rows] for key, rows in markets.split(codes)}
    index = markets.periods([*parts]) if each == "period" else markets.groups[[*parts]]
    lines = [
        TableRow(_spread(x), [np.bincount(pd.factorize(x.ids)[0], x.weights)], partial(_spread, x))
        for x in parts.values()
    ]
    columns = ["sd", *_RANGES, "rows"]
    drawn = columns[:3], f"Spread of {markets.what}"
    return markets.table("Dispersion", lines, index if each else pd.Index(["all"]), columns, drawn)


def _spread(firms: Firms, rule: Disclosure | None = None) -> Sequence[float]:
    values, weights = firms.omega, firms.weights
    levels = [level for tail in _RANGES.values() for level in (tail, 1 - tail)]
    ends = weighted_quantiles(values, weights, levels)
    if rule is not None:
        ends = np.array([rule.quantile(values, weights, level, firms.ids) for level in levels])
    variance = weights @ values**2 / weights.sum() * len(values) / max(len(values) - 1, 1)
    return [np.sqrt(variance), *(ends[1::2] - ends[::2]), len(values)]


def misallocation(
    panel: Any,
    *,
    value_added: Column,
    capital: Column,
    wage_bill: Column,
    by: Columns = None,
    capital_share: Any = 1 / 3,
    substitution: float = 3.0,
    trim: float = 0.01,
    weights: Column = None,
) -> pd.DataFrame:
    """Find how much output would rise if each sector's firms had the same revenue productivity.

    See :eq:`misallocation` in the manual.

    Errors of measurement count as misallocation, and a few firms can decide the gain. So report
    it both with and without trimming.

    Parameters
    ----------
    panel : Panel or pandas.DataFrame
        The data. A frame needs a (firm, time) MultiIndex.
    value_added, capital, wage_bill : column name
        In logs. Value added is nominal.
    by : column name or list of them, optional
        The sectors. By default there is one.
    capital_share : number, column name, or pandas.Series by sector, default 1/3
        Capital's elasticity α.
    substitution : float, default 3
        The elasticity of substitution σ among a sector's products.
    trim : float, default 0.01
        For `trimmed_gain`, leave out this share of each period's firms from each tail of revenue
        productivity, and of physical productivity, both relative to their sectors.
    weights : column name, optional
        Sampling weights, in levels.

    Returns
    -------
    pandas.DataFrame
        For each period: `gain` and `trimmed_gain`, as fractions of output, and the `firms` and
        `trimmed_firms` that they rest on.

    References
    ----------
    Hsieh and Klenow (2009).

    Examples
    --------
    >>> import prodfn as pf
    >>> frame = pf.simulate.acf_panel(periods=2).eval("wages = l + w")
    >>> found = pf.misallocation(frame, value_added="y", capital="k", wage_bill="wages")
    >>> found.columns.tolist()
    ['gain', 'trimmed_gain', 'firms', 'trimmed_firms']
    """
    panel, power = as_panel(panel), check_number("substitution", substitution, 1) - 1
    roles = {"value_added": value_added, "capital": capital, "wage_bill": wage_bill}
    refuse_repeats(names := [one_column(*each) for each in roles.items()])
    cells, tails = Cells(panel, names, by, weights), [check_trim(trim), 1 - trim]
    cells.warnings[:0] = panel.warnings
    sample, used = cells.sample, cells.weights > 0
    shares = values_by_row(panel, "capital_share", capital_share, as_columns(by))[sample.rows]
    if isinstance(capital_share, str):
        cells.warnings += column_warnings({capital_share: shares}, (), panel.index, sample.rows)
    is_fraction = (shares >= 0) & (shares <= 1)
    if not is_fraction[used].all() or varies_within(shares[used], cells.cell_codes[used]):
        warn(*cells.warnings)
        raise DataError(
            "capital_share must be one fraction from 0 to 1 for each sector and period."
        )

    cells.check_sizes("gain", 1.0)
    logs, lines = sample.matrix(names), {}
    refuse_shares(logs, names, sample.time, cells.cell_codes)
    for time, rows in cells.split(sample.time):
        firms = _Economy(logs[rows], shares[rows], cells.group[rows], cells.weights[rows])
        gain, relative = firms.gain(power)
        limits = np.array([weighted_quantiles(x, firms.weights, tails) for x in relative])
        is_inside = (relative >= limits[:, :1]) & (relative <= limits[:, 1:])
        kept = firms.only(np.logical_and(*is_inside))
        trimmed = kept.gain(power)[0] if len(kept.weights) else np.nan
        sizes = [x.weights * np.exp(x.logs[:, 0] - logs[:, 0].max()) for x in (firms, kept)]
        lines[time] = TableRow([gain, trimmed, len(rows), len(kept.weights)], sizes)
    gains = ["gain", "trimmed_gain"]
    columns, drawn = [*gains, "firms", "trimmed_firms"], (gains, "Gain, as a fraction of output")
    return cells.table("Misallocation", [*lines.values()], cells.periods([*lines]), columns, drawn)


class _Economy(NamedTuple):
    """One period's firms. `logs` holds value added, capital and the wage bill."""

    logs: Array
    capital_share: Array
    sector: Array
    weights: Array

    def only(self, kept: Mask) -> "_Economy":
        return _Economy(*(each[kept] for each in self))

    def gain(self, power: float) -> tuple[float, Array]:
        """Return the gain, and the logs of TFPR and of A over their sectors'. `power` is σ - 1."""
        own, totals = self.logs.T, np.array([*map(self._log_total, self.logs.T)])
        tfpr, mean_tfpr = (x[0] - self._bundle(x) for x in (own, totals))
        physical = tfpr + own[0] / power
        efficient = self._log_total(power * physical) / power
        actual = self._log_total(power * (physical + mean_tfpr - tfpr)) / power
        shares = self.weights * np.exp(own[0] - own[0].max())
        power_mean = efficient - self._log_total(np.zeros_like(physical)) / power
        gain = np.expm1(np.average(efficient - actual, weights=shares))
        return float(gain), np.array([tfpr - mean_tfpr, physical - power_mean]).round(12)

    def _bundle(self, logs: Array) -> Array:
        return self.capital_share * logs[1] + (1 - self.capital_share) * logs[2]

    def _log_total(self, logs: Array) -> Array:
        """Give each firm the log of its sector's weighted sum of some levels."""
        highest = pd.Series(logs).groupby(self.sector).transform("max").to_numpy()
        totals = np.bincount(self.sector, self.weights * np.exp(logs - highest))
        return highest + np.log(totals[self.sector])
