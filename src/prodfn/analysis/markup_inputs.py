"""What markups take from a fit, or from grouped fits, beside the elasticities."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from prodfn.core.errors import IdentificationWarning, ProdfnWarning
from prodfn.core.types import Array, Column


def unforeseen(results: Any) -> pd.Series:
    """Return log revenue less the log of what the firm planned on."""

    def expected(fit: Any) -> float:
        # GNR's firms maximise expected profit, so they plan on the mean of exp(shock).
        if not getattr(fit, "takes_prices", False):
            return 0.0
        shocks, keys = fit.residuals.to_numpy(), fit.row_keys
        known = ~np.isnan(shocks)
        weights = None if keys is None or keys.weights is None else keys.weights[known]
        return float(np.log(np.average(np.exp(shocks[known]), weights=weights)))

    return results.residuals - _by_row(results, expected)


def relative_errors(results: Any, flexible: Column) -> dict[str, Array]:
    """Return each row's `fit` and its elasticity's relative `error`, where those say it all."""
    numbers = itertools.count()

    def error(fit: Any) -> float:
        if fit.elasticities[flexible].nunique() != 1 or np.isnan(fit.std_errors[flexible]):
            return np.inf
        return float(fit.std_errors[flexible] / fit.params[flexible])

    errors = _by_row(results, error)
    if np.isinf(errors).any() or getattr(results, "_has_windows", False):
        return {}
    return {"fit": _by_row(results, lambda _: next(numbers)), "error": errors}


def _by_row(results: Any, value: Callable[[Any], float]) -> Array:
    """Give each row a number that depends on the fit from which it has its estimates."""
    if hasattr(results, "fits"):
        return results._by_row(value)
    return np.full(len(results.residuals), value(results), dtype=float)


def fit_warnings(fits: list[Any], flexible: Column) -> Iterator[ProdfnWarning]:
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
