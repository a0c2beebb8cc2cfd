"""Pairs of consecutive periods: all that the estimator needs to know of the data."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from prodfn.core.numerics.chebyshev import interpolation_weights
from prodfn.core.numerics.regression import Design
from prodfn.core.types import Array

# What every fit reports beside the elasticities.
DERIVED = ("learning_rate", "mean_markup")


@dataclass(frozen=True, eq=False)
class Pairs:
    """One row for each pair of a firm's consecutive periods.

    `data` is indexed [period, variable, pair], where period 0 is the earlier one and the
    variables are the logs of (output, the flexible input, the states, spending, price). `stocks`
    is indexed [node, period, pair], with log experience at each of the persistences in `nodes`.
    """

    data: Array
    nodes: Array
    stocks: Array
    absorbed: Design

    def __len__(self) -> int:
        return self.data.shape[2]

    @cached_property
    def price(self) -> Array:
        """P, indexed [period, pair]."""
        return np.exp(self.data[:, -1])

    @cached_property
    def unit_cost(self) -> Array:
        """Spending for each unit of output, c = C/Q, indexed [period, pair]."""
        return np.exp(self.data[:, -2] - self.data[:, 0])

    def stock(self, persistence: float) -> Array:
        """Return log experience, indexed [period, pair]."""
        weights = interpolation_weights(self.nodes, np.array([persistence]))[0]
        return np.tensordot(weights, self.stocks, 1)

    def production(self, stock: Array) -> Array:
        """Return (output, flexible input, states, experience), indexed [period, variable, pair]."""
        return np.concatenate([self.data[:, :-2], stock[:, None]], axis=1)

    def euler_terms(self, stock: Array) -> Array:
        """Return (P_t, P_{t+1}, c_t, c_{t+1}, C_{t+1}/S_{t+1}), one row each."""
        spending_per_stock = np.exp(self.data[1, -2] - stock[1])
        return np.concatenate([self.price, self.unit_cost, spending_per_stock[None]])


def euler_equation(terms: Array, persistence: Array | float, discount: Array | float) -> Array:
    """Return (D, M, N), such that the Euler equation is D·θ_v + M·θ_s = N.

    See :eq:`experience-euler` in the manual.
    """
    price, next_price, cost, next_cost, spending_per_stock = terms
    carry = discount * persistence
    return np.array(
        [price - carry * next_price, discount * spending_per_stock, cost - carry * next_cost]
    )


def timing_instruments(production: Array) -> Array:
    """Return (k_t, s_t, q_{t-1}, v_{t-1}, k_{t-1}, s_{t-1}), one row each.

    See :eq:`experience-timing` in the manual.
    """
    return np.concatenate([production[1, 2:], production[0]])


def learning_rate(elasticities: Array) -> Array:
    """Return the share by which all inputs can fall, at given output, when experience doubles."""
    with np.errstate(all="ignore"):
        return 1 - np.exp2(-elasticities[..., -1] / elasticities[..., :-1].sum(axis=-1))
