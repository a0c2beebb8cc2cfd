"""Hsieh and Klenow's (2009) gain from equalising marginal products within sectors."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from prodfn.analysis.cells import Cells
from prodfn.analysis.tables import TableRow
from prodfn.core.arguments import as_columns, check_number, check_trim, one_column
from prodfn.core.data.checks import refuse_shares
from prodfn.core.data.columns import varies_within
from prodfn.core.data.lookup import values_by_row
from prodfn.core.data.numbers import column_warnings
from prodfn.core.data.panel import as_panel
from prodfn.core.errors import DataError, warn
from prodfn.core.numerics.order import weighted_quantiles
from prodfn.core.types import Array, Column, Columns, Mask
from prodfn.estimators.base import refuse_repeats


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
        power_mean = efficient - self._log_total(0 * physical) / power
        gain = np.expm1(np.average(efficient - actual, weights=shares))
        return float(gain), np.array([tfpr - mean_tfpr, physical - power_mean]).round(12)

    def _bundle(self, logs: Array) -> Array:
        return self.capital_share * logs[1] + (1 - self.capital_share) * logs[2]

    def _log_total(self, logs: Array) -> Array:
        """Give each firm the log of its sector's weighted sum of some levels."""
        highest = pd.Series(logs).groupby(self.sector).transform("max").to_numpy()
        totals = np.bincount(self.sector, self.weights * np.exp(logs - highest))
        return highest + np.log(totals[self.sector])
