"""GNR's production function: the integral of a polynomial elasticity, plus a function of states."""

from itertools import product

import numpy as np

from prodfn.core.numerics.polynomial import Exponents, full_exponents, monomial_slopes, monomials
from prodfn.core.numerics.regression import Design
from prodfn.core.types import Array, Indices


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
        on_states = np.vstack([0 * plain, plain @ self._slopes])[:, self._of_states]
        return np.vstack([plain, lifted @ self._slopes * self._lift]), on_states

    def _among_terms(self, states: Array) -> Array:
        coefficients = np.zeros(len(self._lift))
        coefficients[self._of_states] = states
        return coefficients
