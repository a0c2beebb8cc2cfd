"""The innovations' moments and their derivatives, for many points at once.

Only cross-products of columns matter here. So with a polynomial law of motion, the rows are
replaced by a square root of the Gram matrix of their monomials: a few dozen pseudo-rows with the
same cross-products.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache
from typing import Protocol

import numpy as np

from prodfn.core.polynomial import Exponents, full_exponents, lowered, monomials
from prodfn.core.regression import Projection, pivoted_cholesky, row_blocks, take_rows
from prodfn.core.types import Array, Indices
from prodfn.estimators.motion.laws import PolynomialLaw

_BATCH_FLOATS = 4_000_000
# Keeps a redundant term of the law of motion from making its regression singular.
_RIDGE = 1e-14


class Columns(Protocol):
    """Weighted columns, net of the constant and controls, for a stack of samples.

    `fixed` holds those that no elasticity changes: (net Φ, inputs, instruments, output shock).
    """

    fixed: Array

    def terms(self, loadings: Array, samples: Indices) -> Array:
        """Return the law's terms [point, row, 0, term], and their derivatives in β after 0."""


@dataclass(frozen=True, eq=False)
class _Expansion:
    """A polynomial law's terms, expanded in monomials of (net Φ, inputs, drivers).

    Monomial i appears in term `term[i]` alone. Its coefficient there, and the derivatives of that
    in the elasticities, are `factor[i]` times the monomials `source[i]` of the loadings.
    """

    exponents: Exponents
    loading_exponents: Exponents
    term: Array
    source: Indices
    factor: Array


@cache
def _expand(law: PolynomialLaw, n_inputs: int) -> _Expansion:
    powers = full_exponents(n_inputs + 1, max(exponent[0] for exponent in law.exponents))
    position = {power: i for i, power in enumerate(powers)}
    exponents, terms, sources, factors = [], [], [], []
    for term, (order, *drivers) in enumerate(law.exponents):
        for power in (power for power in powers if sum(power) == order):
            ways = math.factorial(order) / math.prod(map(math.factorial, power))
            inputs = range(1, n_inputs + 1)
            exponents.append((*power, *drivers))
            terms.append(term)
            sources.append([position[power], *(position.get(lowered(power, j), 0) for j in inputs)])
            factors.append([ways, *(-ways * power[j] for j in inputs)])
    membership = np.eye(len(law.exponents))[terms]
    return _Expansion(
        tuple(exponents), powers, membership[1:, 1:], np.array(sources[1:]), np.array(factors[1:])
    )


def n_monomials(law: PolynomialLaw, n_inputs: int) -> int:
    """Count the monomials that the law's terms expand into."""
    return len(_expand(law, n_inputs).term)


def loadings(origin: Array, elasticities: Array) -> Array:
    """Return a, such that ω = a·(Φ - origin·inputs, inputs), for one point or a stack of them.

    Productivity is a small difference of large terms. Measuring Φ net of rough elasticities, the
    origin, keeps that cancellation out of its powers.
    """
    ones = np.ones((*elasticities.shape[:-1], 1))
    return np.concatenate([ones, origin - elasticities], axis=-1)


def monomial_gram(
    law: PolynomialLaw, variables: Array, fixed: Array, absorbed: Projection
) -> Array:
    """Return the covariance of (the law's monomials, the fixed columns), given the controls.

    `variables` holds the lagged (net Φ, inputs, drivers), and `absorbed` the weights.
    """
    n_drivers = len(law.exponents[0]) - 1
    exponents = _expand(law, variables.shape[1] - n_drivers - 1).exponents
    size = len(exponents) - 1 + fixed.shape[1]
    gram, cross = np.zeros((size, size)), np.zeros((absorbed.design.n_columns, size))
    for rows in row_blocks(absorbed.weights):
        root = np.sqrt(absorbed.weights[rows])
        block = np.empty((size + 1, len(root)))
        monomials(take_rows(variables, rows), exponents, root, out=block[: len(exponents)])
        np.multiply(take_rows(fixed, rows).T, root, out=block[len(exponents) :])
        block = block[1:].T
        gram += block.T @ block
        cross += absorbed.design[rows].scaled(root).cross(block)
    left = gram - cross.T @ absorbed.solve(cross)
    # What the controls leave of a column that they span is rounding, which must not pass for data.
    alive = left.diagonal() > 1e-12 * gram.diagonal()
    return left * np.outer(alive, alive) / absorbed.weights.sum()


def pseudo_rows(gram: Array) -> Array:
    """Return a square array whose columns have these cross-products."""
    factor, order = pivoted_cholesky(gram, 1e-15)
    rows = np.zeros_like(gram)
    rows[: len(factor), order] = factor
    return rows


class GramColumns:
    """The columns of a polynomial law, from each sample's `monomial_gram`."""

    def __init__(self, grams: Iterable[Array], law: PolynomialLaw, n_inputs: int) -> None:
        self.expansion = _expand(law, n_inputs)
        compressed, split = np.array([*map(pseudo_rows, grams)]), len(self.expansion.term)
        self.monomials, self.fixed = compressed[:, :, :split].copy(), compressed[:, :, split:]

    def terms(self, loadings: Array, samples: Indices) -> Array:
        """Return the law's terms and their derivatives."""
        expansion = self.expansion
        powers = monomials(loadings, expansion.loading_exponents)
        weights = (powers[:, expansion.source] * expansion.factor)[..., None]
        coefficients = weights * expansion.term[:, None, :]
        values = _pick(self.monomials, samples) @ coefficients.reshape(*coefficients.shape[:2], -1)
        return values.reshape(len(loadings), -1, *coefficients.shape[2:])


def _pick(stack: Array, samples: Indices) -> Array:
    """Select each point's sample; a lone sample broadcasts without a copy."""
    return stack if len(stack) == 1 else stack[samples]


def _transposed(stack: Array) -> Array:
    return np.swapaxes(stack, 1, 2)


class Moments:
    """The innovations of several weighted samples, as functions of the elasticities.

    Each method takes points, one row each, and the number of the sample that each belongs to.
    """

    def __init__(self, columns: Columns, origin: Array) -> None:
        self.columns, self.origin = columns, origin
        n_inputs, fixed = len(origin), columns.fixed
        self._current = fixed[:, :, : n_inputs + 1].copy()
        self._instruments = _transposed(fixed[:, :, n_inputs + 1 : -1]).copy()
        self._shock = fixed[:, :, -1:].copy()
        self._batch = max(1, _BATCH_FLOATS // (fixed.shape[1] * 20 * (n_inputs + 1)))

    def instrument_variance(self) -> Array:
        """Return each sample's variance of the instruments."""
        return self._instruments @ _transposed(self._instruments)

    def residuals(self, points: Array, samples: Indices) -> tuple[Array, Array]:
        """Return the mean moments, or for least squares the residuals, with their Jacobian."""
        parts = []
        for start in range(0, len(points), self._batch):
            batch = slice(start, start + self._batch)
            values = self._motion(points[batch], samples[batch])[0]
            values[:, :, :1] += _pick(self._shock, samples[batch])
            if self._instruments.size:
                values = _pick(self._instruments, samples[batch]) @ values
            parts.append(values)
        values = np.concatenate(parts)
        return values[:, :, 0], values[:, :, 1:]

    def residual_variance(self, points: Array, samples: Indices) -> Array:
        """Return the variance of the innovations, with any output shock."""
        values = self._motion(points, samples)[0][:, :, 0] + _pick(self._shock, samples)[:, :, 0]
        return (values * values).sum(axis=1)

    def motion_coefficients(self, points: Array, samples: Indices) -> tuple[Array, Array]:
        """Return the coefficients of the law of motion, with their Jacobian."""
        values = self._motion(points, samples)[1]
        return values[:, :, 0], values[:, :, 1:]

    def _motion(self, points: Array, samples: Indices) -> tuple[Array, Array]:
        """Return the innovations and g's coefficients, each followed by its derivatives."""
        loading, current = loadings(self.origin, points), _pick(self._current, samples)
        stack = self.columns.terms(loading, samples)
        terms, slopes = stack[:, :, 0], stack[:, :, 1:].reshape(*stack.shape[:2], -1)
        n_points, n_rows, n_terms = terms.shape
        gram = _transposed(terms) @ terms
        gram += np.eye(n_terms) * (_RIDGE * gram + 1e-150)
        gram[~np.isfinite(gram).all(axis=(1, 2))] = np.eye(n_terms)

        productivity = current @ loading[:, :, None]
        coefficients = np.linalg.solve(gram, _transposed(terms) @ productivity)
        innovations = productivity - terms @ coefficients

        # First the derivative with g's coefficients held fixed, then their own response.
        moved = (slopes.reshape(n_points, -1, n_terms) @ coefficients).reshape(n_points, n_rows, -1)
        direct = -current[:, :, 1:] - moved
        turned = _transposed((_transposed(innovations) @ slopes).reshape(n_points, -1, n_terms))
        response = np.linalg.solve(gram, _transposed(terms) @ direct + turned)
        return (
            np.concatenate([innovations, direct - terms @ response], axis=2),
            np.concatenate([coefficients, response], axis=2),
        )
