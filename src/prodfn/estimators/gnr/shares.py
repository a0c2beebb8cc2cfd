"""GNR's first stage, the share regression, and the production function that it integrates to."""

from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
import scipy

from prodfn.core.errors import EstimationError
from prodfn.core.numerics.polynomial import Exponents, full_exponents, monomial_slopes, monomials
from prodfn.core.numerics.regression import Design, Projection, scale_rows, take_rows
from prodfn.core.types import Array, Indices
from prodfn.estimators.first_stage import EstimatedFirstStage

_MOST_STEPS, _MOST_HALVINGS = 500, 60
# Newton's error squares at each step, so the one after this share of the squares ends at rounding.
_LAST_GAIN = 1e-13


class Technology:
    """f(m, k) = ∫ D(m, k) dm + C(k), on rows of (the flexible input m, the states k).

    D and C are polynomials in standardised inputs. `terms` holds D's, with any `extra` ones and
    their divisors. Derivatives and integrals act on their coefficients, so nothing else as large is
    kept. At degree 0, C is linear, and D uses only the first `n_share_terms`.
    """

    def __init__(
        self, inputs: Array, degree: int, weights: Array | None = None, extra: Exponents = ()
    ) -> None:
        self.n_share_terms, degree = None if degree else 1, max(degree, 1)
        spread, usual = inputs.std(axis=0), full_exponents(inputs.shape[1], degree)
        divisors = {x for term in extra for x in product(*(range(power + 1) for power in term))}
        exponents = (*usual, *sorted(divisors - set(usual)))
        scaled = (inputs - np.average(inputs, 0, weights)) / spread
        self.terms, self._flexible = monomials(scaled, exponents), spread[0] * scaled[:, 0]
        self._states, self._degree = self.terms[:, 2 : 1 + inputs.shape[1]], degree
        # The integral of m^p is m^p·m / (p + 1).
        self._lift = 1 / (1 + np.array(exponents)[:, 0])
        # Each state's derivative, as a map of coefficients: [state, new term, term].
        self._slopes = (
            monomial_slopes(np.eye(len(exponents)), exponents)[1:] / spread[1:, None, None]
        )
        self._of_states = [i for i, exponent in enumerate(usual) if i and not exponent[0]]
        self.state_exponents = tuple(exponents[i][1:] for i in self._of_states)

    @property
    def share_terms(self) -> Array:
        """The terms whose coefficients the share regression estimates."""
        return self.terms[:, : self.n_share_terms]

    @property
    def state_terms(self) -> Array:
        """C's terms."""
        return self.levels().dense[:, 1:]

    def levels(self) -> Design:
        """Return a constant and C's terms."""
        return Design(monomials(self._states, full_exponents(self._states.shape[1], self._degree)))

    def integral(self, flexible: Array) -> Array:
        """Return ∫ D dm, given D's coefficients."""
        return self._flexible * (self.terms @ (self._lift * flexible))

    def on_integral(self, values: Array) -> Array:
        """Return the slopes of Σ values·∫ D dm in D's coefficients, for each column of values."""
        return self._lift[:, None] * (self.terms.T @ (values * self._flexible[:, None]))

    def output(self, flexible: Array, states: Array) -> Array:
        """Return f, up to a constant."""
        return self.integral(flexible) + self.terms @ self._among_terms(states)

    def elasticities(self, flexible: Array, states: Array) -> Array:
        """Return the derivatives of f, indexed [row, input]."""
        plain = np.vstack([flexible, self._slopes @ self._among_terms(states)]) @ self.terms.T
        plain[1:] += self._slopes @ (self._lift * flexible) @ self.terms.T * self._flexible
        return plain.T

    def state_errors(self, root: Array, rows: Indices) -> Array:
        """Return the errors of the states' elasticities in some rows, if C's have variance R'R."""
        parts = self.terms[rows] @ (self._slopes[:, :, self._of_states] @ root.T)
        return np.linalg.norm(parts, axis=2).T

    def mean_slopes(self, weights: Array) -> tuple[Array, Array]:
        """Return the mean elasticities' slopes (rows) in D's coefficients, and in C's."""
        plain, lifted = np.array([weights, weights * self._flexible]) @ self.terms / weights.sum()
        on_states = np.vstack([np.zeros_like(plain), plain @ self._slopes])[:, self._of_states]
        return np.vstack([plain, lifted @ self._slopes * self._lift]), on_states

    def _among_terms(self, states: Array) -> Array:
        coefficients = np.zeros(len(self._lift))
        coefficients[self._of_states] = states
        return coefficients


def output_shock(terms: Array, coefficients: Array, log_share: Array) -> Array:
    """Return ε: the log of the fitted share, less that of the actual one. See :eq:`gnr-share`."""
    return np.log(terms @ coefficients) - log_share


def share_regression(
    terms: Array, log_share: Array, weights: Array, start: Array | None = None
) -> Array:
    """Minimise the squares of ε, by Newton's method, until a step promises no gain."""
    coefficients = np.zeros(terms.shape[1])
    coefficients[0] = np.exp(np.average(log_share, weights=weights))
    design, shock = Design(terms), np.log(coefficients[0]) - log_share
    if start is not None:
        coefficients = start[: len(coefficients)]
        shock = output_shock(terms, coefficients, log_share)
    for _ in range(_MOST_STEPS):
        fitted, squares = terms @ coefficients, weights @ shock**2
        gradient = terms.T @ (weights * shock / fitted)
        try:
            factor = scipy.linalg.cho_factor(_curvature(design, weights, shock, fitted))
            step = -scipy.linalg.cho_solve(factor, gradient)
        except np.linalg.LinAlgError:  # away from the minimum, Gauss-Newton's step still descends
            step = -Projection(design, weights / fitted**2).solve(gradient)
        if -gradient @ step <= _LAST_GAIN * squares + 1e-24 * weights.sum():
            return coefficients + step
        for _ in range(_MOST_HALVINGS):
            with np.errstate(invalid="ignore", divide="ignore"):
                shock = output_shock(terms, coefficients + step, log_share)
            if weights @ shock**2 < squares:
                break
            step /= 2
        else:
            break
        coefficients = coefficients + step
    raise EstimationError("The share regression did not converge. Lower the degree.")


def _curvature(design: Design, weights: Array, shock: Array, fitted: Array) -> Array:
    """Return half the Hessian of the squares of ε."""
    weights = weights * (1 - shock) / fitted**2
    rows = np.flatnonzero(weights < 0)
    return design.gram(np.maximum(weights, 0)) - design[rows].gram(-weights[rows])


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
        free = self.technology.share_terms
        found = np.linalg.solve(self._hessian, gradient[: free.shape[1]]).T @ free.T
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
        return _curvature(
            Design(self.technology.share_terms), self.weights, self.residuals, self._fitted
        )


def share_stage(
    technology: Technology,
    output: Array,
    log_share: Array,
    weights: Array,
    start: Array | None = None,
) -> ShareStage:
    """Run the share regression, and take what it explains out of output."""
    # A firm that a draw leaves out must not hold the fit back, though its share may turn negative.
    rows = slice(None) if weights.all() else np.flatnonzero(weights)
    found = share_regression(
        take_rows(technology.share_terms, rows), log_share[rows], weights[rows], start
    )
    coefficients = np.pad(found, (0, technology.terms.shape[1] - len(found)))
    with np.errstate(invalid="ignore", divide="ignore"):
        shock = output_shock(technology.terms, coefficients, log_share)
    shock[~np.isfinite(shock)] = 0.0
    mean = float(np.average(np.exp(shock), weights=weights))
    return ShareStage(
        phi=output - output.mean() - shock - technology.integral(coefficients / mean),
        residuals=shock,
        technology=technology,
        weights=weights,
        share_coefficients=coefficients,
        mean_exp_shock=mean,
    )
