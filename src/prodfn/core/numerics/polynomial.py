"""Polynomial bases and interpolation, and the cross-products of monomials under many weights.

In those cross-products each column is a monomial in variables of two kinds: those that move between
draws, and those that stay. Products of columns repeat, and what stays is multiplied out once. The
sums of all draws are then a few large products of matrices.
"""

import math
from collections import defaultdict
from collections.abc import Callable
from functools import cache
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
import scipy

from prodfn.core.jobs.memory import check_memory
from prodfn.core.types import Array, Indices, Mask

Exponents = tuple[tuple[int, ...], ...]
# With few rows, the time goes into Python's loop over the terms.
_FEW_ROWS, _FEW_TERMS = 200, 12
_MOST_NODES = 65
_BLOCK_FLOATS = 140_000
# A column with a smaller share of variation of its own needs the care of a pivoted factor.
_NEARLY_REDUNDANT = 1e-8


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


def chebyshev_nodes(low: float, high: float, number: int) -> Array:
    """Return Chebyshev points that include both ends."""
    share = (1 - np.cos(np.linspace(0, np.pi, number))) / 2
    return (1 - share) * low + share * high


def enough_nodes(
    function: Callable[[Array], Array], low: float, high: float, tolerance: float
) -> Array:
    """Return the fewest nodes that give a vector function this root mean square error."""
    if low == high:
        return np.array([low])
    values = function(chebyshev_nodes(low, high, _MOST_NODES))
    terms = np.polynomial.chebyshev.chebfit(
        chebyshev_nodes(-1, 1, _MOST_NODES), values, _MOST_NODES - 1
    )
    needed = np.flatnonzero(np.sqrt((terms * terms).mean(axis=1)) > tolerance)
    return chebyshev_nodes(low, high, max(needed.max(initial=0) + 1, 3))


def interpolation_weights(nodes: Array, at: Array) -> Array:
    """Return the weight of each node (columns) at each point (rows), in barycentric form."""
    signs = (-1.0) ** np.arange(len(nodes))
    signs[[0, -1]] /= 2
    gaps = at[:, None] - nodes
    weights = signs / np.where(gaps == 0, 1e-300, gaps)
    return weights / weights.sum(axis=1, keepdims=True)


class _Products(NamedTuple):
    """The distinct monomials, the staying partners of each moving one, and each cell's sum."""

    moving: Exponents
    staying: Exponents
    partners: list[Indices]
    cells: Indices


@cache
def _products(columns: Exponents, n_moving: int) -> _Products:
    size, own = len(columns), np.array(columns)
    pairs = [*map(tuple, (own[:, None] + own).reshape(size**2, -1).tolist())]
    partners = defaultdict(set)
    for pair in pairs:
        partners[pair[:n_moving]].add(pair[n_moving:])
    moving, staying = sorted(partners), sorted(set().union(*partners.values()))
    sums = {pair: i for i, pair in enumerate(sorted(set(pairs)))}
    place = {exponent: i for i, exponent in enumerate(staying)}
    return _Products(
        tuple(moving),
        tuple(staying),
        [np.sort([place[each] for each in partners[exponent]]) for exponent in moving],
        np.reshape([sums[pair] for pair in pairs], (size, size)),
    )


def weighted_grams(columns: Exponents, moving: Array, staying: Array, weights: Array) -> Array:
    """Return each draw's weighted cross-products of monomials, which include all their divisors.

    `moving` is indexed [variable, row, draw], `staying` [row, variable] and `weights` [row, draw].
    """
    plan, (n_rows, n_draws) = _products(columns, len(moving)), weights.shape
    sums = [np.zeros((len(each), n_draws)) for each in plan.partners]
    step = _BLOCK_FLOATS // (n_draws * len(plan.moving) + len(plan.staying)) + 1
    for start in range(0, n_rows, step):
        rows = slice(start, start + step)
        own, fixed = weights[rows].ravel(), monomials(staying[rows], plan.staying).T
        factors = monomials(moving[:, rows].reshape(len(moving), len(own)).T, plan.moving, own).T
        for total, factor, partners in zip(sums, factors, plan.partners, strict=True):
            chosen = fixed if len(partners) == len(fixed) else fixed[partners]
            total += chosen @ factor.reshape(-1, n_draws)
    return np.concatenate(sums).T[:, plan.cells]


def regressions(grams: Array) -> tuple[Array, Mask]:
    """Regress the last column on the others in each Gram matrix, and mark the regular ones.

    The others, whose regressors are nearly collinear, get coefficients of zero.
    """
    found, is_regular = np.zeros((len(grams), grams.shape[1] - 1)), np.zeros(len(grams), dtype=bool)
    for i, gram in enumerate(grams):
        factor, solution, failed = scipy.linalg.lapack.dposv(gram[:-1, :-1], gram[-1, :-1])
        if not failed and (factor.diagonal() ** 2 > _NEARLY_REDUNDANT * gram.diagonal()[:-1]).all():
            found[i], is_regular[i] = solution, True
    return found, is_regular
