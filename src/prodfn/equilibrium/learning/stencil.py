"""The Pakes-McGuire iteration of the baseline duopoly, in loops that use vector instructions.

It computes what `pricing.reply` does, several times faster. That kernel follows tables, calls the
logarithm and branches in each state, and any of those keeps a loop from being vectorised.
"""

import numpy as np

from prodfn.core.jit import inlined, kernel, uninterrupted
from prodfn.core.types import Array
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


@kernel
def _solve_odds(targets: Array, logs: Array, odds: Array) -> None:
    """Solve exp(t) + t = z in every state by Halley's method, from the last t and exp(t)."""
    for _ in range(100):
        unsettled = far = 0
        for s in range(len(logs)):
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
            for s in range(len(logs)):
                odds[s] = _exp(logs[s])
        if not unsettled:
            return


@uninterrupted
@kernel
def iterate(market: Market, forgetting: Array, x: Array, times: int, damping: float) -> Array:
    """Return x after some Jacobi updates. `forgetting` is indexed by level, from 0."""
    size, top = len(market.states), len(forgetting) - 1
    beta, sigma = market.discount, market.differentiation
    # The chances of a move up after a sale, and of a move down without one, for both firms.
    up, down = np.empty((2, size)), np.empty((2, size))
    costs = np.empty(size)
    for s in range(size):
        costs[s] = market.costs[market.states[s, 0]]
        for firm in range(2):
            level = market.states[s, firm]
            up[firm, s] = (1 - forgetting[level]) * (level < top)
            down[firm, s] = forgetting[level] * (level > 1)

    # Margins of zeros give every state neighbours, which the edges reach with a chance of zero.
    padded, sold, unsold = np.zeros(size + 2 * top), np.zeros(size + 1), np.zeros(size + 1)
    values, below, above, prices = (
        padded[top:-top],
        padded[:size],
        padded[2 * top :],
        np.empty(size),
    )
    # Loops, since assigning or joining whole arrays would double the time to compile.
    for s in range(size):
        values[s], prices[s] = x[0, s], x[1, s]
    if_lost, net_costs, targets = np.empty(size), np.empty(size), np.empty(size)
    logs, odds = np.empty(size), np.empty(size)
    for turn in range(times):
        for s in range(size):
            sold[s + 1] = values[s] + up[0, s] * (above[s] - values[s])
        for s in range(size):
            unsold[s] = values[s] + down[0, s] * (below[s] - values[s])
        for s in range(size):
            if_lost[s] = beta * (unsold[s] + up[1, s] * (unsold[s + 1] - unsold[s]))
        for s in range(size):
            if_won = beta * (sold[s + 1] + down[1, s] * (sold[s] - sold[s + 1]))
            net_costs[s] = costs[s] - if_won + if_lost[s]
        for s in range(size):
            targets[s] = (prices[market.peers[s, 1]] - net_costs[s]) * (1 / sigma) - 1
        if turn == 0:
            for s in range(size):
                odds[s] = min(max((prices[s] - net_costs[s]) / sigma - 1, 1e-6), 1e3)
                logs[s] = np.log(odds[s])
        _solve_odds(targets, logs, odds)
        for s in range(size):
            values[s] += (1 - damping) * (if_lost[s] + sigma * odds[s] - values[s])
        for s in range(size):
            prices[s] += (1 - damping) * (net_costs[s] + sigma * (1 + odds[s]) - prices[s])
    found = np.empty(2 * size)
    for s in range(size):
        found[s], found[size + s] = values[s], prices[s]
    return found
