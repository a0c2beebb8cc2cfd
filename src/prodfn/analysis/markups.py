"""Markups from a flexible input's first-order condition (De Loecker and Warzynski 2012)."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from prodfn.analysis.caveats import implausible_rows, implausible_warnings
from prodfn.analysis.elasticities import as_given, from_fit
from prodfn.analysis.markup_averages import EVERYWHERE
from prodfn.analysis.markup_results import Markups
from prodfn.analysis.shocks import predictability_warnings
from prodfn.analysis.units import Amounts
from prodfn.core.arguments import as_columns, check_trim, one_column
from prodfn.core.data.checks import refuse_shares, share_warnings
from prodfn.core.data.columns import as_numbers, parse_numbers
from prodfn.core.data.groups import group_codes, ungrouped_warnings
from prodfn.core.data.numbers import OutlierWarning, read_numbers
from prodfn.core.data.survey import read_weights
from prodfn.core.errors import DataError, warn
from prodfn.core.thresholds import USUAL_SHARES
from prodfn.core.types import Array, Column, Columns


def markups(
    results: Any,
    panel: Any,
    *,
    flexible: Column = None,
    spending: Column,
    revenue: Column,
    cost: Column = None,
    correct: bool | None = None,
    expected_shock: bool | None = None,
    by: Columns = None,
    trim: float = 0.0,
    weights: Column = None,
) -> Markups:
    """Divide a flexible input's elasticity by its share of revenue.

    Parameters
    ----------
    results : Results, GroupResults, number, column name or pandas.Series
        The fit, or fits by group. Or the elasticity itself, as from another paper: a Series may
        go by rows, or by the columns that its index names, such as the industry.
    panel : Panel or frame
        It meets the results by firm and period, so it may have been sorted, trimmed, merged or
        re-indexed since the fit.
    flexible : column name
        The input, as the model names it. A given elasticity needs none.
    spending, revenue : column name
        Log spending on that input, and log revenue: both nominal, in one unit of money. For a
        value-added model, revenue is value added.
    cost : column name, optional
        Log total cost, for the weights of `Markups.aggregate`; by default `spending`.
    correct : bool, optional
        What to do with the output shock, which the firm does not foresee. By default each row has
        its realised markup, and averages take the shock out within each cell that they report.
        True takes the whole shock out of every row, as is the default after `GNR`. False takes
        none out. A given elasticity, cost shares and quasi-differences have no shock.
    expected_shock : bool, optional
        Leave in the mean of the shock's exponential, on which a firm that maximises expected
        profit plans. By default only after `GNR`. True implies ``correct=True``.
    by : column name or list of them, optional
        Groups within which to average. By default, those of grouped fits.
    trim : float, default 0
        Leave this share of each period's lowest markups out of the averages, and as many of its
        highest, rounded down. Papers commonly take 0.01.
    weights : column name, optional
        Sampling weights, in levels; by default any that the fit had.

    Returns
    -------
    Markups

    References
    ----------
    De Loecker and Warzynski (2012); Bond, Hashemi, Kaplan and Zoch (2021); Doraszelski and
    Jaumandreu (2021).

    Examples
    --------
    >>> import prodfn as pf
    >>> frame = pf.simulate.acf_panel(design=2)
    >>> frame["wages"] = frame["m"] - 0.7
    >>> results = pf.LevinsohnPetrin(frame, output="y", free="l", state="k", proxy="m").fit()
    >>> found = pf.markups(results, frame, flexible="l", spending="wages", revenue="y", trim=0.01)
    >>> found.table.columns.tolist()
    ['rows', 'sales', 'cost', 'equal', 'median']
    """
    if hasattr(type(results), "elasticities"):
        known = from_fit(results, panel, flexible, correct, expected_shock)
    else:
        known = as_given(results, panel, correct or expected_shock, by)
    panel, match, warnings = known.panel, known.match, list(known.warnings)
    shock = known.shock if known.shock is not None and known.correction == EVERYWHERE else 0.0
    elasticity = known.elasticity + 0 * panel.unsorted(panel.calendar)
    names = (spending, revenue, spending if cost is None else cost)
    logs = np.array([as_numbers(panel.column(name)) for name in names])
    paid, earned, total = np.where(np.isfinite(logs) & ~np.isnan(elasticity), logs, np.nan)
    if np.isnan(paid - earned).all() and not np.isnan(elasticity).all():
        raise DataError(f"No row of the fit has a value in both {spending!r} and {revenue!r}.")
    has_both = ~np.isnan(paid - earned)
    times = panel.unsorted(panel.calendar, 0)
    for name, values in zip(names, (paid, earned, total), strict=True):
        is_known = ~np.isnan(values)
        refuse_shares(values[is_known, None], [name], times[is_known])
    weight = match.weights(known.keys)
    if weights is not None:
        has_value = has_both[panel.rows]
        weight = panel.unsorted(read_weights(panel, one_column("weights", weights), has_value))
        warnings += read_numbers(panel, panel.rows[has_value], others=[weights]).warnings
        paid = np.where(np.isnan(weight), np.nan, paid)
    weight = np.ones(len(elasticity)) if weight is None else weight
    bought = np.full(len(paid), np.nan)
    if flexible is not None and (panel.has_column(flexible) or not known.keys):
        bought = parse_numbers(panel.column(flexible))[0]
    with np.errstate(over="ignore"):
        inverse_share = np.exp(earned - shock - paid)
    markup = elasticity * inverse_share
    fit, fit_row, *errors = known.error_parts
    is_revenue = False
    if not np.isnan(markup).all():
        output = known.keys and known.keys.output
        amounts = Amounts(
            spending=spending,
            revenue=revenue,
            paid=paid,
            earned=earned,
            bought=bought,
            produced=match.take(output[1]) if output else paid * np.nan,
            times=times,
        )
        of_units = [*share_warnings(spending, paid - earned, USUAL_SHARES[1], "markups")]
        of_units += amounts.drift_warnings()
        warnings += of_units or amounts.level_warnings(markup)
        is_revenue = known.from_output and amounts.is_deflated_revenue()

    groups, codes = None, np.zeros(len(panel), dtype=int)
    if by is None:
        by = [name for name in known.by if panel.has_column(name)]
    if as_columns(by):
        groups, codes = group_codes(panel, by)
        has_markup = ~np.isnan(markup[panel.rows])
        warnings += ungrouped_warnings(panel, by, np.where(has_markup, codes, 0))
    if correct and known.shock is not None:
        warnings += predictability_warnings(known.shock[panel.rows], panel, codes)
    periods = panel.periods()
    columns = {
        "markup": markup,
        "weight": weight,
        "sales": weight * _relative(earned),
        "cost": weight * _relative(total),
        "input": weight * _relative(np.where(np.isfinite(bought), bought, np.nan)),
        "period": panel.unsorted(np.searchsorted(list(periods), panel.calendar), -1),
        "group": panel.unsorted(codes, -1),
        "fit": fit,
        "fit row": fit_row,
        **{f"error {i}": part * inverse_share for i, part in enumerate(errors)},
    }
    if known.shock is not None:
        columns["shock"] = known.shock
        columns |= {f"variable {i}": values for i, values in enumerate(known.variables)}
    is_new, is_unknown = match.positions < 0, np.isnan(elasticity + shock)
    needed = " or ".join(map(str, [spending, revenue, *as_columns(weights)]))
    causes = {
        "not in the fit": is_new,
        "no estimate" if known.keys else "no elasticity": ~is_new & is_unknown,
        f"missing {needed}": ~is_unknown & np.isnan(markup),
        f"missing {cost}, for weights by cost": ~np.isnan(markup) & np.isnan(total),
    }
    found = Markups(
        pd.DataFrame(columns, panel.index),
        pd.Index(list(periods.values()), name=panel.time),
        groups,
        replace(panel.keys, present=known.present, weights=weight),
        tuple((cause, int(rows.sum())) for cause, rows in causes.items() if rows.any()),
        check_trim(trim),
        converged=known.converged,
        _first_stages=known.first_stages,
        _correction=known.correction,
        _is_of_revenue=is_revenue,
    )
    observed = found._observed
    is_kept = observed.kept(found.trim)
    of_values = [*observed.value_warnings(spending, is_kept)]
    for each in read_numbers(panel, np.flatnonzero(is_kept), names).warnings:
        if not (
            str(each) in map(str, getattr(results, "warnings", ()))
            or (of_values and isinstance(each, OutlierWarning))
        ):
            warnings.append(each)
    marked, kept = implausible_rows(results, match), np.where(is_kept, markup, np.nan)
    warnings += implausible_warnings(results, marked, kept, columns["sales"], "the markup")
    found = replace(found, warnings=(*warnings, *of_values))
    warn(*found.warnings)
    return found


def _relative(logs: Array) -> Array:
    """Return levels as shares of the largest, which no unit of money can overflow."""
    return np.exp(logs - np.nanmax(logs, initial=-np.inf))
