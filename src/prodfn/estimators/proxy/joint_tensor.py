"""Wooldridge's second equation without its rows, for a polynomial law of motion.

Lagged productivity is a combination of a few columns, so its powers are combinations of their
monomials. One pass crosses those with the instruments, and the search then costs nothing per row.
"""

import math

import numpy as np

from prodfn.core.numerics.polynomial import full_exponents, monomials
from prodfn.core.numerics.regression import Design, row_blocks, take_rows
from prodfn.core.types import Array
from prodfn.estimators.motion.moments import power_coefficients

_MOST_MONOMIALS, _BLOCK_ROWS = 600, 1024


class PowerMoments:
    """Σ w·z·ω^p for each power p from 1, where ω = columns·a + a constant."""

    def __init__(self, columns: Array, instruments: Array, weights: Array, degree: int) -> None:
        self.degree, self.means = degree, weights @ columns / weights.sum()
        centred = columns - self.means
        gram = Design(centred).gram(weights) / weights.sum()
        scales = np.sqrt(np.maximum(gram.diagonal(), 1e-300))
        sizes, axes = np.linalg.eigh(gram / np.outer(scales, scales))
        sizes, axes = np.sqrt(sizes[sizes > 1e-13]), axes[:, sizes > 1e-13]
        # Uncorrelated variables are fewer, and keep ω from being a small difference of large terms.
        self.to_variables, whitener = (axes * sizes).T * scales, (axes / sizes).T / scales
        orders = range(degree + 1)
        self.choices = np.array([[math.comb(p, q) for q in orders] for p in orders])
        exponents = full_exponents(len(sizes), degree)
        self.cross = np.zeros((len(exponents), instruments.shape[1]))
        for rows in row_blocks(weights, _BLOCK_ROWS):
            variables = whitener @ take_rows(centred, rows).T
            self.cross += monomials(variables.T, exponents, weights[rows]).T @ instruments[rows]

    @staticmethod
    def suits(n_columns: int, degree: int) -> bool:
        """Tell whether the monomials are few enough to pay."""
        return math.comb(n_columns + degree, degree) <= _MOST_MONOMIALS

    def __call__(self, loading: Array) -> tuple[Array, Array]:
        """Return the sums, indexed [power, instrument], and on a last axis their slopes in a."""
        level, orders = self.means @ loading, np.arange(self.degree + 1)
        coefficients = power_coefficients((self.to_variables @ loading)[None], self.degree, True)[0]
        # Both are of centred ω: the sums, and after them their slopes in each variable's loading.
        centred = coefficients @ self.cross
        binomial = self.choices * level ** np.maximum(orders[:, None] - orders, 0)
        sums, on_variables = binomial @ centred[0], binomial @ centred[1:]
        on_level = (orders[1:, None] * sums[:-1])[..., None] * self.means
        return sums[1:], np.moveaxis(on_variables[:, 1:], 0, 2) @ self.to_variables + on_level
