"""Gram matrices under many weightings at once, as the draws of a bootstrap need them.

Each column is a monomial in variables of two kinds: those that move between draws, and those that
stay. Products of columns repeat, and what stays is multiplied out once. The sums of all draws are
then a few large products of matrices.
"""

from collections import defaultdict
from functools import cache
from typing import NamedTuple

import numpy as np
import scipy

from prodfn.core.numerics.polynomial import Exponents, monomials
from prodfn.core.types import Array, Indices, Mask

_BLOCK_FLOATS = 140_000
# A column with a smaller share of variation of its own needs the care of a pivoted factor.
_NEARLY_REDUNDANT = 1e-8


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
