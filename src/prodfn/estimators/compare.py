"""Put the results of several fits in one table."""

from collections.abc import Mapping, Sequence

import pandas as pd

from prodfn.core.arguments import check_integer
from prodfn.core.errors import SpecificationError
from prodfn.estimators.results import Results
from prodfn.report.comparison import Comparison, FitColumn


def compare(fits: Mapping[str, Results] | Sequence[Results], *, digits: int = 3) -> Comparison:
    """Set several fits side by side.

    Parameters
    ----------
    fits : mapping or sequence of Results
        The fits by column label. A sequence is labelled by number and estimator.
    digits : int, default 3
        Digits after the decimal point.

    Returns
    -------
    Comparison
        A table that prints as text and renders in a notebook.
    """
    if isinstance(fits, Sequence):
        fits = {f"({i}) {getattr(fit, 'method', '')}": fit for i, fit in enumerate(fits, start=1)}
    if not (isinstance(fits, Mapping) and fits) or not all(
        isinstance(fit, Results) for fit in fits.values()
    ):
        raise SpecificationError(
            "compare takes a list or a dict of the results of mean estimators."
        )
    columns = {str(label): _column(fit) for label, fit in fits.items()}
    return Comparison(columns, check_integer("digits", digits, 0))


def _column(fit: Results) -> FitColumn:
    table = pd.concat([fit.table, fit._scale().table()]) if fit._has_scale else fit.table
    facts = {"rows": f"{fit.nobs:,}", "firms": f"{fit.n_firms:,}"}
    if fit.warnings:
        facts["warnings"] = str(len(fit.warnings))
    if not fit.converged:
        facts["converged"] = "NO"
    return FitColumn(table["estimate"], table["std_error"], facts)
