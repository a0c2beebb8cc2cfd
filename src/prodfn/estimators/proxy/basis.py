"""The polynomial of the first stage, which may change over time."""

import numpy as np

from prodfn.core.numerics.polynomial import check_polynomial, full_exponents, monomials, whiten
from prodfn.core.types import Array, Indices


def standardised(values: Array, time: Indices | None) -> Array:
    """Return the polynomial's variables, well scaled, with any time last."""
    if time is None:
        return whiten(values)
    return np.vstack([whiten(values).T, (time - time.mean()) / (time.std() or 1.0)]).T


def dated_basis(values: Array, time: Indices, degree: int, with_trend: bool) -> Array:
    """Return all monomials in the columns and time; those in time alone only `with_trend`."""
    exponents, periods = full_exponents(values.shape[1] + 1, degree), len(np.unique(time))
    kept = [t < periods and (with_trend or any(others) or not t) for *others, t in exponents]
    check_polynomial(len(values), values.shape[1] + 1, degree)
    return monomials(standardised(values, time), exponents).T[kept].T
