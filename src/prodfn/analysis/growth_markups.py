"""Hall's and Roeger's markups, which come from growth rates and need no production function."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from prodfn.analysis.analysis_results import AnalysisResults
from prodfn.analysis.cells import Cells
from prodfn.core.arguments import as_columns, one_column
from prodfn.core.data.checks import share_warnings
from prodfn.core.data.columns import varies_within
from prodfn.core.data.numbers import read_numbers
from prodfn.core.data.panel import as_panel
from prodfn.core.errors import (
    DataError,
    DataWarning,
    IdentificationWarning,
    InferenceWarning,
    ProdfnWarning,
    SpecificationError,
    by_cause,
    listing,
    warn,
)
from prodfn.core.numerics.regression import Design, Projection
from prodfn.core.statistics.inference import Inference
from prodfn.core.thresholds import FEW_CLUSTERS, USUAL_MARKUPS, USUAL_SHARES, WEAK_F
from prodfn.core.types import Array, Column, Columns, Indices
from prodfn.estimators.base import refuse_repeats
from prodfn.estimators.cost_shares import read_costs
from prodfn.report.disclosure import Support

_FEWEST_ROWS = 8


def hall_markup(
    panel: Any,
    *,
    output: Column,
    revenue: Column,
    costs: Mapping[Column, Column],
    instruments: Columns,
    by: Columns = None,
    weights: Column = None,
) -> AnalysisResults:
    """Regress output's growth on the inputs' growth, weighted by their shares of revenue.

    The slope is the markup. Productivity's growth is the error, so this needs instruments.

    Parameters
    ----------
    panel, output, costs, weights
        As in `CostShares`.
    revenue : column name
        Log nominal revenue.
    instruments : column name or list of them
        What moves the inputs' growth and not productivity's, such as the growth of demand. They
        are used as they are, so pass growth rates.
    by : column name or list of them, optional
        Give each group its own markup.

    Returns
    -------
    AnalysisResults
        Errors cluster by firm or by period, whichever gives the larger.

    References
    ----------
    Hall (1988).

    Examples
    --------
    >>> import prodfn as pf
    >>> frame = pf.simulate.labour_augmenting_panel(spread=0, growth=0)  # the markup is 1.25
    >>> frame["rent"] = frame["revenue"] - 1.83
    >>> frame["shift"] = frame.groupby("firm")["pm"].diff()
    >>> costs = {"l": "wages", "m": "materials", "k": "rent"}
    >>> roles = {"output": "y", "revenue": "revenue", "instruments": "shift"}
    >>> found = pf.hall_markup(frame, costs=costs, **roles)
    >>> bool(abs(found.params["markup"] - 1.25) < 0.05)
    True
    """
    costs, names = read_costs(costs), list(as_columns(instruments))
    output, revenue = one_column("output", output), one_column("revenue", revenue)
    if not names:
        raise SpecificationError("Name at least one instrument. Least squares would be biased.")
    logs = list(dict.fromkeys([output, *costs, revenue, *costs.values()]))
    growth = _Growth(Cells(as_panel(panel), logs, by, weights), revenue, list(costs.values()))
    cells = growth.cells
    read = read_numbers(cells.panel, cells.sample.rows, others=names)
    cells.warnings += read.warnings
    known = np.transpose([read.columns[name][cells.sample.rows] for name in names])
    inputs = (growth.shares * growth.of(list(costs))).sum(axis=1)
    return growth.markups("Hall's markup", growth.of([output])[:, 0], inputs, known)


def roeger_markup(
    panel: Any,
    *,
    revenue: Column,
    bills: Columns,
    capital_cost: Column,
    by: Columns = None,
    weights: Column = None,
) -> AnalysisResults:
    """Find the markup from the gap between the primal and the dual residuals, all nominal.

    Productivity cancels from that gap, so this needs no instruments and no deflators. It assumes
    constant returns, and errors in the cost of capital bias it upward.

    Parameters
    ----------
    panel, revenue, by, weights
        As in `hall_markup`.
    bills : column name or list of them
        Log nominal spending on each input but capital.
    capital_cost : column name
        The log nominal cost of capital.

    Returns
    -------
    AnalysisResults

    References
    ----------
    Roeger (1995).

    Examples
    --------
    >>> import prodfn as pf
    >>> frame = pf.simulate.labour_augmenting_panel().eval("rent = k - 1.83")
    >>> bills = ["wages", "materials"]
    >>> pf.roeger_markup(frame, revenue="revenue", bills=bills, capital_cost="rent").params.shape
    (1,)
    """
    revenue, capital_cost = one_column("revenue", revenue), one_column("capital_cost", capital_cost)
    logs = [revenue, *as_columns(bills), capital_cost]
    if len(logs) < 3:
        raise SpecificationError("Name the bill of at least one input beside capital.")
    refuse_repeats(logs)
    growth = _Growth(Cells(as_panel(panel), logs, by, weights), logs[0], logs[1:-1])
    relative = growth.of(logs[:-1]) - growth.of(logs[-1:])
    gap = relative[:, 0] - (growth.shares * relative[:, 1:]).sum(axis=1)
    return growth.markups("Roeger's markup", gap, relative[:, 0], None)


class _Growth:
    """Changes from one period to the next, with the bills' mean `shares` of revenue in the two."""

    def __init__(self, cells: Cells, revenue: Column, bills: Sequence[Column]) -> None:
        self.cells, sample = cells, cells.sample
        logs = sample.matrix(bills) - sample[revenue][:, None]
        shares = np.exp(np.minimum(logs, 50))
        self.shares = (shares + sample.lag(shares)) / 2
        largest = int(np.median(logs, axis=0).argmax())
        cells.warnings += share_warnings(
            bills[largest], logs[:, largest], USUAL_SHARES[1], "markups"
        )

    def of(self, names: Sequence[Column]) -> Array:
        values = self.cells.sample.matrix(names)
        return values - self.cells.sample.lag(values)

    def markups(
        self, method: str, outcome: Array, regressor: Array, instruments: Array | None
    ) -> AnalysisResults:
        """Fit each group: with instruments, the slope is the markup; without, 1 - 1/markup."""
        cells, known = self.cells, np.isfinite(outcome + regressor)
        if instruments is not None:
            known &= np.isfinite(instruments).all(axis=1)
        codes, found, supports = [], [], []
        for code, rows in cells.split(cells.group):
            rows = rows[known[rows]]
            codes.append(code)
            supports.append(Support.of(np.bincount(cells.sample.firm[rows], cells.weights[rows])))
            own = None if instruments is None else instruments[rows]
            found.append(self._fit(rows, outcome[rows], regressor[rows], own))
        values, errors, strengths, units = np.transpose(found)
        if np.isnan(values).all():
            warn(*cells.warnings)
            raise DataError(f"No group has {_FEWEST_ROWS} changes in which the columns vary.")
        labels = cells.groups[codes] if cells.is_grouped else pd.Index(["markup"])
        doubts = _doubts(labels, values, strengths, units)
        warnings = (*cells.panel.warnings, *cells.warnings, *doubts)
        warn(*warnings)
        facts = {"Changes": f"{np.count_nonzero(known * cells.weights):,}"}
        if cells.dropped:
            facts["Dropped"] = by_cause(cells.dropped.items())
        facts["Standard errors"] = "clustered by firm or by period, whichever gives the larger"
        return AnalysisResults(
            method=method,
            converged=bool(np.isfinite(values).all()),
            warnings=warnings,
            _inference=Inference(list(labels), values, np.diag(errors**2), "analytic"),
            _n_params=len(values),
            _labels=labels,
            _notes=tuple(facts.items()),
            _supports=tuple(supports),
        )

    def _fit(self, rows: Indices, y: Array, x: Array, instruments: Array | None) -> list[float]:
        """Return the markup, its error, the instruments' F, and the number of independent units."""
        if len(rows) < _FEWEST_ROWS or not np.ptp(x) > 1e-10:
            return [np.nan] * 4
        sample, weights, fitted = self.cells.sample, self.cells.weights[rows], x
        ways = [pd.factorize(each[rows])[0] for each in (sample.firm, sample.time)]
        units = max(way.max() for way in ways) + 1
        if instruments is not None:
            y, x, z = (each - np.average(each, 0, weights) for each in (y, x, instruments))
            if not np.ptp(z, axis=0).max() > 0:
                return [np.nan] * 4
            fitted = x - Projection(Design(z), weights).residuals(x)
            if not any(varies_within(column, ways[1]) for column in z.T):
                units = ways[1].max() + 1

        def error(residuals: Array) -> float:
            parts = weights * fitted * residuals / (weights @ fitted**2)
            sums = (np.bincount(way, parts) for way in ways if way.max())
            return max(float(np.sqrt(x @ x * len(x) / (len(x) - 1))) for x in sums)

        slope = weights @ (fitted * y) / (weights @ fitted**2)
        if instruments is None:
            return [1 / (1 - slope), error(y - slope * x) / (1 - slope) ** 2, np.inf, units]
        strength = 1 / max(error(x - fitted) ** 2 * instruments.shape[1], 1e-300)
        return [slope, error(y - slope * x), strength, units]


def _doubts(
    labels: pd.Index, values: Array, strengths: Array, units: Array
) -> Iterator[ProdfnWarning]:
    low, high = USUAL_MARKUPS
    causes: list[tuple[Callable[[str], ProdfnWarning], Any, str]] = [
        (
            DataWarning,
            np.isnan(values),
            "there are too few changes for an estimate. Use broader groups",
        ),
        (
            IdentificationWarning,
            strengths < WEAK_F,
            f"the instruments are weak (F is below {WEAK_F:g}), so the estimate is biased towards "
            "least squares, and its interval is too narrow. Use fewer and stronger ones",
        ),
        (
            IdentificationWarning,
            (values < low) | (values > high),
            f"the estimate is outside {low:g} to {high:g}. Check the columns, and trim outliers",
        ),
        (
            InferenceWarning,
            units < FEW_CLUSTERS / 2,
            "the estimate rests on few firms, or on instruments that are common to all firms in "
            "few periods, so its error tends to be too small. Treat it as rough",
        ),
    ]
    for kind, marked, text in causes:
        if marked.any():
            yield kind(f"For {listing(labels[marked])}, {text}.")
