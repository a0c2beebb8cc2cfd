"""How far apart the firms of one market are."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from prodfn.analysis.markets import Firms, FirmsByMarket
from prodfn.analysis.tables import TableRow
from prodfn.core.arguments import check_choice
from prodfn.core.numerics.order import weighted_quantiles
from prodfn.core.types import Column, Columns
from prodfn.report.disclosure import Disclosure

_RANGES = {"75-25": 0.25, "90-10": 0.1, "95-5": 0.05}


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
    codes = {None: 0 * times, "period": times, "group": markets.group}[each]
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
