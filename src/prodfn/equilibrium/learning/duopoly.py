"""The fast solve for a duopoly: eliminate each pair of prices, and factor the banded rest."""

from functools import partial

import numpy as np

from prodfn.core.jit import kernel, uninterrupted
from prodfn.core.types import Array, Indices
from prodfn.equilibrium.banded import BandLU, factor, substitute
from prodfn.equilibrium.learning import pricing
from prodfn.equilibrium.learning.pricing import Market
from prodfn.equilibrium.learning.states import StateSpace
from prodfn.equilibrium.markov.linear import Factors


@uninterrupted
def duopoly_factors(space: StateSpace, market: Market, x: Array) -> Factors:
    """Factorise the Jacobian of the game without entry and exit."""
    places, below, above = space.band_order
    _, on_later, on_prices = pricing.equations(market, x, True)
    blocks, price_sign = price_blocks(market, on_prices)
    band, ends = _assemble(market, places, below, above, on_later, blocks)
    lu = factor(band, ends, below)
    return Factors(partial(_solve, market, places, on_later, blocks, lu), lu.sign * price_sign)


@kernel
def price_blocks(market: Market, on_prices: Array) -> tuple[Array, float]:
    """Invert each pair of price equations, and return the sign of their determinant too.

    A row holds, for a state s and its mirror t, the response of p_s to the two price equations,
    and then that of the value equation through both prices.
    """
    blocks, sign = np.empty((len(on_prices), 4)), 1.0
    for s in range(len(on_prices)):
        t = market.peers[s, 1]
        own, cross = on_prices[s, 1, 0], on_prices[s, 1, 1]
        mirror_own, mirror_cross = on_prices[t, 1, 0], on_prices[t, 1, 1]
        scale = 1 / (own * mirror_own - cross * mirror_cross)
        sign *= np.sign(own + cross) if s == t else np.sign(scale) if s < t else 1.0
        first = scale * (on_prices[s, 0, 0] * mirror_own - on_prices[s, 0, 1] * mirror_cross)
        second = scale * (on_prices[s, 0, 1] * own - on_prices[s, 0, 0] * cross)
        blocks[s, 0], blocks[s, 1] = scale * mirror_own, -scale * cross
        blocks[s, 2], blocks[s, 3] = first, second
    return blocks, sign


@kernel
def _assemble(
    market: Market, places: Indices, below: int, above: int, on_later: Array, blocks: Array
) -> tuple[Array, Indices]:
    """Return the values' band, with entry (i, j) at band[i, j - i + below], and its rows' ends."""
    size = len(places)
    band, ends = np.zeros((size, 2 * below + above + 1)), np.arange(size)
    for s in range(size):
        t, i, first, second = market.peers[s, 1], places[s], blocks[s, 2], blocks[s, 3]
        band[i, below] -= 1.0
        for k in range(market.successors.shape[1]):
            direct = market.discount * (on_later[s, 0, k] - first * on_later[s, 1, k])
            mirrored = market.discount * second * on_later[t, 1, k]
            for c in range(4):
                j, mirror_j = places[market.successors[s, k, c]], places[market.successors[t, k, c]]
                band[i, j - i + below] += direct * market.chances[s, c]
                band[i, mirror_j - i + below] -= mirrored * market.chances[t, c]
                ends[i] = max(ends[i], j, mirror_j)
    return band, ends


@uninterrupted
@kernel
def _solve(
    market: Market, places: Indices, on_later: Array, blocks: Array, lu: BandLU, b: Array
) -> Array:
    size = len(places)
    work, found, left = np.empty(size), np.empty(2 * size), b[size:].copy()
    for s in range(size):
        work[places[s]] = b[s] - blocks[s, 2] * left[s] - blocks[s, 3] * left[market.peers[s, 1]]
    substitute(lu, work)
    for s in range(size):
        found[s] = work[places[s]]
    for s in range(size):
        for k in range(market.successors.shape[1]):
            left[s] -= on_later[s, 1, k] * pricing.expected(market, found, s, k)
    for s in range(size):
        found[size + s] = blocks[s, 0] * left[s] + blocks[s, 1] * left[market.peers[s, 1]]
    return found
