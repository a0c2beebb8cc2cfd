"""Markups from a flexible input's first-order condition (De Loecker and Warzynski 2012)."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from prodfn.analysis.group_results import (
    fit_warnings,
    fits_of,
    implausible_rows,
    implausible_warnings,
    separate_shocks,
)
from prodfn.analysis.markup_averages import EVERYWHERE, IN_CELLS, NOWHERE
from prodfn.analysis.markup_checks import Amounts, drift_warnings, predictability_warnings
from prodfn.analysis.markup_results import Markups
from prodfn.core.arguments import as_columns, check_choice, check_flag, check_trim, one_column
from prodfn.core.data.checks import (
    OutlierWarning,
    column_warnings,
    read_numbers,
    refuse_shares,
    share_warnings,
)
from prodfn.core.data.columns import as_numbers, parse_numbers, row_labels, zero_where_known
from prodfn.core.data.groups import group_codes, ungrouped_warnings, values_by_row
from prodfn.core.data.matching import Match, RowKeys, origin_of, source_of
from prodfn.core.data.panel import Panel, as_panel, unverified
from prodfn.core.data.sample import read_weights
from prodfn.core.errors import (
    DataError,
    DataWarning,
    IdentificationWarning,
    ProdfnWarning,
    SpecificationError,
    count,
    warn,
)
from prodfn.core.thresholds import PLAUSIBLE_RETURNS, USUAL_SHARES
from prodfn.core.types import Array, Column, Columns, Mask
from prodfn.estimators.first_stage import FirstStageCorrection


@dataclass(frozen=True, eq=False)
class Elasticities:
    """Each of the caller's rows' elasticity, with any output shock in its revenue.

    `error_parts` holds each row's fit, its place there, and the parts of its elasticity's error.
    `variables` are those of the first stage, and `correction` is as in `Markups`.
    """

    panel: Panel
    match: Match
    elasticity: Array
    warnings: Sequence[ProdfnWarning]
    error_parts: Sequence[Array]
    shock: Array | None = None
    variables: Sequence[Array] = ()
    correction: str = NOWHERE
    from_output: bool = False
    keys: RowKeys | None = None
    by: Sequence[Column] = ()
    converged: bool = True
    first_stages: tuple[tuple[FirstStageCorrection | None, bool], ...] = ()

    @property
    def present(self) -> Mask:
        """Mark the rows that are more than padding: as the fit saw them, if it did."""
        own = self.panel.unsorted(self.panel.measured, False)
        if self.keys is None:
            return own
        return np.where(self.match.positions < 0, own, self.match.take(self.keys.present, False))


def from_fit(
    results: Any, data: Any, flexible: Column, correct: bool | None, expected_shock: bool | None
) -> Elasticities:
    """Bring a fit's elasticities, or those of fits by group, to a frame."""
    elasticities, fits = results.elasticities, fits_of(results)
    check_choice("flexible", flexible, list(elasticities))
    correction = _correction(fits, correct, expected_shock)
    has_shock = separate_shocks(fits)
    if correction != NOWHERE and not has_shock:
        raise SpecificationError(
            "This estimator does not tell the output shock from productivity. Pass correct=False."
        )
    keys = getattr(origin_of(elasticities), "keys", None)
    panel = as_panel(data, keys)
    match = panel.meet(keys) if keys else _match_by_index(elasticities.index, panel)
    warnings = [*match.warnings, *fit_warnings(results, panel), *_flexible_warnings(fits, flexible)]
    shock = match.take(_unforeseen(results, expected_shock)) if has_shock else None
    if shock is not None and correction == EVERYWHERE:
        outcome = "it distorts the markups' path over time"
        warnings += drift_warnings(fits, shock, panel, outcome, "pass correct=False")
    variables = _by_row(results, _centred_variables).T if has_shock else ()
    stages = _first_stages(fits, flexible, expected_shock)
    return Elasticities(
        panel,
        match,
        match.take(elasticities[flexible]),
        warnings,
        [*map(match.take, _error_parts(results, flexible).T)],
        shock=shock,
        variables=[*map(match.take, variables)],
        correction=correction,
        from_output=fits[0]._is_from_output,
        keys=keys,
        by=getattr(results, "by", ()),
        converged=bool(results.converged),
        first_stages=() if correction == NOWHERE else tuple(stages),
    )


def as_given(given: Any, data: Any, correct: bool | None, by: Columns) -> Elasticities:
    """Read an elasticity that is a number, a column or a Series."""
    if not isinstance(given, Real | str | pd.Series):
        raise SpecificationError(
            "markups takes the results of a mean estimator or of fit_by_group; or an elasticity, "
            "as a number, the name of a column or a Series."
        )
    if correct:
        raise SpecificationError("A given elasticity has no output shock. Leave out `correct`.")
    panel = as_panel(data, getattr(origin_of(given), "keys", None))
    values = values_by_row(panel, "The elasticity", given, as_columns(by))
    name = given if isinstance(given, str) else "elasticity"
    warnings = [*fit_warnings(source_of(given), panel)]
    warnings += column_warnings({name: values[panel.rows]}, (), panel.index, panel.rows)
    known = values[np.isfinite(values)]
    if not len(known) or not 0 < np.median(known) <= PLAUSIBLE_RETURNS[1]:
        seen = f"{np.median(known):g}" if len(known) else "missing"
        raise DataError(f"An elasticity is a positive fraction, such as 0.85, and this is {seen}.")
    lacking = panel.rows[np.isnan(values[panel.rows]) & panel.measured]
    if len(lacking) and origin_of(given) is None:
        warnings.append(
            DataWarning(
                f"The elasticity is missing in {count(len(lacking), 'row')}, which the averages "
                "leave out.",
                rows=row_labels(panel.index[lacking]),
                remedy="Fill it in.",
            )
        )
    rows = np.arange(len(values))
    return Elasticities(panel, Match(rows), values, warnings, [0.0 * rows, 1.0 * rows])


def _correction(fits: list[Any], correct: bool | None, expected_shock: bool | None) -> str:
    if correct is not None:
        return EVERYWHERE if check_flag("correct", correct) else NOWHERE
    if all(fit._keeps_shock for fit in fits):
        return NOWHERE
    # GNR's markups are one by assumption, so its shock holds no part of them.
    takes_prices = any(getattr(fit, "takes_prices", False) for fit in fits)
    return EVERYWHERE if takes_prices or expected_shock else IN_CELLS


def _centred_variables(fit: Any) -> Array:
    """Return the first stage's variables, in a form that compares between the fits of groups."""
    variables = fit._first_stage_variables
    return variables - np.nanmean(variables, axis=0)


def _first_stages(
    fits: list[Any], flexible: Column, expected_shock: bool | None
) -> Iterator[tuple[FirstStageCorrection | None, bool]]:
    for fit in (fit for fit in fits if fit.converged):
        yield fit._shock_errors_beside(flexible), _keeps_mean(fit, expected_shock)


def _keeps_mean(fit: Any, expected_shock: bool | None) -> bool:
    # GNR's firms maximise expected profit, so they plan on the mean of exp(shock).
    if expected_shock is None:
        return getattr(fit, "takes_prices", False)
    return check_flag("expected_shock", expected_shock)


def _match_by_index(index: pd.Index, panel: Panel) -> Match:
    """Pair a panel with results that hold no firms and periods."""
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
            "over its share is no markup.",
            remedy="Name an input that is chosen "
            f"freely{f', such as flexible={free[0]!r}' if free else ''}.",
        )
    if not any(fit.converged for fit in fits):
        yield IdentificationWarning("The fit did not converge, so these are not markups.")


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
    elasticity = known.elasticity + zero_where_known(panel.unsorted(panel.calendar))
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
