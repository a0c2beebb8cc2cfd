"""The law of motion's terms, and the innovations' moments with their derivatives.

Only cross-products of columns matter here. So with a polynomial law of motion, the rows are
replaced by a square root of the Gram matrix of their monomials: a few dozen pseudo-rows with the
same cross-products.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import compress, pairwise, product
from typing import Any, Protocol, Self, TypeAlias

import numpy as np
import scipy

from prodfn.core.arguments import checked_array
from prodfn.core.errors import SpecificationError
from prodfn.core.numerics.polynomial import Exponents, full_exponents, lowered, monomials
from prodfn.core.numerics.regression import Projection, pivoted_cholesky, row_blocks, take_rows
from prodfn.core.types import Array, Indices

# Maps lagged productivity and the lagged drivers to the terms of g, without the constant.
Law: TypeAlias = Callable[[Array, Array], Array]
_STEP = 1e-5
_BATCH_FLOATS, _BLOCK_FLOATS = 4_000_000, 120_000
_MANY_MONOMIALS = 60
# Keeps a redundant term of the law of motion from making its regression singular.
_RIDGE = 1e-14


@dataclass(frozen=True)
class PolynomialLaw:
    """Monomials in lagged productivity (the first variable) and the drivers."""

    exponents: Exponents

    @classmethod
    def build(cls, degree: int, interacted: Sequence[bool], highest: Sequence[int]) -> Self:
        """Cross the `interacted` drivers with productivity; the others enter linearly.

        A driver's powers stop at `highest`, since the square of a dummy adds nothing.
        """

        def allowed(exponent: tuple[int, ...]) -> bool:
            drivers = zip(exponent[1:], interacted, highest, strict=True)
            return sum(exponent) <= 1 or all(p <= top * crossed for p, crossed, top in drivers)

        return cls(tuple(filter(allowed, full_exponents(1 + len(interacted), degree))))

    def __call__(self, productivity: Array, drivers: Array) -> Array:
        """Evaluate the terms."""
        variables = (
            np.vstack([productivity, drivers.T]).T if drivers.size else productivity[:, None]
        )
        return monomials(variables, self.exponents)[:, 1:]

    def names(self, drivers: Sequence[str]) -> list[str]:
        """Name the terms, such as 'omega[t-1]^2*export[t-1]'."""
        variables = ["omega", *drivers]
        return [
            "*".join(
                f"{name}[t-1]" + (f"^{power}" if power > 1 else "")
                for name, power in zip(variables, exponent, strict=True)
                if power
            )
            for exponent in self.exponents[1:]
        ]


def term_slopes(law: Law, productivity: Array, drivers: Array, driver: int | None = None) -> Array:
    """Differentiate each row's terms in productivity, or in one driver."""
    if isinstance(law, PolynomialLaw) and not drivers.shape[1]:
        lower = monomials(productivity[:, None], law.exponents[:-1])
        return (lower.T * np.arange(1.0, len(law.exponents))[:, None]).T
    if driver is None:
        rise = law(productivity + _STEP, drivers) - law(productivity - _STEP, drivers)
        return rise / (2 * _STEP)
    # Unlike productivity, a driver may be in any units.
    size = _STEP * (drivers[:, driver].std() or 1.0)
    step = size * np.eye(drivers.shape[1])[driver]
    return (law(productivity, drivers + step) - law(productivity, drivers - step)) / (2 * size)


def user_law(hook: Law) -> Law:
    """Return a user's law of motion, with its terms checked to be a matrix."""

    def law(productivity: Array, drivers: Array) -> Array:
        meaning = "one row for each value of productivity, and one column for each term"
        terms = hook(productivity, drivers)
        return checked_array("law_of_motion", terms, (len(productivity), None), meaning)

    return law


def check_law(law: Law, productivity: Array, drivers: Array) -> None:
    """Refuse a user's law whose derivatives `term_slopes` would get wrong."""
    terms, half = law(productivity, drivers), len(productivity) // 2
    if not terms.size or not np.isfinite(terms).all():
        raise SpecificationError("law_of_motion must return finite terms, and at least one.")
    again = law(productivity[:half], drivers[:half])
    if again.shape != terms[:half].shape or not np.allclose(again, terms[:half]):
        raise SpecificationError(
            "law_of_motion must work row by row: a row's terms may not depend on other rows, as "
            "they do after standardising or with knots at quantiles. Use fixed constants."
        )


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


def law_monomials(law: PolynomialLaw, n_inputs: int) -> Exponents:
    """List the monomials that the law expands into: 1, then those of `GramColumns`."""
    return _expand(law, n_inputs).exponents


def n_monomials(law: PolynomialLaw, n_inputs: int) -> int:
    """Count the monomials that the law's terms expand into."""
    return len(_expand(law, n_inputs).term)


def loadings(origin: Array, elasticities: Array) -> Array:
    """Return a, such that ω = a·(Φ - origin·inputs, inputs), for one point or a stack of them.

    Productivity is a small difference of large terms. Measuring Φ net of rough elasticities, the
    origin, keeps that cancellation out of its powers.
    """
    found = np.empty((*elasticities.shape[:-1], 1 + origin.shape[-1]))
    found[..., 0], found[..., 1:] = 1.0, origin - elasticities
    return found


def power_coefficients(loading: Array, degree: int, with_slopes: bool = False) -> Array:
    """Expand (a·u)^p in the monomials of u, indexed [point, p from 0, monomial].

    With slopes, an axis after the first holds these, and then their derivative in each loading.
    """
    expansion = _expand_powers(loading.shape[1], degree)
    found = monomials(loading, expansion.exponents)[:, expansion.source] * expansion.factor
    found = found[:, :, None] * expansion.term if with_slopes else found[:, :1] * expansion.term
    return found


@cache
def _expand_powers(size: int, degree: int) -> _Expansion:
    powers = full_exponents(size, degree)
    position = {power: i for i, power in enumerate(powers)}
    ways = np.array([math.factorial(sum(p)) / math.prod(map(math.factorial, p)) for p in powers])
    lowers = [[position.get(lowered(power, j), 0) for power in powers] for j in range(size)]
    term = 1.0 * (np.arange(degree + 1)[:, None] == np.sum(powers, axis=1))
    factor = ways * np.vstack([np.ones(len(powers)), np.transpose(powers)])
    return _Expansion(powers, powers, term, np.array([range(len(powers)), *lowers]), factor)


def monomial_gram(
    law: PolynomialLaw, variables: Array, fixed: Array | list[Array], absorbed: Projection
) -> Array:
    """Return the covariance of (the law's monomials, the fixed columns), given the controls.

    `variables` holds the lagged (net Φ, inputs, drivers), and `absorbed` the weights. The fixed
    columns may come in several arrays.
    """
    fixed = fixed if isinstance(fixed, list) else [fixed]
    n_drivers = len(law.exponents[0]) - 1
    exponents = _expand(law, variables.shape[1] - n_drivers - 1).exponents
    return _net_gram(*_grams(exponents, variables, fixed, absorbed), absorbed)


def nested_gram(
    law: PolynomialLaw,
    variables: Array,
    input_exponents: Exponents,
    offsets: Array,
    fixed: Sequence[Array],
    absorbed: Projection,
) -> Array:
    """Return `monomial_gram` where the inputs, plus offsets, are monomials in a few variables.

    Products of such inputs repeat, so we pass over the rows with the distinct ones alone.
    """
    size = len(input_exponents[0])
    outer = _expand(law, len(offsets)).exponents
    exponents, cells, centred = _nested(outer, input_exponents)
    factors = np.append(-offsets, 1.0)[centred].prod(axis=1)
    change = np.bincount(cells, factors, len(outer) * len(exponents)).reshape(len(outer), -1)
    base = variables[:, : 1 + size] + np.append(0.0, offsets[:size])
    gram, cross = _grams(exponents, base, fixed, absorbed)
    # The constant's part is left out, since the controls absorb it.
    change = scipy.linalg.block_diag(change[1:, 1:], np.eye(len(gram) - len(exponents) + 1))
    return _net_gram(change @ gram @ change.T, cross @ change.T, absorbed)


@cache
def _nested(outer: Exponents, inner: Exponents) -> tuple[Exponents, Indices, Indices]:
    """Multiply out each monomial in (Φ, inner monomials less their offsets).

    Return the distinct monomials, and for each product its cell in the flattened [outer, distinct]
    and the offsets in it, padded with -1.
    """
    expansions: list[list[Any]] = []
    for phi, *powers in outer:
        factors, parts = [j for j, power in enumerate(powers) for _ in range(power)], []
        for taken in product((True, False), repeat=len(factors)):
            kept = [inner[j] for j in compress(factors, taken)]
            exponent = (phi, *(sum(each[v] for each in kept) for v in range(len(inner[0]))))
            parts.append((exponent, [j for j, t in zip(factors, taken, strict=True) if not t]))
        expansions.append(parts)
    distinct = sorted(
        {part[0] for parts in expansions for part in parts}, key=lambda e: (sum(e), e)
    )
    position = {exponent: i for i, exponent in enumerate(distinct)}
    flat = [(i, e, x) for i, parts in enumerate(expansions) for e, x in parts]
    cells, most = [i * len(distinct) + position[e] for i, e, _ in flat], max(map(sum, outer))
    return (
        tuple(distinct),
        np.array(cells),
        np.array([[*x, *[-1] * most][:most] for _, _, x in flat]),
    )


def _grams(
    exponents: Exponents, variables: Array, fixed: Sequence[Array], absorbed: Projection
) -> tuple[Array, Array]:
    """Cross (the monomials after 1, the fixed columns) with themselves and with the controls."""
    edges = np.cumsum([len(exponents), *(part.shape[1] for part in fixed)])
    size = edges[-1] - 1
    gram, cross = np.zeros((size, size)), np.zeros((absorbed.design.n_columns, size))
    for rows in row_blocks(absorbed.weights, _BLOCK_FLOATS // size + 1):
        root = np.sqrt(absorbed.weights[rows])
        block = np.empty((size + 1, len(root)))
        monomials(take_rows(variables, rows), exponents, root, out=block[: len(exponents)])
        for part, first, end in zip(fixed, edges, edges[1:], strict=False):
            np.multiply(take_rows(part, rows).T, root, out=block[first:end])
        block = block[1:].T
        gram += block.T @ block
        cross += absorbed.design[rows].scaled(root).cross(block)
    return gram, cross


def _net_gram(gram: Array, cross: Array, absorbed: Projection) -> Array:
    return net_of(gram, cross.T @ absorbed.solve(cross)) / absorbed.weights.sum()


def net_of(gram: Array, explained: Array) -> Array:
    """Take what the controls explain out of a Gram matrix, or out of a stack of them."""
    left = gram - explained
    # What the controls leave of a column that they span is rounding, which must not pass for data.
    alive = left.diagonal(0, -2, -1) > 1e-12 * gram.diagonal(0, -2, -1)
    return left if alive.all() else left * (alive[..., None] & alive[..., None, :])


def cholesky_rows(gram: Array) -> Array:
    """Return a square array whose columns have these cross-products."""
    factor, order = pivoted_cholesky(gram, 1e-15)
    rows = np.zeros_like(gram)
    rows[: len(factor), order] = factor
    return rows


class GramColumns:
    """The columns of a polynomial law, from each sample's `monomial_gram`."""

    def __init__(self, grams: Iterable[Array], law: PolynomialLaw, n_inputs: int) -> None:
        self.expansion = _expand(law, n_inputs)
        compressed, split = np.array([*map(cholesky_rows, grams)]), len(self.expansion.term)
        self.monomials, self.fixed = compressed[:, :, :split].copy(), compressed[:, :, split:]

    def terms(self, loadings: Array, samples: Indices) -> Array:
        """Return the law's terms and their derivatives."""
        expansion = self.expansion
        powers = monomials(loadings, expansion.loading_exponents)
        weights, own = (
            powers[:, expansion.source] * expansion.factor,
            _pick(self.monomials, samples),
        )
        if len(expansion.term) > _MANY_MONOMIALS:
            # Each term has its own run of monomials, so the products with the others' are spared.
            edges = np.append(0, expansion.term.sum(axis=0).cumsum()).astype(int)
            return np.stack([own[:, :, a:b] @ weights[:, a:b] for a, b in pairwise(edges)], axis=-1)
        coefficients = weights[..., None] * expansion.term[:, None, :]
        values = own @ coefficients.reshape(*coefficients.shape[:2], -1)
        return values.reshape(len(loadings), -1, *coefficients.shape[2:])


def _pick(stack: Array, samples: Indices) -> Array:
    """Select each point's sample; a lone sample broadcasts without a copy."""
    return stack if len(stack) == 1 else stack[samples]


def _transposed(stack: Array) -> Array:
    return stack.swapaxes(1, 2)


class InnovationMoments:
    """The innovations of several weighted samples, as functions of the elasticities.

    Each method takes points, one row each, and the number of the sample that each belongs to.
    """

    def __init__(self, columns: Columns, origin: Array) -> None:
        self.columns, self.origin = columns, origin
        n_inputs, fixed = origin.shape[-1], columns.fixed
        self._current = fixed[:, :, : n_inputs + 1].copy()
        self._instruments = _transposed(fixed[:, :, n_inputs + 1 : -1]).copy()
        self._shock = fixed[:, :, -1:].copy()
        self._batch = max(1, _BATCH_FLOATS // (fixed.shape[1] * 20 * (n_inputs + 1)))

    def instrument_variance(self) -> Array:
        """Return each sample's variance of the instruments."""
        return self._instruments @ _transposed(self._instruments)

    def moments_and_jacobian(self, points: Array, samples: Indices) -> tuple[Array, Array]:
        """Return the mean moments, or for least squares the residuals, with their Jacobian.

        See :eq:`proxy-moments` in the manual.
        """
        parts = []
        for start in range(0, len(points), self._batch):
            batch = slice(start, start + self._batch)
            values = self._motion(points[batch], samples[batch])[0]
            values[:, :, :1] += _pick(self._shock, samples[batch])
            if self._instruments.size:
                values = _pick(self._instruments, samples[batch]) @ values
            parts.append(values)
        values = np.concatenate(parts) if parts[1:] else parts[0]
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
        diagonal = gram.reshape(n_points, -1)[:, :: n_terms + 1]
        diagonal += _RIDGE * diagonal + 1e-150
        if not math.isfinite(gram.sum()):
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
