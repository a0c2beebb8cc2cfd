"""Productivity by index numbers, in which cost shares stand for the elasticities."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from prodfn.analysis.cells import Cells
from prodfn.core.arguments import check_choice, one_column
from prodfn.core.data.checks import refuse_shares
from prodfn.core.data.matching import tagged
from prodfn.core.data.panel import as_panel
from prodfn.core.errors import IdentificationWarning, ProdfnWarning, published, warn
from prodfn.core.types import Array, Column, Columns
from prodfn.estimators.base import refuse_repeats
from prodfn.estimators.cost_shares import cost_unit_warnings, read_costs

_NO_LEVELS = IdentificationWarning(
    "A Törnqvist index starts at zero in each firm, so it cannot compare firms, as this measure "
    "does.",
    remedy="Use method='multilateral'.",
)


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
