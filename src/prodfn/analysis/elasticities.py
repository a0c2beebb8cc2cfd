"""The elasticities behind markups, in a frame's rows: from a fit, or as the user gives them."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from prodfn.analysis.caveats import fit_warnings
from prodfn.analysis.drift import drift_warnings
from prodfn.analysis.group_results import fits_of, separate_shocks
from prodfn.analysis.markup_averages import EVERYWHERE, IN_CELLS, NOWHERE
from prodfn.core.arguments import as_columns, check_choice, check_flag
from prodfn.core.data.columns import row_labels
from prodfn.core.data.lookup import values_by_row
from prodfn.core.data.matching import Match, RowKeys, origin_of, source_of
from prodfn.core.data.numbers import column_warnings
from prodfn.core.data.panel import Panel, as_panel, unverified
from prodfn.core.errors import (
    DataError,
    DataWarning,
    IdentificationWarning,
    ProdfnWarning,
    SpecificationError,
    count,
)
from prodfn.core.thresholds import PLAUSIBLE_RETURNS
from prodfn.core.types import Array, Column, Columns, Mask
from prodfn.estimators.shock_errors import ShockErrors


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
    first_stages: tuple[tuple[ShockErrors | None, bool], ...] = ()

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
) -> Iterator[tuple[ShockErrors | None, bool]]:
    for fit in (fit for fit in fits if fit.converged):
        yield fit._shock_errors_beside(flexible), _keeps_mean(fit, expected_shock)


def _keeps_mean(fit: Any, expected_shock: bool | None) -> bool:
    # GNR's firms maximise expected profit, so they plan on the mean of exp(shock).
    return getattr(fit, "takes_prices", False) if expected_shock is None else bool(expected_shock)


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
