"""GNR's first stage: log share = log(elasticity·E[exp ε]) - ε, by nonlinear least squares."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from prodfn.core.errors import EstimationError
from prodfn.core.numerics.regression import Design, Projection, scale_rows
from prodfn.core.types import Array
from prodfn.estimators.gnr.technology import Technology
from prodfn.estimators.motion.first_stage import EstimatedFirstStage


def output_shock(terms: Array, coefficients: Array, log_share: Array) -> Array:
    """Return ε: the log of the fitted share, less that of the actual one."""
    return np.log(terms @ coefficients) - log_share


def share_regression(terms: Array, log_share: Array, weights: Array) -> Array:
    """Minimise the squares of ε, by Gauss-Newton."""
    coefficients = np.zeros(terms.shape[1])
    coefficients[0] = np.exp(np.average(log_share, weights=weights))
    for _ in range(500):
        fitted = terms @ coefficients
        shock = np.log(fitted) - log_share
        # The regressors are terms / fitted, and the weights take that factor in their place.
        step = Projection(Design(terms), weights / fitted**2).coefficients(-shock * fitted)
        if np.abs(step).max() < 1e-10:
            return coefficients
        most = weights @ shock**2 * (1 + 1e-13)
        with np.errstate(invalid="ignore", divide="ignore"):
            while not weights @ output_shock(terms, coefficients + step, log_share) ** 2 <= most:
                step /= 2
        coefficients = coefficients + step
    raise EstimationError("The share regression did not converge. Lower the degree.")


@dataclass(frozen=True, eq=False, kw_only=True)
class ShareStage(EstimatedFirstStage):
    """Φ is output less ε and the flexible input's part. `flexible` holds D's coefficients."""

    technology: Technology
    weights: Array
    share_coefficients: Array
    mean_exp_shock: float

    @property
    def flexible(self) -> Array:
        """The coefficients of the flexible input's elasticity."""
        return self.share_coefficients / self.mean_exp_shock

    def influence(self, on_phi: Array, on_residuals: Array | None) -> Array:
        """Return each row's influence, through ε and through the integral."""
        on_shock = -on_phi if on_residuals is None else on_residuals - on_phi
        on_shares = self.technology.terms.T @ scale_rows(on_shock, 1 / self._fitted)
        return self.through_flexible(-self.technology.on_integral(on_phi), on_shares)

    def through_flexible(self, slopes: Array, on_shares: Array | float = 0.0) -> Array:
        """Return each row's influence on statistics with these slopes in `flexible`.

        `on_shares` holds any further slopes in the share's own coefficients.
        """
        terms, exp_shock = self.technology.terms, np.exp(self.residuals)
        on_mean = -(self.flexible @ slopes) / (self.mean_exp_shock * self.weights.sum())
        through_mean = np.outer((self.weights * exp_shock / self._fitted) @ terms, on_mean)
        gradient = on_shares + slopes / self.mean_exp_shock + through_mean
        found = np.linalg.solve(self._hessian, gradient).T @ terms.T
        found *= -self.residuals / self._fitted
        for row, factor in zip(found, on_mean, strict=True):
            row += factor * (exp_shock - self.mean_exp_shock)
        return found.T

    @cached_property
    def mean_slopes(self) -> tuple[Array, Array]:
        """The mean elasticities' slopes in `flexible`, and in the coefficients of the states."""
        return self.technology.mean_slopes(self.weights)

    @cached_property
    def _fitted(self) -> Array:
        return self.technology.terms @ self.share_coefficients

    @cached_property
    def _hessian(self) -> Array:
        weights = self.weights * (1 - self.residuals) / self._fitted**2
        design = Design(self.technology.terms)
        return design.gram(np.maximum(weights, 0)) - design.gram(np.maximum(-weights, 0))


def share_stage(
    technology: Technology, output: Array, log_share: Array, weights: Array
) -> ShareStage:
    """Run the share regression, and take what it explains out of output."""
    coefficients = share_regression(technology.terms, log_share, weights)
    shock = output_shock(technology.terms, coefficients, log_share)
    mean = float(np.average(np.exp(shock), weights=weights))
    return ShareStage(
        phi=output - output.mean() - shock - technology.integral(coefficients / mean),
        residuals=shock,
        technology=technology,
        weights=weights,
        share_coefficients=coefficients,
        mean_exp_shock=mean,
    )
