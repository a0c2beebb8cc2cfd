"""The second stage's residuals and their derivatives, for many points at once.

Only cross-products of columns matter here. So with a polynomial law of motion, the rows are
replaced by a square root of the Gram matrix of their monomials: a few dozen pseudo-rows with the
same cross-products. Any other law of motion is evaluated on the rows themselves.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Protocol

import numpy as np

from prodfn.core.polynomial import Exponents, full_exponents, lowered, monomials
from prodfn.core.regression import pivoted_cholesky, row_blocks, scale_rows, take_rows
from prodfn.core.types import Array, Indices
from prodfn.estimators.proxy.motion import Law, PolynomialLaw, term_slopes
from prodfn.estimators.proxy.second_stage import SecondStage

# Beyond this many monomials, their Gram matrix costs more than passes over the rows.
_MOST_MONOMIALS = 500
_BATCH_FLOATS = 4_000_000
# Keeps a redundant term of the law of motion from making its regression singular.
_RIDGE = 1e-14


class _Columns(Protocol):
    """Weighted columns, net of the constant and controls, for a stack of samples."""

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


def pseudo_rows(stage: SecondStage, law: PolynomialLaw) -> Array:
    """Compress (the law's monomials, the fixed columns) into a square array."""
    exponents = _expand(law, stage.layout.n_inputs).exponents
    variables, fixed = np.concatenate([stage.lagged.T, stage.drivers.T]).T, stage.fixed_columns()
    size = len(exponents) - 1 + fixed.shape[1]
    absorbed = stage.absorbed
    gram, cross = np.zeros((size, size)), np.zeros((absorbed.design.n_columns, size))
    for rows in row_blocks(stage.weights):
        root = np.sqrt(stage.weights[rows])
        block = np.empty((size + 1, len(root)))
        monomials(take_rows(variables, rows), exponents, root, out=block[: len(exponents)])
        np.multiply(take_rows(fixed, rows).T, root, out=block[len(exponents) :])
        block = block[1:].T
        gram += block.T @ block
        cross += absorbed.design[rows].scaled(root).cross(block)
    explained = cross.T @ absorbed.solve(cross)
    # What the controls leave of a column that they span is rounding, which must not pass for data.
    alive = (gram - explained).diagonal() > 1e-12 * gram.diagonal()
    factor, order = pivoted_cholesky((gram - explained) * np.outer(alive, alive), 1e-15)
    compressed = np.zeros((size, size))
    compressed[: len(factor), order] = factor
    return compressed / np.sqrt(stage.total_weight)


class _GramColumns:
    def __init__(self, stages: Sequence[SecondStage], law: PolynomialLaw) -> None:
        self.expansion = _expand(law, stages[0].layout.n_inputs)
        compressed = np.array([pseudo_rows(stage, law) for stage in stages])
        split = len(self.expansion.term)
        self.monomials, self.fixed = compressed[:, :, :split].copy(), compressed[:, :, split:]

    def terms(self, loadings: Array, samples: Indices) -> Array:
        expansion = self.expansion
        powers = monomials(loadings, expansion.loading_exponents)
        weights = (powers[:, expansion.source] * expansion.factor)[..., None]
        coefficients = weights * expansion.term[:, None, :]
        values = _pick(self.monomials, samples) @ coefficients.reshape(*coefficients.shape[:2], -1)
        return values.reshape(len(loadings), -1, *coefficients.shape[2:])


class _RowColumns:
    def __init__(self, stages: Sequence[SecondStage], law: Law) -> None:
        self.stages, self.law = stages, law
        self.fixed = np.array([self._prepared(stage, stage.fixed_columns()) for stage in stages])

    def terms(self, loadings: Array, samples: Indices) -> Array:
        stack = []
        for loading, sample in zip(loadings, samples, strict=True):
            stage = self.stages[sample]
            productivity = stage.lagged @ loading
            terms = self.law(productivity, stage.drivers)
            slopes = term_slopes(self.law, productivity, stage.drivers)
            columns = [terms, *(scale_rows(slopes, -x) for x in stage.lagged.T[1:])]
            prepared = self._prepared(stage, np.hstack(columns))
            stack.append(prepared.reshape(len(terms), len(columns), -1))
        return np.array(stack)

    @staticmethod
    def _prepared(stage: SecondStage, values: Array) -> Array:
        root = np.sqrt(stage.weights / stage.total_weight)
        return scale_rows(stage.absorbed.residuals(values), root)


def _pick(stack: Array, samples: Indices) -> Array:
    """Select each point's sample; a lone sample broadcasts without a copy."""
    return stack if len(stack) == 1 else stack[samples]


def _transposed(stack: Array) -> Array:
    return np.swapaxes(stack, 1, 2)


class Moments:
    """The second stage of several weighted samples, as functions of the elasticities.

    Each method takes points, one row each, and the number of the sample that each belongs to.
    """

    def __init__(self, stages: Sequence[SecondStage], law: Law) -> None:
        self.stages, self.law, self.layout = stages, law, stages[0].layout
        n_inputs = self.layout.n_inputs
        self.columns: _Columns
        if isinstance(law, PolynomialLaw) and len(_expand(law, n_inputs).term) <= _MOST_MONOMIALS:
            self.columns = _GramColumns(stages, law)
        else:
            self.columns = _RowColumns(stages, law)
        fixed = self.columns.fixed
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
            if self.layout.n_instruments:
                values = _pick(self._instruments, samples[batch]) @ values
            parts.append(values)
        values = np.concatenate(parts)
        return values[:, :, 0], values[:, :, 1:]

    def motion_coefficients(self, points: Array, samples: Indices) -> tuple[Array, Array]:
        """Return the coefficients of the law of motion, with their Jacobian."""
        values = self._motion(points, samples)[1]
        return values[:, :, 0], values[:, :, 1:]

    def _motion(self, points: Array, samples: Indices) -> tuple[Array, Array]:
        """Return the innovations and g's coefficients, each followed by its derivatives."""
        loadings, current = self.layout.loadings(points), _pick(self._current, samples)
        stack = self.columns.terms(loadings, samples)
        terms, slopes = stack[:, :, 0], stack[:, :, 1:].reshape(*stack.shape[:2], -1)
        n_points, n_rows, n_terms = terms.shape
        gram = _transposed(terms) @ terms
        gram += np.eye(n_terms) * (_RIDGE * gram + 1e-150)
        gram[~np.isfinite(gram).all(axis=(1, 2))] = np.eye(n_terms)

        productivity = current @ loadings[:, :, None]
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
