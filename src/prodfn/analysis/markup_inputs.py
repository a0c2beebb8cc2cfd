"""What markups take from a fit, or from grouped fits, beside the elasticities."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from prodfn.core.errors import IdentificationWarning, ProdfnWarning
from prodfn.core.types import Array, Column


def unforeseen(results: Any, expected_shock: bool | None) -> pd.Series:
    """Return log revenue less the log of what the firm planned on."""

    def expected(fit: Any) -> float:
        # GNR's firms maximise expected profit, so they plan on the mean of exp(shock).
        if not (getattr(fit, "takes_prices", False) if expected_shock is None else expected_shock):
            return 0.0
        shocks, keys = fit.residuals.to_numpy(), fit.row_keys
        known = ~np.isnan(shocks)
        weights = None if keys is None or keys.weights is None else keys.weights[known]
        return float(np.log(np.average(np.exp(shocks[known]), weights=weights)))

    return results.residuals - _by_row(results, expected)[:, 0]


def error_parts(results: Any, flexible: Column) -> Array:
    """Return a number for each row's fit, and then the independent parts of its error."""
    numbers = itertools.count()
    return np.hstack(
        [
            _by_row(results, lambda _: next(numbers)),
            _by_row(results, lambda fit: fit.elasticity_errors(flexible)),
        ]
    )


def _by_row(results: Any, values: Callable[[Any], Any]) -> Array:
    if hasattr(results, "fits"):
        return results.by_row(values).to_numpy()
    found, n_rows = np.asarray(values(results), dtype=float), len(results.residuals)
    return found if found.ndim else np.full((n_rows, 1), found)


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
