"""Linear GMM on the stacked equations, its tests, and the common factor by minimum distance."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from prodfn.core.data.sample import Sample, rows_before
from prodfn.core.errors import EstimationError
from prodfn.core.numerics.regression import scale_rows
from prodfn.core.statistics.gmm import (
    ChiSquareTest,
    NormalTest,
    cholesky_root,
    hansen_test,
    overidentification_root,
)
from prodfn.core.types import Array, Indices, Mask
from prodfn.estimators.dynamic_panel.equations import Equations
from prodfn.estimators.roots import Solutions, search

_PERSISTENCES = np.linspace(-1.5, 2.0, 141)


class Unidentified(EstimationError):
    """Its argument marks the coefficients that the instruments leave open."""


@dataclass(frozen=True, eq=False)
class Step:
    """One step's coefficients, its weighting's root, and the map from moments to coefficients."""

    coefficients: Array
    root: Array
    sensitivity: Array


class LinearGMM:
    """The moments Σ Z'(y - Xθ) of one weighted sample."""

    def __init__(self, equations: Equations, sample: Sample) -> None:
        self.equations, self.sample = equations, sample
        self.firm = sample.firm[equations.rows]
        self.weights = sample.weights[equations.rows]
        cross = equations.cross(self.weights)
        self.on_regressors, self.on_output = cross[:, :-1], cross[:, -1]
        self.first = self._step(cholesky_root(self._first_variance()))
        self.last = self.second if equations.options.steps == 2 else self.first

    @cached_property
    def second(self) -> Step:
        """The efficient step."""
        variance = self.sample.population_variance(self._first_contributions, centred=False)
        return self._step(cholesky_root(variance))

    def errors(self, coefficients: Array) -> Array:
        """Return each equation's residual."""
        return self.equations.output - self.equations.regressors @ coefficients

    def moments(self, coefficients: Array) -> Array:
        """Return Σ Z'e."""
        return self.on_output - self.on_regressors @ coefficients

    def contributions(self, values: Array) -> Array:
        """Return each firm's Z'values."""
        sums = self.equations.to_firm_cells @ self._sampled(values)
        return np.reshape(sums, (self.sample.n_firms, -1))

    @cached_property
    def influence(self) -> Array:
        """Each firm's influence on the coefficients. In two steps it has Windmeijer's (2005) term.

        The weighting matrix depends on the first step's coefficients, and passes on their error.
        """
        contributions = self._first_contributions
        if self.last is self.first:
            return contributions @ self.first.sensitivity.T
        second, sample, equations = self.second, self.sample, self.equations
        pull = second.root.T @ (second.root @ self.moments(second.coefficients))
        scale = sample.firm_weights / sample.firm_sizes
        # Minus the derivative of the moments' variance, times `pull`, for each coefficient.
        along = self._by_firm(equations.instruments @ pull) @ equations.regressors
        reach = (contributions @ pull / sample.firm_sizes)[self.firm] * self.weights
        turn = contributions.T @ scale_rows(along, scale) + equations.cross(reach)[:, :-1]
        through_weights = second.sensitivity @ turn @ self.first.sensitivity
        return contributions @ (second.sensitivity + through_weights).T

    def hansen(self, kept: Mask | slice = slice(None)) -> ChiSquareTest | None:
        """Return J for some of the moments, with their variance at the first step."""
        variance = self._variance[kept][:, kept]
        root = overidentification_root(variance, self.on_regressors[kept])
        return hansen_test(self.moments(self.first.coefficients)[kept], root)

    def difference_in_hansen(self) -> ChiSquareTest | None:
        """Test the moments that the equation in levels adds."""
        whole, rest = self.hansen(), self.hansen(~self.equations.is_levels_moment)
        statistic, df = (rest.statistic, rest.df) if rest else (0.0, 0)
        if whole is None or whole.df <= df:
            return None
        return ChiSquareTest("valid moments in levels", whole.statistic - statistic, whole.df - df)

    def own_firm_bias(self) -> Array:
        """Estimate the bias from many instruments: a cluster's errors meet its own regressors."""
        equations, sample = self.equations, self.sample
        step, entries = self.last, equations.instruments.tocoo()
        own = sample.cluster_sums(self.contributions(self.errors(step.coefficients)))
        weighted = (own @ step.root.T) @ step.root
        units = self.firm if sample.clusters is None else sample.clusters[self.firm]
        fitted = np.bincount(
            entries.row, entries.data * weighted[units[entries.row], entries.col], len(units)
        )
        whitened = step.root @ self.on_regressors
        own = equations.regressors.T @ (fitted * self.weights)
        return np.linalg.solve(whitened.T @ whitened, own)

    def rank_test(self) -> ChiSquareTest | None:
        """Test that some mix of the regressors is unrelated to the instruments (Windmeijer 2024).

        This is J for the mix that the first step predicts worst. If it does not reject, the
        coefficients are not identified.
        """
        regressors = self.equations.regressors
        whitened = self.first.root @ self.on_regressors
        total = regressors.T @ scale_rows(regressors, self.weights)
        mixes = scipy.linalg.eigh(total, whitened.T @ whitened)[1][:, ::-1]
        mix, others = mixes[:, 0], self.on_regressors @ mixes[:, 1:]
        variance = self.sample.sampling_variance(self.contributions(regressors @ mix), False)
        root = overidentification_root(variance, others)
        return hansen_test(self.on_regressors @ mix, root, null="no identification")

    def serial_correlation(self, order: int) -> NormalTest | None:
        """Return Arellano and Bond's (1991) test on the differenced residuals."""
        sample, rows = self.sample, self.equations.differenced
        errors = self.errors(self.last.coefficients)
        earlier = rows_before(sample.firm[rows], sample.time[rows], order * sample.step)
        if not (earlier >= 0).any():
            return None
        lagged = np.where(earlier >= 0, errors[earlier], 0.0)
        products = sample.firm_sums((lagged * errors[: len(rows)])[:, None], rows)
        slopes = (lagged * sample.weights[rows]) @ self.equations.regressors[: len(rows)]
        direct = self.contributions(errors) @ (slopes @ self.last.sensitivity)
        own, direct, whole = map(
            sample.cluster_sums, (products[:, 0], direct, self.influence @ slopes)
        )
        variance = own @ own - 2 * own @ direct + whole @ whole
        null = f"no serial correlation of order {order}"
        return NormalTest(null, float(own.sum() / np.sqrt(variance))) if variance > 0 else None

    @cached_property
    def _first_contributions(self) -> Array:
        return self.contributions(self.errors(self.first.coefficients))

    @cached_property
    def _variance(self) -> Array:
        return self.sample.sampling_variance(self._first_contributions, centred=False)

    def _sampled(self, values: Array) -> Array:
        weights = self.sample.sampling_weights
        return values if weights is None else values * weights[self.equations.rows]

    def _by_firm(self, values: Array) -> Any:
        """Return the matrix that adds up each firm's equations, times these values."""
        parts = self._sampled(values), self.firm, np.arange(len(values) + 1)
        return scipy.sparse.csc_array(parts, (self.sample.n_firms, len(values)))

    def _first_variance(self) -> Array:
        """Return Σ Z'HZ, where H is the covariance that independent errors in levels imply."""
        size = self.equations.instruments.shape[1]
        variance, roots = np.zeros((size, size)), np.sqrt(self.sample.firm_weights)
        for firms, columns, block in self.equations.error_blocks(self.sample):
            scaled = scale_rows(block, roots[firms])
            variance.ravel()[(size * columns[:, None] + columns).ravel()] += (
                scaled.T @ scaled
            ).ravel()
        return variance

    def _step(self, root: Array) -> Step:
        whitened = root @ self.on_regressors
        sizes = np.maximum(np.linalg.norm(whitened, axis=0), 1e-300)
        left, values, right = np.linalg.svd(whitened / sizes, full_matrices=False)
        if len(values) < len(sizes) or values[-1] < 1e-9 * values[0]:
            raise Unidentified((right[values >= 1e-9 * values[0]] ** 2).sum(axis=0) < 1 - 1e-6)
        sensitivity = scale_rows((right.T / values) @ left.T, 1 / sizes) @ root
        return Step(sensitivity @ self.on_output, root, sensitivity)


def restricted(params: Array) -> Array:
    """Return π = (β_1, -ρ·β_1, β_2, -ρ·β_2, ..., ρ), given (β, ρ) or a stack of them."""
    found = np.repeat(params, 2, axis=-1)[..., :-1]
    found[..., 1::2] *= -params[..., -1:]
    return found


def restricted_slopes(params: Array) -> Array:
    """Return the derivative of each π (rows) in each of (β, ρ)."""
    own = np.arange(params.shape[-1])
    slopes = np.zeros((*params.shape[:-1], 2 * len(own) - 1, len(own)))
    slopes[..., 2 * own, own] = 1.0
    slopes[..., 2 * own[:-1] + 1, own[:-1]] = -params[..., -1:]
    slopes[..., 1::2, -1] = -params[..., :-1]
    return slopes


def minimum_distance(unrestricted: Array, roots: Array) -> list[Solutions]:
    """Find the local minima of |root·(π̂ - π(β, ρ))|², lowest first, for each of a stack.

    Given ρ the problem is linear in β, so a scan over ρ finds each valley.
    """
    size, grid = unrestricted.shape[1] // 2, _PERSISTENCES[:, None, None]
    loads = roots[:, None, :, :-1:2] - grid * roots[:, None, :, 1::2]
    targets = (roots @ unrestricted[:, :, None])[:, None] - grid * roots[:, None, :, -1:]
    squares = loads.swapaxes(2, 3) @ loads
    ridge = np.eye(size) * (1e-14 * squares + 1e-300)
    elasticities = np.linalg.solve(squares + ridge, loads.swapaxes(2, 3) @ targets)
    distance = np.full((len(roots), len(grid) + 2), np.inf)
    inner = distance[:, 1:-1] = ((targets - loads @ elasticities) ** 2).sum(axis=(2, 3))
    owners, valleys = np.nonzero((inner < distance[:, :-2]) & (inner <= distance[:, 2:]))
    starts = np.column_stack([elasticities[owners, valleys, :, 0], _PERSISTENCES[valleys]])

    def gaps(points: Array, searches: Indices) -> tuple[Array, Array]:
        return restricted(points) - unrestricted[owners[searches]], restricted_slopes(points)

    ends = search(gaps, starts, roots[owners], np.arange(len(starts)))
    return [ends.select(np.flatnonzero(owners == i)).distinct() for i in range(len(roots))]
