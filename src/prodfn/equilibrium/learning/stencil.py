"""The Pakes-McGuire iteration of the baseline duopoly, in loops that use vector instructions.

It computes what `pricing.reply` does, several times faster. That kernel follows tables, calls the
logarithm and branches in each state, and any of those keeps a loop from being vectorised.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from prodfn.core.jit import in_place, inlined
from prodfn.core.types import Array, Indices
from prodfn.equilibrium.learning.pricing import Market


@inlined
def _exp(t: float) -> float:
    """Return exp(t) for t up to about 30, from the series of expm1(t/256) and eight doublings."""
    y, series = max(t, -40.0) / 256, 1.0
    for order in (10, 9, 8, 7, 6, 5, 4, 3, 2):
        series = 1 + series * y * (1 / order)
    series *= y
    for _ in range(8):
        series *= 2 + series
    return 1 + series


@inlined
def _solve_odds(size: int, targets: Array, logs: Array, odds: Array) -> None:
    """Solve exp(t) + t = z in every state by Halley's method, from the last t and exp(t)."""
    for _ in range(100):
        unsettled = far = 0
        for s in range(size):
            w = odds[s]
            gap, slope = targets[s] - w - logs[s], 1 + w
            step = gap * slope / max(slope * slope + 0.5 * gap * w, 0.5 * slope * slope)
            step = min(step, 2 - min(logs[s], 0.0))
            logs[s] += step
            # For short steps, this series updates exp(t) to the last digits.
            square = step * step
            tail = (1 / 24 + step * (1 / 120)) + square * (1 / 720 + step * (1 / 5040))
            odds[s] = w + w * (step + square * ((0.5 + step * (1 / 6)) + square * tail))
            unsettled += square > 5e-5**2
            far += square > 0.05**2
        if far:
            for s in range(size):
                odds[s] = _exp(logs[s])
        if not unsettled:
            return


class Stencil(NamedTuple):
    """The chances of a move up after a sale, and of a move down without one, for both firms."""

    up: Array
    down: Array
    costs: Array
    mirrors: Indices
    top: int
    discount: float
    differentiation: float

    @classmethod
    def of(cls, market: Market, forgetting: Array) -> "Stencil":
        """Lay out a game. `forgetting` is indexed by level, from 0."""
        levels, each = market.states.T, np.arange(len(forgetting))
        top = len(forgetting) - 1
        up, down = (1 - forgetting) * (each < top), forgetting * (each > 1)
        arrays = (
            up.take(levels),
            down.take(levels),
            market.costs.take(levels[0]),
            market.peers[:, 1].copy(),
        )
        return cls(*arrays, top, market.discount, market.differentiation)

    def iterate(self, x: Array, times: int, damping: float) -> Array:
        """Return x after some Jacobi updates."""
        size, top = len(self.costs), self.top
        # Margins of zeros give every state neighbours, which the edges reach with a chance of zero.
        padded, prices = np.zeros(size + 2 * top), x[1].copy()
        padded[top:-top] = x[0]
        arguments: list[Any] = [*self, times, damping, padded, prices, *np.zeros((7, size + 1))]
        _iterate(*arguments)
        return np.concatenate([padded[top:-top], prices])


@in_place
def _iterate(
    up: Array,
    down: Array,
    costs: Array,
    mirrors: Indices,
    top: int,
    beta: float,
    sigma: float,
    times: int,
    damping: float,
    padded: Array,
    prices: Array,
    sold: Array,
    unsold: Array,
    if_lost: Array,
    net_costs: Array,
    targets: Array,
    logs: Array,
    odds: Array,
) -> None:
    size, values, above = len(costs), padded[top:], padded[2 * top :]
    for turn in range(times):
        for s in range(size):
            sold[s + 1] = values[s] + up[0, s] * (above[s] - values[s])
            unsold[s] = values[s] + down[0, s] * (padded[s] - values[s])
        for s in range(size):
            if_lost[s] = beta * (unsold[s] + up[1, s] * (unsold[s + 1] - unsold[s]))
            if_won = beta * (sold[s + 1] + down[1, s] * (sold[s] - sold[s + 1]))
            net_costs[s] = costs[s] - if_won + if_lost[s]
        for s in range(size):
            targets[s] = (prices[mirrors[s]] - net_costs[s]) * (1 / sigma) - 1
        if turn == 0:
            for s in range(size):
                odds[s] = min(max((prices[s] - net_costs[s]) / sigma - 1, 1e-6), 1e3)
                logs[s] = math.log(odds[s])
        _solve_odds(size, targets, logs, odds)
        for s in range(size):
            values[s] += (1 - damping) * (if_lost[s] + sigma * odds[s] - values[s])
            prices[s] += (1 - damping) * (net_costs[s] + sigma * (1 + odds[s]) - prices[s])
