"""Hall's and Roeger's markups, which come from growth rates and need no production function."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from prodfn.analysis.analysis_results import AnalysisResults, HallResults, moment_sums
from prodfn.analysis.cells import Cells
from prodfn.core.arguments import as_columns, check_flag, one_column
from prodfn.core.data.checks import read_numbers, refuse_shares, share_warnings
from prodfn.core.data.columns import varies_within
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
from prodfn.core.numerics.regression import Design, Projection, scale_rows
from prodfn.core.statistics.inference import Inference
from prodfn.core.thresholds import FEW_CLUSTERS, NO_PROFIT, USUAL_MARKUPS, USUAL_SHARES, WEAK_F
from prodfn.core.types import Array, Column, Columns, Indices
from prodfn.estimators.base import refuse_repeats
from prodfn.estimators.cost_shares import read_costs
from prodfn.report.disclosure import Support

_FEWEST_ROWS = 8
# A test with hardly more clusters than instruments could reject nothing.
_SPARE_CLUSTERS = 3


def hall_markup(
    panel: Any,
    *,
    output: Column,
    revenue: Column,
    costs: Mapping[Column, Column],
    instruments: Columns,
    by: Columns = None,
    weights: Column = None,
    inverse: bool = False,
) -> HallResults:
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
    inverse : bool, default False
        Regress the inputs' growth on output's, and invert the slope, as Hall does. With several
        weak instruments the two directions differ, and `HallResults.robust_set` depends on neither.

    Returns
    -------
    HallResults
        Standard errors cluster by firm or by period, whichever gives the larger.

    References
    ----------
    Hall (1988, 2018); Anderson and Rubin (1949).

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
    columns = np.column_stack([growth.of([output]), inputs, known])
    fits = growth.by_group(partial(_hall, inverse=check_flag("inverse", inverse)), columns)
    regression = "inputs on output, inverted" if inverse else "output on inputs"
    fields = growth.fields(fits, {"Regression": regression})
    return HallResults(method="Hall's markup", **fields, _moments=tuple(x.moments for x in fits))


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
        The log nominal cost of capital. It must be measured, as by a user cost. One that is what
        remains of revenue, as in national accounts, is refused.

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
    _refuse_residual_cost(growth.cells, logs)
    relative = growth.of(logs[:-1]) - growth.of(logs[-1:])
    gap = relative[:, 0] - (growth.shares * relative[:, 1:]).sum(axis=1)
    fits = growth.by_group(_roeger, np.column_stack([gap, relative[:, 0]]))
    return AnalysisResults(method="Roeger's markup", **growth.fields(fits, {}))


def _refuse_residual_cost(cells: Cells, logs: list[Column]) -> None:
    revenue, *costs = cells.sample.matrix(logs).T
    has_no_profit = np.abs(np.logaddexp.reduce(costs) - revenue) < NO_PROFIT
    if (cells.means(has_no_profit, cells.group) > 0.5).any():
        raise DataError(
            f"The costs {listing(logs[1:])} add up to revenue, so the markup is one by "
            f"construction. In place of {logs[-1]!r}, give a user cost times the capital stock."
        )


class _Changes(NamedTuple):
    """One group's rows of growth rates. `clusterings` are its firms, and its periods."""

    columns: Array
    weights: Array
    clusterings: list[Indices]

    def slope(self, y: Array, x: Array, instrument: Array) -> tuple[float, float]:
        """Return the IV slope, and the larger of its clustered standard errors."""
        scale = self.weights * instrument / (self.weights @ (instrument * x))
        slope = float(scale @ y)
        sums = (np.bincount(way, scale * (y - slope * x)) for way in self.clusterings if way.max())
        return slope, max(float(np.sqrt(x @ x * len(x) / (len(x) - 1))) for x in sums)

    @property
    def units(self) -> int:
        """The number of firms or of periods, whichever is larger."""
        return max(int(way.max()) for way in self.clusterings) + 1


class _Fit(NamedTuple):
    """A markup, the instruments' F statistic, and the number of independent units behind them."""

    markup: float = np.nan
    std_error: float = np.nan
    strength: float = np.nan
    units: float = np.nan
    moments: tuple[Array, ...] = ()


def _hall(changes: _Changes, inverse: bool) -> _Fit:
    """Run two-stage least squares. The columns are output, the inputs, and the instruments."""
    weights, (firms, periods) = changes.weights, changes.clusterings
    output, inputs, *rest = (changes.columns - np.average(changes.columns, 0, weights)).T
    varying = [
        z / z.std() for z, given in zip(rest, changes.columns.T[2:], strict=True) if np.ptp(given)
    ]
    if not varying or not np.ptp(output) > 1e-10:
        return _Fit()
    instruments = np.transpose(varying)
    first_stage = Projection(Design(instruments), weights)
    y, x = (inputs, output) if inverse else (output, inputs)
    fitted = x - first_stage.residuals(x)
    slope, error = changes.slope(y, x, fitted)
    strength = 1 / max(changes.slope(x, fitted, fitted)[1] ** 2 * len(rest), 1e-300)
    # Instruments that are common to all firms tell only as much as the periods do.
    are_common = not any(varies_within(z, periods) for z in varying)
    units = periods.max() + 1 if are_common else changes.units
    scores = scale_rows(instruments[:, first_stage.independent], weights)
    ways = [way for way in (firms, periods) if way.max() >= scores.shape[1] + _SPARE_CLUSTERS]
    if are_common and not any(way is periods for way in ways):
        ways = []
    moments = tuple(moment_sums(output, inputs, scores, way) for way in ways)
    if inverse:
        slope, error = 1 / slope, error / slope**2
    return _Fit(slope, error, strength, units, moments)


def _roeger(changes: _Changes) -> _Fit:
    """Regress the gap between the residuals on revenue over the cost of capital."""
    gap, relative = changes.columns.T
    lerner, error = changes.slope(gap, relative, relative)
    return _Fit(1 / (1 - lerner), error / (1 - lerner) ** 2, np.inf, changes.units)


class _Growth:
    """Changes from one period to the next, with the bills' mean `shares` of revenue in the two."""

    def __init__(self, cells: Cells, revenue: Column, bills: Sequence[Column]) -> None:
        self.cells, sample = cells, cells.sample
        refuse_shares(sample.matrix(bills), bills)
        logs = sample.matrix(bills) - sample[revenue][:, None]
        shares = np.exp(np.minimum(logs, 50))
        self.shares = (shares + sample.lag(shares)) / 2
        largest = int(np.median(logs, axis=0).argmax())
        cells.warnings += share_warnings(
            bills[largest], logs[:, largest], USUAL_SHARES[1], "markups"
        )
        # The rows that each group's fit used.
        self.rows: dict[int, Indices] = {}

    def of(self, names: Sequence[Column]) -> Array:
        values = self.cells.sample.matrix(names)
        return values - self.cells.sample.lag(values)

    def by_group(self, fit: Callable[[_Changes], _Fit], columns: Array) -> list[_Fit]:
        """Fit each group's complete rows. The second column must vary."""
        cells, fits = self.cells, []
        is_known = np.asarray(np.isfinite(columns).all(axis=1))
        for code, members in cells.split(cells.group):
            rows = self.rows[code] = members[is_known[members]]
            if len(rows) < _FEWEST_ROWS or not np.ptp(columns[rows, 1]) > 1e-10:
                fits.append(_Fit())
                continue
            ways = [pd.factorize(x[rows])[0] for x in (cells.sample.firm, cells.sample.time)]
            fits.append(fit(_Changes(columns[rows], cells.weights[rows], ways)))
        return fits

    def fields(self, fits: list[_Fit], facts: dict[str, str]) -> dict[str, Any]:
        """Return the fields of the results, and give their warnings."""
        cells = self.cells
        values, errors, strengths, units = np.transpose([fit[:4] for fit in fits])
        if np.isnan(values).all():
            warn(*cells.warnings)
            raise DataError(f"No group has {_FEWEST_ROWS} changes in which the columns vary.")
        labels = cells.groups[[*self.rows]] if cells.is_grouped else pd.Index(["markup"])
        doubts = _doubts(labels, values, strengths, units)
        warnings = (*cells.panel.warnings, *cells.warnings, *doubts)
        warn(*warnings)
        facts = facts | {"Changes": f"{sum(map(len, self.rows.values())):,}"}
        if cells.dropped:
            facts["Dropped"] = by_cause(cells.dropped.items())
        facts["Standard errors"] = "clustered by firm or by period, whichever gives the larger"
        supports = (
            Support.of(np.bincount(pd.factorize(cells.sample.firm[rows])[0], cells.weights[rows]))
            for rows in self.rows.values()
        )
        return {
            "converged": bool(np.isfinite(values).all()),
            "warnings": warnings,
            "_inference": Inference(list(labels), values, errors**2, "analytic"),
            "_n_params": len(values),
            "_labels": labels,
            "_notes": tuple(facts.items()),
            "_supports": tuple(supports),
        }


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
            f"the instruments are weak (F is below {WEAK_F:g}), so the estimate is biased, and "
            "depends on the direction of the regression. Report the results' robust_set(). If "
            "that has no bounds, pool groups, or use fewer and stronger instruments",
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
