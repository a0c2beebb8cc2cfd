"""Kernels of prices (equations A1 and A10), and of entry and exit (A11 to A14).

In each state, `later[k]` is the firm's discounted value if good k is sold: its own first, then its
rivals', then any outside good. Derivatives are indexed [state, (value, price) equation, k or firm].

For the baseline duopoly, `Stencil` computes what `reply` does, several times faster. That kernel
follows tables, calls the logarithm and branches in each state, so its loop cannot be vectorised.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from prodfn.core.jit import in_place, inlined, kernel, uninterrupted
from prodfn.core.types import Array, Indices
from prodfn.equilibrium.kernels import ramp


class Market(NamedTuple):
    """The game as arrays and numbers. `chances` holds each pattern of forgetting's probability."""

    states: Indices
    peers: Indices
    successors: Indices
    chances: Array
    costs: Array
    discount: float
    differentiation: float
    # The price at which a firm's good is as good as the outside one.
    outside_price: float
    is_linear: bool
    smoothing: float


def pattern_chances(states: Indices, chances: Array) -> Array:
    """Return the probability of each pattern in each state, from that of a bit by know-how."""
    found = np.ones((len(states), 2 ** states.shape[1]))
    _split_by_bits(states, chances, found)
    return found


@in_place
def _split_by_bits(states: Indices, chances: Array, found: Array) -> None:
    size, firms = states.shape
    for s in range(size):
        for n in range(firms):
            chance, known = chances[states[s, firms - 1 - n]], 1 << n
            for c in range(known):
                found[s, c + known] = found[s, c] * chance
                found[s, c] *= 1 - chance


@inlined
def expected(market: Market, values: Array, s: int, k: int) -> float:
    """Return the discounted value after good k is sold in state s."""
    total = 0.0
    for c in range(market.chances.shape[1]):
        total += market.chances[s, c] * values[market.successors[s, k, c]]
    return market.discount * total


@inlined
def _logit_shares(market: Market, prices: Array, s: int, first: int, shares: Array) -> float:
    """Fill the shares among the goods from `first` on, and return their inclusive price."""
    firms, lowest = market.states.shape[1], math.inf
    for k in range(first, len(shares)):
        if k == firms:
            shares[k] = market.outside_price
        else:
            shares[k] = prices[market.peers[s, k]] if market.states[s, k] else math.inf
        lowest = min(lowest, shares[k])
    total = 0.0
    for k in range(first, len(shares)):
        gap = lowest - shares[k]
        shares[k] = math.exp(gap / market.differentiation) if gap else 1.0
        total += shares[k]
    for k in range(first, len(shares)):
        shares[k] /= total
    return lowest - market.differentiation * math.log(total) if first else lowest


@inlined
def _wright_omega(z: float, guess: float) -> float:
    """Solve w + log(w) = z, by Fritsch, Shafer and Crowley's fourth-order steps."""
    if z < -18:
        return math.exp(z)
    w = guess
    gap = z - w - math.log(w) if w > 1e-12 else math.inf
    if not abs(gap) < 0.5:
        w = z - math.log(z) if z > 1.5 else math.log1p(math.exp(z))
        gap = z - w - math.log(w)
    for _ in range(8):
        q = 2 * (1 + w) * (1 + w + 2 * gap / 3)
        w += w * gap * (q - gap) / ((1 + w) * (q - 2 * gap))
        if abs(gap) < 3e-4:
            break
        gap = z - w - math.log(w)
    return w


@inlined
def _linear_reply(market: Market, room: float) -> tuple[float, float, float, float]:
    """Return the gain, its slope, the margin and its slope, given the rival's price less cost."""
    sigma = market.differentiation
    share = min(max((room + 2 * sigma) / (8 * sigma), 0.0), 1.0)
    gain = room - 2 * sigma if share == 1 else 4 * sigma * share * share
    low, low_slope = ramp(room + 2 * sigma, 8 * sigma * market.smoothing)
    high, high_slope = ramp(room - 6 * sigma, 8 * sigma * market.smoothing)
    return gain, share, (low + high) / 2, (low_slope + high_slope) / 2


@kernel
def reply(market: Market, old: Array, new: Array, damping: float) -> None:
    """Write each state's best value and price. Both arrays are indexed [(value, price), state].

    If they are one array this is a Gauss-Seidel pass, from the top of the learning curve down.
    """
    values, prices, sigma = old[0], old[1], market.differentiation
    shares = np.empty(market.successors.shape[1])
    for s in range(len(values) - 1, -1, -1):
        if not market.states[s, 0]:
            new[0, s] = new[1, s] = 0.0
            continue
        if len(shares) == 2 and market.states.shape[1] == 2:
            others, if_lost = prices[market.peers[s, 1]], expected(market, values, s, 1)
        else:
            others, if_lost = _logit_shares(market, prices, s, 1, shares), 0.0
            for k in range(1, len(shares)):
                if_lost += shares[k] * expected(market, values, s, k)
        # A sale costs less than it seems, by what winning it is worth later.
        cost = market.costs[market.states[s, 0]] - expected(market, values, s, 0) + if_lost
        if market.is_linear:
            gain, _, margin, _ = _linear_reply(market, others - cost)
        else:
            gain = sigma * _wright_omega(
                (others - cost) / sigma - 1, (prices[s] - cost) / sigma - 1
            )
            margin = sigma + gain
        new[0, s] = damping * values[s] + (1 - damping) * (if_lost + gain)
        new[1, s] = damping * prices[s] + (1 - damping) * (cost + margin)


def equations(market: Market, x: Array, derivatives: bool) -> tuple[Array, Array, Array]:
    """Return the value of play and the first-order condition, indexed like x.

    See :eq:`learning-value` and :eq:`learning-price` in the manual.

    If asked, also their derivatives in `later`, and in each firm's price.
    """
    (size, firms), outcomes = market.states.shape, market.successors.shape[1]
    found, shares, later = np.zeros((2, size)), np.empty(outcomes), np.empty(outcomes)
    on_later = np.zeros((size * derivatives, 2, outcomes))
    on_prices = np.zeros((size * derivatives, 2, firms))
    _equations(market, x[0], x[1], shares, later, found, on_later, on_prices)
    return found, on_later, on_prices


@in_place
def _equations(
    market: Market,
    values: Array,
    prices: Array,
    shares: Array,
    later: Array,
    found: Array,
    on_later: Array,
    on_prices: Array,
) -> None:
    sigma, firms, outcomes = market.differentiation, market.states.shape[1], len(later)
    derivatives = len(on_later) > 0
    for s in range(len(values)):
        if not market.states[s, 0]:
            found[1, s] = -prices[s]
            if derivatives:
                on_prices[s, 1, 0] = -1.0
            continue
        for k in range(outcomes):
            later[k] = expected(market, values, s, k)
        if market.is_linear:
            cost = market.costs[market.states[s, 0]] - later[0] + later[1]
            gain, share, margin, slope = _linear_reply(market, prices[market.peers[s, 1]] - cost)
            found[0, s], found[1, s] = later[1] + gain, cost + margin - prices[s]
            if derivatives:
                on_later[s, 0, 0], on_later[s, 0, 1] = share, 1 - share
                on_later[s, 1, 0], on_later[s, 1, 1] = slope - 1, 1 - slope
                on_prices[s, 0, 1], on_prices[s, 1, 0], on_prices[s, 1, 1] = share, -1.0, slope
            continue
        _logit_shares(market, prices, s, 0, shares)
        later[0] += prices[s] - market.costs[market.states[s, 0]]
        value = 0.0
        for k in range(outcomes):
            value += shares[k] * later[k]
        found[0, s], found[1, s] = value, sigma - later[0] + value
        if derivatives:
            for k in range(outcomes):
                on_later[s, 0, k], on_later[s, 1, k] = shares[k], shares[k] - (k == 0)
            for n in range(firms):
                on_prices[s, 0, n] = shares[n] * ((n == 0) - (later[n] - value) / sigma)
                on_prices[s, 1, n] = on_prices[s, 0, n] - (n == 0)


@uninterrupted
@kernel
def demand(market: Market, prices: Array) -> Array:
    """Return each good's probability of being sold, indexed [state, outcome].

    See :eq:`learning-demand` in the manual.
    """
    shares = np.empty(market.successors.shape[:2])
    for s in range(len(shares)):
        if market.is_linear:
            gap = (prices[market.peers[s, 1]] - prices[s]) / (4 * market.differentiation)
            # Rounding must not reopen a market that a limit price has closed.
            shares[s, 0] = 0.5 + gap if abs(gap) < 0.5 - 1e-9 else 1.0 * (gap > 0)
            shares[s, 1] = 1 - shares[s, 0]
        else:
            _logit_shares(market, prices, s, 0, shares[s])
    return shares


class Turnover(NamedTuple):
    """The tables of `StateSpace`, and the means and half-widths of the uniform draws."""

    states: Indices
    peers: Indices
    operating: Indices
    salvage: float
    salvage_spread: float
    setup_cost: float
    setup_spread: float
    smoothing: float


@inlined
def _decide(stage: Turnover, is_incumbent: bool, worth: float) -> tuple[float, float, float, float]:
    """Return the value and the probability of operating, each with its slope in the worth."""
    mean = stage.salvage if is_incumbent else stage.setup_cost
    spread = stage.salvage_spread if is_incumbent else stage.setup_spread
    z = 0.5 + (worth - mean) / (2 * spread)
    chance = min(max(z, 0.0), 1.0)
    surplus = worth - mean if z > 1 else spread * chance * chance
    low, low_slope = ramp(z, stage.smoothing)
    high, high_slope = ramp(z - 1, stage.smoothing)
    smooth = 1.0 if z > 1 + stage.smoothing else low - high
    return surplus + mean * is_incumbent, chance, smooth, (low_slope - high_slope) / (2 * spread)


@inlined
def _rivals_chance(stage: Turnover, chances: Array, s: int, pattern: int, skipped: int) -> float:
    """Return the probability that the rivals, but for one, operate as the pattern says."""
    firms, product = stage.states.shape[1], 1.0
    for n in range(1, firms):
        chance, operates = chances[stage.peers[s, n]], pattern >> (firms - 1 - n) & 1
        if n == skipped:
            product *= 1.0 if operates else -1.0
        else:
            product *= chance if operates else 1 - chance
    return product


@inlined
def _worth(stage: Turnover, playing: Array, chances: Array, s: int, skipped: int) -> float:
    """Return the worth of operating; with a skipped rival, its slope in that rival's chance."""
    half, total = stage.operating.shape[1] // 2, 0.0
    for pattern in range(half, 2 * half):
        weight = _rivals_chance(stage, chances, s, pattern, skipped)
        total += weight * playing[stage.operating[s, pattern]]
    return total


@kernel
def decide(stage: Turnover, playing: Array, old: Array, new: Array, damping: float) -> None:
    """Write values and chances of operating, rows 0 and 2, given the values of `playing`."""
    for s in range(len(playing) - 1, -1, -1):
        worth = _worth(stage, playing, old[2], s, 0)
        value, _, chance, _ = _decide(stage, stage.states[s, 0] > 0, worth)
        new[0, s] = damping * old[0, s] + (1 - damping) * value
        new[2, s] = damping * old[2, s] + (1 - damping) * chance


@uninterrupted
@kernel
def derivatives(stage: Turnover, playing: Array, chances: Array) -> tuple[Array, Array, Array]:
    """Return the slopes of (value, chance) in the worth, and of that in `playing` and chances."""
    (size, firms), half = stage.states.shape, stage.operating.shape[1] // 2
    on_worth, on_playing = np.empty((2, size)), np.empty((size, half))
    on_chances = np.zeros((size, firms))
    for s in range(size):
        worth = _worth(stage, playing, chances, s, 0)
        _, on_worth[0, s], _, on_worth[1, s] = _decide(stage, stage.states[s, 0] > 0, worth)
        for pattern in range(half):
            on_playing[s, pattern] = _rivals_chance(stage, chances, s, pattern, 0)
        for n in range(1, firms):
            on_chances[s, n] = _worth(stage, playing, chances, s, n)
    return on_worth, on_playing, on_chances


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
