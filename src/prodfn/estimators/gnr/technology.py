"""GNR's production function: the integral of a polynomial elasticity, plus a function of states."""

import numpy as np

from prodfn.core.polynomial import full_exponents, monomial_slopes, monomials
from prodfn.core.types import Array


class Technology:
    """f(m, k) = ∫ D(m, k) dm + C(k), on rows of (the flexible input m, the states k).

    D and C are polynomials in standardised inputs. `terms` holds D's, and `state_terms` C's.
    """

    def __init__(self, inputs: Array, degree: int, weights: Array | None = None) -> None:
        spread = inputs.std(axis=0)
        scaled, exponents = (
            (inputs - np.average(inputs, 0, weights)) / spread,
            full_exponents(len(spread), degree),
        )
        self.terms = monomials(scaled, exponents)
        # The integral of m^p is m^p·m / (p + 1).
        lift = spread[0] * scaled[:, :1] / (1 + np.array(exponents)[:, 0])
        self.integrals = self.terms * lift
        slopes = monomial_slopes(self.terms, exponents)[1:] / spread[1:, None, None]
        of_states = [i for i, exponent in enumerate(exponents) if i and not exponent[0]]
        self.state_terms = self.terms[:, of_states]
        # Each input's elasticity is linear in D's and C's coefficients: [input, row, coefficient].
        self.on_flexible = np.concatenate([self.terms[None], slopes * lift])
        self.on_states = np.concatenate([0 * self.state_terms[None], slopes[:, :, of_states]])

    def integral(self, flexible: Array) -> Array:
        """Return ∫ D dm, given D's coefficients."""
        return self.integrals @ flexible

    def output(self, flexible: Array, states: Array) -> Array:
        """Return f, up to a constant."""
        return self.integral(flexible) + self.state_terms @ states

    def elasticities(self, flexible: Array, states: Array) -> Array:
        """Return the derivatives of f, indexed [row, input]."""
        return (self.on_flexible @ flexible + self.on_states @ states).T
