"""Markups from a flexible input's first-order condition (De Loecker and Warzynski 2012)."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from prodfn.analysis.caveats import fit_warnings, implausible_rows, implausible_warnings
from prodfn.analysis.drift import drift_warnings
from prodfn.analysis.group_results import fits_of, separate_shocks
from prodfn.analysis.markup_results import Markups, check_trim
from prodfn.analysis.units import Amounts
from prodfn.core.arguments import as_columns, check_choice
from prodfn.core.data.checks import share_warnings
from prodfn.core.data.columns import as_numbers, parse_numbers
from prodfn.core.data.groups import group_codes, ungrouped_warnings
from prodfn.core.data.matching import Match, RowKeys, origin_of
from prodfn.core.data.numbers import OutlierWarning, read_numbers
from prodfn.core.data.panel import Panel, as_panel, unverified
from prodfn.core.errors import (
    DataError,
    IdentificationWarning,
    ProdfnWarning,
    SpecificationError,
    warn,
)
from prodfn.core.thresholds import USUAL_SHARES
from prodfn.core.types import Array, Column, Columns
from prodfn.estimators.shock_errors import ShockErrors


def markups(
    results: Any,
    panel: Any,
    *,
    flexible: Column,
    spending: Column,
    revenue: Column,
    cost: Column = None,
    correct: bool = True,
    expected_shock: bool | None = None,
    by: Columns = None,
    trim: float = 0.0,
) -> Markups:
    """Divide a flexible input's elasticity by its share of revenue.

    Parameters
    ----------
    results : Results or GroupResults
        The fit, or fits by group.
    panel : Panel or frame
        It meets the results by firm and period, so it may have been sorted, trimmed, merged or
        re-indexed since the fit.
    flexible : column name
        The input, as the model names it.
    spending, revenue : column name
        Log spending on that input, and log revenue: both nominal, in one unit of money. For a
        value-added model, revenue is value added.
    cost : column name, optional
        Log total cost, for the weights of `Markups.aggregate`; by default `spending`.
    correct : bool, default True
        Take the output shock out of revenue, since the firm does not foresee it.
    expected_shock : bool, optional
        Leave in the mean of the shock's exponential, on which a firm that maximises expected
        profit plans. By default only after `GNR`; De Loecker and Warzynski leave it out.
    by : column name or list of them, optional
        Groups within which to average. By default, those of grouped fits.
    trim : float, default 0
        Leave this share of each period's lowest markups out of the averages, and as many of its
        highest, rounded down. Papers commonly take 0.01.

    Returns
    -------
    Markups

    References
    ----------
    De Loecker and Warzynski (2012); Bond, Hashemi, Kaplan and Zoch (2021).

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
    if not hasattr(type(results), "elasticities"):
        raise SpecificationError(
            "markups takes the results of a mean estimator, or of fit_by_group."
        )
    elasticities = results.elasticities
    check_choice("flexible", flexible, list(elasticities))
    fits = fits_of(results)
    if correct and not separate_shocks(fits):
        raise SpecificationError(
            "This estimator does not tell the output shock from productivity. Pass correct=False."
        )
    fitted = getattr(origin_of(elasticities), "keys", None)
    panel = as_panel(panel, fitted)
    match = panel.meet(fitted) if fitted else _match_by_index(elasticities.index, panel)
    warnings = [*match.warnings, *fit_warnings(results, panel), *_flexible_warnings(fits, flexible)]

    elasticity = match.take(elasticities[flexible]) + 0 * panel.unsorted(panel.calendar)
    names = (spending, revenue, spending if cost is None else cost)
    logs = np.array([as_numbers(panel.column(name)) for name in names])
    paid, earned, total = np.where(np.isfinite(logs) & ~np.isnan(elasticity), logs, np.nan)
    if np.isnan(paid - earned).all() and not np.isnan(elasticity).all():
        raise DataError(f"No row of the fit has a value in both {spending!r} and {revenue!r}.")
    shock = match.take(_unforeseen(results, expected_shock)) if correct else 0.0
    if isinstance(shock, np.ndarray):
        outcome = "it distorts the markups' path over time"
        warnings += drift_warnings(fits, shock, panel, outcome, "pass correct=False")
    weight = match.weights(fitted)
    weight = np.ones(len(elasticity)) if weight is None else weight
    with np.errstate(over="ignore"):
        inverse_share = np.exp(earned - shock - paid)
    markup = elasticity * inverse_share
    fit, fit_row, *errors = map(match.take, _error_parts(results, flexible).T)
    if not np.isnan(markup).all():
        amounts = _amounts(panel, fitted, match, (spending, revenue, flexible), paid, earned)
        of_units = [*share_warnings(spending, paid - earned, USUAL_SHARES[1], "markups")]
        of_units += amounts.drift_warnings()
        warnings += of_units or amounts.level_warnings(markup)

    groups, codes = None, np.zeros(len(panel), dtype=int)
    if by is None:
        by = [name for name in getattr(results, "by", ()) if panel.has_column(name)]
    if as_columns(by):
        groups, codes = group_codes(panel, by)
        has_markup = ~np.isnan(markup[panel.rows])
        warnings += ungrouped_warnings(panel, by, np.where(has_markup, codes, 0))
    periods = panel.periods()
    columns = {
        "markup": markup,
        "weight": weight,
        "sales": weight * _relative(earned),
        "cost": weight * _relative(total),
        "period": panel.unsorted(np.searchsorted(list(periods), panel.calendar), -1),
        "group": panel.unsorted(codes, -1),
        "fit": fit,
        "fit row": fit_row,
        **{f"error {i}": part * inverse_share for i, part in enumerate(errors)},
    }
    causes = {
        "not in the fit": match.positions < 0,
        "no estimate": (match.positions >= 0) & np.isnan(elasticity + shock),
        f"missing {spending} or {revenue}": ~np.isnan(elasticity + shock) & np.isnan(markup),
        f"missing {cost}, for weights by cost": ~np.isnan(markup) & np.isnan(total),
    }
    found = Markups(
        pd.DataFrame(columns, panel.index),
        pd.Index(list(periods.values()), name=panel.time),
        groups,
        panel.keys,
        tuple((cause, int(rows.sum())) for cause, rows in causes.items() if rows.any()),
        check_trim(trim),
        converged=bool(results.converged),
        _first_stages=tuple(_first_stages(fits, flexible, expected_shock)) if correct else (),
    )
    is_kept, of_values = found._kept(found.trim), [*found._value_warnings(spending)]
    for each in read_numbers(panel, np.flatnonzero(is_kept), names).warnings:
        if not (
            str(each) in map(str, results.warnings)
            or (of_values and isinstance(each, OutlierWarning))
        ):
            warnings.append(each)
    marked, kept = implausible_rows(results, match), np.where(is_kept, markup, np.nan)
    warnings += implausible_warnings(results, marked, kept, columns["sales"], "the markup")
    found = replace(found, warnings=(*warnings, *of_values))
    warn(*found.warnings)
    return found


def _amounts(
    panel: Panel,
    fitted: RowKeys | None,
    match: Match,
    names: tuple[Column, Column, Column],
    paid: Array,
    earned: Array,
) -> Amounts:
    (spending, revenue, flexible), unknown = names, paid * np.nan
    return Amounts(
        spending=spending,
        revenue=revenue,
        paid=paid,
        earned=earned,
        bought=parse_numbers(panel.column(flexible))[0] if panel.has_column(flexible) else unknown,
        produced=match.take(fitted.output[1]) if fitted and fitted.output else unknown,
        times=panel.unsorted(panel.calendar, 0),
    )


def _first_stages(
    fits: list[Any], flexible: Column, expected_shock: bool | None
) -> Iterator[tuple[ShockErrors | None, bool]]:
    for fit in (fit for fit in fits if fit.converged):
        yield fit._shock_errors_beside(flexible), _keeps_mean(fit, expected_shock)


def _keeps_mean(fit: Any, expected_shock: bool | None) -> bool:
    # GNR's firms maximise expected profit, so they plan on the mean of exp(shock).
    return getattr(fit, "takes_prices", False) if expected_shock is None else bool(expected_shock)


def _relative(logs: Array) -> Array:
    """Return levels as shares of the largest, which no unit of money can overflow."""
    return np.exp(logs - np.nanmax(logs, initial=-np.inf))


def _match_by_index(index: pd.Index, panel: Panel) -> Match:
    """Pair a panel with results of format 1, which hold no firms and periods."""
    if not index.equals(panel.index):
        raise DataError(
            "These results were saved without their firms and periods, so the panel must be the "
            "one that they were fitted to. For another, fit again."
        )
    warnings = (unverified("The fit"),) if index.nlevels == 1 else ()
    return Match(np.arange(len(index)), warnings)


def _unforeseen(results: Any, expected_shock: bool | None) -> pd.Series:
    """Return log revenue less the log of what the firm planned on."""

    def expected(fit: Any) -> float:
        if not _keeps_mean(fit, expected_shock):
            return 0.0
        shocks, keys = fit.residuals.to_numpy(), fit.row_keys
        known = ~np.isnan(shocks)
        weights = None if keys is None or keys.weights is None else keys.weights[known]
        return float(np.log(np.average(np.exp(shocks[known]), weights=weights)))

    return results.residuals - _by_row(results, expected)[:, 0]


def _error_parts(results: Any, flexible: Column) -> Array:
    """Return the number of each row's fit and its place there, and the parts of its error."""
    numbers = itertools.count()

    def of_fit(fit: Any) -> Array:
        errors = fit.elasticity_errors(flexible).to_numpy()
        return np.column_stack(
            [np.full(len(errors), next(numbers)), np.arange(len(errors)), errors]
        )

    return _by_row(results, of_fit)


def _by_row(results: Any, values: Callable[[Any], Any]) -> Array:
    if hasattr(results, "fits"):
        return results.by_row(values).to_numpy()
    found, n_rows = np.asarray(values(results), dtype=float), len(results.residuals)
    return found if found.ndim else np.full((n_rows, 1), found)


def _flexible_warnings(fits: list[Any], flexible: Column) -> Iterator[ProdfnWarning]:
    """Point out fits whose elasticity over a share is no markup."""
    if flexible in fits[0].state:
        free = [name for name in fits[0].inputs if name not in fits[0].state]
        yield IdentificationWarning(
            f"{flexible!r} is a state of the model: it is chosen beforehand, so its elasticity "
            "over its share is no markup. Name an input that is chosen freely"
            f"{f', such as flexible={free[0]!r}' if free else ''}."
        )
    if not any(fit.converged for fit in fits):
        yield IdentificationWarning("The fit did not converge, so these are not markups.")
