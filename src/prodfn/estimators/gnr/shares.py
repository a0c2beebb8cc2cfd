"""GNR's first stage: log share = log(elasticity·E[exp ε]) - ε, by nonlinear least squares."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from prodfn.core.errors import EstimationError
from prodfn.core.regression import Design, Projection, scale_rows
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
        shock = output_shock(terms, coefficients, log_share)
        design = Design(scale_rows(terms, 1 / (terms @ coefficients)))
        step = Projection(design, weights).coefficients(-shock)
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

    def influence(self, on_phi: Array, on_residuals: Array) -> Array:
        """Return each row's influence, through ε and through the integral."""
        on_shares = self._slopes.T @ (on_residuals - on_phi)
        return self._on_shares @ on_shares - self.on_flexible @ (
            self.technology.integrals.T @ on_phi
        )

    @cached_property
    def on_flexible(self) -> Array:
        """Each row's influence on `flexible`."""
        exp_shock = np.exp(self.residuals)
        on_mean = (
            exp_shock
            - self.mean_exp_shock
            + self._on_shares @ ((self.weights * exp_shock) @ self._slopes)
        )
        on_mean /= self.weights.sum()
        return (self._on_shares - np.outer(on_mean, self.flexible)) / self.mean_exp_shock

    @cached_property
    def _slopes(self) -> Array:
        """The derivatives of ε in the share's coefficients."""
        terms = self.technology.terms
        return scale_rows(terms, 1 / (terms @ self.share_coefficients))

    @cached_property
    def _on_shares(self) -> Array:
        hessian = self._slopes.T @ scale_rows(self._slopes, self.weights * (1 - self.residuals))
        return -scale_rows(self._slopes, self.residuals) @ np.linalg.inv(hessian)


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
