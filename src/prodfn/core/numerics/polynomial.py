"""Polynomial bases."""

import math
from functools import cache
from itertools import combinations_with_replacement

import numpy as np

from prodfn.core.jobs.memory import check_memory
from prodfn.core.types import Array, Indices

Exponents = tuple[tuple[int, ...], ...]

# With few rows, the time goes into Python's loop over the terms.
_FEW_ROWS, _FEW_TERMS = 200, 12


@cache
def full_exponents(n_variables: int, degree: int) -> Exponents:
    """List the exponents of all monomials up to a degree, lowest first, from the constant."""
    return tuple(
        tuple(factors.count(variable) for variable in range(n_variables))
        for order in range(degree + 1)
        for factors in combinations_with_replacement(range(n_variables), order)
    )


def lowered(exponent: tuple[int, ...], variable: int) -> tuple[int, ...]:
    """Return the exponent with one power less of a variable."""
    return (*exponent[:variable], exponent[variable] - 1, *exponent[variable + 1 :])


@cache
def _recipe(exponents: Exponents) -> tuple[tuple[int, int], ...]:
    """Write each monomial after the constant as an earlier one times one variable."""
    position = {exponent: i for i, exponent in enumerate(exponents)}
    steps = []
    for exponent in exponents[1:]:
        variable = next(i for i, power in enumerate(exponent) if power)
        steps.append((position[lowered(exponent, variable)], variable))
    return tuple(steps)


@cache
def _rounds(exponents: Exponents) -> list[Indices]:
    """Group the `_recipe` by degree, as places, earlier places and variables."""
    steps = np.array([(i + 1, *step) for i, step in enumerate(_recipe(exponents))])
    degrees = np.sum(exponents[1:], axis=1)
    return [steps[degrees == degree].T.copy() for degree in np.unique(degrees)]


def monomials(
    values: Array, exponents: Exponents, scale: Array | float = 1.0, out: Array | None = None
) -> Array:
    """Evaluate monomials in the columns of `values`, each row times its `scale`.

    The exponents start with the constant, and list each monomial after its divisors. If given,
    `out` receives the result's transpose.
    """
    terms = np.empty((len(exponents), len(values))) if out is None else out
    terms[0] = scale
    if len(values) < _FEW_ROWS and len(exponents) > _FEW_TERMS:
        for places, parents, columns in _rounds(exponents):
            terms[places] = terms[parents] * values.T[columns]
        return terms.T
    variables = list(np.ascontiguousarray(values.T))
    for term, (earlier, variable) in zip(terms[1:], _recipe(exponents), strict=True):
        np.multiply(terms[earlier], variables[variable], out=term)
    return terms.T


def monomial_slopes(terms: Array, exponents: Exponents) -> Array:
    """Return the derivatives of `monomials`, indexed [variable, row, monomial]."""
    position = {exponent: i for i, exponent in enumerate(exponents)}
    return np.array(
        [
            terms[:, [position.get(lowered(exponent, variable), 0) for exponent in exponents]]
            * powers
            for variable, powers in enumerate(np.transpose(exponents))
        ]
    )


def whiten(values: Array) -> Array:
    """Map columns to uncorrelated ones with mean zero and variance one, and the same span."""
    centred = values.T - values.mean(axis=0)[:, None]
    root = np.linalg.cholesky(centred @ centred.T / len(values))
    return (np.linalg.inv(root) @ centred).T


def polynomial_basis(values: Array, degree: int) -> Array:
    """Return a basis of all polynomials up to a degree in the columns, constant first.

    Whitening leaves the span as it is, and keeps the basis well conditioned in any units.
    """
    check_polynomial(len(values), values.shape[1], degree)
    return monomials(whiten(values), full_exponents(values.shape[1], degree))


def check_polynomial(n_rows: int, n_variables: int, degree: int) -> None:
    """Refuse a basis that memory cannot hold."""
    n_terms = math.comb(n_variables + degree, degree)
    check_memory(
        3.0 * n_terms * (n_rows + n_terms),
        f"A polynomial with {n_terms:,} terms on {n_rows:,} rows",
        "Lower the degree, or use fewer inputs.",
    )
