"""The S statistic of a second stage: at thousands of points, or for mean elasticities.

With a polynomial law, every quantity of a row is a combination of a few dozen columns that no
elasticity changes. A firm's contribution to a moment is then a combination of its sums of products
of those columns, and the moments' variance a quadratic form in one Gram matrix. This computes what
`influence.moments_at` does on the rows.
"""

from collections.abc import Callable

import numpy as np

from prodfn.core.numerics.polynomial import full_exponents, monomials
from prodfn.core.numerics.regression import Design, row_blocks, scale_rows
from prodfn.core.statistics.gmm import ChiSquareTest, inverse_root
from prodfn.core.types import Array
from prodfn.estimators.first_stage import RegressionFirstStage
from prodfn.estimators.gmm.s_test import profiled_s
from prodfn.estimators.second_stage.influence import DIFFERENCE_STEP, moments_at
from prodfn.estimators.second_stage.law_of_motion import (
    Law,
    PolynomialLaw,
    loadings,
    power_coefficients,
)
from prodfn.estimators.second_stage.stage import SecondStage, StageMoments

_MOST_PRODUCTS, _MOST_FLOATS, _MOST_REGRESSORS = 1500, 2e8, 200
_BLOCK_ROWS = 512


def can_compress(stage: SecondStage, law: Law) -> bool:
    """Tell whether the stage has the form that `CompressedStage` needs, and few enough columns."""
    if not (isinstance(law, PolynomialLaw) and isinstance(stage.first, RegressionFirstStage)):
        return False
    data, degree = stage.data, len(law.exponents) - 1
    if stage.drivers.shape[1] or stage.first.fit.model.design.n_columns > _MOST_REGRESSORS:
        return False
    size = len(full_exponents(data.n_inputs + 1, degree)) + data.n_inputs + 1
    products = (size + data.n_instruments) * (size + data.n_instruments + 1) // 2
    return products <= _MOST_PRODUCTS and products * stage.sample.n_firms <= _MOST_FLOATS


class CompressedStage:
    """The moments and their variance. `others` holds firms' contributions to further moments."""

    def __init__(self, stage: SecondStage, law: PolynomialLaw, others: Array) -> None:
        assert isinstance(stage.first, RegressionFirstStage)
        self.stage, self.fit, self.n_others = stage, stage.first.fit, others.shape[1]
        self.degree, size = len(law.exponents) - 1, stage.lagged.shape[1]
        # In uncorrelated variables, productivity is no small difference of large terms.
        self.root = np.linalg.qr(stage.lagged, mode="r") / np.sqrt(len(stage.lagged))
        self.whitened = stage.lagged @ np.linalg.inv(self.root)
        powers = monomials(self.whitened, full_exponents(size, self.degree))
        self.n_powers, self.n_lower = (
            powers.shape[1] - 1,
            len(full_exponents(size, self.degree - 1)),
        )
        columns = stage.absorbed.residuals(np.hstack([powers[:, 1:], stage.fixed_columns()]))
        self.covariance = columns.T @ scale_rows(columns, stage.weights) / stage.total_weight
        self.pairs = np.triu_indices(columns.shape[1])
        features = np.hstack([others, *self._firm_features(columns)])
        self.totals = stage.sample.firm_weights @ features
        self.variance = stage.sample.sampling_variance(features, centred=False)
        self._cross_first_stage(columns, powers[:, : self.n_lower])

    def __call__(self, points: Array) -> tuple[Array, Array]:
        """Return the mean moments at each point, and their variance after that of `others`."""
        if self.stage.data.n_instruments:
            mix, means = self._mix(points)
        else:
            # The moments of least squares are the slopes of its criterion.
            steps = DIFFERENCE_STEP * np.eye(points.shape[1])
            slopes = [self._mix(points + step)[0] - self._mix(points - step)[0] for step in steps]
            mix = np.concatenate(slopes, axis=1) / (2 * DIFFERENCE_STEP)
            means = mix @ self.totals[self.n_others :]
        whole = np.zeros((len(points), self.n_others + mix.shape[1], len(self.variance)))
        whole[:, : self.n_others, : self.n_others] = np.eye(self.n_others)
        whole[:, self.n_others :, self.n_others :] = mix
        weighted = (whole.reshape(-1, len(self.variance)) @ self.variance).reshape(whole.shape)
        return means, weighted @ whole.swapaxes(1, 2)

    def _firm_features(self, columns: Array) -> list[Array]:
        """Return firms' sums of products of columns, lagged variables and first-stage scores."""
        stage, (left, right) = self.stage, self.pairs
        sample, firms = stage.sample, stage.sample.firm[stage.data.rows]
        if sample.sampling_weights is not None:
            columns = scale_rows(columns, np.sqrt(sample.sampling_weights[stage.data.rows]))
        starts = np.flatnonzero(np.diff(firms, prepend=-1))
        lengths, products = (
            np.diff(starts, append=len(firms)),
            np.zeros((sample.n_firms, len(left))),
        )
        # Firms with the same number of rows go through one stacked product.
        for length in np.unique(lengths):
            alike = starts[lengths == length]
            for some in np.array_split(alike, len(alike) // _BLOCK_ROWS + 1):
                rows = columns[some[:, None] + np.arange(length)]
                products[firms[some]] = (rows.swapaxes(1, 2) @ rows)[:, left, right]
        scores = scale_rows(self.fit.model.design.to_array(), self.fit.residuals)
        return [products, stage.firm_sums(self.whitened), sample.firm_sums(scores)]

    def _cross_first_stage(self, columns: Array, lower: Array) -> None:
        """Cross the first stage's regressors with the columns, and at the lag with g's slopes."""
        stage, data = self.stage, self.stage.data
        design = np.column_stack([self.fit.model.design.to_array(), np.ones(len(stage.sample))])
        self.now = Design(design[data.rows, :-1]).cross(scale_rows(columns, stage.weights))
        self.lagged = np.zeros((design.shape[1], lower.shape[1] * columns.shape[1]))
        for rows in row_blocks(stage.weights, _BLOCK_ROWS):
            products = (
                scale_rows(lower[rows], stage.weights[rows])[:, :, None] * columns[rows, None]
            )
            self.lagged += design[data.lag_rows[rows]].T @ products.reshape(len(products), -1)
        self.lagged_totals = stage.weights @ design[data.lag_rows, :-1]

    def _mix(self, points: Array) -> tuple[Array, Array]:
        """Return each moment's weights on the firms' features, and the moments themselves."""
        data, n_powers, covariance = self.stage.data, self.n_powers, self.covariance
        current, size = loadings(data.origin, points), len(covariance)
        lagged = current @ self.root.T
        powers = power_coefficients(lagged, self.degree)
        terms = np.zeros((len(points), self.degree, size))
        terms[:, :, :n_powers] = powers[:, 1:, 1:]
        slopes = powers[:, :-1, : self.n_lower] * np.arange(1, self.degree + 1)[:, None]
        crossed = terms @ covariance
        regress = np.linalg.pinv(crossed @ terms.swapaxes(1, 2), 1e-14, hermitian=True) @ crossed

        omega, shock = np.zeros((len(points), 1, size)), np.eye(size)[-1]
        omega[:, 0, n_powers : n_powers + current.shape[1]] = current
        law = omega @ regress.swapaxes(1, 2)
        innovation = omega - law @ terms
        instruments = np.eye(size)[None, size - 1 - data.n_instruments : -1]
        if not data.n_instruments:
            instruments = innovation + shock
        loads = -instruments @ regress.swapaxes(1, 2)
        multipliers = instruments + loads @ terms

        direct = _outer(multipliers, innovation) + instruments[..., None] * shock
        if not data.n_instruments:
            direct -= _outer(instruments, instruments) / 2
        left, right = self.pairs
        on_products = (direct[..., left, right] + direct[..., right, left]) / (1 + (left == right))

        effect = _outer(loads @ slopes, innovation) - _outer(law @ slopes, multipliers)
        at_lag = effect.reshape(-1, self.lagged.shape[1]) @ self.lagged.T
        at_lag = at_lag.reshape(len(points), -1, len(self.lagged))
        mean_effect = at_lag[..., -1:] / self.stage.total_weight
        on_phi = multipliers @ self.now.T + at_lag[..., :-1] - mean_effect * self.lagged_totals
        gradient = on_phi * self.fit.model.in_phi - data.with_shock * instruments @ self.now.T
        on_scores = self.fit.projection.solve(gradient.reshape(-1, gradient.shape[2]).T).T
        parts = [on_products, -mean_effect * lagged[:, None], on_scores.reshape(gradient.shape)]
        means = (instruments @ covariance * (innovation + shock)).sum(axis=2)
        return np.concatenate(parts, axis=2) / self.stage.total_weight, means


def _outer(left: Array, right: Array) -> Array:
    return left[..., :, None] * right[..., None, :]


def mean_elasticity_test(
    moments: StageMoments,
    start: Array,
    base: Array,
    slopes: Array,
    on_means: Callable[[Array], Array],
) -> Callable[[Array], ChiSquareTest]:
    """Return the test that the elasticities, base + slopes·θ, take given values for some θ.

    `on_means` gives firms' influence on those elasticities at a fixed θ.
    """
    (stage,), one = moments.stages, np.zeros(1, dtype=int)

    def contributions(point: Array) -> Array:
        return np.hstack([on_means(point), moments_at(stage, moments.law, point)[1]])

    # The ridge keeps an elasticity that has no sampling error at a fixed θ as a restriction.
    variance = stage.sample.sampling_variance(contributions(start), centred=False)
    root = inverse_root(
        variance
        + np.diag(1e-12 * (variance.diagonal() < 1e-12) * (np.arange(len(variance)) < len(base)))
    )

    def test(elasticities: Array) -> ChiSquareTest:
        def stacked(point: Array) -> tuple[Array, Array]:
            (means,), (jacobian,) = moments.moments_and_jacobian(point[None], one)
            return np.append(base + slopes @ point - elasticities, means), np.vstack(
                [slopes, jacobian]
            )

        return profiled_s(stacked, contributions, start, root, stage.sample)

    return test
